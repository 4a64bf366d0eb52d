"""What the nodes of a CVXPY expression are, and walks over them without recursion."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.atoms.elementwise.power import Power, PowerApprox
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import PSD, Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.transforms import indicator

__all__ = ["PSD", "Atom", "Elementwise", "Equality", "Inequality", "Leaf", "Pnorm", "Power", "indicator"]

Node = cp.Expression | cp.Constraint

Huber: Any = type(
    cp.huber(cp.Constant(0.0))
)  # cp.huber is the class in some versions, and a function in others


class Derivative:
    """Marks an atom that stands for slopes of `costs` in `targets`. Its `args` are only their leaves."""

    args: list[Any]
    costs: list[cp.Expression]
    targets: list[cp.Variable]


def is_foreign(node: Any) -> bool:
    """Whether the node holds a sub-model of its own, which only CVXPY can interpret."""
    return is_a(node, (cp.perspective, SuppFuncAtom)) or (
        is_a(node, cp.Expression) and not is_a(node, (Atom, Leaf))
    )


def is_product(node: Any) -> bool:
    return is_a(node, (MulExpression, DivExpression, cp.kron, cp.convolve, cp.conv))


def is_affine_atom(node: Any) -> bool:
    return is_a(node, AffAtom) and not is_a(node, cp.cumprod)


@functools.cache  # CVXPY's classes are abstract, which makes `isinstance` slow
def _has_only_args(kind: Any) -> bool:
    special = Derivative, Power, Huber, cp.PowCone3D, cp.PowConeND, cp.perspective, SuppFuncAtom
    return issubclass(kind, Leaf | Atom | cp.Constraint) and not issubclass(kind, special)


@functools.cache
def _is_subclass(kind: Any, parent: Any) -> bool:
    return issubclass(kind, parent)


def is_a(node: Any, kind: Any) -> bool:
    """`isinstance`, for passes over every node."""
    return _is_subclass(type(node), kind)  # type: ignore[arg-type]


def children(node: Any) -> list[Any]:
    """All that the node's value depends on. CVXPY keeps some of it outside `args`."""
    if _has_only_args(type(node)):  # type: ignore[arg-type]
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
    """Each distinct node under the roots, children first. Nodes that `skip` accepts are left out whole."""
    order, seen, roots = [], set(), list(roots)
    stack: list[tuple[Any, Iterator[Any]]] = [(None, iter(roots))]  # a node, and its children still to come
    while stack:
        for node in stack[-1][1]:
            if id(node) not in seen:
                seen.add(id(node))
                if skip is None or not skip(node):
                    if parts := below(node):
                        stack.append((node, iter(parts)))
                        break
                    order.append(node)
        else:
            order.append(stack.pop()[0])
    return order[:-1]  # the last stands for the roots' parent


def above(
    roots: Iterable[Any], is_source: Callable[[Any], bool], skip: Callable[[Any], bool] | None = None
) -> set[int]:
    """The ids of the nodes that are a source or hold one, other than within what `skip` accepts."""
    nodes, found = walk(roots, skip), set()
    for node in nodes if any(map(is_source, nodes)) else ():
        if is_source(node) or any(id(child) in found for child in children(node)):
            found.add(id(node))
    return found


def variables(roots: Iterable[Any]) -> list[cp.Variable]:
    return [node for node in walk(roots) if is_a(node, cp.Variable)]


def parameters(roots: Iterable[Any]) -> list[cp.Parameter]:
    return [node for node in walk(roots) if is_a(node, cp.Parameter)]


def atom_name(atom: Any) -> str:
    return _class_name(type(atom))  # type: ignore[arg-type]


@functools.cache
def _class_name(kind: type) -> str:
    return "huber" if issubclass(kind, Huber) else kind.__name__.removesuffix("Approx")


def exponent(node: Any) -> float | None:
    """The constant exponent of a `cp.power` as it was written, before CVXPY rounded it. Otherwise None."""
    return float(node.p.value) if is_a(node, Power) and is_a(node.p, cp.Constant) else None


def domain(node: Any) -> list[cp.Constraint]:
    """The constraints that the node itself brings to a problem that CVXPY solves."""
    if (p := exponent(node)) is not None:
        is_even = p >= 0 and p % 2 == 0
        is_power_of_two = p >= 1 and np.log2(p) % 1 == 0
        on_whole_line = p == 0 or is_power_of_two or (is_even and not isinstance(node, PowerApprox))
        return [] if on_whole_line else [node.args[0] >= 0]
    return node._domain() if isinstance(node, Atom) else node.domain


def geo_mean_weights(atom: Any, count: int) -> np.ndarray:
    """The exponent of each of the `count` factors. CVXPY drops those that are zero."""
    weights = np.zeros(count)
    weights[getattr(atom, "_keep", slice(None))] = [float(w) for w in atom.w]
    return weights


def reduction_groups(atom: Any) -> np.ndarray:
    """The argument's column-major indices, with a column for each entry of a reduction's result."""
    argument, axis = atom.args[0], getattr(atom, "axis", None)
    index = np.arange(argument.size).reshape(argument.shape, order="F")
    if axis is not None and index.ndim:
        axes = np.atleast_1d(axis).tolist()
        index = np.moveaxis(index, axes, list(range(len(axes))))
    return index.reshape((-1, atom.size), order="F")
