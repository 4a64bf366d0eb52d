"""Interval arithmetic on a tape: its value as an affine map of x and of terms whose ranges are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import TooDense
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import evaluate
from cvxvi.autodiff.tape import Tape

_MOST_ENTRIES = 1e7  # that writing out a shared total may add
_DOMAINS = {"log": (0, np.inf), "log1p": (-1, np.inf), "atanh": (-1, 1)}
_INCREASING = {
    "identity", "frozen", "sign", "step", "exp", "logistic", "expit", "arctan", "sinh", "tanh", "asinh",
    "normcdf", *_DOMAINS,
}  # fmt: skip
_POSITIVE = {"exp", "logistic", "expit", "normcdf"}


class Interval(NamedTuple):
    """`nonzero` says that zero is not attained, though it may be an end."""

    low: Array
    high: Array
    nonzero: Array


@dataclass
class Enclosure:
    """On a box, the tape's value is `linear @ x + constant + weights @ t` for some t in `ranges`."""

    linear: Matrix
    constant: Array
    weights: Matrix
    ranges: Interval


def enclose(tape: Tape, lower: Array, upper: Array) -> Enclosure:
    """Raises `TooDense` if the affine part cannot be written out."""
    ranges = [_closed(lower, upper), _closed(tape._input_values, tape._input_values)]
    for (node, maps), width in zip(tape._steps, tape._widths[2:], strict=True):
        found = None if node.function else _apply(node.op, *(_affine(arg, ranges) for arg in maps))
        ranges.append(found or _closed(np.full(width, -np.inf), np.full(width, np.inf)))

    # Write each batch over (1, x, the outputs of the nonlinear batches).
    nonlinear = [batch for batch, (node, _) in enumerate(tape._steps, 2) if node.op != "identity"]
    starts = np.cumsum([1, tape.n, *(tape._widths[batch] for batch in nonlinear)])
    eye = sp.eye_array(starts[-1], format="csr")
    written = {batch: eye[a:b] for batch, a, b in zip([0, *nonlinear], starts, starts[1:], strict=False)}
    written[1] = mx.sparse(tape._input_values[:, None]) @ eye[:1]

    def write(affine: Any) -> Matrix:
        result = mx.sparse(affine.offset[:, None]) @ eye[:1]
        for batch, block in affine.blocks.items():
            if batch > 1 and mx.column_counts(block) @ mx.row_counts(written[batch]) > _MOST_ENTRIES:
                raise TooDense
            result = result + mx.sparse(block) @ written[batch]
        return result

    for batch, (_, maps) in enumerate(tape._steps, 2):
        if batch not in written:
            written[batch] = write(maps[0])
    whole = write(tape._output)
    ends = (np.concatenate([ranges[0][k][:0], *(ranges[b][k] for b in nonlinear)]) for k in range(3))
    return Enclosure(
        whole[:, 1 : 1 + tape.n], whole[:, :1].toarray()[:, 0], whole[:, 1 + tape.n :], Interval(*ends)
    )


def _closed(low: Array, high: Array) -> Interval:
    return Interval(low, high, (low > 0) | (high < 0))


def _affine(affine: Any, ranges: list[Interval]) -> Interval:
    size = len(affine.offset)
    low, high = affine.offset.copy(), affine.offset.copy()
    low_is_open, high_is_open = np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
    for batch, block in affine.blocks.items():
        rows, cols, coef = mx.triplets(block)
        rows, cols, coef = rows[coef != 0], cols[coef != 0], coef[coef != 0]
        source = ranges[batch]
        ends = coef * source.low[cols], coef * source.high[cols]
        for total, is_open, end in (
            (low, low_is_open, np.minimum(*ends)),
            (high, high_is_open, np.maximum(*ends)),
        ):
            total += np.bincount(rows, end, size)
            is_open[rows[(end == 0) & source.nonzero[cols]]] = True
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Interval(low, high, (low > 0) | (high < 0) | (low == 0) & low_is_open | (high == 0) & high_is_open)


def _apply(name: str, a: Interval, b: Interval | None = None) -> Interval | None:
    """The range of a primitive where it has a value, or None if there is no rule."""
    if name in _INCREASING:
        low, high = (evaluate(name, np.clip(end, *_DOMAINS.get(name, (-np.inf, np.inf)))) for end in a[:2])
        keeps_sign = a.nonzero & (evaluate(name, np.zeros(1)) == 0)
        return Interval(low, high, (low > 0) | (high < 0) | keeps_sign | (name in _POSITIVE))
    if name in ("sin", "cos"):
        return _closed(-np.ones(len(a.low)), np.ones(len(a.low)))
    if name in ("abs", "cosh"):
        size = _magnitude(a)
        return size if name == "abs" else _closed(np.cosh(size.low), np.cosh(size.high))
    if b is None:
        return None
    if name == "maximum":
        return _closed(np.maximum(a.low, b.low), np.maximum(a.high, b.high))
    if name in ("multiply", "divide"):
        return _product(a, b if name == "multiply" else _power(b, -np.ones(len(b.low))))
    return _power(a, b.low) if name == "power" and np.array_equal(b.low, b.high) else None


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.nonzero)


def _product(a: Interval, b: Interval) -> Interval:
    corners = np.array([np.where((s == 0) | (t == 0), 0.0, s * t) for s in a[:2] for t in b[:2]])
    return Interval(corners.min(axis=0), corners.max(axis=0), a.nonzero & b.nonzero)


def _power(a: Interval, p: Array) -> Interval:
    """The hull of the powers of the interval's nonnegative part and, for a whole p, of its negative part."""
    sign = np.where(p % 2 == 1, -1.0, 1.0)
    above = [np.where(a.high >= 0, abs(np.maximum(end, 0)) ** p, np.nan) for end in a[:2]]
    below = [
        np.where((a.low < 0) & (p % 1 == 0), sign * abs(np.minimum(end, 0)) ** p, np.nan) for end in a[:2]
    ]
    low, high = np.fmin.reduce([*above, *below]), np.fmax.reduce([*above, *below])
    return Interval(
        np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high), a.nonzero | (p < 0)
    )
