"""One solve: the loop that runs the table of stages in `stages.py`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock, TimeLimitReached
from cvxvi.driver import outcome
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.options import Options
from cvxvi.driver.run import Run
from cvxvi.driver.stages import STAGES, Phase, Stage
from cvxvi.driver.start import Guess
from cvxvi.driver.state import Ending, Reason, State
from cvxvi.errors import Breakdown, ModelError
from cvxvi.model.instance import Instance
from cvxvi.progress import Progress
from cvxvi.result import Result


def solve(
    instance: Instance,
    options: Options,
    guess: Guess,
    cache: SolveCache,
    began: float,
    stages: Sequence[Stage] = STAGES,
) -> tuple[Result, Array | None]:
    """Return the result, and the primal-dual vector w of its point if it has one.

    Args:
        instance: The compiled model at the Parameters' current values.
        options: The arguments of `Problem.solve`.
        guess: What is known of the start.
        cache: What earlier solves of the model have left.
        began: The reading of `time.perf_counter()` from which the time limit counts.
        stages: The attempts. Unless one of them is repeated, the last in the first phase must end the run.

    Raises:
        SolverError: If the run fails. This, Ctrl-C and a callback's exception carry the best point as
            `.result`.
    """
    limit = math.inf if options.time_limit is None else options.time_limit
    run = Run(instance, options, guess, cache, Clock(limit, began))
    state = State()
    run.monitor.open()
    try:
        with Progress(partial(_describe_progress, run, state), shown=False if options.verbose else None):
            _run_stages(stages, run, state)
    except TimeLimitReached:
        if state.ending is None:
            state.ending = Ending(Reason.TIME_LIMIT, f"The time limit of {limit:g} s was reached")
    except (ModelError, Warning):
        raise
    except BaseException as error:
        raise outcome.interrupted(run, state, error) from outcome.cause_of(error)
    return outcome.conclude(run, state)


def _run_stages(stages: Sequence[Stage], run: Run, state: State) -> None:
    def stages_of(phase: Phase) -> list[Stage]:
        return [stage for stage in stages if stage.phase is phase]

    def is_over() -> bool:
        return state.ending is not None or state.residual <= run.options.tol

    for stage in stages_of(Phase.OPENING):
        if state.ending is None:
            _run_stage(stage, run, state)
    for stage in stages_of(Phase.FIRST):
        if not is_over():
            _run_stage(stage, run, state)
    while not is_over():
        for stage in stages_of(Phase.REPEATED):
            if not is_over():
                _run_stage(stage, run, state)
    for stage in stages_of(Phase.CLOSING):
        _run_stage(stage, run, state)


def _run_stage(stage: Stage, run: Run, state: State) -> None:
    """Run the stage if its conditions hold."""
    try:
        for condition in stage.when:
            if not condition(run, state):
                return
        if stage.phase is not Phase.OPENING:
            run.clock.check()
        state.stage = stage.name
        stage.action(run, state)
    except Breakdown as cause:
        if state.ending is None:
            state.ending = Ending(Reason.FAILED, str(cause))
    except MemoryError as refusal:  # `TooLarge`, or an allocation that NumPy could not make
        if stage.is_essential:
            raise
        run.monitor.say(f"Skipped: {refusal}")
        state.refusal = str(refusal)


def _describe_progress(run: Run, state: State) -> str:
    history = run.monitor.history
    residual = min(state.residual, history[-1].residual) if history else math.inf
    counts = f"{state.iterations} iterations, {run.monitor.newton_steps} Newton steps"
    return f"cvxvi: {run.clock.elapsed:.0f} s, residual {residual:.1e}, {counts}: {state.stage}"
