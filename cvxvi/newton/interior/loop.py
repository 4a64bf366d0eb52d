"""The interior-point loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import linear_solver, scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton import semismooth
from cvxvi.newton.interior.cones import BarrierTerms, Cone, Values, cones_of
from cvxvi.newton.interior.direction import Direction, predictor_corrector
from cvxvi.newton.interior.iterate import Iterate, NewtonSolver
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.interior.start import Start, find_start
from cvxvi.newton.search import Search, damped_step


class _Errors(NamedTuple):
    """The largest scaled μ and infeasibility, and the row scales by which the latter was measured."""

    mu: float
    infeasibility: float
    rows: Array

    @property
    def largest(self) -> float:
        return max(self.infeasibility, self.mu)


def run(search: Search, point: Point, scale: Scale) -> None:
    """Follow the central path from a start made of `point`, and leave the best point found in `search`.

    An interior point is never exact. So near the end of the path, semismooth steps try to finish from it. If
    they fail, the path is followed further.
    """
    system = search.system
    scale = scale.admissible(system)
    cones = cones_of(search)
    start = find_start(search, cones, point, scale)
    if start is None:
        return
    path = _Path(search, cones, start, scale)
    for _ in range(SETTINGS.max_steps):
        errors = path.errors()
        if path.is_ready_to_finish(errors):
            path.try_to_finish(errors)
            if search.has_diverged and system.is_affine:
                search.last_point = path.iterate.point
                return
        if search.is_finished or path.has_failed(errors):
            break
        if path.has_outgrown_its_start(errors):
            path.restart()
        elif not path.step(errors):
            break
    point = path.iterate.point
    if search.residual > search.tol:
        search.last_point = point
        search.consider(point, path.iterate.scale)
    if not search.is_finished:
        semismooth.run(search, point, path.iterate.scale, SETTINGS.finishing_steps, patience=1)


class _Path:
    """The state of one run: the iterate, the scaling at it, and what the stopping rules remember."""

    def __init__(self, search: Search, cones: list[Cone], start: Start, scale: Scale) -> None:
        self._search = search
        self._system = search.system
        self._cones = cones
        self._solver = NewtonSolver(search)
        self._first_objective = self._start_objective = scale.objective
        self._finish_below = SETTINGS.finish_below
        self._short_steps = 0
        self._restarts = 0
        self._steps_left = SETTINGS.max_steps
        self._futile_tries = 0
        self.iterate = self._rescaled(start.point, start.values, scale)

    def _rescaled(self, point: Point, values: list[Values], old_scale: Scale) -> Iterate:
        scale = scaling.from_point(self._system, point, old_scale).admissible(self._system)
        return Iterate(self._system, self._cones, point, values, scale)

    def errors(self) -> _Errors:
        least = SETTINGS.min_objective_share * self._first_objective
        scale = self.iterate.scale.with_objective(np.maximum(self.iterate.scale.objective, least))
        mu = (self.iterate.mu / scale.objective).max()
        return _Errors(mu, abs(self.iterate.infeasibility / scale.rows).max(), scale.rows)

    def step(self, errors: _Errors) -> bool:
        """Factor, find the direction, and move along it. Return False if no step length will do."""
        system = self._system
        iterate = self.iterate
        point = iterate.point
        self._search.report("interior", errors.largest)

        K = system.linearize(point.w)
        terms = BarrierTerms(_convexifying_diagonal(system, K))
        for pair in iterate.pairs:
            pair.add_barrier(terms)
        solve = self._solver.factor(K, terms, self.iterate.scale, SETTINGS.forcing_term * errors.largest)
        direction = predictor_corrector(solve, iterate)

        length = min(SETTINGS.step_fraction * direction.max_length, 1.0)
        taken = damped_step(
            system, K, point, direction.w, length, self._linearisation_limit(), self.iterate.scale
        )
        if taken is None:
            return False
        new_point, length = taken
        self._steps_left -= 1
        self._short_steps = max(self._short_steps + (1 if length < SETTINGS.short_step else -1), 0)

        # By the first of Newton's equations, this is Aᵀ(d + Δd).
        balance = point.kkt_residual + K @ direction.w - direction.sigma * iterate.infeasibility
        if self._is_biased(direction, balance, errors):
            self._solver.pivot()
        self.iterate = self._rescaled(new_point, self._advance(direction, balance, length), iterate.scale)
        return True

    def _advance(self, direction: Direction, balance: Array, length: float) -> list[Values]:
        parts = zip(self.iterate.pairs, direction.steps, strict=True)
        return [pair.advance(step, direction.w, balance, length) for pair, step in parts]

    def _is_biased(self, direction: Direction, balance: Array, errors: _Errors) -> bool:
        """Whether the linear solver's regularisation keeps the direction from lowering the infeasibility."""
        regularisation = linear_solver.SETTINGS.pivot_regularisation
        if not (errors.infeasibility > SETTINGS.negligible_error and errors.largest < regularisation):
            return False
        duals = (part.duals for part in self._advance(direction, balance, 1.0))
        bias = self.iterate.is_free * (balance - self.iterate.adjoint(duals))
        return bool(abs(bias / errors.rows).max() > SETTINGS.max_bias * errors.infeasibility)

    def _linearisation_limit(self) -> float:
        """The linearisation error that a step may have: the size of the infeasibility, the duals and √μ."""
        if self._system.is_affine:
            return np.inf
        iterate = self.iterate
        sizes = (
            abs(iterate.infeasibility)
            + abs(iterate.dual_term)
            + np.sqrt(iterate.mu * self.iterate.scale.metric)
        )
        return float(np.linalg.norm(sizes / self.iterate.scale.rows)) + SETTINGS.negligible_error

    def _progress(self, errors: _Errors) -> float:
        """μ once the iterate is nearly feasible, since rounding may keep the infeasibility from falling."""
        if self.iterate.pairs and errors.largest < SETTINGS.nearly_feasible:
            return errors.mu
        return errors.largest

    def is_ready_to_finish(self, errors: _Errors) -> bool:
        return errors.largest < SETTINGS.nearly_feasible and self._progress(errors) < self._finish_below

    def try_to_finish(self, errors: _Errors) -> None:
        """Offer the iterate, and take semismooth steps from it until one fails to gain."""
        search = self._search
        point = self.iterate.point
        self._finish_below = self._progress(errors) / SETTINGS.finish_gain
        self._steps_left = SETTINGS.max_steps_between_tries
        before = search.residual
        search.consider(point, self.iterate.scale)
        steps = SETTINGS.finishing_steps
        semismooth.run(search, point, self.iterate.scale, steps, patience=0.5, damping=errors.largest)
        is_futile = before / 2 < search.residual < SETTINGS.small_residual
        self._futile_tries = self._futile_tries + 1 if is_futile else 0

    def has_failed(self, errors: _Errors) -> bool:
        """Whether the path has ended in rounding error, stalled or diverged."""
        return (
            self._progress(errors) < SETTINGS.min_mu
            or not all(pair.is_inside for pair in self.iterate.pairs)
            or self._steps_left <= 0
            or self._futile_tries >= SETTINGS.max_futile_tries
            or self._short_steps > SETTINGS.max_short_steps
            or bool(np.any(self.iterate.scale.objective > SETTINGS.max_growth * self._first_objective))
        )

    def has_outgrown_its_start(self, errors: _Errors) -> bool:
        may_restart = self._system.is_affine and self._restarts < SETTINGS.max_restarts
        if not (may_restart and errors.largest > SETTINGS.restart_above):
            return False
        return bool(np.any(self.iterate.scale.objective > SETTINGS.restart_growth * self._start_objective))

    def restart(self) -> None:
        scale = self.iterate.scale
        self._restarts += 1
        self._start_objective = scale.objective
        start = find_start(self._search, self._cones, self.iterate.point, scale)
        if start is not None:
            self.iterate = self._rescaled(start.point, start.values, scale)


def _convexifying_diagonal(system: System, K: Linearization) -> Array:
    """The diagonal that cancels the negative diagonal entries of a nonlinear F's Jacobian.

    They occur outside the feasible set, or where F is not monotone, and would send the step the wrong way. A
    variable with no bounds is left alone, since its equation may be written with either sign.
    """
    if system.is_affine:
        return np.zeros(system.size)
    is_bounded = np.isfinite(system.lower) | np.isfinite(system.upper)
    return np.where(is_bounded, np.maximum(-K.diagonal(), 0.0), 0.0)
