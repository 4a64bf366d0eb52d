"""Derivatives at one solution.

At a regular solution, the derivative is the local one on its active set. Otherwise the model is solved a
small step away, where the solution is regular, and the local derivatives there are extrapolated back. That
gives the one-sided derivative along the step.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.text import TEXT, show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.driver.cache import SolveCache
from cvxvi.errors import ModelError, stacklevel
from cvxvi.model.layout import entry_name
from cvxvi.model.model import Model
from cvxvi.model.reformulation import Reformulation
from cvxvi.sensitivity.directions import Directions
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.sensitivity.lifted_model import LiftedModel
from cvxvi.sensitivity.linearisation import LinearisedSolution, Lineariser, Solution
from cvxvi.sensitivity.local_derivative import LocalDerivative, Output
from cvxvi.sensitivity.parameter_values import ParameterLayout, require_unchanged
from cvxvi.sensitivity.refusals import find_refusals

T = TypeVar("T")


@dataclass(frozen=True)
class OneSidedSettings:
    """Steps are multiples of a unit direction."""

    # This is the step to a neighbouring solution. Extrapolation leaves an error of its square.
    step: float = 1e-5
    # This factor shortens a step that crossed a kink, and lengthens one that was not solved.
    retry_factor: float = 100
    # The next change of the active set should lie at least this many steps away.
    clearance: float = 10
    # A neighbour's derivative may differ by this share from the secant to it.
    continuity: float = 1e-2


SETTINGS = OneSidedSettings()


@dataclass
class Derivative:
    """A weighted sum of local derivatives."""

    terms: list[tuple[float, LocalDerivative]]

    @property
    def column_size(self) -> int:
        """About how many numbers a product holds at once, for each column."""
        solution = self.terms[0][1].solution
        return len(solution.argument) + len(solution.reduced.change_scale)

    def forward(self, changes: Array) -> Array:
        return np.sum([weight * local.forward(changes) for weight, local in self.terms], axis=0)

    def reverse(self, weights: Array) -> Array:
        return np.sum([weight * local.reverse(weights) for weight, local in self.terms], axis=0)


class Sensitivities:
    """What the derivatives at all solutions of one model share. Nothing is compiled until it is needed."""

    def __init__(self, reformulation: Reformulation, model: Model, cache: SolveCache) -> None:
        self.reformulation = reformulation
        self._model = model
        self._cache = cache
        self._outputs = RecentValues[Output]()
        self._current: Sensitivity | None = None

    @cached_property
    def lineariser(self) -> Lineariser:
        return Lineariser(self._model, self._cache)

    def at(self, solution: Solution) -> Sensitivity:
        return Sensitivity(self, solution)

    def current(self, solution: Solution | None, status: str | None) -> Sensitivity:
        """The derivatives at the last solution. The Parameters must not have changed since."""
        if solution is None:
            reason = _why_no_solution(status)
            raise ModelError(f"There is no solution to differentiate, since {reason}. Call solve() first.")
        require_unchanged(solution.values)
        if self._current is None or self._current.solution is not solution:
            self._current = self.at(solution)
        return self._current

    def output(self, expressions: Sequence[cp.Expression], lifted: LiftedModel) -> Output:
        """The expressions, compiled in terms of the lifted model's variables and duals."""
        key = (id(lifted), *map(id, expressions))
        return self._outputs.get(key, lambda: Output(expressions, [self.plain_duals, lifted.lifting.duals]))

    @cached_property
    def plain_duals(self) -> dict[int, cp.Expression]:
        """By the id of a dual of the declared model, what stands for it in the plain model."""
        found: dict[int, cp.Expression] = {}
        for constraint, replacement in self.reformulation.duals:
            duals = [replacement] if isinstance(replacement, cp.Variable) else replacement.dual_variables
            found.update(zip(map(id, constraint.dual_variables), duals, strict=True))
        return found


