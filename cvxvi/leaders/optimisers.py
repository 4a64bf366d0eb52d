"""SciPy's optimisers, for functions that stack the constraints and then the objective."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from scipy.optimize import Bounds, minimize

from cvxvi.adapter.guards import quietly
from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.settings import SETTINGS

Value = TypeVar("Value")


class StopOptimiser(Exception):
    """Raised by a callback or a function to end the optimiser that called it."""


def remembered(function: Callable[[Array], Value]) -> Callable[[Array], Value]:
    """The function, with its last result kept. SLSQP asks for the objective and the constraints in turn."""
    last: dict[bytes, Value] = {}

    def recall(y: Array) -> Value:
        key = y.tobytes()
        if key not in last:
            last.clear()
            last[key] = function(y)
        return last[key]

    return recall


def slsqp(
    values: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    bounds: Bounds,
    is_equality: Array,
    accuracy: float,
) -> Array:
    """Minimise the last of the values. The others must be zero where `is_equality`, and else nonnegative."""
    values = remembered(values)
    jacobian = remembered(jacobian)
    equalities = _independent(jacobian(start), np.flatnonzero(is_equality))
    inequalities = np.flatnonzero(~is_equality)

    def constraint(kind: str, rows: Array) -> Any:
        return {"type": kind, "fun": lambda y: values(y)[rows], "jac": lambda y: jacobian(y)[rows]}

    iterates = [start]

    def stop_if_stalled(xk: Array) -> None:
        """On inconsistent constraints SLSQP would go on with steps that change nothing."""
        iterates.append(xk.copy())
        if not np.max(abs(xk - iterates[-2])) > SETTINGS.least_step:
            raise StopOptimiser

    with quietly(), contextlib.suppress(StopOptimiser):  # SLSQP warns when rounding takes it past a bound.
        answer = minimize(
            lambda y, *_: values(y)[-1],
            start,
            jac=lambda y, *_: jacobian(y)[-1].copy(),
            method="SLSQP",
            bounds=bounds,
            constraints=[constraint("eq", equalities), constraint("ineq", inequalities)],
            callback=stop_if_stalled,
            options={"ftol": accuracy, "maxiter": SETTINGS.max_iterations},
        )
        iterates.append(answer.x)
    return next(y for y in reversed(iterates) if np.isfinite(y).all())


def _independent(jacobian: Array, rows: Array) -> Array:
    """A largest linearly independent subset of the rows, by pivoted QR. SLSQP fails on dependent ones."""
    if not len(rows):
        return rows
    triangle, order = scipy.linalg.qr(jacobian[rows].T, mode="r", pivoting=True)
    pivots = abs(np.diagonal(triangle))
    rank = np.count_nonzero(pivots > SETTINGS.rank_tolerance * pivots[0])
    return rows[order[:rank]]


def lbfgsb(
    values: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    bounds: Bounds,
    accuracy: float,
) -> Array:
    """Minimise the only value within the bounds, with a limited-memory quasi-Newton method."""
    answer = minimize(
        lambda y, *_: values(y)[0],
        start,
        jac=lambda y, *_: jacobian(y)[0],
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": accuracy, "gtol": 0.0},
    )
    return answer.x
