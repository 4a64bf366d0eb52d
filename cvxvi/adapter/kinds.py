"""Whether an expression is constant, parametric, affine or nonlinear."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree

# In increasing order: an expression has at least the kind of each of its arguments.
CONSTANT, PARAMETRIC, AFFINE, NONLINEAR = range(4)

# The matrix of n running sums has n²/2 coefficients. Beyond this n, a recursion takes less space.
_LONG_CUMSUM = 100


class Kinds:
    """Tells, and remembers, whether an expression is CONSTANT, PARAMETRIC, AFFINE or NONLINEAR."""

    def __init__(self) -> None:
        # Each node is kept beside its kind, so that Python does not reuse its id.
        self._known: dict[int, tuple[int, tree.Node]] = {}
        self._with_long_cumsum: set[int] = set()

    def __call__(self, expression: tree.Node) -> int:
        if id(expression) not in self._known:
            for node in tree.walk([expression], lambda node: id(node) in self._known):
                self._known[id(node)] = self._classify(node), node
        return self._known[id(expression)][0]

    def nonlinear_nodes(self, root: tree.Node) -> list[Any]:
        return tree.walk([root], lambda node: self(node) < NONLINEAR)

    def has_long_cumsum(self, root: tree.Node) -> bool:
        """Whether writing out the coefficients would take space quadratic in the length of a running sum."""
        self(root)
        return id(root) in self._with_long_cumsum

    def is_linear(self, node: tree.Node) -> bool:
        """Whether the node itself is linear in those of its arguments that vary."""
        return is_linear(node, lambda arg: self(arg) < AFFINE)

    def _classify(self, node: tree.Node) -> int:
        """The node's kind, from those of its children."""
        if tree.is_a(node, cp.Variable):
            return AFFINE
        if tree.is_a(node, cp.Parameter):
            return PARAMETRIC
        children = tree.children(node)
        kind = max((self._known[id(child)][0] for child in children), default=CONSTANT)
        if kind < AFFINE:
            return kind
        if _is_long_cumsum(node) or not self._with_long_cumsum.isdisjoint(map(id, children)):
            self._with_long_cumsum.add(id(node))
        if kind == NONLINEAR or tree.is_a(node, cp.Constraint) or self.is_linear(node):
            return kind
        return NONLINEAR


def is_linear(node: tree.Node, is_fixed: Callable[[Any], bool]) -> bool:
    """Whether the node itself is linear in those of its arguments that are not fixed."""
    if tree.atom_name(node) == "DivExpression":
        return is_fixed(tree.arguments(node)[1])
    if tree.is_product(node):
        return any(map(is_fixed, tree.arguments(node)))
    return tree.is_a(node, tree.Leaf) or tree.is_affine_atom(node) or tree.exponent(node) == 1


def _is_long_cumsum(node: tree.Node) -> bool:
    if not tree.is_a(node, cp.cumsum):
        return False
    length = node.shape[node.axis] if isinstance(node.axis, int | np.integer) and node.ndim else node.size
    return length > _LONG_CUMSUM
