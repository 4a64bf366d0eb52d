"""A problem as a differentiable function of arrays with leading batch axes. The layers wrap it.

A framework may take a derivative long after the solve, when Parameters have changed and the solutions have
been freed. So each solve gives the framework a `Record` to save, from which it can be repeated.
"""

from __future__ import annotations

import contextlib
import math
import secrets
import threading
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.batches.solved import MemberFailed, SolvedBatch
from cvxvi.batches.stack import Stacks, stacked_rows, unstacked
from cvxvi.errors import ModelError
from cvxvi.problem import Problem
from cvxvi.sensitivity import requests
from cvxvi.sensitivity.parameter_values import (
    ParameterLayout,
    ParameterValue,
    ParameterValues,
    is_sparse_parameter,
    parameters_at,
    sparse_entries,
    sparsity_pattern,
)

Shape: TypeAlias = tuple[int, ...]
Differentiable: TypeAlias = cp.Expression | cp.Constraint

# A product in single precision may miss being semidefinite by this share.
_SINGLE_PRECISION = 1e-5
# Layers set the values of CVXPY objects that they may share, and JAX calls them from several threads.
_LOCK = threading.RLock()


class Record(NamedTuple):
    """What a derivative needs, as two arrays of doubles whose leading axes broadcast with the batch's.

    Attributes:
        members: For each member: a number that identifies the solve, the member's own number in it, its
            unknowns x, and its values of the layer's Parameters.
        shared: The entries of the other Parameters.
    """

    members: Array
    shared: Array


