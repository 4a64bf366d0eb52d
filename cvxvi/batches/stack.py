"""Solves many members of a small model at once, as one stacked problem.

The status check judges each condition by its own terms and its own block, and no block spans two members. So
a stack is `optimal` only if every member passes its own check. A stack that is not optimal says nothing about
its members. They go into smaller stacks, and in the end are solved one at a time.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.values import as_array, set_parameter
from cvxvi.autodiff.matrices import Array
from cvxvi.batches import branches
from cvxvi.batches.stacking import NotStackable, Stacking
from cvxvi.check import optimality
from cvxvi.driver import certification, newton_stages
from cvxvi.driver.run import Run
from cvxvi.driver.stages import STAGES, Phase, Stage
from cvxvi.driver.start import Guess
from cvxvi.driver.state import Ending, Reason, State
from cvxvi.errors import ModelError, SolverError
from cvxvi.games.game import Game
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import value_of
from cvxvi.model.reformulation import Reformulation
from cvxvi.problem import Problem
from cvxvi.result import Result
from cvxvi.sensitivity.parameter_values import ParameterLayout, parameters_at
from cvxvi.sensitivity.sensitivity import RecentValues


@dataclass(frozen=True)
class StackSettings:
    """Sizes count unknowns and multipliers."""

    max_member_size: int = 128  # In a larger model the arithmetic outweighs the Python calls.
    max_size: int = 10_000  # A larger stack is no faster, and loses more when it fails.
    # Fewer members than this do not justify the cost of compiling a stack.
    min_count: int = 16


SETTINGS = StackSettings()


class Members(NamedTuple):
    """For each varying Parameter its values, and the starts, with NaN for the default. All by member."""

    values: Sequence[Array]
    starts: Array

    def take(self, indices: Array) -> Members:
        return Members([array[indices] for array in self.values], self.starts[indices])


def _give_up(run: Run, state: State) -> None:
    state.ending = Ending(Reason.FAILED, "Newton steps did not solve the stack")


class Stack(Problem):
    """The stacked problem. Of all attempts to find a point, it makes only the first Newton steps.

    Attributes:
        varying, outputs: The stacked forms of the Parameters that vary, and of some expressions.
        positions: Row k gives the indices in x of member k's unknowns, in the plain model's order.
    """

    _stages = (
        *(stage for stage in STAGES if stage.phase is Phase.OPENING),
        *(
            s
            for s in STAGES
            if s.action in (newton_stages.from_given_start, newton_stages.from_default_start)
        ),
        Stage(Phase.FIRST, "the end of the attempts on a stack", _give_up),
        *(s for s in STAGES if s.phase is Phase.CLOSING and s.action is not certification.certify),
    )

    def __init__(
        self,
        plain: Declaration,
        varying: Sequence[cp.Parameter],
        outputs: Sequence[cp.Expression],
        count: int,
    ) -> None:
        self.plain = plain
        self.stacking = Stacking(plain, varying, count)
        self.varying = [self.stacking.parameters[id(parameter)] for parameter in varying]
        self.outputs = [self.stacking.stack(output) for output in outputs]
        declaration = self.stacking.declaration
        # The stacked model needs no reformulation.
        self._declare(declaration, Reformulation(declaration, []))
        subvectors = [self._model.layout[self.stacking.variables[id(x)]] for x in plain.variables]
        self.positions = np.hstack(
            [part.start + np.arange(part.size).reshape(count, -1) for part in subvectors]
        )

    def solve_members(self, members: Members, solve_args: Mapping[str, Any]) -> StackSolution | None:
        """Solve all members. Returns None if one fails, or if F is monotone at none of the starts."""
        values = [
            (p, stacked_rows(array).ravel()) for p, array in zip(self.varying, members.values, strict=True)
        ]
        with (
            parameters_at(values),
            quietly(),
            np.errstate(all="ignore"),
            contextlib.suppress(SolverError, ModelError),
        ):
            system = self._instance().system
            if not branches.is_monotone_at(system, self.positions, members.starts).any():
                return None
            # If F is affine, the steps from the default start suit members that are far apart.
            x0 = np.full(system.n, np.nan)
            if not system.is_affine:
                x0[self.positions] = members.starts
            result = self.solve(**{**solve_args, "x0": Guess(x0)})
            if result.status == cp.OPTIMAL:
                return StackSolution(self, result)
        return None


class StackSolution:
    """The solutions of a stack's members.

    Attributes:
        x: A row of unknowns for each member.
        is_affine: Whether F and the gradient of phi's smooth terms are affine.
    """

    def __init__(self, stack: Stack, result: Result) -> None:
        assert stack._solution is not None
        self.stack = stack
        self.result = result
        self.sensitivity = stack._sensitivities.at(stack._solution)
        system = stack._instance().system
        self._point = system.at(stack._solution.w)
        self.x = self._point.x[stack.positions]
        self.is_affine = system.is_affine

    @cached_property
    def residuals(self) -> Array:
        """Each member's own residual in the status check."""
        with self._instance() as instance:
            errors = optimality.errors(instance.system, self._point).relative
            blocks = instance.system.linearize(self._point.w).blocks
        return blocks.max(errors)[self.stack.positions].max(axis=1)

    def stacked_items(self) -> list[tuple[Any, Any]]:
        """Each variable and constraint of the plain model, with its stacked form."""
        plain = self.stack.plain
        stacking = self.stack.stacking
        variables = [(x, stacking.variables[id(x)]) for x in plain.variables]
        return [*variables, *zip(plain.constraints, stacking.constraints, strict=True)]

    def values(self) -> dict[int, Array]:
        """By the id of each of those, its values or duals in all members."""
        return {own.id: unstacked(self.result[stacked], own.shape) for own, stacked in self.stacked_items()}

    def evaluate(self, expression: cp.Expression) -> Array:
        """The value of a stacked expression."""
        values = {id(x): self.result[x] for x in self.stack.stacking.variables.values()}
        values |= {id(c.dual_variables[0]): self.result[c] for c in self.stack.stacking.constraints}
        if id(expression) in values:
            return values[id(expression)]
        with parameters_at(self.sensitivity.solution.values):
            return value_of(expression, values)

    def is_reached_from(self, starts: Array) -> Array:
        """Marks the members whose solution is the one that a solve from their row of `starts` should find."""
        with self._instance() as instance:
            return branches.is_reached_from(instance, self._point, self.stack.positions, starts)

    def is_regular(self, wanted: Sequence[int]) -> Array:
        """Marks the members whose derivative in the wanted Parameters is the stack's local one."""
        count = len(self.x)
        parameters = [self.stack.varying[position] for position in wanted]
        try:
            local = self.sensitivity.local_derivative(self.stack.outputs, ParameterLayout(parameters))
        except ModelError:
            return np.zeros(count, dtype=bool)
        blocks = local.solution.reduced.linearization.blocks.labels
        degenerate = np.unique(blocks[local.solution.reduced.active_set.weakly_active])
        own_blocks = blocks[self.stack.positions]
        is_smooth = local.solution.is_smooth and local.is_output_smooth
        if not (is_smooth and np.isin(degenerate, own_blocks).all()):  # No member can be named as the cause.
            return np.zeros(count, dtype=bool)
        faults = [
            np.isin(own_blocks, degenerate),
            *_split(local.null_change.is_nonzero, self.stack.outputs),
            *_split(local.inconsistency.is_nonzero, parameters),
        ]
        return np.all(~np.hstack([fault.reshape(count, -1) for fault in faults]), axis=1)

    def product(
        self, members: Array, arrays: Sequence[Array], wanted: Sequence[int], is_reverse: bool
    ) -> list[Array]:
        """The local derivative or its transpose, times these members' arrays and zeros for the others."""
        parameters = [self.stack.varying[position] for position in wanted]
        local = self.sensitivity.local_derivative(self.stack.outputs, ParameterLayout(parameters))
        vectors = []
        for rows in map(stacked_rows, arrays):
            all_rows = np.zeros((len(self.x), rows.shape[1]))
            all_rows[members] = rows
            vectors.append(all_rows.ravel())
        column = np.concatenate(vectors)[:, None]
        if is_reverse:
            return _split(local.reverse(column)[:, 0], parameters)
        return _split(local.forward(column)[:, 0], self.stack.outputs)

    @contextlib.contextmanager
    def _instance(self) -> Iterator[Instance]:
        """The stack at these members' values. It may have solved other members since."""
        with parameters_at(self.sensitivity.solution.values), np.errstate(all="ignore"):
            yield self.stack._instance()


