"""Many solves of one model: sweeps, in one process and in two, and a layer's batch."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxvi
from speed.timing import Row, timed

WORKERS = 2


def _definite_matrix(rng: np.random.Generator, n: int) -> np.ndarray:
    root = rng.normal(size=(n, n))
    return root @ root.T / n + np.eye(n)


def _solutions(results: list[cvxvi.Result], x: cp.Variable) -> np.ndarray:
    if any(result.status != "optimal" for result in results):
        raise RuntimeError("cvxvi did not solve every scenario")
    return np.array([result[x] for result in results])


def sweep(count: int = 1000, n: int = 10) -> Row:
    """The LCP 0 <= x ⊥ Mx + q >= 0 for random q. Our time includes the compilation, and the peer's not."""
    rng = np.random.default_rng(0)
    M = _definite_matrix(rng, n)
    shifts = rng.normal(size=(count, n))
    x = cp.Variable(n, nonneg=True)
    q = cp.Parameter(n)
    twin = cp.Problem(cp.Minimize(cp.quad_form(x, M) / 2 + q @ x))

    def ours() -> np.ndarray:
        return _solutions(cvxvi.sweep(cvxvi.Problem({x: M @ x + q}), [{q: shift} for shift in shifts]), x)

    def theirs() -> np.ndarray:
        found = []
        for shift in shifts:
            q.value = shift
            twin.solve(solver="CLARABEL")
            found.append(x.value)
        return np.array(found)

    (our_time, our_x), (their_time, their_x) = timed(ours), timed(theirs, repeats=2)
    our_error, their_error = (abs(np.minimum(X, X @ M + shifts)).max() for X in (our_x, their_x))
    check = f"natural residual {our_error:.0e}, peer's {their_error:.0e}"
    return Row(f"A sweep of {count:,} LCPs, n = {n}", "CVXPY's DPP re-solves", our_time, their_time, check)


def layer(n: int, has_dense_rows: bool = False, count: int = 128) -> Row:
    """Both passes through min xᵀPx/2 + q·x with x >= 0, or with n dense rows Gx <= h, for a batch of q."""
    import torch
    from qpth.qp import QPFunction

    rng = np.random.default_rng(0)
    P = _definite_matrix(rng, n)
    G = rng.normal(size=(n, n)) if has_dense_rows else -np.eye(n)
    h = rng.uniform(0.1, 1, n) if has_dense_rows else np.zeros(n)
    shifts = rng.normal(size=(count, n))
    weights = rng.normal(size=(count, n))
    x = cp.Variable(n)
    q = cp.Parameter(n)
    our_layer = cvxvi.torch.Layer(cvxvi.Problem({x: P @ x + q}, 0, [G @ x <= h]), [q], [x])
    data = [torch.tensor(array) for array in (P, G, h, np.zeros(0))]

    def their_layer(batch: Any) -> list[Any]:
        with warnings.catch_warnings(action="ignore"):  # qpth calls deprecated functions
            return [QPFunction(verbose=-1)(data[0], batch, data[1], data[2], data[3], data[3])]

    def both_passes(function: Any) -> tuple[np.ndarray, np.ndarray]:
        batch = torch.tensor(shifts, requires_grad=True)
        (solutions,) = function(batch)
        (solutions * torch.tensor(weights)).sum().backward()
        return solutions.detach().numpy(), batch.grad.numpy()

    our_time, ours = timed(lambda: both_passes(our_layer))
    their_time, theirs = timed(lambda: both_passes(their_layer))
    exact = _on_active_sets(P, G, h, shifts, weights, ours[0])
    our_error, their_error = (abs(np.array(found) - exact).max() for found in (ours, theirs))
    check = f"error in solutions and gradients {our_error:.0e}, peer's {their_error:.0e}"
    work = f"A layer's batch of {count}, both passes, n = {n}, {'dense rows' if has_dense_rows else 'bounds'}"
    return Row(work, "qpth", our_time, their_time, check)


def _on_active_sets(
    P: np.ndarray, G: np.ndarray, h: np.ndarray, shifts: np.ndarray, weights: np.ndarray, guesses: np.ndarray
) -> np.ndarray:
    """The solutions and gradients, from the KKT equations of the guesses' active sets, which are verified."""
    n = len(P)
    exact = np.zeros((2, *shifts.shape))
    for k, guess in enumerate(guesses):
        is_active = G @ guess > h - 1e-9
        A = G[is_active]
        K = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]])
        solution = np.linalg.solve(K, np.r_[-shifts[k], h[is_active]])
        if np.any(solution[n:] < 0) or np.any(G @ solution[:n] > h + 1e-9):
            raise RuntimeError("cvxvi gave a wrong active set")
        exact[0, k] = solution[:n]
        exact[1, k] = -np.linalg.solve(K, np.r_[weights[k], np.zeros(len(A))])[:n]
    return exact


@contextlib.contextmanager
def _workers(kind: str) -> Iterator[Executor]:
    """Workers with one BLAS thread each, as any pool of numerical processes should have."""
    with mock.patch.dict(os.environ, OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1"):
        if kind == "processes":
            with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
                yield pool
        else:
            import dask
            import distributed

            # By default Dask makes the allocator return every large array to the system, which is slow.
            allocator = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
            with (
                dask.config.set(allocator),
                distributed.LocalCluster(n_workers=WORKERS, **options) as cluster,
            ):
                with distributed.Client(cluster) as client:
                    yield client


def parallel_sweep(kind: str, count: int = 1000, n: int = 200) -> Row:
    """The NCP 0 <= x ⊥ Mx + x³ + q >= 0 for random q. The workers are running before the clock starts."""
    rng = np.random.default_rng(0)
    M = _definite_matrix(rng, n)
    shifts = rng.normal(size=(count, n))
    x = cp.Variable(n, nonneg=True)
    q = cp.Parameter(n)

    def solve(executor: Executor | None, length: int = count) -> np.ndarray:
        x.value = None
        problem = cvxvi.Problem({x: M @ x + x**3 + q})
        return _solutions(cvxvi.sweep(problem, [{q: shift} for shift in shifts[:length]], executor), x)

    with _workers(kind) as executor:
        solve(executor, 10 * WORKERS)
        parallel_time, X = timed(lambda: solve(executor), repeats=1)
    serial_time, _ = timed(lambda: solve(None), repeats=0)
    check = f"natural residual {abs(np.minimum(X, X @ M + X**3 + shifts)).max():.0e}"
    work = f"A sweep of {count:,} NCPs, n = {n}, on two {'Dask workers' if kind == 'dask' else kind}"
    return Row(work, "The serial sweep", parallel_time, serial_time, check)
