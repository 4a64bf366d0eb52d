"""The exponential cone."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import clarabel
import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.cones.base import SMALLEST_UNIT, ConeGroup, block_diagonal
from cvxvi.kkt.cones.nonsymmetric import (
    NonsymmetricCone,
    boundary_derivative,
    find_roots,
    row_dots,
    row_norms,
)
from cvxvi.tolerances import TINY

# The ranges of an exponent and of the ratio x/y, inside which nothing overflows.
_MAX_EXPONENT = 300.0
_MAX_RATIO = 1e17


class _Piece(IntEnum):
    """Where a point's projection lies."""

    APEX = 0
    CURVED_BOUNDARY = 1
    EDGE = 2  # x <= 0, y = 0 and z = 0
    FLAT_FACE = 3  # x <= 0, y = 0 and z > 0
    INSIDE = 4


@dataclass
class Exponential(NonsymmetricCone):
    """The closure of y exp(x/y - shift) <= z with y > 0, for the entries (x, y, z).

    x and y must share a unit. Giving z another unit changes `shift`, which is zero in the model itself.
    """

    shift: Array = field(default_factory=lambda: np.zeros(1))

    name = "exponential"

    def _projection_piece(self, points: Array) -> Array:
        x, y, z = points.T
        piece = np.full(len(points), _Piece.CURVED_BOUNDARY)
        has_flat_projection = (x <= 0) & (y <= 0)
        piece[has_flat_projection] = _Piece.EDGE
        piece[has_flat_projection & (z > 0)] = _Piece.FLAT_FACE
        piece[(x > 0) & (z < 0) & (x * np.exp(y / x - 1 + self.shift) <= -z)] = _Piece.APEX
        piece[(y > 0) & (z > 0) & (y * np.exp(x / y - self.shift) <= z)] = _Piece.INSIDE
        return piece

    def project(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        projection = _KEPT_ENTRIES.take(piece, axis=0) * points
        curved = np.flatnonzero(piece == _Piece.CURVED_BOUNDARY)
        projection[curved] = self._nearest_ray(points, curved).projection()
        return projection

    def _projection_derivative(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        blocks = _KEPT_ENTRIES[piece][:, :, None] * np.eye(3)
        curved = np.flatnonzero(piece == _Piece.CURVED_BOUNDARY)
        blocks[curved] = self._nearest_ray(points, curved).derivative()
        return blocks

    def _nearest_ray(self, points: Array, rows: Array) -> _NearestRay:
        return _NearestRay(points.take(rows, axis=0), np.broadcast_to(self.shift, len(points))[rows])

    def interior_point(self) -> Array:
        # (-1, y, 1) is inside K if y exp(-1/y) < exp(shift), and inside K* if y > shift - 1.
        y = (1 + abs(self.shift)) ** np.sign(self.shift)
        return np.column_stack([-np.ones_like(y), y, np.ones_like(y)])

    def bounding_entries(self) -> Array:
        return np.array([False, True, True])

    def admissible_logs(self, logs: Array) -> Array:
        shared = logs[:, :2].mean(axis=1)
        return np.column_stack([shared, shared, logs[:, 2]])

    def admissible_bound(self, sizes: Array) -> Array:
        shared = sizes[:, :2].max(axis=1)
        return np.maximum(np.column_stack([shared, shared, sizes[:, 2]]), SMALLEST_UNIT)

    def scaled(self, sizes: Array) -> ConeGroup:
        return Exponential(self.index, np.log(sizes[self.index[:, 0]] / sizes[self.index[:, 2]]))

    def to_standard(self, dual: bool) -> Sparse:
        shear = np.tile(np.eye(3), (self.count, 1, 1))
        if not dual:
            shear[:, 0, 1] = -self.shift
            return block_diagonal(shear)
        shear[:, 1, 0] = self.shift
        # With no shift, (u, v, w) lies in K* exactly if (u - v, -u, w) lies in K.
        return block_diagonal(np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]) @ shear)

    def for_clarabel(self) -> list[object]:
        return [clarabel.ExponentialConeT()] * self.count

    def for_cvxpy(self, points: cp.Expression) -> list[cp.Constraint]:
        return [cp.ExpCone(points[:, 0], points[:, 1], points[:, 2])]


