"""Jacobians of the functions that have none, by Richardson extrapolation, with error estimates.

The solver's forward differences need only give a direction. Here the width must suit a function whose scale
is unknown, and may be far from that of x. So the widths start within rounding of x and grow, and each entry
keeps the estimate that agrees best with those of the neighbouring widths.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.text import TEXT, show
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.errors import ModelError
from cvxvi.kkt.operator import Operator
from cvxvi.model.atom_table import Differentiation, record_of
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.tolerances import EPSILON, ROUNDING


@dataclass(frozen=True)
class DifferenceSettings:
    """Widths are multiples of max(|x|, 1), unless stated otherwise."""

    first_width_at_zero: float = 1e-24  # Otherwise the first width is the rounding error of x.
    # A wider secant says nothing about the derivative.
    max_width: float = 1e3
    # This is not a whole number, since the steps of a rounded function could then look like a line.
    growth: float = 4.3
    # An entry that does not change over this width is constant in single precision.
    constant_width: float = 1e-6
    # An estimate with this relative error needs no wider difference.
    target_error: float = 1e-10
    # A new estimate must lie within this multiple of the error of the one that it replaces.
    consistency: float = 100
    # At this multiple of the least error, truncation error dominates.
    truncation_factor: float = 1e3


SETTINGS = DifferenceSettings()


def lacks_derivative(node: cp.Expression) -> bool:
    """Whether a tape has no derivative for this node."""
    return record_of(node).derivative is Differentiation.DIFFERENCES


def inexact_differences_error(roots: Iterable[cp.Expression], where: str) -> ModelError:
    names = dict.fromkeys(show(node, TEXT.short_width) for node in tree.walk(roots) if lacks_derivative(node))
    return ModelError(
        f"Differences do not give six digits of the slope of {' or '.join(names)}{where}: it is too noisy "
        "or too steep at the solution. Derivatives need it as a cvxvi.function with a jac."
    )


class Differences:
    """A tape's Jacobian at x, with its external functions differenced within the bounds."""

    def __init__(self, tape: Tape, x: Array, lower: Array, upper: Array) -> None:
        self._tape = tape
        self._x = x
        self._columns = tape.external_columns()
        self._heights = [len(value) for value in tape.external_values(x)]
        derivatives = np.zeros((sum(self._heights), len(self._columns)))
        errors = np.zeros_like(derivatives)
        for position, j in enumerate(self._columns):
            along_j = functools.partial(self._external_values, j)
            derivatives[:, position], errors[:, position] = _extrapolate(along_j, x[j], lower[j], upper[j])
        self._is_unknown = ~np.isfinite(errors).all(axis=0)
        errors[:, self._is_unknown] = 0.0
        self.jacobian = self._chain_rule(derivatives)
        with_errors = self._chain_rule(derivatives + errors)
        self._errors = abs(self._differenced_columns(with_errors) - self._differenced_columns(self.jacobian))

    def inexact_columns(self, moves: Array) -> Array:
        """The entries of x whose columns are too inexact, if x moves by about these amounts."""
        allowed = NEGLIGIBLE * (abs(self.jacobian) @ moves)
        own_moves = moves[self._columns]
        is_inexact = self._is_unknown | (self._errors * own_moves > allowed[:, None]).any(axis=0)
        return self._columns[is_inexact & (own_moves > 0)]

    def _external_values(self, j: int, x_j: float) -> Array:
        x = self._x.copy()
        x[j] = x_j
        try:
            return np.concatenate(self._tape.external_values(x))
        except (ArithmeticError, ValueError):  # This is how math.log signals the end of its domain.
            return np.full(sum(self._heights), np.nan)

    def _chain_rule(self, derivatives: Array) -> Jacobian:
        """The tape's Jacobian, given the stacked derivatives of its external functions."""
        external = []
        for part in np.split(derivatives, np.cumsum(self._heights)[:-1]):
            rows, positions, values = mx.triplets(part)
            shape = (len(part), len(self._x))
            external.append(Jacobian(mx.from_triplets(rows, self._columns[positions], values, shape)))
        return self._tape.jacobian(self._x, external)

    def _differenced_columns(self, jacobian: Jacobian) -> Array:
        select = sp.eye_array(len(self._x), format="csc")[:, self._columns]
        return Jacobian(jacobian.matrix @ select, [(U, V @ select) for U, V in jacobian.factors]).dense()


