"""A tape whose unknowns are the variables and the Parameters, for partial derivatives in both."""

from __future__ import annotations

from collections.abc import Callable, Container, Sequence
from typing import NamedTuple, TypeGuard, cast

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.values import leaf_value
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.atoms.given import is_given
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.chain import Factor, matvec
from cvxvi.autodiff.graph import Value
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.model.layout import Layout, Subvector
from cvxvi.model.lowering import Lowering
from cvxvi.sensitivity.parameter_values import free_entries, is_sparse_parameter, sparsity_pattern


class ParameterTape:
    """Expressions as a function of one vector: some variables' entries, and then the Parameters'.

    The solver's own tape folds the Parameters into its coefficients. This one treats them as unknowns, so
    its Jacobian is [∂/∂x, ∂/∂p]. Sparse Parameters come last in the vector.

    Args:
        variables: Those that the expressions may read, in the order of x.
        expressions: Their Parameters follow the variables.
        build: Lowers the expressions to the tape's output. By default they are stacked, each by columns.
        as_chain: Whether to keep each product of a matrix and a vector as one node. That compiles faster,
            but then only `tape.chain` gives the Jacobian.

    Attributes:
        parameters: All that the expressions hold.
        layout: Where each variable and Parameter lies in the tape's argument.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        expressions: list[cp.Expression],
        build: Callable[[Lowering], Value] | None = None,
        as_chain: bool = False,
    ) -> None:
        self.parameters = tree.parameters(expressions)
        self.layout = _ArgumentLayout(variables, self.parameters)
        unexpanded = _products_outside_gradients(expressions) if as_chain else set()
        lowering = _ParameterLowering(self.layout, unexpanded)
        output = lowering.graph.stack(lowering.each(expressions)) if build is None else build(lowering)
        self.tape = Tape(output)
        self._last_embedding: tuple[tuple[int, ...], Factor] | None = None

    def argument(self, x: Array) -> Array:
        """The tape's argument for these entries of the variables, at the Parameters' present values."""
        subvectors = [part for part in self.layout.subvectors if tree.is_a(part.variable, cp.Parameter)]
        return np.concatenate([x, *(free_entries(part, leaf_value(part.variable)) for part in subvectors)])

    def embedding(self, wrt: Layout) -> Factor:
        """The 0-1 matrix that maps a change in the Parameters of `wrt` to one in the tape's argument."""
        key = tuple(part.variable.id for part in wrt.subvectors)
        if self._last_embedding is None or self._last_embedding[0] != key:
            columns = np.zeros(self.layout.n, dtype=int)
            coefficients = np.zeros(self.layout.n)
            for subvector in wrt.subvectors:
                if subvector.variable in self.layout:
                    rows = self.layout[subvector.variable].span
                    columns[rows] = np.arange(subvector.start, subvector.start + subvector.size)
                    coefficients[rows] = 1.0
            self._last_embedding = key, Factor(mx.Gather(columns, coefficients, wrt.n))
        return self._last_embedding[1]