class Sensitivity:
    """The derivatives at one solution, which is linearised when the first is asked for."""

    def __init__(self, shared: Sensitivities, solution: Solution) -> None:
        self.solution = solution
        self._shared = shared
        self._neighbours = RecentValues[LinearisedSolution | None]()
        self._local_derivatives = RecentValues[LocalDerivative]()

    def derivative(
        self, expressions: Sequence[cp.Expression], wrt: ParameterLayout, weights: Array | None = None
    ) -> Derivative:
        """The derivative of the expressions' entries, or of their weighted sum. Warns if it is one-sided."""
        local = self.local_derivative(expressions, wrt)
        if weights is None:
            self._require_unique(expressions, local.null_change.is_nonzero)
        elif local.null_change.has_nonzero_product(weights):
            self._require_unique(expressions, local.null_change.is_nonzero & (weights != 0))
        if local.is_regular:
            return Derivative([(1.0, local)])
        if weights is None:
            return self._on_one_side(local, sp.eye_array(len(local.value), format="csr"))
        return self._on_one_side(local, sp.csr_array(weights[None]))

    def local_derivative(self, expressions: Sequence[cp.Expression], wrt: ParameterLayout) -> LocalDerivative:
        """The derivative with the active set held fixed. The caller must see whether it is regular."""
        self._require_differentiable(wrt.parameters)
        return self._local_derivative(expressions, wrt)

    def directional_derivative(
        self, expressions: Sequence[cp.Expression], wrt: ParameterLayout, dp: Array, required: int
    ) -> Array:
        """The one-sided derivative, with NaN for what is not unique. The first `required` entries must be."""
        self._require_differentiable([parameter for parameter, part in wrt.items() if dp[part.span].any()])
        local = self._local_derivative(expressions, wrt)
        is_unique = ~local.null_change.is_nonzero
        self._require_unique(expressions, ~is_unique[:required])
        if local.is_regular:
            return np.where(is_unique, local.along(dp), np.nan)
        directions = Directions(local)
        direction = directions.normalised(dp)
        kinks = directions.kinks(direction)
        if not kinks:
            return np.where(is_unique, local.along(dp), np.nan)

        identity = sp.eye_array(len(is_unique), format="csr")
        limit = self._limit(local, directions, direction, identity[is_unique])
        if limit is None:
            # Several weakly active constraints can hide that a dual is not unique. Then it jumps.
            is_unique[required:] = False
            limit = self._limit(local, directions, direction, identity[is_unique])
        if limit is None:
            raise _no_derivative_error(wrt, dp != 0, kinks)
        return np.where(is_unique, limit.forward(dp[:, None])[:, 0], np.nan)

    @cached_property
    def _linearised(self) -> LinearisedSolution:
        return self._shared.lineariser.linearise(self.solution)

    @cached_property
    def _refusals(self) -> dict[int, str]:
        refusals = find_refusals(self._linearised)
        for key, name in self._shared.lineariser.parameters_that_move_poles(self.solution).items():
            refusals[key] = (
                f"it moves the limit that holds {name} where F or the slope of phi is infinite. Give that "
                "limit a Parameter of its own, or a little room."
            )
        return refusals

    def _on_one_side(self, local: LocalDerivative, observed: Sparse) -> Derivative:
        """The limit along a generic direction or its opposite. It warns unless `observed @ dy` agrees."""
        directions = Directions(local)
        direction = directions.generic
        is_inconsistent = local.inconsistency.is_nonzero
        kinks = directions.kinks(
            np.where(is_inconsistent, direction, 0.0) if is_inconsistent.any() else direction
        )
        if not kinks:
            return Derivative([(1.0, local)])

        sides = [self._limit(local, directions, sign * direction, observed) for sign in (1, -1)]
        limits = [limit for limit in sides if limit is not None]
        if not limits:
            at_fault = (
                is_inconsistent if is_inconsistent.any() else _entries_that_meet_kinks(directions, local.wrt)
            )
            raise _no_derivative_error(local.wrt, at_fault, kinks)
        rates = [observed @ limit.forward(direction[:, None])[:, 0] for limit in limits]
        allowed = NEGLIGIBLE * (abs(observed) @ local.typical_size(direction) + abs(rates[0]))
        if len(limits) == 1 or np.any(abs(rates[0] - rates[1]) > allowed):
            warnings.warn(
                f"There is no derivative here, because of a tie or a kink at {_listed(kinks)}. "
                "This is the derivative on one side of it. problem.derivative() gives the one-sided "
                "derivative along a direction of your choice.",
                stacklevel=stacklevel(),
            )
        return limits[0]

    def _limit(
        self, local: LocalDerivative, directions: Directions, direction: Array, observed: Sparse
    ) -> Derivative | None:
        """2 D(t) - D(2t), where D(t) is the local derivative a step t away.

        Returns None unless D appears continuous up to the solution.
        """
        shortest = SETTINGS.step / SETTINGS.retry_factor
        step = float(np.clip(directions.max_step(direction) / SETTINGS.clearance, shortest, SETTINGS.step))
        for _ in range(2):
            near = self._at_neighbour(local, direction, step)
            far = None if near is None else self._at_neighbour(local, direction, 2 * step)
            if near is None or far is None:
                step *= SETTINGS.retry_factor
            elif _is_continuation(local, near, far, direction, step, observed):
                return Derivative([(2.0, near), (-1.0, far)])
            else:
                step /= SETTINGS.retry_factor
        return None

    def _at_neighbour(self, local: LocalDerivative, direction: Array, step: float) -> LocalDerivative | None:
        parameters = local.wrt.parameters
        key = (*map(id, parameters), direction.tobytes(), step, self._values_outside_model(parameters))
        neighbour = self._neighbours.get(
            key, lambda: self._linearised.neighbour(local.wrt, step * direction, SETTINGS.continuity * step)
        )
        return None if neighbour is None else LocalDerivative(neighbour, local.output, local.wrt)

    def _local_derivative(
        self, expressions: Sequence[cp.Expression], wrt: ParameterLayout
    ) -> LocalDerivative:
        output = self._shared.output(expressions, self._linearised.lifted)
        parameter_ids = map(id, wrt.parameters)
        key = (id(output), self._values_outside_model(output.function.parameters), *parameter_ids)
        return self._local_derivatives.get(key, lambda: LocalDerivative(self._linearised, output, wrt))

    def _values_outside_model(self, parameters: list[cp.Parameter]) -> bytes:
        """The values of the Parameters that the model does not hold, which may change without a new solve."""
        in_model = {id(parameter) for parameter, _ in self.solution.values}
        return b"".join(as_array(leaf_value(p)).tobytes() for p in parameters if id(p) not in in_model)

    def _require_differentiable(self, parameters: Sequence[cp.Parameter]) -> None:
        for parameter in parameters:
            if id(parameter) in self._refusals:
                reason = self._refusals[id(parameter)]
                raise ModelError(
                    f"There is no derivative in the Parameter {parameter.name()}, since {reason}"
                )

    def _require_unique(self, expressions: Sequence[cp.Expression], is_not_unique: Array) -> None:
        if not is_not_unique.any():
            return
        reformulation = self._shared.reformulation
        constraints = [*reformulation.declaration.constraints, *(c for c, _ in reformulation.duals)]
        dual_names = {
            id(dual): f"the dual of {show(constraint, TEXT.short_width)} "
            for constraint in constraints
            for dual in constraint.dual_variables
        }
        starts = np.cumsum([0, *(expression.size for expression in expressions)])
        names = []
        for index in np.flatnonzero(is_not_unique)[: TEXT.max_named + 1]:
            position = int(np.searchsorted(starts, index, side="right")) - 1
            expression = expressions[position]
            name = dual_names.get(id(expression), show(expression, TEXT.short_width))
            names.append(name + entry_name(index - starts[position], expression.shape))
        raise ModelError(
            f"The value of {_listed(names)} is not unique, or its conditions are singular, so it has no "
            "derivative. Ask problem.jacobian for what is unique, such as a total or a ratio, or add a "
            "condition that picks one solution."
        )


