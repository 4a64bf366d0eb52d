"""Decides whether a run is getting nowhere, and says why.

The method runs in rounds, each twice as long as the last. Two rounds in a row without a gain end the run. The
residual alone cannot judge a round: it stays near 1 while distant iterates approach a solution, and it falls
while they leave along a ray. So `_has_gained` also reads the merit and the size of the iterates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.driver import diagnosis
from cvxvi.driver.run import INACCURATE, Run
from cvxvi.driver.state import Ending, Reason, Round, State
from cvxvi.errors import Breakdown
from cvxvi.kkt.system import Point
from cvxvi.newton import attempt
from cvxvi.proximal.steps import is_adaptive


@dataclass(frozen=True)
class StallSettings:
    """A size is the largest entry of w in the data's scaling."""

    gain: float = 0.05  # the least relative change in a round that counts
    growth: float = (
        1.5  # what is proportional to the number of iterations doubles in a round, so exceeds this
    )
    merit_floor: float = (
        1e-10  # an F that only tends to zero lowers the merit for ever, so below this is no gain
    )
    least_iterations: int = 100  # an adaptive step needs time to settle
    least_iterations_alone: int = 500  # without Newton steps, whose failure is evidence too
    large: float = 1e2  # iterates that grow beyond this size suggest a ray
    far: float = 1e5  # beyond this size, growth is no gain, and an F that is not finite has overflowed
    diverged: float = 1e60  # this size is beyond any solution that could be checked, and short of overflow


SETTINGS = StallSettings()


def observe_iterate(run: Run, state: State, point: Point, previous: Point) -> None:
    """Note the merit and the move of a new iterate. Raises `Breakdown` if it is about to overflow."""
    state.path_length += _scaled_length(run, point.x - previous.x)
    state.least_merit = min(state.least_merit, run.merit(point))
    if not scaled_size(run, point) < SETTINGS.diverged:
        raise Breakdown("the iterates diverged")


def end_if_stalled(run: Run, state: State) -> None:
    """Record the round that has just ended, and end the run if it is getting nowhere."""
    assert state.method is not None
    point = state.method.point
    size = scaled_size(run, point)
    path_length = state.path_length
    state.path_length = 0.0
    previous = state.last_round
    if previous is None:
        state.last_round = Round(point.x, size, state.residual, state.least_merit)
        return
    move = point.x - previous.x
    distance = _scaled_length(run, move)
    merit_fall = 0.0
    if state.least_merit > SETTINGS.merit_floor:
        merit_fall = math.log(previous.least_merit / state.least_merit)
    residual = min(state.residual, previous.residual)
    last = Round(point.x, size, residual, state.least_merit, distance, merit_fall)
    has_gained = _has_gained(run, previous, last, is_straight=distance > path_length / 2)
    last.is_idle = not has_gained and not _must_converge(run, point, previous, last)
    state.last_round = last

    least_iterations = (
        SETTINGS.least_iterations if run.options.uses_newton else SETTINGS.least_iterations_alone
    )
    has_idled = previous.is_idle and last.is_idle and state.iterations >= least_iterations
    if not has_idled and not (run.options.uses_newton and _is_at_best_accuracy(previous, last)):
        return
    detail = f"progress stalled after {state.iterations} iterations"
    # After only a few iterations, growth may be the approach to a solution that is nearly known.
    if _grows(previous.size, size) and distance > 1 and (has_idled or size > SETTINGS.large):
        direction = diagnosis.describe_direction(run, move)
        detail = f"the iterates diverged along {direction}, so there may be no solution"
    state.ending = Ending(Reason.FAILED, detail)


def suggests_ray(run: Run, state: State) -> bool:
    """Whether the iterates are large and growing fast, or still growing after many iterations."""
    if state.method is None or state.last_round is None:
        return False
    size = scaled_size(run, state.method.point)
    if state.iterations >= SETTINGS.least_iterations:
        return size > (1 + SETTINGS.gain) * state.last_round.size
    return size > SETTINGS.large and _grows(state.last_round.size, size)


def scaled_size(run: Run, point: Point) -> float:
    return float(abs(point.w / run.data_scale.columns).max())


def _scaled_length(run: Run, move: Array) -> float:
    return float(np.linalg.norm(move / run.data_scale.columns[: len(move)]))


def _has_gained(run: Run, previous: Round, last: Round, is_straight: bool) -> bool:
    is_growing = _grows(previous.size, last.size)
    if is_growing and last.size > SETTINGS.far:
        return False
    # At any linear rate, however slow, a round of twice the length lowers log(merit) twice as much.
    if last.merit_fall > SETTINGS.gain or _grows(previous.merit_fall, last.merit_fall):
        return True
    if _falls(previous.residual, last.residual) and not is_growing:
        return True
    # Where F is constant, so is the merit, and the method moves in a straight line at a steady speed.
    # Newton steps would cross such a region at once.
    is_steady = is_straight and _grows(previous.distance, last.distance)
    return is_steady and last.size < SETTINGS.large and not run.options.uses_newton


def _must_converge(run: Run, point: Point, previous: Round, last: Round) -> bool:
    """Whether the convergence theorem seems to apply, so that a plateau in the merit will end.

    Bounded iterates of an adaptive method converge if F is monotone and continuous. At a jump they stop.
    With Newton steps allowed, such a problem would have been solved by them.
    """
    if run.options.uses_newton:
        return False
    is_above_rounding = (
        last.residual >= INACCURATE and min(last.distance, last.least_merit) > SETTINGS.merit_floor
    )
    if not is_adaptive(run.options.method) or not is_above_rounding or _grows(previous.size, last.size):
        return False
    return not attempt.has_negative_curvature(run.system, point, run.data_scale)


def _is_at_best_accuracy(previous: Round, last: Round) -> bool:
    """Whether the problem is nearly solved, and the round has neither improved on that nor come closer."""
    if last.residual >= INACCURATE:
        return False
    has_improved = _falls(previous.residual, last.residual)
    if _grows(previous.size, last.size):  # The residual also falls along a ray.
        return not has_improved or last.size > SETTINGS.large
    return not has_improved and not _grows(previous.merit_fall, last.merit_fall)


def _falls(before: float, after: float) -> bool:
    return after < (1 - SETTINGS.gain) * before


def _grows(before: float, after: float) -> bool:
    return before > 0 and after > SETTINGS.growth * before
