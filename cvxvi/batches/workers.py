"""Spreads scenarios over the workers of a `concurrent.futures` executor or a Dask client.

The scenarios are cut into a few ranges of neighbours. A task receives the problem once, and solves a chunk of
its range in order. It returns after a while, so that progress shows and Ctrl-C loses little. The next task
for that range starts from the chunk's last solution.
"""

from __future__ import annotations

import functools
import itertools
import os
import pickle
import queue
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Executor, Future
from dataclasses import dataclass
from typing import Any, NamedTuple

from cvxvi import progress
from cvxvi.adapter.copying import private_copy
from cvxvi.autodiff.matrices import Array
from cvxvi.batches.closures import check_copyable
from cvxvi.batches.scenarios import ResultLinker, Scenario, ScenarioSolver, failed_result
from cvxvi.problem import Problem
from cvxvi.result import Result


@dataclass(frozen=True)
class WorkerSettings:
    ranges_per_worker: int = 2  # More would balance the load better, but each begins with a cold start.
    # A task runs for this many seconds, or for this multiple of its first scenario's time if that is longer.
    # The first scenario pays for the compilation.
    chunk_seconds: float = 2.0
    setup_factor: float = 20
    # A later task is sent this many times as many scenarios as the last one finished.
    chunk_growth: int = 4


SETTINGS = WorkerSettings()


class _Task(NamedTuple):
    """The scenarios that remain of a range, how many of them to send, and the point to start from."""

    remaining: range
    length: int
    start: Array | None = None


class _Chunk(NamedTuple):
    """What a task returns: the results of its first scenarios, and the last solution."""

    results: list[Result]
    last_point: Array | None


def solve_on_workers(
    executor: Executor, problem: Problem, scenarios: Sequence[Scenario], solve_args: Mapping[str, Any]
) -> Iterator[tuple[int, Result]]:
    """Each scenario's index and result, as they finish. Closing the iterator cancels the waiting tasks."""
    parameters = problem.parameters()
    check_copyable(problem._expressions(), [parameters[position] for position in set().union(*scenarios)])
    range_count = min(len(scenarios), SETTINGS.ranges_per_worker * _worker_count(executor))
    tasks = _Tasks(executor, problem, scenarios, solve_args)
    linker = ResultLinker(problem)
    try:
        for indices in _split(range(len(scenarios)), range_count):
            tasks.submit(_Task(indices, len(indices)))
        while tasks.running:
            for index, result in tasks.collect():
                yield index, linker.link(result, scenarios[index])
    finally:
        for future in tasks.running:
            future.cancel()


class _Tasks:
    """The tasks of one sweep. `running` has those that are submitted and not yet collected."""

    def __init__(
        self,
        executor: Executor,
        problem: Problem,
        scenarios: Sequence[Scenario],
        solve_args: Mapping[str, Any],
    ) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client, which would hash the arguments of a pure task
            executor = executor.get_executor(pure=False)
        self.running: dict[Future[_Chunk], _Task] = {}
        self._executor = executor
        self._problem = problem
        self._scenarios = scenarios
        self._solve_args = solve_args
        # `as_completed` would wait for ever for a future that the executor's shutdown cancels.
        self._finished: queue.SimpleQueue[Future[_Chunk]] = queue.SimpleQueue()

    def submit(self, task: _Task) -> None:
        sent = [self._scenarios[index] for index in task.remaining[: task.length]]
        work = functools.partial(_solve_chunk, self._problem, sent, task.start, self._solve_args)
        try:
            future = self._executor.submit(work)
        except RuntimeError as error:  # The executor is broken, or has been shut down.
            future = Future()
            future.set_exception(error)
        self.running[future] = task
        future.add_done_callback(self._finished.put)

    def collect(self) -> list[tuple[int, Result]]:
        """Wait for a task, submit what remains of its range, and return its results with their indices."""
        future = self._wait()
        task = self.running.pop(future)
        try:
            chunk = future.result()
        except Exception as error:
            if len(task.remaining) == 1 or isinstance(error, CancelledError):
                return [(index, failed_result(self._problem, error)) for index in task.remaining]
            # One scenario may be the cause, as when it kills its worker or cannot be pickled.
            for indices in _split(task.remaining, 2):
                self.submit(_Task(indices, task.length, task.start))
            return []
        done = len(chunk.results)
        if done < len(task.remaining):
            self.submit(_Task(task.remaining[done:], SETTINGS.chunk_growth * done, chunk.last_point))
        return list(zip(task.remaining, chunk.results, strict=False))

    def _wait(self) -> Future[_Chunk]:
        while True:
            try:
                return self._finished.get(timeout=progress.INTERVAL)
            except queue.Empty:
                progress.refresh()


def _solve_chunk(
    problem: Problem, scenarios: list[Scenario], start: Array | None, solve_args: Mapping[str, Any]
) -> _Chunk:
    """Runs on a worker. Threads share the problem, so each task takes a copy."""
    began = time.perf_counter()
    problem, x0 = private_copy((problem, solve_args.get("x0")))
    solver = ScenarioSolver(problem, {**solve_args, "x0": x0})
    solver.resume_from(start)
    results: list[Result] = []
    allowed = SETTINGS.chunk_seconds
    for result in solver.solve(scenarios):
        elapsed = time.perf_counter() - began
        if not results:
            allowed = max(allowed, SETTINGS.setup_factor * elapsed)
        result._outline = None  # The caller has its own, so no report need be made for pickling.
        results.append(_with_picklable_error(result))
        if elapsed > allowed:
            break
    return _Chunk(results, solver.last_point)


def _with_picklable_error(result: Result) -> Result:
    """An exception that cannot be unpickled would break a whole pool of processes."""
    if result.error is not None:
        try:
            pickle.loads(pickle.dumps(result.error))
        except Exception:
            result.error = RuntimeError(result.message)
    return result


def _worker_count(executor: Executor) -> int:
    """Executors have no public way to tell. One that is not known may be a cluster, so it gets a few."""
    client = getattr(executor, "_client", executor)
    if hasattr(client, "nthreads") and client.nthreads():
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or 4 * (os.cpu_count() or 1)


def _split(indices: range, count: int) -> list[range]:
    """`count` consecutive ranges of nearly equal length."""
    ends = [len(indices) * part // count for part in range(1, count + 1)]
    return [indices[start:end] for start, end in itertools.pairwise([0, *ends])]
