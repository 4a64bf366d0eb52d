"""Solving again after a change of Parameters: small complementarity problems, and a control loop.

Each time includes the assignment of the Parameters' values.
"""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import workloads

import cvxvi
from speed.timing import Row, timed

SOLVES = 200


def beside_dpp(change: str, spread: float, n: int = 10) -> Row:
    """0 <= x ⟂ Mx + q + t x + c x³ >= 0, beside the minimisation whose gradient has M's symmetric part.

    Args:
        change: "shift" varies q, and "coefficient" varies t. "nonlinear" varies q, with c = 1.
        spread: The standard deviation of each scenario about the first. Entries of q have size 1.
    """
    rng = np.random.default_rng(0)
    M = workloads.monotone_matrix(n)
    q = rng.normal(size=n)
    x = cp.Variable(n, nonneg=True)
    y = cp.Variable(n, nonneg=True)
    cost = cp.quad_form(y, (M + M.T) / 2) / 2
    if change == "coefficient":
        parameter = cp.Parameter(nonneg=True)
        values = np.exp(spread * rng.normal(size=SOLVES))
        F = M @ x + q + parameter * x
        cost += q @ y + parameter * cp.sum_squares(y) / 2
    else:
        parameter = cp.Parameter(n)
        values = q + spread * rng.normal(size=(SOLVES, n))
        F = M @ x + parameter
        cost += parameter @ y
    if change == "nonlinear":
        F += x**3
        cost += cp.sum(y**4) / 4
    problem = cvxvi.Problem({x: F})
    twin = cp.Problem(cp.Minimize(cost))

    def each_scenario(solve: Callable[[], object], variable: cp.Variable) -> np.ndarray:
        answers = []
        for value in values:
            parameter.value = value
            solve()
            answers.append(variable.value)
        return np.array(answers)

    ours, X = timed(lambda: each_scenario(problem.solve, x))
    theirs, _ = timed(lambda: each_scenario(lambda: twin.solve(cp.CLARABEL), y))
    marginals = X @ M.T + (q + values[:, None] * X if change == "coefficient" else values)
    if change == "nonlinear":
        marginals += X**3
    what = {"shift": "an LCP's constant", "coefficient": "a factor of x", "nonlinear": "a cubic F's constant"}
    return Row(
        f"Again after a change of {spread:.0%} in {what[change]}, n = {n}",
        "CVXPY's DPP re-solve, Clarabel",
        ours / SOLVES,
        theirs / SOLVES,
        f"residual {abs(np.minimum(X, marginals)).max():.0e}",
    )


def convoy(steps: int = 100) -> Row:
    """A game solved at each step of a closed loop. DAQP gets the same states, and its matrices ready made."""
    import daqp

    loop = workloads.convoy()
    states = []

    def closed_loop() -> np.ndarray:
        states.clear()
        state = loop.start
        inputs = []
        for step in range(steps):
            states.append(state)
            inputs.append(loop.ours(state, step))
            state = loop.advance(state, inputs[-1])
        return np.array(inputs)

    ours, inputs = timed(closed_loop)
    limits = np.ones(inputs.shape[1])
    problems = []
    for step, state in enumerate(states):
        M, q, A, b = loop.matrices(state, step)
        problems.append((M, q, A, np.r_[limits, b], np.r_[-limits, np.full(len(b), -1e30)]))
    theirs, expected = timed(lambda: np.array([daqp.solve(*data, is_avi=True)[0] for data in problems]))
    check = f"points differ by {abs(inputs - expected).max():.0e}"
    return Row(f"{steps} steps of a control game, 30 inputs and 40 rows", "daqp", ours, theirs, check)
