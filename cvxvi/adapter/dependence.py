"""Which entries of a node's value depend on which entries of its children."""

from __future__ import annotations

import math
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import is_selection, labels, selected
from cvxvi.adapter.values import numeric
from cvxvi.autodiff.matrices import Array

_COPIES = {"Promote", "broadcast_to", "nonneg_wrap", "nonpos_wrap", "symmetric_wrap", "Total"}
_STACKS = {"Hstack", "Vstack", "Concatenate"}
_REDUCTIONS = {
    "Sum", "Prod", "max", "min", "norm1", "norm_inf", "Pnorm", "log_sum_exp", "GeoMean", "sum_largest",
    "quad_over_lin",
}  # fmt: skip


class Dependence(NamedTuple):
    """Entry `outputs[k]` of a node reads entry `inputs[k]` of a child. Entries are counted by columns."""

    outputs: Array
    inputs: Array


def dependences(node: cp.Expression) -> list[Dependence | None]:
    """One for each of `tree.children(node)`. None says that any entry may read any entry of that child."""
    children = tree.children(node)
    name = tree.atom_name(node)
    if is_selection(node):
        return [Dependence(np.arange(node.size), selected(node))]
    if name in _COPIES or tree.is_elementwise(node):
        return [Dependence(np.arange(node.size), broadcast_entries(c.shape, node.shape)) for c in children]
    if name in _STACKS and isinstance(node, tree.Atom):
        return list(_stacked(node))
    found: list[Dependence | None] = [None] * len(children)
    if name in _REDUCTIONS and isinstance(node, tree.Atom) and node.size > 1:
        groups = tree.reduction_groups(node)
        found[0] = Dependence(np.tile(np.arange(node.size), len(groups)), groups.ravel())
    return found


def broadcast_entries(shape: tuple[int, ...], target: tuple[int, ...]) -> Array:
    """For each entry of an array that is broadcast to the target shape, the entry that it repeats."""
    if math.prod(shape) == math.prod(target):  # The shapes differ at most in axes of length one.
        return np.arange(math.prod(shape))
    return np.broadcast_to(labels(shape), target).ravel(order="F")


def _stacked(stack: tree.Atom) -> list[Dependence]:
    """Stacking distinct labels shows where each entry of each argument goes."""
    starts = np.cumsum([0] + [arg.size for arg in stack.args])
    labelled = [labels(arg.shape) + start for arg, start in zip(stack.args, starts, strict=False)]
    destinations = np.argsort(np.ravel(numeric(stack, labelled), order="F"))
    return [Dependence(part, np.arange(len(part))) for part in np.split(destinations, starts[1:-1])]
