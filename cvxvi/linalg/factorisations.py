"""Three libraries' factorisations, each set up once for a pattern and then given its values many times."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.linalg import ordering
from cvxvi.linalg.lu import superlu_in_order

Solve = Callable[[Array], Array]

_BAND_FILL = 6  # a band that stores no more than this many times the entries beats a general factorisation
_ASYMMETRY = 1e-13  # the share by which rounding may set two mirrored entries apart
# SuperLU's panel widths. Wide ones pay only on large supernodes, and the middling one serves unknown fill.
_WIDE_PANEL, _MIDDLING_PANEL, _NARROW_PANEL = 20, 4, 2


class Pattern:
    """The entries of a square CSR matrix, and after them those of the diagonal that it lacks."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self.size, self.starts = matrix, matrix.shape[0], matrix.indptr
        rows, cols, _ = mx.triplets(matrix)
        self.diagonal = np.full(self.size, -1)  # where each diagonal entry stands in the list
        present = np.flatnonzero(rows == cols)
        self.diagonal[rows[present]] = present
        absent = np.flatnonzero(self.diagonal < 0)
        self.diagonal[absent] = len(rows) + np.arange(len(absent))
        self.rows, self.cols = (
            np.concatenate([ends, absent]) if len(absent) else ends for ends in (rows, cols)
        )

    def matches(self, matrix: Matrix) -> bool:
        old = self._matrix
        return np.array_equal(old.indptr, matrix.indptr) and np.array_equal(old.indices, matrix.indices)

    @property
    def graph(self) -> Matrix:
        return ordering.graph_of(self._matrix)

    def numbered(self, rows: Array, cols: Array) -> Matrix:
        """A CSC matrix that holds, at each entry's new row and column, its place in the list."""
        return sp.csc_array((np.arange(len(rows)), (rows, cols)), shape=(self.size, self.size))


@dataclass
class _Store:
    """It holds one band at a time. Fresh memory would cost as much as the factorisation."""

    band: Array
    values: Array | None = None
    factors: Any = None


