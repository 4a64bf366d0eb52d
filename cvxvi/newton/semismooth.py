"""Semismooth Newton steps: fast from a good start, and exact once the active set is right.

With r the KKT residual and Π the projection onto W, they solve the normal equation (Robinson, 1992)

    r(Πv) + M (v - Πv) = 0,    w = Πv,

where M is the diagonal metric of the scaling. So F is evaluated only inside its bounds. On a box this is the
primal-dual active-set method. There is no line search: full steps are taken until they stop gaining.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import jacobi
from cvxvi.newton.conic_step import Step, conic_step
from cvxvi.newton.search import Search
from cvxvi.tolerances import ROUNDING


@dataclass(frozen=True)
class SemismoothSettings:
    """The merit is the root mean square of the scaled natural residual. Moves are scaled too."""

    # A step succeeds if it cuts the least merit to this share.
    sufficient_decrease: float = 0.9
    # Otherwise it fails, unless it recovers from an overshoot by cutting the previous merit to this share.
    recovery_decrease: float = 0.7
    # A step that cuts the least merit to this share shows superlinear convergence.
    fast_decrease: float = 0.1
    # A merit below this, or below this share of a first merit above 1, is worth a status check.
    check_below: float = 1e-6
    # While the convergence is superlinear, that check is put off until the merit is below this.
    postpone_check_above: float = 1e-11
    # One more step is cheap beside the digits that it adds. So the steps go on until the checked residual is
    # below both `final_residual` and `final_share` of the tolerance.
    final_residual: float = 1e-12
    final_share: float = 1e-4
    # A larger mean move comes from a singular system that has no solution.
    max_move: float = 1e5
    # These step lengths are tried in turn, until F is finite.
    step_lengths: tuple[float, ...] = (1.0, 0.9, 0.5, 0.1, 0.01)
    # The proximal term is multiplied by this after each step.
    damping_decay: float = 0.01
    # The relative error allowed in a linear solve where F is nonlinear. The linearisation is no better.
    forcing_term: float = 1e-8
    # The limit on steps in the local scaling. Each gains many digits or none.
    local_steps: int = 8


SETTINGS = SemismoothSettings()


def run(
    search: Search,
    point: Point,
    scale: Scale,
    max_steps: int,
    patience: int,
    damping: float = 0.0,
    max_merit: float = np.inf,
) -> None:
    """Take full steps, and offer the points that come close to `search`.

    Args:
        max_steps: The limit on Newton steps.
        patience: The steps end when more than this many have failed since the last success.
        damping: The weight of a proximal term in the first step. It keeps the step short along directions in
            which the solution is not unique.
        max_merit: The steps end at once if one leads to a larger merit.
    """
    system = search.system
    scale = scale.admissible(system)
    closest = _take_steps(search, point, scale, max_steps, patience, damping, max_merit)
    if closest is None or search.is_finished or system.dual_term is not None:
        return
    # The merit is small and the status check still fails, so the error lies in the smallest conditions.
    local = scaling.local(system, closest, scale)
    _take_steps(search, closest, local, SETTINGS.local_steps, patience=1)


class _Merits:
    """The merits of one run of steps. `least` is the least that a step before the current one reached."""

    def __init__(self, first: float) -> None:
        self.first = self.previous = self.current = first
        self.least = np.inf
        self.failures = 0

    @property
    def is_small(self) -> bool:
        return self.current < SETTINGS.check_below * max(self.first, 1.0)

    @property
    def falls_fast(self) -> bool:
        return self.current < SETTINGS.fast_decrease * self.least

    @property
    def has_more_to_gain(self) -> bool:
        """Whether the next step is likely to add digits, so that a status check now would be wasted."""
        return self.falls_fast and self.current > SETTINGS.postpone_check_above

    @property
    def chord_step_would_finish(self) -> bool:
        """Whether a step with the same factors, which gains about as much again, would reach rounding."""
        return self.current > ROUNDING and self.current**2 < ROUNDING * self.previous * SETTINGS.fast_decrease

    def close_step(self) -> None:
        """Count the current step as a success or a failure."""
        if self.current < SETTINGS.sufficient_decrease * self.least:
            self.failures = 0
        elif not self.current < SETTINGS.recovery_decrease * self.previous:
            self.failures += 1
        self.least = min(self.least, self.current)
        self.previous = self.current


def _take_steps(
    search: Search,
    point: Point,
    scale: Scale,
    max_steps: int,
    patience: int,
    damping: float = 0.0,
    max_merit: float = np.inf,
) -> Point | None:
    """Return the point of least merit, if that merit is small."""
    system = search.system
    factor = conic_step if system.cones else _box_step
    point, v = _start(system, point, scale)
    merits = _Merits(_merit(system, point, scale))
    closest = unchecked = None
    is_chord_step = False  # whether the step uses the factors of the one before
    for _ in range(max_steps):
        if search.clock.seconds_left <= 0:
            break
        if not is_chord_step:
            search.report("active set", merits.current)
            newton = factor(search, point, v, scale, damping)
        taken = _move(system, point, v, newton(point, v), scale)
        if taken is None:
            break
        move = abs((taken[0].w - point.w) / scale.columns).max()
        point, v = taken
        merits.current = _merit(system, point, scale)
        # Where the Jacobian is as small as the damping, an undamped step may still add digits.
        was_damped = damping > ROUNDING and move > SETTINGS.check_below
        damping *= SETTINGS.damping_decay

        may_use_chord = not (is_chord_step or was_damped)
        is_chord_step = may_use_chord and merits.chord_step_would_finish
        if merits.is_small and (merits.has_more_to_gain or is_chord_step):
            closest = unchecked = point
        elif merits.is_small:
            closest = point if merits.current < merits.least else closest
            if _check(search, point, scale, merits) and not was_damped:
                break
            is_chord_step = may_use_chord and search.residual <= search.tol
        merits.close_step()
        if merits.failures > patience or merits.current > max_merit or search.residual == 0:
            break
    if unchecked is not None and search.residual > search.tol:
        search.consider(unchecked, scale)
    return closest


def _start(system: System, point: Point, scale: Scale) -> tuple[Point, Array]:
    """Choose v so that the bounds which w - M⁻¹r violates are active. Return the point Πv, and v."""
    v = point.w - point.kkt_residual / scale.metric
    is_inactive = (v > system.lower) & (v < system.upper) & ~system.in_cones
    # An inactive coordinate keeps its value, but for a tiny move that takes it off a bound.
    v = np.where(is_inactive, point.w + ROUNDING * (v - point.w), v)
    w = system.project(v, scale.columns)
    if np.array_equal(w, point.w):
        return point, v
    projected = system.at(w)
    if projected.is_finite:
        return projected, v
    return point, point.w


def _move(system: System, point: Point, v: Array, step: Array, scale: Scale) -> tuple[Point, Array] | None:
    """The point and the v after the step, which is shortened if it would end on a pole of F."""
    moves = abs(np.clip(v + step, system.lower, system.upper) - point.w) / scale.columns
    if not moves.mean() < SETTINGS.max_move:
        return None
    for length in SETTINGS.step_lengths:
        moved = v + length * step
        trial = system.at(system.project(moved, scale.columns))
        if trial.is_finite:
            return trial, moved
    return None


def _check(search: Search, point: Point, scale: Scale, merits: _Merits) -> bool:
    """Offer the point to the search. Return whether further steps would add no useful digits."""
    has_levelled_off = search.residual <= search.tol and not merits.falls_fast
    residual = search.consider(point, scale).residual
    return has_levelled_off or residual <= min(SETTINGS.final_share * search.tol, SETTINGS.final_residual)


def _merit(system: System, point: Point, scale: Scale) -> float:
    return float(np.sqrt(np.mean(scaling.natural_residual(system, point, scale) ** 2)))


def _box_step(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    """Factor the Jacobian on the inactive set, and return the map from a point and its v to the step in v."""
    system = search.system
    K = system.linearize(point.w)
    is_inactive = _inactive_set(system, v)
    accuracy = 0.0 if system.is_affine else SETTINGS.forcing_term
    solve = search.linear.factor(K, damping * scale.metric, is_inactive, scale, accuracy)
    may_sweep = jacobi.applies(K, search.linear)

    def newton(point: Point, v: Array) -> Array:
        step = solve(-point.kkt_residual)
        # At an active bound, the new v is w - M⁻¹r with the linearised residual.
        new_v = point.w - (point.kkt_residual + K @ step) / scale.metric
        # A coordinate that jumps from one bound straight to the other makes these steps cycle.
        new_v = np.where(v < system.lower, np.minimum(new_v, system.upper), np.maximum(new_v, system.lower))
        step = np.where(is_inactive, step, new_v - v)
        if may_sweep and not np.array_equal(_inactive_set(system, v + step), is_inactive):
            return jacobi.sweep(system, K, point, v + step, scale) - v
        return step

    return newton


def _inactive_set(system: System, v: Array) -> Array:
    return (v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)
