"""Three sparse factorisations, each set up once for a pattern and then given its values many times."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.linalg import ordering
from cvxvi.linalg.iterative import LinearMap
from cvxvi.linalg.lu import superlu_in_order
from cvxvi.tolerances import ROUNDING

# A band that stores at most this many times the matrix's entries is faster than a general factorisation.
_MAX_BAND_FILL = 6


class Pattern:
    """The positions of a square CSR matrix's entries, followed by those that its diagonal lacks.

    The factorisations take their values as one array, in this order.

    Attributes:
        rows, cols: The position of each entry.
        diagonal: The index in that list of each diagonal entry.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix = matrix
        self.size = matrix.shape[0]
        rows, cols, _ = mx.triplets(matrix)
        present = np.flatnonzero(rows == cols)
        self.diagonal = np.full(self.size, -1)
        self.diagonal[rows[present]] = present
        absent = np.flatnonzero(self.diagonal < 0)
        self.diagonal[absent] = len(rows) + np.arange(len(absent))
        self.rows = np.concatenate([rows, absent]) if len(absent) else rows
        self.cols = np.concatenate([cols, absent], dtype=np.intp)

    def __len__(self) -> int:
        return len(self.rows)

    def matches(self, matrix: Sparse) -> bool:
        own = self._matrix
        return np.array_equal(own.indptr, matrix.indptr) and np.array_equal(own.indices, matrix.indices)

    @property
    def longest_row(self) -> int:
        return int(np.diff(self._matrix.indptr).max())

    def graph(self) -> Sparse:
        return ordering.graph_of(self._matrix)

    def indices_at(self, rows: Array, cols: Array) -> sp.csc_array:
        """The CSC matrix that holds k at (rows[k], cols[k]). Its data put a list of values in CSC order."""
        return sp.csc_array((np.arange(len(rows)), (rows, cols)), shape=(self.size, self.size))


@dataclass
class _BandStorage:
    """The factors of the `values` that were last loaded. New memory would cost as much as new factors."""

    band: Array
    values: Array | None = None
    exchanges: Array | None = None


