"""Partial derivatives of expressions in their variables and their Parameters alike."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.values import as_array, leaf_value, overwrite, sparsity
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.atoms.given import is_given
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.chain import Factor, matvec
from cvxvi.autodiff.graph import Value
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.tape import Tape
from cvxvi.model.layout import Block, Layout
from cvxvi.model.lowering import Lowering
from cvxvi.sensitivity.inverse import generic

# A slope is checked against one-sided differences of two widths, in natural units. A smooth function's
# mismatch falls with the width, and a kink's does not.
_WIDE, _NARROW, _PERSISTS = 1e-5, 1e-7, 0.3
_MISMATCH = 1e-5  # the share of a slope's terms that a narrow difference may miss
_ROUNDING = 1e-14  # the share of its terms by which a value may be wrong
_NUDGE = 1e-6  # a relative change that stands clear of rounding, and keeps a function near its domain


class Frozen(EvaluatedAtom):
    """It has its argument's value, and no slope."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def numeric(self, values: list[Any]) -> Any:
        return values[0]


class _Kinds(Kinds):
    def _classify(self, node: Any) -> int:
        return AFFINE if tree.is_a(node, cp.Parameter) else super()._classify(node)


class _Lowering(Lowering):
    """Parameters are unknowns of the graph, so none is folded into a coefficient.

    `whole` has the ids of the products of a matrix and a vector that may each be one node of the graph.
    """

    def __init__(self, layout: Layout, whole: Container[int]) -> None:
        super().__init__(layout, _Kinds())
        self._whole = whole

    def _lower(self, node: Any) -> Value:
        if tree.is_a(node, Frozen):
            return self.graph.apply("frozen", self._operand(node.args[0]))
        return super()._lower(node)

    def _needs_no_visit(self, node: Any) -> bool:
        return self._pattern(node) is not None or super()._needs_no_visit(node)

    def _operand(self, node: cp.Expression, added: bool = False) -> Value:
        if (pattern := self._pattern(node)) is None:
            return super()._operand(node, added)
        rows, cols, sources = pattern
        return self.graph.at(sources).sum_into(rows + node.shape[0] * cols, node.size)

    def _matmul(self, node: Any) -> Value:
        """A sparse Parameter costs only its own entries."""
        left, right = node.args
        if (pattern := self._pattern(left)) is not None and right.ndim in (1, 2):
            (rows, inner, sources), (height, width) = pattern, left.shape
            other, copies = right, np.arange(node.size // height)[:, None]
            read, written = inner + width * copies, rows + height * copies
        elif (pattern := self._pattern(right)) is not None and left.ndim in (1, 2):
            (inner, cols, sources), height = pattern, node.size // right.shape[1]
            other, copies = left, np.arange(height)[:, None]
            read, written = copies + height * inner, copies + height * cols
        elif id(node) in self._whole and min(map(self.kinds, node.args)) >= AFFINE:
            return self.graph.add(
                "matvec", node.size, [self._operand(left), self._operand(right)], function=matvec
            )
        else:
            return super()._matmul(node)
        products = self.graph.at(np.tile(sources, len(copies))) * self._operand(other).take(read.ravel())
        return products.sum_into(written.ravel(), node.size)

    def _pattern(self, node: Any) -> tuple[Array, Array, Array] | None:
        """The rows, columns and sources of the entries of a sparse Parameter, or of its transpose."""
        is_transposed = tree.atom_name(node) == "transpose" and node.axes is None
        if not _is_sparse(leaf := node.args[0] if is_transposed else node):
            return None
        (rows, cols), start = _sorted_pattern(leaf), self.layout[leaf].start
        sources = start + np.arange(len(rows))
        return (cols, rows, sources) if is_transposed else (rows, cols, sources)


class _Layout(Layout):
    """A sparse Parameter gets no basis, which would have a row for each of its zeros too."""

    def __init__(self, leaves: Sequence[Any]) -> None:
        super().__init__([leaf for leaf in leaves if not _is_sparse(leaf)])
        for leaf in filter(_is_sparse, leaves):
            self.blocks.append(Block(leaf, self.n, len(_sorted_pattern(leaf)[0]), None))
            self._by_id[id(leaf)], self.n = self.blocks[-1], self.n + self.blocks[-1].size


def is_matvec(node: Any) -> bool:
    return tree.atom_name(node) == "MulExpression" and [arg.ndim for arg in node.args] == [2, 1]


def _matvecs(expressions: list[cp.Expression]) -> set[int]:
    """The ids of the products of a matrix and a vector through which no symbolic gradient passes."""
    nodes = tree.walk(expressions)
    costs = [cost for node in nodes if tree.is_a(node, tree.Derivative) for cost in node.costs]
    return {id(node) for node in nodes if is_matvec(node)} - set(map(id, tree.walk(costs, is_given)))


def _is_sparse(node: Any) -> bool:
    return tree.is_a(node, cp.Parameter) and node.ndim == 2 and sparsity(node) is not None


def _sorted_pattern(parameter: cp.Parameter) -> tuple[Array, Array]:
    """The rows and columns of its free entries, in the order of any layout."""
    entries = np.unique(np.ravel_multi_index(sparsity(parameter), parameter.shape, order="F"))
    return entries % parameter.shape[0], entries // parameter.shape[0]


@dataclass
class Factored:
    """`matrix` plus the products of `factors`, as in a Jacobian, for products with whole matrices."""

    matrix: Matrix
    factors: list[tuple[Matrix, Matrix]]

    @staticmethod
    def of(jacobian: Jacobian) -> Factored:
        return Factored(jacobian.matrix, jacobian.factors)

    def __matmul__(self, other: Array) -> Array:
        return sum((left @ (right @ other) for left, right in self.factors), self.matrix @ other)

    def __abs__(self) -> Factored:
        return Factored(abs(self.matrix), [(abs(left), abs(right)) for left, right in self.factors])

    @property
    def T(self) -> Factored:
        return Factored(self.matrix.T, [(right.T, left.T) for left, right in self.factors])


class Promoted:
    """A tape over some variables and then all the Parameters that the expressions hold.

    With `as_chain`, it compiles faster, and its Jacobian is to be had only from `tape.chain`.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        expressions: list[cp.Expression],
        build: Callable[[Lowering], Value],
        as_chain: bool = False,
    ) -> None:
        self.parameters = tree.parameters(expressions)
        self.layout = _Layout([*variables, *self.parameters])
        self.tape = Tape(build(_Lowering(self.layout, _matvecs(expressions) if as_chain else ())))
        self._selection: tuple[tuple[int, ...], Factor] | None = None

    def point(self, x: Array) -> Array:
        """x, and then the Parameters' present values."""
        own = [block for block in self.layout.blocks if tree.is_a(block.variable, cp.Parameter)]
        return np.concatenate([x, *(packed(block, leaf_value(block.variable)) for block in own)])

    def selection(self, wrt: Layout) -> Factor:
        """The map from moves of the Parameters in `wrt` to moves of the tape's point."""
        key = tuple(block.variable.id for block in wrt.blocks)
        if self._selection is None or self._selection[0] != key:
            sources, is_moved = np.zeros(self.layout.n, dtype=int), np.zeros(self.layout.n)
            for block in wrt.blocks:
                if block.variable in self.layout:
                    span = self.layout[block.variable].span
                    sources[span], is_moved[span] = np.arange(block.start, block.start + block.size), 1.0
            self._selection = key, Factor(mx.Gather(sources, is_moved, wrt.n))
        return self._selection[1]


def packed(block: Block, value: Any) -> Array:
    """A value's free entries. A sparse one is never written out in full."""
    if _is_sparse(block.variable):
        return np.ravel(sp.csr_array(value)[_sorted_pattern(block.variable)])
    return block.pack(value)


def spread(block: Block, slopes: Array) -> Array:
    """From slopes in the free entries, along the first axis, those in all entries. Twins share equally."""
    if block.basis is None:
        return slopes
    return mx.scaled(block.basis, cols=1 / block.basis.sum(axis=0)) @ slopes


def nudged(value: Any, side: int = 1) -> Array:
    """A Parameter's value, with every entry moved a little to this side."""
    value = as_array(value)
    size = abs(value[np.isfinite(value)]).max(initial=0.0) or 1.0
    return value + side * _NUDGE * size * abs(generic(value.size)).reshape(value.shape)


@contextlib.contextmanager
def parameters_at(values: Iterable[tuple[cp.Parameter, Any]]) -> Iterator[None]:
    """Lend the Parameters these values, unchecked, and then put their own back."""
    lent = [(parameter, value) for parameter, value in values if callback_of(parameter) is None]
    own = [(parameter, leaf_value(parameter)) for parameter, _ in lent]
    try:
        for parameter, value in lent:
            overwrite(parameter, value)
        yield
    finally:
        for parameter, value in own:
            overwrite(parameter, value)


def kinked(along: Callable[[float], Array], slope: Array, slope_terms: Array, terms: Array) -> Array:
    """Marks the entries of `along(t)` that do not have this slope on both sides of t = 0."""
    here, marks = along(0.0), np.zeros(len(slope), dtype=bool)
    allowed = _MISMATCH * slope_terms + _ROUNDING * (terms + abs(here)) / _NARROW
    for side in (1, -1):
        narrow = abs((along(side * _NARROW) - here) / (side * _NARROW) - slope)
        if not np.all(narrow <= allowed):
            wide = abs((along(side * _WIDE) - here) / (side * _WIDE) - slope)
            marks |= ~((narrow <= allowed) | (narrow < _PERSISTS * wide))
    return marks
