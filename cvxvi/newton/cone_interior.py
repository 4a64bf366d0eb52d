"""Primal-dual interior-point steps for a system whose cones are all of second order.

They use Nesterov and Todd's scaling, with Mehrotra's and Gondzio's correctors, and F's Jacobian need not be
symmetric. A finite bound is a cone with no tail. Each block of the model follows a central path of its own.

Semismooth steps finish as soon as the active faces are plain. Where they never are, as in the total variation
of an image, the path is followed to the end: a cone that has come down to its own rounding error is held
there, and the others go on.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.jordan import Algebra, Scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.second_order import ConicSolver, Stiffness
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search, damped

_MOST_STEPS = 60  # hard second-order programs take about forty
_TO_BOUNDARY = 0.99  # the share of the way to the boundary that a step may go
_SETTLED = 0.1  # once the logarithm of its energy changes by less, an affine problem keeps its units
_FIRST_POLISH, _POLISH_GAIN = 1e-4, 100  # semismooth steps are tried at this error, and after each such gain
_POLISH_STEPS = 8  # on the right faces they need three or four
_PATIENCE, _LAST_PATIENCE = 0.5, 1  # a try ends at its first setback, unless nothing is left after it
_PLAIN_FACES = 0.7  # they also wait for a predictor this long: a short one shows that the faces are in doubt
_LAST_POLISH = 1e-11  # from this mu, the rest of the path costs no more than a try
_LEAST_ENERGY = 1e-7  # of the first. A block whose solution is zero has no scale of its own
_FLOOR = 1e-12  # of the product of a cone's heads: its smaller eigenvalues then keep four digits
_HELD = 3  # a cone within this factor of its floor no longer counts towards mu
_GIVE = 1e-13  # of a multiplier's step may go into its slack, so that eliminating it keeps three digits
_WORTH_A_VERDICT = 1e-19  # a mu whose root, the gap of a degenerate cone, is within the default tolerance
_EXHAUSTED = 1e-30  # a mu whose root is down to rounding
_SHORT_STEP, _MOST_SHORT_STEPS = 0.05, 5  # so many steps shorter than this mean a jam
_ROUNDING = 1e-13  # by which any step may stray from its linearisation

_BOLDNESS = 4  # the power of the predictor's gain that is aimed for. Correctors afford one above Mehrotra's
_BLOCKED_PREDICTOR = 0.2  # a predictor shorter than this has a second-order term that is too large to trust
_CORRECTORS = 2  # Gondzio's. A third seldom lengthens the step
_LONG_ENOUGH = 0.9  # a step that needs no corrector
_AMBITION, _EXTRA_LENGTH = 1.2, 0.2  # a corrector aims at this multiple of the length, plus that
_CENTRAL = 10  # products within this factor of the target need no correction

_LEAST_DEPTH = 0.1  # of the start inside its cones, in natural units
_WEAK_SPRING = 1e-3  # holds the coordinates with no bound, as lightly as keeps the matrix regular
_CLOSE = 3.0  # in natural units. A spring to a bound farther off would only drag the start away


class _Faces:
    """The cones and then the finite bounds, each with a gap that must stay in its cone.

    The first `split` entries of a vector of gaps are the cones' multipliers.
    """

    def __init__(self, system: System, cones: ConicSolver, blocks: Blocks) -> None:
        self.free, self._blocks = system.lower < system.upper, blocks
        below, above = (np.flatnonzero(np.isfinite(end) & self.free) for end in (system.lower, system.upper))
        self.bounded, self.split = np.concatenate([below, above]), len(cones.index)
        self.algebra = Algebra(np.concatenate([cones.sizes, np.ones(len(self.bounded), dtype=int)]))
        self.index = np.concatenate([cones.index, self.bounded])
        self._signs = np.repeat([1.0, -1.0], [self.split + len(below), len(above)])
        self._ends = np.concatenate([np.zeros(self.split), system.lower[below], system.upper[above]])
        self.owners = self.index[self.algebra.heads]  # a coordinate of each face
        self.has_tail = self.algebra.heads < self.split

    def gaps(self, w: Array) -> Array:
        return self._signs * (w[self.index] - self._ends)

    def pick(self, vector: Array) -> Array:
        return self._signs * vector[self.index]

    def gather(self, values: Array) -> Array:
        """The transpose of `pick`."""
        return np.bincount(self.index, self._signs * values, len(self.free))

    def mean(self, values: Array, among: Array | bool = True) -> Array:
        """From a value for each face to, for each coordinate, the mean over its block."""
        counts = self._blocks.sum(among * np.ones(len(values)), self.owners)
        return self._blocks.sum(among * values, self.owners) / np.maximum(counts, 1)

    def max(self, values: Array) -> Array:
        """Likewise, and never less than zero."""
        return self._blocks.max(values, self.owners)


@dataclass
class _Iterate:
    """The gaps and their duals are in the model's units and coordinates."""

    point: Point
    gaps: Array
    duals: Array


