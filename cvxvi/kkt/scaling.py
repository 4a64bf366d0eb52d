"""Natural units for every coordinate, so that nothing depends on the user's.

A change of units multiplies a coordinate by some factor and divides its force by the same factor; a
change in the units of F and phi multiplies every such product. So a scale is a size for each coordinate
and one energy, the common value of size times force. Sizes are found by balancing |K|, as Sinkhorn does,
with each row's target in proportion to its number of entries so that a balance always exists.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.system import Linearization, Point, System

_TINY, _HUGE = 1e-140, 1e140


@dataclass
class Scale:
    sizes: Array
    energy: float

    @property
    def forces(self) -> Array:
        return self.energy / self.sizes

    def conformed(self, system: System) -> Scale:
        """The nearest scale that leaves each cone's shape alone."""
        if not system.cones:
            return self
        sizes = self.sizes.copy()
        for cones in system.cones:
            sizes[cones.index] = np.exp(cones.conform(np.log(sizes[cones.index])))
        return Scale(sizes, self.energy)


def from_data(system: System, K: Linearization, point: Point) -> Scale:
    """The scale that the data suggest, given any point at all."""
    counts, N = K.counts, system.N
    load = counts * abs(point.force) + K.reach(abs(point.y))
    loaded = counts * (load > 0)
    sizes, energy, momentum = np.ones(system.size), 1.0, np.zeros(system.size)
    sides = [side for side in (slice(0, N), slice(N, None)) if loaded[side].any()]
    for sweep in range(60):
        if sweep < 3 and len(sides) == 2:  # variables against multipliers: a balance that sweeps find slowly
            for side in sides:
                sizes[side] *= loaded[side].sum() / (sizes[side] @ load[side])
        reach = K.reach(sizes)
        stiffness = (sizes @ reach) / counts.sum()
        strength = (sizes @ load) / loaded.sum() if sides else 0.0
        stretch = strength / stiffness if stiffness > 0 and strength > 0 else 1.0
        sizes, energy = sizes * stretch, stretch * (strength or stiffness) or 1.0
        total = sizes * (stretch * reach + load)
        move = np.where(total > 0, np.log(energy * (counts * (reach > 0) + loaded) / total), 0.0) / 2
        momentum = np.nan_to_num(move) + (0.5 * momentum if sweep > 3 else 0.0)
        sizes = np.clip(sizes * np.exp(momentum), _TINY, _HUGE)
        if sweep > 0 and abs(momentum).max() < 0.15:
            break
    if not _TINY**2 < energy < _HUGE**2:
        return Scale(np.ones(system.size), 1.0)
    scale = Scale(sizes, energy)
    # Slack rows may suggest sizes far beyond those that any unmet condition calls for.
    stretch = max(abs(point.y / sizes).max(), (_unmet(system, point, scale) / scale.forces).max())
    if not stretch > 0:
        return scale
    scale = _balance(K, point, Scale(sizes * stretch, max(energy * stretch**2, _TINY**2)))
    return scale if system.is_affine else _within_reach(system, point, scale)


def _within_reach(system: System, point: Point, scale: Scale) -> Scale:
    """Where F is flat at the point, its Jacobian suggests sizes that are far too large. Secants do not."""
    heading, share = np.zeros(system.size), 1.0
    heading[: system.n] = -(np.sign(point.force) * scale.sizes)[: system.n]
    for _ in range(40):
        trial = system.at(np.clip(point.y + 1e-3 * share * heading, system.lower, system.upper))
        change = abs(trial.force - point.force) / scale.forces
        if change.max() < 0.3 * max(abs(point.force / scale.forces).max(), 1.0):
            break
        share *= 0.01
    sizes = scale.sizes.copy()
    sizes[: system.N] = np.maximum(share * sizes[: system.N], np.minimum(abs(point.y), sizes)[: system.N])
    return Scale(sizes, share * scale.energy)


def from_constraints(system: System) -> Scale:
    """The scale that the constraints alone suggest, for use before F can be evaluated."""
    zeros = np.zeros(system.n)
    bare = replace(system, F=Affine.diagonal(zeros, zeros, zeros), smooth=None, p=np.zeros(system.N))
    point = bare.at(np.clip(0.0, system.lower, system.upper))
    return from_data(bare, bare.linearize(point.y), point).conformed(system)


def from_point(
    system: System, K: Linearization, point: Point, guess: Scale, own: float | None = None
) -> Scale:
    """The scale of the point itself, enlarged to hold the move that its unmet forces call for.

    Pass `own_energy` as `own` if it is known.
    """
    own = own_energy(K, point) if own is None else own
    unmet = min((_unmet(system, point, guess) / guess.forces).max(), 1.0)
    return with_energy(K, point, guess, max(own, guess.energy * unmet**2))


def own_energy(K: Linearization, point: Point) -> float:
    """The point's largest product of size and force."""
    magnitudes = abs(point.y)
    return float((magnitudes * (K.reach(magnitudes) / K.counts + abs(point.force))).max())


def with_energy(K: Linearization, point: Point, guess: Scale, energy: float) -> Scale:
    if not _TINY**2 < energy < _HUGE**2:
        energy = guess.energy
    return _balance(K, point, Scale(guess.sizes * np.sqrt(energy / guess.energy), float(energy)))


def _unmet(system: System, point: Point, scale: Scale) -> Array:
    """The part of the force that Y does not resist."""
    scale = scale.conformed(system)
    give = scale.sizes / scale.forces
    resisted = np.where(point.force > 0, point.y <= system.lower, point.y >= system.upper)
    unmet = np.where(resisted, 0.0, abs(point.force))
    for cones in system.cones:
        at = cones.index
        pushed = -(give * point.force)[at] / scale.sizes[at]
        unmet[at] = abs(cones.in_units(scale.sizes).project_dual(pushed)) * scale.forces[at]
    return unmet


def _balance(K: Linearization, point: Point, start: Scale) -> Scale:
    least, push = np.maximum(abs(point.y), _TINY), abs(point.force)
    sizes = np.maximum(start.sizes, least)
    for _ in range(12):
        mean = K.reach(sizes) / K.counts
        # Solve size * (mean force + push) = energy, as if the neighbours moved in step with this size.
        wanted = 2 * start.energy / (push + np.hypot(push, 2 * np.sqrt(start.energy * mean / sizes)))
        wanted = np.clip(np.where(np.isfinite(wanted), wanted, sizes), least, _HUGE)
        change, sizes = wanted / sizes, wanted
        if change.max() < 2 and change.min() > 0.5:
            break
    return Scale(sizes, start.energy)
