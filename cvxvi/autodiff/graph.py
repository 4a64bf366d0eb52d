"""A computation graph in which all affine operations are folded as they are declared.

Every number that can change has a *source* index: first the unknowns x, and then, in order of creation, the
inputs (numbers that change between solves) and the values of nonlinear nodes. A `Value` is a vector that is
affine in the sources. Affine operations combine coefficients, and only nonlinear ones add a node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import STORAGE, Array, Matrix, Operand
from cvxvi.autodiff.primitives import evaluate

# Each term costs a NumPy call in every later operation, so a longer sum is merged.
_MAX_TERMS = 8
# This many coefficients take 1.6 GB, before any copy.
_MAX_COEFFICIENTS = 2e8


class TooDense(Exception):
    """Folding an affine operation would take too much memory."""


class Term(NamedTuple):
    """`coef @ sources[cols]`. If `coef` is a vector, it stands for the diagonal matrix."""

    coef: Matrix
    cols: Array

    @property
    def is_diagonal(self) -> bool:
        return self.coef.ndim == 1

    @property
    def is_large_and_dense(self) -> bool:
        """Whether slicing the coefficients is faster than listing them."""
        is_dense = isinstance(self.coef, np.ndarray) and not self.is_diagonal
        return is_dense and self.coef.size > STORAGE.small_size

    @property
    def matrix(self) -> Operand:
        return mx.Gather.diagonal(mx.entries(self.coef)) if self.is_diagonal else self.coef

    def take(self, rows: Array) -> Term:
        """These rows. A few rows of a sparse matrix keep only the columns that they use."""
        coef = self.coef
        if isinstance(coef, np.ndarray):
            return Term(coef[rows], self.cols[rows] if coef.ndim == 1 else self.cols)
        starts = coef.indptr[rows]
        counts = coef.indptr[rows + 1] - starts
        if counts.sum() >= len(self.cols):
            return Term(coef[rows], self.cols)
        at = mx.ranges(starts, counts)
        used, new_columns = np.unique(coef.indices[at], return_inverse=True)
        new_rows = np.repeat(np.arange(len(rows)), counts)
        matrix = mx.from_triplets(new_rows, new_columns, coef.data[at], (len(rows), len(used)))
        return Term(matrix, self.cols[used])

    def scaled(self, factors: Array) -> Term:
        """diag(factors) @ the term."""
        coef = mx.entries(self.coef) * factors if self.is_diagonal else mx.scaled(self.coef, factors)
        return Term(coef, self.cols)

    def premultiplied(self, matrix: Matrix) -> Term:
        """matrix @ the term."""
        if not self.is_diagonal:
            return Term(mx.matmul(matrix, self.coef), self.cols)
        diagonal = mx.entries(self.coef)
        return Term(matrix if np.all(diagonal == 1) else mx.scaled(matrix, cols=diagonal), self.cols)


@dataclass
class Node:
    """The sources `start` to `start + size`: x, an input, or the value of a primitive or a function.

    Attributes:
        op: "x", "input", the name of a primitive, or "call" or "matvec" for a `function`.
        jacobian: The function's Jacobian, if it is known.
        is_given: Symbolic gradients treat the node as a constant, though Jacobians do not.
    """

    op: str
    start: int
    size: int
    args: Sequence[Value] = ()
    function: Callable[..., Array] | None = None
    jacobian: Callable[..., Matrix] | None = None
    is_given: bool = False


class Graph:
    """The nodes, in order of creation. The first is x, with `n` entries, and all together have `size`.

    With `factored`, a product of matrices that would fill in gets an identity node between its factors.
    """

    def __init__(self, n: int, factored: bool = True) -> None:
        self.n = n
        self.size = n
        self.factored = factored
        self.nodes = [Node("x", 0, n)]

    def sources(self, start: int, size: int) -> Value:
        """The sources `start` to `start + size`."""
        return self.at(np.arange(start, start + size))

    def at(self, sources: Array) -> Value:
        """The sources with these indices."""
        return Value(self, [Term(np.ones(len(sources)), sources)], np.zeros(len(sources)))

    def constant(self, values: ArrayLike) -> Value:
        """The numbers, flattened by columns."""
        return Value(self, [], np.asarray(values, dtype=float).ravel(order="F"))

    def cast(self, operand: ValueLike) -> Value:
        return operand if isinstance(operand, Value) else self.constant(operand)

    def add(
        self,
        op: str,
        size: int,
        args: Sequence[Value] = (),
        function: Callable[..., Array] | None = None,
        jacobian: Callable[..., Matrix] | None = None,
        is_given: bool = False,
    ) -> Value:
        """Append a `Node`, and return its value."""
        start = self.size
        self.nodes.append(Node(op, start, size, args, function, jacobian, is_given))
        self.size += size
        return self.sources(start, size)

    def apply(self, name: str, *operands: ValueLike) -> Value:
        """Apply a primitive to values or numbers."""
        args = [self.cast(operand) for operand in operands]
        size = max(len(arg) for arg in args)
        args = [arg.spread(size) for arg in args]
        if not any(arg.terms for arg in args):
            return self.constant(evaluate(name, *(arg.offset for arg in args)))
        return self.add(name, size, args)

    def stack(self, parts: Sequence[Value]) -> Value:
        """The values one after another, with at most one term."""
        offset = np.concatenate([part.offset for part in parts]) if parts else np.zeros(0)
        terms = [term for part in parts for term in part.terms]
        if not terms or (len(parts) == 1 and len(terms) == 1):
            return Value(self, terms, offset)
        all_cols = np.concatenate([term.cols for term in terms])
        if all(len(part.terms) == 1 and part.terms[0].is_diagonal for part in parts):
            diagonal = np.concatenate([mx.entries(term.coef) for term in terms])
            return Value(self, [Term(diagonal, all_cols)], offset)
        cols, positions = np.unique(all_cols, return_inverse=True)
        matrix = _stacked_coefficients(parts, positions, (len(offset), len(cols)))
        return Value(self, [Term(matrix, cols)], offset)

    def sum(self, parts: Sequence[Value]) -> Value:
        """The sum of vectors of one length, and of scalars."""
        size = max(len(part) for part in parts)
        parts = [part.spread(size) for part in parts]
        offset = np.zeros(size)
        for part in parts:
            offset += part.offset
        result = Value(self, [term for part in parts for term in part.terms], offset)
        return self.stack([result]) if len(result.terms) > _MAX_TERMS else result


def _stacked_coefficients(parts: Sequence[Value], positions: Array, shape: tuple[int, int]) -> Matrix:
    """The matrix of the stacked values. `positions` lists the new column of each term's columns, in turn."""
    stored = sum(mx.entries(term.coef).size for part in parts for term in part.terms)
    is_dense = mx.prefers_dense(shape, stored)
    dense_blocks = []
    listed_entries = []
    first_row = 0
    listed_columns = 0
    for part in parts:
        for term in part.terms:
            columns = positions[listed_columns : listed_columns + len(term.cols)]
            listed_columns += len(columns)
            if is_dense and term.is_large_and_dense and np.all(np.diff(columns) == 1):
                dense_blocks.append((first_row, columns[0], mx.dense(term.coef)))
            else:
                rows, cols, values = mx.triplets(term.matrix)
                listed_entries.append((rows + first_row, columns[cols], values))
        first_row += len(part)
    if listed_entries:
        rows, cols, values = map(np.concatenate, zip(*listed_entries, strict=True))
        matrix = mx.from_triplets(rows, cols, values, shape)
    else:
        matrix = np.zeros(shape)
    for row, col, block in dense_blocks:
        matrix = mx.dense(matrix)
        matrix[row : row + block.shape[0], col : col + block.shape[1]] += block
    return matrix


