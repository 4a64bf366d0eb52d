"""TEMPORARY: import from cvxvi.kkt.dense and cvxvi.kkt.linear_solver."""

from cvxvi.kkt.dense import is_dense as suits
from cvxvi.linalg.iterative import LinearMap as Solve
from cvxvi.linalg.lu import lu

SHIFT, SHIFT_WITHOUT_PIVOTING = 1e-12, 1e-9


def dense_lu(matrix):
    return lu(matrix, overwrite=True).solve
