"""Points of C: a central one, the nearest one, a test for one, or a certificate that there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check.certificates import Relaxation
from cvxvi.check.cones import cone_errors
from cvxvi.check.term_sizes import denominator_cap
from cvxvi.clock import Clock
from cvxvi.errors import StepRejected
from cvxvi.kkt import scaling
from cvxvi.kkt.programs import Program
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance
from cvxvi.newton import farkas, splitting
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.cvxpy_problem import CvxpyProblems
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.subproblem import Subproblem
from cvxvi.tolerances import COMPUTED_ZERO, ROUNDING


@dataclass(frozen=True)
class FeasibleSetSettings:
    """When a point counts as one of C.

    Attributes:
        tolerance: The share of its terms by which the point may violate a constraint.
        capped_tolerance: And the share of the status check's cap on those terms, as at the default `tol`.
        least_entry: In those terms, each scaled entry counts as at least this share of its block's largest.
        largest_centre: A scaled centre with a larger entry has run off, and may have lost the data.
        margins: The scaled distances from the boundary that are tried in turn, where the cones are too large
            for an analytic centre.
    """

    tolerance: float = 1e-9
    capped_tolerance: float = 1e-8
    least_entry: float = 1e-3
    largest_centre: float = 1e6
    margins: tuple[float, ...] = (1e-1, 1e-4)


SETTINGS = FeasibleSetSettings()


class FeasibleSet:
    """C, within phi's domain. A point of it is a vector u: x and then the auxiliaries of the cone form.

    Everything here depends on the constraints alone, so asking for it does not change a run.
    """

    def __init__(self, instance: Instance, clock: Clock) -> None:
        self._instance = instance
        self._system = instance.system
        self._clock = clock
        self._is_constraint = np.ones(len(self._system.h), dtype=bool)  # the other rows of G are phi's kinks
        self._is_constraint[instance.kinks] = False

    @cached_property
    def scale(self) -> Scale:
        """The scaling that the constraints alone suggest."""
        return scaling.from_constraints(self._system)

    @cached_property
    def centre(self) -> Array | None:
        """A point in the relative interior if one is found, or else the point of least violation.

        None if C is proved empty, or if no point is found.
        """
        u = self._default_point_if_interior()
        if u is None or not self.contains(u):
            is_costly = splitting.has_costly_cones(self._system)
            u = self._point_with_margin() if is_costly else self._analytic_centre()
        if u is not None and self.contains(u):
            return u
        nearest = self._least_violation.v
        if u is not None and nearest is not None and self.contains(nearest):
            return nearest
        return nearest if self.certificate is None else None

    @property
    def certificate(self) -> Array | None:
        """Weights on the conditions that prove C empty."""
        return self._least_violation.weights

    @property
    def is_plainly_bounded(self) -> bool:
        """Whether each entry of x is bounded on each side, by a bound or by one row and the other bounds."""
        system = self._system
        has_lower = np.isfinite(system.lower[: system.N])
        has_upper = np.isfinite(system.upper[: system.N])
        rows, cols, values = mx.triplets(system.G.matrix)
        # A row reads a·u <= h. An equality also reads -a·u <= -h.
        for sign, row_holds in ((1, self._is_linear), (-1, self._is_linear & self._is_equality)):
            is_positive = sign * values > 0
            is_negative = sign * values < 0
            term_has_no_floor = (is_positive & ~has_lower[cols]) | (is_negative & ~has_upper[cols])
            bounds_its_terms = row_holds & (np.bincount(rows, term_has_no_floor, len(row_holds)) == 0)
            has_upper[cols[bounds_its_terms[rows] & is_positive]] = True
            has_lower[cols[bounds_its_terms[rows] & is_negative]] = True
        return bool((has_lower & has_upper)[: system.n].all())

    def contains(self, u: Array, quick: bool = False) -> bool:
        """Whether a point within the bounds meets the other constraints, to the tolerance.

        A `quick` test may reject a point at which all the terms of some constraint nearly vanish.
        """
        if not self._is_constraint.any():
            return True
        system = self._system
        N = system.N
        slacks = system.h - mx.matvec(system.G.matrix, u)
        violations = np.where(self._is_linear, np.where(self._is_equality, abs(slacks), -slacks), 0.0)
        terms = abs(system.h) + system.G.absolute @ abs(u)
        cap = SETTINGS.capped_tolerance * denominator_cap(terms, abs(system.h), True)
        if np.all(violations <= np.minimum(SETTINGS.tolerance * terms, cap)) and self._are_in_cones(slacks):
            return True
        if quick:
            return False

        # A constraint whose terms all vanish at the point needs a floor under them, which costs a scaling.
        sizes = self.scale.columns[:N]
        largest = np.minimum(self.scale.blocks.max(abs(u) / sizes, slice(N))[:N], 1.0)
        least_entries = SETTINGS.least_entry * largest * sizes + COMPUTED_ZERO / SETTINGS.tolerance
        floor = system.G.absolute @ least_entries
        if np.any(violations > cap + SETTINGS.tolerance * floor):
            return False
        terms += floor
        for cones in system.cones:
            rows = cones.index - N
            units = cones.admissible_bound(terms[rows])
            violations[rows] = terms[rows] * cone_errors(cones, np.zeros(rows.shape), slacks[rows], units)
        return bool(np.all(violations <= SETTINGS.tolerance * terms))

    def nearest(self, x: Array) -> Array | None:
        """The u whose x is the Euclidean projection onto C, or None if it is not found."""
        system = self._system
        n = system.n
        clipped = np.clip(x, system.lower[:n], system.upper[:n])
        if system.N == n and not self._is_constraint.any():
            return clipped
        if system.N == n and np.array_equal(x, clipped) and self.contains(clipped):
            return clipped
        prox = Prox(self._instance, Backend(), self._cvxpy_problems, self._clock)
        metric = np.full(n, np.median(self.scale.metric[:n]))
        distance = Distance.euclidean(prox.polyhedron, metric)
        projection = Subproblem(x, np.zeros(n), 1.0, distance, includes_phi=False)
        try:
            return prox.solve_auxiliary(projection, self.scale)[: system.N]
        except StepRejected:
            return None

    @cached_property
    def _cvxpy_problems(self) -> CvxpyProblems:
        return CvxpyProblems()

    @cached_property
    def _is_linear(self) -> Array:
        """The rows of G that are linear constraints, as opposed to kinks and rows of cones."""
        return self._is_constraint & ~self._system.in_cones[self._system.N :]

    @cached_property
    def _is_equality(self) -> Array:
        """Among those, the rows whose multiplier is free."""
        return np.isinf(self._system.lower[self._system.N :])

    def _are_in_cones(self, slacks: Array) -> bool:
        for cones in self._system.cones:
            own = slacks[cones.index - self._system.N]
            if not np.array_equal(cones.project(own), own):
                return False
        return True

    def _default_point_if_interior(self) -> Array | None:
        system = self._system
        if system.cones:
            return None
        u = system.default_point()[: system.N]
        slacks = system.h - mx.matvec(system.G.matrix, u)
        is_interior = np.where(self._is_equality, slacks == 0, slacks > 0)
        return u if is_interior[self._is_constraint].all() else None

    def _analytic_centre(self) -> Array | None:
        """With no objective, an interior-point solver ends near the analytic centre."""
        system = self._system
        N = system.N
        sizes = self.scale.columns[:N]
        row_sizes = self.scale.rows[N:]
        # The scaled slacks are A v + b, for the scaled point v.
        A = mx.scaled(mx.sparse(system.G.matrix), -1 / row_sizes, sizes)
        b = system.h / row_sizes
        equalities = self._is_linear & self._is_equality
        inequalities = self._is_linear & ~self._is_equality
        program = Program(N)
        program.zero(A[equalities], b[equalities])
        program.nonneg(A[inequalities], b[inequalities])
        for cones in system.cones:
            rows = cones.index.ravel() - N
            program.conic(A[rows], b[rows], cones.scaled(self.scale.columns))
        program.box(system.lower[:N] / sizes, system.upper[:N] / sizes)
        answer = program.solve(seconds=self._clock.seconds_left)
        if answer.infeasible or not abs(answer.x).max() < SETTINGS.largest_centre:
            return None
        return np.clip(answer.x * sizes, system.lower[:N], system.upper[:N])

    def _point_with_margin(self) -> Array | None:
        """A point that meets tightened inequalities and cones. It needs no interior-point solver."""
        system = self._system
        N = system.N
        scale = self.scale
        relaxation = Relaxation.of_constraints(system)
        inward = np.pad(self._is_linear & ~self._is_equality, (N, 0)).astype(float)
        for cones in system.cones:
            inward[cones.index] = cones.scaled(scale.columns).interior_point()
        room = np.minimum(scale.columns[:N], relaxation.upper - relaxation.lower)
        for margin in SETTINGS.margins:
            tightened = replace(
                relaxation,
                offset=relaxation.offset - margin * inward * scale.rows,
                lower=relaxation.lower + margin * room,
                upper=relaxation.upper - margin * room,
            )
            u = farkas.find_certificate(tightened, self._clock).v
            if u is not None and self.contains(u):
                return u
        return None

    @cached_property
    def _least_violation(self) -> farkas.LeastViolation:
        found = farkas.find_certificate(Relaxation.of_constraints(self._system), self._clock)
        if found.weights is None or found.v is None:
            return found
        if self._is_rounding_error(found.weights, found.v):
            return farkas.LeastViolation(None, found.v)
        return found

    def _is_rounding_error(self, weights: Array, u: Array) -> bool:
        """Whether the constraints conflict only in the last digits of the data."""
        system = self._system
        N = system.N
        z = weights[N:]
        violation = z @ (mx.matvec(system.G.matrix, u) - system.h)
        sizes = self.scale.columns[:N]
        typical_entries = self.scale.blocks.max(abs(u) / sizes, slice(N))[:N] * sizes
        return bool(violation <= abs(z) @ (system.G.absolute @ (ROUNDING * typical_entries + COMPUTED_ZERO)))
