"""Splits an expression into two that add up to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copy_node
from cvxvi.adapter.kinds import is_linear

Test = Callable[[Any], bool]


def split(root: cp.Expression, is_marked: Test, is_fixed: Test) -> tuple[Any, Any]:
    """The sum of the terms that are not marked, and that of the rest. None stands for no term.

    A node that holds a marked one is marked. Linear operations distribute over the two parts, down to the
    terms that are one or the other. A product is linear when a factor `is_fixed`.
    """

    def summands(node: Any) -> list[Any]:
        if not is_marked(node) or not is_linear(node, is_fixed):
            return []
        return [arg for arg in node.args if not (tree.is_product(node) and is_fixed(arg))]

    parts: dict[int, tuple[Any, Any]] = {}
    for node in tree.walk([root], below=summands):
        if not (args := summands(node)):
            parts[id(node)] = (None, node) if is_marked(node) else (node, None)
            continue
        first, second = ({id(arg): parts[id(arg)][side] for arg in args} for side in (0, 1))
        parts[id(node)] = _over(node, first), _over(node, second)
    return parts[id(root)]


def _over(node: Any, swaps: dict[int, Any]) -> Any:
    if all(part is None for part in swaps.values()):
        return None
    children = tree.children(node)
    parts = [swaps.get(id(child), child) for child in children]
    if all(part is child for part, child in zip(parts, children, strict=True)):
        return node
    zeros = (
        cp.Constant(np.zeros(child.shape)) if part is None else part
        for part, child in zip(parts, children, strict=True)
    )
    return copy_node(node, list(zeros))
