"""LU factorisation of a dense, a sparse, or a sparse plus low-rank matrix, by LAPACK or SuperLU."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import SuperLU, splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix, Sparse
from cvxvi.linalg import ordering


@dataclass(frozen=True)
class LUSettings:
    """SuperLU takes the diagonal entry as pivot unless it is below a threshold times its column's largest.

    Attributes:
        stable_threshold: The usual compromise between the growth of entries and fill.
        light_threshold: Exchanges rows only where a pivot nearly vanishes, which keeps a symmetric order.
        dense_row_weight: Scales a dense row, since as an early pivot it would fill in every later row.
        panel_size: The columns that SuperLU treats together. Its default of 20 is slow on short columns.
    """

    stable_threshold: float = 0.1
    light_threshold: float = 1e-6
    dense_row_weight: float = 1e-6
    panel_size: int = 4


SETTINGS = LUSettings()


class Factors(Protocol):
    """The factors of a square matrix A."""

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """Solve Ax = rhs or Aᵀx = rhs, for a vector or for columns. After a zero pivot, x is not finite."""

    def pivots(self) -> Array:
        """The diagonal of U. It holds a zero if the factorisation failed."""


def lu(
    matrix: Matrix | Jacobian,
    pivoting: Literal["stable", "light", "none"] = "stable",
    overwrite: bool = False,
) -> Factors:
    """Factor a square matrix.

    Args:
        matrix: A dense array goes to LAPACK, with partial pivoting. Anything else goes to SuperLU.
        pivoting: For SuperLU. "stable" is safe for any entries. The others keep a symmetric order, which
            fills in far less. "light" should be followed by iterative refinement, and "none" is only for
            a positive definite matrix.
        overwrite: Whether a dense array may be destroyed.
    """
    if isinstance(matrix, np.ndarray):
        return _DenseFactors(matrix, overwrite)
    if isinstance(matrix, Jacobian):
        matrix = matrix.lifted()
    if not matrix.shape[0]:
        return _DenseFactors(np.zeros((0, 0)), overwrite)
    if pivoting == "stable":
        return _stable_factors(matrix)
    order = ordering.minimum_degree(ordering.graph_of(matrix))
    threshold = SETTINGS.light_threshold if pivoting == "light" else 0.0
    return SparseFactors(superlu_in_order(matrix[order][:, order].tocsc(), threshold), order)


class _DenseFactors:
    """The factors are those of Aᵀ, which is A's own memory in the column order that LAPACK needs."""

    def __init__(self, matrix: Array, overwrite: bool) -> None:
        self._factors = matrix
        if len(matrix):  # LAPACK rejects an empty matrix
            self._factors, self._exchanges, _ = lapack.dgetrf(matrix.T, overwrite_a=overwrite)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if not rhs.size:
            return rhs
        return lapack.dgetrs(self._factors, self._exchanges, rhs, trans=0 if transposed else 1)[0]

    def pivots(self) -> Array:
        return self._factors.diagonal()


@dataclass
class SparseFactors:
    """SuperLU's factors of diag(row_weights) A[order][:, order], or None after a zero pivot.

    A right-hand side that is too short is padded with zeros, and the solution is cut to the same length.
    That solves with the Schur complement of a lifted matrix.
    """

    factors: SuperLU | None
    order: Array
    row_weights: Array | None = None

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        if self.factors is None:
            return np.full(rhs.shape, np.nan)
        padded = np.zeros((len(self.order), *rhs.shape[1:]))
        padded[: len(rhs)] = rhs
        if transposed:
            # The stubs omit the argument `trans`.
            solution = self.factors.solve(padded[self.order], trans="T")  # type: ignore[call-overload]
            padded[self.order] = self._weighted(solution)
        else:
            padded[self.order] = self.factors.solve(self._weighted(padded[self.order]))
        return padded[: len(rhs)]

    def pivots(self) -> Array:
        return np.zeros(len(self.order)) if self.factors is None else self.factors.U.diagonal()

    def _weighted(self, columns: Array) -> Array:
        return columns if self.row_weights is None else (self.row_weights * columns.T).T


def _stable_factors(matrix: Sparse) -> SparseFactors:
    """Threshold pivoting in an order of columns that limits the fill under any exchange of rows."""
    graph = ordering.graph_of(matrix)
    is_dense = ordering.dense_nodes(graph)
    if not is_dense.any():
        factors = _superlu(matrix.tocsc(), "COLAMD", SETTINGS.stable_threshold)
        return SparseFactors(factors, np.arange(len(is_dense)))
    order = ordering.minimum_degree(graph, for_pivoting=True)
    weights = np.where(is_dense[order], SETTINGS.dense_row_weight, 1.0)
    weighted = mx.scaled(matrix[order][:, order], weights)
    return SparseFactors(_superlu(weighted.tocsc(), "NATURAL", SETTINGS.stable_threshold), order, weights)


def superlu_in_order(matrix: sp.csc_array, threshold: float) -> SuperLU | None:
    """Factor in the matrix's own order or, after a zero pivot, with partial pivoting in SuperLU's order."""
    return _superlu(matrix, "NATURAL", threshold, is_symmetric=True) or _superlu(matrix, "COLAMD", 1.0)


def _superlu(
    matrix: sp.csc_array, columns: Literal["NATURAL", "COLAMD"], threshold: float, is_symmetric: bool = False
) -> SuperLU | None:
    """None after a zero pivot. Relaxed supernodes would add fill to a symmetric order."""
    options = {"SymmetricMode": is_symmetric, "Equil": columns == "COLAMD"}
    relax = 1 if is_symmetric else None
    try:
        return splu(matrix, columns, threshold, relax, SETTINGS.panel_size, options)
    except RuntimeError:
        return None
