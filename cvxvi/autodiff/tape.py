"""A graph value frozen for fast evaluation: nodes of one depth and kind run as one NumPy call."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.chain import Chain, Factor, Link, matvec_slopes
from cvxvi.autodiff.graph import Node, Value
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import PRIMITIVES, evaluate, is_smooth

_X, _INPUTS = 0, 1  # the first two batches


@dataclass
class _Map:
    """`offset` plus the sum of `blocks[b] @ (the output of batch b)`."""

    blocks: dict[int, Matrix]
    offset: Array

    def __call__(self, outputs: list[Array]) -> Array:
        result = self.offset.copy()
        for batch, block in self.blocks.items():
            part = mx.matvec(block, outputs[batch])
            if isinstance(block, np.ndarray) and len(part) and not math.isfinite(part[0]):
                part = mx.sparse(block) @ outputs[batch]  # a stored zero must not spread an infinity as NaN
            result += part
        return result

    @cached_property
    def factors(self) -> dict[int, Factor]:
        return {batch: Factor(block) for batch, block in self.blocks.items()}

    def derivative(self, derivatives: list[Jacobian | None], n: int) -> Jacobian | None:
        parts = [Jacobian(self.blocks[_X])] if _X in self.blocks else []
        for batch, block in self.blocks.items():
            if (inner := derivatives[batch]) is not None:
                parts.append(inner.premultiplied(block))
        return Jacobian.total(parts, (len(self.offset), n)) if parts else None


class Tape:
    """Evaluates a value and its Jacobian in x. Inputs are set through `inputs`, by source index."""

    def __init__(self, value: Value) -> None:
        graph = value.graph
        self.n, self.size = graph.n, len(value)
        groups = batches(value)
        self._batch = np.zeros(graph.size, dtype=int)
        self._position = np.zeros(graph.size, dtype=int)
        self._widths = []
        for index, nodes in enumerate(groups):
            width = 0
            for node in nodes:
                self._batch[node.start : node.start + node.size] = index
                self._position[node.start : node.start + node.size] = np.arange(width, width + node.size)
                width += node.size
            self._widths.append(width)
        self.inputs = {node.start: np.zeros(node.size) for node in groups[_INPUTS]}
        self._steps: list[tuple[Node, list[_Map]]] = []
        self._given: dict[int, _Map] = {}  # the argument of each batch of `given`, the latest first
        for index, nodes in enumerate(groups[_INPUTS + 1 :], _INPUTS + 1):
            columns = zip(*(node.args for node in nodes), strict=True)
            args = [self._freeze(parts[0] if len(parts) == 1 else graph.stack(parts)) for parts in columns]
            first = nodes[0]
            self._steps.append((Node(first.op, 0, 0, (), first.function, first.jacobian), args))
            if first.is_given:
                self._given = {index: args[0]} | self._given
        self._output = self._freeze(value)
        self._input_values = np.zeros(self._widths[_INPUTS])
        self._constant_jacobian: Jacobian | None = None
        self.has_external_function = any(node.op == "call" for node, _ in self._steps)
        self.is_affine = all(node.op == "identity" for node, _ in self._steps)
        self.inputs_only_shift = self.is_affine or not any(
            _INPUTS in arg.blocks for _, maps in self._steps for arg in maps
        )

    def set_inputs(self, values: dict[int, Array]) -> None:
        if self.inputs:
            self._input_values = np.concatenate([values[start] for start in self.inputs])

    def __call__(self, x: Array) -> Array:
        outputs = [x, self._input_values]
        for node, maps in self._steps:
            outputs.append(_run(node, [arg(outputs) for arg in maps]))
        return self._output(outputs)

    def outside_values(self, x: Array) -> list[Array]:
        """The value of each outside function that has no Jacobian."""
        outputs, found = [x, self._input_values], []
        for node, maps in self._steps:
            outputs.append(_run(node, [arg(outputs) for arg in maps]))
            if node.function and not node.jacobian:
                found.append(outputs[-1])
        return found

    def jacobian(self, x: Array, outside: Sequence[Jacobian] = ()) -> Jacobian:
        """The Jacobian. `outside` has those of `outside_values`, which otherwise count as constants.

        An infinite slope, such as that of a root at zero, is taken as zero.
        """
        if self._constant_jacobian is not None:
            return self._constant_jacobian
        outputs = [x, self._input_values]
        derivatives: list[Jacobian | None] = [None, None]
        supplied = list(outside)
        for node, maps in self._steps:
            args = [arg(outputs) for arg in maps]
            outputs.append(_run(node, args))
            size, parts = len(outputs[-1]), []
            if node.op in PRIMITIVES:
                for arg, partial in zip(maps, PRIMITIVES[node.op].partials, strict=True):
                    if partial is not None and (inner := arg.derivative(derivatives, self.n)) is not None:
                        slope = partial(evaluate, outputs[-1], *args)
                        slope = slope if np.shape(slope) == (size,) else np.broadcast_to(slope, size)
                        parts.append(inner.scaled(np.where(np.isfinite(slope), slope, 0.0)))
            elif node.jacobian is not None and (inner := maps[0].derivative(derivatives, self.n)) is not None:
                parts.append(inner.premultiplied(node.jacobian(*args)))
            elif node.jacobian is None and supplied:
                parts.append(supplied.pop(0))
            derivatives.append(Jacobian.total(parts, (size, self.n)) if parts else None)
        result = self._output.derivative(derivatives, self.n) or Jacobian.total([], (self.size, self.n))
        result = result.in_best_format()
        if self.is_affine:
            self._constant_jacobian = result
        return result

    def chain(self, x: Array) -> Chain:
        """The same Jacobian, not multiplied out. It alone follows a "matvec" node.

        A batch's stage is its index. An argument that meets a whole matrix of slopes has a negative one.
        """
        outputs, links, smooth = [x, self._input_values], list[Link](), True
        for stage, (node, maps) in enumerate(self._steps, _INPUTS + 1):
            args = [arg(outputs) for arg in maps]
            outputs.append(_run(node, args))
            if node.function:
                smooth &= node.op == "matvec"
                known = [Factor(node.jacobian(*args))] if node.jacobian else []
                for arg, own in zip(
                    maps, matvec_slopes(*args) if node.op == "matvec" else known, strict=False
                ):
                    between = -1 - len(links)
                    links += [Link(batch, between, factor) for batch, factor in arg.factors.items()]
                    links.append(Link(between, stage, own))
                continue
            smooth &= is_smooth(node.op, *args)
            for arg, partial in zip(maps, PRIMITIVES[node.op].partials, strict=True):
                if partial is not None and arg.blocks:
                    slopes = np.broadcast_to(partial(evaluate, outputs[-1], *args), len(outputs[-1]))
                    if not (is_finite := np.isfinite(slopes)).all():
                        smooth, slopes = False, np.where(is_finite, slopes, 0.0)
                    links += [Link(batch, stage, factor, slopes) for batch, factor in arg.factors.items()]
        ends = [Link(batch, len(outputs), factor) for batch, factor in self._output.factors.items()]
        return Chain(links + ends if ends else [], (self.size, self.n), smooth)

    def external_columns(self) -> Array:
        """The unknowns that may reach an outside function with no Jacobian."""
        behind = {
            index for index, (node, _) in enumerate(self._steps, 2) if node.function and not node.jacobian
        }
        hidden = np.zeros(self.n, dtype=bool)
        for index in range(len(self._steps) + 1, _INPUTS, -1):
            for arg in self._steps[index - 2][1] if index in behind else ():
                behind.update(arg.blocks)
                if _X in arg.blocks:
                    hidden |= mx.column_counts(arg.blocks[_X]) > 0
        return np.flatnonzero(hidden)

    def _freeze(self, value: Value) -> _Map:
        parts: dict[int, list[Matrix]] = defaultdict(list)
        for term in value.terms:
            batch, position = self._batch[term.cols], self._position[term.cols]
            first = int(batch[0])
            if np.all(batch == first) and first != _INPUTS:
                if term.coef.ndim == 1 and (first == _X or term.coef.all()):
                    parts[first].append(mx.Gather(position, term.coef, self._widths[first]))
                    continue
                if term.coef.ndim == 2 and np.array_equal(position, np.arange(self._widths[first])):
                    parts[first].append(term.coef)
                    continue
            if term.coef.ndim == 2 and isinstance(term.coef, np.ndarray) and term.coef.size > mx.STORAGE.small_size:
                self._split_dense(term.coef, batch, position, parts)
                continue
            rows, cols, values = mx.triplets(term.matrix)
            owners = np.where(values != 0, batch[cols], -1)
            for index in np.unique(owners[owners >= 0]).tolist():
                keep, shape = owners == index, (len(value), self._widths[index])
                parts[index].append(mx.from_triplets(rows[keep], position[cols[keep]], values[keep], shape))
        offset = value.offset
        for batch, argument in self._given.items():
            if batch in parts:
                offset = offset + _see_through(parts, batch, argument)
        blocks = {index: mx.total(found, found[0].shape) for index, found in parts.items()}
        if _INPUTS in blocks:  # an infinite bound must not meet a stored zero
            blocks[_INPUTS] = mx.sparse(blocks[_INPUTS])
        return _Map(blocks, offset)

    def _split_dense(
        self, coef: Array, batch: Array, position: Array, parts: dict[int, list[Matrix]]
    ) -> None:
        for index in np.unique(batch).tolist():
            at = np.flatnonzero(batch == index)
            columns = coef[:, at[0] : at[-1] + 1] if at[-1] - at[0] < len(at) else coef[:, at]
            spread = mx.Gather(position[at], np.ones(len(at)), self._widths[index])
            parts[index].append(mx.best_format(mx.product(columns, spread)))


def _see_through(parts: dict[int, list[Matrix]], batch: int, argument: _Map) -> Array:
    """Read a batch's argument in its place, where that does not fill in. Returns what the offset gains.

    So x - given(x) cancels in the coefficients. In the values, a huge x would swallow a constant beside it.
    """
    found = parts.pop(batch)
    block = mx.total(found, found[0].shape)
    readers, widths = mx.column_counts(block), sum(map(mx.row_counts, argument.blocks.values()))
    if (fills_in := readers * widths > mx.STORAGE.fill_ratio * (readers + widths)).any():
        parts[batch] = [_columns(block, fills_in)]
        block = _columns(block, ~fills_in)
    for index, inner in argument.blocks.items():
        parts[index].append(mx.product(block, inner))
    return mx.matvec(block, argument.offset)


def _columns(matrix: Matrix, is_kept: Array) -> Matrix:
    """The matrix with zeros in its other columns."""
    i, j, values = mx.triplets(matrix)
    return mx.from_triplets(i[is_kept[j]], j[is_kept[j]], values[is_kept[j]], matrix.shape)


def _run(node: Node, args: list[Array]) -> Array:
    return node.function(*args) if node.function else evaluate(node.op, *args)


def batches(value: Value, follows: Callable[[Node], bool] = lambda node: True) -> list[list[Node]]:
    """The nodes that the value needs: x, the inputs, and then groups that can run together, in order.

    A node that `follows` rejects is left out, with all that only it needs.
    """
    graph = value.graph
    needed = np.zeros(graph.size, dtype=bool)
    for term in value.terms:
        needed[term.cols] = True
    live = []
    for node in reversed(graph.nodes[1:]):
        if needed[node.start : node.start + node.size].any() and follows(node):
            live.append(node)
            for arg in node.args:
                for term in arg.terms:
                    needed[term.cols] = True
    depth = np.zeros(graph.size, dtype=int)
    inputs, groups = [], defaultdict(list)
    for node in reversed(live):
        if node.op == "input":
            inputs.append(node)
            continue
        level = 1 + max((int(depth[t.cols].max()) for arg in node.args for t in arg.terms), default=0)
        depth[node.start : node.start + node.size] = level
        varying = tuple(bool(arg.terms) for arg in node.args)
        groups[level, node.op, node.is_given, varying, node.start if node.function else 0].append(node)
    return [[graph.nodes[0]], inputs, *(groups[key] for key in sorted(groups))]
