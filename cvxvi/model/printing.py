"""A problem as readable mathematics."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copy_node
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array
from cvxvi.model.spec import Spec

_MOST_LINES = 12  # of each list, so that a large model still prints on one screen
_HEAD, _TAIL = 130, 60  # the characters kept from each end of a long expression: about two lines in all
_MOST_NUMBERS = 6  # a larger constant is shown by its shape
_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_OPERATORS = {  # the symbol, its rank, and the ranks that its operands need to go without brackets
    "multiply": (" * ", _PRODUCT, _PRODUCT, _POWER),
    "MulExpression": (" @ ", _PRODUCT, _PRODUCT, _POWER),
    "DivExpression": (" / ", _PRODUCT, _PRODUCT, _POWER),
    "Power": ("^", _POWER, _ATOM, _ATOM),
    "GeneralPower": ("^", _POWER, _ATOM, _ATOM),
    "Inequality": (" <= ", _SUM, _SUM, _SUM),
    "Equality": (" == ", _SUM, _SUM, _SUM),
}
_NAMES = {
    "Arctan": "arctan",
    "Given": "given",
    "Gradient": "grad",
    "Pnorm": "norm",
    "QuadForm": "quad_form",
    "Sum": "sum",
}


def describe(spec: Spec) -> str:
    has_phi = bool(tree.variables([spec.phi]))
    lines = [
        f"find      u = ({_unknowns(spec)}) in C",
        f"such that <F(u), v - u>{' + phi(v) - phi(u)' * has_phi} >= 0 for all v in C",
        "where",
    ]
    lines += _few([f"  F[{variable.name()}] = {_text(value)}" for variable, value in spec.F.items()])
    lines += [f"  phi = {_text(spec.phi)}"] * has_phi
    return "\n".join([*lines, _feasible_set(spec)])


def describe_game(players: list[tuple[str, str, cp.Expression]], spec: Spec) -> str:
    """Each player is a name, a verb and an objective."""
    lines = [f"find      u = ({_unknowns(spec)}) in C", "such that no player gains by moving alone", "where"]
    lines += [f"  {name} {verb} {_text(objective)}" for name, verb, objective in players[:_MOST_LINES]]
    lines += [f"  ... and {len(players) - _MOST_LINES} more"] * (len(players) > _MOST_LINES)
    return "\n".join([*lines, _feasible_set(spec)])


def _unknowns(spec: Spec) -> str:
    shapes = ["x".join(map(str, variable.shape)) for variable in spec.visible]
    names = [v.name() + (shape and f" in R^{shape}") for v, shape in zip(spec.visible, shapes, strict=True)]
    return ", ".join(_few(names))


def _feasible_set(spec: Spec) -> str:
    constraints = [*spec.constraints, *spec.attributes]
    texts = [_text(constraint) for constraint in constraints[:_MOST_LINES]] or ["the whole space"]
    texts += [f"... and {len(constraints) - _MOST_LINES} more"] * (len(constraints) > _MOST_LINES)
    return "  C: " + "\n     ".join(texts)


def _few(items: list[str]) -> list[str]:
    return (
        items
        if len(items) <= _MOST_LINES
        else [*items[:_MOST_LINES], f"  ... and {len(items) - _MOST_LINES} more"]
    )


def _text(root: Any) -> str:
    done: dict[int, tuple[str, int]] = {}
    for node in tree.walk([root]):
        text, rank = _write(node, [done[id(child)] for child in tree.children(node)])
        done[id(node)] = (
            text if len(text) <= _HEAD + _TAIL + len(" ... ") else f"{text[:_HEAD]} ... {text[-_TAIL:]}",
            rank,
        )
    return done[id(root)][0]


def _write(node: Any, args: list[tuple[str, int]]) -> tuple[str, int]:
    """The node's text, and how tightly it binds."""

    def arg(index: int, least: int) -> str:
        text, rank = args[index]
        return text if rank >= least else f"({text})"

    name, listed = tree.atom_name(node), ", ".join(text for text, _ in args)
    if isinstance(node, cp.Constant):
        text = _constant(node)
        return text, _PRODUCT if text.startswith("-") else _ATOM
    if not args or tree.is_foreign(node) or name == "Slope":
        return show(node), _ATOM
    if (
        name in ("Promote", "broadcast_to")
        or name.endswith("_wrap")
        or (name == "reshape" and node.size == 1)
    ):
        return args[0]
    if name == "AddExpression":
        rest = (f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text, _ in args[1:])
        return args[0][0] + "".join(rest), _SUM
    if name == "NegExpression":
        return "-" + (f"({args[0][0]})" if args[0][0].startswith("-") else arg(0, _PRODUCT)), _PRODUCT
    if name in _OPERATORS:
        symbol, rank, left, right = _OPERATORS[name]
        return f"{arg(0, left)}{symbol}{arg(1, right)}", rank
    if name == "index" and any(part.step < 0 for part in node.key):  # CVXPY's own text drops the step
        parts = (f"{part.start}:{'' if part.stop is None else part.stop}:{part.step}" for part in node.key)
        return f"{arg(0, _ATOM)}[{', '.join(parts)}]", _ATOM
    if name in ("index", "special_index", "transpose"):
        placeholder = copy_node(node, [cp.Variable(node.args[0].shape, name="#")])
        return placeholder.name().replace("#", arg(0, _ATOM)), _ATOM
    if name == "Hstack":
        return f"[{listed}]", _ATOM
    if name == "quad_over_lin" and args[1][0] == "1":
        return f"sum_squares({args[0][0]})", _ATOM
    if name == "Function":
        name = getattr(node.fun, "__name__", "function")
    listed += f", {float(node.p):g}" if name == "Pnorm" else f", {node.shape}" if name == "reshape" else ""
    listed += f", {node.k}" if name == "sum_largest" else ""
    listed += f", axis={node.axis}" if getattr(node, "axis", None) is not None else ""
    return f"{_NAMES.get(name, name)}({listed})", _ATOM


def _constant(node: cp.Constant) -> str:
    if node.size > _MOST_NUMBERS:
        return f"<{'x'.join(map(str, node.shape))} {'vector' if node.ndim == 1 else 'matrix'}>"
    text = np.array2string(as_array(node.value), separator=", ", formatter={"all": "{:g}".format})
    return " ".join(text.split())
