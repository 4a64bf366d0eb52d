"""Checks an answer against the user's own constraints and phi, as CVXPY evaluates them.

The verdict sees only the compiled model, so this is what stands between a fault in compilation and a wrong
answer. Each value gets a *margin*, by which it may be off at a right answer, and a constraint is broken only
if no values within the margins meet it.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.values import apply_atom, as_array, node_value
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.cone_form import linked
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.layout import entry_name
from cvxvi.model.membership import KNOWN, breaches
from cvxvi.model.rows import EMPTY_ROW_NOISE, is_affine

_SHARE = 1e-6  # of a term's size: far above the rounding in a long sum, and far below a fault
_CHAIN = 100  # an atom becomes a chain of rows and cones, whose misses add up
_TINY = 1e-150  # moves an exact zero into the open domain of an atom such as x²/y, and can be squared


class Audit:
    """Parts that hold a sub-model are left out: CVXPY evaluates those by writing to the variables."""

    def __init__(self, declaration: Declaration, kinds: Kinds) -> None:
        self._kinds = kinds
        constraints = [c for c in (*declaration.constraints, *declaration.attributes) if isinstance(c, KNOWN)]
        in_phi = _domains([declaration.phi], kinds)
        everywhere_finite = not any(tree.domain(node) for node in _curved([declaration.phi], kinds))
        roots = [
            *constraints,
            *_domains(constraints, kinds),
            *in_phi,
            *([] if everywhere_finite else [declaration.phi]),
        ]
        opaque: set[int] = set()
        for node in tree.walk(roots):
            if tree.is_foreign(node) or any(id(child) in opaque for child in tree.children(node)):
                opaque.add(id(node))
        self._roots = [root for root in roots if id(root) not in opaque]
        self._constants: dict[int, Any] = {}
        self._steps = []
        for node in tree.walk(self._roots):
            if isinstance(node, cp.Constraint):
                continue
            if kinds(node) == CONSTANT:
                self._constants[id(node)] = node_value(node, self._constants)
            else:
                self._steps.append(node)

    def fault(self, instance: Instance, y: Array, answer: dict[int, Any]) -> str:
        """What the answer breaks, or "". It maps each variable's id to its value, and y is behind it."""
        values = dict(self._constants)
        for node in self._steps:
            values[id(node)] = answer[node.id] if isinstance(node, cp.Variable) else _value(node, values)
        # Most answers pass with the margins of the outermost terms alone, which cost next to nothing.
        suspects = [root for root in self._roots if _broken(root, values, {}).any()]
        margins = self._margins(suspects, values, instance, y) if suspects else {}
        for root in suspects:
            if (broken := _broken(root, values, margins)).any():
                if not isinstance(root, cp.Constraint):
                    return f"phi = {show(root)} is not finite"
                where = entry_name(int(np.argmax(broken.ravel(order="F"))), broken.shape)
                return f"the constraint {show(root)} is broken" + (f" at {where}" if broken.size > 1 else "")
        return ""

    def _margins(
        self, roots: list[Any], values: dict[int, Any], instance: Instance, y: Array
    ) -> dict[int, Array]:
        """The margin of each node that varies. A value on the edge of a domain is replaced by one inside."""
        misses = _CHAIN * _misses(instance, y)
        margins: dict[int, Array] = {}
        worst: dict[int, float] = {}  # the largest miss behind each node
        for node in tree.walk(
            roots, lambda node: isinstance(node, cp.Expression) and self._kinds(node) < AFFINE
        ):
            if isinstance(node, cp.Constraint):
                continue
            key = id(node)
            if isinstance(node, cp.Variable):
                miss = instance.layout[node].unpack(misses)
                margins[key], worst[key] = _SHARE * abs(values[key]) + miss, miss.max(initial=0.0)
                continue
            worst[key] = max(worst.get(id(arg), 0.0) for arg in node.args)
            if self._kinds.is_linear(node):
                values[key] = _value(node, values)
                # A factor multiplies the margin, and a constant term adds its own share.
                share = 1.0 if tree.is_product(node) else _SHARE
                parts = [
                    margins[id(a)] if id(a) in margins else share * abs(values[id(a)]) for a in node.args
                ]
                margins[key] = abs(as_array(apply_atom(node, parts)))
            else:
                args = [values[id(arg)] for arg in node.args]
                shifts = [
                    margins[id(a)] + worst[key] + _TINY if id(a) in margins else None for a in node.args
                ]
                values[key], spread = _spread(node, args, shifts)
                margins[key] = spread + worst[key]
        for root in roots:  # the entries of a cone share its miss
            if isinstance(root, cp.Constraint) and not is_affine(root, self._kinds):
                shared = max(worst.get(id(arg), 0.0) for arg in root.args)
                for arg in root.args:
                    margins[id(arg)] = margins.get(id(arg), np.zeros(())) + shared
        return margins


