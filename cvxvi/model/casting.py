"""Turns what users pass for an expression into one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.text import show
from cvxvi.errors import ModelError

_ADVICE = {
    cp.Constraint: " Pass constraints as constraints=[...].",
    cp.Minimize: " Pass the expression itself.",
    cp.Maximize: " Pass minus the expression, since a profit is a negative cost.",
}


def as_expression(value: Any, what: str) -> cp.Expression:
    """Cast numbers, arrays, tables and (nested) lists of expressions. Lists are read by rows."""
    if isinstance(value, cp.Expression):
        return value
    if sp.issparse(value):
        return cp.Constant(value)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, Iterator) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    ):
        value = list(value)
    if isinstance(value, list | tuple) and not all(np.isscalar(item) for item in value):
        items = [as_expression(item, what) for item in value]
        if all(item.size == 1 for item in items):
            return cp.hstack([item if item.ndim < 2 else cp.vec(item, order="F") for item in items])
        if all(item.ndim == 1 and item.shape == items[0].shape for item in items):
            return cp.vstack(items)
        shapes = [item.shape for item in items]
        raise ModelError(f"{what} must list scalars or rows of one length, but lists shapes {shapes!s:.80}.")
    advice = next((text for kind, text in _ADVICE.items() if isinstance(value, kind)), "")
    array = None if advice else np.asarray(value)
    if array is None or array.dtype.kind not in "biufc":
        raise ModelError(
            f"{what} must be an expression or numbers, but is {show(value)} ({type(value).__name__}).{advice}"
        )
    return cp.Constant(array)


def as_scalar(value: Any, what: str) -> cp.Expression:
    expression = as_expression(value, what)
    if expression.size != 1:
        raise ModelError(f"{what} must be scalar, but {show(expression)} has shape {expression.shape}.")
    return expression
