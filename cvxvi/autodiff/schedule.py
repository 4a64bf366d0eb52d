"""Turns the part of a graph that one value needs into a list of steps, each of which is one NumPy call.

Nodes of the same depth and kind form a *batch*. Batch 0 is x, and batch 1 holds the inputs. Each later batch
is computed by a `Step`, whose arguments are affine maps of earlier batches.
"""

from __future__ import annotations

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.chain import Factor
from cvxvi.autodiff.graph import Node, Term, Value
from cvxvi.autodiff.matrices import STORAGE, Array, Matrix, Operand
from cvxvi.autodiff.primitives import PRIMITIVES, Partial, evaluate

X_BATCH = 0
INPUT_BATCH = 1
FIRST_STEP_BATCH = 2

_Summands: TypeAlias = dict[int, list[Operand]]  # for each batch, the matrices whose sum is its block


@dataclass
class AffineMap:
    """`offset` plus the sum over the batches b of `blocks[b] @ (the value of b)`."""

    blocks: dict[int, Operand]
    offset: Array

    def __call__(self, values: list[Array]) -> Array:
        result = self.offset.copy()
        for batch, block in self.blocks.items():
            part = mx.matvec(block, values[batch])
            if isinstance(block, np.ndarray) and len(part) and not math.isfinite(part[0]):
                part = mx.sparse(block) @ values[batch]  # a stored zero times an infinity would be NaN
            result += part
        return result

    @cached_property
    def factors(self) -> dict[int, Factor]:
        return {batch: Factor(block) for batch, block in self.blocks.items()}

    @cached_property
    def absolute_blocks(self) -> dict[int, Operand]:
        return {batch: mx.absolute(block) for batch, block in self.blocks.items()}


@dataclass
class Step:
    """Computes `batch`, of `size` entries, by the primitive `op` or by an external `function`."""

    batch: int
    size: int
    op: str
    maps: list[AffineMap]
    function: Callable[..., Array] | None
    jacobian: Callable[..., Matrix] | None

    @property
    def needs_differences(self) -> bool:
        """Whether this is an external function with no Jacobian."""
        return self.function is not None and self.jacobian is None

    @cached_property
    def partials(self) -> dict[int, Partial]:
        """A primitive's derivative in each argument that is not constant, by the argument's position."""
        if self.function is not None:
            return {}
        listed = enumerate(PRIMITIVES[self.op].partials)
        return {index: partial for index, partial in listed if partial and self.maps[index].blocks}

    def __call__(self, args: list[Array]) -> Array:
        return evaluate(self.op, *args) if self.function is None else self.function(*args)


def batches(value: Value, includes: Callable[[Node], bool] = lambda node: True) -> list[list[Node]]:
    """The nodes that the value needs, as batches in the order of evaluation.

    A node that `includes` rejects is left out, with all that only it needs.
    """
    graph = value.graph
    depths = np.zeros(graph.size, dtype=int)
    inputs = []
    groups = defaultdict(list)
    for node in reversed(list(_needed_nodes(value, includes))):
        if node.op == "input":
            inputs.append(node)
            continue
        depth = 1 + max((int(depths[term.cols].max()) for arg in node.args for term in arg.terms), default=0)
        depths[node.start : node.start + node.size] = depth
        is_varying = tuple(bool(arg.terms) for arg in node.args)
        identity = node.start if node.function else 0  # an external function has a batch to itself
        groups[depth, node.op, node.is_given, is_varying, identity].append(node)
    return [[graph.nodes[0]], inputs, *(groups[key] for key in sorted(groups))]


def _needed_nodes(value: Value, includes: Callable[[Node], bool]) -> Iterator[Node]:
    """The nodes other than x that the value reads, latest first. The rest of the graph is not visited."""
    graph = value.graph
    marks = bytearray(graph.size)  # it can be searched backwards, which an array cannot
    is_needed = np.frombuffer(marks, dtype=bool)
    for term in value.terms:
        is_needed[term.cols] = True
    source = marks.rfind(1, graph.n)
    while source >= 0:
        node = graph.nodes[bisect.bisect_right(graph.nodes, source, key=lambda node: node.start) - 1]
        if includes(node):
            yield node
            for arg in node.args:
                for term in arg.terms:
                    is_needed[term.cols] = True
        source = marks.rfind(1, graph.n, node.start)


def stacked_arguments(nodes: Sequence[Node]) -> list[Value]:
    """The arguments of a batch. Each is that argument of all its nodes, one after another."""
    columns = zip(*(node.args for node in nodes), strict=True)
    return [parts[0] if len(parts) == 1 else parts[0].graph.stack(parts) for parts in columns]


def sources_of(nodes: Sequence[Node]) -> Array:
    """The source indices of a batch's entries."""
    if not nodes:
        return np.zeros(0, dtype=int)
    if len(nodes) == 1:
        return np.arange(nodes[0].start, nodes[0].start + nodes[0].size)
    starts = np.array([node.start for node in nodes], dtype=int)
    return mx.ranges(starts, np.array([node.size for node in nodes], dtype=int))


