"""The terms that make up each entry of a tape's value. They tell whether a small value is really zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.primitives import PRIMITIVES
from cvxvi.autodiff.schedule import AffineMap, Step
from cvxvi.autodiff.tape import PerBatch, Tape, absolute_product, finite_derivative
from cvxvi.tolerances import UNDERFLOW

# A derivative describes its function only within the radius of its `Partial`, so the terms of an argument
# count for at most this many radii. Otherwise the huge derivative near a pole would make any value there
# count as zero.
_MAX_RADII = 1e3
# For these primitives, the number of leading arguments whose being zero makes the value exactly zero.
_ZERO_FACTORS = {"multiply": 2, "divide": 1, "power": 1}


def constant(tape: Tape) -> Array:
    """The constant that each entry adds to its other terms."""
    constants: PerBatch = [None, tape.input_values]
    for step in tape.steps:
        constants.append(_constant_part(step.maps[0], constants) if step.op == "identity" else None)
    return _constant_part(tape.output, constants)


def _constant_part(affine: AffineMap, constants: PerBatch) -> Array:
    result = affine.offset
    for batch, block in affine.blocks.items():
        known = constants[batch]
        if known is not None:
            result = result + block @ known
    return result


def sizes(tape: Tape, x: Array) -> tuple[Array, Array]:
    """Two measures of the size of each entry's terms.

    The first is the sum of their absolute values. The second is a running error bound, which also counts the
    terms inside each nonlinear function: size(f(a)) = |f(a)| + |f'(a)| size(a).
    """
    outer: PerBatch = [abs(x), abs(tape.input_values)]
    running = outer.copy()
    for step, args, value in tape.forward(x):
        outer.append(_size(step.maps[0], outer) if step.op == "identity" else abs(value))
        size = abs(value)
        for index, partial in step.partials.items():
            radius = 1 + abs(args[index]) if partial.radius is None else partial.radius(*args)
            argument_size = np.minimum(_size(step.maps[index], running), _MAX_RADII * radius)
            size = size + abs(finite_derivative(step, index, args, value)) * argument_size
        running.append(size)
    outer_sizes = _size(tape.output, outer)
    return outer_sizes, _size(tape.output, running) if tape.steps else outer_sizes.copy()


def _size(affine: AffineMap, batch_sizes: PerBatch) -> Array:
    return abs(affine.offset) + absolute_product(affine, batch_sizes)


def moving(tape: Tape, x: Array) -> Array:
    """Mark the entries with a term that changes when x is multiplied by a number. Such terms may cancel."""
    marks: PerBatch = [(x != 0).astype(float), None]
    for step, args, value in tape.forward(x):
        changes = np.zeros(step.size, dtype=bool)
        for index in step.partials:
            is_sensitive = finite_derivative(step, index, args, value) != 0
            is_sensitive |= PRIMITIVES[step.op].has_positive_derivative
            changes |= is_sensitive & (absolute_product(step.maps[index], marks) > 0)
        marks.append(changes.astype(float))
    return absolute_product(tape.output, marks) > 0


def underflowed(tape: Tape, x: Array) -> Array:
    """Mark the entries that read a number which has underflowed or overflowed."""
    marks: PerBatch = [None, None]
    for step, args, value in tape.forward(x):
        argument_marks = [absolute_product(argument, marks) > 0 for argument in step.maps]
        if step.function is None:
            marks.append(_out_of_range(step, args, value, argument_marks).astype(float))
        elif _signals_range_error(step.function, args) or any(map(np.any, argument_marks)):
            marks.append(np.ones(step.size))
        else:
            marks.append(None)
    return absolute_product(tape.output, marks) > 0


def _out_of_range(step: Step, args: list[Array], value: Array, argument_marks: list[Array]) -> Array:
    """Mark a primitive's values that have left the range of floating point, or whose arguments have."""
    marks = np.any(argument_marks, axis=0) | ~np.isfinite(value)
    if PRIMITIVES[step.op].has_positive_derivative:
        for index in step.partials:
            marks |= abs(finite_derivative(step, index, args, value)) <= UNDERFLOW
    elif step.op in _ZERO_FACTORS:
        marks |= ~(abs(value) > UNDERFLOW)
        for index in range(_ZERO_FACTORS[step.op]):
            is_exactly_zero = (args[index] == 0) & ~argument_marks[index]
            marks &= ~is_exactly_zero
    return marks


def _signals_range_error(function: Callable[..., Array], args: list[Array]) -> bool:
    events = []
    with np.errstate(under="call", over="call", call=lambda kind, _: events.append(kind)):
        function(*args)
    return bool(events)
