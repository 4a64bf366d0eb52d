"""Walking, casting and printing CVXPY expression trees, without recursion."""

from __future__ import annotations

import contextlib
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.transforms import indicator

from cvxvi.errors import ModelError

CONSTANT, PARAMETRIC, AFFINE, NONLINEAR = range(4)
_LONG_CUMSUM = 100
_ADVICE = {
    cp.Constraint: " Pass constraints as constraints=[...].",
    cp.Minimize: " Pass the expression itself.",
    cp.Maximize: " Pass minus the expression, since a profit is a negative cost.",
}
_FILTERS = threading.RLock()


class Derivative:
    """Marks the atom that stands for the gradient of `cost` in `variable`."""

    cost: cp.Expression
    variable: cp.Variable


def is_foreign(node: Any) -> bool:
    """Whether the node holds a sub-model of its own, which only CVXPY can interpret."""
    return isinstance(node, cp.perspective | SuppFuncAtom) or (
        isinstance(node, cp.Expression) and not isinstance(node, Atom | Leaf)
    )


def is_product(node: Any) -> bool:
    return isinstance(node, MulExpression | DivExpression | cp.kron | cp.convolve | cp.conv)


def children(node: Any) -> list[Any]:
    if isinstance(node, Leaf):
        return []
    if isinstance(node, Derivative):
        return [node.cost, node.variable]
    if isinstance(node, Power):
        return [node.args[0], node.p]
    if isinstance(node, cp.huber):
        return [node.args[0], node.M]
    if is_foreign(node) and not isinstance(node, indicator):
        inner = node.f.parameters() if isinstance(node, cp.perspective) else []
        return [*node.variables(), *node.parameters(), *inner]
    return node.args


def walk(roots: Iterable[Any], skip: Callable[[Any], bool] | None = None) -> list[Any]:
    """Each distinct node under the roots, children first. Nodes that `skip` accepts are left out whole."""
    order, seen = [], set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            if skip is None or not skip(node):
                stack.append((node, True))
                stack.extend((child, False) for child in reversed(children(node)))
    return order


def variables(roots: Iterable[Any]) -> list[cp.Variable]:
    return [node for node in walk(roots) if isinstance(node, cp.Variable)]


def parameters(roots: Iterable[Any]) -> list[cp.Parameter]:
    return [node for node in walk(roots) if isinstance(node, cp.Parameter)]


def substitute(root: cp.Expression, swaps: dict[int, cp.Expression]) -> cp.Expression:
    """The expression with some nodes, given by id, replaced. Untouched subtrees are shared."""
    done = dict(swaps)
    for node in walk([root], lambda node: id(node) in swaps):
        if not is_foreign(node) and any(id(arg) in done for arg in node.args):
            done[id(node)] = node.copy([done.get(id(arg), arg) for arg in node.args])
    return done.get(id(root), root)