class DifferencedOperator:
    """F, with its Jacobian from `Differences`."""

    is_affine = False

    def __init__(self, F: Operator) -> None:
        self._F = F
        self._by_point: dict[bytes, Differences] = {}

    def __call__(self, x: Array) -> Array:
        return self._F(x)

    def differences(self, x: Array) -> Differences:
        key = x.tobytes()
        if key not in self._by_point:
            self._by_point[key] = Differences(self._F.tape, x, self._F.lower, self._F.upper)
        return self._by_point[key]

    def jacobian(self, x: Array) -> Jacobian:
        return self.differences(x).jacobian


def _extrapolate(f: Callable[[float], Array], x: float, lower: float, upper: float) -> tuple[Array, Array]:
    """The derivative of each entry of f at x, and its error, which is infinite if there is no estimate."""
    value = f(x)
    unit = max(abs(x), 1.0)
    width = max(ROUNDING * abs(x), SETTINGS.first_width_at_zero)
    best = np.zeros(len(value))
    best_error = np.full(len(value), np.inf)
    has_changed = np.zeros(len(value), dtype=bool)
    differences: list[Array] = []
    extrapolated: list[Array] = []
    while width < SETTINGS.max_width * unit:
        difference = _three_point_difference(f, x, value, width, lower, upper)
        if difference is None:
            break
        differences.append(difference.derivative)
        has_changed |= difference.has_changed
        if len(differences) > 1:  # Richardson's step removes the error that is quadratic in the width.
            extrapolated.append(
                differences[-2] + (differences[-2] - differences[-1]) / (SETTINGS.growth**2 - 1)
            )
        if len(extrapolated) > 2:
            narrower, estimate, wider = extrapolated[-3:]
            rounding = EPSILON * abs(value) / (width / SETTINGS.growth**2)
            error = np.maximum(abs(estimate - narrower), abs(estimate - wider)) + rounding
            is_informative = has_changed | (width > SETTINGS.constant_width * unit)
            is_consistent = abs(estimate - best) <= SETTINGS.consistency * best_error
            is_better = is_informative & is_consistent & (error < best_error)
            best = np.where(is_better, estimate, best)
            best_error = np.where(is_better, error, best_error)
            is_accurate = best_error <= SETTINGS.target_error * abs(best)
            is_past_best = error > SETTINGS.truncation_factor * best_error
            is_constant = is_informative & ~has_changed
            if has_changed.any() and np.all(is_accurate | is_past_best | is_constant):
                break
        width *= SETTINGS.growth
    if extrapolated:
        best_error[~has_changed] = 0.0
    return best, best_error


class _Difference(NamedTuple):
    derivative: Array
    has_changed: Array


def _three_point_difference(
    f: Callable[[float], Array], x: float, value: Array, width: float, lower: float, upper: float
) -> _Difference | None:
    """The derivative at x of the parabola through two more points, or None if there is no room for them.

    The points lie on both sides of x, unless a bound or the end of f's domain is in the way.
    """
    secants = []
    for point in x + width * np.array([1, -1, 0.5, -0.5]):
        if not lower <= point <= upper:
            continue
        change = f(point) - value
        if np.isfinite(change).all():
            secants.append((point - x, change / (point - x)))
        if len(secants) == 2:
            (a, secant_a), (b, secant_b) = secants
            return _Difference((b * secant_a - a * secant_b) / (b - a), (secant_a != 0) | (secant_b != 0))
    return None
