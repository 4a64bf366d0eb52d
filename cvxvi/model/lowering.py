"""Lowering: writes CVXPY expressions as values of a graph, by the atoms' records."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, PARAMETRIC, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, is_sparse, node_value
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Graph, Node, TooDense, Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.tape import Tape
from cvxvi.errors import ModelError
from cvxvi.model import rules
from cvxvi.model.atom_table import record_of
from cvxvi.model.layout import Layout


class Step(NamedTuple):
    """One node to lower."""

    node: cp.Expression
    readers: int  # The number of nodes that take it as an argument.
    same_as: cp.Expression | None  # An earlier node with the same value.


class Checkpoint(NamedTuple):
    """The state of a `Lowering`, to which it can return."""

    nodes: list[Node]
    size: int
    inputs: dict[int, cp.Expression]
    values: dict[int, Value]
    numbers: dict[int, Any]


class Lowering:
    """One graph under construction.

    Args:
        factored: Whether a product that would fill in is kept as its factors.
        inputs: Whether a term of a sum that reads only Parameters becomes an input of the graph, so that a
            new value needs no new graph. Every other Parameter is folded into the graph's coefficients.
        shallow: Whether each outermost nonlinear atom becomes an input too, and is not lowered.
        numbers: Values that replace those of some Parameters, by id.

    Attributes:
        folded: The ids of the folded Parameters. When one changes, the graph is out of date.
        inputs: The parametric term behind each input, by the input's first source.
        atoms: Likewise the nonlinear atoms of a shallow lowering.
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
        self.layout = layout
        self.kinds = kinds
        self.graph = Graph(layout.n, factored)
        self.folded: set[int] = set()
        self.inputs: dict[int, cp.Expression] = {}
        self.atoms: dict[int, cp.Expression] = {}
        self._uses_inputs = inputs
        self._is_shallow = shallow
        self._replaced_numbers = numbers or {}
        self._values: dict[int, Value] = {}
        self._numbers: dict[int, Any] = {}

    def __call__(self, expression: cp.Expression) -> Value:
        return self.each([expression])[0]

    def each(self, expressions: Sequence[cp.Expression]) -> list[Value]:
        """Lower the expressions together, so that a part which many share is seen to be shared."""
        self.run(self.plan(expressions))
        return [self.operand(expression, added=True) for expression in expressions]

    def plan(self, expressions: Sequence[cp.Expression]) -> list[Step]:
        """The nodes that read variables and have no value yet, children first."""
        nodes = tree.walk(expressions, self._needs_no_visit)
        earlier = _repeated_sums(nodes)
        readers = Counter(
            id(earlier.get(id(child), child)) for node in nodes for child in tree.children(node)
        )
        return [Step(node, readers[id(node)], earlier.get(id(node))) for node in nodes]

    def run(self, steps: Sequence[Step]) -> None:
        for node, readers, same_as in steps:
            if same_as is not None:
                self._values[id(node)] = self._values[id(same_as)]
                continue
            value = self._lower(node)
            # Each reader of a derivative takes only its own rows, so nothing is copied there.
            if readers > mx.STORAGE.fill_ratio and not isinstance(node, tree.Derivative):
                value = value.for_readers(readers)
            self._values[id(node)] = value

    def checkpoint(self) -> Checkpoint:
        graph = self.graph
        return Checkpoint(
            list(graph.nodes), graph.size, dict(self.inputs), dict(self._values), dict(self._numbers)
        )

    def restore(self, checkpoint: Checkpoint) -> None:
        """Forget all that was lowered since the checkpoint."""
        self.graph.nodes = list(checkpoint.nodes)
        self.graph.size = checkpoint.size
        self.inputs = dict(checkpoint.inputs)
        self._values = dict(checkpoint.values)
        self._numbers = dict(checkpoint.numbers)

    # What the atoms' rules call.

    def operand(self, node: cp.Expression, added: bool = False) -> Value:
        """The value of a lowered node, or of one without variables. `added` marks a term of a sum."""
        kind = self.kinds(node)
        if kind >= AFFINE:
            return self._values[id(node)]
        if added and kind == PARAMETRIC and self._uses_inputs and node.size:
            self.inputs[self.graph.size] = node
            return self.graph.add("input", node.size)
        return self.graph.constant(as_array(self.number(node)))

    def number(self, expression: cp.Expression) -> Any:
        """The value of an expression without variables, dense or sparse. Its Parameters are folded."""
        for node in tree.walk([expression], lambda node: id(node) in self._numbers):
            if tree.is_a(node, cp.Parameter):
                self.folded.add(id(node))
            if id(node) in self._replaced_numbers:
                self._numbers[id(node)] = self._replaced_numbers[id(node)]
            else:
                self._numbers[id(node)] = node_value(node, self._numbers)
        return self._numbers[id(expression)]

    def coefficients(self, expression: cp.Expression, transposed: bool = False) -> Matrix:
        """The value of an expression without variables, as a matrix. A vector is one row."""
        number = self.number(expression).T if transposed else self.number(expression)
        if is_sparse(number):
            return sp.csr_array(number.reshape((-1, number.shape[-1])), dtype=float)
        return mx.best_format(np.atleast_2d(np.asarray(number, dtype=float)))

    def matmul(self, node: tree.Atom) -> Value:
        """The value of `left @ right`."""
        left, right = node.args
        is_left_fixed = self.kinds(left) < AFFINE
        do_both_vary = not is_left_fixed and self.kinds(right) >= AFFINE
        if not left.shape or not right.shape:
            return self.operand(left) * self.operand(right)
        if do_both_vary and left.ndim == right.ndim == 1:
            return (self.operand(left) * self.operand(right)).transform(np.ones((1, left.size)))
        if do_both_vary or max(left.ndim, right.ndim) > 2:
            return rules.matrix_product(node, self.operand(left), self.operand(right))
        # By columns, vec(AX) = (I ⊗ A) vec(X) and vec(XB) = (Bᵀ ⊗ I) vec(X).
        matrix = self.coefficients(left) if is_left_fixed else self.coefficients(right, transposed=True)
        value = self.operand(right if is_left_fixed else left)
        copies = len(value) // matrix.shape[1]
        if copies > 1:
            rules.require_entries(node, copies * mx.entries(matrix).size)
            identity = sp.eye_array(copies, format="csr")
            if is_left_fixed:
                matrix = sp.csr_array(sp.kron(identity, mx.sparse(matrix), format="csr"))
            else:
                matrix = sp.csr_array(sp.kron(mx.sparse(matrix), identity, format="csr"))
        return value.transform(matrix)

    def _needs_no_visit(self, node: cp.Expression) -> bool:
        """Whether the node has a value already, or needs none. A shallow lowering makes its inputs here."""
        if id(node) in self._values or self.kinds(node) < AFFINE:
            return True
        if self._is_shallow and not self.kinds.is_linear(node):
            self.atoms[self.graph.size] = node
            self._values[id(node)] = self.graph.add("input", node.size)
            return True
        return False

    def _lower(self, node: cp.Expression) -> Value:
        size = math.prod(node.shape)
        if size == 0:
            return self.graph.constant([])
        rules.require_entries(node, size)
        try:
            return record_of(node).value(self, node)
        except TooDense as error:
            part = "it" if isinstance(node, cp.cumsum) else "its shared part"
            raise ModelError(
                f"{show(node)} has {error}, too many to store. Name {part} with a variable and an equality."
            ) from None


def value_of(expression: cp.Expression, values: dict[int, Any]) -> Array:
    """The expression's value when its leaves take `values`, by id. Parameters default to their own."""
    layout = Layout(tree.variables([expression]), structured=False)
    x = np.concatenate([np.zeros(0)] + [part.pack(values[id(part.variable)]) for part in layout.subvectors])
    with np.errstate(all="ignore"):
        tape = Tape(Lowering(layout, Kinds(), inputs=False, numbers=values)(expression))
        return tape(x).reshape(expression.shape, order="F")


def _repeated_sums(nodes: list[Any]) -> dict[int, cp.Expression]:
    """For the id of each sum that repeats an earlier one, as `cp.sum(q)` does in a loop, that earlier one."""
    earliest: dict[tuple[int, str], cp.Expression] = {}
    repeats = {}
    for node in nodes:
        if tree.atom_name(node) == "Sum":
            key = id(node.args[0]), str(node.axis)
            if earliest.setdefault(key, node) is not node:
                repeats[id(node)] = earliest[key]
    return repeats
