"""The subproblem on a box with a separable φ, which is one increasing scalar equation for each coordinate.

On the orthant with φ = 0, the paper's Section 4 solves that equation by a formula, `new_slacks`. In general
the kinks of φ are tested first, which leaves an interval on which the equation is smooth. There the formula
gives a Newton step that treats the entropy term of the nearer bound exactly, and linearises the rest.
Bisection safeguards those steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.instance import Instance
from cvxvi.model.phi import Phi
from cvxvi.proximal.distance import Polyhedron
from cvxvi.proximal.subproblem import Subproblem, kink_entries
from cvxvi.tolerances import COMPUTED_ZERO, EPSILON, TINY


@dataclass(frozen=True)
class ClosedFormSettings:
    """The numbers of the closed form and of its root finder."""

    # When |t| is below this share of the slack, two Newton steps give the slack's change to rounding.
    small_change: float = 1e-3
    # Each kink on one coordinate costs a pass over all coordinates, so with more the general route is faster.
    max_kinks: int = 20
    # After this many steps every second one bisects, which ensures convergence within `max_steps`.
    pure_newton_steps: int = 12
    max_steps: int = 200
    # After a Newton step of this relative length, the error is its square, which is below rounding.
    step_tolerance: float = 1e-10
    # An interval that ends at zero is divided by this and not by two, since a root near a pole may be tiny.
    contraction_at_zero: float = 16


_SETTINGS = ClosedFormSettings()
_LEFT = -1.0  # the side from which a limit is taken at a kink
_RIGHT = 1.0


class NewSlacks(NamedTuple):
    """l, then l - l(x) to full relative accuracy even if l is huge, and -dl/dt."""

    values: Array
    changes: Array
    slopes: Array


def new_slacks(slacks: Array, t: Array, mu: float | Array) -> NewSlacks:
    """Section 4's formula for the root l >= 0 of l - l(x) + μ l(x) log(l / l(x)) + t = 0.

    It is l = μ l(x) ω((l(x) - t)/(μ l(x)) - log μ), with ω the Wright omega function. Where μ l(x) is not
    positive the row has no entropy term, and l = max(l(x) - t, 0).
    """
    entropy_weights = mu * slacks
    argument = (slacks - t) / entropy_weights - np.log(mu)
    has_entropy = np.isfinite(argument) & (entropy_weights >= TINY)
    omega = special.wrightomega(np.where(has_entropy, argument, 0.0))
    values = np.where(has_entropy, entropy_weights * omega, np.maximum(slacks - t, 0.0))
    changes = values - slacks
    is_small = abs(t) < _SETTINGS.small_change * slacks
    if is_small.any():
        change = -t / (1 + mu)
        for _ in range(2):
            residual = change + entropy_weights * np.log1p(change / slacks) + t
            change = change - residual / (1 + entropy_weights / (slacks + change))
        changes = np.where(is_small, change, changes)
    return NewSlacks(values, changes, np.where(has_entropy, omega / (1 + omega), t < slacks))


@dataclass
class _KinkGroup:
    """Kinks of φ on distinct coordinates.

    Kink i adds `coefficient * z` to its coordinate's equation, where the multiplier z is
    `clip((coefficient * y - h) / kappa, low, high)`. It jumps if kappa is zero.
    """

    rows: Array
    columns: Array
    coefficients: Array
    h: Array
    low: Array
    high: Array
    kappa: Array

    def multipliers(self, y: Array, side: float | Array) -> Array:
        """z at y. On a jump, it is the limit from the given side."""
        if isinstance(side, np.ndarray):
            side = side[self.columns]
        argument = (y[self.columns] - self.h / self.coefficients) * self.coefficients
        is_high = (argument > 0) | ((argument == 0) & (side * self.coefficients > 0))
        of_jump = np.where(is_high, self.high, self.low)
        return np.where(self.kappa > 0, np.clip(argument / self.kappa, self.low, self.high), of_jump)

    def breakpoints(self) -> list[Array]:
        """The values of y at which the multipliers reach their bounds."""
        ends = [self.low, self.high] if self.kappa.any() else [self.low]
        return [(self.h + self.kappa * end) / self.coefficients for end in ends]


class ClosedForm:
    """Solves the subproblems of one model, if `applies` holds for it."""

    def __init__(self, instance: Instance) -> None:
        phi = instance.phi
        self._phi = phi
        self._system = instance.system
        self._groups = _kink_groups(instance)
        # A kink that reads no coordinate keeps the multiplier that it has at y = 0.
        of_jump = np.where(phi.h < 0, phi.high, phi.low)
        self._constant_z = np.where(phi.kappa > 0, np.clip(-phi.h / phi.kappa, phi.low, phi.high), of_jump)

    @staticmethod
    def applies(instance: Instance, polyhedron: Polyhedron) -> bool:
        """Whether C is a box with no redundant bound, and φ is separable."""
        if len(instance.rows.h) or instance.cone is not None or not instance.phi.is_separable:
            return False
        if mx.column_counts(instance.phi.G).max() > _SETTINGS.max_kinks:
            return False
        columns = polyhedron.bound_columns
        is_lower = polyhedron.bound_coefficients < 0
        tightest = np.where(is_lower, polyhedron.lower[columns], polyhedron.upper[columns])
        return bool(np.all(polyhedron.b / polyhedron.bound_coefficients == tightest))

    def solve(self, subproblem: Subproblem) -> Array:
        """The answer (y, z)."""
        if subproblem.includes_phi:
            equation = _Equation(subproblem, self._phi, self._groups)
        else:
            equation = _Equation(subproblem, None, [])
        n = self._system.n
        y = equation.root(*equation.smooth_interval(self._system.lower[:n], self._system.upper[:n]))
        return np.concatenate([y, self._multipliers(equation, y)])

    def _multipliers(self, equation: _Equation, y: Array) -> Array:
        """On a jump, the multipliers move from their left limits until the equation holds."""
        z = self._constant_z.copy()
        if equation.groups:
            deficit = np.nan_to_num(np.maximum(-equation(y, _LEFT), 0.0))
            for group in equation.groups:
                from_left = group.multipliers(y, _LEFT)
                jump = group.coefficients * (group.multipliers(y, _RIGHT) - from_left)
                used = np.minimum(deficit[group.columns], jump)
                z[group.rows] = from_left + used / group.coefficients
                deficit[group.columns] -= used
        return np.clip(z, self._phi.low, self._phi.high)


def _kink_groups(instance: Instance) -> list[_KinkGroup]:
    """The first kink of each coordinate, then the second, and so on."""
    phi = instance.phi
    rows, columns, coefficients = kink_entries(instance)
    remaining = np.arange(len(rows))
    groups = []
    while len(remaining):
        first = np.unique(columns[remaining], return_index=True)[1]
        entries = remaining[first]
        data = [part[rows[entries]] for part in (phi.h, phi.low, phi.high, phi.kappa)]
        groups.append(_KinkGroup(rows[entries], columns[entries], coefficients[entries], *data))
        remaining = np.delete(remaining, first)
    return groups


class _Bounds(NamedTuple):
    """One bound on each coordinate: the sign of the inward direction, the bound, w/c, and the slack of x."""

    sign: float | Array
    values: Array
    weights: Array
    slacks: Array

    @staticmethod
    def of(subproblem: Subproblem, sign: float, values: Array) -> _Bounds:
        polyhedron = subproblem.distance.polyhedron
        row_weights = subproblem.distance.row_weights * polyhedron.bound_coefficients**2
        row_weights = np.where(sign * polyhedron.bound_coefficients < 0, row_weights, 0.0)
        weights = np.bincount(polyhedron.bound_columns, row_weights, polyhedron.n) / subproblem.c
        slacks = np.where(weights > 0, np.maximum(sign * (subproblem.x - values), 0), 0.0)
        return _Bounds(sign, values, weights, slacks)


class _Equation:
    """The derivative of the subproblem's objective, coordinate by coordinate."""

    def __init__(self, subproblem: Subproblem, phi: Phi | None, groups: list[_KinkGroup]) -> None:
        distance = subproblem.distance
        self.groups = groups
        self._x = subproblem.x
        self._mu = distance.mu
        self._g = subproblem.g if phi is None else subproblem.g + phi.linear
        self._gradient = None if phi is None else phi.gradient
        self._lower = _Bounds.of(subproblem, 1.0, distance.polyhedron.lower)
        self._upper = _Bounds.of(subproblem, -1.0, distance.polyhedron.upper)
        self._metric = distance.coordinate_weights / subproblem.c + self._lower.weights + self._upper.weights

    def __call__(self, y: Array, side: float) -> Array:
        entropy_terms = self._entropy(y, self._lower)[0] + self._entropy(y, self._upper)[0]
        return self._without_entropy(y, side) + entropy_terms

    def smooth_interval(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Shrink [low, high] around the root until no breakpoint lies inside."""
        for group in self.groups:
            for breakpoints in group.breakpoints():
                y = np.clip(self._x, low, high)
                y[group.columns] = np.clip(breakpoints, low[group.columns], high[group.columns])
                is_inside = np.zeros(len(y), dtype=bool)
                is_inside[group.columns] = y[group.columns] == breakpoints
                low = np.where(is_inside & (self(y, _LEFT) <= 0), y, low)
                high = np.where(is_inside & (self(y, _RIGHT) >= 0), y, high)
        return low, high

    def root(self, left_end: Array, right_end: Array) -> Array:
        """The root in an interval with no breakpoint inside, or the end of the interval nearest to it."""
        y = np.clip(self._x, left_end, right_end)
        slope = self._constant_slope(_bisection_point(left_end, right_end, y))
        has_two_entropies = np.any(self._lower.slacks * self._upper.slacks)
        is_one_step_exact = self._gradient is None and not has_two_entropies
        low, high = left_end, right_end  # the bracket
        for count in range(_SETTINGS.max_steps):
            without_entropy = self._without_entropy(y, np.where(y <= left_end, _RIGHT, _LEFT))
            trial, value = self._newton_step(y, without_entropy, slope)
            trial = np.clip(trial, left_end, right_end)
            if is_one_step_exact:
                return trial
            low = np.where(value < 0, y, low)
            high = np.where(value > 0, y, high)
            is_finite = np.isfinite(without_entropy)
            rounding = COMPUTED_ZERO * (abs(self._g) + self._metric * (abs(self._x) + abs(y)))
            is_close = (abs(trial - y) <= _SETTINGS.step_tolerance * abs(y)) | (abs(value) <= rounding)
            has_converged = (is_close & is_finite) | (high - low <= 2 * EPSILON * abs(y))
            if has_converged.all():
                return np.where(np.isfinite(trial), trial, y)
            was_visited = ((trial == low) & (low > left_end)) | ((trial == high) & (high < right_end))
            is_accepted = (trial >= low) & (trial <= high) & ~was_visited & is_finite
            if count > _SETTINGS.pure_newton_steps and count % 2 == 0:
                is_accepted[:] = False
            trial = np.where(is_accepted, trial, _bisection_point(low, high, trial))
            y = np.where(has_converged, y, trial)
        return y

    def _without_entropy(self, y: Array, side: float | Array) -> Array:
        value = self._g + self._metric * (y - self._x)
        for group in self.groups:
            value[group.columns] += group.coefficients * group.multipliers(y, side)
        return value if self._gradient is None else value + self._gradient(y)

    def _entropy(self, y: Array, bounds: _Bounds) -> tuple[Array, Array]:
        """The term ±μ (w/c) l(x) log(l(y)/l(x)) of these bounds, and its derivative."""
        weights = self._mu * bounds.weights * bounds.slacks
        slacks_at_y = bounds.sign * (y - bounds.values)
        relative_change = bounds.sign * (y - self._x) / bounds.slacks
        near_bound = np.log(slacks_at_y / bounds.slacks)
        logarithm = np.where(relative_change > -0.5, np.log1p(relative_change), near_bound)
        value = np.where(weights > 0, bounds.sign * weights * logarithm, 0.0)
        return value, np.where(weights > 0, weights / slacks_at_y, 0.0)

    def _constant_slope(self, inside: Array) -> Array:
        """The slope of the quadratic and Huber terms, on the smooth piece that holds the point `inside`."""
        slope = self._metric.copy()
        for group in self.groups:
            z = group.multipliers(inside, _RIGHT)
            is_quadratic = (z > group.low) & (z < group.high)
            slope[group.columns] += np.where(is_quadratic, group.coefficients**2 / group.kappa, 0.0)
        return slope

    def _newton_step(self, y: Array, without_entropy: Array, slope: Array) -> tuple[Array, Array]:
        """Linearise all but the nearer bound's entropy term. Return that model's root, and the value at y."""
        lower, upper = self._lower, self._upper
        lower_value, lower_slope = self._entropy(y, lower)
        upper_value, upper_slope = self._entropy(y, upper)
        is_lower_nearer = (upper.slacks == 0) | ((lower.slacks > 0) & (y - lower.values < upper.values - y))
        nearer = _Bounds(*(np.where(is_lower_nearer, *pair) for pair in zip(lower, upper, strict=True)))

        if self._gradient is not None:
            slope = slope + self._gradient.jacobian(y).diagonal()
        slope = slope + np.where(is_lower_nearer, upper_slope, lower_slope)
        linear_root = y - (without_entropy + np.where(is_lower_nearer, upper_value, lower_value)) / slope

        mu = self._mu * nearer.weights / slope
        new = new_slacks(nearer.slacks, nearer.sign * (self._x - linear_root), mu)
        # Measure the root from the bound or from x, whichever is nearer, to avoid cancellation.
        from_bound = nearer.values + nearer.sign * new.values
        from_x = self._x + nearer.sign * new.changes
        root = np.where(new.values < nearer.slacks / 2, from_bound, from_x)
        return np.where(
            nearer.slacks * mu > 0, root, linear_root
        ), without_entropy + lower_value + upper_value


def _bisection_point(low: Array, high: Array, trial: Array) -> Array:
    """A point inside (low, high). In an unbounded interval it is `trial`, or else one that moves outward."""
    middle = (low + high) / 2
    middle = np.where(high == 0, low / _SETTINGS.contraction_at_zero, middle)
    middle = np.where(low == 0, high / _SETTINGS.contraction_at_zero, middle)
    outward = np.where(np.isfinite(low), low + 1 + abs(low), high - 1 - abs(high))
    if_unbounded = np.where((trial > low) & (trial < high), trial, outward)
    return np.where(np.isfinite(middle), middle, if_unbounded)
