"""Splits an expression into two parts that add up to it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import is_linear
from cvxvi.adapter.rewriting import Rewriter, with_children

NodeTest = Callable[[Any], bool]


class Parts(NamedTuple):
    """Two expressions that add up to a third. None stands for a sum with no terms."""

    unmarked: cp.Expression | None
    marked: cp.Expression | None


def split(root: cp.Expression, is_marked: NodeTest, is_fixed: NodeTest) -> Parts:
    """Separate the marked terms of an expression from the others.

    Linear operations distribute over the two parts. So with `abs` marked, 2 (x + |x|) gives 2x and 2|x|.

    Args:
        root: The expression.
        is_marked: Accepts the marked nodes, and every node above one.
        is_fixed: Accepts the factors that count as constants, so that a product with one is linear.
    """

    def summands(node: cp.Expression) -> list[cp.Expression]:
        if not is_marked(node) or not is_linear(node, is_fixed):
            return []
        if tree.is_product(node):
            return [factor for factor in tree.arguments(node) if not is_fixed(factor)]
        return tree.arguments(node)

    def distribute(node: cp.Expression, parts: list[Parts]) -> Parts:
        if not parts:
            return Parts(None, node) if is_marked(node) else Parts(node, None)
        keys = [id(summand) for summand in summands(node)]
        unmarked = {key: part.unmarked for key, part in zip(keys, parts, strict=True)}
        marked = {key: part.marked for key, part in zip(keys, parts, strict=True)}
        return Parts(_apply(node, unmarked), _apply(node, marked))

    return Rewriter(distribute, below=summands)(root)


def _apply(linear: cp.Expression, summands: dict[int, cp.Expression | None]) -> cp.Expression | None:
    """The linear operation, with the children that have these ids replaced. None stands for zero."""
    if all(summand is None for summand in summands.values()):
        return None
    children = []
    for child in tree.children(linear):
        replacement = summands.get(id(child), child)
        children.append(cp.Constant(np.zeros(child.shape)) if replacement is None else replacement)
    return with_children(linear, children)
