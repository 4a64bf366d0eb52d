"""Solves scenarios in order, each as if it started from the solution of the one before.

Small models go through stacks. A stack's answer stands for a scenario only if `branches.py` finds it to be
the one that the scenario's own solve would reach. Every other scenario gets that solve.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from cvxvi.adapter.values import as_array, copy_of, leaf_value, set_parameter
from cvxvi.autodiff.matrices import Array
from cvxvi.batches.stack import Members, Stacks, StackSolution
from cvxvi.errors import ModelError
from cvxvi.problem import Problem
from cvxvi.result import Record, Result
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.tolerances import ROUNDING

# The values of some Parameters, by their positions in `problem.parameters()`. Unlike a Parameter's identity,
# its position survives a trip to another process.
Scenario: TypeAlias = dict[int, Any]


class _StackedAnswer(NamedTuple):
    """A scenario's answer from a stack, and the previous solution on which it depends, if it does."""

    result: Result
    x: Array
    predecessor: Array | None


class ResultLinker:
    """Gives a result what `result[e]` and `report()` need, if no solve of this very problem has done so."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._ids = [parameter.id for parameter in problem.parameters()]
        parameters = [*problem.parameters(), *problem._uncompiled_parameters]
        self._defaults = {parameter.id: copy_of(leaf_value(parameter)) for parameter in parameters}

    def link(self, result: Result, scenario: Scenario) -> Result:
        if not result._parameters:
            result._parameters = self._defaults | {self._ids[at]: value for at, value in scenario.items()}
        result._duals = self._problem._dual_positions
        result._outline = self._problem._outline
        return result


class ScenarioSolver:
    """Between two scenarios, the problem's variables may lag behind. `last_point` never does."""

    def __init__(self, problem: Problem, solve_args: Mapping[str, Any]) -> None:
        self._problem = problem
        self._solve_args = solve_args
        self._parameters = problem.parameters()
        self._linker = ResultLinker(problem)
        self._unwritten: Array | None = None  # the last solution, if it came from a stack

    @property
    def last_point(self) -> Array | None:
        """The last solution, followed by its multipliers if they are known."""
        return self._problem._last if self._unwritten is None else self._unwritten

    def resume_from(self, point: Array | None) -> None:
        """Let the next scenario start from an earlier `last_point`."""
        self._unwritten = point

    def solve(self, scenarios: Sequence[Scenario]) -> Iterator[Result]:
        """The first is solved alone to give the stacks a start, and the last to leave its values behind."""
        yield from map(self._solve_alone, scenarios[:1])
        scenarios = scenarios[1:]
        done = 0
        for index, answer in self._stacked_answers(scenarios[:-1]):
            yield from map(self._solve_alone, scenarios[done:index])
            done = index + 1
            if answer.predecessor is None or _is_same_point(answer.predecessor, self._previous_x()):
                self._unwritten = answer.x
                yield self._linker.link(answer.result, scenarios[index])
            else:
                yield self._solve_alone(scenarios[index])
        yield from map(self._solve_alone, scenarios[done:])

    def _solve_alone(self, scenario: Scenario) -> Result:
        problem = self._problem
        if self._unwritten is not None:
            layout = problem._model.layout
            layout.write([part.unpack(self._unwritten) for part in layout.subvectors])
            has_multipliers = len(self._unwritten) > layout.n
            problem._last = self._unwritten if has_multipliers else None
            self._unwritten = None
        original = {position: leaf_value(self._parameters[position]) for position in scenario}
        try:
            for position, value in scenario.items():
                set_parameter(self._parameters[position], value)
            return problem.solve(**self._solve_args)
        except Exception as error:
            return self._linker.link(failed_result(problem, error), scenario)
        finally:
            for position, value in original.items():
                set_parameter(self._parameters[position], value)

    def _stacked_answers(self, scenarios: Sequence[Scenario]) -> Iterator[tuple[int, _StackedAnswer]]:
        """The scenarios that a stack has solved, by increasing index. Each stack is solved when it is due."""
        positions = sorted(set().union(*scenarios))
        stacks = Stacks(self._problem, [self._parameters[position] for position in positions])
        if not (positions and stacks.applies(len(scenarios), self._solve_args)):
            return
        try:
            x0 = self._problem._guess(self._solve_args.get("x0"), warm_start=False).x
        except ModelError:  # Each scenario's own solve will report the error.
            return
        is_inherited = np.isnan(x0) & bool(self._solve_args.get("warm_start", True))
        values = [_values_in_all(self._parameters[position], position, scenarios) for position in positions]
        first_start = np.where(is_inherited, self._previous_x(), x0)
        starts = np.broadcast_to(first_start, (len(scenarios), len(x0)))
        for members, solution in stacks.solve(Members(values, starts), self._solve_args):
            predecessors = np.vstack([self._previous_x(), solution.x[:-1]])
            is_reached = solution.is_reached_from(np.where(is_inherited, predecessors, x0))[: len(members)]
            results = _member_results(self._problem, solution)
            depends_on_predecessor = is_inherited.any() and not solution.is_affine
            for k in np.flatnonzero(is_reached):
                predecessor = predecessors[k] if depends_on_predecessor else None
                yield members[k], _StackedAnswer(results[k], solution.x[k], predecessor)

    def _previous_x(self) -> Array:
        """Where a warm start would begin now, with NaN for what is not known."""
        if self._unwritten is None:
            return self._problem._guess(None, warm_start=True).x
        return self._unwritten[: self._problem._model.layout.n]


def failed_result(problem: Problem, error: BaseException) -> Result:
    """The result of a scenario that raised. It keeps the best point, if the error has one."""
    result = getattr(error, "result", None)
    if not isinstance(result, Result):
        result = Result("", "", _values=problem._no_values())
    return replace(result, status=cp.SOLVER_ERROR, message=f"{type(error).__name__}: {error}", error=error)


def _values_in_all(parameter: cp.Parameter, position: int, scenarios: Sequence[Scenario]) -> Array:
    """The Parameter's value in each scenario, or NaN where that is not a real array of its shape."""
    values = np.full((len(scenarios), *parameter.shape), np.nan)
    default = leaf_value(parameter)
    for index, scenario in enumerate(scenarios):
        value = scenario.get(position, default)
        try:
            if np.shape(value) == parameter.shape and not np.iscomplexobj(value):
                values[index] = as_array(value)
        except (TypeError, ValueError):
            continue
    return values


def _member_results(problem: Problem, solution: StackSolution) -> list[Result]:
    """The members report the stack's counts of steps and evaluations, and equal shares of its time."""
    values = problem._reformulation.declared_values(solution.values(), problem._declaration)
    stacked = solution.result
    assert stacked._conditions is not None
    stacked_ids = [(own.id, item.id) for own, item in solution.stacked_items()]
    count = len(solution.x)
    seconds = stacked.solve_time / count
    return [
        Result(
            stacked.status,
            f"The residual {residual:.1e} is within tol. The scenario was solved together with others.",
            residual=residual,
            newton_steps=stacked.newton_steps,
            f_evals=stacked.f_evals,
            solve_time=seconds,
            history=[Record(0, residual, 0.0, "newton", seconds)],
            _values={key: array[k, ...] for key, array in values.items()},
            _conditions=stacked._conditions.of_member(stacked_ids, k, count),
        )
        for k, residual in enumerate(solution.residuals.tolist())
    ]


def _is_same_point(first: Array, second: Array) -> bool:
    if np.array_equal(first, second, equal_nan=True):
        return True
    return bool(np.all(abs(first - second) <= NEGLIGIBLE * abs(first) + ROUNDING * abs(first).max()))
