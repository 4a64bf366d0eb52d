"""A problem as a JAX function.

Two primitives do the work: the solve, and the product with its Jacobian. Outside `jit` they call NumPy code
directly, so nothing is compiled and errors keep their types. Inside it they are callbacks.
"""

from __future__ import annotations

import collections
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.batches.layer import ArrayLayer, Differentiable, Record, Shape
from cvxvi.batches.solved import SolvedBatch
from cvxvi.problem import Problem

try:
    import jax
    import jax.numpy as jnp
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir
except ImportError as error:
    raise ImportError('cvxvi.jax needs JAX. Install it with: pip install "cvxvi[jax]"') from error

__all__ = ["Layer"]

# JAX does not say when a solve's derivatives are no longer needed. A layer keeps its last batch, and earlier
# ones up to this many members in all. An older batch is solved again, from its own solutions.
_MAX_KEPT_MEMBERS = 256


class Layer:
    """The solution map p ↦ x(p) of a problem, as a function with first derivatives.

    It works under `jit`, `vmap` and both modes of differentiation. Solves run on the host in double
    precision, and the results have the arguments' type.

    Args:
        problem: It is left as it was by every call. Parameters that are not listed keep their own values.
        parameters: In the order of the layer's arguments.
        variables: Variables, expressions, or constraints, which stand for their duals.
        **solve_args: Passed to each `solve`.

    Example:
        >>> import jax
        >>> x, p = cp.Variable(nonneg=True), cp.Parameter()
        >>> layer = cvxvi.jax.Layer(cvxvi.Problem(2 * x - p), [p], [x])
        >>> jax.grad(lambda batch: layer(batch)[0].sum())(np.array([-1.0, 3.0])).tolist()
        [0.0, 0.5]
    """

    def __init__(
        self,
        problem: Problem,
        parameters: cp.Parameter | Sequence[cp.Parameter],
        variables: Differentiable | Sequence[Differentiable],
        **solve_args: Any,
    ) -> None:
        self._layer = ArrayLayer(problem, parameters, variables, solve_args)
        self._kept: collections.deque[SolvedBatch] = collections.deque()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": collections.deque()}

    def __call__(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[jax.Array, ...]:
        """Solve at the Parameters' values, whose leading axes are a batch and broadcast.

        Args:
            *values: An array or a number for each Parameter.
            solver_args: Further arguments of `solve`.

        Returns:
            An array for each of the layer's variables, with the batch's axes first.

        Raises:
            SolverError: If a member is not solved. The message gives its index. Under `jit`, JAX wraps this
                error in one of its own.
        """
        arrays = [jnp.asarray(value) for value in values]
        batch = self._layer.batch_shape([array.shape for array in arrays])
        dtype = jnp.result_type(float, *arrays)
        expanded = [
            jnp.broadcast_to(array.astype(dtype), batch + parameter.shape)
            for array, parameter in zip(arrays, self._layer.parameters, strict=True)
        ]
        _, _, *outputs = _solve.bind(*expanded, operation=_Solve(self, solver_args))
        return tuple(outputs)

    def _keep(self, solved: SolvedBatch) -> None:
        self._kept.append(solved)
        while len(self._kept) > 1 and sum(len(batch.x) for batch in list(self._kept)) > _MAX_KEPT_MEMBERS:
            self._kept.popleft()


@dataclass(frozen=True, eq=False)
class _Solve:
    """From the Parameters' values, the two arrays of the record and then the outputs.

    JAX may have no doubles, so each double of the record travels as two 32-bit words.
    """

    owner: Layer
    solver_args: Mapping[str, Any] | None

    def __call__(self, *values: np.ndarray) -> list[np.ndarray]:
        outputs, record, solved = self.owner._layer.solve(values, self.solver_args)
        self.owner._keep(solved)
        words = [np.ascontiguousarray(part).view(np.uint32) for part in record]
        return [*words, *(output.astype(values[0].dtype) for output in outputs)]

    def result_types(self, *values: jax.Array) -> list[tuple[Shape, Any]]:
        shapes = self.owner._layer.result_shapes([value.shape for value in values])
        record = [((*shape[:-1], 2 * shape[-1]), np.uint32) for shape in shapes[:2]]
        return [*record, *((shape, values[0].dtype) for shape in shapes[2:])]


@dataclass(frozen=True)
class _Product:
    """The Jacobian in the wanted Parameters, or its transpose, times a batch of vectors.

    Its arguments are the record, the vectors, and the Parameters' values. The values are not read. They show
    JAX that the Jacobian depends on them, so that a second derivative is not taken for zero.
    """

    layer: ArrayLayer
    wanted: tuple[int, ...]
    is_transposed: bool

    def __call__(
        self, members: np.ndarray, shared: np.ndarray, vectors: np.ndarray, *_: Any
    ) -> list[np.ndarray]:
        record = Record(*(np.ascontiguousarray(words).view(float) for words in (members, shared)))
        return [self.layer.product(record, vectors, self.wanted, self.is_transposed).astype(vectors.dtype)]

    def result_types(
        self, members: jax.Array, shared: jax.Array, vectors: jax.Array, *_: Any
    ) -> list[tuple[Shape, Any]]:
        shapes = self.layer.product_shapes(self.wanted, self.is_transposed)[1]
        return [((*vectors.shape[:-1], sum(map(math.prod, shapes))), vectors.dtype)]


def _solve_jvp(values: Sequence[jax.Array], deltas: Sequence[Any], *, operation: _Solve) -> Any:
    layer = operation.owner._layer
    members, shared, *outputs = _solve.bind(*values, operation=operation)
    batch = members.shape[:-1]
    wanted = tuple(position for position, delta in enumerate(deltas) if not isinstance(delta, ad.Zero))
    parts = [deltas[position].reshape(*batch, layer.parameters[position].size) for position in wanted]
    jacobian = _Product(layer, wanted, is_transposed=False)
    (product,) = _product.bind(members, shared, jnp.concatenate(parts, axis=-1), *values, operation=jacobian)
    pieces = jnp.split(product, np.cumsum([output.size for output in layer.outputs])[:-1], axis=-1)
    changes = [piece.reshape(output.shape) for piece, output in zip(pieces, outputs, strict=True)]
    no_change = [ad.Zero(jax.core.ShapedArray(words.shape, jax.dtypes.float0)) for words in (members, shared)]
    return [members, shared, *outputs], [*no_change, *changes]


def _product_jvp(arguments: Sequence[jax.Array], deltas: Sequence[Any], *, operation: _Product) -> Any:
    members, shared, _, *values = arguments
    if not all(isinstance(delta, ad.Zero) for delta in deltas[3:]):
        raise ValueError("A cvxvi layer has first derivatives only, so its derivative has no JVP.")
    change = _product.bind(members, shared, ad.instantiate_zeros(deltas[2]), *values, operation=operation)
    return _product.bind(*arguments, operation=operation), change


def _product_transpose(weights: Sequence[Any], *arguments: Any, operation: _Product) -> list[Any]:
    members, shared, _, *values = arguments
    transposed = replace(operation, is_transposed=not operation.is_transposed)
    (gradient,) = _product.bind(
        members, shared, ad.instantiate_zeros(weights[0]), *values, operation=transposed
    )
    return [None, None, gradient, *(None for _ in values)]


def _solve_batched(values: Sequence[jax.Array], axes: Sequence[int | None], *, operation: _Solve) -> Any:
    size = _mapped_size(values, axes)
    expanded = [_with_axis_first(value, axis, size) for value, axis in zip(values, axes, strict=True)]
    members, shared, *outputs = _solve.bind(*expanded, operation=operation)
    return [members, shared[0], *outputs], [0, None, *(0 for _ in outputs)]


def _product_batched(
    arguments: Sequence[jax.Array], axes: Sequence[int | None], *, operation: _Product
) -> Any:
    """The record broadcasts with the vectors, so it is not copied."""
    members, shared, vectors, *values = arguments
    record = _with_axis_first(members, axes[0], 1), _with_axis_first(shared, axes[1], 1)
    vectors = _with_axis_first(vectors, axes[2], _mapped_size(arguments, axes))
    return _product.bind(*record, vectors, *values, operation=operation), [0]


def _mapped_size(arrays: Sequence[jax.Array], axes: Sequence[int | None]) -> int:
    return next(array.shape[axis] for array, axis in zip(arrays, axes, strict=True) if axis is not None)


def _with_axis_first(array: jax.Array, axis: int | None, size: int) -> jax.Array:
    """The mapped axis, moved to the front. An array without one gets one of this size."""
    return jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)


