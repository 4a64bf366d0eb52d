"""One problem, solved for many values of its Parameters."""

from __future__ import annotations

import contextlib
import copy
import inspect
import time
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import cvxpy as cp

from cvxvi.adapter.text import show
from cvxvi.batches.scenarios import Scenario, ScenarioSolver
from cvxvi.batches.workers import solve_on_workers
from cvxvi.driver.options import Options
from cvxvi.errors import ModelError
from cvxvi.problem import Problem
from cvxvi.progress import Progress, refresh
from cvxvi.result import Result


def sweep(
    problem: Problem,
    scenarios: Iterable[Mapping[cp.Parameter, Any]],
    executor: Executor | None = None,
    *,
    progress: bool | None = None,
    **solve_args: Any,
) -> list[Result]:
    """Solve a problem for each of many values p₁, p₂, ... of its Parameters.

    The solve at pₖ starts from the solution at pₖ₋₁, so where there are several solutions the sweep follows
    one branch. Small monotone models are solved many at a time, and each passes its own status check.

    Args:
        problem: A problem or a game. Afterwards its Parameters have their old values.
        scenarios: Each is {parameter: value}. A Parameter that is left out has its value from before.
        executor: A `concurrent.futures` executor or a Dask client. Its workers take ranges of neighbouring
            scenarios. The first of each range starts from the variables' values.
        progress: Whether to count finished scenarios on standard error. None does so after two seconds, in
            a terminal or a notebook.
        **solve_args: Passed to each `solve`.

    Returns:
        A `Result` for each scenario, in order. One that raised has the status "solver_error", and the
        exception as its `error`.

    Raises:
        ModelError: If there is an executor, and a function in the model holds a Parameter that is swept.
        KeyboardInterrupt: Its `results` are the list so far, with None for each unfinished scenario.

    Example:
        >>> x, demand = cp.Variable(nonneg=True), cp.Parameter()
        >>> problem = cvxvi.Problem(2 * x - demand)
        >>> results = cvxvi.sweep(problem, [{demand: value} for value in (-2, 2, 4)])
        >>> [round(float(result[x]), 6) for result in results]
        [0.0, 1.0, 2.0]
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"sweep needs a cvxvi.Problem, but got {show(problem)}.")
    check_solve_args(problem, solve_args)
    by_position = _read_scenarios(problem, scenarios)
    results: dict[int, Result] = {}
    began = time.perf_counter()

    def describe() -> str:
        text = f"sweep: {len(results)}/{len(by_position)} scenarios"
        if not results:
            return text
        seconds_left = (time.perf_counter() - began) * (len(by_position) / len(results) - 1)
        return f"{text}, {seconds_left:.0f} s left"

    finished = _solve_all(problem, by_position, executor, solve_args)
    try:
        with Progress(describe, progress), contextlib.closing(finished):
            for index, result in finished:
                results[index] = result
                refresh()
    except KeyboardInterrupt as interrupt:
        vars(interrupt)["results"] = [results.get(index) for index in range(len(by_position))]
        raise
    return [results[index] for index in range(len(by_position))]


def _solve_all(
    problem: Problem, scenarios: list[Scenario], executor: Executor | None, solve_args: Mapping[str, Any]
) -> Generator[tuple[int, Result], None, None]:
    if executor is None:
        yield from enumerate(ScenarioSolver(problem, solve_args).solve(scenarios))
    else:
        yield from solve_on_workers(executor, problem, scenarios, solve_args)


def check_solve_args(problem: Problem, solve_args: Mapping[str, Any]) -> None:
    """Raise at once for arguments that would fail every scenario."""
    arguments = inspect.signature(problem.solve).bind(**solve_args)
    arguments.apply_defaults()
    not_options = ("x0", "warm_start", "requires_grad")
    Options.of(**{name: value for name, value in arguments.arguments.items() if name not in not_options})


def _read_scenarios(problem: Problem, scenarios: Iterable[Mapping[cp.Parameter, Any]]) -> list[Scenario]:
    """The values are copied, since a generator of scenarios may fill the same array again."""
    if isinstance(scenarios, Mapping) or not isinstance(scenarios, Iterable):
        raise ModelError("scenarios must be a list of dicts, such as [{parameter: v} for v in values].")
    positions = {id(parameter): position for position, parameter in enumerate(problem.parameters())}
    by_position = []
    for scenario in scenarios:
        if not isinstance(scenario, Mapping):
            raise ModelError(f"A scenario must be {{parameter: value}}, but one is {show(scenario)}.")
        for key in scenario:
            if id(key) not in positions:
                raise ModelError(f"A scenario sets {show(key)}, which is not a Parameter of the problem.")
        by_position.append({positions[id(key)]: copy.deepcopy(value) for key, value in scenario.items()})
    return by_position
