"""Natural units for every coordinate, so that no search depends on the user's. Verdicts do not use them.

A change of units multiplies a coordinate by some factor and divides its force by the same factor; a
change in the units of F and phi multiplies every such product. So a scale is a size for each coordinate
and, for each block of the model, one energy: the common value of size times force. Sizes are found by
balancing |K|, as Sinkhorn does, with each row's target in proportion to its number of entries so that a
balance always exists.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.system import Linearization, Point, System

_TINY, _HUGE = 1e-140, 1e140  # the range of a size, whose square must exist
_MOST_SWEEPS = 60  # of the balance from the data. Long chains converge slowly, and a rough scale will do
_OPENING_SWEEPS = 3  # they balance variables against multipliers, which plain sweeps find slowly
_MOMENTUM = 0.5  # carries a correction along a chain of rows about twice as fast
_SETTLED = 0.15  # the change in a size's logarithm at which sweeps stop
_NEGLIGIBLE_LOAD = 1e-10  # a constant with this share of its row may be rounding noise, and suggests no size
_MOST_POINT_SWEEPS = 12  # of the balance at a point, which starts from a near one
_PROBE, _MOST_CHANGE = 1e-3, 0.3  # a move of this share of the sizes may change the forces by that share
_SHRINK, _MOST_SHRINKS = 0.01, 40  # together they cover the range of a size


@dataclass
class Scale:
    """`energy` has an entry for each coordinate."""

    columns: Array
    objective: Array
    blocks: Blocks

    @cached_property
    def rows(self) -> Array:
        return self.objective / self.columns

    @cached_property
    def metric(self) -> Array:
        """Force over size: the weights of the natural Euclidean norm."""
        return self.rows / self.columns

    def admissible(self, system: System) -> Scale:
        """The nearest scale that leaves each cone's shape alone."""
        if not system.cones:
            return self
        sizes = self.columns.copy()
        for cones in system.cones:
            sizes[cones.index] = np.exp(cones.admissible_logs(np.log(sizes[cones.index])))
        return replace(self, columns=sizes)

    def with_objective(self, energy: Array) -> Scale:
        """The same stiffness at other energies."""
        return Scale(self.columns * np.sqrt(energy / self.objective), energy, self.blocks)

    def uniform(self) -> Scale:
        """With one number for the energy, as one objective needs."""
        return self.with_objective(np.median(self.objective))


def from_data(system: System, point: Point) -> Scale:
    """The scale that the data suggest, given any point at all."""
    K = system.linearize(point.w)
    counts, blocks, is_primal = K.counts, K.blocks, np.arange(system.size) < system.N
    load = counts * abs(point.kkt_residual) + K.symmetric_abs_matvec(abs(point.w))
    loaded, entries = counts * (load > 0), blocks.sum(counts)
    sizes, momentum = np.ones(system.size), np.zeros(system.size)
    for sweep in range(_MOST_SWEEPS):
        if sweep < _OPENING_SWEEPS and system.size > system.N:
            primal, dual = (
                blocks.sum(sizes * load * at) / blocks.sum(loaded * at) for at in (is_primal, ~is_primal)
            )
            sizes = sizes / np.where((primal > 0) & (dual > 0), np.where(is_primal, primal, dual), 1.0)
        reach = K.symmetric_abs_matvec(sizes)
        stiffness = blocks.sum(sizes * reach) / entries
        strength = np.nan_to_num(blocks.sum(sizes * load) / blocks.sum(loaded))
        stretch = np.where((stiffness > 0) & (strength > 0), strength / stiffness, 1.0)
        sizes, energy = sizes * stretch, stretch * np.where(strength > 0, strength, stiffness)
        energy[energy == 0] = 1.0
        total = sizes * (stretch * reach + load)
        if sweep >= _OPENING_SWEEPS - 1:
            loaded = counts * (sizes * load > _NEGLIGIBLE_LOAD * total)
        move = np.where(total > 0, np.log(energy * (counts * (reach > 0) + loaded) / total), 0.0) / 2
        momentum = np.nan_to_num(move) + (_MOMENTUM * momentum if sweep > _OPENING_SWEEPS else 0.0)
        sizes = np.clip(sizes * np.exp(momentum), _TINY, _HUGE)
        if sweep > 0 and abs(momentum).max() < _SETTLED:
            break
    in_range = (energy > _TINY**2) & (energy < _HUGE**2)
    scale = Scale(np.where(in_range, sizes, 1.0), np.where(in_range, energy, 1.0), blocks)
    # Slack rows may suggest sizes far beyond those that any unmet condition calls for.
    stretch = blocks.max(np.maximum(abs(point.w / scale.columns), _unmet(system, point, scale) / scale.rows))
    scale = _balance(K, point, scale, scale.objective * stretch**2)
    return scale if system.is_affine else _within_reach(system, point, scale)


