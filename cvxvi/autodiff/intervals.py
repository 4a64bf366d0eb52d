"""Interval arithmetic on a tape: its value as an affine map of x and of terms whose ranges are known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import TooDense
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.autodiff.primitives import PRIMITIVES
from cvxvi.autodiff.schedule import FIRST_STEP_BATCH, INPUT_BATCH, X_BATCH, AffineMap, Step
from cvxvi.autodiff.tape import Tape

# Multiplying out a shared total may add at most this many entries.
_MAX_FILL = 1e7


class Interval(NamedTuple):
    """The intervals [low, high]. `nonzero` marks those that exclude zero, though it may be an end."""

    low: Array
    high: Array
    nonzero: Array


@dataclass
class Enclosure:
    """On a box, the tape's value is `linear @ x + constant + weights @ t` for some t in `ranges`."""

    linear: Sparse
    constant: Array
    weights: Sparse
    ranges: Interval


def enclose(tape: Tape, lower: Array, upper: Array) -> Enclosure:
    """Enclose the tape's values on a box. Raises `TooDense` if the affine part cannot be multiplied out."""
    ranges = [_closed(lower, upper), _closed(tape.input_values, tape.input_values)]
    for step in tape.steps:
        ranges.append(_step_range(step, ranges))
    nonlinear = [step for step in tape.steps if step.op != "identity"]
    empty = _closed(np.zeros(0), np.zeros(0))
    term_ranges = zip(empty, *(ranges[step.batch] for step in nonlinear), strict=True)
    matrix = _multiplied_out(tape, nonlinear)
    return Enclosure(
        linear=matrix[:, 1 : 1 + tape.n],
        constant=matrix[:, :1].toarray()[:, 0],
        weights=matrix[:, 1 + tape.n :],
        ranges=Interval(*map(np.concatenate, term_ranges)),
    )


def _multiplied_out(tape: Tape, nonlinear: list[Step]) -> Sparse:
    """The matrix that maps (1, x, the values of the nonlinear steps) to the tape's value."""
    sizes = {X_BATCH: tape.n} | {step.batch: step.size for step in nonlinear}
    identity = mx.sparse(sp.eye_array(1 + sum(sizes.values()), format="csr"))
    matrices = {INPUT_BATCH: mx.sparse(tape.input_values[:, None]) @ identity[:1]}
    start = 1
    for batch, size in sizes.items():
        matrices[batch] = identity[start : start + size]
        start += size

    def matrix_of(affine: AffineMap) -> Sparse:
        result = mx.sparse(affine.offset[:, None]) @ identity[:1]
        for batch, block in affine.blocks.items():
            is_step = batch >= FIRST_STEP_BATCH
            if is_step and mx.column_counts(block) @ mx.row_counts(matrices[batch]) > _MAX_FILL:
                raise TooDense
            result = result + mx.sparse(block) @ matrices[batch]
        return result

    for step in tape.steps:
        if step.batch not in matrices:
            matrices[step.batch] = matrix_of(step.maps[0])
    return matrix_of(tape.output)


def _closed(low: Array, high: Array) -> Interval:
    return Interval(low, high, (low > 0) | (high < 0))


def _hull(low: Array, high: Array) -> Interval:
    """The closed intervals, with an infinite end in place of NaN."""
    return _closed(np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high))


def _step_range(step: Step, ranges: list[Interval]) -> Interval:
    known = None
    if step.function is None:
        known = _primitive_range(step.op, [_affine_range(argument, ranges) for argument in step.maps])
    return known or _closed(np.full(step.size, -np.inf), np.full(step.size, np.inf))


def _affine_range(affine: AffineMap, ranges: list[Interval]) -> Interval:
    size = len(affine.offset)
    low = affine.offset.copy()
    high = affine.offset.copy()
    is_low_open = np.zeros(size, dtype=bool)
    is_high_open = np.zeros(size, dtype=bool)
    for batch, block in affine.blocks.items():
        rows, cols, coef = mx.triplets(block)
        rows, cols, coef = (listed[coef != 0] for listed in (rows, cols, coef))
        source = ranges[batch]
        ends = coef * source.low[cols], coef * source.high[cols]
        least = np.minimum(*ends)
        greatest = np.maximum(*ends)
        low += np.bincount(rows, least, size)
        high += np.bincount(rows, greatest, size)
        is_low_open[rows[(least == 0) & source.nonzero[cols]]] = True
        is_high_open[rows[(greatest == 0) & source.nonzero[cols]]] = True
    low, high, nonzero = _hull(low, high)
    return Interval(low, high, nonzero | ((low == 0) & is_low_open) | ((high == 0) & is_high_open))


def _primitive_range(name: str, args: list[Interval]) -> Interval | None:
    """The range of a primitive over the arguments at which it is defined, or None if there is no rule."""
    primitive = PRIMITIVES[name]
    a = args[0]
    if primitive.increases_on is not None:
        low, high = (primitive.value(np.clip(end, *primitive.increases_on)) for end in (a.low, a.high))
        keeps_sign = a.nonzero & (primitive.value(np.zeros(1)) == 0)
        return Interval(low, high, (low > 0) | (high < 0) | keeps_sign | primitive.is_positive)
    b = args[-1]
    match name:
        case "sin" | "cos":
            return _closed(-np.ones(len(a.low)), np.ones(len(a.low)))
        case "abs":
            return _absolute(a)
        case "cosh":
            size = _absolute(a)
            return _closed(np.cosh(size.low), np.cosh(size.high))
        case "maximum":
            return _closed(np.maximum(a.low, b.low), np.maximum(a.high, b.high))
        case "multiply":
            return _product(a, b)
        case "divide":
            return _product(a, _power(b, -np.ones(len(b.low))))
        case "power" if np.array_equal(b.low, b.high):
            return _power(a, b.low)
    return None


def _absolute(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high), a.nonzero)


def _product(a: Interval, b: Interval) -> Interval:
    """Zero times an infinite end counts as zero."""
    corners = [np.where((s == 0) | (t == 0), 0.0, s * t) for s in (a.low, a.high) for t in (b.low, b.high)]
    return Interval(np.min(corners, axis=0), np.max(corners, axis=0), a.nonzero & b.nonzero)


def _power(a: Interval, p: Array) -> Interval:
    """The hull of the powers of the interval's nonnegative part and, for a whole p, of its negative part."""
    has_nonnegative_part = a.high >= 0
    has_negative_part = (a.low < 0) & (p % 1 == 0)
    sign = np.where(p % 2 == 1, -1.0, 1.0)
    powers = []
    for end in (a.low, a.high):
        powers.append(np.where(has_nonnegative_part, abs(np.maximum(end, 0)) ** p, np.nan))
        powers.append(np.where(has_negative_part, sign * abs(np.minimum(end, 0)) ** p, np.nan))
    low, high, _ = _hull(np.fmin.reduce(powers), np.fmax.reduce(powers))
    return Interval(low, high, a.nonzero | (p < 0))