def schedule(value: Value) -> tuple[list[Node], list[Step], AffineMap]:
    """The input nodes that the value reads, the steps that it needs, and the map that then gives it."""
    groups = batches(value)
    builder = _MapBuilder(groups, value.graph.size)
    steps = []
    for batch, nodes in enumerate(groups[FIRST_STEP_BATCH:], FIRST_STEP_BATCH):
        maps = [builder.affine_map(argument) for argument in stacked_arguments(nodes)]
        first = nodes[0]
        steps.append(Step(batch, builder.sizes[batch], first.op, maps, first.function, first.jacobian))
        if first.is_given:
            builder.given_arguments[batch] = maps[0]
    return groups[INPUT_BATCH], steps, builder.affine_map(value)


class _MapBuilder:
    """Rewrites values, which read sources, as maps that read batches."""

    def __init__(self, groups: list[list[Node]], source_count: int) -> None:
        self.sizes = []
        self.given_arguments: dict[int, AffineMap] = {}
        self._batch_of = np.zeros(source_count, dtype=int)
        self._position_of = np.zeros(source_count, dtype=int)
        for batch, nodes in enumerate(groups):
            sources = sources_of(nodes)
            self._batch_of[sources] = batch
            self._position_of[sources] = np.arange(len(sources))
            self.sizes.append(len(sources))

    def affine_map(self, value: Value) -> AffineMap:
        summands: _Summands = defaultdict(list)
        for term in value.terms:
            for batch, block in self._split(term):
                summands[batch].append(block)
        offset = value.offset
        for batch, argument in reversed(self.given_arguments.items()):
            if batch in summands:
                offset = offset + _substitute_given(summands, batch, argument)
        blocks = {batch: _sum(parts) for batch, parts in summands.items()}
        return AffineMap(blocks, offset)

    def _split(self, term: Term) -> Iterator[tuple[int, Operand]]:
        """The term's block for each batch that it reads."""
        owners = self._batch_of[term.cols]
        positions = self._position_of[term.cols]
        first = int(owners[0])
        may_store_zeros = first == INPUT_BATCH and not term.is_diagonal
        if not may_store_zeros and (owners == first).all():
            block = self._single_block(term, first, positions)
            if block is not None:
                yield first, block
                return
        if term.is_large_and_dense:
            yield from self._split_dense(mx.dense(term.matrix), owners, positions)
            return
        rows, cols, values = mx.triplets(term.matrix)
        entry_owners = np.where(values != 0, owners[cols], -1)
        for batch in mx.distinct(entry_owners[entry_owners >= 0]).tolist():
            is_own = entry_owners == batch
            shape = term.matrix.shape[0], self.sizes[batch]
            yield batch, mx.from_triplets(rows[is_own], positions[cols[is_own]], values[is_own], shape)

    def _single_block(self, term: Term, batch: int, positions: Array) -> Operand | None:
        """The block of a term that reads one batch, if it can be had without listing the entries."""
        coef = term.matrix
        width = self.sizes[batch]
        if isinstance(coef, mx.Gather):
            # A stored zero times an infinite value would be NaN.
            is_safe = batch == X_BATCH or coef.coef.all()
            return mx.Gather(positions, coef.coef, width) if is_safe else None
        if np.array_equal(positions, np.arange(width)):
            return coef
        if not isinstance(coef, np.ndarray) and coef.nnz > max(width, STORAGE.large_size):
            return mx.best_format(mx.matmul(coef, mx.Gather.selection(positions, width)))
        return None

    def _split_dense(self, coef: Array, owners: Array, positions: Array) -> Iterator[tuple[int, Operand]]:
        for batch in mx.distinct(owners).tolist():
            at = np.flatnonzero(owners == batch)
            is_contiguous = at[-1] - at[0] < len(at)
            columns = coef[:, at[0] : at[-1] + 1] if is_contiguous else coef[:, at]
            placement = mx.Gather.selection(positions[at], self.sizes[batch])
            yield batch, mx.best_format(mx.matmul(columns, placement))


def _sum(parts: list[Operand]) -> Operand:
    return mx.total(parts, (parts[0].shape[0], parts[0].shape[1]))


def _substitute_given(summands: _Summands, batch: int, argument: AffineMap) -> Array:
    """Read the argument of a batch of `given` in place of the batch, where that does not fill in.

    Then x - given(x) cancels exactly, in the coefficients. If it cancelled in the values, a constant beside a
    huge x would be lost to rounding. Returns the amount to add to the offset.
    """
    block = _sum(summands.pop(batch))
    heights = mx.column_counts(block)
    widths = sum(mx.row_counts(inner) for inner in argument.blocks.values())
    fills_in = heights * widths > STORAGE.fill_ratio * (heights + widths)
    if fills_in.any():
        summands[batch] = [_only_columns(block, fills_in)]
        block = _only_columns(block, ~fills_in)
    for inner_batch, inner in argument.blocks.items():
        summands[inner_batch].append(mx.product(block, inner))
    return mx.matvec(block, argument.offset)


def _only_columns(matrix: Operand, is_kept: Array) -> Matrix:
    """The matrix with zeros in the columns that are not marked."""
    rows, cols, values = mx.triplets(matrix)
    at = is_kept[cols]
    return mx.from_triplets(rows[at], cols[at], values[at], (matrix.shape[0], matrix.shape[1]))
