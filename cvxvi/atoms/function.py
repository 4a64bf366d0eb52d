"""A NumPy function as an expression."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.errors import ModelError


class Function(EvaluatedAtom):
    def __init__(
        self, x: Any, fun: Callable[..., Any], jac: Callable[..., Any] | None, shape: tuple[int, ...] | None
    ) -> None:
        self.fun, self.jac, self.declared_shape = fun, jac, shape
        super().__init__(x)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape if self.declared_shape is None else self.declared_shape

    def get_data(self) -> list[Any]:
        return [self.fun, self.jac, self.declared_shape]

    def name(self) -> str:
        return f"{getattr(self.fun, '__name__', 'function')}({self.args[0].name()})"

    def numeric(self, values: list[Any]) -> np.ndarray:
        value = self._real(self.fun(np.array(values[0], dtype=float)), self.name())
        value = value.toarray() if sp.issparse(value) else value
        if np.squeeze(value).shape != tuple(size for size in self.shape if size != 1):
            raise ModelError(
                f"{self.name()} returned shape {value.shape}, but {self.shape} was expected. "
                "Pass shape= to cvxvi.function if the value does not have its argument's shape."
            )
        return value.reshape(self.shape)

    def jacobian(self, value: np.ndarray) -> Any:
        """The user's Jacobian as a matrix over column-major entries, with infinite slopes as zeros."""
        assert self.jac is not None
        shape, what = (self.size, self.args[0].size), f"the jac of {self.name()}"
        matrix = self._real(self.jac(np.array(value.reshape(self.args[0].shape, order="F"), dtype=float)), what)
        if not sp.issparse(matrix):
            if matrix.shape == self.shape + self.args[0].shape or (1 in shape and matrix.size == max(shape)):
                matrix = matrix.reshape(shape, order="F")
        if matrix.shape != shape:
            raise ModelError(f"{what} returned shape {matrix.shape}, but {shape} was expected.")
        numbers = matrix.data if sp.issparse(matrix) else matrix
        numbers[~np.isfinite(numbers)] = 0.0
        return matrix

    @staticmethod
    def _real(value: Any, what: str) -> Any:
        array = sp.csr_array(value) if sp.issparse(value) else np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ModelError(f"{what} must return real numbers, but returned {value!r:.80}.")
        return array.astype(float)


def function(
    fun: Callable[..., Any],
    x: Any,
    jac: Callable[..., Any] | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
) -> cp.Expression:
    """The expression `fun(x)`, for a function from NumPy arrays to NumPy arrays.

    Args:
        fun: Takes an array of x's shape. It is never called with a variable outside its bounds.
        x: Any expression.
        jac: Returns the Jacobian, dense or sparse, with a row per output and a column per input, both
            in column-major order. Without it, finite differences are used.
        shape: The shape of the value, when it is not that of x.
    """
    if not callable(fun) or not (jac is None or callable(jac)):
        raise ModelError(f"cvxvi.function(fun, x, jac) needs callables, but got {fun!r:.60} and {jac!r:.60}.")
    if isinstance(x, list | tuple):
        x = cp.hstack(list(x))
    if shape is not None:
        shape = tuple(int(size) for size in np.atleast_1d(shape))
    return Function(x, fun, jac, shape)
