"""Times cvxvi beside other solvers, from the construction of the model to the answer.

    pip install ".[bench]"
    python examples/benchmarks/run.py [--tntp FOLDER] [ROW ...]

FOLDER holds the SiouxFalls_* and Anaheim_* files of the Transportation Networks for Research Core Team
(github.com/bstabler/TransportationNetworks). A row whose peer or data is absent is skipped.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxvi

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import paper_experiment  # noqa: E402
import tntp  # noqa: E402
import traffic  # noqa: E402


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    check: str


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time of up to `repeats` runs, after one to warm up, and the last answer."""
    times = []
    while len(times) <= repeats and (len(times) < 2 or sum(times) < 20):
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:])), answer


def solved(problem: cvxvi.Problem, **options: Any) -> np.ndarray:
    if (status := problem.solve(**options).status) != "optimal":
        raise RuntimeError(f"cvxvi ended as {status}")
    return np.concatenate([variable.value for variable in problem.F])


def section4(_: Path | None) -> Row:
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


def dense_affine(_: Path | None) -> Row:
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


def matrix_game(_: Path | None) -> Row:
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


def road_network(name: str, folder: Path | None) -> Row:
    if folder is None:
        raise FileNotFoundError("give --tntp FOLDER")
    net = tntp.read(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")

    def beckmann() -> np.ndarray:
        v, capacity = cp.Variable(len(net.tail)), net.capacity / 1000
        congestion = (net.free_time * net.B * capacity / 5) @ cp.power(cp.multiply(1 / capacity, v), 5)
        cp.Problem(cp.Minimize(net.free_time @ v + congestion), traffic.flow_constraints(net, v, 1000)).solve(
            cp.CLARABEL
        )
        return 1000 * v.value

    (ours, (v, _result)), (theirs, w) = timed(lambda: traffic.equilibrium(net)), timed(beckmann)
    best = tntp.read_flows(folder / f"{name}_flow.tntp")
    check = f"gap {abs(traffic.relative_gap(net, v)):.0e}, off best-known flows by {abs(v - best).max():.0e}"
    return Row(
        name, "Beckmann's program, Clarabel", ours, theirs, f"{check}; peer by {abs(w - best).max():.0e}"
    )


def _tridiagonal(n: int, options: dict[str, Any]) -> tuple[float, float]:
    M = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    q = 3 * np.random.default_rng(0).normal(size=n)

    def work() -> None:
        x = cp.Variable(n)
        problem = cvxvi.Problem({x: M @ x + q}, cp.norm1(x), [x >= -1, x <= 1])
        with warnings.catch_warnings(action="ignore"):
            problem.solve(**options) if options else solved(problem)

    seconds = timed(work, 1 if options else 5)[0]
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def in_fresh_process(n: int, **options: Any) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_tridiagonal, n, options).result()


def sparse(_: Path | None) -> Row:
    (large, memory), (small, _memory) = in_fresh_process(100_000), in_fresh_process(10_000)
    return Row(
        "Tridiagonal, ℓ1, box, n = 100,000", "itself at n = 10,000", large, small, f"peak {memory:.0f} MB"
    )


def sparse_backend(_: Path | None) -> Row:
    seconds, memory = in_fresh_process(20_000, solver="CLARABEL", accelerate=False, max_iters=5)
    return Row("The same, n = 20,000, 5 Clarabel iterations", "", seconds, np.nan, f"peak {memory:.0f} MB")


def plain_extragradient(_: Path | None) -> Row:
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


def solve_again(_: Path | None) -> Row:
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


ROWS: dict[str, Callable[[Path | None], Row]] = {
    "section4": section4,
    "affine": dense_affine,
    "game": matrix_game,
    "sioux": lambda folder: road_network("SiouxFalls", folder),
    "anaheim": lambda folder: road_network("Anaheim", folder),
    "sparse": sparse,
    "backend": sparse_backend,
    "extragradient": plain_extragradient,
    "again": solve_again,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--tntp", type=Path, metavar="FOLDER")
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"any of {', '.join(ROWS)}; all by default")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    print("| Work | Beside | cvxvi (s) | Beside (s) | Beside ÷ cvxvi | Check |\n|---|---|---|---|---|---|")
    for name in args.rows or ROWS:
        try:
            row = ROWS[name](args.tntp)
        except (ImportError, FileNotFoundError) as error:
            print(f"| {name} | skipped: {error} | | | | |")
            continue
        peer = " | " if np.isnan(row.theirs) else f"{row.theirs:.3g} | {row.theirs / row.ours:.3g}"
        print(f"| {row.work} | {row.beside} | {row.ours:.3g} | {peer} | {row.check} |", flush=True)


if __name__ == "__main__":
    main()
