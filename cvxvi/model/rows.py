"""Affine constraints as rows `a·x <= b` and `a·x == b`. A row with one entry becomes a bound."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.tree import Equality, Inequality
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.errors import ModelError
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Compiled, Lowering

COMPUTED_ZERO = 1e-15  # a bound or a row this near the origin may be meant to hold it, as 0.1 + 0.2 - 0.3 is
EMPTY_ROW_NOISE = 1e-14  # a row with no variable may miss by this, as 0 <= 0.3 - 0.1 - 0.2 does
_SAME_BOUND = 1e-12  # bounds that agree to this share are one bound, stated twice and rounded differently


def is_affine(constraint: cp.Constraint, kinds: Kinds) -> bool:
    """Whether the constraint is kept as rows. CVXPY's cone form turns a long cumsum into a recursion."""
    return (
        isinstance(constraint, Equality | Inequality | cp.NonNeg | cp.NonPos | cp.Zero)
        and kinds(constraint) <= AFFINE
        and not kinds.has_long_cumsum(constraint)
    )


@dataclass
class RowData:
    """`general` and `single` index the constraints' entries; equalities come first in `general`.

    Entry `single[i]` says `coef[i] * x[cols[i]] <= rhs[i]`, or `==` where `fixes[i]`.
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
        lower, upper, value = np.full(n, -np.inf), np.full(n, np.inf), self.rhs / self.coef + 0.0
        below, above = which & (self.fixes | (self.coef < 0)), which & (self.fixes | (self.coef > 0))
        np.maximum.at(lower, self.cols[below], value[below])
        np.minimum.at(upper, self.cols[above], value[above])
        return lower, upper

    def multipliers(self, z: Array, push: Array, lower: Array, upper: Array) -> Array:
        """One for each entry. `push` is the force that x's bounds resist; what is used of it is taken out."""
        result = np.zeros(self.count)
        result[self.general] = z
        value, force = self.rhs / self.coef, push[self.cols]
        bound = np.where(force > 0, lower[self.cols], upper[self.cols])
        holds = (abs(value - bound) <= _SAME_BOUND * abs(value)) & (self.fixes | (force * self.coef < 0))
        cols, first = np.unique(self.cols[holds], return_index=True)
        at = np.flatnonzero(holds)[first]
        result[self.single[at]] = -force[at] / self.coef[at]
        push[cols] = 0.0
        return result


class Rows:
    def __init__(self, constraints: Sequence[cp.Constraint], layout: Layout, kinds: Kinds) -> None:
        self.constraints, self._n = list(constraints), layout.n
        sizes = np.array([constraint.expr.size for constraint in constraints], dtype=int)
        self._ends = np.cumsum(sizes)
        self._is_equality = np.repeat([isinstance(c, Equality | cp.Zero) for c in constraints], sizes).astype(
            bool
        )
        self._compiled = Compiled(layout, kinds, self._lower, factored=False)
        self._source: Matrix | None = None
        self._kept: tuple[Array, Matrix] | None = None

    def _lower(self, lowering: Lowering) -> Value:
        values = [
            -lowering(c.expr) if isinstance(c, cp.NonNeg) else lowering(c.expr) for c in self.constraints
        ]
        return lowering.graph.stack(values)

    def data(self, changed: Iterable[int]) -> RowData:
        tape, origin = self._compiled.tape(changed), np.zeros(self._n)
        matrix, equality = tape.jacobian(origin).matrix, self._is_equality
        if matrix is not self._source:
            self._analyse(matrix)
        h = -tape(origin)
        if np.isnan(h).any():
            raise ModelError(f"The constraint {self._show(np.isnan(h))} evaluates to NaN.")
        real = np.isfinite(h) & (self._counts > 0)
        impossible = ~real & np.where(equality, abs(h) > EMPTY_ROW_NOISE, h < -EMPTY_ROW_NOISE)
        wide = real & (self._counts > 1)
        general = np.concatenate([np.flatnonzero(wide & equality), np.flatnonzero(wide & ~equality)])
        if self._kept is None or not np.array_equal(self._kept[0], general):
            self._kept = general, mx.best_format(matrix[general])
        keep = real[self._single]
        single = self._single[keep]
        return RowData(
            len(h), general, int((wide & equality).sum()), self._kept[1], h[general], single,
            self._cols[keep], self._coef[keep], h[single], equality[single], np.flatnonzero(impossible),
        )  # fmt: skip

    def _analyse(self, matrix: Matrix) -> None:
        if not np.isfinite(mx.entries(matrix)).all():
            bad = ~np.isfinite(matrix @ np.ones(self._n))
            raise ModelError(f"The constraint {self._show(bad)} has a coefficient that is not finite.")
        if not isinstance(matrix, np.ndarray):
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        self._source, self._kept, self._counts = matrix, None, mx.row_counts(matrix)
        self._single = np.flatnonzero(self._counts == 1)
        _, self._cols, self._coef = mx.triplets(matrix[self._single])

    def origin(self, entry: int) -> tuple[cp.Constraint, int]:
        """The constraint behind an entry, and the entry's column-major index in it."""
        which = int(np.searchsorted(self._ends, entry, side="right"))
        return self.constraints[which], int(entry - (self._ends[which - 1] if which else 0))

    def _show(self, rows: Array) -> str:
        return show(self.origin(int(np.argmax(rows)))[0])

    def split(self, multipliers: Array) -> list[tuple[cp.Constraint, Array]]:
        parts = zip(self.constraints, np.split(multipliers, self._ends[:-1]), strict=False)
        return [(constraint, part.reshape(constraint.expr.shape, order="F")) for constraint, part in parts]
