"""Semismooth Newton steps: fast from a good start, and exact once the active set is right.

They solve Robinson's normal equation force(Πv) + v - Πv = 0 in natural units, where Π projects onto W.
So F is evaluated only inside its bounds.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton.conic_step import Step, conic_step
from cvxvi.newton.search import Search

_CLOSE = 1e-6  # a merit below this, or below this share of the first, is worth a verdict
_UNFINISHED = 1e-11  # while a larger merit falls fast, its verdict waits to see what the next step gives
_ROUNDING = 1e-14  # a merit that no step can lower by much
_EXACT, _EXACT_SHARE = 1e-12, 1e-4  # no step follows a residual below both this and that share of tol
# From a residual below this share of tol, the last step is made with the old factors if it is that small.
_STILL_SHARE, _STILL = 1e-2, 1e-11
# Ratios of merits: any gain, a steady one, and a Newton-like one.
_GAIN, _SLOW_GAIN, _FAST_GAIN = 0.9, 0.7, 0.1
_SLOW_MISS = 0.2  # a step that gains steadily after an overshoot uses this much of the patience
# A mean move this large, in natural units, comes from a singular system with no solution.
_SINGULAR_MOVE = 1e5
_LOST, _LEAST_FIRST = 1e6, 1e-3  # a merit this many times the first, counted as at least that, has diverged
_LENGTHS = (1.0, 0.9, 0.5, 0.1, 0.01)  # tried in turn when a step ends on a pole
# Damping falls by this each step, until it is below the solver's shift.
_DAMPING_DECAY, _NO_DAMPING = 0.01, 1e-14
_LEAN = 1e-14  # a free coordinate leans this far along its force, so that on a bound it counts as free
_CURVED_ACCURACY = 1e-8  # of a step. Where F is curved, its linearisation is no better
_LOCAL_STEPS = 8  # in local units. Each gains many digits or none


def run(search: Search, point: Point, scale: Scale, most: int, patience: float, damping: float = 0.0) -> None:
    """Take full steps until `patience` of them in a row fail to improve.

    `damping` keeps a first step short along directions in which the solution is not unique.
    """
    close = _steps(search, point, scale.admissible(search.system), most, patience, damping)
    if close is not None and not search.is_finished and search.system.dual_term is None:
        # The point looks solved in natural units, so what is left lies in the model's smallest parts.
        _steps(
            search,
            close,
            scaling.local(search.system, close, scale.admissible(search.system)),
            _LOCAL_STEPS,
            1,
            0.0,
        )


def _steps(
    search: Search, point: Point, scale: Scale, most: int, patience: float, damping: float
) -> Point | None:
    """Returns the point of least merit, if that came close."""
    system = search.system
    v = _normal_point(system, point, scale)
    if not np.array_equal(w := system.project(v, scale.columns), point.w):
        moved = system.at(w)
        point, v = (moved, v) if moved.is_finite else (point, point.w)
    first = merit = _merit(system, point, scale)
    best, misses, closest, unjudged, keeps_factors = np.inf, 0.0, None, None, False
    for _ in range(most):
        if search.clock.seconds_left <= 0:
            break
        search.report("active set", merit)
        if not keeps_factors:
            newton = (conic_step if system.cones else _box_step)(search, point, v, scale, damping)
        step = newton(point, v)
        move = abs(np.clip(v + step, system.lower, system.upper) - point.w) / scale.columns
        held_back = damping > _NO_DAMPING and move.max() > _CLOSE  # a weak slope may have digits left to give
        damping *= _DAMPING_DECAY
        if not move.mean() < _SINGULAR_MOVE:
            break
        for length in _LENGTHS:
            if (trial := system.at(system.project(v + length * step, scale.columns))).is_finite:
                break
        else:
            break
        point, v, last, merit = trial, v + length * step, merit, _merit(system, trial, scale)
        is_close = merit < _CLOSE * max(first, 1.0)
        # The same factors would gain about as much again.
        keeps_factors = (
            not (keeps_factors or damping) and _ROUNDING < merit and merit**2 < _ROUNDING * last / 10
        )
        if is_close and (keeps_factors or _UNFINISHED < merit < _FAST_GAIN * best):
            closest = unjudged = point
        elif is_close:
            # One more step is cheap beside the digits that it adds, so the tolerance alone does not stop it.
            settled = merit > _FAST_GAIN * best and search.residual <= search.tol
            exact = search.consider(point, scale).residual <= min(_EXACT_SHARE * search.tol, _EXACT)
            closest = point if merit < best else closest
            if (exact or settled) and not held_back:
                break
            if search.residual <= _STILL_SHARE * search.tol:
                ahead = system.project(v + newton(point, v), scale.columns)
                if abs((ahead - point.w) / scale.columns).max() < _STILL:
                    search.consider(system.at(ahead), scale)
                    break
        misses = 0 if merit < _GAIN * best else misses + (1.0 if merit >= _SLOW_GAIN * last else _SLOW_MISS)
        best = min(best, merit)
        is_lost = misses > patience or merit > _LOST * max(first, _LEAST_FIRST)
        if is_lost or search.residual == 0:
            break
    if unjudged is not None and search.residual > search.tol:
        search.consider(unjudged, scale)
    return closest


def _normal_point(system: System, point: Point, scale: Scale) -> Array:
    """The v whose projection is nearest to the point, among those on the face that the force suggests."""
    v = point.w - point.kkt_residual / scale.metric
    inside = (v > system.lower) & (v < system.upper) & ~system.in_cones
    return np.where(inside, point.w + _LEAN * (v - point.w), v)


def _merit(system: System, point: Point, scale: Scale) -> float:
    return float(np.sqrt(np.mean(scaling.natural_residual(system, point, scale) ** 2)))


def _box_step(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    system, K = search.system, search.system.linearize(point.w)
    free = (v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)
    accuracy = 0.0 if system.is_affine else _CURVED_ACCURACY
    solve = search.linear.factor(K, damping * scale.metric, free, scale, accuracy)

    def newton(point: Point, v: Array) -> Array:
        step = solve(-point.kkt_residual)
        pressed = point.w - (point.kkt_residual + K @ step) / scale.metric
        # Leaping from one bound straight to the other is how these steps come to cycle.
        pressed = np.where(
            v < system.lower, np.minimum(pressed, system.upper), np.maximum(pressed, system.lower)
        )
        return np.where(free, step, pressed - v)

    return newton
