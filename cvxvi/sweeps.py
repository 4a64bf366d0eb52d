"""One problem, solved for many values of its Parameters."""

from __future__ import annotations

import copy
import functools
import inspect
import pickle
import queue
import sys
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor, Future
from typing import Any

import cvxpy as cp

from cvxvi.adapter.copying import private_copy
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value, set_parameter
from cvxvi.driver.options import Options
from cvxvi.errors import ModelError
from cvxvi.model.closures import check_copyable
from cvxvi.problem import Problem
from cvxvi.result import Result

_QUIET_SECONDS = 2.0  # a shorter sweep is over before anyone wonders how far it is
_REFRESH_SECONDS = 0.5  # slow enough to read


def sweep(
    problem: Problem,
    scenarios: Iterable[Mapping[cp.Parameter, Any]],
    executor: Executor | None = None,
    *,
    progress: bool | None = None,
    **solve_args: Any,
) -> list[Result]:
    """Solve each scenario, and return the results in order. Read values with `result[x]`.

    A Parameter that a scenario leaves out has the value that it had before the sweep, and all have those
    values again afterwards. A scenario that fails gives a Result with the status "solver_error" and the
    exception as `error`.

    Args:
        problem: The problem.
        scenarios: Each is {parameter: value}.
        executor: Any `concurrent.futures` executor. Without one, each solve starts from the one before.
        progress: Whether to count finished scenarios on stderr. None does so once the sweep takes long.
        **solve_args: Passed to each `solve`.

    Raises:
        ModelError: If there is an executor, and a function in the model holds a Parameter that is swept.
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"sweep needs a cvxvi.Problem, but got {show(problem)}.")
    arguments = inspect.signature(problem.solve).bind(**solve_args)
    arguments.apply_defaults()
    others = "x0", "warm_start", "requires_grad"
    Options.of(**{name: value for name, value in arguments.arguments.items() if name not in others})
    if isinstance(scenarios, Mapping) or not isinstance(scenarios, Iterable):
        raise ModelError("scenarios must be a list of dicts, such as [{parameter: v} for v in values].")
    settings = [_by_position(problem, scenario) for scenario in scenarios]
    if executor is not None:
        parameters = problem.parameters()
        swept = [parameters[index] for index in sorted(set().union(*settings))]
        check_copyable(problem._expressions(), swept)
    results: dict[int, Result] = {}
    meter = _Meter(len(settings), progress)
    try:
        if executor is None:
            for index, setting in enumerate(settings):
                results[index] = _solve(problem, setting, solve_args)
                meter.show(len(results))
        else:
            _on_executor(executor, problem, settings, solve_args, results, meter)
    except KeyboardInterrupt as interrupt:
        interrupt.results = [results.get(index) for index in range(len(settings))]  # type: ignore[attr-defined]
        raise
    finally:
        meter.close()
    return [results[index] for index in range(len(settings))]


def _by_position(problem: Problem, scenario: Any) -> dict[int, Any]:
    """A Parameter's position, unlike its identity, survives a trip to another process."""
    positions = {id(parameter): index for index, parameter in enumerate(problem.parameters())}
    if not isinstance(scenario, Mapping):
        raise ModelError(f"A scenario must be {{parameter: value}}, but one is {show(scenario)}.")
    if strays := [key for key in scenario if id(key) not in positions]:
        raise ModelError(f"A scenario sets {show(strays[0])}, which is not a Parameter of the problem.")
    # A generator of scenarios may fill the same array again.
    return {positions[id(parameter)]: copy.deepcopy(value) for parameter, value in scenario.items()}


def _solve(problem: Problem, setting: dict[int, Any], solve_args: dict[str, Any]) -> Result:
    parameters = problem.parameters()
    before = {index: leaf_value(parameters[index]) for index in setting}
    try:
        for index, value in setting.items():
            set_parameter(parameters[index], value)
        return problem.solve(**solve_args)
    except Exception as error:
        return _failed(problem, error)
    finally:
        for index, value in before.items():
            set_parameter(parameters[index], value)


def _items(problem: Problem) -> list[Any]:
    return [*problem.variables(), *problem.constraints]


def _failed(problem: Problem, error: BaseException) -> Result:
    result = copy.copy(getattr(error, "result", None))
    if not isinstance(result, Result):
        result = Result("", "", _values=dict.fromkeys(item.id for item in _items(problem)))
    result.status, result.message, result.error = cp.SOLVER_ERROR, f"{type(error).__name__}: {error}", error
    return result


def _work(problem: Problem, setting: dict[int, Any], solve_args: dict[str, Any]) -> Result:
    """Runs on a worker. Threads share the problem, so each takes a copy."""
    private, x0 = private_copy((problem, solve_args.get("x0")))
    result = _solve(private, setting, {**solve_args, "x0": x0})
    try:
        pickle.loads(pickle.dumps(result.error))
    except Exception:  # an exception that cannot be unpickled would break the whole pool
        result.error = RuntimeError(result.message)
    return result


def _on_executor(
    executor: Executor,
    problem: Problem,
    settings: list[dict[int, Any]],
    solve_args: dict[str, Any],
    results: dict[int, Result],
    meter: _Meter,
) -> None:
    executor = executor.get_executor() if hasattr(executor, "get_executor") else executor  # a Dask client
    futures = {}
    try:
        for index, setting in enumerate(settings):
            try:
                futures[executor.submit(functools.partial(_work, problem, setting, solve_args))] = index
            except RuntimeError as error:  # the executor is broken, or has been shut down
                results[index] = _failed(problem, error)
        # `as_completed` would wait for ever for a future that the executor's shutdown cancels.
        finished: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
        for future in futures:
            future.add_done_callback(finished.put)
        for _ in futures:
            future = finished.get()
            try:
                results[futures[future]] = future.result()
            except Exception as error:
                results[futures[future]] = _failed(problem, error)
            meter.show(len(results))
    finally:
        for future in futures:
            future.cancel()


class _Meter:
    def __init__(self, total: int, wanted: bool | None) -> None:
        self._total, self._began, self._shown = total, time.perf_counter(), False
        self._next = self._began + {True: 0.0, False: float("inf"), None: _QUIET_SECONDS}[wanted]

    def show(self, done: int) -> None:
        now = time.perf_counter()
        if now >= self._next or (self._shown and done == self._total):
            left = (now - self._began) / done * (self._total - done)
            print(
                f"\rsweep: {done}/{self._total} scenarios, {left:.0f} s left  ",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self._next, self._shown = now + _REFRESH_SECONDS, True

    def close(self) -> None:
        if self._shown:
            print(file=sys.stderr)
