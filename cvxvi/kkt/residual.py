"""The residual: how far a point is from the optimality conditions, entry by entry and free of units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.fading import Faded, own_force
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System

_FLOOR = 1e-4  # an entry counts as at least this share of its natural size
_CONE_FLOOR = 1e-2  # a projection mixes a cone's entries, so their rounding errors are shared
_CANCELLATION = 1e2  # terms that cancel count for at most this multiple of the forces in the data
_SUSPECT = 1e-2  # a residual below this is checked in the point's own scale


@dataclass
class Yardstick:
    """What each coordinate, and each force, is measured against near the point y."""

    system: System
    y: Array
    scale: Scale
    lengths: Array
    forces: Array
    faded: Faded | None = None

    def errors(self, point: Point) -> Array:
        """For each coordinate, the smaller of its force and its way to the resisting bound, both relative."""
        system, y, force = self.system, point.y, point.force
        room = np.where(force > 0, y - system.lower, system.upper - y)
        to_bounds = abs(room) / self.lengths
        errors = np.minimum(abs(force) / self.forces, to_bounds)
        if self.faded is not None:
            at = self.faded.index
            errors[at] = np.maximum(errors[at], self.faded.errors(point, to_bounds))
        for cones in system.cones:
            at = cones.index
            size, strength = self.scale.sizes[at], self.scale.forces[at]
            miss = abs(
                y[at] / size
                - cones.in_units(self.scale.sizes).project_dual(y[at] / size - force[at] / strength)
            )
            errors[at] = np.minimum(
                miss * np.maximum(size / self.lengths[at], strength / self.forces[at]), 1.0
            )
        return errors

    def measure(self, point: Point) -> Measured:
        return Measured(point, float(self.errors(point).max()) if point.is_finite else np.inf, self)


@dataclass
class Measured:
    point: Point
    residual: float
    yardstick: Yardstick


class Gauge:
    """Makes yardsticks for one system. `origin` is a point that owes nothing to the run or its start."""

    def __init__(self, system: System, origin: Point, data: Scale | None = None) -> None:
        self.system, self.origin = system, origin
        if data is not None:
            self.data = data

    @cached_property
    def data(self) -> Scale:
        return scaling.from_data(self.system, self.system.linearize(self.origin.y), self.origin)

    def measure(self, point: Point, guess: Scale | None = None) -> Measured:
        """The answer may hold a neighbour of the point, with zeros for entries that all but vanish."""
        K = self.system.linearize(point.y)
        own = scaling.own_energy(K, point)
        scale = scaling.from_point(self.system, K, point, guess or self.data, own)
        measured = self._yardstick(K, point, scale).measure(point)
        # A guessed scale that is far too large would hide any error, so it is not trusted with a verdict.
        if measured.residual < _SUSPECT and 0 < own < 1e-4 * scale.energy:
            strict = self._yardstick(K, point, scaling.with_energy(K, point, scale, own)).measure(point)
            if strict.residual > measured.residual:
                return self.snapped(point, scale.sizes, measured.residual) or strict
        return measured

    def _yardstick(self, K: Linearization, point: Point, scale: Scale) -> Yardstick:
        system, data, y = self.system, self.data, point.y
        lengths = abs(y) + _FLOOR * scale.sizes
        for cones in system.cones:
            lengths[cones.index] += _CONE_FLOOR * scale.sizes[cones.index]
        own = abs(np.concatenate([system.p, system.h]))
        own[: system.n] += abs(point.F)
        # Without a cap, a point that runs off, or sits on an infinite slope, would have terms so large that
        # any force looks like rounding. Coordinates held by bounds cannot run off, and raise the cap.
        width = system.upper - system.lower
        at_bound = (y <= system.lower) | (y >= system.upper)
        held, free = abs(y) * (at_bound | np.isfinite(width)), own * ~at_bound
        level = max(1.0, (held / data.sizes).max(), (free / data.forces)[: system.N].max())
        terms = np.minimum(K.reach(lengths, symmetric=False), _CANCELLATION * level * K.counts * data.forces)
        forces = np.maximum(np.maximum(own + terms, abs(point.force)), 1e-300)
        for cones in system.cones:
            forces[cones.index] += _CONE_FLOOR * np.minimum(scale.forces, level * data.forces)[cones.index]
        lengths = np.maximum(np.minimum(lengths, width + _FLOOR * abs(y)), 1e-300)
        faded = None
        if not system.is_affine:
            near = (abs(y) + _FLOOR * np.minimum(scale.sizes, data.sizes))[: system.n]
            if faded := Faded.find(system, K, point, near, own_force(system, self.origin)):
                lengths[faded.index] = np.minimum(lengths[faded.index], near[faded.index])
        return Yardstick(system, y, scale.conformed(system), lengths, forces, faded)

    def snapped(self, point: Point, reference: Array, tol: float) -> Measured | None:
        """The point with zeros where it has all but vanished against `reference`, if that is a solution.

        A solution at which every term is zero has no scale of its own, so no point near it has a small
        residual. It has to be hit exactly.
        """
        system, y = self.system, point.y
        vanished = (y != 0) & (abs(y) < 1e-7 * reference) & (system.lower <= 0) & (system.upper >= 0)
        if not vanished.any():
            return None
        point = system.at(np.where(vanished, 0.0, y), None if vanished[: system.n].any() else point.F)
        return measured if point.is_finite and (measured := self.measure(point)).residual <= tol else None
