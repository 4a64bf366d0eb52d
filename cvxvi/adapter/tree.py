"""What the nodes of a CVXPY expression are, and walks over them without recursion.

A walk returns nodes of many classes, which the caller tells apart, so its result is typed `list[Any]`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeGuard, TypeVar, overload

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import PSD, Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms import indicator

__all__ = ["PSD", "Atom", "Elementwise", "Equality", "Inequality", "Leaf", "Pnorm", "Power", "indicator"]

T = TypeVar("T")
Node = cp.Expression | cp.Constraint

# `cp.huber` is the class in some versions of CVXPY, and a function in others.
Huber: Any = type(cp.huber(cp.Constant(0.0)))
CVXPY_ELEMENTWISE = (Elementwise, AddExpression, NegExpression, cp.multiply, DivExpression)


class Derivative:
    """Marks an atom that stands for derivatives of `costs` in `targets`. Its `args` are only their leaves."""

    args: list[cp.Expression]
    costs: list[cp.Expression]
    targets: list[cp.Variable]


@overload
def is_a(node: object, kind: Callable[..., T]) -> TypeGuard[T]: ...
@overload
def is_a(node: object, kind: tuple[type, ...]) -> bool: ...
def is_a(node: object, kind: Any) -> bool:
    """`isinstance`, for passes over every node. CVXPY's classes are abstract, which makes that one slow."""
    node_class: type = type(node)
    return _is_subclass(node_class, kind)


@functools.cache
def _is_subclass(kind: type, parent: type | tuple[type, ...]) -> bool:
    return issubclass(kind, parent)


def is_foreign(node: object) -> bool:
    """Whether the node holds a sub-model of its own, which only CVXPY can interpret."""
    if is_a(node, (Atom, Leaf)):
        return is_a(node, (cp.perspective, SuppFuncAtom))
    return is_a(node, cp.Expression)


def is_elementwise(node: object) -> bool:
    """Whether each entry reads only the same entry of each broadcast argument."""
    return is_a(node, CVXPY_ELEMENTWISE) or getattr(node, "is_elementwise", False)


def is_product(node: Node) -> bool:
    return is_a(node, (MulExpression, DivExpression, cp.kron, cp.convolve, cp.conv))


def is_affine_atom(node: Node) -> bool:
    """CVXPY derives `cumprod` from its class of affine atoms, though it is not affine."""
    return is_a(node, AffAtom) and not is_a(node, cp.cumprod)


def arguments(node: Any) -> list[Any]:
    """`node.args`. Every node has them, but CVXPY's annotations give them only to some classes."""
    return node.args


@functools.cache
def _depends_only_on_args(kind: type) -> bool:
    others = Derivative, Power, Huber, cp.PowCone3D, cp.PowConeND, cp.perspective, SuppFuncAtom
    return issubclass(kind, Leaf | Atom | cp.Constraint) and not issubclass(kind, others)


def children(node: Any) -> list[Any]:
    """All that the node's value depends on. CVXPY keeps some of it outside `args`."""
    node_class: type = type(node)
    if _depends_only_on_args(node_class):
        return node.args
    if is_a(node, Derivative):
        return [*node.costs, *node.targets]
    if isinstance(node, Power):
        return [node.args[0], node.p]
    if isinstance(node, Huber):
        return [node.args[0], node.M]
    if isinstance(node, cp.PowCone3D | cp.PowConeND):
        return [*node.args, node.alpha]
    if isinstance(node, cp.perspective):
        return [*node.variables(), *node.f.parameters()]
    if is_foreign(node) and not isinstance(node, indicator):
        return [*node.variables(), *node.args[0].parameters()]
    return node.args


def walk(
    roots: Iterable[Any],
    skip: Callable[[Any], bool] | None = None,
    below: Callable[[Any], list[Any]] = children,
) -> list[Any]:
    """Each distinct node under the roots, children first.

    A node that `skip` accepts is left out, with all that lies under it. `below` is called once for each node.
    """
    roots = list(roots)  # The list keeps them alive, so that Python does not reuse their ids.
    order = []
    seen = set()
    # Each entry is a node and its unvisited children. The first stands for a parent of all the roots.
    stack: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]
    while stack:
        for node in stack[-1][1]:
            if id(node) in seen:
                continue
            seen.add(id(node))
            if skip is not None and skip(node):
                continue
            if parts := below(node):
                stack.append((node, iter(parts)))
                break
            order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]


def above(
    roots: Iterable[Node], is_source: Callable[[Any], bool], skip: Callable[[Any], bool] | None = None
) -> set[int]:
    """The ids of the nodes that are a source or hold one, other than within what `skip` accepts."""
    nodes = walk(roots, skip)
    found: set[int] = set()
    if not any(map(is_source, nodes)):
        return found
    for node in nodes:
        if is_source(node) or any(id(child) in found for child in children(node)):
            found.add(id(node))
    return found


def variables(roots: Iterable[Node]) -> list[cp.Variable]:
    return [node for node in walk(roots) if is_a(node, cp.Variable)]


def parameters(roots: Iterable[Node]) -> list[cp.Parameter]:
    return [node for node in walk(roots) if is_a(node, cp.Parameter)]


def atom_name(atom: object) -> str:
    """The name of the node's class. An atom and its rational approximation have the same name."""
    atom_class: type = type(atom)
    return _class_name(atom_class)


@functools.cache
def _class_name(kind: type) -> str:
    return "huber" if issubclass(kind, Huber) else kind.__name__.removesuffix("Approx")


def exponent(node: Node) -> float | None:
    """The constant exponent of a `cp.power` as it was written, before CVXPY rounded it. Otherwise None."""
    if is_a(node, Power) and is_a(node.p, cp.Constant):
        return float(node.p.value)
    return None


def domain(node: Any) -> list[cp.Constraint]:
    """The constraints that the node itself brings to a problem that CVXPY solves.

    The rest of the package asks `model/atom_table.py`, whose records fall back on this.
    """
    p = exponent(node)
    if p is None:
        return node._domain() if isinstance(node, Atom) else node.domain
    is_power_of_two = p >= 1 and np.log2(p) % 1 == 0
    is_exact_even_power = p > 0 and p % 2 == 0 and not isinstance(node, PowerApprox)
    if p == 0 or is_power_of_two or is_exact_even_power:
        return []
    return [node.args[0] >= 0]


def geo_mean_weights(atom: Any, count: int) -> np.ndarray:
    """The exponent of each of the `count` factors of a geometric mean. CVXPY drops those that are zero."""
    weights = np.zeros(count)
    weights[getattr(atom, "_keep", slice(None))] = [float(weight) for weight in atom.w]
    return weights


def reduction_groups(atom: Atom) -> np.ndarray:
    """The flat indices of a reduction's argument, with a column for each entry of its result."""
    argument = atom.args[0]
    axis = getattr(atom, "axis", None)
    index = np.arange(argument.size).reshape(argument.shape, order="F")
    if axis is not None and index.ndim:
        axes = np.atleast_1d(axis).tolist()
        index = np.moveaxis(index, axes, list(range(len(axes))))
    return index.reshape((-1, atom.size), order="F")
