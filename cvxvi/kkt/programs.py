"""Convex programs over a system's data, handed to Clarabel as arrays and in natural units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System

_TOLERANCE = 1e-11  # a solution gets about half the digits of the gap, and Newton steps need four or five
_MOST_ENTRIES = 1e7  # that writing out a shared total may add


@dataclass
class Answer:
    solved: bool
    infeasible: bool
    x: Array


@dataclass
class Program:
    """Blocks `matrix @ x + offset` that must lie in cones."""

    width: int
    _height: int = 0
    _entries: list[tuple[Array, Array, Array]] = field(default_factory=list)
    _offsets: list[Array] = field(default_factory=list)
    _cones: list[Any] = field(default_factory=list)

    def _add(self, matrix: Matrix, offset: Array, cones: list[Any]) -> None:
        rows, cols, values = mx.triplets(matrix)
        self._entries.append((rows + self._height, cols, values))
        self._height += len(offset)
        self._offsets.append(offset)
        self._cones += cones if len(offset) else []

    def picks(self, cols: Array) -> Matrix:
        """These rows of the identity."""
        return mx.Gather(cols, np.ones(len(cols)), self.width)

    def zero(self, matrix: Matrix, offset: Array) -> None:
        self._add(matrix, offset, [clarabel.ZeroConeT(len(offset))])

    def nonneg(self, matrix: Matrix, offset: Array) -> None:
        self._add(matrix, offset, [clarabel.NonnegativeConeT(len(offset))])

    def conic(self, matrix: Matrix, offset: Array, cones: ConeGroup, dual: bool = False) -> None:
        standard = cones.to_standard(dual)
        self._add(mx.product(standard, matrix), standard @ offset, cones.for_clarabel())

    def box(self, lower: Array, upper: Array) -> None:
        """Three blocks: the fixed coordinates, the lower bounds, and the upper bounds."""
        fixed = lower == upper
        self.zero(self.picks(np.flatnonzero(fixed)), -lower[fixed])
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            at = np.isfinite(bound) & ~fixed
            shrink = sign / np.maximum(abs(bound[at]), 1.0)
            self.nonneg(mx.Gather(np.flatnonzero(at), shrink, self.width), -shrink * bound[at])

    def solve(self, P: Matrix | None = None, q: Array | None = None, seconds: float = np.inf) -> Answer:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.presolve_enable = False, max(seconds, 0.0), False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
        settings.tol_infeas_abs = settings.tol_infeas_rel = _TOLERANCE
        settings.chordal_decomposition_enable = False
        rows, cols, values = mx.triplets(np.zeros((0, 0)) if P is None else P)
        upper = rows <= cols
        P = sp.csc_array((values[upper], (rows[upper], cols[upper])), shape=(self.width, self.width))
        rows, cols, values = map(np.concatenate, zip(*self._entries, strict=True))
        A = sp.csc_array((-values, (rows, cols)), shape=(self._height, self.width))
        b = np.concatenate(self._offsets)
        q = np.zeros(self.width) if q is None else q
        if not all(np.isfinite(numbers).all() for numbers in (P.data, q, A.data, b)):
            return Answer(False, False, np.full(self.width, np.nan))
        found = clarabel.DefaultSolver(P, q, A, b, self._cones, settings).solve()
        status = str(found.status)
        return Answer(status.endswith("Solved"), status.endswith("PrimalInfeasible"), np.array(found.x))


@dataclass
class Linearized:
    """The system with its force linearised at a point: `K @ w + q`, in natural units."""

    system: System
    K: Matrix
    q: Array
    lower: Array
    upper: Array
    cones: list[ConeGroup]

    @staticmethod
    def at(system: System, K: Linearization, point: Point, scale: Scale) -> Linearized | None:
        """None if K cannot be written out."""
        explicit, sizes = K.explicit(), scale.columns
        fill = sum(mx.column_counts(left) @ mx.row_counts(right) for left, right in explicit.factors)
        if K.J.product is not None or min(fill, system.size**2) > _MOST_ENTRIES:
            return None
        matrix = sum((left @ right for left, right in explicit.factors), explicit.matrix)
        matrix = mx.scaled(mx.best_format(matrix), 1 / scale.rows, sizes)
        q = point.kkt_residual / scale.rows - matrix @ (point.w / sizes)
        return Linearized(
            system,
            matrix,
            q,
            system.lower / sizes,
            system.upper / sizes,
            [c.scaled(sizes) for c in system.cones],
        )

    def shifted(self, centre: Array) -> Linearized:
        """With a proximal term about `centre`, after which there is always a solution if C has a point."""
        pull = (np.arange(len(centre)) < self.system.N).astype(float)
        return replace(self, K=mx.best_format(self.K + sp.diags_array(pull)), q=self.q - pull * centre)

    def _feasibility(self) -> tuple[Program, Array]:
        """w lies in W, and no ray of W goes downhill from it: what any solution satisfies.

        After w come slack variables for the two-sided coordinates, whose indices are returned.
        """
        system, below, above = self.system, np.isfinite(self.lower), np.isfinite(self.upper)
        free, low, high = (
            np.flatnonzero(at) for at in (~below & ~above & ~system.in_cones, below & ~above, above & ~below)
        )
        both = np.flatnonzero(below & above & (self.lower < self.upper))
        program = Program(system.size + len(both))
        program.zero(self.K[free], self.q[free])
        program.nonneg(self.K[low], self.q[low])
        program.nonneg(-self.K[high], -self.q[high])
        for cones in self.cones:
            at = cones.index.ravel()
            program.conic(self.K[at], self.q[at], cones)
        for cones in self.cones:
            program.conic(program.picks(cones.index.ravel()), np.zeros(cones.index.size), cones, dual=True)
        if len(both):
            slacks = program.picks(np.arange(system.size, program.width))
            program.nonneg(mx.padded(self.K[both], *slacks.shape) + mx.sparse(slacks), self.q[both])
            program.nonneg(slacks, np.zeros(len(both)))
        program.box(self.lower, self.upper)
        return program, both

    def solve(self, seconds: float) -> Answer:
        """Minimise the complementarity gap, which is convex when K is monotone."""
        program, both = self._feasibility()
        base = np.where(
            np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, 0.0)
        )
        q = np.concatenate([self.q - self.K.T @ base, (self.upper - self.lower)[both]])
        return program.solve(self.K + self.K.T, q, seconds)
