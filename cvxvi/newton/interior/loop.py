"""The interior-point loop, and one step of it."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import linear_solver, scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton.interior.cones import BarrierTerms, Cone, Values, cones_of
from cvxvi.newton.interior.direction import Direction, predictor_corrector
from cvxvi.newton.interior.finish import Finish
from cvxvi.newton.interior.iterate import Errors, Iterate, NewtonSolver
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.interior.start import Start, find_start
from cvxvi.newton.search import Search, damped_step
from cvxvi.tolerances import ROUNDING


def run(search: Search, point: Point, scale: Scale) -> None:
    """Follow the central path from a start made of `point`, and leave the best point found in `search`."""
    system = search.system
    scale = scale.admissible(system)
    cones = cones_of(search)
    start = find_start(search, cones, point, scale)
    if start is None:
        return
    path = _Path(search, cones, start, scale)
    finish = Finish(search)
    for _ in range(SETTINGS.max_steps):
        errors = path.errors()
        if finish.is_due(errors, path.predictor_length):
            finish.attempt(path.iterate, errors)
            if search.has_diverged and system.is_affine:  # the path has followed a ray
                search.last_point = path.iterate.point
                return
        if search.is_finished or finish.is_futile or path.has_failed(errors):
            break
        if path.has_outgrown_its_start(errors):
            path.restart()
        elif not path.step(errors):
            break
    finish.last_attempt(path.iterate)


class _Path:
    """The state of one run.

    Attributes:
        iterate: The current iterate.
        predictor_length: The step length that the last predictor allowed.
    """

    iterate: Iterate
    _scaled_at: Array  # the w at which the scaling was last renewed

    def __init__(self, search: Search, cones: list[Cone], start: Start, scale: Scale) -> None:
        self._search = search
        self._system = search.system
        self._cones = cones
        self._solver = NewtonSolver(search)
        self._first_objective = scale.objective
        self._start_objective = scale.objective
        self._restarts = 0
        self._short_steps = 0
        self._idle_steps = 0
        self._least_progress = np.inf
        self.predictor_length = 1.0
        self._rescale(start.point, start.values, scale)

    def errors(self) -> Errors:
        return self.iterate.errors(SETTINGS.min_objective_share * self._first_objective)

    def step(self, errors: Errors) -> bool:
        """Take one step. Return False if no step length is acceptable."""
        system = self._system
        iterate = self.iterate
        point = iterate.point
        self._search.report("interior", errors.largest)

        # 1. Factor K + E + AᵀHA.
        K = system.linearize(point.w)
        terms = BarrierTerms(_convexifying_diagonal(system, K))
        for pair in iterate.pairs:
            pair.add_barrier(terms)
        solve = self._solver.factor(K, terms, iterate.scale, SETTINGS.forcing_term * errors.largest)

        # 2. Find the direction.
        direction, self.predictor_length = predictor_corrector(solve, iterate)
        if self._is_biased(K, direction, errors):
            self._solver.pivot()

        # 3. Choose one step length for w, g and d. It stops short of the boundary, and is then shortened
        # until a nonlinear F stays near its linearisation.
        length = min(SETTINGS.for_system(system).step_fraction * direction.max_length, 1.0)
        taken = damped_step(system, K, point, direction.w, length, self._linearisation_limit(), iterate.scale)
        if taken is None:
            return False
        new_point, length = taken

        # 4. Move, and renew the scaling unless the move is small.
        move = abs((new_point.w - self._scaled_at) / iterate.scale.columns).max()
        is_huge = system.is_affine and move > SETTINGS.max_move
        if is_huge and self._bias(K, direction, errors) > 10 * ROUNDING * move:
            return False
        self._count_step(errors, length)
        values = self._values_after(K, direction, length)
        if system.is_affine and move < SETTINGS.rescale_after:
            self.iterate = Iterate(system, self._cones, new_point, values, iterate.scale)
        else:
            self._rescale(new_point, values, iterate.scale)
        return True

    def _rescale(self, point: Point, values: list[Values], old_scale: Scale) -> None:
        """Make this the iterate, in the scaling that suits it."""
        scale = scaling.from_point(self._system, point, old_scale).admissible(self._system)
        self._scaled_at = point.w
        self.iterate = Iterate(self._system, self._cones, point, values, scale)

    def _linearisation_limit(self) -> float:
        """The linearisation error that a step may have: the size of the infeasibility, the duals and √μ."""
        if self._system.is_affine:
            return np.inf
        iterate = self.iterate
        scale = iterate.scale
        sizes = abs(iterate.infeasibility) + abs(iterate.adjoint_duals) + np.sqrt(iterate.mu * scale.metric)
        return float(np.linalg.norm(sizes / scale.rows)) + 10 * ROUNDING

    def _new_adjoint(self, K: Linearization, direction: Direction) -> Array:
        """Aᵀ(d + Δd), as the first of Newton's equations gives it."""
        iterate = self.iterate
        change = K @ direction.w + _convexifying_diagonal(self._system, K) * direction.w
        return iterate.point.kkt_residual + change - direction.sigma * iterate.infeasibility

    def _values_after(self, K: Linearization, direction: Direction, length: float) -> list[Values]:
        parts = zip(self.iterate.pairs, direction.steps, strict=True)
        return [
            pair.advance(step, direction.w, length, lambda: self._new_adjoint(K, direction))
            for pair, step in parts
        ]

    def _is_biased(self, K: Linearization, direction: Direction, errors: Errors) -> bool:
        """Whether the linear solver's regularisation keeps the direction from lowering the infeasibility.

        A regularisation δ leaves an infeasibility of δΔw. Scaled steps are seldom longer than 1, so that can
        matter only once the error is below δ.
        """
        regularisation = linear_solver.SETTINGS.pivot_regularisation
        if not (errors.infeasibility > 10 * ROUNDING and errors.largest < regularisation):
            return False
        return self._bias(K, direction, errors) > SETTINGS.max_bias * errors.infeasibility

    def _bias(self, K: Linearization, direction: Direction, errors: Errors) -> float:
        """The largest scaled error of the direction in the first of Newton's equations."""
        iterate = self.iterate
        adjoint_duals = iterate.adjoint(part.duals for part in self._values_after(K, direction, 1.0))
        bias = iterate.is_free * (self._new_adjoint(K, direction) - adjoint_duals)
        return float(abs(bias / errors.rows).max())

    def _count_step(self, errors: Errors, length: float) -> None:
        if length < SETTINGS.short_step:
            self._short_steps += 1
        elif self._short_steps > 0:
            self._short_steps -= 1
        if errors.progress < self._least_progress / 2:
            self._least_progress = errors.progress
            self._idle_steps = 0
        elif self._system.is_affine and self._least_progress < SETTINGS.nearly_feasible:
            self._idle_steps += 1

    def has_failed(self, errors: Errors) -> bool:
        """Whether the path has ended in rounding error, stalled or diverged."""
        is_inside = all(pair.is_inside for pair in self.iterate.pairs)
        # A degenerate pair has g and d near √μ.
        has_ended = errors.progress < ROUNDING**2 or not is_inside
        has_stalled = (
            self._short_steps > SETTINGS.max_short_steps or self._idle_steps > SETTINGS.max_idle_steps
        )
        return has_ended or has_stalled or self._has_grown(SETTINGS.max_growth, self._first_objective)

    def has_outgrown_its_start(self, errors: Errors) -> bool:
        is_far_off = errors.largest > SETTINGS.restart_above
        may_restart = self._system.is_affine and self._restarts < SETTINGS.max_restarts
        return may_restart and is_far_off and self._has_grown(SETTINGS.restart_growth, self._start_objective)

    def _has_grown(self, factor: float, objective: Array) -> bool:
        return bool(np.any(self.iterate.scale.objective > factor * objective))

    def restart(self) -> None:
        """Make a new start from the current point, in the current scaling."""
        self._restarts += 1
        self._start_objective = self.iterate.scale.objective
        start = find_start(self._search, self._cones, self.iterate.point, self.iterate.scale)
        if start is not None:
            self._rescale(start.point, start.values, self.iterate.scale)


def _convexifying_diagonal(system: System, K: Linearization) -> Array:
    """E, the diagonal that cancels the negative diagonal entries of a nonlinear F's Jacobian.

    They occur outside the feasible set, or where F is not monotone, and would send the step the wrong way. A
    variable with no bounds is left alone, since its equation may be written with either sign.
    """
    if system.is_affine:
        return np.zeros(system.size)
    is_bounded = np.isfinite(system.lower) | np.isfinite(system.upper)
    return np.where(is_bounded, np.maximum(-K.diagonal(), 0.0), 0.0)
