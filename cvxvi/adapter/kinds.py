"""Whether an expression is constant, parametric, affine or nonlinear."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxvi.adapter.tree import Leaf, atom_name, children, exponent, is_a, is_affine_atom, is_product, walk

CONSTANT, PARAMETRIC, AFFINE, NONLINEAR = range(4)
_LONG_CUMSUM = 100  # n running sums have n²/2 coefficients; past this a recursion is leaner


class Kinds:
    """Tells, and remembers, whether an expression is CONSTANT, PARAMETRIC, AFFINE or NONLINEAR."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[int, Any]] = {}  # holding the node keeps its id its own
        self._long: set[int] = set()

    def __call__(self, expression: Any) -> int:
        if id(expression) not in self._known:
            for node in walk([expression], lambda node: id(node) in self._known):
                self._known[id(node)] = self._classify(node), node
        return self._known[id(expression)][0]

    def nonlinear_nodes(self, root: Any) -> list[Any]:
        return walk([root], lambda node: self(node) < NONLINEAR)

    def has_long_cumsum(self, root: Any) -> bool:
        """Whether writing out the coefficients would take space quadratic in the length of a running sum."""
        self(root)
        return id(root) in self._long

    def _classify(self, node: Any) -> int:
        if is_a(node, Leaf):
            if is_a(node, cp.Variable):
                return AFFINE
            return PARAMETRIC if is_a(node, cp.Parameter) else CONSTANT
        kind = max((self._known[id(child)][0] for child in children(node)), default=CONSTANT)
        if kind >= AFFINE and (
            (is_a(node, cp.cumsum) and _length(node) > _LONG_CUMSUM)
            or (self._long and any(id(child) in self._long for child in children(node)))
        ):
            self._long.add(id(node))
        if kind != AFFINE or is_a(node, cp.Constraint):
            return kind
        return AFFINE if self.is_linear(node) else NONLINEAR

    def is_linear(self, node: Any) -> bool:
        """Whether the node itself is linear in those of its arguments that vary."""
        return is_linear(node, self._is_fixed)

    def _is_fixed(self, node: Any) -> bool:
        return self(node) < AFFINE


def is_linear(node: Any, is_fixed: Callable[[Any], bool]) -> bool:
    """Whether the node itself is linear in those of its arguments that are not fixed."""
    if atom_name(node) == "DivExpression":
        return is_fixed(node.args[1])
    if is_product(node):
        return any(map(is_fixed, node.args))
    return is_a(node, Leaf) or is_affine_atom(node) or exponent(node) == 1


def _length(atom: cp.cumsum) -> int:
    return atom.size if atom.axis is None or not atom.ndim else atom.shape[atom.axis]
