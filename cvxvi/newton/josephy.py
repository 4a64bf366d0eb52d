"""Josephy-Newton steps: each solves the whole linearised problem, here as a gap program with Clarabel.

They are the first choice for small systems with cones, and the last for others. Clarabel's answer has about
half the digits that are wanted, so semismooth steps finish it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton import semismooth
from cvxvi.newton.gap_program import GapProgram
from cvxvi.newton.search import Search, damped_step


@dataclass(frozen=True)
class JosephySettings:
    max_steps: int = 40  # damped steps cross several decades in that many
    min_step_size: float = 1e-9  # the error of the linearised problem's solution, which any step may have
    converged_below: float = 1e-4  # after a step this small, the next linearisation would be the same
    max_stalls: int = 1  # of full steps that cannot lead further, and do not halve the residual
    # The semismooth steps that follow a full step. Each is far cheaper than a Josephy-Newton step.
    finishing_steps: int = 12
    finishing_patience: int = 2


SETTINGS = JosephySettings()


class Move(NamedTuple):
    """A damped step. `size` is that of the full step, in scaled variables."""

    point: Point
    is_full: bool
    size: float


def run(search: Search, point: Point, scale: Scale) -> None:
    """Take steps from the point, and offer the end of each full step to `search`."""
    system = search.system
    stalls = 0
    for _ in range(SETTINGS.max_steps):
        K = system.linearize(point.w)
        admissible = scale.admissible(system)
        target = _solve_linearisation(search, K, point, admissible)
        move = None if target is None else step_towards(system, K, point, target, admissible)
        if move is None:
            return
        point = search.last_point = move.point
        scale = scaling.from_point(system, point, scale)
        if move.is_full:
            previous = search.residual
            has_diverged = search.consider(point, scale).has_diverged
            finish(search, point, scale)
            would_repeat = system.is_affine or move.size < SETTINGS.converged_below or has_diverged
            if would_repeat and search.residual > previous / 2:
                stalls += 1
        if search.is_finished or stalls > SETTINGS.max_stalls:
            return


def step_towards(system: System, K: Linearization, point: Point, target: Array, scale: Scale) -> Move | None:
    """Go towards the solution of the linearised problem, as far as the linearisation holds."""
    step = target - point.w
    residual_change = float(np.linalg.norm(K @ step / scale.rows))
    length = float(np.linalg.norm(step / scale.columns))
    size = max(residual_change, min(length, 1.0), SETTINGS.min_step_size)
    taken = damped_step(system, K, point, step, 1.0, size, scale)
    if taken is None:
        return None
    end, share = taken
    return Move(end, share == 1.0, size)


def finish(search: Search, point: Point, scale: Scale) -> None:
    """Add digits to an approximate solution by semismooth steps."""
    semismooth.run(search, point, scale, SETTINGS.finishing_steps, SETTINGS.finishing_patience)


def _solve_linearisation(search: Search, K: Linearization, point: Point, scale: Scale) -> Array | None:
    """The solution of the linearised problem, if Clarabel finds one."""
    system = search.system
    program = GapProgram.at(system, K, point, scale)
    if program is None:
        return None
    search.report("Josephy", scaling.residual_norm(system, point, scale))
    answer = program.solve(search.clock.seconds_left)
    if answer.infeasible and not system.is_affine:  # F may only be flat at this point
        answer = program.regularised(point.w / scale.columns).solve(search.clock.seconds_left)
    if answer.infeasible or not np.isfinite(answer.x).all():
        return None
    return system.project(answer.x[: system.size] * scale.columns, scale.columns)
