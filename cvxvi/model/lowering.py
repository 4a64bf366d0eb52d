"""Turns CVXPY expressions into graph values, and keeps the result in step with Parameters."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, PARAMETRIC, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, node_value
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Graph, TooDense, Value
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.pseudogradient import slopes
from cvxvi.autodiff.reverse import gradient
from cvxvi.autodiff.tape import Tape
from cvxvi.errors import ModelError
from cvxvi.model import rules
from cvxvi.model.atom_table import record_of
from cvxvi.model.layout import Layout


class Lowering:
    """One graph under construction.

    A parametric term of a sum becomes an input of the graph, so a new value costs nothing. Any other
    Parameter is folded into coefficients and listed in `folded`: when it changes, lower again.

    With `shallow`, each outermost nonlinear atom becomes an input too, and is listed in `atoms`. `numbers`
    replaces the values of Parameters, by id.
    """

    def __init__(
        self,
        layout: Layout,
        kinds: Kinds,
        *,
        factored: bool = True,
        inputs: bool = True,
        shallow: bool = False,
        numbers: dict[int, Any] | None = None,
    ) -> None:
        self.layout, self.kinds = layout, kinds
        self.graph = Graph(layout.n, factored)
        self.folded: set[int] = set()
        self.inputs: dict[int, cp.Expression] = {}
        self.atoms: dict[int, cp.Expression] = {}
        self._use_inputs, self._shallow, self._preset = inputs, shallow, numbers or {}
        self._values: dict[int, Value] = {}
        self._numbers: dict[int, Any] = {}

    def __call__(self, expression: cp.Expression) -> Value:
        return self.each([expression])[0]

    def each(self, expressions: list[cp.Expression]) -> list[Value]:
        """Lower them together, so that a part which many share is seen to be shared."""
        nodes = tree.walk(expressions, self._needs_no_visit)
        first = _repeated_sums(nodes)
        readers = Counter(id(first.get(id(child), child)) for node in nodes for child in tree.children(node))
        for node in nodes:
            if id(node) in first:
                self._values[id(node)] = self._values[id(first[id(node)])]
                continue
            try:
                value = self._lower(node)
            except TooDense as error:
                part = "it" if isinstance(node, cp.cumsum) else "its shared part"
                raise ModelError(
                    f"{show(node)} has {error}, too many to store. Name {part} with a variable and an "
                    "equality."
                ) from None
            count = readers[id(node)]
            is_shared = count > mx.FILL and not isinstance(node, tree.Derivative)  # each takes its own rows
            self._values[id(node)] = value.for_readers(count) if is_shared else value
        return [self._operand(expression, added=True) for expression in expressions]

    def number(self, expression: cp.Expression) -> Any:
        """The value of an expression with no variables, folding its Parameters."""
        for node in tree.walk([expression], lambda node: id(node) in self._numbers):
            if tree.is_a(node, cp.Parameter):
                self.folded.add(id(node))
            is_preset = id(node) in self._preset
            self._numbers[id(node)] = self._preset[id(node)] if is_preset else node_value(node, self._numbers)
        return self._numbers[id(expression)]

    def gradient(self, cost: Value, variable: cp.Variable) -> Value:
        block = self.layout[variable]
        result = gradient(cost, block.start, block.size)
        if block.basis is not None:  # share a free entry's slope among the entries that hold it
            result = result.transform(mx.scaled(block.basis, cols=1 / block.basis.sum(axis=0)))
        return result

    def _slopes(self, node: Any) -> Value:
        """A `PseudoGradient`. A free entry's slope is shared as in `gradient`."""
        blocks = [self.layout[variable] for variable in node.targets]
        unknowns, shares = map(np.concatenate, zip(*(block.holders() for block in blocks), strict=True))
        costs = self.graph.stack([self._operand(cost) for cost in node.costs])
        result = slopes(costs, node.players, unknowns[node.entries])
        return result if np.all(shares == 1) else result.scale(shares[node.entries])

    def _needs_no_visit(self, node: Any) -> bool:
        if id(node) in self._values or self.kinds(node) < AFFINE:
            return True
        if self._shallow and not self.kinds.is_linear(node):
            self.atoms[self.graph.size] = node
            self._values[id(node)] = self.graph.add("input", node.size)
            return True
        return False

    def _operand(self, node: cp.Expression, added: bool = False) -> Value:
        kind = self.kinds(node)
        if kind >= AFFINE:
            return self._values[id(node)]
        if added and kind == PARAMETRIC and self._use_inputs and node.size:
            self.inputs[self.graph.size] = node
            return self.graph.add("input", node.size)
        return self.graph.constant(as_array(self.number(node)))

    def _lower(self, node: Any) -> Value:
        if node.size == 0:
            return self.graph.constant([])
        return record_of(node).value(self, node)

    def operand(self, node: cp.Expression, added: bool = False) -> Value:
        return self._operand(node, added)

    def matmul(self, node: Any) -> Value:
        return self._matmul(node)

    def coefficients(self, expression: cp.Expression) -> mx.Matrix:
        return _matrix(self.number(expression))

    def _matmul(self, node: Any) -> Value:
        left, right = node.args
        fixed_left, fixed_right = (self.kinds(arg) < AFFINE for arg in node.args)
        if not left.shape or not right.shape:
            return self._operand(left) * self._operand(right)
        if left.ndim == right.ndim == 1 and not (fixed_left or fixed_right):
            return (self._operand(left) * self._operand(right)).transform(np.ones((1, left.size)))
        if max(left.ndim, right.ndim) > 2 or not (fixed_left or fixed_right):
            return rules.matrix_product(node, self._operand(left), self._operand(right))
        if fixed_left:
            matrix, value = _matrix(self.number(left)), self._operand(right)
        else:
            matrix, value = _matrix(self.number(right).T), self._operand(left)
        if (copies := len(value) // matrix.shape[1]) > 1:
            pair = [sp.eye_array(copies), mx.sparse(matrix)]
            matrix = sp.csr_array(sp.kron(*(pair if fixed_left else pair[::-1]), format="csr"))
        return value.transform(matrix)


class Compiled:
    """A tape that follows its Parameters. `build` makes the value from a fresh Lowering."""

    def __init__(
        self, layout: Layout, kinds: Kinds, build: Callable[[Lowering], Value], factored: bool
    ) -> None:
        self._layout, self._kinds, self._build, self._factored = layout, kinds, build, factored
        self._tape: Tape | None = None
        self._folded: set[int] = set()
        self._inputs: dict[int, cp.Expression] = {}

    def tape(self, changed: Iterable[int]) -> Tape:
        """The tape, given the ids of the Parameters that changed since the last call."""
        if self._tape is None or not self._folded.isdisjoint(changed):
            lowering = Lowering(self._layout, self._kinds, factored=self._factored)
            self._tape = Tape(self._build(lowering))
            self._folded, self._inputs = lowering.folded, lowering.inputs
        numbers: dict[int, Any] = {}
        for node in tree.walk(self._inputs.values()):
            numbers[id(node)] = node_value(node, numbers)
        flat = {at: as_array(numbers[id(node)]).ravel(order="F") for at, node in self._inputs.items()}
        self._tape.set_inputs(flat)
        return self._tape


def value_of(expression: cp.Expression, values: dict[int, Any]) -> Array:
    """The expression's value when its leaves take `values`, by id. Parameters default to their own."""
    layout = Layout(tree.variables([expression]), structured=False)
    x = np.concatenate([np.zeros(0)] + [block.pack(values[id(block.variable)]) for block in layout.blocks])
    with np.errstate(all="ignore"):
        tape = Tape(Lowering(layout, Kinds(), inputs=False, numbers=values)(expression))
        return tape(x).reshape(expression.shape, order="F")


def _repeated_sums(nodes: list[Any]) -> dict[int, Any]:
    """For the id of each sum that repeats an earlier one, as `cp.sum(q)` does in a loop, that earlier one."""
    earliest: dict[Any, Any] = {}
    repeats = {}
    for node in nodes:
        if tree.atom_name(node) == "Sum":
            key = id(node.args[0]), str(node.axis)
            if earliest.setdefault(key, node) is not node:
                repeats[id(node)] = earliest[key]
    return repeats


def _matrix(number: Any) -> mx.Matrix:
    if sp.issparse(number):
        return sp.csr_array(number.reshape((-1, number.shape[-1])), dtype=float)
    return mx.best_format(np.atleast_2d(np.asarray(number, dtype=float)))
