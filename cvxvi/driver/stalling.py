"""Decides whether a run is getting nowhere, and says why.

The method runs in rounds, each twice as long as the last, and each round is compared with those before it.
The residual alone cannot judge a round. Far from a solution it stays near 1 while the iterates approach, and
along a ray it falls while they leave. So the merit and the size of the iterates are read as well.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cvxvi.driver import diagnosis
from cvxvi.driver.run import INACCURATE, Run
from cvxvi.driver.state import Ending, Reason, Round, State
from cvxvi.kkt.system import Point


@dataclass(frozen=True)
class StallSettings:
    """When a run is given up. A size is the largest entry of w in the data's scaling.

    Attributes:
        gain: A fall by this share in one round is a gain.
        growth: A quantity grows if a round multiplies it by this. One that is proportional to the number of
            iterations is doubled.
        merit_floor: The merit guides no further than this. An F that only tends to zero takes it lower.
        idle_rounds: So many rounds without a gain end a run. Two are its last three quarters.
        least_iterations: They end no shorter run, since an adaptive step needs time to settle.
        least_iterations_alone: The same without Newton steps, whose failure is evidence too.
        least_iterations_near: The same for a nearly solved problem, to which Newton steps add no digit.
        most_unmoved: The iterations that may leave x as it is. An adaptive step grows a millionfold in them.
        poor_residual: A run that is above this after `least_iterations` will be long even if it converges.
        large: Iterates that grow beyond this size are running off, and a ray is sought.
        far: Iterates that grow beyond this size make no gain, however their merit falls.
        overflowing: Where F is not finite at this size, it has overflowed.
        diverged: This size is beyond any solution that could be checked, and short of overflow.
    """

    gain: float = 0.05
    growth: float = 1.5
    merit_floor: float = 1e-10
    idle_rounds: int = 2
    least_iterations: int = 100
    least_iterations_alone: int = 500
    least_iterations_near: int = 10
    most_unmoved: int = 20
    poor_residual: float = 1e-2
    large: float = 1e2
    far: float = 1e5
    overflowing: float = 1e8
    diverged: float = 1e60


SETTINGS = StallSettings()


def observe_iterate(run: Run, state: State) -> None:
    """Note the merit and the move of the last iterate, and set `state.failure` if the method cannot go on."""
    assert state.method is not None
    point = state.method.point
    state.least_merit = min(state.least_merit, float(np.linalg.norm(run.natural_residual(point))))
    state.path_length += state.method.last_move
    state.unmoved = state.unmoved + 1 if state.method.last_move == 0 else 0
    if not _size(run, point) < SETTINGS.diverged:
        state.failure = "the iterates diverged"
    elif state.unmoved > SETTINGS.most_unmoved:
        state.failure = "progress stalled, since the iterates no longer move"


def close_round(run: Run, state: State) -> None:
    """Record what the round has reached."""
    assert state.method is not None
    point = state.method.point
    merit_fall = 0.0
    distance = 0.0
    if state.rounds:
        last = state.rounds[-1]
        distance = run.distance(point.x, last.x)
        if state.least_merit > SETTINGS.merit_floor:
            merit_fall = math.log(last.least_merit / state.least_merit)
    finished = Round(
        x=point.x,
        size=_size(run, point),
        distance=distance,
        path_length=state.path_length,
        residual=state.residual,
        least_merit=state.least_merit,
        merit_fall=merit_fall,
    )
    state.rounds.append(finished)
    state.path_length = 0.0


def end_if_stalled(run: Run, state: State) -> None:
    """End the run if the method has failed, or if its last rounds have gained nothing."""
    if state.failure:
        state.ending = Ending(Reason.FAILED, state.failure)
        return
    if len(state.rounds) < 2:
        return
    previous, last = state.rounds[-2:]
    state.idle_rounds = 0 if _has_gained(run, previous, last) else state.idle_rounds + 1
    least_iterations = (
        SETTINGS.least_iterations if run.options.uses_newton else SETTINGS.least_iterations_alone
    )
    has_idled = state.idle_rounds >= SETTINGS.idle_rounds and state.iterations >= least_iterations
    if not has_idled and not (run.options.uses_newton and _is_at_best_accuracy(state)):
        return
    # After a few iterations, growth may only be the approach to a nearly known solution.
    is_diverging = _grows(previous.size, last.size) and (has_idled or last.size > SETTINGS.large)
    if is_diverging and last.distance > 1:
        direction = diagnosis.describe_direction(run, last.x - previous.x)
        detail = f"the iterates diverged along {direction}, so there may be no solution"
    else:
        detail = f"progress stalled after {state.iterations} iterations"
    state.ending = Ending(Reason.FAILED, detail)


def suggests_ray(state: State) -> bool:
    """Whether the iterates are running off, or still move outward after a long run with little gain."""
    if len(state.rounds) < 2:
        return False
    previous, last = state.rounds[-2:]
    if last.size > SETTINGS.large and _grows(previous.size, last.size):
        return True
    is_long = state.iterations >= SETTINGS.least_iterations
    return is_long and last.size > previous.size and last.residual > SETTINGS.poor_residual


def may_have_overflowed(run: Run, point: Point) -> bool:
    return _size(run, point) > SETTINGS.overflowing


def _has_gained(run: Run, previous: Round, last: Round) -> bool:
    is_growing = _grows(previous.size, last.size)
    if is_growing and last.size > SETTINGS.far:
        return False
    if last.merit_fall > SETTINGS.gain or _converges_linearly(previous, last):
        return True
    if _falls(previous.residual, last.residual) and not is_growing:
        return True
    # Where F is constant, the method crosses C at a steady speed and a constant merit. Newton steps do not
    # need it to.
    is_straight = last.distance > last.path_length / 2
    is_crossing = is_straight and _grows(previous.distance, last.distance) and last.size < SETTINGS.large
    return is_crossing and not run.options.uses_newton


def _converges_linearly(previous: Round, last: Round) -> bool:
    """At any linear rate, however slow, a round of twice the length lowers log(merit) twice as much."""
    return _grows(previous.merit_fall, last.merit_fall)


def _is_at_best_accuracy(state: State) -> bool:
    """Whether the problem is nearly solved, and neither the round nor its Newton steps improved it."""
    previous, last = state.rounds[-2:]
    if state.residual >= INACCURATE or state.iterations < SETTINGS.least_iterations_near:
        return False
    if _falls(last.residual, state.residual):
        return False
    is_converging = _converges_linearly(previous, last) or _falls(previous.residual, last.residual)
    return not is_converging or _grows(previous.size, last.size)


def _falls(before: float, after: float) -> bool:
    return after < (1 - SETTINGS.gain) * before


def _grows(before: float, after: float) -> bool:
    return before > 0 and after > SETTINGS.growth * before


def _size(run: Run, point: Point) -> float:
    return float(abs(point.w / run.data_scale.columns).max())