def _host_primitive(name: str, jvp: Callable[..., Any], batched: Callable[..., Any]) -> Primitive:
    """A primitive that applies its `operation`, a `_Solve` or a `_Product`, to NumPy arrays."""

    def on_host(operation: _Solve | _Product, *arrays: Any) -> list[np.ndarray]:
        return operation(*map(np.asarray, arrays))

    def evaluate(*arrays: jax.Array, operation: _Solve | _Product) -> list[jax.Array]:
        return [jax.device_put(result) for result in on_host(operation, *arrays)]

    def infer_types(*arrays: jax.Array, operation: _Solve | _Product) -> list[Any]:
        return [jax.core.ShapedArray(shape, dtype) for shape, dtype in operation.result_types(*arrays)]

    def call_back(*arrays: jax.Array, operation: _Solve | _Product) -> list[jax.Array]:
        types = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in operation.result_types(*arrays)]
        return jax.pure_callback(functools.partial(on_host, operation), types, *arrays)

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(infer_types)
    mlir.register_lowering(primitive, mlir.lower_fun(call_back, multiple_results=True), cacheable=False)
    ad.primitive_jvps[primitive] = jvp
    batching.primitive_batchers[primitive] = batched
    return primitive


_solve = _host_primitive("cvxvi_solve", _solve_jvp, _solve_batched)
_product = _host_primitive("cvxvi_product", _product_jvp, _product_batched)
ad.primitive_transposes[_product] = _product_transpose
