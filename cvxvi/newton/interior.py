"""Primal-dual interior-point steps with Mehrotra's corrector, for a system whose set W is a box.

They need no good start, and singular Jacobians do not trouble them. With no bounds they are damped
Newton steps. Each block of the model follows a central path of its own, with a common step length.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.dense import SHIFT_WITHOUT_PIVOTING, Solve
from cvxvi.linalg.solver import LinearSolver
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search, damped

_MOST_STEPS = 150  # hard linear programs take about a hundred
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_NEARLY_FEASIBLE = 1e-6  # below this error, the active set may be plain to see
_FIRST_POLISH, _POLISH_GAIN = 1e-7, 100  # active-set steps are tried at this mu, and after each such gain
_POLISH_STEPS = 8
_EXHAUSTED = 1e-30  # a mu at which the gaps of a degenerate pair, its root, are down to rounding
_SHORT_STEP, _MOST_SHORT_STEPS = 0.02, 12  # so many steps shorter than this mean a jam
_DIVERGED = 1e60  # times the first energy
# Steps crawl from a start that is too small. While the error is this large, an energy that has grown so many
# times calls for a new start.
_FAR, _OUTGROWN = 0.1, 30
_BIASED = 0.7  # a direction that leaves this share of the infeasibility is held back by the solver's shift
_FORCING = 1e-4  # a direction may miss its equations by this share of the error
_ROUNDING = 1e-13  # by which any step may stray from its linearisation

_BLOCKED_PREDICTOR = 0.2  # a predictor shorter than this has a second-order term that is too large to trust
# Gondzio's correctors pay only where a solve is cheap beside a factorisation.
_CORRECTORS, _LEAST_BOUNDS = 3, 200
_LONG_ENOUGH = 0.9  # a step that needs no corrector
_AMBITION, _EXTRA_LENGTH = 1.2, 0.2  # a corrector aims at this multiple of the length, plus that
_CENTRAL = 10  # products within this factor of the target need no correction
_WORTHWHILE = 1.02  # the least gain in length for which a corrector is kept

_CLOSE = 3.0  # in natural units. A spring to a bound farther off would only drag the start away
_WEAK_SPRING = 1e-3  # holds the coordinates with no bound, as lightly as keeps the matrix regular
_LEAST_DEPTH, _CURVED_DEPTH = 1e-3, 0.1  # of the start inside its bounds. A curved F may have a pole on them
_MOST_RETREATS = 14  # each takes the start ten times nearer to the given point
_MOST_STRAY = 1e3  # of F from its linearisation at the start, in natural units
_BOOST = 10  # the dual of a bound within this many depths starts at full strength


class _Bounds:
    """Every finite bound, as the gap `sign * (w[index] - value)`."""

    def __init__(self, system: System, blocks: Blocks) -> None:
        self.free, self.size, self._blocks = system.lower < system.upper, system.size, blocks
        below, above = (np.flatnonzero(np.isfinite(end) & self.free) for end in (system.lower, system.upper))
        self.index = np.concatenate([below, above])
        self.sign = np.concatenate([np.ones(len(below)), -np.ones(len(above))])
        self.value = np.concatenate([system.lower[below], system.upper[above]])
        self._counts = np.maximum(blocks.sum(np.ones(len(self.index)), self.index), 1)

    def gaps(self, w: Array) -> Array:
        return self.sign * (w[self.index] - self.value)

    def gather(self, values: Array) -> Array:
        """For each coordinate, the sum over its own bounds."""
        return np.bincount(self.index, values, self.size).astype(float, copy=False)

    def force(self, duals: Array) -> Array:
        """The force that the duals resist."""
        return self.gather(self.sign * duals)

    def infeasibility(self, iterate: _Iterate) -> Array:
        return self.free * (iterate.point.kkt_residual - self.force(iterate.duals))

    def mean(self, values: Array) -> Array:
        """For each coordinate, the mean over the bounds of its block."""
        return self._blocks.sum(values, self.index) / self._counts


@dataclass
class _Iterate:
    point: Point
    gaps: Array
    duals: Array


class _Direction(NamedTuple):
    w: Array
    gaps: Array
    duals: Array
    removed: Array  # the infeasibility that a full step should remove
    longest: float  # the length at which a gap or a dual would reach zero


def run(search: Search, point: Point, scale: Scale) -> None:
    system, initial, started = search.system, scale, scale
    bounds, linear = _Bounds(system, scale.blocks), search.linear.fresh()
    if (iterate := _start(search, bounds, point, scale)) is None:
        return
    polish_below, short_steps = _FIRST_POLISH, 0
    for _ in range(_MOST_STEPS):
        point, gaps, duals = iterate.point, iterate.gaps, iterate.duals
        K, scale = system.linearize(point.w), scaling.from_point(system, point, scale)
        infeasibility, mu = abs(bounds.infeasibility(iterate)), bounds.mean(gaps * duals)

        # A block whose solution is zero has no scale of its own, so errors count against the first one too.
        units = scale.with_objective(np.maximum(scale.objective, initial.objective * _FIRST_POLISH))
        relative_mu, relative_infeasibility = (mu / units.objective).max(), (infeasibility / units.rows).max()
        error = max(relative_infeasibility, relative_mu)
        progress = relative_mu if len(gaps) and error < _NEARLY_FEASIBLE else error
        if progress < polish_below and error < _NEARLY_FEASIBLE:
            polish_below = progress / _POLISH_GAIN
            search.consider(point, scale)
            semismooth.run(search, point, scale, _POLISH_STEPS, patience=0.5, damping=error)
            if search.has_diverged and system.is_affine:
                search.last_point = point
                return
        is_stuck = progress < _EXHAUSTED or short_steps > _MOST_SHORT_STEPS
        if search.is_finished or is_stuck or np.any(scale.objective > _DIVERGED * initial.objective):
            break
        if system.is_affine and error > _FAR and np.any(scale.objective > _OUTGROWN * started.objective):
            started, iterate = scale, _start(search, bounds, point, scale) or iterate
            continue

        search.report("interior", error)
        barrier = bounds.gather(duals / gaps) + _convexifier(system, K)
        direction = _predictor_corrector(
            linear.factor(K, barrier, bounds.free, scale, _FORCING * error), bounds, iterate
        )
        if _ROUNDING < relative_infeasibility and error < SHIFT_WITHOUT_PIVOTING:
            bias = bounds.free * (K @ direction.w - bounds.force(direction.duals)) + direction.removed
            if abs(bias / units.rows).max() > _BIASED * relative_infeasibility:
                linear.pivot()
        allowed_stray = infeasibility + bounds.gather(duals) + np.sqrt(mu * scale.metric)
        limit = float(np.linalg.norm(allowed_stray / scale.rows)) + _ROUNDING
        longest = min(_TO_BOUNDARY * direction.longest, 1.0)
        if (taken := damped(system, K, point, direction.w, longest, limit, scale)) is None:
            break
        point, length = taken
        iterate = _Iterate(point, gaps + length * direction.gaps, duals + length * direction.duals)
        short_steps = short_steps + 1 if length < _SHORT_STEP else max(short_steps - 1, 0)
    if search.residual > search.tol:
        search.last_point = point
        search.consider(point, scale)
    if not search.is_finished:
        semismooth.run(search, point, scale, _POLISH_STEPS, patience=1)


def _predictor_corrector(solve: Solve, bounds: _Bounds, iterate: _Iterate) -> _Direction:
    """Mehrotra's direction, with Gondzio's centrality correctors on a large system.

    The infeasibility falls no faster than mu. Otherwise, where C has no interior, the multipliers would grow
    without bound (Haeser, Hinder and Ye, 2021).
    """
    gaps, duals, infeasibility = iterate.gaps, iterate.duals, bounds.infeasibility(iterate)

    def toward(products: Array, kept: Array | float = 0.0) -> _Direction:
        """The Newton direction to these products of gaps and duals, and that share of the infeasibility."""
        step = solve(bounds.force(products / gaps) + kept * infeasibility - iterate.point.kkt_residual)
        gap_step = bounds.sign * step[bounds.index]
        dual_step = (products - duals * gap_step) / gaps - duals
        longest = min(_room(gaps, gap_step), _room(duals, dual_step))
        return _Direction(step, gap_step, dual_step, (1 - kept) * infeasibility, longest)

    def products_after(direction: _Direction, length: float) -> Array:
        return (gaps + length * direction.gaps) * (duals + length * direction.duals)

    predictor = toward(np.zeros(len(gaps)))
    if not len(gaps):
        return predictor
    length, mu = min(predictor.longest, 1.0), bounds.mean(gaps * duals)
    centring = np.where(mu > 0, np.clip(bounds.mean(products_after(predictor, length)) / mu, 0, 1) ** 3, 0.0)
    target = (centring * mu)[bounds.index]
    aim = target - predictor.gaps * predictor.duals * (length if length < _BLOCKED_PREDICTOR else 1.0)
    direction = toward(aim, centring)
    for _ in range(_CORRECTORS if len(gaps) > _LEAST_BOUNDS else 0):
        if direction.longest > _LONG_ENOUGH:
            break
        products = products_after(direction, min(_AMBITION * direction.longest + _EXTRA_LENGTH, 1.0))
        central = np.clip(products, target / _CENTRAL, target * _CENTRAL)
        aim = aim + np.maximum(central - products, -_CENTRAL * target)
        if not (corrected := toward(aim, centring)).longest > _WORTHWHILE * direction.longest:
            break
        direction = corrected
    return direction


def _start(search: Search, bounds: _Bounds, point: Point, scale: Scale) -> _Iterate | None:
    """Mehrotra's start: meet the equations with springs for bounds, then move well inside the bounds."""
    system, blocks, index = search.system, scale.blocks, bounds.index
    if not len(index):
        return _Iterate(point, np.zeros(0), np.zeros(0))
    K, sizes, gaps = system.linearize(point.w), scale.columns[index], bounds.gaps(point.w)
    close = gaps <= _CLOSE * sizes
    springs = np.maximum(bounds.gather(close * 1.0), bounds.gather(~close * 1.0) > 0) + _WEAK_SPRING
    pull = scale.metric * bounds.gather(close * bounds.sign * gaps) * system.is_affine
    search.report("interior", float(abs(scaling.natural_residual(system, point, scale)).max()))
    solve = search.linear.factor(K, scale.metric * springs, bounds.free, scale)
    step = np.nan_to_num(solve(-point.kkt_residual - pull))

    room = bounds.gaps(point.w + step) / sizes
    typical_room = np.sqrt(bounds.mean(np.minimum(room, _CLOSE) ** 2))
    depth = np.maximum(blocks.max(-room, index), typical_room / 2)
    depth = np.maximum(depth, _LEAST_DEPTH if system.is_affine else _CURVED_DEPTH)
    follow, shares, is_x = (
        _follower(system, K, scale),
        np.ones(system.size),
        np.arange(system.size) < system.n,
    )
    for _ in range(_MOST_RETREATS):  # as far as F stays finite and near its linearisation
        margin = np.minimum(depth * shares * scale.columns, (system.upper - system.lower) / 2)
        w = np.minimum(np.maximum(point.w + shares * step, system.lower + margin), system.upper - margin)
        trial = system.at(follow(np.clip(w, system.lower, system.upper)))
        stray = (
            0.0
            if system.is_affine
            else abs(trial.kkt_residual - point.kkt_residual - K @ (trial.w - point.w))
        )
        too_far = blocks.max(~(stray / scale.rows < _MOST_STRAY * np.maximum(depth, 1.0)) * 1.0) > 0
        if not too_far.any():
            break
        shares[too_far & is_x] /= 10
    if not trial.is_finite:
        return None

    gaps, pressure = bounds.gaps(trial.w), np.maximum(bounds.sign * trial.kkt_residual[index], 0)
    squares = (bounds.free * trial.kkt_residual / scale.rows) ** 2
    typical_force = np.sqrt(blocks.sum(squares) / blocks.sum(np.ones(system.size)))
    strength = (np.maximum(typical_force, np.minimum(depth, _CURVED_DEPTH)) * scale.rows)[index]
    nearness = np.minimum(depth[index] * sizes / gaps, 1.0)
    return _Iterate(trial, gaps, pressure * nearness + strength * np.minimum(_BOOST * nearness, 1.0))