# For each piece but the curved boundary, the entries that the projection keeps. It sets the others to zero.
_KEPT_ENTRIES = np.array([[0.0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 1], [1, 1, 1]])


class _NearestRay:
    """The ray of the curved boundary onto which each point projects.

    With ρ = x/y on the ray and E = exp(ρ - shift), the ray is (ρ, 1, E) and its normal is (E, (1 - ρ)E, -1).
    The point is a sum of positive multiples of the two. Its x and y give the multiples, and then its z gives
    one equation for ρ.
    """

    def __init__(self, points: Array, shift: Array) -> None:
        self._points = points
        entries = np.ascontiguousarray(points.T)
        x, y, z = entries / abs(entries).max(axis=0, initial=TINY)
        # Between these limits both multiples are positive.
        low = np.clip(np.where(x > 0, 1 - y / x, -np.inf), -_MAX_RATIO, _MAX_RATIO)
        high = np.clip(np.where(y > 0, x / y, np.inf), -_MAX_RATIO, _MAX_RATIO)
        margin = np.minimum((high - low) / 2, 1.0)
        start = np.clip(shift, low + margin, high - margin)
        pole = np.where(z > 0, low, high)
        self._rho = find_roots(_equation_for_ratio, start, low, high, x, y, z, shift, pole)
        self._log_E = self._rho - shift
        # The ray and the normal are divided by max(E, 1), so that they do not overflow.
        self._one = np.exp(-np.maximum(self._log_E, 0))
        self._E = np.exp(np.minimum(self._log_E, 0))
        self._ray = np.column_stack([self._rho * self._one, self._one, self._E])

    def projection(self) -> Array:
        multiple = np.maximum(row_dots(self._ray, self._points), 0) / row_dots(self._ray, self._ray)
        return multiple[:, None] * self._ray

    def derivative(self) -> Array:
        normal = np.column_stack([self._E, (1 - self._rho) * self._E, -self._one])
        ray_length = row_norms(self._ray)
        normal_length = row_norms(normal)
        ray = self._ray / ray_length[:, None]
        normal = normal / normal_length[:, None]
        radius = np.maximum(row_dots(ray, self._points), 0)
        distance = np.maximum(row_dots(normal, self._points), 0)
        # The boundary's curvature across the ray is this, divided by the radius.
        E = np.exp(np.clip(self._log_E, -_MAX_EXPONENT, _MAX_EXPONENT))
        unit_curvature = E * (ray_length / normal_length) ** 3
        return boundary_derivative(ray, normal, radius / (radius + unit_curvature * distance + TINY))


def _equation_for_ratio(
    rho: Array, x: Array, y: Array, z: Array, shift: Array, pole: Array
) -> tuple[Array, Array]:
    """The equation aE - b/E = c as ρ - shift - log E(ρ) = 0, where E(ρ) is its positive root for E.

    In this form it is nearly linear, but for a logarithmic pole at one end of the interval.
    """
    a = np.maximum((rho - 1) * x + y, TINY)
    b = np.maximum(x - rho * y, TINY)
    c = z * (rho * (rho - 1) + 1)
    radical = np.sqrt(c * c + 4 * a * b) + TINY
    half_sum = (abs(c) + radical) / 2
    E = np.where(c > 0, half_sum / a, b / half_sum)
    value = rho - shift - np.log(E)
    step = -value / (1 + (x * E + y / E - z * (2 * rho - 1)) / radical)
    # Towards the pole, this is the Newton step in the logarithm of the distance from it.
    gap = rho - pole
    return value, np.where(step * gap < 0, gap * np.expm1(step / gap), step)
