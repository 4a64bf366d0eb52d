"""Turns what users pass for an expression into one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.text import show
from cvxvi.errors import ModelError

_ADVICE = {
    cp.Constraint: " Pass constraints as constraints=[...].",
    cp.Minimize: " Pass the expression itself.",
    cp.Maximize: " Pass minus the expression, since a profit is a negative cost.",
}


def as_expression(value: Any, what: str) -> cp.Expression:
    """Cast a number, an array, a table or a nested list of expressions. A list is read by rows.

    `what` names the value in an error message.
    """
    if isinstance(value, cp.Expression):
        return value
    if sp.issparse(value):
        return cp.Constant(value)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
        _refuse_pandas_arithmetic(value, what)
    is_object_array = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    if is_object_array or isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, list | tuple) and not all(np.isscalar(item) for item in value):
        return _stack([as_expression(item, what) for item in value], what)
    advice = next((text for kind, text in _ADVICE.items() if isinstance(value, kind)), "")
    if advice or np.asarray(value).dtype.kind not in "biufc":
        raise ModelError(
            f"{what} must be an expression or numbers, but is {show(value)} ({type(value).__name__}).{advice}"
        )
    return cp.Constant(np.asarray(value))


def as_scalar(value: Any, what: str) -> cp.Expression:
    expression = as_expression(value, what)
    if expression.size != 1:
        raise ModelError(f"{what} must be scalar, but {show(expression)} has shape {expression.shape}.")
    return expression


def _stack(items: list[cp.Expression], what: str) -> cp.Expression:
    """Scalars make a vector, and vectors make the rows of a matrix."""
    if all(item.size == 1 for item in items):
        return cp.hstack([item if item.ndim < 2 else cp.vec(item, order="F") for item in items])
    if all(item.ndim == 1 and item.shape == items[0].shape for item in items):
        return cp.vstack(items)
    shapes = [item.shape for item in items]
    raise ModelError(f"{what} must list scalars or rows of one length, but lists shapes {shapes!s:.80}.")


def _refuse_pandas_arithmetic(table: np.ndarray, what: str) -> None:
    """With pandas on the left of an operator, each cell gets the whole result and not its own entry.

    Such cells share a constant of the table's shape, and apply the same nodes to the variables.
    """
    if table.dtype != object or table.size < 2:
        return
    if not all(isinstance(cell, cp.Expression) for cell in table.flat):
        return
    first = table.flat[0]
    last = table.flat[-1]
    in_last = {id(node) for node in tree.walk([last])}
    shares_table = any(
        isinstance(node, cp.Constant) and node.shape == table.shape and id(node) in in_last
        for node in tree.walk([first])
    )
    if shares_table and _parents_of_variables(first) == _parents_of_variables(last):
        raise ModelError(
            f"{what} is a pandas object whose cells all repeat {show(first)}. That happens when "
            "pandas data stands on the left of an operator. Call .to_numpy() on the data first, and use "
            "cp.multiply for a product entry by entry. If the cells are as you meant, pass them as a list."
        )


def _parents_of_variables(expression: cp.Expression) -> set[int]:
    """The ids of the nodes that take a variable as an argument."""
    nodes = tree.walk([expression])
    return {id(node) for node in nodes if any(isinstance(arg, cp.Variable) for arg in tree.children(node))}