class Band:
    """LAPACK's LU with row exchanges, in the reverse Cuthill-McKee order. It suits chains."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self._order, self._place = order, _inverse(order)
        # These arrays are the largest of a solve, so they are worked on in place.
        offsets, self._slots = self._place[pattern.rows], self._place[pattern.cols]
        offsets -= self._slots
        self._width = int(max(offsets.max(), -offsets.min()))
        self._height = 3 * self._width + 1  # row exchanges double the upper band
        offsets += 2 * self._width
        self._slots *= self._height
        self._slots += offsets

    @cached_property
    def _store(self) -> _Store:
        return _Store(np.empty((len(self._order), self._height)))

    @staticmethod
    def of(pattern: Pattern, last: Band | None) -> Band | None:
        """None if the band is too wide to pay. A pattern that fits in the last one's band keeps its order."""
        if last is not None and len(last._order) == pattern.size:
            if (band := Band(pattern, last._order))._width <= last._width:
                if band._width == last._width:
                    band._store = last._store
                return band
        if pattern.size * 3 * (np.diff(pattern.starts).max() // 2) > _BAND_FILL * len(pattern.rows):
            return None  # the longest row alone is too wide
        band = Band(pattern, reverse_cuthill_mckee(pattern.graph, symmetric_mode=True).astype(np.intp))
        return band if pattern.size * band._height <= _BAND_FILL * len(pattern.rows) else None

    def factor(self, values: Array) -> Solve:
        self._load(values)

        def solve(rhs: Array) -> Array:
            (factors, pivots), width = self._load(values), self._width
            found = lapack.dgbtrs(factors, width, width, rhs[self._order], pivots, overwrite_b=True)[0]
            return found[self._place]

        return solve

    def _load(self, values: Array) -> tuple[Array, Array]:
        store, width = self._store, self._width
        if store.values is not values:
            store.band.fill(0.0)
            store.band.reshape(-1)[self._slots] = values
            store.factors, store.values = (
                lapack.dgbtrf(store.band.T, width, width, overwrite_ab=True)[:2],
                values,
            )
        return store.factors


class LDL:
    """QDLDL, for a matrix that is symmetric once the multipliers' rows change sign.

    It has no supernodes. That makes it several times faster than SuperLU on short columns, and slower on
    long ones. `column_length` is their mean, weighted by the work.
    """

    def __init__(self, pattern: Pattern, primal: int) -> None:
        self._signs = np.where(np.arange(pattern.size) < primal, 1.0, -1.0)
        self._entry_signs, own = self._signs[pattern.rows], pattern.numbered(pattern.rows, pattern.cols)
        self._own, self._mirror = own, sp.csc_array(own.T)
        is_upper = (pattern.rows <= pattern.cols)[own.data]
        self._upper, starts = own.data[is_upper], np.concatenate([[0], np.cumsum(is_upper)])[own.indptr]
        self._upper_signs = self._entry_signs[self._upper]
        self._template = sp.csc_array((self._upper_signs, own.indices[is_upper], starts), shape=own.shape)
        self._solver: qdldl.Solver | None = None
        self._loaded: Matrix | None = None
        self.column_length = 0.0

    def suits(self, values: Array) -> bool:
        """Whether the values are symmetric. Scaling them and shifting their diagonal leaves them so."""
        own, mirror, values = self._own, self._mirror, values * self._entry_signs
        if not (np.array_equal(own.indptr, mirror.indptr) and np.array_equal(own.indices, mirror.indices)):
            return False
        return bool(np.all(abs(values[own.data] - values[mirror.data]) <= _ASYMMETRY * abs(values[own.data])))

    def factor(self, values: Array) -> Solve | None:
        """None if the first matrix has a zero pivot. A later one's goes unreported, and spoils the solves."""
        matrix = copy.copy(self._template)
        matrix.data = values[self._upper] * self._upper_signs
        try:
            self._load(matrix)
        except (RuntimeError, ValueError):
            return None
        return lambda rhs: self._load(matrix).solve(self._signs * rhs)

    def _load(self, matrix: Matrix) -> qdldl.Solver:
        """The solver holds one matrix at a time."""
        if self._solver is None:
            self._solver = qdldl.Solver(matrix, upper=True)
            lengths = np.diff(self._solver.factors()[0].indptr).astype(float)
            self.column_length = lengths @ lengths / max(lengths.sum(), 1.0)
        elif self._loaded is not matrix:
            self._solver.update(matrix, upper=True)
        self._loaded = matrix
        return self._solver


class LU:
    """SuperLU in a given symmetric order, with no row exchanges."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.pattern, self.order = pattern, order
        place = _inverse(order)
        self._numbered = pattern.numbered(place[pattern.rows], place[pattern.cols])

    def factor(self, values: Array, kept: Array, is_heavy: bool) -> tuple[Solve, float]:
        """A solver, and the factors' entries over the matrix's. All values outside `kept` must be zero."""
        values, rows, starts = values[self._numbered.data], self._numbered.indices, self._numbered.indptr
        order, kept = self.order, kept[self.order]
        if not kept.all():
            is_stored, order = values != 0, order[kept]
            values, rows = values[is_stored], (np.cumsum(kept) - 1)[rows[is_stored]]
            starts = np.concatenate([[0], np.cumsum(is_stored)])[starts[np.append(kept, True)]]
        matrix = sp.csc_array((values, rows, starts), shape=(len(order),) * 2)
        factors = superlu_in_order(matrix, 0.0, _WIDE_PANEL if is_heavy else _NARROW_PANEL)
        if factors is None:
            return lambda rhs: np.full(len(rhs), np.nan), 0.0
        inverse, fill = factors.solve, factors.nnz

        def solve(rhs: Array) -> Array:
            result = np.zeros(len(rhs))
            result[order] = inverse(rhs[order])
            return result

        return solve, fill / max(len(values), 1)


def _inverse(order: Array) -> Array:
    place = np.empty(len(order), dtype=np.intp)
    place[order] = np.arange(len(order))
    return place
