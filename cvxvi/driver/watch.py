"""Watches a run for evidence that F is not monotone, and warns once."""

from __future__ import annotations

import warnings

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.driver.memory import Memory
from cvxvi.driver.oracle import ModelOracle
from cvxvi.driver.start import Start
from cvxvi.errors import Breakdown, NonMonotoneWarning, stacklevel
from cvxvi.evidence import monotonicity
from cvxvi.evidence.feasibility import Infeasible
from cvxvi.kkt.residual import Measured
from cvxvi.kkt.system import Magnitudes
from cvxvi.model.instance import Instance


class Watch:
    def __init__(self, instance: Instance, start: Start, oracle: ModelOracle, memory: Memory) -> None:
        self._instance, self._start, self._oracle, self._memory = instance, start, oracle, memory
        self.has_warned = False

    def compare(self, new: Measured, old: Measured) -> None:
        self._compare(new.point.x, new.point.F, old.point.x, old.point.F, new)

    def probe(self, at: Measured) -> None:
        """Try pairs of points of C where F's Jacobian suggests them."""
        instance, start, x = self._instance, self._start, at.point.x
        if self.has_warned or self._memory.seemed_monotone(instance, at):
            return
        if (direction := monotonicity.suspect_direction(instance.system, at)) is None:
            self._memory.note_monotone(instance, at)
            return
        try:
            for inward, length in ((0.05, 0.05), (0.5, 0.1), (0.05, 0.001)):
                base = x + inward * (start.centre[: len(x)] - x)
                a, b = (start.nearest(self._oracle, base + side * length * direction) for side in (1, -1))
                self._compare(a, self._oracle.F(a), b, self._oracle.F(b), at)
                if self.has_warned:
                    return
        except (Breakdown, Infeasible):  # no such points were to be had, which is no evidence either way
            return

    def bends_back(self, at: Measured) -> bool:
        """Whether a nonlinear F has negative curvature here, or has faded to nothing."""
        system, faded = self._instance.system, at.yardstick.faded
        if system.is_affine:
            return False
        if faded is not None and faded.lost.any():
            return True
        return monotonicity.suspect_direction(system, at) is not None

    def follow(self, at: Measured, ray: Array) -> None:
        """Try the pairs of neighbours along a ray of C. F may rise and fall again between far samples."""
        n, system = len(ray), self._instance.system
        last, slopes = (at.point.x, at.point.F), Magnitudes(system.F.jacobian(at.point.x))
        for length in np.geomspace(1e-15, 1e9, 300) / abs(ray / at.yardstick.scale.sizes[:n]).max():
            x = np.clip(at.point.x + length * ray, system.lower[:n], system.upper[:n])
            if self.has_warned or not np.isfinite(F := system.F(x)).all():
                return
            terms = at.yardstick.forces[:n] + slopes.times(abs(x))
            self._warn(monotonicity.violation(x, F, *last, terms))
            last = x, F

    def _compare(self, a: Array, Fa: Array, b: Array, Fb: Array, near: Measured) -> None:
        self._warn(monotonicity.violation(a, Fa, b, Fb, near.yardstick.forces[: len(a)]))

    def _warn(self, evidence: str) -> None:
        if evidence and not self.has_warned:
            self.has_warned = True
            message = (
                f"F is not monotone: {evidence}. Check its signs. The run may fail. An optimal point solves "
                "the inequality, but in a game it may be only stationary."
            )
            warnings.warn(message, NonMonotoneWarning, stacklevel=stacklevel())
