"""Dense problems of moderate size, beside other solvers."""

from __future__ import annotations

import contextlib
import io
import time

import cvxpy as cp
import numpy as np
import paper_experiment

import cvxvi
from speed.timing import Row, solved, timed


def section4() -> Row:
    from compecon import MCP

    M, d, q = paper_experiment.data(n := 1000)

    def peer() -> np.ndarray:
        def F(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return -(M @ x + q + d * np.arctan(x)), -(M + np.diag(d / (1 + x * x)))

        with contextlib.redirect_stdout(io.StringIO()):
            return MCP(F, np.zeros(n), np.full(n, np.inf)).zero(np.ones(n), transform="minmax")

    (ours, x), (theirs, y) = (
        timed(lambda: solved(paper_experiment.model(M, d, q), x0=np.ones(n))),
        timed(peer),
    )
    check = (
        f"residual {paper_experiment.error(M, d, q, x):.0e}; peer {paper_experiment.error(M, d, q, y):.0e}"
    )
    return Row("Section 4 family, n = 1,000", "compecon MCP, minmax", ours, theirs, check)


def dense_affine() -> Row:
    import daqp

    rng, n, m = np.random.default_rng(0), 500, 1000
    B, S, A = rng.normal(size=(n, n)), rng.normal(size=(n, n)), rng.normal(size=(m, n))
    M, q, b = (
        0.1 * B @ B.T / n + 0.1 * np.eye(n) + (S - S.T) / np.sqrt(n),
        rng.normal(size=n),
        rng.uniform(0.1, 1, m),
    )

    def own() -> np.ndarray:
        x = cp.Variable(n)
        return solved(cvxvi.Problem({x: M @ x + q}, constraints=[A @ x <= b]))

    (ours, x), (theirs, y) = (
        timed(own),
        timed(lambda: daqp.solve(M, q, A, b, np.full(m, -1e30), is_avi=True)[0]),
    )
    return Row(
        "Dense affine, n = 500, 1,000 rows", "daqp", ours, theirs, f"points differ by {abs(x - y).max():.0e}"
    )


def matrix_game() -> Row:
    P = np.random.default_rng(0).normal(size=(300, 300))

    def own() -> np.ndarray:
        u, v = cp.Variable(300, nonneg=True), cp.Variable(300, nonneg=True)
        return solved(cvxvi.Problem({u: P @ v, v: -P.T @ u}, constraints=[cp.sum(u) == 1, cp.sum(v) == 1]))

    def peer() -> float:
        u, t = cp.Variable(300, nonneg=True), cp.Variable()
        return cp.Problem(cp.Minimize(t), [P.T @ u <= t, cp.sum(u) == 1]).solve(cp.CLARABEL)

    (ours, x), (theirs, _value) = timed(own), timed(peer)
    gap = (P.T @ x[:300]).max() - (P @ x[300:]).min()
    return Row("300 × 300 matrix game", "LP in CVXPY, Clarabel", ours, theirs, f"gap {abs(gap):.0e}")


def plain_extragradient() -> Row:
    M, d, q = paper_experiment.data(n := 200)
    ours, x = timed(lambda: solved(paper_experiment.model(M, d, q), x0=np.ones(n)))
    began, step, y, count = time.perf_counter(), 0.9 / (1 + np.linalg.norm(M, 2)), np.ones(n), 0
    u, target = cp.Variable(n), cp.Parameter(n)
    projection = cp.Problem(cp.Minimize(cp.sum_squares(u - target)), [u >= 0])

    def project(at: np.ndarray) -> np.ndarray:
        target.value = y - step * (M @ at + q + d * np.arctan(at))
        projection.solve()
        return u.value

    while (left := paper_experiment.error(M, d, q, y)) > 1e-4 and time.perf_counter() < began + 60:
        y, count = project(project(y)), count + 1
    check = f"residual {paper_experiment.error(M, d, q, x):.0e}; peer {left:.0e} after {count} iterations"
    return Row(
        "Section 4 family, n = 200",
        "extragradient, CVXPY projection",
        ours,
        time.perf_counter() - began,
        check,
    )


def solve_again() -> Row:
    M, d, q = paper_experiment.data(n := 200)
    rng, firsts, seconds = np.random.default_rng(1), [], []
    for _repeat in range(31):
        began, shift = time.perf_counter(), cp.Parameter(n, value=q)
        solved(problem := paper_experiment.model(M, d, shift))
        firsts.append(time.perf_counter() - began)
        changed = q * (1 + 0.01 * rng.choice([-1, 1], n))
        began, shift.value = time.perf_counter(), changed
        x = solved(problem)
        seconds.append(time.perf_counter() - began)
    check = f"residual {paper_experiment.error(M, d, changed, x):.0e}"
    return Row(
        "Again after a 1% change, n = 200",
        "its own first solve",
        np.median(seconds),
        np.median(firsts),
        check,
    )