class _Centre:
    """An iterate as the scaling W sees it, and how far it has still to go."""

    def __init__(self, cones: ConicSolver, faces: _Faces, iterate: _Iterate, scale: Scale) -> None:
        algebra, self.root = faces.algebra, np.sqrt(scale.metric[faces.index])
        gaps, duals = cones.turned(iterate.gaps * self.root), cones.turned(iterate.duals / self.root)
        self.W, products = Scaling.of(algebra, gaps, duals), algebra.dot(gaps, duals)
        self.floor = _FLOOR * gaps[algebra.heads] * duals[algebra.heads] * faces.has_tail
        self.is_open = products > _HELD * self.floor
        self.mu = faces.mean(products, self.is_open)


class _Direction(NamedTuple):
    w: Array
    scaled_gaps: Array  # the steps of the gaps and their duals, as W maps them
    scaled_duals: Array
    longest: float  # the length at which a gap or a dual would leave its cone


def run(search: Search, point: Point, scale: Scale) -> None:
    system = search.system
    initial = scale = scale.admissible(system)
    faces = _Faces(system, search.conic, scale.blocks)
    if (iterate := _start(search, faces, point, scale)) is None:
        return
    polish_below, is_settled, is_plain, short_steps = _FIRST_POLISH, False, True, 0
    for _ in range(_MOST_STEPS):
        point = iterate.point
        if not is_settled:
            old, scale = scale, scaling.from_point(system, point, scale).admissible(system)
            is_settled = system.is_affine and abs(np.log(scale.objective / old.objective)).max() < _SETTLED
        K, centre = system.linearize(point.w), _Centre(search.conic, faces, iterate, scale)
        resisted = faces.gather(iterate.duals)
        infeasibility = abs(point.kkt_residual - resisted) * faces.free
        units = scale.with_objective(np.maximum(scale.objective, initial.objective * _LEAST_ENERGY))
        relative_mu = (centre.mu / units.objective).max()
        error = max((infeasibility / units.rows).max(), relative_mu)
        if error < polish_below and is_plain and relative_mu > _LAST_POLISH:
            polish_below, scale = (
                error / _POLISH_GAIN,
                scaling.from_point(system, point, scale).admissible(system),
            )
            semismooth.run(search, point, scale, _POLISH_STEPS, patience=_PATIENCE, damping=error)
            centre = centre if search.is_finished else _Centre(search.conic, faces, iterate, scale)
        elif relative_mu < _WORTH_A_VERDICT:
            search.consider(point, scale)
        is_inside = np.all(centre.W.determinant > 0)  # rounding may have put a cone on its boundary
        if (
            search.is_finished
            or not (is_inside and relative_mu > _EXHAUSTED)
            or short_steps > _MOST_SHORT_STEPS
        ):
            break

        search.report("interior", error)
        step, dual_step, longest, predicted = _predictor_corrector(search, K, faces, iterate, centre, scale)
        limit = _ROUNDING
        if not system.is_affine:
            allowed_stray = infeasibility + abs(resisted) + np.sqrt(centre.mu * scale.metric)
            limit += float(np.linalg.norm(allowed_stray / scale.rows))
        if (taken := damped(system, K, point, step, min(_TO_BOUNDARY * longest, 1.0), limit, scale)) is None:
            break
        (point, length), is_plain = taken, predicted > _PLAIN_FACES
        iterate = _Iterate(
            point, iterate.gaps + length * faces.pick(step), iterate.duals + length * dual_step
        )
        short_steps = short_steps + 1 if length < _SHORT_STEP else max(short_steps - 1, 0)
    if not search.is_finished:
        search.last_point = point
        search.consider(point, scale)
        semismooth.run(search, point, scale, _POLISH_STEPS, patience=_LAST_PATIENCE)


