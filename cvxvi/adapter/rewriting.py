"""The tree rewriter. Every pass that makes a changed copy of an expression is a rule for it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom

from cvxvi.adapter.text import show
from cvxvi.adapter.tree import (
    Derivative,
    Huber,
    Node,
    Power,
    arguments,
    atom_name,
    children,
    is_a,
    is_foreign,
    walk,
)
from cvxvi.errors import ModelError


def replaceable_children(node: Node) -> list[Any]:
    """The children that `copy_node` can replace. Those of a sub-model are not among them."""
    if is_a(node, (SuppFuncAtom, Derivative)):
        return arguments(node)
    return [] if is_foreign(node) else children(node)


def copy_node(node: Any, parts: list[Any]) -> Any:
    """A copy of the node that has `parts` as its children, and the same shape.

    Raises:
        ModelError: If CVXPY's copy has another shape, and so another meaning.
    """
    copy = copy_in_any_shape(node, parts)
    require_same_shape(node, copy)
    return copy


def copy_in_any_shape(node: Any, parts: list[Any]) -> Any:
    """A copy whose shape follows from `parts`. Every atom and constraint is copied here."""
    copy: Any
    if isinstance(node, cp.PowCone3D):
        copy = type(node)(*parts)
    elif isinstance(node, cp.PowConeND):
        copy = cp.PowConeND(parts[0], parts[1], parts[2], axis=node.axis)
    elif isinstance(node, Huber):
        copy = cp.huber(*parts)
    elif isinstance(node, Power) and isinstance(node.p, cp.Parameter):  # Its own copy keeps the old exponent.
        copy = type(node)(parts[0], parts[1] if len(parts) > 1 else node.p, node.max_denom)
    elif isinstance(node, SuppFuncAtom):
        copy = SuppFuncAtom(parts[0], node._parent)
    else:
        copy = node.copy(parts[: len(node.args)])
    if getattr(node, "keepdims", False) and not copy.keepdims:  # CVXPY's copies of some norms drop it.
        copy = cp.reshape(copy, node.shape, order="F")
    return copy


def require_same_shape(node: Node, copy: Node) -> None:
    if copy.shape != node.shape:
        raise ModelError(
            f"CVXPY's copy of {atom_name(node)} in {show(node)} has shape {copy.shape} and not "
            f"{node.shape}. Write that term another way."
        )


def with_children(node: Node, parts: list[Any]) -> Any:
    """A copy of the node that has `parts` as its children, or the node itself if none differs.

    An empty list leaves the node as it is, so that a rule need not treat leaves apart.
    """
    if not parts:
        return node
    old_parts = replaceable_children(node)
    is_unchanged = len(parts) == len(old_parts) and all(
        new is old for new, old in zip(parts, old_parts, strict=True)
    )
    return node if is_unchanged else copy_node(node, parts)


class Rewriter:
    """Applies a rule to each distinct node of some expressions, children first and without recursion.

    It remembers every replacement. So a subtree that several expressions share is rewritten once, even in
    separate calls, and its replacement is shared in the same way. A rule may call its own rewriter.

    Args:
        rule: `rule(node, parts)` returns the node's replacement. `parts` holds the replacements of the nodes
            in `below(node)`. A rule usually ends with `return with_children(node, parts)`.
        skip: Accepts the subtrees that stay as they are. The rule never sees them.
        below: The nodes to rewrite before a node. It returns [] where the rule replaces a subtree whole.

    Example:
        >>> x = cp.Variable(name="x")
        >>> def drop_abs(node, parts):
        ...     return parts[0] if isinstance(node, cp.abs) else with_children(node, parts)
        >>> print(Rewriter(drop_abs)(cp.exp(cp.abs(x))))
        exp(x)
    """

    def __init__(
        self,
        rule: Callable[[Any, list[Any]], Any],
        *,
        skip: Callable[[Any], bool] | None = None,
        below: Callable[[Any], list[Any]] = replaceable_children,
    ) -> None:
        self._rule = rule
        self._skip = skip
        self._below = below
        self._replacements: dict[int, Any] = {}
        self._originals: list[Node] = []  # They are kept alive, so that Python does not reuse their ids.

    def __call__(self, root: Node) -> Any:
        return self.each([root])[0]

    def each(self, roots: Iterable[Node]) -> list[Any]:
        """The replacement of each root."""
        roots = list(roots)
        replacements = self._replacements
        operands: dict[int, list[Any]] = {}

        def is_finished(node: Node) -> bool:
            return id(node) in replacements or (self._skip is not None and self._skip(node))

        def record_operands(node: Node) -> list[Any]:
            operands[id(node)] = self._below(node)
            return operands[id(node)]

        for node in walk(roots, is_finished, record_operands):
            if id(node) in replacements:  # An earlier call of the rule rewrote it.
                continue
            parts = [replacements.get(id(operand), operand) for operand in operands[id(node)]]
            replacements[id(node)] = self._rule(node, parts)
            self._originals.append(node)
        return [replacements.get(id(root), root) for root in roots]


def substitute(root: Node, replacements: dict[int, cp.Expression]) -> Any:
    """The expression with some nodes, given by id, replaced. Untouched subtrees are shared."""
    return substitute_each([root], replacements)[0]


def substitute_each(roots: Sequence[Node], replacements: dict[int, cp.Expression]) -> list[Any]:
    """`substitute` for several expressions. What they shared before, they share after."""

    def replace(node: Node, parts: list[Any]) -> Any:
        return replacements[id(node)] if id(node) in replacements else with_children(node, parts)

    def below(node: Node) -> list[Any]:
        return [] if id(node) in replacements else replaceable_children(node)

    return Rewriter(replace, below=below).each(roots)
