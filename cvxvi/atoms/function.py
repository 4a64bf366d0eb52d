"""A NumPy function as an expression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.values import as_array, is_sparse
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.errors import ModelError

ArrayFunction = Callable[[Any], Any]


class Function(EvaluatedAtom):
    """The atom behind `function`."""

    def __init__(
        self, x: Any, fun: ArrayFunction, jac: ArrayFunction | None, shape: tuple[int, ...] | None
    ) -> None:
        self.fun = fun
        self.jac = jac
        self.declared_shape = shape
        super().__init__(x)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.declared_shape is None else self.declared_shape

    def get_data(self) -> Any:
        return [self.fun, self.jac, self.declared_shape]

    def name(self) -> str:
        return f"{getattr(self.fun, '__name__', 'function')}({self.args[0].name()})"

    def numeric(self, values: list[Any]) -> np.ndarray:
        value = as_array(self._call(self.fun, values[0], ""))
        if np.squeeze(value).shape != tuple(size for size in self.shape if size != 1):
            raise ModelError(
                f"{self.name()} returned shape {value.shape}, but {self.shape} was expected. "
                "Pass shape= to cvxvi.function if the value does not have its argument's shape."
            )
        return value.reshape(self.shape)

    def jacobian(self, entries: np.ndarray) -> np.ndarray | sp.csr_array:
        """The user's Jacobian at the argument's flat entries. A derivative that is not finite becomes 0."""
        assert self.jac is not None
        argument = self.args[0]
        shape = self.size, argument.size
        matrix = self._call(self.jac, entries.reshape(argument.shape, order="F"), "the jac of ")
        if isinstance(matrix, np.ndarray):
            is_tensor = matrix.shape == self.shape + argument.shape
            is_vector = 1 in shape and matrix.size == max(shape)
            if is_tensor or is_vector:
                matrix = matrix.reshape(shape, order="F")
        if matrix.shape != shape:
            raise ModelError(
                f"the jac of {self.name()} returned shape {matrix.shape}, but {shape} was expected."
            )
        numbers = matrix if isinstance(matrix, np.ndarray) else matrix.data
        numbers[~np.isfinite(numbers)] = 0.0
        return matrix

    def _call(self, fun: ArrayFunction, argument: np.ndarray, prefix: str) -> np.ndarray | sp.csr_array:
        """Call `fun` on a copy of the argument, and return a copy of its real value."""
        value = fun(np.array(argument, dtype=float))
        array = sp.csr_array(value) if is_sparse(value) else np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ModelError(f"{prefix}{self.name()} must return real numbers, but returned {value!r:.80}.")
        return array.astype(float)


def function(
    fun: ArrayFunction,
    x: Any,
    jac: ArrayFunction | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
) -> cp.Expression:
    """The expression `fun(x)`, for a function from NumPy arrays to NumPy arrays. It may stand in F.

    Args:
        fun: Takes an array of x's shape. It is never called with a variable outside its bounds.
        x: Any expression, or a list of scalars and vectors, which are joined into one vector.
        jac: Returns the Jacobian ∂fun/∂x, dense or sparse, with a row for each output and a column for each
            input, both in column-major order. Without it, finite differences are used.
        shape: The shape of the value, when it is not that of x.

    Returns:
        An expression of that shape.

    Raises:
        ModelError: If `fun` or `jac` is not callable.

    Example:
        >>> x = cp.Variable(2)
        >>> sinh = cvxvi.function(np.sinh, x, jac=lambda x: np.diag(np.cosh(x)))
        >>> cvxvi.Problem({x: sinh - np.sinh([1, 2])}).solve().status
        'optimal'
        >>> print(x.value.round(6))
        [1. 2.]
    """
    if not callable(fun) or not (jac is None or callable(jac)):
        raise ModelError(f"cvxvi.function(fun, x, jac) needs callables, but got {fun!r:.60} and {jac!r:.60}.")
    if isinstance(x, list | tuple):
        x = cp.hstack(list(x))
    if shape is not None:
        shape = tuple(int(size) for size in np.atleast_1d(shape))
    return Function(x, fun, jac, shape)
