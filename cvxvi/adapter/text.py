"""CVXPY objects as text, for messages and for printing."""

from __future__ import annotations

import re
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree

_WIDTH = 200  # about two lines of a terminal
_MOST_LISTED, _EDGE_NUMBERS = 12, 2  # a longer array shows only its ends, to leave room for the rest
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


def show(thing: Any, width: int = _WIDTH) -> str:
    """One bounded line for a message: the thing's own text, or its `formula` if that text is unwieldy."""
    if not isinstance(thing, cp.Expression | cp.Constraint):
        return shortened(_native(f"the string {thing!r}" if isinstance(thing, str) else thing), width)
    nodes = tree.walk([thing])
    is_small = len(nodes) <= width and not any(map(_is_table, nodes))
    if not is_small or len(text := _native(thing)) > width:
        text = formula(thing)
    return shortened(text, width)


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"


def _is_table(node: Any) -> bool:
    return (
        tree.is_a(node, cp.Constant)
        and node.ndim > 1
        and (node.size > _MOST_LISTED or sp.issparse(node.value))
    )


def _native(thing: Any) -> str:
    try:
        with np.printoptions(threshold=_MOST_LISTED, edgeitems=_EDGE_NUMBERS):
            return re.sub(r"\s+", " ", str(thing))
    except RecursionError:
        return f"a deeply nested {type(thing).__name__}"


def formula(root: Any) -> str:
    """An expression or a constraint as one would write it, with large constants by their shapes."""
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
        return _native(node), _ATOM
    if (
        name in ("Promote", "broadcast_to", "Total")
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
        placeholder = node.copy([cp.Variable(node.args[0].shape, name="#")])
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
    numbers = node.value.toarray() if sp.issparse(node.value) else np.asarray(node.value)
    text = np.array2string(numbers, separator=", ", formatter={"all": "{:g}".format})
    return " ".join(text.split())
