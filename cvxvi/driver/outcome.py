"""Turns the way in which a run ended into a status and a Result."""

from __future__ import annotations

import time
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.driver.progress import CallbackFailed, Stop
from cvxvi.driver.run import INACCURATE, Run, Unbounded
from cvxvi.errors import Breakdown, ModelError, SolverError
from cvxvi.evidence.feasibility import Infeasible
from cvxvi.result import Result

_ADVICE = "Try another start (x0), method or solver, and check that F is finite and monotone on C."


def conclude(run: Run, began: float) -> Result:
    """Carry out the run.

    Raises:
        SolverError: If it fails. This, Ctrl-C and a callback's exception carry the best point as `.result`.
    """
    evaluations = run.instance.F.evaluations
    error: Any = None
    try:
        status, message = _ending(run)
    except (ModelError, Warning):
        raise
    except KeyboardInterrupt as interrupt:
        status, message, error = cp.USER_LIMIT, "The run was interrupted.", interrupt
    except CallbackFailed as failure:
        status, message, error = cp.USER_LIMIT, "The callback raised an exception.", failure.__cause__
    except Exception as cause:
        if isinstance(cause, Breakdown):
            message = f"The run failed at residual {run.progress.residual:.1e}: {cause}. {_ADVICE}"
        else:
            message = f"The run failed with {type(cause).__name__}: {cause}"
        status, error = cp.SOLVER_ERROR, SolverError(message)
        error.__cause__ = run.prox.fault if isinstance(cause, Breakdown) else cause
    finally:
        run.instance.F.checkpoint = lambda: None
    run.progress.close(f"{status}: {message}")
    result = _result(
        run, status, message, run.instance.F.evaluations - evaluations, time.perf_counter() - began
    )
    if error is None:
        return result
    error.result = result
    raise error


def _ending(run: Run) -> tuple[str, str]:
    progress, tol = run.progress, run.options.tol
    try:
        try:
            run.go()
        except Stop as stop:
            run.ensure_a_point()
            if progress.residual > tol:
                return cp.USER_LIMIT, f"{stop}, with residual {progress.residual:.1e} above tol = {tol:g}."
    except Infeasible as evidence:
        return cp.INFEASIBLE, str(evidence)
    except Unbounded as evidence:
        claim = "There is no solution" + ("" if run.system.F.is_affine else ", if F is monotone")
        direction = _describe(run, evidence.direction)
        return cp.UNBOUNDED, f"{claim}: F and phi push x without end along {direction}."
    except Breakdown as cause:
        if progress.residual >= INACCURATE or (run.options.backend.named and run.iterations == 0):
            raise
        if progress.residual > tol:
            return (
                cp.OPTIMAL_INACCURATE,
                f"The residual {progress.residual:.1e} is above tol = {tol:g}: {cause}.",
            )
    return cp.OPTIMAL, f"The residual {progress.residual:.1e} is within tol = {tol:g}."


def _describe(run: Run, direction: Array) -> str:
    direction = direction / abs(direction).max()
    largest = np.sort(np.argsort(-abs(direction))[: min(6, np.count_nonzero(direction))])
    entries = ", ".join(f"{run.instance.layout.name(index)}: {direction[index]:+.3g}" for index in largest)
    return f"the direction ({entries}{', ...' if np.count_nonzero(direction) > 6 else ''})"


def _result(run: Run, status: str, message: str, evaluations: int, seconds: float) -> Result:
    best = None if status in (cp.INFEASIBLE, cp.UNBOUNDED) else run.progress.best or run.progress.latest
    values = run.instance.no_values()
    if best is not None:
        values.update((block.variable.id, block.unpack(best.point.x)) for block in run.instance.layout.blocks)
        values.update((constraint.id, dual) for constraint, dual in run.instance.duals(best.point))
    return Result(
        status, message, np.inf if best is None else best.residual, run.iterations, run.newton_steps,
        run.prox.count, evaluations, seconds, run.progress.history, _values=values,
    )  # fmt: skip
