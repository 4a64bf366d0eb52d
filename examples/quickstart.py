"""A three-good market whose prices are the gradient of nothing, so there is no objective to minimise."""

import cvxpy as cp
import numpy as np

import cvxvi

M = np.array([[2.0, 1.0, 0.0], [-1.0, 2.0, 1.0], [0.0, -1.0, 2.0]])
x = cp.Variable(3, name="x")
F, budget = {x: M @ x - np.array([6, 4, 1])}, cp.sum(x) <= 3

other = cvxvi.Problem(F, cp.sum_squares(x), [x >= 0, budget])
problem = cvxvi.Problem(F, cp.norm1(x), [x >= 0, budget])

result = problem.solve("extragradient", solver="CLARABEL", accelerate=False)
print(f"Algorithm 2.4 on Clarabel: x = {x.value.round(6)} after {result.iterations} iterations")
result = problem.solve("linesearch", solver="SCS", accelerate=False, warm_start=False)
print(f"Algorithm 3.1 on SCS:      x = {x.value.round(6)} after {result.iterations} iterations")
result = other.solve(warm_start=False)
print(f"Another phi:               x = {x.value.round(6)} after {result.newton_steps} Newton steps")
result = problem.solve(warm_start=False)
print(f"The default solve():       x = {x.value.round(6)} after {result.newton_steps} Newton steps")
print("The price of the budget is", round(budget.dual_value, 6))
