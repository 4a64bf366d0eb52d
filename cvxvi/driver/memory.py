"""What one solve leaves for the next."""

from __future__ import annotations

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.residual import Gauge, Measured
from cvxvi.kkt.system import Point
from cvxvi.model.instance import Instance
from cvxvi.prox.prox import SubproblemCache


class Memory:
    def __init__(self) -> None:
        self.subproblems = SubproblemCache()
        self._gauge: tuple[Instance, Gauge] | None = None
        self._convex: tuple[Instance, Array] | None = None

    def gauge(self, instance: Instance, origin: Point) -> Gauge:
        """The data's scale is found again only when the data have changed by much."""
        if self._gauge is not None and instance.differs_only_in_offsets(self._gauge[0]):
            old = self._gauge[1]
            allowed = 0.3 * abs(old.origin.force) + 1e-3 * old.data.forces
            if np.array_equal(origin.y, old.origin.y) and np.all(
                abs(origin.force - old.origin.force) <= allowed
            ):
                return Gauge(instance.system, origin, old.data)
        self._gauge = instance, Gauge(instance.system, origin)
        return self._gauge[1]

    def note_monotone(self, instance: Instance, at: Measured) -> None:
        self._convex = instance, at.point.x

    def seemed_monotone(self, instance: Instance, at: Measured) -> bool:
        """Whether F's Jacobian showed no negative curvature at about this point."""
        if self._convex is None or not instance.differs_only_in_offsets(self._convex[0]):
            return False
        x = at.point.x
        near = np.all(abs(x - self._convex[1]) <= 0.2 * at.yardstick.scale.sizes[: len(x)])
        return instance.F.is_affine or bool(near)
