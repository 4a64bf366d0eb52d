"""The paper's own route: Algorithm 2.4 with its rel_entr subproblem sent to Clarabel."""

from __future__ import annotations

import warnings

import cvxpy as cp
import numpy as np
from scipy.special import xlogy

import cvxvi
from speed.timing import Row, timed

ITERATIONS, STEP, MU = 20, 0.1, 0.01


def by_hand(n: int) -> Row:
    """phi is the l1 norm, and C is x >= 0 with a budget."""
    rng = np.random.default_rng(0)
    B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
    M, q, start = B @ B.T / 2 + (S - S.T) / 2, rng.normal(-2, 1, n), np.full(n, 0.25)

    def own() -> np.ndarray:
        x, method = cp.Variable(n), cvxvi.Extragradient(step=STEP, mu=MU)
        problem = cvxvi.Problem({x: M @ x + q}, cp.norm1(x), [x >= 0, cp.sum(x) <= n / 2])
        with warnings.catch_warnings(action="ignore"):
            problem.solve(method=method, solver="CLARABEL", accelerate=False, max_iters=ITERATIONS, x0=start)
        return x.value

    def peer() -> np.ndarray:
        y, Fx, slack = cp.Variable(n), cp.Parameter(n), cp.Parameter(n + 1, nonneg=True)
        linear = cp.Parameter(n + 1)  # l * rel_entr(u, l) is not DPP, so its term in log(l) is taken out
        new_slack = cp.hstack([y, n / 2 - cp.sum(y)])
        entropy = slack @ cp.rel_entr(new_slack, 1) - linear @ new_slack
        distance = cp.sum_squares(new_slack - slack) / 2 + MU * entropy
        prox = cp.Problem(cp.Minimize(Fx @ y + cp.norm1(y) + distance / STEP), [new_slack >= 0])
        x = start
        for _ in range(ITERATIONS):
            slack.value = np.maximum(np.r_[x, n / 2 - x.sum()], 0)
            linear.value = xlogy(slack.value, slack.value) + slack.value
            for _half in range(2):
                Fx.value = M @ x + q
                with warnings.catch_warnings(action="ignore"):
                    prox.solve(cp.CLARABEL, enforce_dpp=True)
                x = y.value
        return x

    (ours, x), (theirs, y) = timed(own), timed(peer)
    work = f"{ITERATIONS} iterations of Algorithm 2.4, Clarabel, n = {n}"
    return Row(
        work, "the loop by hand, one DPP problem", ours, theirs, f"points differ by {abs(x - y).max():.0e}"
    )
