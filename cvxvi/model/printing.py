"""A problem as readable mathematics."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxvi.model import tree
from cvxvi.model.spec import Spec

_MOST_LINES = 12


def describe(spec: Spec) -> str:
    has_phi = bool(tree.variables([spec.phi]))
    names = [
        variable.name() + (f" in R^{'x'.join(map(str, variable.shape))}" if variable.shape else "")
        for variable in spec.variables
    ]
    lines = [
        f"find      u = ({', '.join(_few(names))}) in C",
        f"such that <F(u), v - u>{' + phi(v) - phi(u)' * has_phi} >= 0 for all v in C",
        "where",
    ]
    lines += _few([f"  F[{variable.name()}] = {_text(value)}" for variable, value in spec.F.items()])
    lines += [f"  phi = {_text(spec.phi)}"] * has_phi
    constraints = [*spec.constraints, *spec.attributes]
    texts = [_text(constraint) for constraint in constraints[:_MOST_LINES]] or ["the whole space"]
    texts += [f"... and {len(constraints) - _MOST_LINES} more"] * (len(constraints) > _MOST_LINES)
    return "\n".join([*lines, "  C: " + "\n     ".join(texts)])


def _few(items: list[str]) -> list[str]:
    return (
        items
        if len(items) <= _MOST_LINES
        else [*items[:_MOST_LINES], f"  ... and {len(items) - _MOST_LINES} more"]
    )


def _text(root: Any) -> str:
    """With a placeholder for each large constant, and without CVXPY's bookkeeping."""
    swaps = {}
    for node in tree.walk([root]):
        if isinstance(node, cp.Constant) and node.size > 6:
            kind = "vector" if node.ndim == 1 else "matrix"
            swaps[id(node)] = cp.Parameter(node.shape, name=f"<{'x'.join(map(str, node.shape))} {kind}>")
    try:
        return tree.show(tree.substitute(root, swaps), 160)
    except Exception:  # an atom that insists on a real constant
        return tree.show(root, 160)