class ArrayLayer:
    """Every call leaves the problem, its variables and its Parameters as it found them.

    Attributes:
        outputs: The expressions and dual variables that the layer returns.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: cp.Parameter | Sequence[cp.Parameter],
        variables: Differentiable | Sequence[Differentiable],
        solve_args: Mapping[str, Any],
    ) -> None:
        self.problem = problem
        self.parameters: list[cp.Parameter] = _as_list(parameters)
        self.outputs = [
            output
            for of in _as_list(variables)
            for output in requests.expressions_of(of, problem._declaration)
        ]
        self._solve_args = dict(solve_args)
        if not (self.parameters and self.outputs):
            raise ModelError("A layer needs at least one Parameter and one variable.")
        for position, parameter in enumerate(self.parameters):
            requests.require_parameter(parameter, problem.parameters())
            if any(parameter is other for other in self.parameters[:position]):
                raise ModelError(f"The Parameter {parameter.name()} is listed twice.")
            if callback_of(parameter) is not None:
                raise ModelError(f"{parameter.name()} is a CallbackParam, so a layer cannot set its value.")

        self._bases = {id(p): part.basis for p, part in ParameterLayout(self.parameters).items()}
        self._stacks = Stacks(problem, self.parameters, self.outputs)
        self._solved: weakref.WeakValueDictionary[float, SolvedBatch] = weakref.WeakValueDictionary()
        others = tree.parameters([*problem.parameters(), *self.outputs])
        self._shared = [p for p in others if id(p) not in self._bases and callback_of(p) is None]
        self._member_sizes = [1, 1, problem._model.layout.n, *(p.size for p in self.parameters)]
        self._record_sizes = sum(self._member_sizes), sum(map(_stored_size, self._shared))

    def __reduce__(self) -> tuple[type[ArrayLayer], tuple[Any, ...]]:
        """A copy has no compiled stacks and no solutions."""
        return ArrayLayer, (self.problem, self.parameters, self.outputs, self._solve_args)

    def batch_shape(self, shapes: Sequence[Sequence[int]]) -> Shape:
        """The shape to which the leading axes of values with these shapes broadcast."""
        if len(shapes) != len(self.parameters):
            raise ModelError(
                f"The layer takes {len(self.parameters)} Parameters, but got {len(shapes)} values."
            )
        leading = {}
        for parameter, shape in zip(self.parameters, map(tuple, shapes), strict=True):
            batch_axes = max(len(shape) - parameter.ndim, 0)
            if shape[batch_axes:] != parameter.shape:
                raise ModelError(
                    f"The value for {parameter.name()} has shape {shape}, but must have shape "
                    f"{parameter.shape}, after any batch axes."
                )
            leading[parameter] = shape[:batch_axes]
        try:
            return np.broadcast_shapes(*leading.values())
        except ValueError:
            sizes = ", ".join(f"{shape} for {p.name()}" for p, shape in leading.items() if shape)
            raise ModelError(f"The batches differ in shape: {sizes}.") from None

    def solve(
        self, values: Sequence[Array], solve_args: Mapping[str, Any] | None
    ) -> tuple[list[Array], Record, SolvedBatch]:
        """The outputs and the record, for values that all have the batch's axes.

        While the caller holds the third result, derivatives need not repeat the solve.
        """
        batch = self.batch_shape([value.shape for value in values])
        count = math.prod(batch)
        members = [
            self._admissible(parameter, np.array(value, dtype=float).reshape(count, *parameter.shape))
            for parameter, value in zip(self.parameters, values, strict=True)
        ]
        with _LOCK, _naming_index(np.arange(count), batch):
            solved = SolvedBatch(self._stacks, members, {**self._solve_args, **(solve_args or {})})
            shared = self._pack_shared()
        # The id is exact as a double, and differs from those of other processes.
        solve_id = float(secrets.randbits(52))
        self._solved[solve_id] = solved
        rows = np.column_stack(
            [np.full(count, solve_id), np.arange(count), solved.x, *map(stacked_rows, members)]
        )
        record = Record(
            np.ascontiguousarray(rows).reshape(*batch, rows.shape[1]),
            shared.reshape(*(1 for _ in batch), len(shared)),
        )
        outputs = [values.reshape(batch + values.shape[1:]) for values in solved.output_values]
        return outputs, record, solved

    def result_shapes(self, shapes: Sequence[Sequence[int]]) -> list[Shape]:
        """The shapes of the record's two arrays and of the outputs, for values with these shapes."""
        batch = self.batch_shape(shapes)
        member_size, shared_size = self._record_sizes
        record = [(*batch, member_size), (1,) * len(batch) + (shared_size,)]
        return [*record, *(batch + output.shape for output in self.outputs)]

    def product_shapes(self, wanted: Sequence[int], is_reverse: bool) -> tuple[list[Shape], list[Shape]]:
        """The shapes of the arrays that a product takes, and of those that it gives, without batch axes."""
        of_parameters = [self.parameters[position].shape for position in wanted]
        of_outputs = [output.shape for output in self.outputs]
        return (of_outputs, of_parameters) if is_reverse else (of_parameters, of_outputs)

    def product(self, record: Record, vectors: Array, wanted: Sequence[int], is_reverse: bool) -> Array:
        """The Jacobian of the outputs in the wanted Parameters, or its transpose, times a batch of vectors.

        Args:
            record: That of the solve. A framework may have indexed, repeated or stacked its leading axes.
            vectors: The last axis holds the changes in the wanted Parameters, or the weights on the outputs,
                one after another and each in row-major order. The result is laid out likewise.
            wanted: Positions among the layer's Parameters.
            is_reverse: Whether to multiply by the transpose.
        """
        batch = np.broadcast_shapes(record.members.shape[:-1], vectors.shape[:-1])
        count = math.prod(batch)
        rows = np.broadcast_to(record.members, (*batch, self._record_sizes[0]))
        shared = np.broadcast_to(record.shared, (*batch, self._record_sizes[1]))
        vectors = np.broadcast_to(vectors, (*batch, vectors.shape[-1])).reshape(count, vectors.shape[-1])
        solve_ids = rows[..., 0].ravel()
        members = rows[..., 1].ravel().astype(int)
        result = np.zeros((count, sum(map(math.prod, self.product_shapes(wanted, is_reverse)[1]))))
        # A framework pads its saved arrays with zeros for a branch that did not run. Their solve id is 0.
        for solve_id in np.unique(solve_ids[solve_ids > 0]):
            positions = np.flatnonzero(solve_ids == solve_id)
            numbers = members[positions]
            values = self._unpack_shared(shared[np.unravel_index(positions[0], batch)])
            with _LOCK, parameters_at(values):
                solved = self._solved.get(solve_id)
                if solved is None:
                    _, first, numbers = np.unique(numbers, return_index=True, return_inverse=True)
                    with _naming_index(positions[first], batch):
                        solved = self._solve_again(rows.reshape(count, -1)[positions[first]])
                for turn in _turns(numbers):
                    position_of = np.zeros(len(solved.x), dtype=int)
                    position_of[numbers[turn]] = positions[turn]
                    own = np.zeros((len(solved.x), vectors.shape[1]))
                    own[numbers[turn]] = vectors[positions[turn]]
                    with _naming_index(position_of, batch):
                        result[positions[turn]] = self._multiply(solved, own, wanted, is_reverse)[
                            numbers[turn]
                        ]
        return result.reshape(*batch, result.shape[1])

    def _multiply(
        self, solved: SolvedBatch, vectors: Array, wanted: Sequence[int], is_reverse: bool
    ) -> Array:
        """The product with one vector for each member."""
        shapes, _ = self.product_shapes(wanted, is_reverse)
        parts = np.split(vectors, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=1)
        arrays = [part.reshape(len(part), *shape) for part, shape in zip(parts, shapes, strict=True)]
        parameters = [self.parameters[position] for position in wanted]
        if is_reverse:
            products = list(map(self._structured_part, parameters, solved.product(arrays, wanted, True)))
        else:
            products = solved.product(list(map(self._structured_part, parameters, arrays)), wanted, False)
        return np.hstack([product.reshape(len(product), -1) for product in products])

    def _solve_again(self, rows: Array) -> SolvedBatch:
        """The solutions in these rows of a record, each solved again from its saved x."""
        _, _, x, *parts = np.split(rows, np.cumsum(self._member_sizes)[:-1], axis=1)
        values = [
            unstacked(part, parameter.shape) for part, parameter in zip(parts, self.parameters, strict=True)
        ]
        return SolvedBatch(self._stacks, values, self._solve_args, starts=x)

    def _structured_part(self, parameter: cp.Parameter, values: Array) -> Array:
        """The orthogonal projections on the Parameter's symmetric, diagonal or sparse matrices."""
        basis = self._bases[id(parameter)]
        if basis is None:
            return values
        free = stacked_rows(values) @ basis / basis.sum(axis=0)
        return unstacked(free @ basis.T, parameter.shape)

    def _admissible(self, parameter: cp.Parameter, values: Array) -> Array:
        """The structured parts. Those that are semidefinite to single precision are made so exactly."""
        values = self._structured_part(parameter, values)
        if parameter.attributes["PSD"] or parameter.attributes["NSD"]:
            for value in values:
                nearest = parameter.project(value) if np.isfinite(value).all() else value
                if abs(nearest - value).max() <= _SINGLE_PRECISION * abs(value).max():
                    value[:] = nearest
        return values

    def _pack_shared(self) -> Array:
        parts = [np.zeros(0)]
        for parameter in self._shared:
            value = leaf_value(parameter)
            if value is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value.")
            parts.append(_stored_entries(parameter, value))
        return np.concatenate(parts)

    def _unpack_shared(self, entries: Array) -> ParameterValues:
        ends = np.cumsum([_stored_size(parameter) for parameter in self._shared], dtype=int)
        parts = np.split(entries, ends)[:-1]
        return [(p, _from_stored_entries(p, part)) for p, part in zip(self._shared, parts, strict=True)]


