"""A leader picks its output, knowing how two followers will compete over what is left of the market."""

import cvxpy as cp

import cvxvi

lead = cp.Parameter(name="lead", bounds=[0, 20])
q = cp.Variable(2, nonneg=True, name="q")
margin = 13 - lead - cp.sum(q) - 1  # the price, less the unit cost
followers = cvxvi.nash({q[i]: cp.Maximize(margin * q[i]) for i in range(2)})

profit = margin * lead
cvxvi.bilevel(cp.Maximize(profit), [lead], followers).solve()
print(f"The leader makes {lead.value:.4f} and earns {profit.value:.4f}.")
print(f"The followers make {q.value.round(4)}.")
