"""What the kinds of Newton step share during one attempt: the best point, a clock and a damped step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.second_order import ConicSolver
from cvxvi.linalg.solver import LinearSolver
from cvxvi.newton.candidate import Candidate, round_to_candidate

_MOST_HALVINGS = 40  # of a damped step, which is then lost in rounding
_KEPT_GAIN = 0.1  # the share of a step's promised gain that F's curvature must leave
# A shorter step may stray as much as one of this length, so that a jump in a slope can be crossed.
_SHORT = 0.3
_FAR_OFF = 1e3  # a step that strays this many times too far is cut by ten, not by two


@dataclass
class Search:
    """`data` is the scale of the model's data, and `report` hears of each step, with its kind and merit."""

    system: System
    data_scale: Scale
    tol: float
    clock: Clock = field(default_factory=Clock)
    report: Callable[[str, float], None] = lambda kind, merit: None
    linear: LinearSolver = field(default_factory=LinearSolver)
    best: Candidate | None = None
    last_point: Point | None = None  # where steps that found nothing ended up
    has_diverged: bool = False  # the last point offered was too large for its data to be checked

    @cached_property
    def conic(self) -> ConicSolver:
        return ConicSolver(self.system)

    @property
    def residual(self) -> float:
        return np.inf if self.best is None else self.best.residual

    @property
    def is_finished(self) -> bool:
        return self.residual <= self.tol or self.clock.seconds_left <= 0

    def assess(self, point: Point, scale: Scale) -> Candidate:
        return round_to_candidate(self.system, point, scale, self.data_scale, self.tol)

    def consider(self, point: Point, scale: Scale) -> Candidate:
        candidate = self.assess(point, scale)
        self.has_diverged = candidate.has_diverged
        if candidate.residual < self.residual:
            self.best = candidate
        return candidate


def damped(
    system: System, K: Linearization, point: Point, step: Array, length: float, limit: float, scale: Scale
) -> tuple[Point, float] | None:
    """Shorten the step until the force is finite and strays from its linearisation by less than `limit`."""
    if not np.isfinite(step).all():
        return None
    if system.is_affine:
        trial = system.at(np.clip(point.w + length * step, system.lower, system.upper))
        return (trial, length) if trial.is_finite else None
    slope, free = K @ step, system.lower < system.upper
    for _ in range(_MOST_HALVINGS):
        trial = system.at(np.clip(point.w + length * step, system.lower, system.upper))
        stray = (
            np.linalg.norm(free * (trial.kkt_residual - point.kkt_residual - length * slope) / scale.rows)
            / limit
        )
        if stray <= (1 - _KEPT_GAIN) * max(length, _SHORT) and trial.is_finite:
            return trial, length
        length /= 2 if stray < _FAR_OFF else 10
    return None
