"""Which parts of an expression can be differentiated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.atoms.given import is_given
from cvxvi.model import rules

_KINKED = {"abs", "maximum", "minimum", "norm1", "norm_inf", "max", "min"}
_DERIVATIVES = {"Gradient", "PseudoGradient", "Slope"}


def first_nonsmooth(expression: cp.Expression, variables: Sequence[cp.Variable]) -> Any | None:
    """An atom that is not continuously differentiable and that one of the variables reaches, if any."""
    reached = {id(variable) for variable in variables}
    rough: dict[int, Any] = {}
    for node in tree.walk([expression], is_given):
        inputs = [child for child in tree.children(node) if id(child) in reached]
        if not inputs:
            continue
        reached.add(id(node))
        if rounds_off_its_argument(node):
            inputs = node.args[0].args
        if below := [rough[id(child)] for child in inputs if id(child) in rough]:
            rough[id(node)] = below[0]
        elif is_rough(node):
            rough[id(node)] = node
    return rough.get(id(expression))


def is_rough(node: Any) -> bool:
    """Whether the atom itself has a kink, or no rule for its derivative."""
    name = tree.atom_name(node)
    if name == "Pnorm":
        return bool(node.p > 1)
    return name in _KINKED or not (rules.is_known(node) or name in _DERIVATIVES)


def _least_exponent(node: Any) -> float:
    """Of a power with constant exponents, and 0 for any other node."""
    if tree.atom_name(node) == "GeneralPower" and isinstance(node.args[1], cp.Constant):
        return float(np.min(node.args[1].value))
    return tree.exponent(node) or 0.0


def rounds_off_its_argument(node: Any) -> bool:
    """Powers above one of |x|, ‖x‖ and max(x, 0) are smooth, since those have kinks only at zero."""
    if not _least_exponent(node) > 1:
        return False
    inner = node.args[0]
    if tree.atom_name(inner) == "maximum" and len(inner.args) == 2:
        return any(
            not arg.variables() and not arg.parameters() and not np.any(arg.value) for arg in inner.args
        )
    return tree.atom_name(inner) in ("abs", "Pnorm")
