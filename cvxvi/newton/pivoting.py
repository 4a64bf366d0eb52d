"""Complementary pivoting, which carries a solution and its active set over to a nearby problem.

Let r be the KKT residual and K its Jacobian at a point w₀ of the box. The linearised problem asks for a w in
the box whose residual s = r(w₀) + K (w - w₀) is zero where w is free, nonnegative at a lower bound and
nonpositive at an upper one. Choose an s₀ that meets those conditions at w₀, and let d = r(w₀) - s₀. Then

    s = s₀ + t d + K (w - w₀)

is solved by w₀ at t = 0, and is the linearised problem at t = 1. Its solutions form a piecewise linear path,
which is followed as in Lemke's method (Cottle, Pang and Stone, 1992, section 4.5), with one pivot for each
change of the active set. If the active set does not change, the whole path is one solve with the old factors.

All matrices are dense, and all vectors are in scaled variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from cvxvi.autodiff.matrices import Array
from cvxvi.linalg.lu import lu

# An active set gives each coordinate a side, which is the sign that its residual may have.
AT_LOWER, FREE, AT_UPPER = 1.0, 0.0, -1.0


@dataclass(frozen=True)
class PivotingSettings:
    """When a basis or a pivot counts as singular, and how long a path may be.

    Attributes:
        singular_ratio: A basis is singular if its smallest LU pivot is below this share of its largest.
        min_pivot: An entry of a direction below this share of its largest is taken for a rounding error.
        tie: Step lengths that agree to this relative error are equal. The path then ends without a pivot.
        pivots_per_coordinate: A longer path is cycling among degenerate bases, or is slower than a new solve.
    """

    singular_ratio: float = 1e-11
    min_pivot: float = 1e-11
    tie: float = 1e-12
    pivots_per_coordinate: int = 2


SETTINGS = PivotingSettings()


class Basis:
    """An active set, and the inverse of its basis matrix for the equations K Δw - Δs + d Δt = 0.

    The m coordinates of w are the variables 0, ..., m - 1. Those of s follow, and t is variable 2m. For each
    coordinate, w is basic if it is free, and s is basic otherwise.

    Attributes:
        sides: The active set. `follow_path` updates it.
        pivots: The number of pivots since the factorisation. Each adds rounding errors to the inverse.
    """

    def __init__(self, K: Array, sides: Array) -> None:
        m = len(K)
        self.sides = sides.copy()
        self.pivots = 0
        self._K = K
        self._variables = np.arange(m) + np.where(sides == FREE, 0, m)  # The basic variable of each column.
        matrix = np.where(sides == FREE, K, 0.0)
        matrix.flat[:: m + 1] -= abs(sides)
        self._factors = lu(matrix, overwrite=True)
        self._inverse: Array | None = None  # It is formed at the first pivot.

    @property
    def is_singular(self) -> bool:
        sizes = abs(self._factors.pivots())
        return not sizes.min() > SETTINGS.singular_ratio * sizes.max()

    def follow_path(self, w: Array, s: Array, d: Array, lower: Array, upper: Array) -> Array | None:
        """Follow the path from (w, s) at t = 0, and return its w at t = 1.

        Returns None if the path turns back, ends in a ray or is too long. The basis is then of no more use.
        """
        m = len(w)
        t = 2 * m
        is_fixed = lower == upper  # The residual of a fixed coordinate may have either sign.
        values = np.concatenate([w, s, [0.0]])
        least = np.concatenate([lower, np.where(is_fixed | (self.sides == AT_UPPER), -np.inf, 0.0), [0.0]])
        most = np.concatenate([upper, np.where(is_fixed | (self.sides == AT_LOWER), np.inf, 0.0), [1.0]])
        entering = t
        sign = 1.0  # The direction in which the entering variable moves.

        for _ in range(SETTINGS.pivots_per_coordinate * m + 2):
            column = self._solve_for_column(entering, d)
            direction = -sign * column
            position, length = self._ratio_test(values, least, most, direction)
            own_length = most[entering] - least[entering]
            if not min(length, own_length) < np.inf:
                return None
            is_blocked = length < (1 - SETTINGS.tie) * own_length
            values[self._variables] += min(length, own_length) * direction
            values[entering] += sign * min(length, own_length)
            if is_blocked:
                leaving = int(self._variables[position])
                reaches_least = direction[position] < 0
                self._pivot(position, column, entering)
            else:
                leaving = entering
                reaches_least = sign < 0
            if leaving == t:
                return None if reaches_least else values[:m]
            values[leaving] = least[leaving] if reaches_least else most[leaving]

            # The complement of the leaving variable enters.
            if leaving < m:
                sign = self.sides[leaving] = AT_LOWER if reaches_least else AT_UPPER
                entering = leaving + m
                values[entering] = 0.0
                least[entering] = -np.inf if is_fixed[leaving] or sign == AT_UPPER else 0.0
                most[entering] = np.inf if is_fixed[leaving] or sign == AT_LOWER else 0.0
            else:
                entering = leaving - m
                sign = self.sides[entering]
                self.sides[entering] = FREE
        return None

    def _solve_for_column(self, variable: int, d: Array) -> Array:
        """B⁻¹ times the variable's column of [K, -I, d]. A variable of s enters only after a pivot."""
        m = len(d)
        if self._inverse is None:
            return self._factors.solve(d)
        if variable < m:
            return self._inverse @ self._K[:, variable]
        return -self._inverse[:, variable - m] if variable < 2 * m else self._inverse @ d

    def _ratio_test(self, values: Array, least: Array, most: Array, direction: Array) -> tuple[int, float]:
        """The position of the basic variable that first reaches a bound, and the step length to it."""
        basic = self._variables
        room = np.where(direction > 0, most[basic], least[basic]) - values[basic]
        sizes = abs(direction)
        lengths = np.where(sizes > SETTINGS.min_pivot * sizes.max(), room / direction, np.inf)
        position = int(lengths.argmin())
        return position, max(float(lengths[position]), 0.0)

    def _pivot(self, position: int, column: Array, entering: int) -> None:
        """Exchange a basic variable, by the Gauss-Jordan update of B⁻¹. `column` is B⁻¹ times the new one's."""
        if self._inverse is None:
            self._inverse = self._factors.solve(np.eye(len(column), order="F"))
        row = self._inverse[position] / column[position]
        self._inverse = blas.dger(-1.0, column, row, a=self._inverse, overwrite_a=True)
        self._inverse[position] = row
        self._variables[position] = entering
        self.pivots += 1
