"""A problem as a PyTorch module."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cvxvi.problem import Problem
from cvxvi.batches.layer import Batches

try:
    import torch
except ImportError as error:
    raise ImportError('cvxvi.torch needs PyTorch. Install it with: pip install "cvxvi[torch]"') from error

__all__ = ["Layer"]


class Layer(torch.nn.Module):
    """Maps tensors of the Parameters' values to a tuple of the variables' values, differentiably.

    Leading axes are a batch, and broadcast. Solves run on the CPU in double precision, and the results have
    the arguments' type and device.

    Args:
        problem: It is left as it was by every call. Parameters that are not listed keep their own values.
        parameters: In the order of the layer's arguments.
        variables: Variables, expressions, or constraints, which stand for their duals.
        solve_args: For each `solve`.
    """

    def __init__(self, problem: Problem, parameters: Any, variables: Any, **solve_args: Any) -> None:
        super().__init__()
        self._batches = Batches(problem, parameters, variables, solve_args)

    def forward(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[torch.Tensor, ...]:
        """`solver_args` are further arguments of `solve`. A `SolverError` names the index that failed."""
        batch = self._batches.shape([np.shape(value) for value in values])
        given = [value for value in values if torch.is_tensor(value)]
        types = [tensor.dtype for tensor in given if tensor.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, types) if types else torch.float64
        device = given[0].device if given else None
        tensors = [
            torch.as_tensor(value, dtype=torch.float64, device="cpu").expand(batch + parameter.shape)
            for value, parameter in zip(values, self._batches.parameters, strict=True)
        ]
        return tuple(
            output.to(device, dtype) for output in _Solve.apply(self._batches, solver_args, *tensors)
        )


class _Solve(torch.autograd.Function):
    """Each call keeps its own solutions, so later calls do not disturb its gradients."""

    @staticmethod
    def forward(ctx: Any, batches: Batches, solver_args: Any, *values: torch.Tensor) -> Any:
        outputs, members = batches.solve(_arrays(values), solver_args)
        ctx.batches, ctx.member, ctx.values = batches, members.__getitem__, values
        return tuple(map(torch.from_numpy, outputs))

    @staticmethod
    def backward(ctx: Any, *weights: torch.Tensor) -> Any:
        needs = ctx.needs_input_grad[2:]
        wanted = [at for at, is_needed in enumerate(needs) if is_needed]
        gradients = iter(ctx.batches.reverse(ctx.member, _arrays(weights), wanted))
        found = (_Final.apply(next(gradients), *ctx.values, *weights) if need else None for need in needs)
        return None, None, *found

    @staticmethod
    def jvp(ctx: Any, *deltas: Any) -> Any:
        arrays = _arrays(deltas[2:])
        wanted = [at for at, array in enumerate(arrays) if array.any()] or [0]
        return tuple(
            map(torch.from_numpy, ctx.batches.forward(ctx.member, [arrays[at] for at in wanted], wanted))
        )


class _Final(torch.autograd.Function):
    """Ties a gradient to what it depends on, so that a second derivative is not taken for zero."""

    @staticmethod
    def forward(ctx: Any, gradient: np.ndarray, *tensors: torch.Tensor) -> torch.Tensor:
        return torch.from_numpy(gradient)

    @staticmethod
    def backward(ctx: Any, *weights: torch.Tensor) -> Any:
        raise NotImplementedError("A cvxvi layer has first derivatives only.")


def _arrays(tensors: Sequence[torch.Tensor]) -> list[np.ndarray]:
    return [tensor.numpy(force=True) for tensor in tensors]
