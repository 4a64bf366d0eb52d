"""A leader picks its output, knowing how two followers will compete over what is left of the market."""

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize

import cvxvi

lead, q = cp.Parameter(name="lead"), cp.Variable(2, nonneg=True, name="q")
margin = 13 - lead - cp.sum(q) - 1  # the price, less the unit cost
followers = cvxvi.nash({q[i]: cp.Maximize(margin * q[i]) for i in range(2)})
profit = margin * lead


def loss(output: np.ndarray) -> tuple[float, float]:
    lead.value = output[0]
    followers.solve()
    return -profit.value, -followers.jacobian(profit, lead)  # the followers' response included


best = minimize(loss, [1.0], jac=True, bounds=[(0, 20)])
loss(best.x)
print(
    f"the leader makes {lead.value:.4f} and earns {profit.value:.4f}; the followers make {q.value.round(4)}"
)
