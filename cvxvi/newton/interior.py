"""Primal-dual interior-point steps with Mehrotra's corrector, for a system whose set Y is a box.

They need no good start, and singular Jacobians do not trouble them. With no bounds they are damped
Newton steps.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton import semismooth
from cvxvi.newton.dense import Solve
from cvxvi.newton.linear import LinearSolver
from cvxvi.newton.search import Search, damped

_MOST_STEPS = 150
_CORRECTORS = 3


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
    if (start := _start(search, bounds, point, scale)) is None:
        return
    point, scale, duals = start
    gaps = sign * (point.y[index] - bounds.value)
    initial, polish_below, slow = scale, 1e-7, 0
    for _ in range(_MOST_STEPS):
        K = system.linearize(point.y)
        scale = scaling.from_point(system, K, point, scale)
        miss = (point.force - bounds.gather(sign * duals)) * bounds.free
        mean = gaps @ duals / count
        error = max(abs(miss / scale.forces).max(), mean / scale.energy)
        progress = mean / scale.energy if len(index) and error < 1e-6 else error
        if progress < polish_below and error < 1e-6:
            polish_below = progress / 100
            search.offer(point, scale)
            semismooth.run(search, point, scale, most=8, patience=0.5, damping=error)
        if abs(point.y / initial.sizes).min() < 1e-7 and scale.energy < 1e-12 * initial.energy:
            search.offer_snapped(point, initial)
        if search.is_over or progress < 1e-22 or slow > 12 or scale.energy > 1e60 * initial.energy:
            break

        solve = search.linear.factor(
            K, bounds.gather(duals / gaps) + _convexifier(system, K), bounds.free, scale
        )
        search.steps += 1
        step, moves, changes = _direction(solve, bounds, point.force, gaps, duals)
        length = min(0.995 * min(_room(gaps, moves), _room(duals, changes)), 1.0)
        allowed = abs(miss) + bounds.gather(duals) + np.sqrt(mean * scale.energy) / scale.sizes
        taken = damped(
            system, K, point, step, length, float(np.linalg.norm(allowed / scale.forces)) + 1e-13, scale
        )
        if taken is None:
            break
        point, length = taken
        gaps, duals = gaps + length * moves, duals + length * changes
        slow = slow + 1 if length < 0.02 else max(slow - 1, 0)
    if not search.is_over:
        search.farthest = point
        search.offer(point, scale)
        semismooth.run(search, point, scale, most=8, patience=1)


def _direction(
    solve: Solve, bounds: _Bounds, force: Array, gaps: Array, duals: Array
) -> tuple[Array, Array, Array]:
    """The steps in y, the gaps and the duals: Mehrotra's, with Gondzio's correctors on a large system."""

    def toward(aim: Array) -> tuple[tuple[Array, Array, Array], float]:
        step = solve(bounds.gather(bounds.sign * aim / gaps) - force)
        moves = bounds.sign * step[bounds.index]
        changes = (aim - duals * moves) / gaps - duals
        return (step, moves, changes), min(_room(gaps, moves), _room(duals, changes), 1.0)

    def products(length: float) -> Array:
        return (gaps + length * steps[1]) * (duals + length * steps[2])

    steps, length = toward(np.zeros(len(gaps)))
    if not len(gaps):
        return steps
    mean = np.mean(gaps * duals)
    target = mean * min((products(length).mean() / mean) ** 3, 1.0)
    aim = target - steps[1] * steps[2] * (length if length < 0.2 else 1.0)
    steps, length = toward(aim)
    for _ in range(_CORRECTORS if len(gaps) > 200 else 0):
        if length > 0.9:
            break
        found = products(min(1.2 * length + 0.2, 1.0))
        aim = aim + np.maximum(np.clip(found, 0.1 * target, 10 * target) - found, -10 * target)
        trial, longer = toward(aim)
        if not longer > 1.02 * length:
            break
        steps, length = trial, longer
    return steps


def _start(search: Search, bounds: _Bounds, point: Point, scale: Scale) -> tuple[Point, Scale, Array] | None:
    """Mehrotra's start: meet the equations with springs for bounds, then move well inside the bounds."""
    system = search.gauge.system
    K, width = system.linearize(point.y), system.upper - system.lower
    if not len(bounds.index):
        return point, scale, np.zeros(0)
    stiffness, sizes = scale.forces / scale.sizes, scale.sizes[bounds.index]
    gaps = bounds.sign * (point.y[bounds.index] - bounds.value)
    close = gaps <= 3 * sizes  # a spring to a far bound would only drag the point away
    springs = stiffness * (np.maximum(bounds.gather(close * 1.0), bounds.gather(~close * 1.0) > 0) + 1e-3)
    pull = stiffness * bounds.gather(close * bounds.sign * gaps) * system.is_affine
    step = np.nan_to_num(search.linear.factor(K, springs, bounds.free, scale)(-point.force - pull))
    search.steps += 1
    left = (gaps + bounds.sign * step[bounds.index]) / sizes
    depth = max(
        -left.min(), 0.5 * np.sqrt(np.mean(np.minimum(left, 3.0) ** 2)), 1e-3 if system.is_affine else 0.1
    )
    follow = _follower(search, K, scale)
    for share in 10.0 ** -np.arange(14):  # as far as F stays finite and near its linearisation
        shares = np.where(np.arange(system.size) < system.n, share, 1.0)
        margin = np.minimum(depth * shares * scale.sizes, width / 2)
        y = np.minimum(np.maximum(point.y + shares * step, system.lower + margin), system.upper - margin)
        trial = system.at(y := follow(np.clip(y, system.lower, system.upper)))
        stray = (
            0.0
            if system.is_affine
            else abs((trial.force - point.force - K @ (y - point.y)) / scale.forces).max()
        )
        if trial.is_finite and stray < 1e3 * max(depth, 1.0):
            break
    if not trial.is_finite:
        return None
    gaps = bounds.sign * (trial.y[bounds.index] - bounds.value)
    force = bounds.sign * trial.force[bounds.index]
    level = (
        max(np.sqrt(np.mean((bounds.free * trial.force / scale.forces) ** 2)), min(depth, 0.1)) * scale.energy
    )
    near = np.minimum(depth * sizes / gaps, 1.0)
    return (
        trial,
        scale,
        np.maximum(force, 0) * near + level / sizes * np.maximum(near, np.minimum(10 * near, 1.0)),
    )