def _follower(system: System, K: Linearization, scale: Scale) -> Callable[[Array], Array]:
    """Moves the unbounded variables alone to fit the equalities.

    F need be monotone only on C. A variable such as a total of nonnegative flows that starts on its defining
    equality stays on it, and so stays in the range where F is meant to be used.
    """
    N, loose = system.N, np.isinf(system.lower) & np.isinf(system.upper)
    if system.is_affine or not loose[:N].any() or not loose[N:].any():
        return lambda w: w
    bare = Linearization(Jacobian(mx.scaled(K.J.matrix, np.zeros(system.n))), K.G, K.kappa)
    solve = LinearSolver().factor(bare, _WEAK_SPRING * scale.metric, loose, scale)

    def follow(w: Array) -> Array:
        step = solve(np.concatenate([np.zeros(N), mx.matvec(system.G.matrix, w[:N]) - system.h]))
        return w + np.pad(step[:N], (0, len(w) - N))

    return follow


def _convexifier(system: System, K: Linearization) -> Array | float:
    """Outside C, or where F is not monotone, a negative slope would send the steps the wrong way.

    A free variable is left alone. Its equation may be any other's, with either sign.
    """
    is_bounded = np.isfinite(system.lower) | np.isfinite(system.upper)
    return 0.0 if system.is_affine else is_bounded * np.maximum(-K.diagonal(), 0.0)


def _room(values: Array, changes: Array) -> float:
    """The longest step that keeps the values positive."""
    return float(1 / (-changes / values).max(initial=0.0))
