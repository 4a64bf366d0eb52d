"""Measures a method's iterates, cheaply while they are far from the end."""

from __future__ import annotations

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.residual import Gauge, Measured
from cvxvi.methods.base import Step
from cvxvi.model.instance import Instance


class Judge:
    """A yardstick needs a Jacobian. So it is renewed only after a move or a gain, and before `optimal`."""

    def __init__(self, instance: Instance, gauge: Gauge, tol: float) -> None:
        self._instance, self._gauge, self._tol = instance, gauge, tol
        self._peak, self._count = gauge.data.sizes, 0
        self._fresh = 1.0  # the residual when the yardstick was last renewed

    def __call__(self, step: Step, last: Measured) -> Measured:
        self._peak, self._count = np.maximum(self._peak, abs(last.point.y)), self._count + 1
        measured = self._measure(np.concatenate([step.x, step.full[len(step.x) :]]), step.F, last)
        if step.trial is not None and measured.residual > self._tol:
            trial = self._measure(step.trial.full.copy(), None, measured)
            return trial if trial.residual <= self._tol else measured
        return measured

    def _measure(self, y: Array, F: Array | None, last: Measured) -> Measured:
        system, gauge, yardstick = self._instance.system, self._gauge, last.yardstick
        rows, scale, N = self._instance.inequalities, yardstick.scale, system.N
        if rows.stop > rows.start:  # the distance leaves a little force on rows that are slack
            slack = (system.h - system.G.matrix @ y[:N]) / scale.forces[N:]
            y[N:][rows] *= (y[N:] / scale.sizes[N:] >= slack)[rows]
        point = system.at(y, F)
        if not point.is_finite:
            return Measured(point, 1.0, yardstick)
        rough = yardstick.measure(point)
        stale = rough.residual < 0.03 * self._fresh or np.any(abs(y - yardstick.y) > 0.2 * yardstick.lengths)
        if rough.residual > self._tol and not (stale and self._count % self._instance.F.jacobian_cost == 0):
            return rough
        measured = gauge.measure(point)
        self._fresh = measured.residual
        if measured.residual > self._tol and measured.yardstick.scale.energy < 1e-12 * gauge.data.energy:
            return gauge.snapped(point, self._peak, self._tol) or measured
        return measured
