"""CVXPY objects as text, for messages and for printing."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.values import as_array


@dataclass(frozen=True)
class TextSettings:
    """How much of a model a message or a listing shows.

    Attributes:
        width: The characters of one expression, which is about two lines of a terminal.
        short_width: The characters of an expression that shares its line with others.
        max_listed: A longer list or array shows only a part, so that a large model fits on one screen.
        edge_items: The numbers shown at each end of such an array.
        max_numbers: A formula shows a constant with more entries than this by its shape.
        max_named: The entries or expressions that one message names.
    """

    width: int = 200
    short_width: int = 120
    max_listed: int = 12
    edge_items: int = 2
    max_numbers: int = 6
    max_named: int = 4


TEXT = TextSettings()


_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # The precedences of operators.


class _Text(NamedTuple):
    """A formula, and the precedence of its outermost operator."""

    text: str
    precedence: int

    def bracketed_below(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


class _Operator(NamedTuple):
    """A binary operator. `left` and `right` are the precedences that operands need to go without brackets."""

    symbol: str
    precedence: int
    left: int
    right: int


_OPERATORS = {
    "multiply": _Operator(" * ", _PRODUCT, _PRODUCT, _POWER),
    "MulExpression": _Operator(" @ ", _PRODUCT, _PRODUCT, _POWER),
    "DivExpression": _Operator(" / ", _PRODUCT, _PRODUCT, _POWER),
    "Power": _Operator("^", _POWER, _ATOM, _ATOM),
    "GeneralPower": _Operator("^", _POWER, _ATOM, _ATOM),
    "Inequality": _Operator(" <= ", _SUM, _SUM, _SUM),
    "Equality": _Operator(" == ", _SUM, _SUM, _SUM),
}
# The names that users write, where they are not those of the classes in lower case with underscores.
_FUNCTION_NAMES = {"Gradient": "grad", "Pnorm": "norm", "normNuc": "normNuc"}


def show(thing: object, width: int = TEXT.width) -> str:
    """One bounded line for a message: an expression's `formula`, or another thing's own text.

    A constraint's own text keeps all its digits, in which a conflict may lie. It serves if it is short.
    """
    if not isinstance(thing, cp.Expression | cp.Constraint):
        return shortened(_own_text(f"the string {thing!r}" if isinstance(thing, str) else thing), width)
    nodes = tree.walk([thing])
    if isinstance(thing, cp.Constraint) and len(nodes) <= width and not any(map(_is_large_matrix, nodes)):
        text = _own_text(thing)
        if len(text) <= width:
            return text
    return shortened(formula(thing), width)


def shortened(text: str, width: int) -> str:
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"


def formula(root: tree.Node) -> str:
    """An expression or a constraint as one would write it, with large constants by their shapes."""
    written: dict[int, _Text] = {}
    for node in tree.walk([root]):
        text, precedence = _write(node, [written[id(child)] for child in tree.children(node)])
        written[id(node)] = _Text(shortened(text, TEXT.width), precedence)
    return written[id(root)].text


def _is_large_matrix(node: tree.Node) -> bool:
    if not tree.is_a(node, cp.Constant) or node.ndim < 2:
        return False
    return node.size > TEXT.max_listed or sp.issparse(node.value)


def _own_text(thing: object) -> str:
    try:
        with np.printoptions(threshold=TEXT.max_listed, edgeitems=TEXT.edge_items):
            return re.sub(r"\s+", " ", str(thing))
    except RecursionError:
        return f"a deeply nested {type(thing).__name__}"


def _write(node: Any, args: list[_Text]) -> _Text:
    """The node's formula, from those of its children."""
    name = tree.atom_name(node)
    if isinstance(node, cp.Constant):
        text = _write_constant(node)
        return _Text(text, _PRODUCT if text.startswith("-") else _ATOM)
    if not args or tree.is_foreign(node) or name == "Slope":
        return _Text(_own_text(node), _ATOM)
    if _is_implicit(node):
        return args[0]
    if name == "AddExpression":
        return _Text(args[0].text + "".join(_signed(arg.text) for arg in args[1:]), _SUM)
    if name == "NegExpression":
        is_negative = args[0].text.startswith("-")
        return _Text("-" + args[0].bracketed_below(_ATOM if is_negative else _PRODUCT), _PRODUCT)
    if name in _OPERATORS:
        operator = _OPERATORS[name]
        left = args[0].bracketed_below(operator.left)
        right = args[1].bracketed_below(operator.right)
        return _Text(left + operator.symbol + right, operator.precedence)
    if name in ("index", "special_index", "transpose"):
        return _Text(_write_selection(node, args[0].bracketed_below(_ATOM)), _ATOM)
    return _Text(_write_call(node, [arg.text for arg in args]), _ATOM)


def _is_implicit(node: cp.Expression) -> bool:
    """Whether CVXPY or this package inserted the node, which the user did not write."""
    name = tree.atom_name(node)
    if name == "reshape":
        return node.size == 1
    return name in ("Promote", "broadcast_to", "Total") or name.endswith("_wrap")


def _signed(term: str) -> str:
    return f" - {term[1:]}" if term.startswith("-") else f" + {term}"


def _write_selection(node: Any, operand: str) -> str:
    if tree.atom_name(node) == "index" and any(part.step < 0 for part in node.key):
        # CVXPY's own text drops a negative step.
        slices = (f"{part.start}:{'' if part.stop is None else part.stop}:{part.step}" for part in node.key)
        return f"{operand}[{', '.join(slices)}]"
    placeholder = node.copy([cp.Variable(node.args[0].shape, name="#")])
    return placeholder.name().replace("#", operand)


def _write_call(node: Any, args: list[str]) -> str:
    name = tree.atom_name(node)
    if name == "Hstack":
        return f"[{', '.join(args)}]"
    if name == "quad_over_lin" and args[1] == "1":
        return f"sum_squares({args[0]})"
    if name == "Function":
        return f"{getattr(node.fun, '__name__', 'function')}({args[0]})"
    if name == "Pnorm":
        args = [*args, f"{float(node.p):g}"]
    elif name == "reshape":
        args = [*args, str(node.shape)]
    elif name == "sum_largest":
        args = [*args, str(node.k)]
    if getattr(node, "axis", None) is not None:
        args = [*args, f"axis={node.axis}"]
    if isinstance(node, cp.Expression):
        name = _FUNCTION_NAMES.get(name) or re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()
    return f"{name}({', '.join(args)})"


def _write_constant(node: cp.Constant) -> str:
    if node._name is not None:
        return node._name
    if node.size > TEXT.max_numbers:
        return f"<{'x'.join(map(str, node.shape))} {'vector' if node.ndim == 1 else 'matrix'}>"
    numbers = as_array(node.value) if sp.issparse(node.value) else np.asarray(node.value)
    text = np.array2string(numbers, separator=", ", formatter={"all": "{:g}".format})
    return " ".join(text.split())
