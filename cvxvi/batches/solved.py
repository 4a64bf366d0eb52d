"""The solutions of one batch, and products with their Jacobians."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.values import as_array, leaf_value, set_parameter
from cvxvi.autodiff.matrices import Array
from cvxvi.batches.stack import Members, Stacks, StackSolution, padded, stacked_rows, unstacked
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.problem import Problem
from cvxvi.sensitivity import requests
from cvxvi.sensitivity.parameter_values import parameters_at
from cvxvi.sensitivity.sensitivity import Sensitivity


class SolvedBatch:
    """The Parameters that the members share must have the same values in every call of a method.

    Args:
        stacks: They give the problem, the Parameters that vary, and the outputs.
        values: For each varying Parameter, its values in all members, along the first axis.
        solve_args: Those of `Problem.solve`.
        starts: For each member, a start for x with NaN where there is none. By default, that of `solve`.

    Attributes:
        x: A row of unknowns for each member.
        output_values: For each output, its values in all members, along the first axis.

    Raises:
        MemberFailed: If a member is not solved.
    """

    def __init__(
        self,
        stacks: Stacks,
        values: Sequence[Array],
        solve_args: Mapping[str, Any],
        starts: Array | None = None,
    ) -> None:
        self._problem = stacks.problem
        self._parameters = stacks.varying
        self._outputs = stacks.outputs
        self._values = values
        self._solve_args = solve_args
        self._stacked: list[tuple[Array, StackSolution]] = []
        self._alone: dict[int, Sensitivity] = {}
        count = len(values[0])
        self.x = np.empty((count, self._problem._model.layout.n))
        self.output_values = [np.empty((count, *output.shape)) for output in stacks.outputs]
        is_solved = np.zeros(count, dtype=bool)
        if stacks.applies(count, solve_args):
            is_solved = self._solve_in_stacks(stacks, starts)
        for member in np.flatnonzero(~is_solved).tolist():
            with _failure_of(member):
                self._solve_alone(member, None if starts is None else starts[member])

    @np.errstate(all="ignore")
    def product(self, arrays: Sequence[Array], wanted: Sequence[int], is_reverse: bool) -> list[Array]:
        """Each member's Jacobian of the outputs in the wanted Parameters, or its transpose, times the arrays.

        The arrays and the results have the members along the first axis. A member whose arrays are zero is
        not differentiated, so it raises no error. One that is not regular is differentiated alone, which
        gives its own warning or error.
        """
        parameters = [self._parameters[position] for position in wanted]
        targets = parameters if is_reverse else self._outputs
        results = [np.zeros((len(self.x), *target.shape)) for target in targets]
        is_pending = np.any([stacked_rows(array).any(axis=1) for array in arrays], axis=0)

        for members, solution in self._stacked:
            is_served = is_pending[members] & ~np.isin(members, list(self._alone))
            if is_served.any():
                is_served &= solution.is_regular(wanted)[: len(members)]
            if is_served.any():
                slots = np.flatnonzero(is_served)
                served = members[slots]
                products = solution.product(slots, [array[served] for array in arrays], wanted, is_reverse)
                for result, product, target in zip(results, products, targets, strict=True):
                    result[served] = unstacked(product, target.shape)[slots]
                is_pending[served] = False

        multiply = requests.reverse_product if is_reverse else requests.forward_product
        for member in np.flatnonzero(is_pending).tolist():
            with _failure_of(member):
                if member not in self._alone:
                    self._solve_alone(member, self.x[member])
                own = [array[member] for array in arrays]
                products = multiply(self._alone[member], self._outputs, parameters, own)
            for result, product in zip(results, products, strict=True):
                result[member] = product
        return results

    def _solve_in_stacks(self, stacks: Stacks, starts: Array | None) -> Array:
        """Marks the members that are solved."""
        is_solved = np.zeros(len(self.x), dtype=bool)
        if starts is None:
            arguments = self._solve_args.get("x0"), self._solve_args.get("warm_start", True)
            starts = np.broadcast_to(self._problem._guess(*arguments).x, self.x.shape)
        for members, solution in stacks.solve(Members(self._values, starts), self._solve_args):
            is_reached = solution.is_reached_from(starts[padded(members, len(solution.x))])
            is_solved[members] = is_reached[: len(members)]
            self.x[members] = solution.x[: len(members)]
            stacked_outputs = solution.stack.outputs
            for values, output, stacked in zip(
                self.output_values, self._outputs, stacked_outputs, strict=True
            ):
                values[members] = unstacked(solution.evaluate(stacked), output.shape)[: len(members)]
            self._stacked.append((members, solution))
        return is_solved

    def _solve_alone(self, member: int, start: Array | None) -> None:
        problem = self._problem
        solve_args = self._solve_args if start is None else {**self._solve_args, "x0": Guess(start.copy())}
        with _left_unchanged(problem, self._parameters):
            for parameter, values in zip(self._parameters, self._values, strict=True):
                try:
                    set_parameter(parameter, values[member])
                except ValueError as error:
                    raise ModelError(f"The value for {parameter.name()} does not suit it: {error}") from None
            result = problem.solve(**solve_args)
            if problem._solution is None:
                failure = SolverError(f"The solve ended with status {result.status}: {result.message}")
                failure.result = result
                raise failure
            self._alone[member] = problem._sensitivities.at(problem._solution)
            self.x[member] = problem._solution.w[: self.x.shape[1]]
            for values, output in zip(self.output_values, self._outputs, strict=True):
                value = leaf_value(output) if isinstance(output, cp.Variable) else output.value
                values[member] = as_array(value).reshape(output.shape)


class MemberFailed(Exception):
    """Carries an error to the caller who knows the member's index in the user's batch."""

    def __init__(self, member: int, error: Exception) -> None:
        super().__init__(member, error)
        self.member = member
        self.error = error


@contextlib.contextmanager
def _failure_of(member: int) -> Iterator[None]:
    try:
        yield
    except (ModelError, SolverError) as error:
        raise MemberFailed(member, error) from None


@contextlib.contextmanager
def _left_unchanged(problem: Problem, parameters: Sequence[cp.Parameter]) -> Iterator[None]:
    """Afterwards, restore these Parameters and all that a solve writes."""
    snapshot = problem._snapshot()
    try:
        with parameters_at([(parameter, None) for parameter in parameters]):
            yield
    finally:
        problem._restore(snapshot)
