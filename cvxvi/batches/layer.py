"""A problem as a function of arrays with leading batch axes. The layers wrap it for their frameworks."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.values import as_array, leaf_value, set_parameter
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.model.layout import Block, Layout
from cvxvi.sensitivity import requests
from cvxvi.sensitivity.parameter_values import parameters_at
from cvxvi.sensitivity.sensitivity import Sensitivity

if TYPE_CHECKING:
    from cvxvi.problem import Problem

Index = tuple[int, ...]

_SINGLE = 1e-5  # the share by which a product in single precision may miss being semidefinite
# Layers lend values to CVXPY objects that they may share, and JAX calls them from several threads.
_LOCK = threading.RLock()


class Batches:
    """Every call leaves the problem, its variables and its Parameters as it found them."""

    def __init__(
        self, problem: Problem, parameters: Any, variables: Any, solve_args: Mapping[str, Any]
    ) -> None:
        self.problem, self.parameters, self._solve_args = problem, _listed(parameters), dict(solve_args)
        self.outputs = [
            part for of in _listed(variables) for part in requests.expressions_of(of, problem._declaration)
        ]
        if not (self.parameters and self.outputs):
            raise ModelError("A layer needs at least one Parameter and one variable.")
        for at, parameter in enumerate(self.parameters):
            requests.require_parameter(parameter, problem.parameters())
            if any(parameter is other for other in self.parameters[:at]):
                raise ModelError(f"The Parameter {parameter.name()} is listed twice.")
            if callback_of(parameter) is not None:
                raise ModelError(f"{parameter.name()} is a CallbackParam, so a layer cannot set its value.")
        self._layout = Layout(self.parameters)

    def shape(self, shapes: Sequence[Sequence[int]]) -> Index:
        """Of the batch, given the shape of each Parameter's value. Their leading axes broadcast."""
        if len(shapes) != len(self.parameters):
            raise ModelError(
                f"The layer takes {len(self.parameters)} Parameters, but got {len(shapes)} values."
            )
        leading = {}
        for parameter, shape in zip(self.parameters, map(tuple, shapes), strict=True):
            leading[parameter] = shape[: max(len(shape) - parameter.ndim, 0)]
            if shape[len(leading[parameter]) :] != parameter.shape:
                raise ModelError(
                    f"The value for {parameter.name()} has shape {shape}, but must have shape "
                    f"{parameter.shape}, after any batch axes."
                )
        try:
            return np.broadcast_shapes(*leading.values())
        except ValueError:
            sizes = ", ".join(
                f"{shape} for {parameter.name()}" for parameter, shape in leading.items() if shape
            )
            raise ModelError(f"The batches differ in shape: {sizes}.") from None

    def solve(
        self, values: Sequence[Array], solve_args: Mapping[str, Any] | None = None
    ) -> tuple[list[Array], dict[Index, Sensitivity]]:
        """The outputs, and what differentiates each member. All the values have the batch's axes."""
        batch = self.shape([value.shape for value in values])
        outputs, sensitivities = [np.empty(batch + output.shape) for output in self.outputs], {}
        for index in np.ndindex(batch):
            with _naming(index):
                own, sensitivities[index] = self.solve_one([value[index] for value in values], solve_args)
            for output, value in zip(outputs, own, strict=True):
                output[index] = value
        return outputs, sensitivities

    def solve_one(
        self, values: Sequence[Array], solve_args: Mapping[str, Any] | None = None, start: Array | None = None
    ) -> tuple[list[Array], Sensitivity]:
        problem, arguments = self.problem, {**self._solve_args, **(solve_args or {})}
        with _LOCK, parameters_at([(parameter, None) for parameter in self.parameters]):
            before = problem._snapshot()
            try:
                for block, value in zip(self._layout.blocks, values, strict=True):
                    self._set(block, value)
                result = problem.solve(**(arguments if start is None else arguments | {"x0": Guess(start)}))
                if problem._solution is None:
                    error = SolverError(f"The solve ended with status {result.status}: {result.message}")
                    error.result = result
                    raise error
                found = [leaf_value(e) if isinstance(e, cp.Variable) else e.value for e in self.outputs]
                outputs = [as_array(v).reshape(e.shape) for v, e in zip(found, self.outputs, strict=True)]
                return outputs, problem._sensitivities.at(problem._solution)
            finally:
                problem._restore(before)

    def _set(self, block: Block, value: Array) -> None:
        """A symmetric, diagonal or sparse Parameter takes that part of the value, as its gradient assumes."""
        parameter, entries = block.variable, np.zeros(self._layout.n)
        entries[block.span] = block.pack(value)
        value = block.unpack(entries)
        if parameter.attributes["PSD"] or parameter.attributes["NSD"]:
            nearest = parameter.project(value) if np.isfinite(value).all() else value
            value = nearest if abs(nearest - value).max() <= _SINGLE * abs(value).max() else value
        try:
            set_parameter(parameter, value)
        except ValueError as error:
            raise ModelError(f"The value for {parameter.name()} does not suit it: {error}") from None

    def reverse(
        self, member: Callable[[Index], Sensitivity], weights: Sequence[Array], wanted: Sequence[int]
    ) -> list[Array]:
        """From the outputs' gradients, those of the wanted Parameters."""
        parameters = [self.parameters[at] for at in wanted]
        return _mapped(
            lambda index, own: requests.reverse_product(member(index), self.outputs, parameters, own),
            weights, self.outputs, parameters,
        )  # fmt: skip

    def forward(
        self, member: Callable[[Index], Sensitivity], deltas: Sequence[Array], wanted: Sequence[int]
    ) -> list[Array]:
        """From changes in the wanted Parameters, those in the outputs."""
        parameters = [self.parameters[at] for at in wanted]
        return _mapped(
            lambda index, own: requests.forward_product(member(index), self.outputs, parameters, own),
            deltas, parameters, self.outputs,
        )  # fmt: skip


def _mapped(
    linear: Callable[[Index, list[Array]], list[Array]],
    arrays: Sequence[Array],
    sources: list[Any],
    targets: list[Any],
) -> list[Array]:
    batch = arrays[0].shape[: arrays[0].ndim - sources[0].ndim]
    results = [np.zeros(batch + target.shape) for target in targets]
    for index in np.ndindex(batch):
        own = [as_array(array[index]) for array in arrays]
        if any(part.any() for part in own):
            with _LOCK, _naming(index), np.errstate(all="ignore"):
                for result, part in zip(results, linear(index, own), strict=True):
                    result[index] = part
    return results


@contextlib.contextmanager
def _naming(index: Index) -> Iterator[None]:
    try:
        yield
    except (ModelError, SolverError) as error:
        if index:
            error.args = (f"At index {index[0] if len(index) == 1 else index} of the batch: {error}",)
        raise


def _listed(items: Any) -> list[Any]:
    return [items] if isinstance(items, cp.Expression | cp.Constraint) else list(items)
