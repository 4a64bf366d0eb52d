"""Affine constraints as rows `a·x <= b` and `a·x == b`. A row with one coefficient becomes a bound.

An *entry* is one scalar condition. The entries of all the constraints are numbered in order, by columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence, Set
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.tree import Equality, Inequality
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Graph, Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.errors import ModelError
from cvxvi.model.compiled import Compiled
from cvxvi.model.layout import Layout
from cvxvi.tolerances import ROUNDING

# Two bounds that agree to this relative error are one bound, stated twice and rounded differently.
_SAME_BOUND = 100 * ROUNDING


def is_affine(constraint: cp.Constraint, kinds: Kinds) -> bool:
    """Whether the constraint is kept as rows. One with a long cumsum goes to the cone form."""
    return (
        isinstance(constraint, Equality | Inequality | cp.NonNeg | cp.NonPos | cp.Zero)
        and kinds(constraint) <= AFFINE
        and not kinds.has_long_cumsum(constraint)
    )


@dataclass
class RowData:
    """The affine constraints at given Parameter values.

    Attributes:
        count: The number of entries.
        general: The entries with several coefficients, equalities first. They are the rows of G x <= h.
        equalities: How many of those are equalities.
        single: The entries with one coefficient. Entry `single[i]` says `coef[i] * x[cols[i]] <= rhs[i]`.
        fixes: For each of those, whether it is an equality.
        impossible: The entries that no x meets, such as 0 <= -1 and x <= -inf.
    """

    count: int
    general: Array
    equalities: int
    G: Matrix
    h: Array
    single: Array
    cols: Array
    coef: Array
    rhs: Array
    fixes: Array
    impossible: Array

    def bounds(self, n: int, which: Array | bool = True) -> tuple[Array, Array]:
        """The tightest lower and upper bounds on x, from the single entries that `which` marks."""
        lower = np.full(n, -np.inf)
        upper = np.full(n, np.inf)
        bound = self.rhs / self.coef + 0.0  # Adding zero turns -0.0 into 0.0.
        is_lower = which & (self.fixes | (self.coef < 0))
        is_upper = which & (self.fixes | (self.coef > 0))
        np.maximum.at(lower, self.cols[is_lower], bound[is_lower])
        np.minimum.at(upper, self.cols[is_upper], bound[is_upper])
        return lower, upper

    def has_same_bounds(self, other: RowData) -> bool:
        """Whether the two differ at most in h."""
        if self is other:
            return True
        return self.single is other.single and self.G is other.G and np.array_equal(self.rhs, other.rhs)

    def multipliers(self, z: Array, marginals: Array, lower: Array, upper: Array) -> Array:
        """A multiplier for each entry. Where several entries state an active bound, the first gets it all.

        z holds the multipliers of the rows of G. `marginals` holds those of the bounds in effect, `lower` and
        `upper`, and is positive at a lower one. Each that an entry accounts for is set to zero in place.
        """
        result = np.zeros(self.count)
        result[self.general] = z
        stated = self.rhs / self.coef
        marginal = marginals[self.cols]
        in_effect = np.where(marginal > 0, lower[self.cols], upper[self.cols])
        is_in_effect = abs(stated - in_effect) <= _SAME_BOUND * abs(stated)
        (active,) = (is_in_effect & (self.fixes | (marginal * self.coef < 0))).nonzero()
        cols = self.cols[active]
        first = np.full(len(marginals), len(self.cols))
        np.minimum.at(first, cols, active)
        chosen = first[cols]
        result[self.single[chosen]] = (-marginal / self.coef)[chosen]
        marginals[cols] = 0.0
        return result


class Rows:
    """Compiles affine constraints, and gives their `RowData` at the Parameters' current values."""

    def __init__(self, constraints: Sequence[cp.Constraint], layout: Layout, kinds: Kinds) -> None:
        self.constraints = list(constraints)
        self._n = layout.n
        expressions = [constraint.expr for constraint in constraints]
        sizes = [expression.size for expression in expressions]
        self._shapes = [expression.shape for expression in expressions]
        self._starts = list(itertools.accumulate(sizes, initial=0))
        is_equality = np.array([isinstance(c, Equality | cp.Zero) for c in constraints], dtype=bool)
        self._is_equality = np.repeat(is_equality, sizes)
        self._compiled = Compiled(layout, kinds, expressions, self._stack, factored=False)
        self._pattern: _Pattern | None = None

    def data(self, changed: Set[int]) -> RowData:
        """The rows, given the ids of the Parameters that changed since the last call."""
        tape = self._compiled.tape(changed)
        origin = np.zeros(self._n)
        matrix = tape.jacobian(origin).matrix
        is_new = self._pattern is None or matrix is not self._pattern.matrix
        if is_new and not np.isfinite(mx.entries(matrix)).all():
            constraint = self._first_of(~np.isfinite(matrix @ np.ones(self._n)))
            raise ModelError(f"The constraint {show(constraint)} has a coefficient that is not finite.")
        constants = -tape(origin)
        if np.isnan(constants).any():
            raise ModelError(f"The constraint {show(self._first_of(np.isnan(constants)))} evaluates to NaN.")
        is_finite = np.isfinite(constants)
        if self._pattern is None or is_new or not np.array_equal(is_finite, self._pattern.is_finite):
            self._pattern = _Pattern(matrix, is_finite, self._is_equality)
        return self._pattern.data(constants)

    def origin(self, entry: int) -> tuple[cp.Constraint, int]:
        """The constraint behind an entry, and the entry's column-major index in it."""
        which = int(np.searchsorted(self._starts, entry, side="right")) - 1
        return self.constraints[which], int(entry - self._starts[which])

    def split(self, multipliers: Array) -> list[tuple[cp.Constraint, Array]]:
        """Each constraint with the multipliers of its own entries, in its shape."""
        spans = itertools.pairwise(self._starts)
        return [
            (constraint, multipliers[start:stop].reshape(shape, order="F"))
            for constraint, shape, (start, stop) in zip(self.constraints, self._shapes, spans, strict=True)
        ]

    def _stack(self, graph: Graph, values: list[Value]) -> Value:
        """All entries, in the form value <= 0 or value == 0."""
        pairs = zip(self.constraints, values, strict=True)
        return graph.stack([-value if isinstance(c, cp.NonNeg) else value for c, value in pairs])

    def _first_of(self, is_marked: Array) -> cp.Constraint:
        return self.origin(int(np.argmax(is_marked)))[0]