class Stacks:
    """The stacks of one problem for one choice of varying Parameters. Each size is compiled once."""

    def __init__(
        self, problem: Problem, varying: Sequence[cp.Parameter], outputs: Sequence[cp.Expression] = ()
    ) -> None:
        self.problem = problem
        self.varying = varying
        self.outputs = outputs
        is_small = problem._model.layout.n <= SETTINGS.max_member_size
        self._is_stackable = is_small and not _checks_states_in_each_solve(problem)
        self._member_size = 0  # It is not known until the Parameters have values.
        self._by_count = RecentValues[Stack | None]()

    def applies(self, count: int, solve_args: Mapping[str, Any]) -> bool:
        """Whether to stack. Some arguments ask for something that only a member's own run can do."""
        needs_own_run = (
            solve_args.get("accelerate", True) is not True
            or solve_args.get("max_iters") == 0
            or any(solve_args.get(name) for name in ("solver", "verbose", "callback"))
        )
        return self._is_stackable and count >= SETTINGS.min_count and not needs_own_run

    def solve(self, members: Members, solve_args: Mapping[str, Any]) -> Iterator[tuple[Array, StackSolution]]:
        """Solve groups of members in order. Those that are in no group are left to the caller.

        Yields:
            The indices of some members, and their solution. It may be padded with copies of the last.
        """
        is_valid = np.all(list(map(_is_valid, self.varying, members.values)), axis=0)
        valid = np.flatnonzero(is_valid)
        if not (len(valid) and self._measure_member([array[valid[0]] for array in members.values])):
            return
        stack_count = math.ceil(len(valid) / (SETTINGS.max_size // self._member_size))
        count = math.ceil(len(valid) / stack_count)
        for start in range(0, len(valid), count):
            yield from self._solve_or_bisect(members, [valid[start : start + count]], count, solve_args)

    def _measure_member(self, values: Sequence[Array]) -> bool:
        """Find a member's size at these values, if it is not known. Returns whether it is small enough."""
        if not self._member_size:
            try:
                with parameters_at(zip(self.varying, values, strict=True)), np.errstate(all="ignore"):
                    self._member_size = self.problem._instance().system.size
            except ModelError:  # The member's own solve will report it.
                return False
            self._is_stackable = self._member_size <= SETTINGS.max_member_size
        return self._is_stackable

    def _solve_or_bisect(
        self, members: Members, groups: list[Array], count: int, solve_args: Mapping[str, Any]
    ) -> Iterator[tuple[Array, StackSolution]]:
        """Halve a group that fails. If both halves fail too, failures are too common to isolate."""
        if not self.applies(count, solve_args):
            return
        stack = self._by_count.get(count, lambda: self._compile(count))
        if stack is None:
            return
        solutions = [stack.solve_members(members.take(padded(group, count)), solve_args) for group in groups]
        if len(groups) > 1 and not any(solutions):
            return
        for group, solution in zip(groups, solutions, strict=True):
            if solution is not None:
                yield group, solution
            elif len(group) > 1:
                halves = np.array_split(group, 2)
                yield from self._solve_or_bisect(members, halves, math.ceil(count / 2), solve_args)

    def _compile(self, count: int) -> Stack | None:
        plain = self.problem._reformulation.declaration
        outputs = substitute_each(self.outputs, self.problem._sensitivities.plain_duals)
        try:
            with deep_recursion(self.problem._expressions()):
                return Stack(plain, self.varying, outputs, count)
        except NotStackable:
            self._is_stackable = False
            return None


def _checks_states_in_each_solve(problem: Problem) -> bool:
    """Whether some values of the Parameters may leave a game's states undetermined. A stack cannot tell."""
    states = problem._conditions.states if isinstance(problem, Game) else None
    return states is not None and states.rank_may_vary


def padded(indices: Array, count: int) -> Array:
    """The indices, with the last repeated up to this length."""
    return np.pad(indices, (0, count - len(indices)), mode="edge")


def stacked_rows(array: Array) -> Array:
    """From values along the first axis, a row of column-major entries for each."""
    return array.reshape(len(array), math.prod(array.shape[1:]), order="F")


def unstacked(entries: Array, shape: tuple[int, ...]) -> Array:
    """From a stacked vector, the members' values in this shape, along the first axis."""
    return entries.reshape(-1, math.prod(shape)).reshape((-1, *shape), order="F")


def _split(entries: Array, expressions: Sequence[cp.Expression]) -> list[Array]:
    return np.split(entries, np.cumsum([expression.size for expression in expressions])[:-1])


def _is_valid(parameter: cp.Parameter, values: Array) -> Array:
    """Marks the values that are finite, and that the Parameter's attributes allow."""
    rows = stacked_rows(values)
    is_valid = np.isfinite(rows).all(axis=1)
    attributes = {
        name for name, value in parameter.attributes.items() if value is not None and value is not False
    }
    if "nonneg" in attributes:
        is_valid &= (rows >= 0).all(axis=1)
    if "nonpos" in attributes:
        is_valid &= (rows <= 0).all(axis=1)
    if attributes - {"nonneg", "nonpos"}:  # Only CVXPY's setter knows the other attributes.
        with parameters_at([(parameter, None)]):
            for member in np.flatnonzero(is_valid):
                try:
                    set_parameter(parameter, as_array(values[member]))
                except ValueError:
                    is_valid[member] = False
    return is_valid
