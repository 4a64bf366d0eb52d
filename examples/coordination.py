"""The battle of the sexes: both want to meet, each at a different place. It has three equilibria."""

import cvxpy as cp
import numpy as np

import cvxvi

A, B = np.diag([2.0, 1]), np.diag([1.0, 2])
x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(2, nonneg=True, name="y")
game = cvxvi.nash({x: cp.Maximize(x @ A @ y), y: cp.Maximize(x @ B @ y)}, [cp.sum(x) == 1, cp.sum(y) == 1])

results = cvxvi.equilibria(game)
for result in results:
    print("x =", result[x].round(4), " y =", result[y].round(4))