class _Pattern:
    """Which entries are rows, bounds or neither. It holds while only their finite constants change."""

    def __init__(self, matrix: Matrix, is_finite: Array, is_equality: Array) -> None:
        if not isinstance(matrix, np.ndarray):
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        self.matrix = matrix
        self.is_finite = is_finite
        counts = mx.row_counts(matrix)
        is_general = is_finite & (counts > 1)
        equalities = np.flatnonzero(is_general & is_equality)
        self._equalities = len(equalities)
        self._general = np.concatenate([equalities, np.flatnonzero(is_general & ~is_equality)])
        self._G = mx.best_format(matrix[self._general])
        self._single = np.flatnonzero(is_finite & (counts == 1))
        _, self._cols, self._coef = mx.triplets(matrix[self._single])
        self._fixes = is_equality[self._single]
        # These entries hold for every x or for none.
        self._trivial = np.flatnonzero(~is_finite | (counts == 0))
        self._is_trivial_equality = is_equality[self._trivial]

    def data(self, constants: Array) -> RowData:
        trivial = constants[self._trivial]
        # Such an entry may be violated by a rounding error, as 0 <= 0.3 - 0.1 - 0.2 is.
        violation = np.where(self._is_trivial_equality, abs(trivial), -trivial)
        return RowData(
            count=len(constants),
            general=self._general,
            equalities=self._equalities,
            G=self._G,
            h=constants[self._general],
            single=self._single,
            cols=self._cols,
            coef=self._coef,
            rhs=constants[self._single],
            fixes=self._fixes,
            impossible=self._trivial[violation > ROUNDING],
        )
