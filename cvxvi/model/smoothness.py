"""Which parts of an expression can be differentiated, by the atoms' records."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.atoms.given import is_given
from cvxvi.atoms.power import GeneralPower
from cvxvi.model.atom_table import Differentiation, Smoothness, record_of


def is_nonsmooth(node: tree.Node) -> bool:
    """Whether the atom itself has a kink inside its domain, or no exact rule for its derivative."""
    record = record_of(node)
    is_smooth = record.smoothness in (Smoothness.SMOOTH, Smoothness.HOMOGENEOUS)
    return not (is_smooth and record.derivative is Differentiation.CHAIN_RULE)


def has_kink_at_origin(node: tree.Node, kinds: Kinds) -> bool:
    """Whether the atom is positively homogeneous in arguments that all vary, as x log(x / y) is.

    Such an atom is smooth inside its domain, but its gradient has no limit at the origin.
    """
    if record_of(node).smoothness is not Smoothness.HOMOGENEOUS:
        return False
    return all(kinds(arg) >= AFFINE for arg in tree.arguments(node))


def smooths_its_argument(node: tree.Node) -> bool:
    """Whether the node is a power above one of an atom whose kinks are all at the value zero.

    |x|^p, ‖x‖^p and max(x, 0)^p are continuously differentiable for p > 1.
    """
    if not _smallest_exponent(node) > 1:
        return False
    return record_of(tree.arguments(node)[0]).smoothness is Smoothness.KINKED_AT_ZERO


def smoothness_inputs(node: tree.Node) -> list[Any]:
    """The nodes that must be smooth for this one to be: its children, but not an atom that it smooths."""
    if is_given(node):
        return []
    return tree.arguments(node)[0].args if smooths_its_argument(node) else tree.children(node)


def first_nonsmooth(expression: cp.Expression, variables: Sequence[cp.Variable]) -> cp.Expression | None:
    """An innermost atom that depends on one of the variables and is not continuously differentiable."""
    dependent = {id(variable) for variable in variables}
    for node in tree.walk([expression], is_given, smoothness_inputs):
        if any(id(child) in dependent for child in smoothness_inputs(node)):
            if is_nonsmooth(node):
                return node
            dependent.add(id(node))
    return None


def _smallest_exponent(node: tree.Node) -> float:
    """The smallest exponent of a power with constant exponents, and 0 for any other node."""
    if tree.is_a(node, GeneralPower) and isinstance(node.args[1], cp.Constant):
        return float(np.min(node.args[1].value))
    return tree.exponent(node) or 0.0
