"""What all kinds of Newton step share: the record of one search, and backtracking for a nonlinear F."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.newton.second_order import ConicSolver


@dataclass
class Search:
    """A search for a solution of one system. Each kind of step offers its points to `consider`.

    Attributes:
        data_scale: The scaling that the model's data suggest.
        tol: The residual, by the status check, at which the search is finished.
        report: It is called before each Newton step, with the kind of step and the merit.
        best: The offered point with the least residual.
        last_point: Where unsuccessful steps ended. It may lie far out along a ray.
        has_diverged: Whether the last point offered was so large that the data are lost in its rounding.
    """

    system: System
    data_scale: Scale
    tol: float
    clock: Clock = field(default_factory=Clock)
    report: Callable[[str, float], None] = lambda kind, merit: None
    linear: LinearSolver = field(default_factory=LinearSolver)
    best: Candidate | None = None
    last_point: Point | None = None
    has_diverged: bool = False

    @cached_property
    def conic(self) -> ConicSolver:
        """The linear solver for a system with second-order cones."""
        return ConicSolver(self.system)

    @property
    def residual(self) -> float:
        return np.inf if self.best is None else self.best.residual

    @property
    def is_finished(self) -> bool:
        """Whether the system is solved, or the time is up."""
        return self.residual <= self.tol or self.clock.seconds_left <= 0

    def assess(self, point: Point, scale: Scale) -> Candidate:
        """Round the point to its nearly active bounds, and run the status check on it."""
        return round_to_candidate(self.system, point, scale, self.data_scale, self.tol)

    def consider(self, point: Point, scale: Scale) -> Candidate:
        """Assess the point, and keep it if it is the best so far."""
        candidate = self.assess(point, scale)
        self.has_diverged = candidate.has_diverged
        if candidate.residual < self.residual:
            self.best = candidate
        return candidate


@dataclass(frozen=True)
class BacktrackingSettings:
    """A step of length α is accepted if its linearisation error is at most η max(α, α₀) times the limit."""

    # η. The rest of the decrease that the linearisation predicts is then achieved.
    error_share: float = 0.9
    # α₀. Without it, no step could cross a jump in the Jacobian.
    min_length: float = 0.3
    # A step is halved, or divided by ten if its error is this many times the limit.
    large_error: float = 1e3
    # After so many trials the step is lost in rounding.
    max_trials: int = 40


SETTINGS = BacktrackingSettings()


def damped_step(
    system: System, K: Linearization, point: Point, step: Array, length: float, limit: float, scale: Scale
) -> tuple[Point, float] | None:
    """Backtrack from `length` until the KKT residual r is finite and near its linearisation.

    The linearisation error of w + αΔ is the scaled 2-norm of r(w + αΔ) - r(w) - αKΔ, and `limit` is the size
    that it is compared with. Returns the new point and α, or None if no length will do.
    """
    if not np.isfinite(step).all():
        return None
    if system.is_affine:
        trial = system.at(np.clip(point.w + length * step, system.lower, system.upper))
        return (trial, length) if trial.is_finite else None
    derivative = K @ step
    is_free = system.lower < system.upper
    for _ in range(SETTINGS.max_trials):
        trial = system.at(np.clip(point.w + length * step, system.lower, system.upper))
        error = trial.kkt_residual - point.kkt_residual - length * derivative
        relative_error = np.linalg.norm(is_free * error / scale.rows) / limit
        if trial.is_finite and relative_error <= SETTINGS.error_share * max(length, SETTINGS.min_length):
            return trial, length
        length /= 2 if relative_error < SETTINGS.large_error else 10
    return None