def _stored_size(parameter: cp.Parameter) -> int:
    return len(sparsity_pattern(parameter)[0]) if is_sparse_parameter(parameter) else parameter.size


def _stored_entries(parameter: cp.Parameter, value: ParameterValue) -> Array:
    if is_sparse_parameter(parameter):
        return sparse_entries(parameter, value)
    return as_array(value).ravel(order="F")


def _from_stored_entries(parameter: cp.Parameter, entries: Array) -> ParameterValue:
    if is_sparse_parameter(parameter):
        return sp.coo_array((entries, sparsity_pattern(parameter)), shape=parameter.shape)
    return entries.reshape(parameter.shape, order="F")


def _turns(numbers: Array) -> Iterator[Array]:
    """Split the positions of `numbers` into the fewest groups in which no number occurs twice."""
    remaining = np.arange(len(numbers))
    while len(remaining):
        _, first = np.unique(numbers[remaining], return_index=True)
        yield remaining[first]
        remaining = np.delete(remaining, first)


@contextlib.contextmanager
def _naming_index(positions: Array, batch: Shape) -> Iterator[None]:
    """Raise a member's error with its index in the batch. `positions` has each member's flat index."""
    try:
        yield
    except MemberFailed as failure:
        error = failure.error
        if batch:
            index = tuple(map(int, np.unravel_index(positions[failure.member], batch)))
            error.args = (f"At index {index[0] if len(index) == 1 else index} of the batch: {error}",)
        raise error from error.__cause__


def _as_list(items: Any) -> list[Any]:
    return [items] if isinstance(items, cp.Expression | cp.Constraint) else list(items)
