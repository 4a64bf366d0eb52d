"""What the Newton methods share during one search: the best point so far, a clock, and a damped step."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.residual import Gauge, Measured
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton.linear import LinearSolver


@dataclass
class Search:
    gauge: Gauge
    tol: float
    deadline: float = np.inf
    steps: int = 0
    best: Measured | None = None
    farthest: Point | None = None  # where a run that found nothing ended up
    linear: LinearSolver = field(default_factory=LinearSolver)

    @property
    def residual(self) -> float:
        return np.inf if self.best is None else self.best.residual

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    @property
    def is_over(self) -> bool:
        return self.residual <= self.tol or self.seconds_left <= 0

    def offer(self, point: Point, guess: Scale | None = None) -> Measured:
        measured = self.gauge.measure(point, guess)
        if measured.residual < self.residual:
            self.best = measured
        return measured

    def offer_snapped(self, point: Point, scale: Scale) -> None:
        reference = np.maximum(scale.sizes, self.gauge.data.sizes)
        self.best = self.gauge.snapped(point, reference, self.tol) or self.best


def damped(
    system: System, K: Linearization, point: Point, step: Array, length: float, limit: float, scale: Scale
) -> tuple[Point, float] | None:
    """Shorten the step until the force is finite and strays from its linearisation by less than `limit`."""
    if not np.isfinite(step).all():
        return None
    if system.is_affine:
        trial = system.at(np.clip(point.y + length * step, system.lower, system.upper))
        return (trial, length) if trial.is_finite else None
    slope, free = K @ step, system.lower < system.upper
    for _ in range(40):
        trial = system.at(np.clip(point.y + length * step, system.lower, system.upper))
        stray = np.linalg.norm(free * (trial.force - point.force - length * slope) / scale.forces) / limit
        if stray <= 0.9 * max(length, 0.3) and trial.is_finite:
            return trial, length
        length *= 0.5 if stray < 1e3 else 0.1
    return None
