"""Turns the way in which a run ended into a status, a message and a Result."""

from __future__ import annotations

import contextlib
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.clock import Clock, TimeLimitReached
from cvxvi.driver import diagnosis, monotonicity
from cvxvi.driver.monitor import CallbackFailed
from cvxvi.driver.state import INACCURATE, Ending, Reason, Run, State
from cvxvi.errors import NonMonotoneWarning, SolverError, stacklevel
from cvxvi.newton.candidate import Candidate
from cvxvi.result import Result

_ADVICE = "Try another start (x0), method or solver."
# A run that has used up its time may take this share of it again, and at least so many seconds, to find a
# point of C and to describe it.
_GRACE, _LEAST_GRACE = 0.1, 0.1


def conclude(run: Run, state: State) -> tuple[Result, Array | None]:
    """Raises `SolverError` if the run failed."""
    ending, tol, best = state.ending, run.options.tol, state.best
    assert ending is not None
    if ending.reason is Reason.EMPTY:
        return _result(run, state, cp.INFEASIBLE, diagnosis.conflict(run, ending.certificate), None), None
    if ending.reason is Reason.RAY and ending.certificate is not None:
        ray = diagnosis.direction(run, ending.certificate[: run.system.n])
        message = f"There is no solution{ending.detail}: F and phi push x without end along {ray}."
        return _result(run, state, cp.UNBOUNDED, message, None), None

    after = _with_grace(run)
    if ending.reason is Reason.LIMIT and state.residual > tol:
        best = _point_of_C(after, best)
    if best is not None and best.residual > tol:
        best = _measured_afresh(after, best)
    status, message = _status(run, state, ending, np.inf if best is None else best.residual)
    if best is None and status == cp.USER_LIMIT:
        message = f"{ending.detail}, and no point of C was found."
    if best is not None:
        message = " ".join([message, *filter(None, _remarks(after, state, best, status))])
    if status != cp.SOLVER_ERROR:
        return _result(run, state, status, message, best), None if best is None else best.point.w
    error = SolverError(f"{message} {_ADVICE}")
    error.result = _result(run, state, status, str(error), best)
    raise error from run.prox.fault


def interrupted(run: Run, state: State, cause: BaseException) -> BaseException:
    """The exception to raise, with the best point so far as its `result`."""
    error: Any
    if isinstance(cause, CallbackFailed) and cause.__cause__ is not None:
        status, message, error = cp.USER_LIMIT, "The callback raised an exception.", cause.__cause__
    elif isinstance(cause, Exception):
        status, message = cp.SOLVER_ERROR, f"The run failed with {type(cause).__name__}: {cause}"
        error = SolverError(message)
    else:
        status, message, error = cp.USER_LIMIT, "The run was interrupted.", cause
    error.result = _result(run, state, status, message, state.best)
    return error


def cause_of(error: BaseException) -> BaseException | None:
    """The `__cause__` of what `interrupted` returns."""
    if isinstance(error, CallbackFailed) and error.__cause__ is not None:
        return error.__cause__.__cause__
    return error if isinstance(error, Exception) else error.__cause__


def _status(run: Run, state: State, ending: Ending, residual: float) -> tuple[str, str]:
    tol = run.options.tol
    backend_failed = ending.reason is Reason.FAILED and run.options.backend.named and state.iterations == 0
    if residual <= tol and not backend_failed:
        return cp.OPTIMAL, f"The residual {residual:.1e} is within tol = {tol:g}."
    if ending.reason is Reason.LIMIT:
        return cp.USER_LIMIT, f"{ending.detail}, with residual {residual:.1e} above tol = {tol:g}."
    if residual < INACCURATE and not backend_failed:
        return cp.OPTIMAL_INACCURATE, f"The residual {residual:.1e} is above tol = {tol:g}: {ending.detail}."
    return cp.SOLVER_ERROR, f"The run failed at residual {residual:.1e}: {ending.detail}."


def _with_grace(run: Run) -> Run:
    clock = run.clock
    if clock.seconds_left > 0:
        return run
    limit = clock.elapsed + max(_GRACE * clock.limit, _LEAST_GRACE)
    return Run(run.instance, run.options, run.guess, run.memory, Clock(limit, clock.began))


def _point_of_C(run: Run, best: Candidate | None) -> Candidate | None:
    """The best point if it lies in C. Otherwise its projection, or the start's, or the centre."""
    system, region = run.system, run.feasible_set
    if best is not None and region.contains(best.point.w[: system.N]):
        return best
    x = run.guess.x if best is None else best.point.x
    for find in (lambda: None if np.isnan(x).any() else region.nearest(x), lambda: region.centre):
        with contextlib.suppress(TimeLimitReached):
            if (u := find()) is not None and region.contains(u):
                point = system.at(np.clip(np.pad(u, (0, system.size - system.N)), system.lower, system.upper))
                if run.F.jacobian_cost > 1:  # there is no time for a Jacobian by differences
                    return Candidate(point, np.inf, region.scale)
                return replace(run.assess(point), point=point)
    return None


def _measured_afresh(run: Run, best: Candidate) -> Candidate:
    """A residual above the tolerance may have been an estimate."""
    with contextlib.suppress(TimeLimitReached):
        run.clock.check()
        if best.residual < np.inf:
            return replace(best, residual=optimality.errors(run.system, best.point).residual)
    return best


def _remarks(run: Run, state: State, best: Candidate, status: str) -> list[str]:
    """What else the user should know, as far as time allows. Warns if F is not monotone and that matters."""
    remarks: list[str] = []
    if best.residual == np.inf or not best.point.is_finite:
        return remarks
    with contextlib.suppress(TimeLimitReached):
        run.clock.check()
        if status != cp.OPTIMAL:
            remarks.append(diagnosis.worst_conditions(run, best))
        if status in (cp.SOLVER_ERROR, cp.OPTIMAL_INACCURATE):
            remarks.append(diagnosis.singularity(run, best))
        evidence = monotonicity.near(run, best)
        if evidence is None and status != cp.OPTIMAL and state.method is not None:
            evidence = monotonicity.on_the_way(run, best, state.method.point.x)
        if status == cp.OPTIMAL and not run.system.is_affine:
            remarks.append(diagnosis.non_isolation(run, best, has_negative_curvature=evidence is not None))
        if evidence is None:
            return remarks
        remarks.append(evidence.text)
        if evidence.is_mistake or status != cp.OPTIMAL:
            consequence = "" if evidence.is_mistake else " So convergence is not guaranteed."
            warnings.warn(evidence.text + consequence, NonMonotoneWarning, stacklevel=stacklevel())
    return remarks


def _result(run: Run, state: State, status: str, message: str, best: Candidate | None) -> Result:
    run.monitor.close(f"{status}: {message}")
    values = run.instance.no_values()
    if best is not None:
        values.update((block.variable.id, block.unpack(best.point.x)) for block in run.instance.layout.blocks)
        duals = run.instance.duals(best.point, is_solution=status == cp.OPTIMAL)
        values.update((constraint.id, dual) for constraint, dual in duals)
    return Result(
        status, message, np.inf if best is None else best.residual, state.iterations,
        run.monitor.newton_steps, run.prox.count, run.F.evaluations, run.clock.elapsed, run.monitor.history,
        _values=values, )  # fmt: skip
