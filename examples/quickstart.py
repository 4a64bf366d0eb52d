"""A three-good market in which prices are the gradient of nothing, so there is no objective to minimise."""

import cvxpy as cp
import numpy as np

import cvxvi

M = np.array([[2.0, 1.0, 0.0], [-1.0, 2.0, 1.0], [0.0, -1.0, 2.0]])
x = cp.Variable(3, name="x")
budget = cp.sum(x) <= 3
problem = cvxvi.Problem(F={x: M @ x - np.array([6, 4, 1])}, phi=cp.norm1(x), constraints=[x >= 0, budget])

print(problem.solve())
print("x =", x.value.round(6))
print("price of the budget =", round(budget.dual_value, 6))
