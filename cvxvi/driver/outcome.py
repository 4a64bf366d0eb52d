"""Turns the way in which a run ended into a status, a message and a Result."""

from __future__ import annotations

import contextlib
import warnings

import cvxpy as cp
import numpy as np

from cvxvi import progress
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock, TimeLimitReached
from cvxvi.driver import diagnosis, last_point, monotonicity
from cvxvi.driver.monitor import CallbackFailed
from cvxvi.driver.run import INACCURATE, Run
from cvxvi.driver.state import Reason, State
from cvxvi.errors import NonMonotoneWarning, SolverError, stacklevel
from cvxvi.listing.conditions import Conditions
from cvxvi.newton.candidate import Candidate
from cvxvi.proximal.method import Algorithm
from cvxvi.result import Result

# A run that has used up its time gets this much more to find a point of C and to describe it.
_EXTRA_SHARE = 0.1  # of the time limit
_LEAST_EXTRA_SECONDS = 0.1


def conclude(run: Run, state: State) -> tuple[Result, Array | None]:
    """Return the result, and the primal-dual vector w of its point if it has one.

    Raises:
        SolverError: If the run failed.
    """
    if run.prox.warning():
        warn(run.prox.warning())
    ending = state.ending
    if ending is not None and ending.reason is Reason.INFEASIBLE:
        message = diagnosis.describe_conflict(run, ending.certificate)
        return _result(run, state, cp.INFEASIBLE, message, None), None
    if ending is not None and ending.reason is Reason.UNBOUNDED:
        assert ending.certificate is not None
        ray = diagnosis.describe_direction(run, ending.certificate[: run.system.n])
        message = f"There is no solution{ending.detail}: the model favours moving without end along {ray}."
        return _result(run, state, cp.UNBOUNDED, message, None), None

    extended = run
    if run.clock.seconds_left <= 0:
        extended = _with_time_limit(run, max(_EXTRA_SHARE * run.clock.limit, _LEAST_EXTRA_SECONDS))
    has_passed = state.residual <= run.options.tol
    best = state.best if has_passed else _best_short_of_solution(run, extended, state)
    status, message = _status_and_message(run, state, best)
    if best is not None:
        remarks = _remarks(extended, state, best, status)
        message = " ".join([message, *filter(None, remarks)])
    if status == cp.SOLVER_ERROR:
        error = SolverError(f"{message} {state.refusal or 'Try another start (x0), method or solver.'}")
        error.result = _result(run, state, status, str(error), best)
        raise error from run.prox.error
    return _result(run, state, status, message, best), None if best is None else best.point.w


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line. The line of progress of an enclosing sweep is cleared first."""
    progress.erase()
    warnings.warn(message, category, stacklevel=stacklevel())


def interrupted(run: Run, state: State, cause: BaseException) -> BaseException:
    """The exception to raise, with the best point so far as its `result`."""
    error = cause
    status = cp.USER_LIMIT
    message = "The run was interrupted."
    if isinstance(cause, CallbackFailed) and cause.__cause__ is not None:
        error = cause.__cause__
        message = "The callback raised an exception."
    elif isinstance(cause, Exception):
        status = cp.SOLVER_ERROR
        message = f"The run failed with {type(cause).__name__}: {cause}"
        error = SolverError(message)
    best = state.best
    # A user's function may be what raised, so it is not called again.
    if best is not None and best.residual > run.options.tol and not run.instance.tape.has_external_function:
        best = last_point.with_true_residual(_with_time_limit(run, _LEAST_EXTRA_SECONDS), best)
    vars(error)["result"] = _result(run, state, status, message, best)
    return error


def cause_of(error: BaseException) -> BaseException | None:
    """The `__cause__` of what `interrupted` returns."""
    if isinstance(error, CallbackFailed) and error.__cause__ is not None:
        return error.__cause__.__cause__
    return error if isinstance(error, Exception) else error.__cause__


def _status_and_message(run: Run, state: State, best: Candidate | None) -> tuple[str, str]:
    tol = run.options.tol
    residual = np.inf if best is None else best.residual
    ending = state.ending
    has_failed = ending is not None and ending.reason is Reason.FAILED
    # A named backend that could not take one iteration has failed, however good the start is.
    backend_failed = has_failed and run.options.backend.named and state.iterations == 0
    if residual <= tol and not backend_failed:
        message = f"The residual {residual:.1e} is within tol = {tol:g}."
        is_own_method = not isinstance(run.options.method, Algorithm)
        if is_own_method and run.options.uses_newton and state.iterations == 0:
            message += " Your method did not run. Pass accelerate=False to run it without Newton steps."
        return cp.OPTIMAL, message
    assert ending is not None
    if not has_failed and best is None:
        return cp.USER_LIMIT, f"{ending.detail}, and no point of C was found."
    if not has_failed:
        return cp.USER_LIMIT, f"{ending.detail}, with residual {residual:.1e} above tol = {tol:g}."
    if residual < INACCURATE and not backend_failed:
        return cp.OPTIMAL_INACCURATE, f"The residual {residual:.1e} is above tol = {tol:g}: {ending.detail}."
    return cp.SOLVER_ERROR, f"The run failed at residual {residual:.1e}: {ending.detail}."


def _with_time_limit(run: Run, seconds: float) -> Run:
    """A new run of the same model with these seconds left. What the old one has cached may be unfinished."""
    clock = Clock(run.clock.elapsed + seconds, run.clock.began)
    return Run(run.instance, run.options, run.guess, run.cache, clock)


def _best_short_of_solution(run: Run, extended: Run, state: State) -> Candidate | None:
    """The point to return. At a limit it lies in C. Its record in the history gets its true residual."""
    best = state.best
    if state.ending is not None and state.ending.reason is not Reason.FAILED:
        best = last_point.point_of_C(extended, best)
    if best is None:
        return None
    best = last_point.with_true_residual(extended, best)
    if state.best is not None and best.residual < np.inf:
        run.monitor.correct(state.best_record, best.residual)
    return best


def _remarks(run: Run, state: State, best: Candidate, status: str) -> list[str]:
    """What else the user should know, as far as time and memory allow. It may warn that F is not monotone."""
    remarks: list[str] = []
    if best.residual == np.inf or not best.point.is_finite:
        return remarks
    with contextlib.suppress(TimeLimitReached, MemoryError):
        run.clock.check()
        if status != cp.OPTIMAL:
            remarks.append(diagnosis.describe_worst_conditions(run, best))
        if status in (cp.SOLVER_ERROR, cp.OPTIMAL_INACCURATE):
            remarks.append(diagnosis.describe_singularity(run, best))
        evidence = monotonicity.evidence_near(run, best)
        if evidence is None and status != cp.OPTIMAL and state.method is not None:
            evidence = monotonicity.evidence_along_run(run, best, state.method.point.x)
        if status == cp.OPTIMAL and (evidence is not None or not run.system.is_affine):
            remarks.append(diagnosis.describe_non_isolation(run, best, is_nonmonotone=evidence is not None))
        if evidence is None:
            return remarks
        if evidence.is_specific or status != cp.OPTIMAL:
            remarks.append(evidence.text)
        if evidence.suggests_wrong_sign:
            warn(evidence.text, NonMonotoneWarning)
        elif status != cp.OPTIMAL:
            text = f"{evidence.text} So convergence is not guaranteed."
            warn(text, NonMonotoneWarning)
    return remarks


def _result(run: Run, state: State, status: str, message: str, best: Candidate | None) -> Result:
    of_backend = "" if run.prox.statistics is None else f" Backend {run.prox.statistics}."
    run.monitor.close(f"{status}: {message}{of_backend}")
    values = run.instance.no_values()
    conditions = None
    if best is not None:
        errors = np.full(run.system.size, np.nan) if best.errors is None else best.errors
        conditions = Conditions.at(run.instance, best.point, errors, is_solution=status == cp.OPTIMAL)
        values.update(run.instance.layout.unpack(best.point.x))
        if run.instance.has_constraints:
            for constraint, dual in run.instance.duals(best.point, is_solution=status == cp.OPTIMAL):
                values[constraint.id] = dual
    return Result(
        status=status,
        message=message,
        residual=np.inf if best is None else best.residual,
        iterations=state.iterations,
        newton_steps=run.monitor.newton_steps,
        subproblems=run.prox.count,
        f_evals=run.F.evaluations,
        solve_time=run.clock.elapsed,
        history=run.monitor.history,
        backend=run.prox.statistics,
        _values=values,
        _conditions=conditions,
    )
