"""An exchange economy: consumers spend what they own at prices that they take as given, and markets clear."""

import cvxpy as cp
import numpy as np

import cvxvi

tastes = np.array([[0.5, 0.3, 0.2], [0.2, 0.5, 0.3], [0.1, 0.2, 0.7]])  # a row for each consumer
owned = np.array([[4.0, 0, 1], [0, 3, 1], [1, 1, 2]])
x, p = cp.Variable(owned.shape, nonneg=True, name="x"), cp.Variable(3, nonneg=True, name="p")

consumers = {x[i]: cp.Maximize(tastes[i] @ cp.log(x[i])) for i in range(3)}
market = {p: p @ cvxvi.given(cp.sum(owned - x, axis=0))}  # a price rises while its good is short
budgets = (x - owned) @ cvxvi.given(p) <= 0
cvxvi.nash(consumers | market, [budgets, p[0] == 1]).solve()

print("prices", p.value.round(4))
print("consumption", x.value.round(4), sep="\n")
print("marginal utility of income", budgets.dual_value.round(4))