def _predictor_corrector(
    search: Search, K: Linearization, faces: _Faces, iterate: _Iterate, centre: _Centre, scale: Scale
) -> tuple[Array, Array, float, float]:
    """The steps of w and of the duals, the length to the boundary, and that of the predictor."""
    cones, algebra, split, W, root = search.conic, faces.algebra, faces.split, centre.W, centre.root

    # W² has the eigenvectors of w, and the squares of its eigenvalues. Those two multiply to one.
    cone_ratios, bound_ratios = np.split(W.gain**2, [len(cones.sizes)])
    stretch = algebra.eigenvalues(W.w)[0][faces.has_tail] ** 2
    special = np.concatenate([cone_ratios * stretch, cone_ratios / stretch])
    S = Stiffness(cones.frame(W.w[:split]), 1 / (special + _GIVE), 1 / (cone_ratios + _GIVE))
    bound_stiffness = bound_ratios * root[split:] ** 2
    barrier = np.bincount(faces.bounded, bound_stiffness, len(faces.free)).astype(float, copy=False)
    if not search.system.is_affine:  # a negative slope would send the steps the wrong way
        barrier += np.maximum(-K.diagonal(), 0.0)
    solve = cones.factor(K, barrier, S, faces.free, scale)

    def toward(products: Array) -> _Direction:
        """The Newton direction to these Jordan products of the scaled gaps and duals."""
        aim = W.over_centre(products)
        step = solve(faces.gather(root * cones.turned(W @ aim)) - iterate.point.kkt_residual)
        gap_step = W @ cones.turned(faces.pick(step) * root)
        dual_step = aim - W.centre - gap_step
        return _Direction(step, gap_step, dual_step, W.room(gap_step, dual_step))

    def after(direction: _Direction, length: float) -> tuple[Array, Array]:
        return W.centre + length * direction.scaled_gaps, W.centre + length * direction.scaled_duals

    predictor = toward(algebra.times_identity(centre.floor))
    predicted = min(predictor.longest, 1.0)
    left = faces.mean(algebra.dot(*after(predictor, predicted)) - centre.floor, centre.is_open)
    mu = centre.mu[faces.owners]
    centring = np.where(mu > 0, np.clip(left[faces.owners] / mu, 0.0, 1.0) ** _BOLDNESS, 0.0)
    target = np.maximum(centring * mu, centre.floor)
    second_order = algebra.times(predictor.scaled_gaps, predictor.scaled_duals)
    products = algebra.times_identity(target) - second_order * (
        predicted if predicted < _BLOCKED_PREDICTOR else 1.0
    )
    direction = toward(products)
    for _ in range(_CORRECTORS):
        if direction.longest > _LONG_ENOUGH:
            break
        reached = algebra.times(*after(direction, min(_AMBITION * direction.longest + _EXTRA_LENGTH, 1.0)))
        changes = (
            np.maximum(np.clip(values, target / _CENTRAL, target * _CENTRAL) - values, -_CENTRAL * target)
            for values in algebra.eigenvalues(reached)
        )
        more = products + algebra.with_eigenvalues(reached, *changes)
        if not (corrected := toward(more)).longest > direction.longest:
            break
        products, direction = more, corrected

    # A slack's step follows from its own equation. W would magnify the rounding in its multiplier's step.
    gap_step = faces.pick(direction.w)
    slacks = (iterate.point.kkt_residual + K @ direction.w)[cones.index] + _GIVE * (gap_step * root**2)[
        :split
    ]
    bound_steps = W.gain[~faces.has_tail] * (root * direction.scaled_duals)[split:]
    dual_step = np.concatenate([slacks - iterate.duals[:split], bound_steps])
    return direction.w, dual_step, direction.longest, predicted


def _start(search: Search, faces: _Faces, point: Point, scale: Scale) -> _Iterate | None:
    """Mehrotra's start: meet the equations with springs for cones, then move well inside the cones."""
    system, cones, algebra, split = search.system, search.conic, faces.algebra, faces.split
    K, sizes, forces = system.linearize(point.w), scale.columns[faces.index], scale.rows[faces.index]
    search.report("interior", float(abs(scaling.natural_residual(system, point, scale)).max()))
    gaps = faces.gaps(point.w)
    is_close = (gaps <= _CLOSE * sizes) | (np.arange(len(gaps)) < split)
    springs = np.full(system.size, _WEAK_SPRING)
    springs[faces.bounded] += 1.0
    pull = scale.metric * faces.gather(is_close * gaps) * (system.is_affine | system.in_cones)
    S = Stiffness(cones.frame(np.ones(split)), np.ones(2 * len(cones.sizes)), np.ones(len(cones.sizes)))
    step = np.nan_to_num(
        cones.factor(K, scale.metric * springs, S, faces.free, scale)(-point.kkt_residual - pull)
    )
    if not system.is_affine:
        if (taken := damped(system, K, point, step, 1.0, np.sqrt(system.size), scale)) is None:
            return None
        step *= taken[1]

    def inside(values: Array) -> tuple[Array, Array]:
        """The values with their smaller eigenvalues raised to the depth of their block, and that depth."""
        larger, smaller = algebra.eigenvalues(values)
        typical = np.sqrt(faces.mean(np.minimum(np.maximum(abs(larger), abs(smaller)), _CLOSE) ** 2))
        depth = np.maximum(np.maximum(faces.max(-smaller), typical) / 2, _LEAST_DEPTH)
        return values + algebra.times_identity(np.maximum(depth[faces.owners] - smaller, 0.0)), depth

    w = point.w + step
    standard, depth = inside(cones.turned(faces.gaps(w) / sizes))
    w[cones.index] = (sizes * cones.turned(standard))[:split]
    margin = np.minimum(depth * scale.columns, (system.upper - system.lower) / 2)
    lowest = system.lower + margin
    trial = system.at(np.clip(w, lowest, np.maximum(system.upper - margin, lowest)))
    if not trial.is_finite:
        return None
    gaps = faces.gaps(trial.w)
    duals = forces * cones.turned(inside(cones.turned(faces.pick(trial.kkt_residual) / forces))[0])
    duals[split:] *= np.minimum(_CLOSE * depth[faces.bounded] * sizes[split:] / gaps[split:], 1.0)
    return _Iterate(trial, gaps, duals)
