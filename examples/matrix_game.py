"""Mixed strategies for a zero-sum game in which the row player pays P[i, j]."""

import cvxpy as cp
import numpy as np

import cvxvi

P = np.array([[1, 2], [3, 1]])
u, v = cp.Variable(2, nonneg=True, name="u"), cp.Variable(2, nonneg=True, name="v")
payment = u @ P @ v

game = cvxvi.saddle(payment, minimize=[u], maximize=[v], constraints=[cp.sum(u) == 1, cp.sum(v) == 1])
print(game.solve().status)
print("rows", u.value.round(6), "columns", v.value.round(6), "value", round(payment.value, 6))
