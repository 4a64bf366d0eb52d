"""Entries of F that have died away, as exp(-x) does far out. Being tiny there does not make a solution."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.system import Linearization, Point, System

_FADED = 1e-6
_UNDERFLOW = 1e-290


@dataclass
class Faded:
    """Coordinates whose own force and slope are a vanishing share of their force at the origin.

    Natural units stretch without limit to suit such a coordinate, so it is also held to the terms that it
    really has: `own` from F and phi, and `held` from the multipliers. `lost` marks those that underflowed.
    """

    system: System
    index: Array
    own: Array
    held: Array
    lost: Array

    @staticmethod
    def find(system: System, K: Linearization, point: Point, lengths: Array, origin: Array) -> Faded | None:
        """`origin` is `own_force` at the origin, and `lengths` are the sizes of x's entries."""
        own = abs(own_force(system, point)) + K.magnitudes.times(lengths)
        if not len(index := np.flatnonzero(own < _FADED * abs(origin))):
            return None
        lost = own[index] < _UNDERFLOW
        held = K.G.magnitudes.transposed_times(abs(point.y[system.N :]))[index]
        return Faded(system, index, own[index], held, lost & (lost.any() and out_of_range(system, point.x)))

    def errors(self, point: Point, to_bounds: Array) -> Array:
        """`to_bounds` is each coordinate's relative distance to the bound that resists its force."""
        at, force = self.index, point.force[self.index]
        alone = np.where(
            self.lost, 1.0, abs(own_force(self.system, point)[at]) / np.maximum(self.own, 1e-300)
        )
        balanced = abs(force) / np.maximum(self.own + self.held, 1e-300)
        errors = np.minimum(np.minimum(alone, balanced), np.minimum(to_bounds[at], 1.0))
        unknown = self.lost & (self.held < _UNDERFLOW) & (self.system.lower < self.system.upper)[at]
        return np.where(unknown, 1.0, errors)


def own_force(system: System, point: Point) -> Array:
    """The force on x without the multipliers."""
    force = point.F + system.p[: system.n]
    return force if point.smooth is None else force + point.smooth


def out_of_range(system: System, x: Array) -> bool:
    """Whether some number overflows or underflows on the way to the force. If none does, a zero is true."""
    events = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        system.F(x)
        if system.smooth is not None:
            system.smooth(x)
    return bool(events)
