"""Gradients in many Parameters, beside CVXPY's `backward` with diffcp, and beside one cold solve.

A gradient's time is that of the first `backward` after a solve of a new model, so it includes all the
compilation and factorisation that derivatives need.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import tntp
import traffic

import cvxvi
from speed.timing import Row

REPEATS = 5
CHANGE = 1e-3  # in every entry of the Parameters, before a later solve
UNIT = 1000  # vehicles. SCS needs flows of moderate size
TOLL_STEP = 1e-4  # minutes, for central differences


class Model(NamedTuple):
    problem: Any
    x: cp.Variable
    parameters: list[cp.Parameter]


class Times(NamedTuple):
    solve: float
    first: float
    later: float  # after another solve of the same model
    again: float  # at the same solution
    gradient: np.ndarray


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def _measure(build: Callable[[], Model], weights: np.ndarray) -> Times:
    runs = []
    for _ in range(REPEATS):
        began, (problem, x, parameters) = time.perf_counter(), build()
        problem.solve(requires_grad=True)
        solve = time.perf_counter() - began
        for variable in problem.variables():
            variable.gradient = weights if variable is x else np.zeros(variable.shape)
        first = _seconds(problem.backward)
        gradient = np.concatenate([np.ravel(parameter.gradient) for parameter in parameters])
        for parameter in parameters:
            parameter.value = parameter.value + CHANGE
        problem.solve(requires_grad=True)
        runs.append((solve, first, _seconds(problem.backward), _seconds(problem.backward)))
    return Times(*np.median(runs, axis=0), gradient)


def _row(work: str, ours: Times, theirs: Times, exact: np.ndarray) -> Row:
    errors = [np.linalg.norm(times.gradient - exact) / np.linalg.norm(exact) for times in (ours, theirs)]
    check = (
        f"error {errors[0]:.0e}, peer's {errors[1]:.0e}; a cold solve takes {ours.solve:.3g} s, "
        f"the gradient after a later solve {ours.later:.3g} s, and again there {ours.again:.3g} s"
    )
    return Row(work, "CVXPY's backward, diffcp", ours.first, theirs.first, check)


def tolls(folder: Path | None) -> Row:
    """The total travel time's gradient in a toll on each link of Sioux Falls, checked by differences."""
    import diffcp  # noqa: F401

    if folder is None:
        raise FileNotFoundError("give --tntp FOLDER")
    net = tntp.read(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_trips.tntp")
    links, capacity = len(net.tail), net.capacity / UNIT

    def ours() -> Model:
        v, toll = cp.Variable(links), cp.Parameter(links, value=np.zeros(links))
        F = {v: traffic.link_times(net, UNIT * v) + toll}
        return Model(cvxvi.Problem(F, 0, traffic.flow_constraints(net, v, UNIT)), v, [toll])

    def beckmann() -> Model:
        v, toll = cp.Variable(links), cp.Parameter(links, value=np.zeros(links))
        congestion = (net.free_time * net.B * capacity / 5) @ cp.power(cp.multiply(1 / capacity, v), 5)
        objective = cp.Minimize((net.free_time + toll) @ v + congestion)
        return Model(cp.Problem(objective, traffic.flow_constraints(net, v, UNIT)), v, [toll])

    problem, v, (toll,) = ours()

    def flows(tolls: np.ndarray) -> np.ndarray:
        toll.value = tolls
        problem.solve(tol=1e-12)
        return v.value

    marginal = net.free_time * (1 + 5 * net.B * (flows(np.zeros(links)) / capacity) ** 4)
    exact = np.array([marginal @ (flows(step) - flows(-step)) for step in TOLL_STEP * np.eye(links)])
    measured = _measure(ours, marginal), _measure(beckmann, marginal)
    return _row("Gradient in 76 tolls, Sioux Falls", *measured, exact / (2 * TOLL_STEP))


def matrices(n: int = 100) -> Row:
    """A gradient in all the data of min |Rx|²/2 + q·x with Ax <= b, checked by the formula for its face."""
    import diffcp  # noqa: F401

    rng = np.random.default_rng(0)
    data = rng.normal(size=(n, n)), rng.normal(size=n)
    data += rng.normal(size=(n, n)), rng.uniform(0, 1, n)
    weights = rng.normal(size=n)

    def build(is_ours: bool) -> Model:
        x, (R, q, A, b) = cp.Variable(n), (cp.Parameter(value.shape, value=value) for value in data)
        if is_ours:
            return Model(cvxvi.Problem({x: R.T @ (R @ x) + q}, 0, [A @ x <= b]), x, [R, q, A, b])
        objective = cp.Minimize(cp.sum_squares(R @ x) / 2 + q @ x)
        return Model(cp.Problem(objective, [A @ x <= b]), x, [R, q, A, b])

    (R, _, A, _), solved = data, build(True)
    solved.problem.solve()
    x, z = solved.x.value, solved.problem.constraints[0].dual_value
    held = A[z > 0]
    conditions = np.block([[R.T @ R, held.T], [held, np.zeros((len(held), len(held)))]])
    adjoint, on_rows = np.linalg.solve(conditions, np.r_[weights, np.zeros(len(held))]), np.zeros(n)
    on_x, on_rows[z > 0] = adjoint[:n], adjoint[n:]
    exact = (
        -np.outer(R @ x, on_x) - np.outer(R @ on_x, x),
        -on_x,
        -np.outer(z, on_x) - np.outer(on_rows, x),
        on_rows,
    )
    measured = _measure(lambda: build(True), weights), _measure(lambda: build(False), weights)
    work = f"Gradient in {2 * n * (n + 1):,} entries of a quadratic program"
    return _row(work, *measured, np.concatenate([np.ravel(part) for part in exact]))
