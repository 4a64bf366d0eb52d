"""What the exponential and power cones share: three dimensions, and a projection found by a scalar search."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones.base import ConeGroup, block_diagonal
from cvxvi.tolerances import EPSILON

# A Newton step of this length, from a value this small, leaves only rounding error.
_LAST_STEP = 1e-8
_MAX_ROUNDS = 130  # enough for all the digits of a double, even if every other round has to bisect


class NonsymmetricCone(ConeGroup):
    """A cone in three dimensions that is not self-dual.

    Moreau's decomposition Π*(v) = v + Π(-v) gives the projection onto K* from the one onto K.
    """

    @property
    def has_tiny_entries(self) -> bool:
        return True

    @abstractmethod
    def _projection_derivative(self, points: Array) -> Array:
        """The derivative of `project` at each row, as an array of 3 by 3 blocks."""

    @abstractmethod
    def _projection_piece(self, points: Array) -> Array:
        """For each row, an integer that names the smooth piece of `project` in which it lies."""

    def project_dual(self, points: Array) -> Array:
        return points + self.project(-points)

    def dual_projection_derivative(self, points: Array) -> Jacobian:
        return Jacobian(block_diagonal(np.eye(3) - self._projection_derivative(-points)))

    def dual_projection_piece(self, points: Array) -> Array:
        return self._projection_piece(-points)


def boundary_derivative(ray: Array, normal: Array, tangent_slope: Array) -> Array:
    """The derivative of the projection where it lands on the curved boundary, given unit vectors there.

    Its eigenvalues are 1 along the ray, 0 along the normal, and `tangent_slope` along their cross product.
    That slope is 1 / (1 + κd), for the boundary's curvature κ and the point's distance d from it.
    """
    tangent = np.cross(ray, normal)
    along_ray = ray[:, :, None] * ray[:, None, :]
    along_tangent = tangent[:, :, None] * tangent[:, None, :]
    return along_ray + tangent_slope[:, None, None] * along_tangent


def row_dots(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)


def row_norms(vectors: Array) -> Array:
    return np.sqrt(row_dots(vectors, vectors))


def find_roots(
    equation: Callable[..., tuple[Array, Array]], start: Array, low: Array, high: Array, *data: Array
) -> Array:
    """Solve many scalar equations by Newton's method, each safeguarded by its bracket [low, high].

    `equation(t, *data)` returns a value that is negative below the root and positive above it, and the Newton
    step. The value should be the logarithm of a ratio, so that its rounding error is about `EPSILON`.
    """
    roots = np.empty(len(start))
    unsolved = np.arange(len(start))
    t = start
    previous_size = np.full(len(start), np.inf)
    for _ in range(_MAX_ROUNDS):
        value, step = equation(t, *data)
        is_above = value > 0
        low = np.where(is_above, low, t)
        high = np.where(is_above, t, high)
        resolution = 2 * EPSILON * (1 + abs(t))
        is_at_root = (abs(value) <= 2 * EPSILON) | (high - low <= 2 * resolution)
        is_solved = is_at_root | (np.maximum(abs(value), abs(step)) < _LAST_STEP)
        roots[unsolved] = np.where(is_at_root, t, t + step)
        if is_solved.all():
            break
        # The step stays clear of both ends, so that the bracket shrinks even if the step is tiny or NaN.
        t = np.fmin(np.fmax(t + step, low + resolution), high - resolution)
        is_slow = abs(value) > previous_size / 2
        previous_size = np.where(is_slow, np.inf, abs(value))
        if is_slow.any():  # Bisect, on a scale that suits a bracket of many decades.
            t[is_slow] = np.sinh((np.arcsinh(low[is_slow]) + np.arcsinh(high[is_slow])) / 2)
        if is_solved.any():
            left = np.flatnonzero(~is_solved)
            unsolved, t, low, high, previous_size = (a[left] for a in (unsolved, t, low, high, previous_size))
            data = tuple(a[left] for a in data)
    return roots
