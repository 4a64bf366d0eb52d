"""Watches a run for evidence that F is not monotone, and warns once."""

from __future__ import annotations

import warnings

from cvxvi.calculus.matrices import Array
from cvxvi.driver.memory import Memory
from cvxvi.driver.oracle import ModelOracle
from cvxvi.driver.start import Start
from cvxvi.errors import Breakdown, NonMonotoneWarning, stacklevel
from cvxvi.evidence import monotonicity
from cvxvi.evidence.feasibility import Infeasible
from cvxvi.kkt.residual import Measured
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

    def _compare(self, a: Array, Fa: Array, b: Array, Fb: Array, near: Measured) -> None:
        if not self.has_warned and (
            found := monotonicity.violation(a, Fa, b, Fb, near.yardstick.forces[: len(a)])
        ):
            self.has_warned = True
            message = f"F is not monotone: {found}. The run may fail, but an optimal point is a solution."
            warnings.warn(message, NonMonotoneWarning, stacklevel=stacklevel())
