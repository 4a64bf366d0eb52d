"""Semismooth Newton steps on a subproblem's own optimality conditions, which refine an answer to rounding.

Near a bound the entropy term is too steep for Newton steps on the slack. So each row of A gets a free
multiplier λ, the derivative of D/c with respect to that row's value. Section 4's formula then gives the
slack as a function of λ whose slope is bounded, and the row's condition is b - Ay - slack(λ) = 0.

The vectors here are the model's (u, z), followed by a multiplier for each bound among the rows of A.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton import attempt, semismooth, splitting
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search
from cvxvi.proximal.closed_form import new_slacks
from cvxvi.proximal.distance import Distance, Polyhedron
from cvxvi.proximal.subproblem import Subproblem, kink_multiplier_bounds


@dataclass(frozen=True)
class RefinementSettings:
    """The numbers of the refinement. Residuals are those of the subproblem, relative to its terms."""

    # An answer with this residual is accepted. It has two more digits than a solve's default tolerance.
    tolerance: float = 1e-10
    # If the steps fall short of that, the backend is called again with other options, unless they reach this.
    good_residual: float = 1e-7
    # If no call does, the best answer is used when it reaches this. Otherwise the step is rejected.
    usable_residual: float = 1e-4
    # A smaller residual counts as zero, so no further step is taken.
    zero_residual: float = 1e-12
    # More steps would cost as much as a call of the backend.
    max_steps: int = 15
    # The steps end after this many in a row that make no progress.
    patience: int = 2
    # A slack of this many times its row's value is written as a change from x, to avoid cancellation.
    far_slack: float = 1e3
    # An answer on a pole of φ's gradient keeps this share of its move from x.
    fraction_to_pole: float = 0.99
    # In the residual, each entry counts as at least this large in scaled variables.
    size_floor: float = 1e-2


SETTINGS = RefinementSettings()


class Refined(NamedTuple):
    """The best vector that the Newton steps reached, its residual, and their number."""

    w: Array
    residual: float
    steps: int


class Refinement:
    """Refines answers to the subproblems of one model."""

    def __init__(self, instance: Instance, polyhedron: Polyhedron, clock: Clock) -> None:
        model = instance.system
        row_count = len(model.h)
        bound_count = len(polyhedron.bound_columns)
        self.size = model.size + bound_count
        self._instance = instance
        self._polyhedron = polyhedron
        self._clock = clock
        self._G = ConstraintMatrix(mx.vstack([model.G.matrix, polyhedron.bound_rows(model.N)], model.N))
        self._kappa = np.pad(model.kappa, (0, bound_count))
        general_rows = np.arange(row_count)[instance.inequalities]
        self._rows_of_A = np.concatenate([general_rows, row_count + np.arange(bound_count)])
        self._lower, self._upper = self._bounds_with_slack_terms()
        self._kink_bounds = kink_multiplier_bounds(instance)
        # Each of the two patterns of the Newton matrix, with and without slack terms, keeps its analysis.
        self._linear_solvers = {True: LinearSolver(), False: LinearSolver()}
        self._last_scaling: tuple[Scale, Distance, float, Scale] | None = None

    def refine(
        self,
        subproblem: Subproblem,
        w: Array,
        scale: Scale,
        tolerance: float = SETTINGS.tolerance,
        globalised: bool = False,
    ) -> Refined:
        """Take Newton steps from w.

        If they fail and `globalised` is set, a subproblem in the Euclidean distance goes on to the
        interior-point method.
        """
        system = self._system(subproblem)
        scale = self._scale(subproblem, system, scale)
        w = w[: system.size]
        point = self._start(subproblem, system, w, scale)
        reads_slacks = subproblem.distance.reads_slacks
        steps: list[str] = []
        search = _SubproblemSearch(
            system,
            scale,
            tolerance,
            self._clock,
            report=lambda kind, merit: steps.append(kind),
            linear=self._linear_solvers[reads_slacks],
        )
        if point.is_finite:
            if splitting.has_costly_cones(system):
                splitting.run(search, point, scale)
            else:
                semismooth.run(search, point, scale, SETTINGS.max_steps, SETTINGS.patience)
            if not search.is_finished:
                search.consider(point, scale)
            if globalised and not search.is_finished and not reads_slacks:
                attempt.run(search, point, scale, warm=False)
        if search.best is not None:
            w = search.best.point.w
        return Refined(np.concatenate([w, np.zeros(self.size - len(w))]), search.residual, len(steps))

    def _bounds_with_slack_terms(self) -> tuple[Array, Array]:
        """The box of the primal-dual vector when the rows of A have free multipliers."""
        model, polyhedron = self._instance.system, self._polyhedron
        n = polyhedron.n
        lower = np.pad(model.lower, (0, self.size - model.size))
        upper = np.pad(model.upper, (0, self.size - model.size), constant_values=np.inf)
        lower[model.N + self._rows_of_A] = -np.inf
        # A bound that is a row of A leaves the box, unless φ's gradient has no value beyond it.
        has_domain = np.zeros(n, dtype=bool)
        if self._instance.phi.domain is not None:
            has_domain[self._instance.phi.domain.cols] = True
        lower[:n] = np.where(has_domain | (lower[:n] > polyhedron.lower), lower[:n], -np.inf)
        upper[:n] = np.where(has_domain | (upper[:n] < polyhedron.upper), upper[:n], np.inf)
        # The bounds of a fixed coordinate need no multipliers.
        unneeded = model.size + np.flatnonzero((lower == upper)[polyhedron.bound_columns])
        lower[unneeded] = 0.0
        upper[unneeded] = 0.0
        return lower, upper

    def _system(self, subproblem: Subproblem) -> System:
        """The subproblem's optimality conditions, in the form of the model's own."""
        model, polyhedron = self._instance.system, self._polyhedron
        distance = subproblem.distance
        slack_terms = None
        if distance.reads_slacks:
            slack_terms = _SlackTerms(subproblem, self._rows_of_A)
            h = np.concatenate([model.h, polyhedron.b[polyhedron.general_count :]])
            h[self._rows_of_A] = slack_terms.right_hand_side
            G, kappa = self._G, self._kappa
            lower, upper = self._lower.copy(), self._upper.copy()
        else:
            G, h, kappa = model.G, model.h, model.kappa
            lower, upper = model.lower.copy(), model.upper.copy()
        kinks = self._instance.kinks
        if subproblem.includes_phi:
            gradient = model.smooth
            costs = model.p
            lower[model.N :][kinks], upper[model.N :][kinks] = self._kink_bounds
        else:
            gradient = None
            costs = np.zeros(model.N)
            lower[model.N :][kinks] = upper[model.N :][kinks] = 0.0
        F = Affine.diagonal(distance.coordinate_weights / subproblem.c, subproblem.x, subproblem.g)
        return System(
            model.n, F, gradient, costs, G, h, kappa, lower, upper, model.cones, dual_term=slack_terms
        )

    def _start(self, subproblem: Subproblem, system: System, w: Array, scale: Scale) -> Point:
        """w in the system's box and cones, moved toward x if φ's gradient has a pole there."""
        point = system.at(system.project(w, scale.columns))
        if point.is_finite:
            return point
        n = system.n
        move = np.clip(w[:n], system.lower[:n], system.upper[:n]) - subproblem.x
        y = subproblem.x + SETTINGS.fraction_to_pole * move
        return system.at(system.project(np.concatenate([y, w[n:]]), scale.columns))

    def _scale(self, subproblem: Subproblem, system: System, of_model: Scale) -> Scale:
        """The model's scale, extended to the bounds' multipliers. Multipliers grow like 1/c as c shrinks."""
        distance, c = subproblem.distance, subproblem.c
        last = self._last_scaling
        if last is not None and last[0] is of_model and last[1] is distance and last[2] == c:
            return last[3]
        bounded = self._polyhedron.bound_columns

        def extended(values: Array, of_bounds: Array) -> Array:
            return np.concatenate([values, of_bounds])[: system.size]

        columns = extended(
            of_model.columns, of_model.rows[bounded] / abs(self._polyhedron.bound_coefficients)
        )
        objective = extended(of_model.objective, of_model.objective[bounded])
        labels = extended(of_model.blocks.labels, of_model.blocks.labels[bounded])
        growth = max(1.0, float(np.median(distance.diagonal / c / of_model.metric[: system.n])))
        columns[system.N :] *= growth
        scale = Scale(columns, growth * objective, Blocks(labels)).admissible(system)
        self._last_scaling = of_model, distance, c, scale
        return scale


class _SlackTerms:
    """Maps the multipliers to the term -slack(λ) in the conditions of A's rows, and to its derivative."""

    def __init__(self, subproblem: Subproblem, rows: Array) -> None:
        polyhedron = subproblem.distance.polyhedron
        row_values = polyhedron @ subproblem.x
        self._subproblem = subproblem
        self._rows = rows
        self._row_steps = subproblem.c / subproblem.distance.row_weights
        self._is_far = subproblem.slacks > SETTINGS.far_slack * abs(row_values)
        self.right_hand_side = np.where(self._is_far, row_values, polyhedron.b)
        # The residual and the Jacobian are evaluated at the same point in turn.
        self._last: tuple[bytes, tuple[Array, Array]] | None = None

    def __call__(self, z: Array) -> tuple[Array, Array]:
        multipliers = z[self._rows]
        key = multipliers.tobytes()
        if self._last is None or self._last[0] != key:
            subproblem = self._subproblem
            new = new_slacks(subproblem.slacks, self._row_steps * multipliers, subproblem.distance.mu)
            value, derivative = np.zeros((2, len(z)))
            value[self._rows] = -np.where(self._is_far, new.changes, new.values)
            derivative[self._rows] = self._row_steps * new.slopes
            self._last = key, (value, derivative)
        return self._last[1]


class _SubproblemSearch(Search):
    """A subproblem decides no status, so a cheap residual in scaled variables replaces the status check."""

    def assess(self, point: Point, scale: Scale) -> Candidate:
        system, scale = self.system, self.data_scale
        if not point.is_finite:
            return Candidate(point, np.inf, scale)
        sizes = abs(point.w) + SETTINGS.size_floor * scale.columns
        term_sizes = system.linearize(point.w).abs_matvec(sizes) + SETTINGS.size_floor * scale.rows
        term_sizes += abs(np.concatenate([system.p, system.h]))
        term_sizes[: system.n] += abs(point.F)
        gaps = np.where(point.kkt_residual > 0, point.w - system.lower, system.upper - point.w)
        errors = np.minimum(abs(point.kkt_residual) / term_sizes, abs(gaps) / sizes)
        if system.cones:
            natural_residual = abs(scaling.natural_residual(system, point, scale))
            relative = natural_residual * np.maximum(scale.columns / sizes, scale.rows / term_sizes)
            errors = np.where(system.in_cones, np.minimum(relative, 1.0), errors)
        residual = float(errors.max())
        return Candidate(point, 0.0 if residual < SETTINGS.zero_residual else residual, scale)
