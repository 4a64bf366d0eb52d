"""Entries, rows and slices of variables."""

from __future__ import annotations

import functools
import math
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.tree import CVXPY_ELEMENTWISE, Atom, arguments, atom_name, is_a
from cvxvi.adapter.values import numeric

_SELECTIONS = {"index", "special_index", "transpose", "reshape", "diag_mat", "upper_tri"}


@functools.lru_cache(maxsize=16)
def labels(shape: tuple[int, ...]) -> np.ndarray:
    """Each entry's flat index. Cached, so that `x[i]` in a loop does not cost the size of x."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def is_selection(node: object) -> bool:
    """Whether the node only picks or rearranges the entries of its one argument."""
    return atom_name(node) in _SELECTIONS


def selected(node: cp.Expression) -> np.ndarray:
    """For each entry of a selection, by columns, the entry of the argument that it is."""
    return np.ravel(numeric(node, [labels(arguments(node)[0].shape)]), order="F").astype(int)


def entries_of(node: Any) -> tuple[cp.Variable, np.ndarray] | None:
    """The variable and the column-major entries that the node stands for. None if it is anything else."""
    entries = None
    while is_selection(node):
        entries = selected(node) if entries is None else selected(node)[entries]
        node = node.args[0]
    if not is_a(node, cp.Variable):
        return None
    return node, np.arange(node.size) if entries is None else entries


def flat(expression: cp.Expression) -> cp.Expression:
    """The entries as a vector, by columns."""
    return expression if expression.ndim == 1 else cp.vec(expression, order="F")


def shaped(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """The same entries in another shape, by columns."""
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="F")


def narrowed(selection: Atom) -> cp.Expression:
    """The selection, moved inside the elementwise operations: `abs(q)[i]` becomes `abs(q[i])`."""
    return shaped(_select(selection.args[0], selected(selection)), selection.shape)


def _select(node: Any, entries: np.ndarray) -> cp.Expression:
    """The given flat entries of the node, as a vector."""
    if is_selection(node):
        return _select(node.args[0], selected(node)[entries])
    is_broadcast = atom_name(node) in ("Promote", "broadcast_to")
    if node.size == 1 or not (is_broadcast or is_a(node, CVXPY_ELEMENTWISE)):
        return flat(node)[entries]
    positions = np.unravel_index(entries, node.shape, order="F")
    parts = [_select(arg, np.broadcast_to(labels(arg.shape), node.shape)[positions]) for arg in node.args]
    return parts[0] if is_broadcast else node.copy(parts)