def _follower(search: Search, K: Linearization, scale: Scale) -> Callable[[Array], Array]:
    """Moves the unbounded variables alone to fit the equalities.

    F need be monotone only on C. A variable such as a total of nonnegative flows that starts on its defining
    equality stays on it, and so stays in the range where F is meant to be used.
    """
    system, N = search.gauge.system, search.gauge.system.N
    loose = np.isinf(system.lower) & np.isinf(system.upper)
    if system.is_affine or not loose[:N].any() or not loose[N:].any():
        return lambda y: y
    bare = Linearization(Jacobian(mx.scaled(K.J.matrix, np.zeros(system.n))), K.G, K.kappa)
    solve = LinearSolver().factor(bare, 1e-3 * scale.forces / scale.sizes, loose, scale)

    def follow(y: Array) -> Array:
        step = solve(np.concatenate([np.zeros(N), mx.times(system.G.matrix, y[:N]) - system.h]))
        return y + np.pad(step[:N], (0, len(y) - N))

    return follow


def _convexifier(system: System, K: Linearization) -> Array | float:
    """Outside C, or where F is not monotone, a negative slope would send the steps the wrong way."""
    return 0.0 if system.is_affine else np.maximum(-K.diagonal(), 0.0)


def _room(values: Array, changes: Array) -> float:
    """The longest step that keeps the values positive."""
    return 1 / max((-changes / values).max(initial=0.0), 1e-9)
