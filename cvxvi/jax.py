"""A problem as a JAX function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cvxvi.problem import Problem
from cvxvi.batches.layer import Batches, Index
from cvxvi.sensitivity.sensitivity import Sensitivity

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError('cvxvi.jax needs JAX. Install it with: pip install "cvxvi[jax]"') from error

__all__ = ["Layer"]

_MOST_KEPT = 256  # solutions that await their derivatives. An older one is found again, from its own x


class Layer:
    """Maps arrays of the Parameters' values to a tuple of the variables' values, differentiably.

    It works under `jit`, `vmap`, and both modes of differentiation. Leading axes are a batch, and broadcast.
    Solves run on the host in double precision, and the results have the arguments' type.

    Args:
        problem: It is left as it was by every call. Parameters that are not listed keep their own values.
        parameters: In the order of the layer's arguments.
        variables: Variables, expressions, or constraints, which stand for their duals.
        solve_args: For each `solve`.
    """

    def __init__(self, problem: Problem, parameters: Any, variables: Any, **solve_args: Any) -> None:
        self._batches = Batches(problem, parameters, variables, solve_args)
        self._kept: dict[bytes, Sensitivity] = {}
        self._n = problem._model.layout.n

    def __call__(self, *values: Any, solver_args: Mapping[str, Any] | None = None) -> tuple[jax.Array, ...]:
        """`solver_args` are further arguments of `solve`. A failure is a `SolverError` that names its index.

        Under `jit` or `vmap`, JAX wraps that error in one of its own.
        """
        arrays = [jnp.asarray(value) for value in values]
        batch, dtype = self._batches.shape([array.shape for array in arrays]), jnp.result_type(float, *arrays)
        shapes = [batch + parameter.shape for parameter in self._batches.parameters]
        solve = jax.custom_jvp(functools.partial(self._solve, solver_args))
        solve.defjvp(functools.partial(self._jvp, solve), symbolic_zeros=True)
        return tuple(
            solve(*(jnp.broadcast_to(a.astype(dtype), s) for a, s in zip(arrays, shapes, strict=True)))[0]
        )

    def _solve(self, solver_args: Any, *values: jax.Array) -> tuple[list[jax.Array], jax.Array]:
        """The outputs, and the whole of x, by which the solution is found again."""

        def on_host(*values: np.ndarray) -> list[np.ndarray]:
            outputs, members = self._batches.solve(values, solver_args)
            x = np.empty((*self._batches.shape([value.shape for value in values]), self._n), values[0].dtype)
            for index, member in members.items():
                x[index] = member.solution.w[: self._n]
                self._keep(_key([*values, x], index), member)
            return [*outputs, x]

        batch = self._batches.shape([value.shape for value in values])
        shapes = [*(batch + output.shape for output in self._batches.outputs), (*batch, self._n)]
        *outputs, x = _call(on_host, shapes, values)
        return outputs, x

    def _jvp(self, solve: Callable[..., Any], values: Sequence[jax.Array], deltas: Sequence[Any]) -> Any:
        outputs, x = solve(*values)
        wanted = [at for at, d in enumerate(deltas) if not isinstance(d, jax.custom_derivatives.SymbolicZero)]

        def product(linear: Callable[..., Any], arrays: list[jax.Array], addends: list[jax.Array]) -> Any:
            def on_host(*all: np.ndarray) -> list[np.ndarray]:
                point, rest = all[: len(values) + 1], all[len(values) + 1 :]
                return linear(functools.partial(self._member, point), rest, wanted)

            found = _call(on_host, [addend.shape for addend in addends], [*values, x, *arrays])
            return [addend + part for addend, part in zip(addends, found, strict=True)]

        # JAX cannot transpose a callback, but it can be told the transpose of a linear solve. With J the
        # Jacobian, the outputs' change is the second half of s in [[I, 0], [-J, I]] s = (deltas, 0).
        zero = deltas[wanted[0]].ravel()[:0].sum()  # JAX wants all of that right-hand side to be linear
        forward, reverse = self._batches.forward, self._batches.reverse
        _, changes = jax.lax.custom_linear_solve(
            lambda s: (s[0], product(forward, [-part for part in s[0]], s[1])),
            ([deltas[at] for at in wanted], [jnp.broadcast_to(zero, output.shape) for output in outputs]),
            solve=lambda _, b: (b[0], product(forward, b[0], b[1])),
            transpose_solve=lambda _, b: (product(reverse, b[1], b[0]), b[1]),
            symmetric=True,  # only so that JAX does not try to transpose the matrix, which no solve reads
        )
        return (outputs, x), (changes, jnp.zeros_like(x))

    def _member(self, point: Sequence[np.ndarray], index: Index) -> Sensitivity:
        if (member := self._kept.get(key := _key(point, index))) is None:
            *values, x = (np.array(array[index], dtype=float) for array in point)
            member = self._batches.solve_one(values, start=x)[1]
            self._keep(key, member)
        return member

    def _keep(self, key: bytes, member: Sensitivity) -> None:
        self._kept[key] = member
        for old in list(self._kept)[:-_MOST_KEPT]:
            self._kept.pop(old, None)


def _key(arrays: Sequence[np.ndarray], index: Index) -> bytes:
    return b"".join(array[index].tobytes() for array in arrays)


def _call(on_host: Callable[..., Any], shapes: list[Index], arrays: Sequence[jax.Array]) -> list[jax.Array]:
    """Outside a trace the call is direct, so that an exception keeps its type."""
    dtype = arrays[0].dtype

    def typed(*arrays: Any) -> list[np.ndarray]:
        return [result.astype(dtype) for result in on_host(*map(np.asarray, arrays))]

    if not any(isinstance(array, jax.core.Tracer) for array in arrays):
        return [jnp.asarray(result) for result in typed(*arrays)]
    types = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return jax.pure_callback(typed, types, *arrays, vmap_method="broadcast_all")
