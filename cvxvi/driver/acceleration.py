"""The phase that tries to finish with Newton steps. The method's own iterates never change because of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from cvxvi.driver.iteration import STOPPED
from cvxvi.driver.state import INACCURATE, Run, State
from cvxvi.kkt import scaling
from cvxvi.newton import attempt, fischer_burmeister, multipliers, semismooth, starts
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search

_POLISH_STEPS = 4  # from a point that already passes
_FUTILE_ATTEMPTS = 4  # after so many, a nearly solved problem has shown that no more digits are to be had


def accelerate(run: Run, state: State) -> State:
    tol = run.options.tol
    search = Search(run.system, run.data_scale, tol, run.clock, run.monitor.newton_step)
    if state.best is not None and state.residual <= tol:
        search.best = state.best
        semismooth.run(search, state.best.point, state.best.scale, _POLISH_STEPS, patience=0.5)
    else:
        for start in _tries(run, state, search):
            if search.is_finished:
                break
            run.monitor.say(f"Newton steps from {start}")

    found, attempts = search.best, state.attempts + 1
    is_kept, reason = _judgement(run, state, found)
    run.monitor.say(f"Newton point {'kept' if is_kept else 'dropped'}: {reason}")
    if found is not None and is_kept:
        stop = run.monitor.record(found.residual, 0.0, "newton", lambda: found.point.x)
        state = replace(state, best=found, ending=STOPPED if stop else None)
    has_failed = state.residual > tol
    is_futile = tol < state.residual < INACCURATE and attempts >= _FUTILE_ATTEMPTS and not is_kept
    return replace(
        state,
        attempts=attempts,
        newton_is_due=has_failed and attempts == 1,  # restarts follow, unless a certificate is found first
        certificate_is_due=has_failed,
        last_point=search.last_point or state.last_point,
        failure=state.failure or ("progress stalled" if is_futile else ""),
    )


def _tries(run: Run, state: State, search: Search) -> Iterator[str]:
    """Names each start, and runs Newton steps from it if the caller comes back for more."""
    system, start, method = run.system, run.start, state.method
    if state.attempts == 0 and start.is_given:
        yield "the given start"
        point = start.rough or start.feasible
        scale = scaling.from_point(system, point, run.data_scale)
        if not start.has_multipliers:
            point = multipliers.estimate(search, point, scale)
            if system.size > system.n:
                scale = search.consider(point, scaling.from_point(system, point, scale)).scale
        attempt.run(search, point, scale, warm=True)
    if method is not None and method.point.is_finite and state.attempts != 1:
        yield "the method's iterate"
        attempt.run(search, method.point, scaling.from_point(system, method.point, run.data_scale), warm=True)
    if state.attempts == 0:
        yield "the default start"
        attempt.run(search, start.origin, run.data_scale, warm=False)
        if search.has_diverged and system.is_affine:  # the start, one unit from the bounds, may be to blame
            yield "the corner of the bounds"
            attempt.from_corner(search)
    if state.attempts == 1:
        yield "the default start, by other kinds of step"
        attempt.fallback_methods(search, start.origin, run.data_scale)
    if state.attempts == 1 and start.is_given and not system.cones:
        yield "the given start, regularised"
        fischer_burmeister.run(search, start.rough or start.feasible, run.data_scale, regularised=True)
    if state.attempts == 1 and (
        not system.is_affine or attempt.has_negative_curvature(system, start.origin, run.data_scale)
    ):
        for point in starts.restarts(system, seed=0):
            yield "a restart"
            attempt.run(search, point, scaling.from_data(system, point), warm=True)


def _judgement(run: Run, state: State, found: Candidate | None) -> tuple[bool, str]:
    """Whether the point replaces the best so far, and why."""
    if found is None:
        return False, "the steps came near no solution"
    if (
        found is state.best
        or run.better(state.best, found) is not found
        or found.residual == state.residual < 1
    ):
        return False, f"its residual {found.residual:.1e} is no gain"
    if found.residual <= run.options.tol:
        return True, "it solves the problem"
    if not run.feasible_set.contains(found.point.w[: run.system.N]):
        return False, "it lies outside C"
    return True, "it is the best point of C so far"
