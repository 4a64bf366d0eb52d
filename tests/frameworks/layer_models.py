"""A model for both layers, and values at which it has no tie."""

import cvxpy as cp
import numpy as np

import cvxvi

Q = np.array([[6.0, 4, 1], [1, 5, -3], [0.5, 0.2, 3]])
M = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]])
SLOPES = np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 4  # of x in q, at Q[0] with a budget of 3


def market():
    """The problem, its Parameters, and x with the budget."""
    x, q, matrix, b = cp.Variable(3, nonneg=True), cp.Parameter(3, "q"), cp.Parameter((3, 3)), cp.Parameter()
    budget = cp.sum(x) <= b
    return cvxvi.Problem({x: matrix @ x - q}, cp.norm1(x), [budget]), [q, matrix, b], [x, budget]


def ball():
    """A cone's radius, a symmetric matrix, and an expression as the output."""
    x, P, r = cp.Variable(3), cp.Parameter((3, 3), symmetric=True), cp.Parameter(nonneg=True)
    return cvxvi.Problem({x: P @ x - Q[0]}, 0, [cp.norm(x) <= r]), [P, r], [r * cp.square(x)]


def halves():
    """The arguments of a layer for x = p / k, and k, which is 2 and not among them."""
    x, p, k = cp.Variable(), cp.Parameter(), cp.Parameter(value=2.0)
    return (cvxvi.Problem({x: k * x - p}), [p], [x]), k
