"""The order of attempts: everything that a solve may try, as one table.

`solve.py` reads `STAGES` from the top, and skips a stage unless all its conditions hold. The phase of a stage
says how often it is reached. By default the proximal method runs only if all the first Newton stages fail.

A stage of Newton steps fixes only the start. The kinds of step that are tried from a start are listed in
`newton/attempt.py`. After the last stage, `Problem._run` checks the status against the declared model.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from cvxvi.driver import certification, continuation, iteration, newton_stages, stalling
from cvxvi.driver.run import Run
from cvxvi.driver.state import Reason, State
from cvxvi.newton import attempt, splitting


class Phase(enum.Enum):
    """When a stage is reached. A point passes when its residual is within the tolerance."""

    OPENING = enum.auto()  # once, even if the start passes
    FIRST = enum.auto()  # once, unless a point has passed or the run has ended
    REPEATED = enum.auto()  # in rounds, until a point passes or the run ends
    CLOSING = enum.auto()  # once, however the run ended, unless its time is up


@dataclass(frozen=True)
class Stage:
    """One attempt.

    Attributes:
        phase: When the stage is reached.
        name: What `verbose` and the line of progress call it.
        action: Does the work, and writes what it finds to the state.
        when: The conditions under which it runs.
        is_essential: Whether the solve is refused if the stage does not fit in memory. Any other stage that
            does not fit is skipped.
    """

    phase: Phase
    name: str
    action: Callable[[Run, State], None]
    when: Sequence[Callable[[Run, State], bool]] = ()
    is_essential: bool = False


def newton_allowed(run: Run, state: State) -> bool:
    return run.options.uses_newton


def backend_named(run: Run, state: State) -> bool:
    return run.options.backend.named and run.options.max_iters > 0


def no_backend_named(run: Run, state: State) -> bool:
    return not run.options.backend.named


def history_is_empty(run: Run, state: State) -> bool:
    return not run.monitor.history


def start_given(run: Run, state: State) -> bool:
    return run.start.is_given


def has_iterate(run: Run, state: State) -> bool:
    return state.method is not None and state.method.point.is_finite


def no_cones(run: Run, state: State) -> bool:
    return not run.system.cones


def no_costly_cones(run: Run, state: State) -> bool:
    return not splitting.has_costly_cones(run.system)


def is_affine(run: Run, state: State) -> bool:
    return run.system.is_affine


def start_matters(run: Run, state: State) -> bool:
    """On a monotone affine problem, interior-point steps that fail from one start fail from any."""
    if not run.system.is_affine:
        return True
    return attempt.has_negative_curvature(run.system, run.start.origin, run.data_scale)


def passed_without_newton(run: Run, state: State) -> bool:
    """The start or an iterate of the method has passed, with a residual above zero."""
    if state.ending is not None or state.residual == 0:
        return False
    return run.monitor.history[state.best_record].kind != "newton"


def passed_only_beside_own_terms(run: Run, state: State) -> bool:
    """The point's errors are small beside its own terms, but not beside the data, as far along a ray."""
    return state.ending is None and state.best is not None and state.best.against_data > run.options.tol


def gave_up(run: Run, state: State) -> bool:
    """The method has failed, or has reached `max_iters` after at least one round."""
    if state.ending is None:
        return False
    if state.ending.reason is Reason.ITERATION_LIMIT:
        return state.last_round is not None
    return state.ending.reason is Reason.FAILED


def no_solution_suspected(run: Run, state: State) -> bool:
    """Newton steps have just failed, or the iterates seem to follow a ray.

    A run of the method alone that converges meets neither, so it spends no time on certificates.
    """
    return run.options.uses_newton or stalling.suggests_ray(run, state)


STAGES = (
    Stage(
        Phase.OPENING,
        "pivoting from the last solution",
        continuation.from_last_solution,
        when=[newton_allowed, no_backend_named, continuation.applies],
    ),
    Stage(Phase.OPENING, "the start", iteration.record_start, when=[history_is_empty], is_essential=True),
    Stage(
        Phase.OPENING,
        "one iteration through the named backend",
        iteration.run_round,
        when=[backend_named],
        is_essential=True,
    ),
    Stage(
        Phase.FIRST,
        "Newton steps from the given start",
        newton_stages.from_given_start,
        when=[newton_allowed, start_given],
    ),
    Stage(
        Phase.FIRST,
        "Newton steps from the named backend's iterate",
        newton_stages.from_iterate,
        when=[newton_allowed, has_iterate],
    ),
    Stage(
        Phase.FIRST,
        "Newton steps from the default start",
        newton_stages.from_default_start,
        when=[newton_allowed],
    ),
    Stage(Phase.FIRST, "search for a certificate", certification.certify, when=[newton_allowed]),
    Stage(
        Phase.FIRST,
        "Newton steps from the corner of the bounds",
        newton_stages.from_corner,
        when=[newton_allowed, is_affine],
    ),
    Stage(
        Phase.FIRST,
        "Newton steps of other kinds from the default start",
        newton_stages.by_fallback_methods,
        when=[newton_allowed],
    ),
    Stage(
        Phase.FIRST,
        "regularised Newton steps from the given start",
        newton_stages.regularised_from_given_start,
        when=[newton_allowed, start_given, no_cones],
    ),
    Stage(
        Phase.FIRST,
        "Newton steps from other starts",
        newton_stages.from_restarts,
        when=[newton_allowed, start_matters],
    ),
    # This one looks for a ray toward the point at which the stages since the last search ended.
    Stage(Phase.FIRST, "search for a certificate", certification.certify, when=[newton_allowed]),
    # The rounds end after 5, 13, 29, 61, ... iterations in all, so each is twice as long as the last.
    Stage(Phase.REPEATED, "iterations of the method", iteration.run_round, is_essential=True),
    Stage(
        Phase.REPEATED,
        "Newton steps from the method's iterate",
        newton_stages.from_iterate,
        when=[newton_allowed, has_iterate],
    ),
    Stage(Phase.REPEATED, "search for a certificate", certification.certify, when=[no_solution_suspected]),
    Stage(Phase.REPEATED, "review of progress", stalling.end_if_stalled),
    Stage(
        Phase.CLOSING,
        "Newton steps for the last digits",
        newton_stages.polish,
        when=[newton_allowed, passed_without_newton, no_costly_cones],
    ),
    Stage(
        Phase.CLOSING,
        "search for a certificate against the solution",
        certification.certify_against_best,
        when=[passed_only_beside_own_terms],
    ),
    Stage(Phase.CLOSING, "last search for a certificate", certification.certify, when=[gave_up]),
    Stage(Phase.CLOSING, "keeping the solution", continuation.remember_solution),
)
