"""Sparse LU of a matrix whose symmetric part is positive definite.

Such a matrix can be factored in any symmetric order without pivoting, so the order is chosen for fill
alone, once for each pattern. SuperLU's default column order with partial pivoting fills far more.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array, Matrix

_SYMMETRIC = {"SymmetricMode": True, "Equil": False}


class SparseLU:
    def __init__(self) -> None:
        self._order = np.zeros(0, dtype=int)
        self._entries = 0

    def factor(self, source: Jacobian, unit: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Factor `unit * source * unit + diagonal`, leaving out the coordinates whose unit is zero."""
        matrix, size = lifted(source), len(unit)
        more = matrix.shape[0] - size
        if len(self._order) != size + more or matrix.nnz > 1.2 * self._entries:
            self._order, self._entries = _fill_reducing_order(matrix), matrix.nnz
        unit, diagonal = np.concatenate([unit, np.ones(more)]), np.concatenate([diagonal, np.zeros(more)])
        order = self._order[unit[self._order] > 0]
        if not len(order):
            return np.zeros_like
        place, own = np.zeros(size + more, dtype=np.int32), np.arange(len(order), dtype=np.int32)
        place[order] = own
        rows, cols, values = mx.triplets(matrix)
        values = values * unit[rows] * unit[cols]
        at = np.flatnonzero(values)
        where = np.concatenate([place[rows[at]], own]), np.concatenate([place[cols[at]], own])
        lu = _factor(sp.csc_array((np.concatenate([values[at], diagonal[order]]), where)), 0.0)

        def solve(rhs: Array) -> Array:
            result = np.zeros(size + more)
            result[order] = lu((np.concatenate([rhs, np.zeros(more)]) if more else rhs)[order])
            return result[:size]

        return solve


def pivoted(source: Jacobian) -> Callable[[Array], Array]:
    """Factor a matrix with no such structure."""
    matrix, size = lifted(source), source.matrix.shape[0]
    order = _fill_reducing_order(matrix)
    lu, back = _factor(sp.csc_array(matrix[order][:, order]), 1e-6), np.argsort(order)
    return lambda rhs: lu(np.pad(rhs, (0, len(order) - size))[order])[back[:size]]


def lifted(source: Jacobian) -> Matrix:
    """M + UV as the sparse matrix [[M, U], [V, -I]]."""
    if not source.factors:
        return mx.sparse(source.matrix)
    left, right = sp.hstack([u for u, _ in source.factors]), sp.vstack([v for _, v in source.factors])
    return sp.block_array([[source.matrix, left], [right, -sp.eye_array(left.shape[1])]], format="csr")


def _factor(matrix: Matrix, threshold: float) -> Callable[[Array], Array]:
    attempts: list[dict[str, Any]] = [
        {"permc_spec": "NATURAL", "diag_pivot_thresh": threshold, "options": _SYMMETRIC, "relax": 1, "panel_size": 4},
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
        # SciPy gives the order only with a factorisation, so ask for one that drops everything.
        lu = spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=_SYMMETRIC)
        light = light[np.argsort(lu.perm_c)]
    return np.concatenate([light, np.flatnonzero(dense)])
