"""One solve: a loop over explicit state. Each phase takes the state and returns the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock, TimeLimitReached
from cvxvi.driver import acceleration, certification, iteration, outcome
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.options import Options
from cvxvi.driver.start import Guess
from cvxvi.driver.state import Ending, Reason, Run, State
from cvxvi.errors import Breakdown, ModelError
from cvxvi.model.instance import Instance
from cvxvi.result import Result

Phase = Callable[[Run, State], State]


def solve(
    instance: Instance, options: Options, guess: Guess, memory: SolveCache, began: float
) -> tuple[Result, Array | None]:
    """The result, and the primal-dual vector behind it if it has one.

    Raises:
        SolverError: If the run fails. This, Ctrl-C and a callback's exception carry the best point as
        `.result`.
    """
    limit = math.inf if options.time_limit is None else options.time_limit
    run, state = Run(instance, options, guess, memory, Clock(limit, began)), State()
    phase: Phase = iteration.begin
    while state.ending is None:
        try:
            state = phase(run, state)
        except TimeLimitReached:
            state = replace(state, ending=_time_limit(run))
        except Breakdown as cause:
            state = _after_breakdown(run, state, cause)
        except (ModelError, Warning):
            raise
        except BaseException as error:
            raise outcome.interrupted(run, state, error) from outcome.cause_of(error)
        phase = _next_phase(run, state)
    return outcome.conclude(run, state)


def _next_phase(run: Run, state: State) -> Phase:
    options = run.options
    owes_backend = options.backend.named and state.iterations == 0 < options.max_iters and not state.failure
    is_solved = state.residual <= options.tol and not owes_backend
    if is_solved and not state.newton_is_due:
        return certification.doubt if certification.is_in_doubt(run, state) else _end(Ending(Reason.SOLVED))
    if run.clock.seconds_left <= 0:
        return _end(_time_limit(run))
    if state.certificate_is_due and not is_solved:
        return certification.certify
    if state.newton_is_due:
        return acceleration.accelerate
    if state.failure:
        return _end(Ending(Reason.FAILED, state.failure))
    if state.iterations >= options.max_iters:
        return _end(Ending(Reason.LIMIT, f"The limit of {options.max_iters} iterations was reached"))
    return iteration.iterate


def _after_breakdown(run: Run, state: State, cause: Breakdown) -> State:
    """A certificate may explain it. Otherwise, or after a second one, the run has failed."""
    if state.failure:
        return replace(state, ending=Ending(Reason.FAILED, state.failure))
    return replace(state, failure=str(cause), certificate_is_due=True, newton_is_due=False)


def _time_limit(run: Run) -> Ending:
    return Ending(Reason.LIMIT, f"The time limit of {run.clock.limit:g} s was reached")


def _end(ending: Ending) -> Phase:
    return lambda run, state: replace(state, ending=ending)
