"""Sparse LU.

A matrix whose symmetric part is positive definite can be factored in any symmetric order without pivoting, so
the order is chosen for fill alone, once for each pattern. SuperLU's default column order with partial
pivoting fills far more.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spilu, splu

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array, Matrix

_SYMMETRIC = {"SymmetricMode": True, "Equil": False}
_STABLE_THRESHOLD = 0.1  # a pivot's least share of its column: the usual trade of growth against fill
_LIGHT_THRESHOLD = 1e-6  # likewise, where refinement follows and the order is worth keeping
_SAME_PATTERN = 1.2  # an order is kept until the matrix has this many times the entries
_HEAVY_FILL, _HEAVY_RATIO = (
    1e6,
    10,
)  # factors this large, and this many times the matrix, repay a better order
_HEAVY_PANEL, _LIGHT_PANEL = 12, 2  # SuperLU's panel widths; wide ones pay only on large supernodes
_DENSE_ROW, _DENSE_ROOTS = (
    100,
    5,
)  # a row is dense above both this degree and this many times the order's root


class SparseLU:
    """Minimum degree is sensitive to ties, so where the fill is heavy a few orders are tried in turn."""

    def __init__(self) -> None:
        self._order = np.zeros(0, dtype=int)
        self._entries, self._retries, self._fill = 0, 0, np.inf

    def factor(self, source: Jacobian, unit: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Factor `unit * source * unit + diagonal`, leaving out the coordinates whose unit is zero."""
        matrix, size = lifted(source), len(unit)
        more = matrix.shape[0] - size
        if len(self._order) != size + more or matrix.nnz > _SAME_PATTERN * self._entries:
            self._order, self._entries = _fill_reducing_order(matrix), matrix.nnz
            self._retries, self._fill = 2, np.inf
        whole, is_heavy = self._order, max(_HEAVY_FILL, _HEAVY_RATIO * matrix.nnz) < self._fill < np.inf
        if is_retry := is_heavy and self._retries > 0:
            self._retries -= 1
            start = whole if self._retries else whole[::-1]
            whole = start[_fill_reducing_order(matrix[start][:, start])]
        unit, diagonal = np.concatenate([unit, np.ones(more)]), np.concatenate([diagonal, np.zeros(more)])
        order = whole[unit[whole] > 0]
        if not len(order):
            return np.zeros_like
        place, own = np.zeros(size + more, dtype=np.int32), np.arange(len(order), dtype=np.int32)
        place[order] = own
        rows, cols, values = mx.triplets(matrix)
        values = values * unit[rows] * unit[cols]
        at = np.flatnonzero(values)
        where = np.concatenate([place[rows[at]], own]), np.concatenate([place[cols[at]], own])
        permuted = sp.csc_array((np.concatenate([values[at], diagonal[order]]), where))
        lu, fill = _factor(permuted, 0.0, panel=_HEAVY_PANEL if is_heavy else _LIGHT_PANEL)
        if not is_retry or fill < self._fill:
            self._order, self._fill = whole, fill

        def solve(rhs: Array) -> Array:
            result = np.zeros(size + more)
            result[order] = lu((np.concatenate([rhs, np.zeros(more)]) if more else rhs)[order])
            return result[:size]

        return solve


def pivoted(source: Jacobian, unit: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Factor the same matrix as `SparseLU.factor` with row exchanges, which is stable for any entries."""
    matrix, size = lifted(source), len(unit)
    unit = np.concatenate([unit, np.ones(matrix.shape[0] - size)])
    kept = np.flatnonzero(unit > 0)
    matrix = mx.scaled(matrix, unit, unit) + sp.diags_array(np.pad(diagonal, (0, len(unit) - size)))
    try:
        lu = splu(sp.csc_array(mx.sparse(matrix)[kept][:, kept]), "COLAMD", _STABLE_THRESHOLD)
    except RuntimeError:
        return lambda rhs: np.full(size, np.nan)

    def solve(rhs: Array) -> Array:
        result = np.zeros(len(unit))
        result[kept] = lu.solve(np.pad(rhs, (0, len(unit) - size))[kept])
        return result[:size]

    return solve


def lightly_pivoted(source: Jacobian) -> Callable[[Array], Array]:
    """Factor in a symmetric order, with a row exchange only where a pivot all but vanishes."""
    matrix, size = lifted(source), source.matrix.shape[0]
    order = _fill_reducing_order(matrix)
    lu, back = _factor(sp.csc_array(matrix[order][:, order]), _LIGHT_THRESHOLD)[0], np.argsort(order)
    return lambda rhs: lu(np.pad(rhs, (0, len(order) - size))[order])[back[:size]]


def lifted(source: Jacobian) -> Matrix:
    """M + UV as the sparse matrix [[M, U], [V, -I]]."""
    if not source.factors:
        return mx.sparse(source.matrix)
    left, right = sp.hstack([u for u, _ in source.factors]), sp.vstack([v for _, v in source.factors])
    return sp.block_array([[source.matrix, left], [right, -sp.eye_array(left.shape[1])]], format="csr")


def _factor(matrix: Matrix, threshold: float, panel: int = 4) -> tuple[Callable[[Array], Array], int]:
    """A solver and its number of entries: in the order given or, after a zero pivot, in SuperLU's."""
    given = {"permc_spec": "NATURAL", "diag_pivot_thresh": threshold, "relax": 1, "panel_size": panel}
    for options in ({**given, "options": _SYMMETRIC}, {}):
        try:
            lu = splu(matrix, **options)
        except RuntimeError:
            continue
        return lu.solve, lu.nnz
    return lambda rhs: np.full(len(rhs), np.nan), 0


def _fill_reducing_order(matrix: Matrix) -> Array:
    """Minimum degree, with the dense rows left to the end because they would make it quadratic."""
    pattern = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)
    pattern = pattern + pattern.T
    degrees = np.diff(pattern.indptr)
    dense = degrees > max(_DENSE_ROW, _DENSE_ROOTS * np.sqrt(len(degrees)))
    light = np.flatnonzero(~dense)
    if len(light):
        pattern = pattern[light][:, light] if dense.any() else pattern
        dominant = sp.csc_array(pattern + sp.diags_array(2.0 * degrees[light] + 1))
        # SciPy gives the order only with a factorisation, so ask for one that drops everything.
        lu = spilu(dominant, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=_SYMMETRIC)
        light = light[np.argsort(lu.perm_c)]
    return np.concatenate([light, np.flatnonzero(dense)])
