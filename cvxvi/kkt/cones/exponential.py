"""The exponential cone."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum

import clarabel
import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.cones.base import SMALLEST_UNIT, ConeGroup, block_diagonal
from cvxvi.kkt.cones.nonsymmetric import NonsymmetricCone, bisect, boundary_derivative, row_norms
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
    has_trace_entries = True

    def _projection_piece(self, points: Array) -> Array:
        x, y, z = points.T
        piece = np.full(len(points), _Piece.CURVED_BOUNDARY)
        has_flat_projection = (x <= 0) & (y <= 0)
        piece[has_flat_projection] = _Piece.EDGE
        piece[has_flat_projection & (z > 0)] = _Piece.FLAT_FACE
        piece[(x > 0) & (z < 0) & (x * np.exp(y / x - 1 + self.shift) <= -z)] = _Piece.APEX
        piece[(y > 0) & (z > 0) & (y * np.exp(x / y - self.shift) <= z)] = _Piece.INSIDE
        return piece

    def _boundary_ratio(self, points: Array) -> Array:
        """The ratio ρ = x/y at the projection, for the points that project onto the curved boundary.

        With E = exp(ρ - shift), such a point is a positive multiple of the ray (ρ, 1, E) plus one of the
        normal (E, (1 - ρ)E, -1). Its x and y give both multiples, and its z gives one equation for ρ.
        """
        x, y, z = points.T
        # On this interval both multiples are positive, and the equation's two sides cross once.
        low = np.maximum(np.where(x > 0, 1 - y / x, -np.inf), np.where(y < 0, x / y, -np.inf))
        high = np.minimum(np.where(x < 0, 1 - y / x, np.inf), np.where(y > 0, x / y, np.inf))

        def is_past_root(level: Array) -> Array:
            rho = np.sinh(level)
            E = np.exp(np.minimum(np.maximum(rho - self.shift, -_MAX_EXPONENT), _MAX_EXPONENT))
            return ((rho - 1) * x + y) * E - (x - rho * y) / E > z * (rho * (rho - 1) + 1)

        levels = np.arcsinh(np.clip([low, high], -_MAX_RATIO, _MAX_RATIO))
        return np.sinh(bisect(is_past_root, *levels))

    def _ray_and_normal(self, rho: Array) -> tuple[Array, Array]:
        """(ρ, 1, E) and (E, (1 - ρ)E, -1), both divided by max(E, 1) so that they do not overflow."""
        one = np.exp(-np.maximum(rho - self.shift, 0))
        E = np.exp(np.minimum(rho - self.shift, 0))
        return np.column_stack([rho * one, one, E]), np.column_stack([E, (1 - rho) * E, -one])

    def project(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        ray, _ = self._ray_and_normal(self._boundary_ratio(points))
        multiple = np.maximum(np.einsum("ij,ij->i", ray, points), 0) / np.einsum("ij,ij->i", ray, ray)
        is_curved = piece == _Piece.CURVED_BOUNDARY
        return np.where(is_curved[:, None], multiple[:, None] * ray, _KEPT_ENTRIES[piece] * points)

    def _projection_derivative(self, points: Array) -> Array:
        piece = self._projection_piece(points)
        rho = self._boundary_ratio(points)
        ray, normal = self._ray_and_normal(rho)
        ray_length = row_norms(ray)
        normal_length = row_norms(normal)
        ray = ray / ray_length[:, None]
        normal = normal / normal_length[:, None]
        radius = np.maximum(np.einsum("ij,ij->i", ray, points), 0)
        distance = np.maximum(np.einsum("ij,ij->i", normal, points), 0)
        # The boundary's curvature across the ray is this, divided by the radius.
        E = np.exp(np.clip(rho - self.shift, -_MAX_EXPONENT, _MAX_EXPONENT))
        unit_curvature = E * (ray_length / normal_length) ** 3
        curved = boundary_derivative(ray, normal, radius / (radius + unit_curvature * distance + TINY))
        is_curved = piece == _Piece.CURVED_BOUNDARY
        return np.where(is_curved[:, None, None], curved, _KEPT_ENTRIES[piece][:, :, None] * np.eye(3))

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