class Kinds:
    """Tells, and remembers, whether an expression is CONSTANT, PARAMETRIC, AFFINE or NONLINEAR."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[int, Any]] = {}  # holding the node keeps its id its own
        self._long: set[int] = set()

    def __call__(self, expression: Any) -> int:
        if id(expression) not in self._known:
            for node in walk([expression], lambda node: id(node) in self._known):
                self._known[id(node)] = self._classify(node), node
        return self._known[id(expression)][0]

    def nonlinear_nodes(self, root: Any) -> list[Any]:
        return walk([root], lambda node: self(node) < NONLINEAR)

    def has_long_cumsum(self, root: Any) -> bool:
        """Whether writing out the coefficients would take space quadratic in the length of a running sum."""
        self(root)
        return id(root) in self._long

    def _classify(self, node: Any) -> int:
        if isinstance(node, Leaf):
            if isinstance(node, cp.Variable):
                return AFFINE
            return PARAMETRIC if isinstance(node, cp.Parameter) else CONSTANT
        kind = max((self._known[id(child)][0] for child in children(node)), default=CONSTANT)
        if kind >= AFFINE and (
            (isinstance(node, cp.cumsum) and _length(node) > _LONG_CUMSUM)
            or (self._long and any(id(child) in self._long for child in children(node)))
        ):
            self._long.add(id(node))
        if kind != AFFINE or isinstance(node, cp.Constraint):
            return kind
        return AFFINE if self.is_linear(node) else NONLINEAR

    def is_linear(self, node: Any) -> bool:
        """Whether the node itself is linear in those of its arguments that vary."""
        if isinstance(node, DivExpression):
            return self(node.args[1]) < AFFINE
        if is_product(node):
            return min(self(arg) for arg in node.args) < AFFINE
        if isinstance(node, Power):
            return node.p_used == 1
        return isinstance(node, AffAtom | Leaf) and not isinstance(node, cp.cumprod)


def _length(atom: cp.cumsum) -> int:
    return atom.size if atom.axis is None or not atom.ndim else atom.shape[atom.axis]


@contextlib.contextmanager
def deep_recursion(roots: Iterable[Any]) -> Iterator[None]:
    """Let CVXPY's own recursive passes go as deep as these expressions are."""
    depth: dict[int, int] = {}
    for node in walk(roots):
        depth[id(node)] = 1 + max((depth[id(child)] for child in children(node)), default=0)
    deepest, limit = max(depth.values(), default=0), sys.getrecursionlimit()
    if deepest < 30:
        yield
        return
    sys.setrecursionlimit(limit + 12 * deepest)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def as_expression(value: Any, what: str) -> cp.Expression:
    """Cast numbers, arrays, tables and (nested) lists of expressions. Lists are read by rows."""
    if isinstance(value, cp.Expression):
        return value
    if sp.issparse(value):
        return cp.Constant(value)
    if hasattr(value, "to_numpy"):
        value = value.to_numpy()
    if isinstance(value, Iterator) or (
        isinstance(value, np.ndarray) and value.dtype == object and value.ndim
    ):
        value = list(value)
    if isinstance(value, list | tuple) and not all(np.isscalar(item) for item in value):
        items = [as_expression(item, what) for item in value]
        if all(item.size == 1 for item in items):
            return cp.hstack([item if item.ndim < 2 else cp.vec(item, order="F") for item in items])
        if all(item.ndim == 1 and item.shape == items[0].shape for item in items):
            return cp.vstack(items)
        shapes = [item.shape for item in items]
        raise ModelError(f"{what} must list scalars or rows of one length, but lists shapes {shapes!s:.80}.")
    advice = next((text for kind, text in _ADVICE.items() if isinstance(value, kind)), "")
    array = None if advice else np.asarray(value)
    if array is None or array.dtype.kind not in "biufc":
        raise ModelError(
            f"{what} must be an expression or numbers, but is {show(value)} ({type(value).__name__}).{advice}"
        )
    return cp.Constant(array)


def as_scalar(value: Any, what: str) -> cp.Expression:
    expression = as_expression(value, what)
    if expression.size != 1:
        raise ModelError(f"{what} must be scalar, but {show(expression)} has shape {expression.shape}.")
    return expression


def as_array(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def leaf_value(leaf: Any) -> Any:
    """The value of a variable or a Parameter; sparse if it has a sparsity pattern."""
    return leaf.value_sparse if leaf.sparse_idx is not None else leaf.value


def set_parameter(parameter: cp.Parameter, value: Any) -> None:
    if parameter.sparse_idx is not None and sp.issparse(value):
        parameter.value_sparse = sp.coo_array(value)
    else:
        parameter.value = value if value is None or sp.issparse(value) else np.asarray(value, dtype=float)


def reserve_ids(roots: Iterable[Any]) -> None:
    """Keep CVXPY from giving out again the ids of objects that came from another process."""
    taken = max(
        (node.id for node in walk(roots) if isinstance(node, Leaf | cp.Constraint) and hasattr(node, "id")),
        default=0,
    )
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, taken + 1)


@contextlib.contextmanager
def quietly() -> Iterator[list[warnings.WarningMessage]]:
    """Hold back warnings about problems that the user never wrote. Warning filters are not thread-safe."""
    with _FILTERS, warnings.catch_warnings(action="always", record=True) as caught:
        yield caught


def atom_name(atom: Any) -> str:
    return type(atom).__name__.removesuffix("Approx")


def show(thing: Any, width: int = 200) -> str:
    """One bounded line of text for an error message."""
    if isinstance(thing, str):
        thing = f"the string {thing!r}"
    try:
        with np.printoptions(threshold=12, edgeitems=2):
            text = re.sub(r"\s+", " ", str(thing))
    except RecursionError:
        return f"a deeply nested {type(thing).__name__}"
    return text if len(text) <= width else f"{text[: width // 2]} ... {text[-width // 2 :]}"
