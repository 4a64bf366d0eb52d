"""A problem as a PyTorch module.

Two registered operators do the work: the solve, and the product with its Jacobian. So `torch.compile` and
`vectorize=True` can treat them as they do built-in ones. An `autograd.Function` gives each its derivatives.
"""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import cvxpy as cp
import numpy as np

from cvxvi.batches.layer import ArrayLayer, Differentiable, Record
from cvxvi.problem import Problem

try:
    import torch
except ImportError as error:
    raise ImportError('cvxvi.torch needs PyTorch. Install it with: pip install "cvxvi[torch]"') from error

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """The solution map p ↦ x(p) of a problem, as a module with first derivatives.

    It works with autograd in both modes, `torch.func` and `torch.compile`. Solves run on the CPU in double
    precision, and the results have the arguments' type and device.

    Args:
        problem: It is left as it was by every call. Parameters that are not listed keep their own values.
        parameters: In the order of the layer's arguments.
        variables: Variables, expressions, or constraints, which stand for their duals.
        **solve_args: Passed to each `solve`.

    Example:
        >>> import torch
        >>> x, p = cp.Variable(nonneg=True), cp.Parameter()
        >>> layer = cvxvi.torch.Layer(cvxvi.Problem(2 * x - p), [p], [x])
        >>> batch = torch.tensor([-1.0, 3.0], requires_grad=True)
        >>> layer(batch)[0].sum().backward()
        >>> batch.grad.tolist()
        [0.0, 0.5]
    """

    def __init__(
        self,
        problem: Problem,
        parameters: cp.Parameter | Sequence[cp.Parameter],
        variables: Differentiable | Sequence[Differentiable],
        **solve_args: Any,
    ) -> None:
        super().__init__()
        self._call = _Call(ArrayLayer(problem, parameters, variables, solve_args), None)

    def forward(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[torch.Tensor, ...]:
        """Solve at the Parameters' values, whose leading axes are a batch and broadcast.

        Args:
            *values: A tensor or a number for each Parameter.
            solver_args: Further arguments of `solve`.

        Returns:
            A tensor for each of the layer's variables, with the batch's axes first.

        Raises:
            SolverError: If a member is not solved. The message gives its index.
        """
        if solver_args:
            return _apply_with(self._call.layer, solver_args, *values)
        return _apply(self._call.handle, *values)


class _Call:
    """A layer and further arguments of `solve`. An operator takes no Python objects, so it gets `handle`."""

    by_handle: weakref.WeakValueDictionary[int, _Call] = weakref.WeakValueDictionary()
    _handles = itertools.count()

    def __init__(self, layer: ArrayLayer, solver_args: Mapping[str, Any] | None) -> None:
        self.layer = layer
        self.solver_args = solver_args
        self.handle = next(self._handles)
        self.by_handle[self.handle] = self

    def __reduce__(self) -> tuple[type[_Call], tuple[Any, ...]]:
        return _Call, (self.layer, self.solver_args)


@torch.compiler.allow_in_graph
def _apply(handle: int, *values: Any) -> tuple[torch.Tensor, ...]:
    call = _Call.by_handle[handle]
    batch = call.layer.batch_shape([np.shape(value) for value in values])
    given = [value for value in values if torch.is_tensor(value)]
    dtypes = [tensor.dtype for tensor in given if tensor.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes) if dtypes else torch.float64
    device = given[0].device if given else None
    tensors = [
        torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(batch + parameter.shape)
        for value, parameter in zip(values, call.layer.parameters, strict=True)
    ]
    _, _, *outputs = _Solve.apply(call, *tensors)
    return tuple(output.to(device, dtype) for output in outputs)


@torch.compiler.disable
def _apply_with(layer: ArrayLayer, solver_args: Mapping[str, Any], *values: Any) -> tuple[torch.Tensor, ...]:
    """Its handle lasts for one call only, so it cannot stand in a compiled graph."""
    call = _Call(layer, solver_args)
    return _apply(call.handle, *values)


class _Solve(torch.autograd.Function):
    """From the Parameters' values, the two arrays of the record and then the outputs."""

    @staticmethod
    def forward(call: _Call, *values: torch.Tensor) -> Any:
        return tuple(torch.ops.cvxvi.solve(call.handle, values))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, *values = inputs
        ctx.mark_non_differentiable(*output[:2])
        ctx.save_for_backward(*output[:2], *values)
        ctx.save_for_forward(*output[:2], *values)

    @staticmethod
    def backward(ctx: Any, *weights: torch.Tensor) -> Any:
        is_wanted = ctx.needs_input_grad[1:]
        wanted = tuple(np.flatnonzero(is_wanted).tolist())
        gradients = iter(_multiply(_Jacobian(ctx.call, wanted, True), ctx.saved_tensors, weights[2:]))
        return None, *(next(gradients) if flag else None for flag in is_wanted)

    @staticmethod
    def jvp(ctx: Any, *deltas: torch.Tensor) -> Any:
        wanted = tuple(range(len(ctx.call.layer.parameters)))
        return None, None, *_multiply(_Jacobian(ctx.call, wanted, False), ctx.saved_tensors, deltas[1:])

    @staticmethod
    def vmap(info: Any, axes: Any, call: _Call, *values: torch.Tensor) -> Any:
        values = tuple(map(_with_axis_first, values, axes[1:]))
        expanded = [value.expand(info.batch_size, *value.shape[1:]) for value in values]
        members, shared, *outputs = _Solve.apply(call, *expanded)
        return (members, shared[0], *outputs), (0, None, *(0 for _ in outputs))


class _Jacobian(NamedTuple):
    """That of a layer's outputs in the wanted Parameters, or its transpose."""

    call: _Call
    wanted: tuple[int, ...]
    is_transposed: bool


def _multiply(
    jacobian: _Jacobian, saved: Sequence[torch.Tensor], tensors: Sequence[torch.Tensor]
) -> list[Any]:
    members, shared, *values = saved
    batch = tuple(members.shape[:-1])
    shapes, result_shapes = jacobian.call.layer.product_shapes(jacobian.wanted, jacobian.is_transposed)
    parts = [tensor.reshape(*batch, math.prod(shape)) for tensor, shape in zip(tensors, shapes, strict=True)]
    product = _Product.apply(jacobian, members, shared, torch.cat(parts, dim=-1))
    product = product + _NoDerivative.apply(*values)
    results = product.split([math.prod(shape) for shape in result_shapes], dim=-1)
    return [result.reshape(batch + shape) for result, shape in zip(results, result_shapes, strict=True)]


class _Product(torch.autograd.Function):
    """A Jacobian times a batch of vectors. It is linear in them, so its own derivatives are products too."""

    @staticmethod
    def forward(
        jacobian: _Jacobian, members: torch.Tensor, shared: torch.Tensor, vectors: torch.Tensor
    ) -> Any:
        arguments = jacobian.call.handle, jacobian.wanted, jacobian.is_transposed
        return torch.ops.cvxvi.product(members, shared, vectors, *arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.jacobian, members, shared, _ = inputs
        ctx.save_for_backward(members, shared)
        ctx.save_for_forward(members, shared)

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor) -> Any:
        transposed = ctx.jacobian._replace(is_transposed=not ctx.jacobian.is_transposed)
        return None, None, None, _Product.apply(transposed, *ctx.saved_tensors, weights)

    @staticmethod
    def jvp(ctx: Any, *deltas: torch.Tensor) -> Any:
        return _Product.apply(ctx.jacobian, *ctx.saved_tensors, deltas[-1])

    @staticmethod
    def vmap(info: Any, axes: Any, jacobian: _Jacobian, *tensors: torch.Tensor) -> Any:
        return _Product.apply(jacobian, *map(_with_axis_first, tensors, axes[1:])), 0


class _NoDerivative(torch.autograd.Function):
    """A zero that depends on the Parameters' values, so that a second derivative is not taken for zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(*values: torch.Tensor) -> torch.Tensor:
        return torch.zeros((), dtype=torch.float64, device="cpu")

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *tensors: torch.Tensor) -> NoReturn:
        raise NotImplementedError("A cvxvi layer has first derivatives only.")

    jvp = backward


def _with_axis_first(tensor: torch.Tensor, axis: int | None) -> torch.Tensor:
    return tensor.unsqueeze(0) if axis is None else tensor.movedim(axis, 0)


def _solve_on_cpu(handle: int, values: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    call = _Call.by_handle[handle]
    outputs, record, solved = call.layer.solve(
        [value.numpy(force=True) for value in values], call.solver_args
    )
    # The finalizer holds the solutions for as long as the record lives. Autograd frees that after `backward`.
    weakref.finalize(record.members, lambda solved: None, solved)
    return [torch.from_numpy(array) for array in (*record, *outputs)]


def _solve_shapes(handle: int, values: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    shapes = _Call.by_handle[handle].layer.result_shapes([value.shape for value in values])
    return [values[0].new_empty(shape) for shape in shapes]


def _product_on_cpu(
    members: torch.Tensor, shared: torch.Tensor, vectors: torch.Tensor, handle: int, *which: Any
) -> torch.Tensor:
    record = Record(members.numpy(force=True), shared.numpy(force=True))
    return torch.from_numpy(_Call.by_handle[handle].layer.product(record, vectors.numpy(force=True), *which))


def _product_shape(
    members: torch.Tensor, shared: torch.Tensor, vectors: torch.Tensor, handle: int, *which: Any
) -> torch.Tensor:
    _, shapes = _Call.by_handle[handle].layer.product_shapes(*which)
    return vectors.new_empty((*vectors.shape[:-1], sum(map(math.prod, shapes))))


_LIBRARY = torch.library.Library("cvxvi", "DEF")
_LIBRARY.define("solve(int handle, Tensor[] values) -> Tensor[]")
_LIBRARY.impl("solve", _solve_on_cpu, "CPU")
_LIBRARY.impl("solve", _solve_shapes, "Meta")
_LIBRARY.define(
    "product(Tensor members, Tensor shared, Tensor vectors, int handle, int[] wanted, bool reverse) -> Tensor"
)
_LIBRARY.impl("product", _product_on_cpu, "CPU")
_LIBRARY.impl("product", _product_shape, "Meta")