class RecentValues(Generic[T]):
    """A cache of the last few values that were computed, for a caller who asks for them again."""

    _CAPACITY = 8

    def __init__(self) -> None:
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._values:
            if len(self._values) >= self._CAPACITY:
                del self._values[next(iter(self._values))]
            self._values[key] = compute()
        return self._values[key]


def _is_continuation(
    local: LocalDerivative,
    near: LocalDerivative,
    far: LocalDerivative,
    direction: Array,
    step: float,
    observed: Sparse,
) -> bool:
    """Whether the two neighbours' derivatives agree with each other, and with the secant to the first."""
    near_rate = observed @ near.along(direction)
    far_rate = observed @ far.along(direction)
    secant = observed @ (near.value - local.value) / step
    # A derivative that grows toward the solution may be infinite there, which inflates its typical size.
    size = abs(observed) @ local.typical_size(direction)
    is_growing = abs(near_rate) > (1 + SETTINGS.continuity) * abs(far_rate)
    size = np.where(is_growing, np.minimum(size, abs(observed) @ near.typical_size(direction)), size)
    mismatch = np.maximum(abs(secant - near_rate), abs(far_rate - near_rate))
    return bool(np.all(mismatch <= SETTINGS.continuity * (size + abs(near_rate)))) and near.is_consistent(
        direction
    )


def _entries_that_meet_kinks(directions: Directions, wrt: ParameterLayout) -> Array:
    """Marks each Parameter whose own part of the generic direction meets a kink, or all if none does."""
    meets_kink = np.zeros(wrt.n, dtype=bool)
    for subvector in wrt.subvectors:
        own = np.zeros(wrt.n)
        own[subvector.span] = directions.generic[subvector.span]
        meets_kink[subvector.span] = bool(directions.kinks(own))
    return meets_kink if meets_kink.any() else ~meets_kink


def _why_no_solution(status: str | None) -> str:
    if status is None:
        return "the problem has not been solved"
    if status == cp.OPTIMAL:
        return "the last solve was cut short"
    return f"the last solve ended with status {status}"


def _no_derivative_error(wrt: ParameterLayout, entries: Array, kinks: list[str]) -> ModelError:
    names = [part.variable.name() for part in wrt.subvectors if entries[part.span].any()]
    return ModelError(
        f"There is no derivative in the Parameter {_listed(names)}: with a small change in it the solution "
        f"jumps, vanishes, or has no finite slope. See {_listed(kinks)}. If the Parameters must keep a "
        "balance, as supplies and demands do, give problem.derivative() a delta that keeps it."
    )


def _listed(names: list[str]) -> str:
    distinct = list(dict.fromkeys(name.strip() for name in names))
    return ", ".join(distinct[: TEXT.max_named]) + (", ..." if len(distinct) > TEXT.max_named else "")