class Value:
    """A vector that is affine in a graph's sources: the sum of `terms` and `offset`.

    Arithmetic is entry by entry, and a scalar is repeated to the length of the other operand.
    """

    __array_ufunc__ = None  # so that `array * value` comes to __rmul__

    def __init__(self, graph: Graph, terms: list[Term], offset: Array) -> None:
        self.graph = graph
        self.terms = terms
        self.offset = offset

    def __len__(self) -> int:
        return len(self.offset)

    def _for_copying(self, copies: Callable[[], Array], height: int) -> Value:
        """The value, as an identity node if `copies()[i]` copies of each row i, in `height` rows, fill in."""
        matrices = [term.coef for term in self.terms if not term.is_diagonal]
        width = sum(matrix.shape[1] for matrix in matrices)
        if height * width <= STORAGE.small_size:
            return self
        row_counts = sum(mx.row_counts(matrix) for matrix in matrices)
        copy_counts = copies()
        product_entries = min(float(copy_counts @ row_counts), height * width)
        factor_entries = copy_counts.sum() + np.sum(row_counts)
        if product_entries <= max(STORAGE.small_size, STORAGE.fill_ratio * factor_entries):
            return self
        if self.graph.factored:
            return self.graph.apply("identity", self)
        if product_entries > _MAX_COEFFICIENTS:
            raise TooDense(f"{product_entries:.2g} coefficients")
        return self

    def for_readers(self, count: int) -> Value:
        """The value, as an identity node if copying its coefficients for `count` readers would fill in."""
        stored = sum(mx.entries(term.coef).size for term in self.terms)
        fills_in = count * stored > STORAGE.fill_ratio * (stored + count * len(self))
        return self.graph.apply("identity", self) if fills_in and self.graph.factored else self

    def take(self, rows: Array) -> Value:
        """The entries `rows`, which may repeat."""
        value = self
        if len(rows) > len(self):
            value = self._for_copying(lambda: np.bincount(rows, minlength=len(self)), len(rows))
        terms = [term.take(rows) for term in value.terms]
        return Value(self.graph, [term for term in terms if len(term.cols)], value.offset[rows])

    def spread(self, size: int) -> Value:
        """Repeat a scalar to the given length."""
        return self if len(self) == size else self.take(np.zeros(size, dtype=int))

    def scale(self, factors: Array) -> Value:
        """diag(factors) @ value."""
        return Value(self.graph, [term.scaled(factors) for term in self.terms], self.offset * factors)

    def transform(self, matrix: Matrix) -> Value:
        """matrix @ value."""
        value = self._for_copying(lambda: mx.column_counts(matrix), matrix.shape[0])
        offset = matrix @ value.offset if value.offset.any() else np.zeros(matrix.shape[0])
        return Value(self.graph, [term.premultiplied(matrix) for term in value.terms], offset)

    def sum_into(self, targets: Array, size: int) -> Value:
        """Add entry i to entry `targets[i]` of a vector of `size` zeros."""
        count = len(self)
        return self.transform(mx.from_triplets(targets, np.arange(count), np.ones(count), (size, count)))

    def __add__(self, other: ValueLike) -> Value:
        return self.graph.sum([self, self.graph.cast(other)])

    def __neg__(self) -> Value:
        return Value(self.graph, [Term(-term.coef, term.cols) for term in self.terms], -self.offset)

    def __sub__(self, other: ValueLike) -> Value:
        return self + -self.graph.cast(other)

    def __rsub__(self, other: ValueLike) -> Value:
        return -self + other

    def __mul__(self, other: ValueLike) -> Value:
        factor = self.graph.cast(other)
        if self.terms and factor.terms:
            return self.graph.apply("multiply", self, factor)
        if factor.terms:
            return factor * self
        size = max(len(self), len(factor))
        return self.spread(size).scale(factor.spread(size).offset)

    def __truediv__(self, other: ValueLike) -> Value:
        divisor = self.graph.cast(other)
        return self.graph.apply("divide", self, divisor) if divisor.terms else self * (1 / divisor.offset)

    def __rtruediv__(self, other: ValueLike) -> Value:
        return self.graph.cast(other) / self

    def __pow__(self, other: ValueLike) -> Value:
        exponent = self.graph.cast(other)
        if exponent.terms:
            return self.graph.apply("power_log", self, exponent, 0.0)
        if np.all(exponent.offset == 0):
            return self.graph.constant(np.ones(len(self)))
        return self if np.all(exponent.offset == 1) else self.graph.apply("power", self, exponent)

    __radd__ = __add__
    __rmul__ = __mul__


ValueLike: TypeAlias = Value | ArrayLike
