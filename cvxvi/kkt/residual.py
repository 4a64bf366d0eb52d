"""The residual: how far a point is from the optimality conditions, entry by entry and free of units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System

_FLOOR = 1e-4  # an entry counts as at least this share of its natural size
_CONE_FLOOR = 1e-2  # a projection mixes a cone's entries, so their rounding errors are shared
_CANCELLATION = 1e2  # terms that cancel count for at most this multiple of the forces in the data


@dataclass
class Yardstick:
    """What each coordinate, and each force, is measured against near the point y."""

    system: System
    y: Array
    scale: Scale
    lengths: Array
    forces: Array

    def errors(self, point: Point) -> Array:
        """For each coordinate, the smaller of its force and its way to the resisting bound, both relative."""
        system, y, force = self.system, point.y, point.force
        room = np.where(force > 0, y - system.lower, system.upper - y)
        errors = np.minimum(abs(force) / self.forces, abs(room) / self.lengths)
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

    def residual(self, point: Point) -> float:
        return float(self.errors(point).max()) if point.is_finite else np.inf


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
        yardstick = self.yardstick(point, guess)
        return Measured(point, yardstick.residual(point), yardstick)

    def yardstick(self, point: Point, guess: Scale | None = None) -> Yardstick:
        system, data, y = self.system, self.data, point.y
        K = system.linearize(y)
        scale = scaling.from_point(system, K, point, guess or data)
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
        return Yardstick(system, y, scale.conformed(system), lengths, forces)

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