def _curved(roots: list[Any], kinds: Kinds) -> list[Any]:
    nodes = tree.walk(roots, lambda node: kinds(node) <= AFFINE)
    return [node for node in nodes if isinstance(node, cp.Expression) and not kinds.is_linear(node)]


def _domains(roots: list[Any], kinds: Kinds) -> list[cp.Constraint]:
    """Those of powers, which have values outside their domains. Other atoms are not finite there."""
    powers = [node for node in _curved(roots, kinds) if tree.exponent(node) is not None]
    return [part for node in powers if kinds(node.args[0]) == AFFINE for part in tree.domain(node)]


def _value(node: Any, values: dict[int, Any]) -> Any:
    try:
        return node_value(node, values)
    except (ValueError, np.linalg.LinAlgError):  # some atoms raise outside their domains
        return np.full(node.shape, np.nan)


def _broken(root: Any, values: dict[int, Any], margins: dict[int, Array]) -> Array:
    if not isinstance(root, cp.Constraint):
        return ~np.isfinite(as_array(values[id(root)]))
    parts = tree.children(root)
    sides = [as_array(values[id(part)]) for part in parts]
    return breaches(
        root,
        sides,
        [
            margins.get(id(part), 0.0) + _SHARE * abs(side) + EMPTY_ROW_NOISE
            for part, side in zip(parts, sides, strict=True)
        ],
    )


def _spread(atom: Any, args: list[Any], shifts: list[Array | None]) -> tuple[Array, Array]:
    """A nonlinear atom's value, and how far it moves when its arguments are shifted in a few ways."""

    def value_at(direction: Any) -> Array:
        moved = {
            id(arg): value if shift is None else as_array(value) + direction(as_array(value), shift)
            for arg, value, shift in zip(atom.args, args, shifts, strict=True)
        }
        return as_array(_value(atom, moved))

    value = value_at(lambda value, shift: 0.0)
    spread = np.where(np.isfinite(value), _SHARE * abs(value), np.inf)
    for direction in (lambda v, s: s, lambda v, s: -s, lambda v, s: np.sign(v) * s, _to_zero, _more_definite):
        other = value_at(direction)
        value = np.where(np.isfinite(value), value, other)
        spread = np.maximum(spread, np.where(np.isfinite(other), abs(other - value), 0.0))
    return value, np.where(np.isfinite(value), spread, 0.0)


def _to_zero(value: Array, shift: Array) -> Array:
    """The domain of rel_entr(x, 0) is that one point."""
    return -value * (abs(value) <= shift)


def _more_definite(value: Array, shift: Array) -> Array:
    is_square = value.ndim >= 2 and value.shape[-1] == value.shape[-2]
    return np.eye(value.shape[-1]) * shift.sum(axis=-1, keepdims=True) if is_square else shift


def _misses(instance: Instance, y: Array) -> Array:
    """For each entry of x, the most by which y misses a compiled row or cone that is linked to that entry.

    This is the only floor under a margin. It needs no units, and is what a row of mere noise is allowed.
    """
    rows, cone, n = instance.rows, instance.cone, instance.layout.n
    excess = rows.G @ y[:n] - rows.h
    excess[rows.equalities :] = np.maximum(excess[rows.equalities :], 0.0)
    i, j, _ = mx.triplets(rows.G)
    misses = np.zeros(n)
    np.maximum.at(misses, j, _in_units_of_x(abs(excess), rows.G)[i])
    if cone is None:
        return misses
    u = y[: len(cone.p)]
    slack = cone.h - cone.G @ u
    inequalities = slice(cone.zeros, cone.zeros + cone.nonnegatives)
    excess = abs(slack)
    excess[inequalities] = np.maximum(-slack[inequalities], 0.0)
    excess = _in_units_of_x(excess, cone.G)
    for group in cone.cones:
        entries = slack[group.index]
        rounding = np.finfo(float).eps * abs(entries).max(axis=1, keepdims=True)
        excess[group.index] = abs(group.project_dual(-entries)) + rounding
    labels = linked(cone.G, cone.cones)
    largest = np.zeros(labels.max() + 1)
    np.maximum.at(largest, labels[: len(excess)], excess)
    return np.maximum(misses, largest[labels[len(excess) :][:n]])


def _in_units_of_x(excess: Array, G: mx.Matrix) -> Array:
    """Each row's excess over its largest coefficient."""
    rows, _, coefficients = mx.triplets(G)
    largest = np.zeros(len(excess))
    np.maximum.at(largest, rows, abs(coefficients))
    return excess / np.where(largest > 0, largest, 1.0)