def _within_reach(system: System, point: Point, scale: Scale) -> Scale:
    """Where F is flat at the point, its Jacobian suggests sizes that are far too large. Secants do not."""
    heading, share, blocks = np.zeros(system.size), np.ones(system.size), scale.blocks
    heading[: system.n] = -(np.sign(point.kkt_residual) * scale.columns)[: system.n]
    allowed = _MOST_CHANGE * np.maximum(blocks.max(abs(point.kkt_residual / scale.rows)), 1.0)
    for _ in range(_MOST_SHRINKS):
        trial = system.at(np.clip(point.w + _PROBE * share * heading, system.lower, system.upper))
        change = np.nan_to_num(abs(trial.kkt_residual - point.kkt_residual) / scale.rows, nan=np.inf)
        if not (too_far := blocks.max(change) >= allowed).any():
            break
        share[too_far] *= _SHRINK
    shrunk = np.maximum(share * scale.columns, np.minimum(abs(point.w), scale.columns))
    return Scale(
        np.concatenate([shrunk[: system.N], scale.columns[system.N :]]), share * scale.objective, blocks
    )


def from_constraints(system: System) -> Scale:
    """The scale that the constraints alone suggest, for use before F can be evaluated."""
    bare = system.constraints_only()
    return from_data(bare, bare.at(np.clip(0.0, system.lower, system.upper))).admissible(system)


def from_point(
    system: System, point: Point, guess: Scale, K: Linearization | None = None, least: Array | float = 0.0
) -> Scale:
    """The scale of the point itself, enlarged to hold the move that its unmet forces call for.

    Its energy is no less than `least`.
    """
    K, magnitudes = K or system.linearize(point.w), abs(point.w)
    own = magnitudes * (K.symmetric_abs_matvec(magnitudes) / K.counts + abs(point.kkt_residual))
    unmet = np.minimum(_unmet(system, point, guess) / guess.rows, 1.0)
    return _balance(
        K, point, guess, guess.blocks.max(np.maximum(np.maximum(own, least), guess.objective * unmet**2))
    )


def local(system: System, point: Point, natural: Scale) -> Scale:
    """Each condition in the units of its own terms, and each coordinate in those of the conditions that read
    it.

    No energy is shared, so this resolves prices that span many orders of magnitude, and does not mind
    which equation is paired with which variable.
    """
    K, magnitudes = system.linearize(point.w), abs(point.w)
    terms = K.abs_matvec(magnitudes) + abs(point.kkt_residual)
    noticed = 1 / K.abs_rmatvec(np.where(terms > 0, 1 / terms, 0.0))  # a move that some row notices
    sizes = np.clip(
        np.maximum(magnitudes, np.where(noticed < np.inf, noticed, natural.columns)), _TINY, _HUGE
    )
    forces = np.where(terms > 0, terms, K.abs_matvec(sizes))
    forces = np.clip(np.where(forces > 0, forces, natural.rows), _TINY, _HUGE)
    keeps = system.in_cones
    return Scale(
        np.where(keeps, natural.columns, sizes),
        np.where(keeps, natural.objective, sizes * forces),
        natural.blocks,
    )


def natural_residual(system: System, point: Point, scale: Scale) -> Array:
    """w minus the projection of w - force, in the units of a scale that suits the cones."""
    pushed = point.kkt_residual / scale.metric
    moves = np.clip(pushed, point.w - system.upper, point.w - system.lower)  # exact however large w is
    if system.cones:
        moves = np.where(system.in_cones, point.w - system.project(point.w - pushed, scale.columns), moves)
    return moves / scale.columns


def _unmet(system: System, point: Point, scale: Scale) -> Array:
    """The part of the force that W does not resist."""
    scale = scale.admissible(system)
    unmet = np.where(system.active_bounds(point), 0.0, abs(point.kkt_residual))
    for cones in system.cones:
        at = cones.index
        pushed = -point.kkt_residual[at] / scale.rows[at]
        unmet[at] = abs(cones.scaled(scale.columns).project_dual(pushed)) * scale.rows[at]
    return unmet


def _balance(K: Linearization, point: Point, guess: Scale, energy: Array) -> Scale:
    """Sizes for the given energies. A block with none keeps the guess's."""
    energy = np.where((energy > _TINY**2) & (energy < _HUGE**2), energy, guess.objective)
    least, push = np.maximum(abs(point.w), _TINY), abs(point.kkt_residual)
    sizes = np.maximum(guess.with_objective(energy).columns, least)
    for _ in range(_MOST_POINT_SWEEPS):
        mean = K.symmetric_abs_matvec(sizes) / K.counts
        # Solve size * (mean force + push) = energy, as if the neighbours moved in step with this size.
        wanted = 2 * energy / (push + np.hypot(push, 2 * np.sqrt(energy * mean / sizes)))
        wanted = np.clip(np.where(np.isfinite(wanted), wanted, sizes), least, _HUGE)
        change, sizes = wanted / sizes, wanted
        if change.max() < 2 and change.min() > 1 / 2:
            break
    return Scale(sizes, energy, guess.blocks)
