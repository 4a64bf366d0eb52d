"""A computation graph in which all affine work is folded as it is declared.

Every number that can change has a *source* index: first the unknowns x, then, in order of creation,
inputs (numbers that change between solves) and the outputs of nonlinear nodes. A `Value` is a vector
that is affine in the sources. Affine operations combine coefficients; only nonlinear ones add a node.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import evaluate

_MOST_TERMS = 8  # each term costs a NumPy call in every later operation, so a longer sum is merged
_MOST_ENTRIES = 2e8  # 1.6 GB of coefficients, before any copy


class TooDense(Exception):
    """Folding an affine operation would take too much memory."""


class Term(NamedTuple):
    """`coef @ sources[cols]`, or `coef * sources[cols]` when coef is a vector."""

    coef: Matrix
    cols: Array

    @property
    def matrix(self) -> Matrix:
        size = len(self.cols)
        return mx.Gather(np.arange(size), self.coef, size) if self.coef.ndim == 1 else self.coef

    def take(self, rows: Array) -> Term:
        """A few rows of a sparse matrix keep only their own columns, so that they cost no more than those."""
        if self.coef.ndim == 1:
            return Term(self.coef[rows], self.cols[rows])
        if isinstance(self.coef, np.ndarray):
            return Term(self.coef[rows], self.cols)
        starts = self.coef.indptr[rows]
        counts = self.coef.indptr[rows + 1] - starts
        if counts.sum() >= len(self.cols):
            return Term(self.coef[rows], self.cols)
        at = mx.ranges(starts, counts)
        kept, columns = np.unique(self.coef.indices[at], return_inverse=True)
        places = np.repeat(np.arange(len(rows)), counts)
        return Term(
            mx.from_triplets(places, columns, self.coef.data[at], (len(rows), len(kept))), self.cols[kept]
        )


@dataclass
class Node:
    """A block of sources: the unknowns, an input, a primitive, or a call to an outside function."""

    op: str
    start: int
    size: int
    args: Sequence[Value] = ()
    function: Callable[..., Array] | None = None
    jacobian: Callable[..., Matrix] | None = None
    is_given: bool = False  # symbolic gradients stop here, and Jacobians do not


class Graph:
    """With `factored`, a product that would fill in gets an identity node between its factors."""

    def __init__(self, n: int, factored: bool = True) -> None:
        self.n = self.size = n
        self.factored = factored
        self.nodes = [Node("x", 0, n)]

    def sources(self, start: int, size: int) -> Value:
        return self.at(np.arange(start, start + size))

    def at(self, sources: Array) -> Value:
        return Value(self, [Term(np.ones(len(sources)), sources)], np.zeros(len(sources)))

    def constant(self, values: Any) -> Value:
        return Value(self, [], np.asarray(values, dtype=float).ravel(order="F"))

    def add(self, op: str, size: int, args: Sequence[Value] = (), **fields: Any) -> Value:
        self.nodes.append(Node(op, self.size, size, args, **fields))
        self.size += size
        return self.sources(self.size - size, size)

    def apply(self, name: str, *operands: Any) -> Value:
        """Apply a primitive to values or numbers."""
        args = [a if isinstance(a, Value) else self.constant(a) for a in operands]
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
        if all(len(part.terms) == 1 and part.terms[0].coef.ndim == 1 for part in parts):
            return Value(self, [Term(*map(np.concatenate, zip(*terms, strict=True)))], offset)
        cols, position = np.unique(np.concatenate([term.cols for term in terms]), return_inverse=True)
        shape = len(offset), len(cols)
        full = mx.prefers_dense(shape, sum(mx.entries(term.coef).size for term in terms))
        blocks, found, row, used = [], [], 0, 0
        for part in parts:
            for term in part.terms:
                at = position[used : used + len(term.cols)]
                used += len(at)
                if full and term.coef.size > mx.STORAGE.small_size and _is_dense_run(term.coef, at):
                    blocks.append((row, at[0], term.coef))
                else:
                    i, j, values = mx.triplets(term.matrix)
                    found.append((i + row, at[j], values))
            row += len(part)
        matrix = np.zeros(shape) if full else None
        if found:
            i, j, values = map(np.concatenate, zip(*found, strict=True))
            matrix = mx.from_triplets(i, j, values, shape)
        for row, col, block in blocks:
            matrix = mx.dense(matrix)
            matrix[row : row + block.shape[0], col : col + block.shape[1]] += block
        return Value(self, [Term(matrix, cols)], offset)

    def sum(self, parts: Sequence[Value]) -> Value:
        size = max(len(part) for part in parts)
        parts = [part.spread(size) for part in parts]
        offset = np.zeros(size)
        for part in parts:
            offset += part.offset
        result = Value(self, [term for part in parts for term in part.terms], offset)
        return self.stack([result]) if len(result.terms) > _MOST_TERMS else result


def _is_dense_run(coef: Matrix, at: Array) -> bool:
    return isinstance(coef, np.ndarray) and coef.ndim == 2 and bool(np.all(np.diff(at) == 1))


class Value:
    """A vector that is affine in a graph's sources: the sum of `terms` and `offset`."""

    __array_ufunc__ = None  # so that `array * value` comes to __rmul__

    def __init__(self, graph: Graph, terms: list[Term], offset: Array) -> None:
        self.graph, self.terms, self.offset = graph, terms, offset

    def __len__(self) -> int:
        return len(self.offset)

    def for_reuse(self, uses: Callable[[], Array], height: int) -> Value:
        """The value, behind an identity node if copying row i `uses()[i]` times would fill in."""
        wide = [term.coef for term in self.terms if term.coef.ndim == 2]
        width = sum(matrix.shape[1] for matrix in wide)
        if height * width <= mx.STORAGE.small_size:
            return self
        counts, times = sum(mx.row_counts(matrix) for matrix in wide), uses()
        filled = min(float(times @ counts), height * width)
        if filled <= max(mx.STORAGE.small_size, mx.STORAGE.fill_ratio * (times.sum() + np.sum(counts))):
            return self
        if self.graph.factored:
            return self.graph.apply("identity", self)
        if filled > _MOST_ENTRIES:
            raise TooDense(f"{filled:.2g} coefficients")
        return self

    def for_readers(self, count: int) -> Value:
        """The value, behind an identity node if a copy for each of so many readers would fill in."""
        stored = sum(mx.entries(term.coef).size for term in self.terms)
        fills_in = count * stored > mx.STORAGE.fill_ratio * (stored + count * len(self))
        return self.graph.apply("identity", self) if fills_in and self.graph.factored else self

    def take(self, rows: Array) -> Value:
        value = self
        if len(rows) > len(self):
            value = self.for_reuse(lambda: np.bincount(rows, minlength=len(self)), len(rows))
        terms = [term.take(rows) for term in value.terms]
        return Value(self.graph, [term for term in terms if len(term.cols)], value.offset[rows])

    def spread(self, size: int) -> Value:
        """Repeat a scalar to the given length."""
        return self if len(self) == size else self.take(np.zeros(size, dtype=int))

    def scale(self, factors: Array) -> Value:
        terms = [
            Term(t.coef * factors if t.coef.ndim == 1 else mx.scaled(t.coef, factors), t.cols)
            for t in self.terms
        ]
        return Value(self.graph, terms, self.offset * factors)

    def transform(self, matrix: Matrix) -> Value:
        """`matrix @ value`, for a dense or CSR matrix."""
        value = self.for_reuse(lambda: mx.column_counts(matrix), matrix.shape[0])
        terms = []
        for coef, cols in value.terms:
            if coef.ndim == 2:
                terms.append(Term(mx.product(matrix, coef), cols))
            else:
                terms.append(Term(matrix if np.all(coef == 1) else mx.scaled(matrix, cols=coef), cols))
        offset = matrix @ value.offset if value.offset.any() else np.zeros(matrix.shape[0])
        return Value(self.graph, terms, offset)

    def sum_into(self, targets: Array, size: int) -> Value:
        """Add entry i to entry `targets[i]` of a vector of zeros."""
        count = len(self)
        return self.transform(mx.from_triplets(targets, np.arange(count), np.ones(count), (size, count)))

    def _cast(self, other: Any) -> Value:
        return other if isinstance(other, Value) else self.graph.constant(other)

    def __add__(self, other: Any) -> Value:
        return self.graph.sum([self, self._cast(other)])

    def __neg__(self) -> Value:
        return Value(self.graph, [Term(-t.coef, t.cols) for t in self.terms], -self.offset)

    def __sub__(self, other: Any) -> Value:
        return self + -self._cast(other)

    def __rsub__(self, other: Any) -> Value:
        return -self + other

    def __mul__(self, other: Any) -> Value:
        a, b = self, self._cast(other)
        if a.terms and b.terms:
            return self.graph.apply("multiply", a, b)
        a, b = (a, b) if a.terms else (b, a)
        size = max(len(a), len(b))
        return a.spread(size).scale(b.spread(size).offset)

    def __truediv__(self, other: Any) -> Value:
        other = self._cast(other)
        return self.graph.apply("divide", self, other) if other.terms else self * (1 / other.offset)

    def __rtruediv__(self, other: Any) -> Value:
        return self._cast(other) / self

    def __pow__(self, exponent: Any) -> Value:
        exponent = self._cast(exponent)
        if exponent.terms:
            return self.graph.apply("power_log", self, exponent, 0.0)
        if np.all(exponent.offset == 0):
            return self.graph.constant(np.ones(len(self)))
        return self if np.all(exponent.offset == 1) else self.graph.apply("power", self, exponent)

    __radd__ = __add__
    __rmul__ = __mul__
