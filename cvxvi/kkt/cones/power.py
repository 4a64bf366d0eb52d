"""The power cone in three dimensions."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.cones.base import geometric_mean_bound
from cvxvi.kkt.cones.nonsymmetric import NonsymmetricCone, boundary_derivative, find_roots, row_norms
from cvxvi.tolerances import TINY

_MAX_LOGIT = 128.0  # the range of the projection's search, inside which nothing overflows


class _Piece(IntEnum):
    """Where a point's projection lies."""

    APEX = 0
    BOUNDARY = 1
    INSIDE = 2


@dataclass
class Power(NonsymmetricCone):
    """|z| <= x^α y^(1-α) with x, y >= 0, for the entries (x, y, z). `alpha` has an entry for each cone."""

    alpha: Array

    name = "power"

    def _mean(self, x: Array, y: Array) -> Array:
        """x^α y^(1-α), which is NaN if x or y is negative."""
        return x**self.alpha * y ** (1 - self.alpha)

    def _projection_piece(self, points: Array) -> Array:
        x, y, z = points.T
        piece = np.full(len(points), _Piece.BOUNDARY)
        piece[self._mean(-x / self.alpha, -y / (1 - self.alpha)) >= abs(z)] = _Piece.APEX
        piece[self._mean(x, y) >= abs(z)] = _Piece.INSIDE
        return piece

    def project(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        projection = np.where((piece == _Piece.INSIDE)[:, None], points, 0.0)
        boundary = np.flatnonzero(piece == _Piece.BOUNDARY)
        projection[boundary], _ = _decompose(points[boundary], self.alpha[boundary])
        return projection

    def _projection_derivative(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        blocks = np.where((piece == _Piece.INSIDE)[:, None, None], np.eye(3), 0.0)
        boundary = np.flatnonzero(piece == _Piece.BOUNDARY)
        blocks[boundary] = _derivative_on_boundary(points[boundary], self.alpha[boundary])
        return blocks

    def interior_point(self) -> Array:
        return np.array([1.0, 1.0, 0.0])

    def bounding_entries(self) -> Array:
        return np.array([True, True, False])

    def admissible_logs(self, logs: Array) -> Array:
        # Project onto the plane α log x + (1 - α) log y = log z.
        normal = np.column_stack([self.alpha, 1 - self.alpha, -np.ones(self.count)])
        return logs - normal * ((normal * logs).sum(axis=1) / (normal**2).sum(axis=1))[:, None]

    def admissible_bound(self, sizes: Array) -> Array:
        return np.column_stack(geometric_mean_bound(sizes[:, 0], sizes[:, 1], sizes[:, 2], self.alpha))

    def to_standard(self, dual: bool) -> Sparse:
        if not dual:
            return super().to_standard(dual)
        # (u, v, w) lies in K* exactly if (u / α, v / (1 - α), w) lies in K.
        factors = np.column_stack([1 / self.alpha, 1 / (1 - self.alpha), np.ones(self.count)])
        return sp.diags_array(factors.ravel(), format="csr")

    def for_clarabel(self) -> list[object]:
        return [clarabel.PowerConeT(float(alpha)) for alpha in self.alpha]

    def for_cvxpy(self, points: cp.Expression) -> list[cp.Constraint]:
        return [cp.PowCone3D(points[:, 0], points[:, 1], points[:, 2], self.alpha)]


def _decompose(points: Array, alpha: Array) -> tuple[Array, Array]:
    """The projection p onto the boundary and the normal `points - p`, each computed without cancellation.

    If p has the height r = |p_z|, optimality gives p_x (p_x - x) = α r (|z| - r), and likewise p_y with
    1 - α. The unknown is the logit of r / |z|, and the equation says that p is on the boundary.
    """
    x, y, z = points.T
    logit = np.zeros(len(points))
    has_height = np.flatnonzero(z)
    limit = np.full(len(has_height), _MAX_LOGIT)
    data = (array[has_height] for array in (x, y, abs(z), alpha))
    logit[has_height] = find_roots(_equation_for_logit, logit[has_height], -limit, limit, *data)
    height = z / (1 + np.exp(-logit))
    drop = z / (1 + np.exp(logit))
    x_product = alpha * height * drop
    y_product = (1 - alpha) * height * drop
    projection = np.column_stack([_positive_root(x, x_product), _positive_root(y, y_product), height])
    normal = np.column_stack([-_positive_root(-x, x_product), -_positive_root(-y, y_product), drop])
    return projection, normal


def _equation_for_logit(logit: Array, x: Array, y: Array, z: Array, alpha: Array) -> tuple[Array, Array]:
    """The equation log r - α log p_x - (1 - α) log p_y = 0 for z > 0, and its Newton step."""
    share = 1 / (1 + np.exp(-logit))
    rest = 1 / (1 + np.exp(logit))
    height = share * z
    value = np.zeros(len(logit))
    slope = rest
    for base, exponent in ((x, alpha), (y, 1 - alpha)):
        product = exponent * height * rest * z
        projected = _positive_root(base, product)
        value = value + exponent * np.log(height / projected)
        slope = slope - exponent * (rest - share) * product / (product + projected**2)
    return value, -value / slope


def _derivative_on_boundary(points: Array, alpha: Array) -> Array:
    projection, normal = _decompose(points, alpha)
    radius = row_norms(projection) + TINY
    distance = row_norms(normal) + TINY
    ray = projection / radius[:, None]
    normal = normal / distance[:, None]
    # The boundary's curvature across the ray is this, divided by the radius.
    unit_curvature = abs(normal / ray).prod(axis=1)
    # On an edge (z = 0), that is 0/0. Its limit depends on the exponent of the base that vanishes.
    exponent = np.where(ray[:, 0] < ray[:, 1], alpha, 1 - alpha)
    on_edge = np.select([exponent < 0.5, exponent > 0.5], [0.0, 1 / TINY], default=2.0)
    unit_curvature = np.where(np.isnan(unit_curvature), on_edge, unit_curvature)
    return boundary_derivative(ray, normal, radius / (radius + unit_curvature * distance))


def _positive_root(b: Array, c: Array) -> Array:
    """The root t >= 0 of t² = bt + c, for c >= 0, without cancellation."""
    larger_magnitude = (abs(b) + np.sqrt(b * b + 4 * c)) / 2
    return np.where(b >= 0, larger_magnitude, c / np.maximum(larger_magnitude, TINY))
