"""The second-order cone, and its rotated form."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.cones.base import SMALLEST_UNIT, ConeGroup, block_diagonal, geometric_mean_bound
from cvxvi.tolerances import TINY

_ROOT_HALF = np.sqrt(0.5)
_MAX_DENSE_DIMENSION = 60  # in a larger cone, the derivative is kept as a diagonal plus a term of rank two


class _Spectrum(NamedTuple):
    """A point as `larger * larger_vector + smaller * smaller_vector`, with orthonormal vectors in K."""

    larger: Array
    smaller: Array
    larger_vector: Array
    smaller_vector: Array


@dataclass
class SecondOrder(ConeGroup):
    """|x| <= t for the entries (t, x). If `rotated`, it is |x|² <= 2ab with a, b >= 0 for (a, b, x).

    The rotated form lets a and b have different units. Both forms are self-dual.
    """

    rotated: bool = False

    name = "second-order"
    is_second_order = True

    @property
    def has_tiny_entries(self) -> bool:
        return self.rotated

    def _rotate(self, points: Array) -> Array:
        """Map the rotated form to the standard one, or back. The map is its own inverse."""
        if not self.rotated:
            return points
        a = points[:, :1]
        b = points[:, 1:2]
        return np.hstack([_ROOT_HALF * (a + b), _ROOT_HALF * (a - b), points[:, 2:]])

    def _spectrum(self, points: Array) -> _Spectrum:
        standard = self._rotate(points)
        t = standard[:, :1]
        norm = np.linalg.norm(standard[:, 1:], axis=1, keepdims=True)
        direction = standard[:, 1:] / np.maximum(norm, TINY)
        ones = np.ones_like(t)
        return _Spectrum(
            larger=_ROOT_HALF * (t + norm),
            smaller=_ROOT_HALF * (t - norm),
            larger_vector=self._rotate(_ROOT_HALF * np.hstack([ones, direction])),
            smaller_vector=self._rotate(_ROOT_HALF * np.hstack([ones, -direction])),
        )

    def project(self, points: Array) -> Array:
        larger, smaller, larger_vector, _ = self._spectrum(points)
        return np.where(smaller >= 0, points, np.maximum(larger, 0) * larger_vector)

    def dual_projection_derivative(self, points: Array) -> Jacobian:
        # Along each spectral vector, the derivative is that of max(·, 0) at its spectral value.
        # Orthogonal to both, it is the divided difference of max(·, 0) between the two values.
        larger, smaller, larger_vector, smaller_vector = self._spectrum(points)
        along = np.where(np.stack([larger > 0, smaller >= 0], axis=2), 1.0, 0.0)
        across = np.where(smaller >= 0, 1.0, np.maximum(larger, 0) / np.maximum(larger - smaller, TINY))
        frame = np.stack([larger_vector, smaller_vector], axis=2)
        weighted_frame = frame * (along - across[:, :, None])
        if self.dimension <= _MAX_DENSE_DIMENSION:
            blocks = across[:, :, None] * np.eye(self.dimension) + weighted_frame @ frame.mT
            return Jacobian(block_diagonal(blocks))
        diagonal = sp.diags_array(np.repeat(across, self.dimension), format="csr")
        return Jacobian(diagonal, [(block_diagonal(weighted_frame), block_diagonal(frame.mT))])

    def dual_projection_piece(self, points: Array) -> Array:
        spectrum = self._spectrum(points)
        return np.count_nonzero(np.hstack([spectrum.larger, spectrum.smaller]) > 0, axis=1)

    def interior_point(self) -> Array:
        return self.bounding_entries().astype(float)

    def bounding_entries(self) -> Array:
        return np.arange(self.dimension) < (2 if self.rotated else 1)

    def radius_indices(self) -> Array:
        return super().radius_indices() if self.rotated else self.index[:, 0]

    def rotated_heads(self) -> Array:
        return self.index[:, 0] if self.rotated else super().rotated_heads()

    @property
    def _has_one_unit(self) -> bool:
        """Whether only multiples of the identity are admissible. Otherwise x has the unit √(ab)."""
        return not self.rotated or self.dimension < 3

    def admissible_logs(self, logs: Array) -> Array:
        if self._has_one_unit:
            return np.broadcast_to(np.median(logs, axis=1, keepdims=True), logs.shape)
        level = (logs[:, 0] + logs[:, 1] + logs[:, 2:].min(axis=1)) / 3
        half_difference = (logs[:, 0] - logs[:, 1]) / 2
        return self._entries(level + half_difference, level - half_difference, level)

    def admissible_bound(self, sizes: Array) -> Array:
        if self._has_one_unit:
            return np.broadcast_to(np.maximum(sizes.max(axis=1, keepdims=True), SMALLEST_UNIT), sizes.shape)
        return self._entries(*geometric_mean_bound(sizes[:, 0], sizes[:, 1], sizes[:, 2:].max(axis=1), 0.5))

    def _entries(self, a: Array, b: Array, x: Array) -> Array:
        """Rows (a, b, x, ..., x)."""
        return np.column_stack([a, b, np.repeat(x[:, None], self.dimension - 2, axis=1)])

    def to_standard(self, dual: bool) -> Sparse:
        if not self.rotated:
            return super().to_standard(dual)
        head = sp.csr_array(_ROOT_HALF * np.array([[1, 1], [1, -1]]))
        rotation = sp.block_diag([head, sp.eye_array(self.dimension - 2, format="csr")])
        return sp.csr_array(sp.kron(sp.eye_array(self.count), rotation, format="csr"))

    def for_clarabel(self) -> list[object]:
        return [clarabel.SecondOrderConeT(self.dimension)] * self.count

    def for_cvxpy(self, points: cp.Expression) -> list[cp.Constraint]:
        if self.dimension == 1:
            return [points >= 0]
        return [cp.SOC(points[:, 0], points[:, 1:], axis=1)]

    def dense_entries(self) -> int:
        return 0  # solvers keep the block as a diagonal plus a term of rank two
