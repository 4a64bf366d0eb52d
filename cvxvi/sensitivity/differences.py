"""Slopes of the functions that have no Jacobian, by extrapolated differences, with their errors.

The solver's forward differences only have to point the way. Here the width must suit a function whose scale
is unknown, and may be far from that of x. So differences start within rounding of x and widen, and each
entry keeps the estimate that agrees best with those of the neighbouring widths.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.text import show
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.tape import Tape
from cvxvi.errors import ModelError
from cvxvi.kkt.operator import Operator
from cvxvi.model.atom_table import Differentiation, record_of
from cvxvi.sensitivity.partials import Factored

_ROUNDING = float(np.finfo(float).eps)
_NARROWEST, _LEAST_WIDTH = 1e-14, 1e-24  # as a share of the entry, and for an entry that is zero
_WIDEST = 1e3  # times the entry, or times one: a wider secant says nothing about the slope
_WIDENING = 4.3  # not a whole number, or the steps of a rounded function could pass for a straight line
_LEVEL = 1e-6  # times the entry, or times one: no change over this width is more than single precision hides
_SETTLED = 1e-10  # an estimate with this relative error needs no wider difference
_CONSISTENT = 100  # times its error, by which a narrower estimate may differ from one that replaces it
_PAST_BEST = 1e3  # times the least error: truncation has taken over from rounding
_USABLE = 1e-6  # the share of its row's slopes by which a slope may be wrong
_WIDTH = 80  # of an expression in a message


def is_opaque(node: Any) -> bool:
    """Whether a tape has no derivative for this node."""
    return record_of(node).derivative is Differentiation.DIFFERENCES


def too_inexact(roots: Iterable[Any], where: str) -> ModelError:
    names = dict.fromkeys(show(node, _WIDTH) for node in tree.walk(list(roots)) if is_opaque(node))
    return ModelError(
        f"Differences do not give six digits of the slope of {' or '.join(names)}{where}: it is too noisy "
        "or too steep at the solution. Derivatives need it as a cvxvi.function with a jac."
    )


class Differences:
    """A tape's Jacobian at x. No evaluation leaves the bounds."""

    def __init__(self, tape: Tape, x: Array, lower: Array, upper: Array) -> None:
        self._columns, values = tape.external_columns(), tape.outside_values(x)
        found = np.zeros((2, sum(map(len, values)), len(self._columns)))
        for at, j in enumerate(self._columns):

            def along(entry: float, j: int = j) -> Array:
                moved = x.copy()
                moved[j] = entry
                try:
                    return np.concatenate(tape.outside_values(moved))
                except (ArithmeticError, ValueError):  # as math.log signals the end of its domain
                    return np.full(found.shape[1], np.nan)

            found[:, :, at] = _slope(along, x[j], lower[j], upper[j])
        (slopes, errors), ends = found, np.cumsum([len(value) for value in values])[:-1]
        self._is_unknown = ~np.isfinite(errors).all(axis=0)
        errors[:, self._is_unknown] = 0.0
        self.jacobian, other = (
            tape.jacobian(x, [self._widened(part, len(x)) for part in np.split(whole, ends)])
            for whole in (slopes, slopes + errors)
        )
        picked = sp.eye_array(len(x), format="csc")[:, self._columns]
        self._errors = abs(_columns(other, picked) - _columns(self.jacobian, picked))

    def _widened(self, slopes: Array, n: int) -> Jacobian:
        rows, cols, values = mx.triplets(slopes)
        return Jacobian(mx.from_triplets(rows, self._columns[cols], values, (len(slopes), n)))

    def doubtful(self, sizes: Array) -> Array:
        """The entries of x whose slopes are too inexact, for moves of these sizes."""
        allowed = _USABLE * (abs(Factored.of(self.jacobian)) @ sizes)
        own = sizes[self._columns]
        is_doubtful = self._is_unknown | (self._errors * own > allowed[:, None]).any(axis=0)
        return self._columns[is_doubtful & (own > 0)]


class Accurate:
    """F, with such a Jacobian."""

    is_affine = False

    def __init__(self, F: Operator) -> None:
        self._F, self._known = F, dict[bytes, Differences]()

    def __call__(self, x: Array) -> Array:
        return self._F(x)

    def differences(self, x: Array) -> Differences:
        if (key := x.tobytes()) not in self._known:
            self._known[key] = Differences(self._F.tape, x, self._F.lower, self._F.upper)
        return self._known[key]

    def jacobian(self, x: Array) -> Jacobian:
        return self.differences(x).jacobian


def _columns(jacobian: Jacobian, picked: Matrix) -> Array:
    return Jacobian(jacobian.matrix @ picked, [(u, v @ picked) for u, v in jacobian.factors]).dense()


def _slope(f: Callable[[float], Array], x: float, lower: float, upper: float) -> tuple[Array, Array]:
    """The slope of each entry of f, and its error, which is infinite if nothing could be found."""
    value, unit = f(x), max(abs(x), 1.0)
    best, least = np.zeros(len(value)), np.full(len(value), np.inf)
    width, has_moved = max(_NARROWEST * abs(x), _LEAST_WIDTH), np.zeros(len(value), dtype=bool)
    plain, extrapolated = list[Array](), list[Array]()
    while width < _WIDEST * unit and (found := _parabola(f, x, value, width, lower, upper)) is not None:
        plain.append(found[0])
        has_moved |= found[1]
        if len(plain) > 1:  # Richardson's step removes the error in the square of the width
            extrapolated.append(plain[-2] + (plain[-2] - plain[-1]) / (_WIDENING**2 - 1))
        if len(extrapolated) > 2:
            (narrower, slope, wider), own = extrapolated[-3:], width / _WIDENING**2
            error = np.maximum(abs(slope - narrower), abs(slope - wider)) + _ROUNDING * abs(value) / own
            is_telling = has_moved | (width > _LEVEL * unit)
            is_better = is_telling & (error < least) & (abs(slope - best) <= _CONSISTENT * least)
            best, least = np.where(is_better, slope, best), np.where(is_better, error, least)
            is_done = (least <= _SETTLED * abs(best)) | (error > _PAST_BEST * least)
            if has_moved.any() and np.all(is_done | (is_telling & ~has_moved)):
                break
        width *= _WIDENING
    return best, np.where(has_moved | (not extrapolated), least, 0.0)


def _parabola(
    f: Callable[[float], Array], x: float, value: Array, width: float, lower: float, upper: float
) -> tuple[Array, Array] | None:
    """The slope at x through two more points, and which entries of f moved. None if there is no room.

    The points lie on both sides, unless a bound or the end of f's domain is in the way.
    """
    secants = []
    for point in x + width * np.array([1, -1, 0.5, -0.5]):
        if lower <= point <= upper and np.isfinite(change := f(point) - value).all():
            secants.append((point - x, change / (point - x)))
        if len(secants) == 2:
            (a, first), (b, second) = secants
            return (b * first - a * second) / (b - a), (first != 0) | (second != 0)
    return None
