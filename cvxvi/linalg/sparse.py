"""Picks the sparse factorisation that suits a matrix's structure.

A matrix whose symmetric part is positive definite can be factored in any symmetric order without pivoting, so
the order is chosen for fill alone, once for each pattern. SuperLU's default column order with partial
pivoting fills far more.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.linalg import ordering
from cvxvi.linalg.factorisations import LDL, LU, Band, Pattern, Solve
from cvxvi.linalg.lu import lu

_STABLE_THRESHOLD = 0.1  # a pivot's least share of its column: the usual trade of growth against fill
_LIGHT_THRESHOLD = 1e-6  # likewise, where refinement follows and the order is worth keeping
_HUB_HANDICAP = 1e-6  # scales a hub's row, since as an early pivot it would fill in every row that follows
_SAME_PATTERN = 1.2  # an order is kept until the matrix has this many times the entries
_HEAVY = 10  # factors with this many times the matrix's entries repay a better order
_DEAR = 1000  # operations for each entry, from which one factorisation takes longer than a dissection
_LONGEST_FOR_LDL = 200  # on longer columns, SuperLU's supernodes outweigh its double work


class SparseSolver:
    """A narrow band goes to LAPACK, a symmetric matrix to QDLDL, and the rest to SuperLU."""

    def __init__(self) -> None:
        self._source: Jacobian | None = None
        self._pattern: Pattern | None = None
        self._values = np.zeros(0)
        self._special: Band | LDL | None = None
        self._general: _OrderedLU | None = None

    def factor(self, source: Jacobian, primal: int, unit: Array, diagonal: Array) -> Solve:
        """Factor `unit * source * unit + diagonal`, leaving out the coordinates whose unit is zero.

        The multipliers follow the first `primal` coordinates. Without row exchanges the factors may be
        unstable, which the caller must check.
        """
        if not unit.any():
            return np.zeros_like
        pattern, size = self._load(source, primal), len(unit)
        more = pattern.size - size
        if more:
            unit, diagonal = np.concatenate([unit, np.ones(more)]), np.concatenate([diagonal, np.zeros(more)])
        kept, values = unit > 0, unit[pattern.rows]
        values *= self._values
        values *= unit[pattern.cols]
        values[pattern.diagonal] += np.where(kept, diagonal, 1.0)
        found = None if self._special is None else self._special.factor(values)
        if found is None or (
            isinstance(self._special, LDL) and self._special.column_length > _LONGEST_FOR_LDL
        ):
            self._special = None
        if found is None:
            values[pattern.diagonal[~kept]] = 0.0
            self._general = self._general or _OrderedLU(pattern)
            found = self._general.factor(pattern, values, kept)
        inverse = found
        if not more:
            return lambda rhs: inverse(rhs * kept)
        return lambda rhs: inverse(np.concatenate([rhs, np.zeros(more)]) * kept)[:size]

    @property
    def is_banded(self) -> bool:
        """Then the last factors had row exchanges, and are stable."""
        return isinstance(self._special, Band)

    @property
    def entries(self) -> float:
        """About as many as SuperLU's factors have had."""
        return 0.0 if self._general is None else self._general.entries

    def _load(self, source: Jacobian, primal: int) -> Pattern:
        if source is self._source and self._pattern is not None:
            return self._pattern
        self._source, matrix = source, lifted(source)
        if self._pattern is None or not self._pattern.matches(matrix):
            self._pattern = pattern = Pattern(matrix)
            if self._general is None or not self._general.suits(pattern):
                band = Band.of(pattern, self._special if isinstance(self._special, Band) else None)
                self._general, self._special = (
                    None,
                    band or (None if source.factors else LDL(pattern, primal)),
                )
        absent = len(self._pattern.rows) - matrix.nnz
        self._values = np.concatenate([matrix.data, np.zeros(absent)]) if absent else matrix.data
        if isinstance(self._special, LDL) and not self._special.suits(self._values):
            self._special = None
        return self._pattern


class _OrderedLU:
    """Starts with minimum degree, unless that is plainly dear.

    While the fill is heavy, each factorisation tries another order.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._first_entries, self._fill_ratio, self.entries = len(pattern.rows), 0.0, 0.0
        order, dissection = ordering.minimum_degree(graph := pattern.graph), None
        if ordering.late_count(pattern.size) ** 3 > _DEAR * self._first_entries:
            if (front := ordering.late_front(graph, order)) ** 3 > _DEAR * self._first_entries:
                dissection = ordering.nested_dissection(graph, most_fill=front**2)
        self._lu = LU(pattern, order if dissection is None else dissection)
        self._has_dissected = dissection is not None
        # Minimum degree is sensitive to ties: try the present order, and its reverse.
        self._tie_breaks = [] if self._has_dissected else [1, -1]

    def suits(self, pattern: Pattern) -> bool:
        return (
            pattern.size == len(self._lu.order) and len(pattern.rows) <= _SAME_PATTERN * self._first_entries
        )

    def factor(self, pattern: Pattern, values: Array, kept: Array) -> Solve:
        if pattern is not self._lu.pattern:
            self._lu = LU(pattern, self._lu.order)
        is_heavy = self._fill_ratio > _HEAVY
        order = self._other_order(pattern) if is_heavy else None
        lu = self._lu if order is None else LU(pattern, order)
        inverse, fill_ratio = lu.factor(values, kept, is_heavy)
        if lu is self._lu or fill_ratio < self._fill_ratio:
            self._lu, self._fill_ratio = lu, fill_ratio
            self.entries = fill_ratio * np.count_nonzero(values)
        return inverse

    def _other_order(self, pattern: Pattern) -> Array | None:
        if not self._has_dissected:
            self._has_dissected, one_factor = True, self._fill_ratio * len(pattern.rows) / 2
            if (order := ordering.nested_dissection(pattern.graph, most_fill=one_factor)) is not None:
                self._tie_breaks.clear()
                return order
        if not self._tie_breaks:
            return None
        start = self._lu.order[:: self._tie_breaks.pop(0)]
        return start[ordering.minimum_degree(pattern.graph[start][:, start])]


def factor_with_pivoting(source: Jacobian, scaling: Array, diagonal: Array) -> Solve:
    """Factor the same matrix as `SparseSolver.factor` with row exchanges, which is stable for any entries."""
    matrix = source.lifted()
    lifted_count = matrix.shape[0] - len(scaling)
    free = np.flatnonzero(scaling > 0)
    scaling = np.concatenate([scaling, np.ones(lifted_count)])
    kept = np.flatnonzero(scaling > 0)
    shifted = mx.sparse(mx.scaled(matrix, scaling, scaling) + sp.diags_array(np.pad(diagonal, (0, lifted_count))))
    factors = lu(shifted[kept][:, kept])

    def solve(rhs: Array) -> Array:
        solution = np.zeros(len(rhs))
        solution[free] = factors.solve(rhs[free])
        return solution

    return solve


def lightly_pivoted(source: Jacobian) -> Solve:  # TEMPORARY: use lu(source, "light").solve
    return lu(source, "light").solve


lifted = Jacobian.lifted  # TEMPORARY
