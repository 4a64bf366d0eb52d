"""What the exponential and power cones share: three dimensions, and a projection found by a scalar search."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones.base import ConeGroup, block_diagonal

_BISECTION_BITS = 60  # a few more than a double has
# NumPy takes about as long on this many numbers as on one. So with few cones, each round of the bisection
# tests many points of each interval, and gains up to `_MAX_BITS_PER_ROUND` bits.
_POINTS_PER_ROUND = 1000
_MAX_BITS_PER_ROUND = 6


class NonsymmetricCone(ConeGroup):
    """A cone in three dimensions that is not self-dual.

    Moreau's decomposition Π*(v) = v + Π(-v) gives the projection onto K* from the one onto K.
    """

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


def row_norms(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))


def bisect(is_past_root: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """For each interval, the point at which a test changes from false to true."""
    bits = int(np.clip(np.log2(_POINTS_PER_ROUND / len(low)), 1, _MAX_BITS_PER_ROUND))
    ticks = np.arange(1, 2**bits)[:, None]
    width = high - low
    for _ in range(_BISECTION_BITS // bits):
        width = width / 2**bits
        ticks_before_root = len(ticks) - np.count_nonzero(is_past_root(low + width * ticks), axis=0)
        low = low + width * ticks_before_root
    return low + width / 2
