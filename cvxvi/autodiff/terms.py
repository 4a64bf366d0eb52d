"""What each entry of a tape's value is made of, for judging how small a computed value really is."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Node
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import PRIMITIVES, evaluate
from cvxvi.autodiff.tape import Tape

UNDERFLOW = 1e-290  # below this a number is zero or about to lose its digits

# A slope describes its function only over a range: the argument's own size beside a pole, and about one for a
# transcendental function. Terms that cancel in such an argument count for at most this many ranges. So a
# point a hair from a pole cannot pass for a root by its huge slope.
_MOST_RANGES = 1e3
_POLES = {"log": 0, "divide": 1, "power": 0, "rel_entr": 1}  # the argument at whose zero the pole lies
_PIECEWISE_POLYNOMIAL = {"identity", "frozen", "sign", "step", "abs", "maximum", "multiply", "entr"}
_NEVER_FLAT = {"exp", "expit", "logistic", "normcdf", "tanh", "arctan"}  # a zero slope here is underflow

_KNOWN: WeakKeyDictionary[Tape, Terms] = WeakKeyDictionary()


def terms_of(tape: Tape) -> Terms:
    if tape not in _KNOWN:
        _KNOWN[tape] = Terms(tape)
    return _KNOWN[tape]


class Terms:
    """`curved` marks the entries that are not affine in x, and `opaque` those that read an outside function.

    Methods take the tape again, since holding it here would keep it alive in the cache.
    """

    def __init__(self, tape: Tape) -> None:
        self._absolute: dict[int, Matrix] = {}
        self.is_nonlinear = self._reached(tape, [node.op != "identity" for node, _ in tape._steps])
        self.is_external = self._reached(tape, [node.function is not None for node, _ in tape._steps])

    def constant(self, tape: Tape) -> Array:
        """The constant that each entry adds to its other terms."""
        parts: list[Array | None] = [None, tape._input_values]
        for node, maps in tape._steps:
            parts.append(_signed(maps[0], parts) if node.op == "identity" else None)
        return _signed(tape._output, parts)

    def sizes(self, tape: Tape, x: Array) -> tuple[Array, Array]:
        """The sum of each entry's terms in absolute value, and a running bound that looks inside them too."""
        plain, running = [abs(x), abs(tape._input_values)], [abs(x), abs(tape._input_values)]
        for node, maps, args, value in _evaluations(tape, x):
            is_sum = node.op == "identity"
            plain.append(abs(maps[0].offset) + self._sum(maps[0], plain) if is_sum else abs(value))
            size = abs(value)
            for index, slope in _slopes(node, maps, args, value):
                inner = abs(maps[index].offset) + self._sum(maps[index], running)
                size = size + abs(slope) * np.minimum(inner, _MOST_RANGES * _range(node, args, index))
            running.append(size)
        offset = abs(tape._output.offset)
        return offset + self._sum(tape._output, plain), offset + self._sum(tape._output, running)

    def moving(self, tape: Tape, x: Array) -> Array:
        """The entries with a term that changes in proportion to x. Such terms may still cancel."""
        marks: list[Array | None] = [(x != 0) * 1.0, None]
        for node, maps, args, value in _evaluations(tape, x):
            here = np.zeros(len(value), dtype=bool)
            for index, slope in _slopes(node, maps, args, value):
                here |= (self._sum(maps[index], marks) > 0) & ((slope != 0) | (node.op in _NEVER_FLAT))
            marks.append(here * 1.0)
        return self._sum(tape._output, marks) > 0

    def underflowed(self, tape: Tape, x: Array) -> Array:
        """The entries that read a number which left the range of floating point."""
        lost: list[Array | None] = [None, None]
        for node, maps, args, value in _evaluations(tape, x):
            inherited = [self._sum(arg, lost) > 0 for arg in maps]
            is_tiny = ~(abs(value) > UNDERFLOW)
            if node.function is not None:
                fresh = _signals_range_error(node, args) or any(flags.any() for flags in inherited)
                lost.append(fresh * 1.0 + np.zeros(len(value)))
                continue
            here = np.any(inherited, axis=0) | ~np.isfinite(value)
            if node.op in _NEVER_FLAT:
                for _, slope in _slopes(node, maps, args, value):
                    here |= abs(slope) <= UNDERFLOW
            elif node.op in ("multiply", "divide", "power"):
                factors = slice(2 if node.op == "multiply" else 1)
                true_zeros = [(arg == 0) & ~flags for arg, flags in zip(args, inherited, strict=True)]
                here = (here | is_tiny) & ~np.any(true_zeros[factors], axis=0)
            lost.append(here * 1.0)
        return self._sum(tape._output, lost) > 0

    def _reached(self, tape: Tape, is_source: list[bool]) -> Array:
        marks: list[Array | None] = [None, None]
        for (_, maps), flag, width in zip(tape._steps, is_source, tape._widths[2:], strict=True):
            if flag or not any(is_source):
                marks.append(np.ones(width) if flag else None)
            else:
                marks.append(np.sum([self._sum(arg, marks) for arg in maps], axis=0))
        return self._sum(tape._output, marks) > 0

    def _sum(self, affine: Any, magnitudes: list[Any]) -> Array:
        """The map's coefficients in absolute value, applied to the magnitudes that are not None."""
        result = np.zeros(len(affine.offset))
        for batch, block in affine.blocks.items():
            if magnitudes[batch] is not None:
                if id(block) not in self._absolute:
                    is_gather = isinstance(block, mx.Gather)
                    absolute = (
                        mx.Gather(block.cols, abs(block.coef), block.width) if is_gather else abs(block)
                    )
                    self._absolute[id(block)] = absolute
                result += mx.matvec(self._absolute[id(block)], np.minimum(magnitudes[batch], 1 / UNDERFLOW))
        return result


def _signed(affine: Any, parts: list[Array | None]) -> Array:
    known = (block @ parts[batch] for batch, block in affine.blocks.items() if parts[batch] is not None)
    return sum(known, affine.offset)


def _evaluations(tape: Tape, x: Array) -> Iterator[tuple[Node, list[Any], list[Array], Array]]:
    outputs = [x, tape._input_values]
    for node, maps in tape._steps:
        args = [arg(outputs) for arg in maps]
        outputs.append(node.function(*args) if node.function else evaluate(node.op, *args))
        yield node, maps, args, outputs[-1]


def _slopes(node: Node, maps: list[Any], args: list[Array], value: Array) -> Iterator[tuple[int, Array]]:
    for index, partial in enumerate(PRIMITIVES[node.op].partials if node.op in PRIMITIVES else ()):
        if partial is not None and maps[index].blocks:
            slope = partial(evaluate, value, *args)
            yield index, np.where(np.isfinite(slope), slope, 0.0)


def _range(node: Node, args: list[Array], index: int) -> Array | float:
    """How far the argument can move before the slope says nothing."""
    if node.op == "power" and index == 0:
        return np.where(args[1] >= 1, np.inf, abs(args[0]))
    if node.op in _POLES:
        return abs(args[index]) if _POLES[node.op] == index else np.inf
    if node.op == "log1p":
        return abs(1 + args[0])
    if node.op == "tan":
        return abs(np.cos(args[0]))
    if node.op == "atanh":
        return 1 - abs(args[0])
    return np.inf if node.op in _PIECEWISE_POLYNOMIAL else 1 + abs(args[index])


def _signals_range_error(node: Node, args: list[Array]) -> bool:
    assert node.function is not None
    events = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        node.function(*args)
    return bool(events)
