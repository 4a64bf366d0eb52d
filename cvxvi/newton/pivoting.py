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
from cvxvi.tolerances import TINY

# An active set gives each coordinate a side, which is the sign that its residual may have.
AT_LOWER, FREE, AT_UPPER = 1.0, 0.0, -1.0

_TOWARD_BOUNDS = np.array([[-1.0], [1.0]])  # The directions of a lower and an upper bound.


@dataclass(frozen=True)
class PivotingSettings:
    """When a basis counts as singular, how a pivot is chosen, and how long a path may be.

    Attributes:
        singular_ratio: A basis is singular if its smallest LU pivot is below this share of its largest.
        allowance: The ratio test lets a variable pass its bound by this share of the largest entry of d, as
            in Harris's test. So a rounding error is never the pivot, and the largest pivot wins a tie.
        pivots_per_coordinate: A longer path is cycling among degenerate bases, or is slower than a new solve.
    """

    singular_ratio: float = 1e-11
    allowance: float = 1e-13
    pivots_per_coordinate: int = 2


SETTINGS = PivotingSettings()


class Basis:
    """An active set, and the inverse of its basis matrix for the equations K Δw - Δs + d Δt = 0.

    The m coordinates of w are the variables 0, ..., m - 1. Those of s follow, and t is variable 2m. For each
    coordinate, w is basic if it is free, and s is basic otherwise.

    Attributes:
        sides: The active set. `follow_path` updates it.
        is_singular: Whether the first active set has no basis, so that no path can be followed.
    """

    def __init__(self, K: Array, sides: Array) -> None:
        m = len(K)
        self.sides = sides.copy()
        self._K = K
        self._variables = np.arange(m) + np.where(sides == FREE, 0, m)  # The basic variable of each column.
        matrix = np.where(sides == FREE, K, 0.0)
        matrix.flat[:: m + 1] -= abs(sides)
        self._factors = lu(matrix, overwrite=True)
        self._inverse: Array | None = None  # It is formed at the first pivot.
        sizes = abs(self._factors.pivots())
        self.is_singular = not sizes.min() > SETTINGS.singular_ratio * sizes.max()

    def follow_path(self, w: Array, s: Array, d: Array, lower: Array, upper: Array) -> Array | None:
        """Follow the path from (w, s) at t = 0, and return its w at t = 1.

        Returns None if the path turns back, ends in a ray or is too long. The basis is then of no more use.
        """
        m = len(w)
        t = 2 * m
        basic = self._variables
        is_fixed = lower == upper
        # A nonbasic variable keeps its value in `values`. A basic one has it in `basic_values`.
        values = np.concatenate([w, s, [0.0]])
        basic_values = values[basic]
        allowance = SETTINGS.allowance * abs(d).max() + TINY
        # For each basic variable, the distances to its lower and its upper bound, plus the allowance.
        rooms = np.array([np.concatenate([w - lower, s]), np.concatenate([upper - w, -s])])
        rooms[:, m:][(self.sides == _TOWARD_BOUNDS) | is_fixed] = np.inf
        rooms = rooms[:, basic] + allowance
        entering = t
        sign = 1.0  # The direction in which the entering variable moves,
        span = 1.0  # and the distance to its own other bound.

        for _ in range(SETTINGS.pivots_per_coordinate * m + 2):
            column = self._solve_for_column(entering, d)
            speeds = (-sign * _TOWARD_BOUNDS) * column  # At which the basic variables approach their bounds.
            bound, position = divmod(int((speeds / rooms).argmax()), m)
            speed = speeds[bound, position]
            room = rooms[bound, position]
            is_blocked = speed > 0 and room < span * speed
            length = max(room - allowance, 0.0) / speed if is_blocked else span
            if not length < np.inf:
                return None
            basic_values -= (sign * length) * column
            rooms -= length * speeds

            if is_blocked:
                leaving = int(basic[position])
                reaches_lower = bound == 0
                basic_values[position] = values[entering] + sign * length
                # The residual of a fixed coordinate may have either sign.
                behind = np.inf if m <= entering < t and is_fixed[entering - m] else length
                ahead = span - length
                rooms[0, position] = (behind if sign > 0 else ahead) + allowance
                rooms[1, position] = (ahead if sign > 0 else behind) + allowance
                self._pivot(position, column, entering)
            else:
                leaving = entering
                reaches_lower = sign < 0
            if leaving == t:
                values[basic] = basic_values
                return None if reaches_lower else values[:m]

            # The complement of the leaving variable enters.
            if leaving < m:
                values[leaving] = lower[leaving] if reaches_lower else upper[leaving]
                self.sides[leaving] = sign = AT_LOWER if reaches_lower else AT_UPPER
                entering = leaving + m
                span = np.inf
            else:
                values[leaving] = 0.0
                entering = leaving - m
                sign = self.sides[entering]
                self.sides[entering] = FREE
                span = upper[entering] - lower[entering]
        return None

    def _solve_for_column(self, variable: int, d: Array) -> Array:
        """B⁻¹ times the variable's column of [K, -I, d]. A variable of s enters only after a pivot."""
        m = len(d)
        if self._inverse is None:
            return self._factors.solve(d)
        if variable < m:
            return self._inverse @ self._K[:, variable]
        return -self._inverse[:, variable - m] if variable < 2 * m else self._inverse @ d

    def _pivot(self, position: int, column: Array, entering: int) -> None:
        """Exchange a basic variable, by a Gauss-Jordan update. `column` is B⁻¹ times the new column."""
        if self._inverse is None:
            self._inverse = self._factors.solve(np.eye(len(column), order="F"))
        row = self._inverse[position] / column[position]
        self._inverse = blas.dger(-1.0, column, row, a=self._inverse, overwrite_a=True)
        self._inverse[position] = row
        self._variables[position] = entering