class BandLU:
    """LAPACK's band LU with row exchanges, in the reverse Cuthill-McKee order. It suits chains."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self._order = order
        self._position = _inverse_permutation(order)
        # These are the largest arrays of a solve, so they are worked on in place.
        offsets = self._position[pattern.rows]
        self._slots = self._position[pattern.cols]
        offsets -= self._slots
        self._bandwidth = int(max(offsets.max(), -offsets.min()))
        self._height = 3 * self._bandwidth + 1  # row exchanges double the upper band
        offsets += 2 * self._bandwidth
        self._slots *= self._height
        self._slots += offsets  # the index of each entry in LAPACK's band storage

    @cached_property
    def _storage(self) -> _BandStorage:
        return _BandStorage(np.empty((len(self._order), self._height)))

    @staticmethod
    def if_narrow(pattern: Pattern, last: BandLU | None) -> BandLU | None:
        """None if the band is too wide to be fast. A pattern that fits in the `last` band keeps its order."""
        if last is not None and len(last._order) == pattern.size:
            band = BandLU(pattern, last._order)
            if band._bandwidth == last._bandwidth:
                band._storage = last._storage
            if band._bandwidth <= last._bandwidth:
                return band
        max_height = _MAX_BAND_FILL * len(pattern) / pattern.size
        if 3 * (pattern.longest_row // 2) > max_height:
            return None
        band = BandLU(pattern, reverse_cuthill_mckee(pattern.graph(), symmetric_mode=True).astype(np.intp))
        return band if band._height <= max_height else None

    def factor(self, values: Array) -> LinearMap:
        self._load(values)
        width = self._bandwidth

        def solve(rhs: Array) -> Array:
            storage = self._load(values)
            ordered = rhs[self._order]
            solution, _ = lapack.dgbtrs(
                storage.band.T, width, width, ordered, storage.exchanges, overwrite_b=1
            )
            return solution[self._position]

        return solve

    def _load(self, values: Array) -> _BandStorage:
        storage = self._storage
        if storage.values is not values:
            storage.band.fill(0.0)
            storage.band.reshape(-1)[self._slots] = values
            width = self._bandwidth
            factors, storage.exchanges, _ = lapack.dgbtrf(storage.band.T, width, width, overwrite_ab=1)
            storage.band = factors.T
            storage.values = values
        return storage


class LDL:
    """QDLDL, for a matrix that is symmetric once the rows after the first `primal_count` change sign.

    It has no supernodes, so it is several times faster than SuperLU on short columns, and slower on long
    ones. `column_length` is their mean length in the factor, weighted by the work.
    """

    def __init__(self, pattern: Pattern, primal_count: int) -> None:
        self._row_signs = np.where(np.arange(pattern.size) < primal_count, 1.0, -1.0)
        self._entry_signs = self._row_signs[pattern.rows]
        self._indices = indices = pattern.indices_at(pattern.rows, pattern.cols)
        self._mirror_indices = sp.csc_array(indices.T)
        is_upper = (pattern.rows <= pattern.cols)[indices.data]
        self._upper = indices.data[is_upper]
        self._upper_signs = self._entry_signs[self._upper]
        column_starts = np.concatenate([[0], np.cumsum(is_upper)])[indices.indptr]
        self._template = sp.csc_array(
            (self._upper_signs, indices.indices[is_upper], column_starts), shape=indices.shape
        )
        self._solver: qdldl.Solver | None = None
        self._loaded: sp.csc_array | None = None
        self.column_length = 0.0

    def is_symmetric(self, values: Array) -> bool:
        """Whether these values can be factored. Scaling and a change of the diagonal keep them so."""
        own = self._indices
        mirror = self._mirror_indices
        if not (np.array_equal(own.indptr, mirror.indptr) and np.array_equal(own.indices, mirror.indices)):
            return False
        signed = values * self._entry_signs
        return bool(
            np.all(abs(signed[own.data] - signed[mirror.data]) <= 10 * ROUNDING * abs(signed[own.data]))
        )

    def factor(self, values: Array) -> LinearMap | None:
        """None if the first matrix has a zero pivot. QDLDL does not report one in a later matrix."""
        matrix = copy.copy(self._template)
        matrix.data = values[self._upper] * self._upper_signs
        try:
            self._load(matrix)
        except (RuntimeError, ValueError):
            return None
        return lambda rhs: self._load(matrix).solve(self._row_signs * rhs)

    def _load(self, matrix: sp.csc_array) -> qdldl.Solver:
        """The solver holds the factors of one matrix at a time."""
        if self._solver is None:
            self._solver = qdldl.Solver(matrix, upper=True)
            lengths = np.diff(self._solver.factors()[0].indptr).astype(float)
            self.column_length = lengths @ lengths / max(lengths.sum(), 1.0)
        elif self._loaded is not matrix:
            self._solver.update(matrix, upper=True)
        self._loaded = matrix
        return self._solver


class OrderedLU:
    """SuperLU in a given symmetric order, with no row exchanges."""

    def __init__(self, pattern: Pattern, order: Array) -> None:
        self.pattern = pattern
        self.order = order
        position = _inverse_permutation(order)
        self._indices = pattern.indices_at(position[pattern.rows], position[pattern.cols])

    def factor(self, values: Array, is_kept: Array) -> tuple[LinearMap, int]:
        """Factor the rows and columns that `is_kept` marks. All other values must be zero.

        Returns the solver, and the number of entries in the factors.
        """
        values = values[self._indices.data]
        rows: Array = self._indices.indices
        column_starts: Array = self._indices.indptr
        is_kept = is_kept[self.order]
        order = self.order[is_kept]
        if not is_kept.all():
            is_stored = values != 0
            values = values[is_stored]
            rows = (np.cumsum(is_kept) - 1)[rows[is_stored]]
            stored_before = np.concatenate([[0], np.cumsum(is_stored)])
            column_starts = stored_before[column_starts[np.append(is_kept, True)]]
        matrix = sp.csc_array((values, rows, column_starts), shape=(len(order), len(order)))
        factors = superlu_in_order(matrix, 0.0)

        def solve(rhs: Array) -> Array:
            solution = np.zeros(len(rhs))
            solution[order] = np.nan if factors is None else factors.solve(rhs[order])
            return solution

        return solve, 0 if factors is None else factors.nnz


def _inverse_permutation(order: Array) -> Array:
    position = np.empty(len(order), dtype=np.intp)
    position[order] = np.arange(len(order))
    return position
