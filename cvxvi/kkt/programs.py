"""Convex programs over a system's data, handed to Clarabel as arrays and in natural units."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array, Matrix
from cvxvi.kkt.cones import Cones
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System


@dataclass
class Answer:
    """`duals` follow the blocks in order. When `infeasible`, they are a Farkas certificate."""

    solved: bool
    infeasible: bool
    x: Array
    duals: list[Array]


@dataclass
class Program:
    """Blocks `matrix @ x + offset` that must lie in cones."""

    width: int
    _matrices: list[Matrix] = field(default_factory=list)
    _offsets: list[Array] = field(default_factory=list)
    _cones: list[Any] = field(default_factory=list)
    _relaxable: list[bool] = field(default_factory=list)

    def _add(self, matrix: Matrix, offset: Array, cones: list[Any], relaxable: bool = False) -> None:
        self._relaxable.append(relaxable)
        self._matrices.append(mx.padded(matrix, len(offset), self.width))
        self._offsets.append(offset)
        self._cones += cones if len(offset) else []

    def zero(self, matrix: Matrix, offset: Array) -> None:
        self._add(matrix, offset, [clarabel.ZeroConeT(len(offset))])

    def nonneg(self, matrix: Matrix, offset: Array) -> None:
        self._add(matrix, offset, [clarabel.NonnegativeConeT(len(offset))], relaxable=True)

    def conic(self, matrix: Matrix, offset: Array, cones: Cones, dual: bool = False) -> None:
        standard = cones.to_standard(dual)
        self._add(standard @ matrix, standard @ offset, cones.for_clarabel())

    def box(self, lower: Array, upper: Array) -> None:
        """Three blocks: the fixed coordinates, the lower bounds, and the upper bounds."""
        eye, fixed = sp.eye_array(len(lower), format="csr"), lower == upper
        self.zero(eye[fixed], -lower[fixed])
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            at = np.isfinite(bound) & ~fixed
            shrink = sign / np.maximum(abs(bound[at]), 1.0)
            self.nonneg(mx.scaled(eye[at], shrink), -shrink * bound[at])

    def solve(self, P: Matrix | None = None, q: Array | None = None, seconds: float = np.inf) -> Answer:
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit, settings.presolve_enable = False, max(seconds, 1e-3), False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-11
        settings.tol_infeas_abs = settings.tol_infeas_rel = 1e-11
        settings.chordal_decomposition_enable = False
        P = sp.csc_array((self.width, self.width)) if P is None else sp.triu(P, format="csc")
        A, b = sp.csc_array(-sp.vstack(self._matrices)), np.concatenate(self._offsets)
        q = np.zeros(self.width) if q is None else q
        if not all(np.isfinite(numbers).all() for numbers in (P.data, q, A.data, b)):
            return Answer(False, False, np.full(self.width, np.nan), [])
        found = clarabel.DefaultSolver(P, q, A, b, self._cones, settings).solve()
        status, ends = str(found.status), np.cumsum([len(offset) for offset in self._offsets])
        duals = np.split(np.array(found.z), ends[:-1])
        return Answer(
            status.endswith("Solved"), status.endswith("PrimalInfeasible"), np.array(found.x), duals
        )

    def least_relaxation(self, seconds: float) -> Answer:
        """Relax every inequality by the same least amount. Only those that are to blame then have duals."""
        blocks = zip(self._matrices, self._relaxable, strict=True)
        matrices = [
            sp.hstack([matrix, np.full((matrix.shape[0], 1), float(flag))]) for matrix, flag in blocks
        ]
        wider = replace(self, width=self.width + 1, _matrices=matrices)
        return wider.solve(q=np.append(np.zeros(self.width), 1.0), seconds=seconds)

    def excluded_radius(self, answer: Answer) -> float:
        """The size below which the answer's certificate, checked here, rules out every point."""
        weights = np.concatenate(answer.duals)
        shortfall = -weights @ np.concatenate(self._offsets)
        rounding = 1e-16 * abs(weights) @ abs(np.concatenate(self._offsets))
        return float(shortfall / (abs(sp.vstack(self._matrices).T @ weights).max() + rounding + 1e-300))


@dataclass
class Linearized:
    """The system with its force linearised at a point: `K @ y + q`, in natural units."""

    system: System
    K: Matrix
    q: Array
    lower: Array
    upper: Array
    cones: list[Cones]

    @staticmethod
    def at(system: System, K: Linearization, point: Point, scale: Scale) -> Linearized | None:
        """None if K cannot be written out."""
        explicit, sizes = K.explicit(), scale.sizes
        fill = sum(mx.column_counts(left) @ mx.row_counts(right) for left, right in explicit.factors)
        if K.J.product is not None or min(fill, system.size**2) > 1e7:
            return None
        matrix = sum((left @ right for left, right in explicit.factors), explicit.matrix)
        matrix = mx.scaled(mx.sparse(matrix), 1 / scale.forces, sizes)
        q = point.force / scale.forces - matrix @ (point.y / sizes)
        return Linearized(
            system,
            matrix,
            q,
            system.lower / sizes,
            system.upper / sizes,
            [c.in_units(sizes) for c in system.cones],
        )

    def shifted(self, centre: Array) -> Linearized:
        """With a proximal term about `centre`, after which there is always a solution if C has a point."""
        pull = (np.arange(len(centre)) < self.system.N).astype(float)
        return replace(self, K=mx.sparse(self.K + sp.diags_array(pull)), q=self.q - pull * centre)

    def feasibility(self) -> tuple[Program, list[Array]]:
        """y lies in Y, and no ray of Y goes downhill from it: what any solution satisfies.

        The first three blocks hold the forces of the free, lower-bounded and upper-bounded coordinates,
        whose indices are returned. After them come the two-sided coordinates' slack variables.
        """
        system, below, above = self.system, np.isfinite(self.lower), np.isfinite(self.upper)
        conic = np.zeros(system.size, dtype=bool)
        for cones in self.cones:
            conic[cones.index] = True
        free, low, high = (
            np.flatnonzero(at) for at in (~below & ~above & ~conic, below & ~above, above & ~below)
        )
        both = np.flatnonzero(below & above & (self.lower < self.upper))
        program = Program(system.size + len(both))
        program.zero(self.K[free], self.q[free])
        program.nonneg(self.K[low], self.q[low])
        program.nonneg(-self.K[high], -self.q[high])
        eye = sp.eye_array(program.width, format="csr")
        for cones in self.cones:
            at = cones.index.ravel()
            program.conic(self.K[at], self.q[at], cones)
        for cones in self.cones:
            program.conic(eye[cones.index.ravel()], np.zeros(cones.index.size), cones, dual=True)
        program.nonneg(mx.padded(self.K[both], len(both), program.width) + eye[system.size :], self.q[both])
        program.nonneg(eye[system.size :], np.zeros(len(both)))
        program.box(self.lower, self.upper)
        return program, [free, low, high, both]

    def solve(self, seconds: float) -> Answer:
        """Minimise the complementarity gap, which is convex when K is monotone."""
        program, (_, _, _, both) = self.feasibility()
        base = np.where(
            np.isfinite(self.lower), self.lower, np.where(np.isfinite(self.upper), self.upper, 0.0)
        )
        P = mx.padded(self.K + self.K.T, program.width, program.width)
        q = np.concatenate([self.q - self.K.T @ base, (self.upper - self.lower)[both]])
        return program.solve(P, q, seconds)
