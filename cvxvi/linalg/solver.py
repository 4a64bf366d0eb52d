"""TEMPORARY: import from cvxvi.kkt.linear_solver and cvxvi.linalg.iterative."""

from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.linalg.iterative import gmres as krylov, refine as refined
