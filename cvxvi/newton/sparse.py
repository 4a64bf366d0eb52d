"""Sparse LU of a matrix whose symmetric part is positive definite.

Such a matrix can be factored in any symmetric order without pivoting, so the order is chosen for fill
alone, once for each pattern. SuperLU's default column order with partial pivoting fills far more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array, Matrix

_SYMMETRIC = {"SymmetricMode": True, "Equil": False}


class SparseLU:
    def __init__(self) -> None:
        self._order: Array | None = None
        self._entries = 0

    def factor(self, source: Jacobian, unit: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Factor `unit * source * unit + diagonal`."""
        matrix = mx.scaled(source.matrix, unit, unit) + sp.diags_array(diagonal)
        factors = [(mx.scaled(left, unit), mx.scaled(right, cols=unit)) for left, right in source.factors]
        matrix, size = lifted(Jacobian(matrix, factors)), len(unit)
        if self._order is None or len(self._order) != matrix.shape[0] or source.matrix.nnz > self._entries:
            self._order = _fill_reducing_order(lifted(source))
            self._entries = source.matrix.nnz
        order = self._order
        matrix = sp.csc_array(matrix[order][:, order])
        lu = _first_that_works(matrix, "NATURAL", 0.0)

        def solve(rhs: Array) -> Array:
            result = np.empty(len(order))
            result[order] = lu(np.concatenate([rhs, np.zeros(len(order) - size)])[order])
            return result[:size]

        return solve


def pivoted(source: Jacobian) -> Callable[[Array], Array]:
    """Factor a matrix with no such structure."""
    matrix, size = lifted(source), source.matrix.shape[0]
    order = _fill_reducing_order(matrix)
    lu, back = _first_that_works(sp.csc_array(matrix[order][:, order]), "NATURAL", 1e-6), np.argsort(order)
    return lambda rhs: lu(np.pad(rhs, (0, len(order) - size))[order])[back[:size]]


def lifted(source: Jacobian) -> Matrix:
    """M + UV as the sparse matrix [[M, U], [V, -I]]."""
    if not source.factors:
        return mx.sparse(source.matrix)
    left, right = sp.hstack([u for u, _ in source.factors]), sp.vstack([v for _, v in source.factors])
    return sp.block_array([[source.matrix, left], [right, -sp.eye_array(left.shape[1])]], format="csr")


def _first_that_works(matrix: Matrix, order: str, threshold: float) -> Callable[[Array], Array]:
    attempts: list[dict[str, Any]] = [
        {"permc_spec": order, "diag_pivot_thresh": threshold, "options": _SYMMETRIC, "relax": 1, "panel_size": 4},
        {},
    ]
    for options in attempts:
        try:
            return splu(matrix, **options).solve
        except RuntimeError:  # an exactly zero pivot
            continue
    return lambda rhs: np.full(len(rhs), np.nan)


def _fill_reducing_order(matrix: Matrix) -> Array:
    """Minimum degree, with the dense rows left to the end because they would make it quadratic."""
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    pattern = pattern + pattern.T
    degrees = np.diff(pattern.indptr)
    dense = degrees > max(100, 5 * np.sqrt(len(degrees)))
    light = np.flatnonzero(~dense)
    if len(light):
        pattern = pattern[light][:, light] if dense.any() else pattern
        dominant = sp.csc_array(pattern + sp.diags_array(2.0 * degrees[light] + 1))
        lu = splu(dominant, "MMD_AT_PLUS_A", 0.0, relax=1, panel_size=4, options=_SYMMETRIC)
        light = light[np.argsort(lu.perm_c)]
    return np.concatenate([light, np.flatnonzero(dense)])