class Frozen(EvaluatedAtom):
    """An atom with the value of its argument, whose derivative on a `ParameterTape` is zero."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: list[Array]) -> Array:
        return values[0]


def is_matvec(node: tree.Node) -> TypeGuard[tree.Atom]:
    """Whether the node is the product of a matrix and a vector."""
    is_product = tree.atom_name(node) == "MulExpression"
    return is_product and [factor.ndim for factor in tree.children(node)] == [2, 1]


def _products_outside_gradients(expressions: list[cp.Expression]) -> set[int]:
    """The ids of the products of a matrix and a vector through which no symbolic gradient passes."""
    nodes = tree.walk(expressions)
    costs = [cost for node in nodes if tree.is_a(node, tree.Derivative) for cost in node.costs]
    differentiated = {id(node) for node in tree.walk(costs, is_given)}
    return {id(node) for node in nodes if is_matvec(node)} - differentiated


class _ParameterKinds(Kinds):
    """Classifies a Parameter as it does a variable."""

    def _classify(self, node: tree.Node) -> int:
        return AFFINE if tree.is_a(node, cp.Parameter) else super()._classify(node)


class _ArgumentLayout(Layout):
    """Gives a sparse Parameter no basis matrix, which would have a row for each of its zeros too."""

    def __init__(self, variables: Sequence[cp.Variable], parameters: Sequence[cp.Parameter]) -> None:
        dense = [parameter for parameter in parameters if not is_sparse_parameter(parameter)]
        super().__init__([*variables, *cast("list[cp.Variable]", dense)])
        for parameter in filter(is_sparse_parameter, parameters):
            rows, _ = sparsity_pattern(parameter)
            subvector = Subvector(cast(cp.Variable, parameter), self.n, len(rows), None)
            self.subvectors.append(subvector)
            self._by_id[id(parameter)] = subvector
            self.n += subvector.size


class _SparseEntries(NamedTuple):
    """The entries of a sparse matrix: the row and column of each, and its index in the tape's argument."""

    rows: Array
    columns: Array
    sources: Array


class _ParameterLowering(Lowering):
    """Makes the Parameters unknowns of the graph. A sparse one costs only its own entries.

    `unexpanded` has the ids of the products of a matrix and a vector that may each be one node of the graph.
    """

    def __init__(self, layout: Layout, unexpanded: Container[int]) -> None:
        super().__init__(layout, _ParameterKinds())
        self._unexpanded = unexpanded

    def _needs_no_visit(self, node: cp.Expression) -> bool:
        return self._sparse_entries(node) is not None or super()._needs_no_visit(node)

    def operand(self, node: cp.Expression, added: bool = False) -> Value:
        entries = self._sparse_entries(node)
        if entries is None:
            return super().operand(node, added)
        positions = entries.rows + node.shape[0] * entries.columns
        return self.graph.at(entries.sources).sum_into(positions, node.size)

    def matmul(self, node: tree.Atom) -> Value:
        left, right = node.args
        entries = self._sparse_entries(left)
        if entries is not None and right.ndim in (1, 2):
            height, width = left.shape
            result_columns = np.arange(node.size // height)[:, None]
            read = entries.columns + width * result_columns
            written = entries.rows + height * result_columns
            return self._sum_of_products(entries.sources, right, read, written, node.size)
        entries = self._sparse_entries(right)
        if entries is not None and left.ndim in (1, 2):
            height = node.size // right.shape[1]
            result_rows = np.arange(height)[:, None]
            read = result_rows + height * entries.rows
            written = result_rows + height * entries.columns
            return self._sum_of_products(entries.sources, left, read, written, node.size)
        if id(node) in self._unexpanded and min(map(self.kinds, node.args)) >= AFFINE:
            operands = [self.operand(left), self.operand(right)]
            return self.graph.add("matvec", node.size, operands, function=matvec)
        return super().matmul(node)

    def _sum_of_products(
        self, sources: Array, other: cp.Expression, read: Array, written: Array, size: int
    ) -> Value:
        """The vector that gains argument[sources[j]] * other[read[i, j]] at written[i, j], for all i, j."""
        coefficients = self.graph.at(np.tile(sources, len(read)))
        products = coefficients * self.operand(other).take(read.ravel())
        return products.sum_into(written.ravel(), size)

    def _sparse_entries(self, node: cp.Expression) -> _SparseEntries | None:
        """The entries of a sparse Parameter or of its transpose, and None for any other node."""
        is_transposed = tree.atom_name(node) == "transpose" and getattr(node, "axes", None) is None
        leaf = tree.children(node)[0] if is_transposed else node
        if not is_sparse_parameter(leaf):
            return None
        rows, columns = sparsity_pattern(leaf)
        sources = self.layout[cast(cp.Variable, leaf)].start + np.arange(len(rows))
        if is_transposed:
            return _SparseEntries(columns, rows, sources)
        return _SparseEntries(rows, columns, sources)
