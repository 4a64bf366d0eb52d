"""Primal-dual interior-point steps with Mehrotra's corrector, for a system whose set Y is a box.

They need no good start, and singular Jacobians do not trouble them. With no bounds they are damped
Newton steps.
"""

from __future__ import annotations

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search

_MOST_STEPS = 150


class _Bounds:
    """Every finite bound, as the gap `sign * (y[index] - value)`."""

    def __init__(self, system: System) -> None:
        self.free, self.size = system.lower < system.upper, system.size
        below, above = (np.flatnonzero(np.isfinite(end) & self.free) for end in (system.lower, system.upper))
        self.index = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.value = np.concatenate([system.lower[below], system.upper[above]])

    def gather(self, values: Array) -> Array:
        return np.bincount(self.index, values, self.size).astype(float, copy=False)


def run(search: Search, point: Point, scale: Scale) -> None:
    system = search.gauge.system
    bounds = _Bounds(system)
    index, sign, count = bounds.index, bounds.sign, max(len(bounds.index), 1)
    if (start := _inside(system, point, scale)) is None:
        return
    point = start
    scale = scaling.from_point(system, system.linearize(point.y), point, scale)
    gaps = sign * (point.y[index] - bounds.value)
    duals = np.maximum(sign * point.force[index], 0) * (gaps <= 2 * scale.sizes[index])
    duals += scale.energy / np.maximum(gaps, scale.sizes[index])
    initial, polish_below, slow = scale, 1e-7, 0
    for _ in range(_MOST_STEPS):
        K = system.linearize(point.y)
        scale = scaling.from_point(system, K, point, scale)
        miss = (point.force - bounds.gather(sign * duals)) * bounds.free
        mean = gaps @ duals / count
        error = max(abs(miss / scale.forces).max(), mean / scale.energy)
        if error < polish_below:
            polish_below = error / 100
            search.offer(point, scale)
            semismooth.run(search, point, scale, most=8, patience=1)
        if abs(point.y / initial.sizes).min() < 1e-7 and scale.energy < 1e-12 * initial.energy:
            search.offer_snapped(point, initial)
        if search.is_over or error < 1e-17 or slow > 12 or scale.energy > 1e60 * initial.energy:
            break

        solve = search.linear.factor(K, bounds.gather(duals / gaps), bounds.free, scale)
        search.steps += 1
        step = solve(-point.force)
        moves = sign * step[index]
        changes = -duals - duals * moves / gaps
        if len(index):
            length = min(_room(gaps, moves), _room(duals, changes), 1.0)
            centring = min(((gaps + length * moves) @ (duals + length * changes) / count / mean) ** 3, 1.0)
            aim = centring * mean - moves * changes * (length if length < 0.2 else 1.0)
            step = solve(bounds.gather(sign * aim / gaps) - point.force)
            moves = sign * step[index]
            changes = (aim - duals * moves) / gaps - duals
        length = min(0.995 * min(_room(gaps, moves), _room(duals, changes)), 1.0)
        allowed = abs(miss) + bounds.gather(duals) + np.sqrt(mean * scale.energy) / scale.sizes
        taken = _damped(system, K, point, step, length, allowed, scale)
        if taken is None:
            break
        point, length = taken
        gaps, duals = gaps + length * moves, duals + length * changes
        slow = slow + 1 if length < 0.02 else max(slow - 1, 0)
    if not search.is_over:
        search.farthest = point
        search.offer(point, scale)
        semismooth.run(search, point, scale, most=8, patience=1)


def _inside(system: System, point: Point, scale: Scale) -> Point | None:
    """Push the point off its bounds, as far as F stays finite and near its linearisation."""
    K, width = system.linearize(point.y), system.upper - system.lower
    found = None
    for share in 10.0 ** -np.arange(12):
        margin = np.minimum(scale.sizes, width / 2)
        margin[: system.N] *= share
        y = np.minimum(np.maximum(point.y, system.lower + margin), system.upper - margin)
        trial = system.at(np.clip(y, system.lower, system.upper))
        if trial.is_finite:
            found = trial
            if system.is_affine or abs((trial.force - point.force - K @ (y - point.y)) / scale.forces).max() < 1e3:
                break
    return found


def _room(values: Array, changes: Array) -> float:
    """The longest step that keeps the values positive."""
    return 1 / max((-changes / values).max(initial=0.0), 1e-9)


def _damped(
    system: System, K: Linearization, point: Point, step: Array, length: float, allowed: Array, scale: Scale
) -> tuple[Point, float] | None:
    """Shorten the step until the force is finite and strays from its linearisation by less than is allowed."""
    if not np.isfinite(step).all():
        return None
    if system.is_affine:
        trial = system.at(np.clip(point.y + length * step, system.lower, system.upper))
        return (trial, length) if trial.is_finite else None
    slope, limit = K @ step, np.linalg.norm(allowed / scale.forces) + 1e-13
    free = system.lower < system.upper
    for _ in range(40):
        trial = system.at(np.clip(point.y + length * step, system.lower, system.upper))
        stray = np.linalg.norm(free * (trial.force - point.force - length * slope) / scale.forces) / limit
        if stray <= 0.9 * max(length, 0.3) and trial.is_finite:
            return trial, length
        length *= 0.5 if stray < 1e3 else 0.1
    return None
