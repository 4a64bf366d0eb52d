"""The cone of positive semidefinite matrices."""

from __future__ import annotations

from dataclasses import dataclass

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.cones.base import SMALLEST_UNIT, ConeGroup, block_diagonal
from cvxvi.memory import require_memory
from cvxvi.tolerances import TINY

# The logarithms of the diagonal's units stay this close together. Eigenvalues are accurate only relative to
# the matrix's norm, so a wider scaling would magnify the rounding error of the small entries.
_MAX_LOG_SPREAD = 7.0
_BYTES_PER_DERIVATIVE_ENTRY = 48  # six arrays of doubles are alive at the peak


@dataclass
class Semidefinite(ConeGroup):
    """Symmetric matrices, each stored as its lower triangle by columns, with off-diagonal entries times √2.

    The dot product of two such vectors is the trace of the matrices' product, and the cone is self-dual.
    Entry k of the vector is entry (`rows[k]`, `cols[k]`) of the matrix, times `weights[k]`.
    """

    name = "semidefinite"

    def __post_init__(self) -> None:
        self.order = int(np.sqrt(2 * self.dimension))
        self.cols, self.rows = np.triu_indices(self.order)
        self._is_diagonal = self.rows == self.cols
        self.weights = np.where(self._is_diagonal, 1.0, np.sqrt(2))

    @property
    def description(self) -> str:
        return f"a semidefinite cone of order {self.order}"

    def _spectrum(self, points: Array) -> tuple[Array, Array]:
        """Each matrix's eigenvalues, and its eigenvectors as columns."""
        lower_triangles = np.zeros((len(points), self.order, self.order))
        lower_triangles[:, self.rows, self.cols] = np.nan_to_num(points) / self.weights
        return np.linalg.eigh(lower_triangles)

    def project(self, points: Array) -> Array:
        values, vectors = self._spectrum(points)
        matrices = (vectors * np.maximum(values, 0)[:, None, :]) @ vectors.mT
        return matrices[:, self.rows, self.cols] * self.weights

    def dual_projection_derivative(self, points: Array) -> Jacobian:
        # With eigenvectors q, the derivative has the eigenvectors qᵢqⱼᵀ + qⱼqᵢᵀ. Its eigenvalues are the
        # divided differences of max(·, 0) between λᵢ and λⱼ (the formula of Daleckii and Krein).
        require_memory(
            _BYTES_PER_DERIVATIVE_ENTRY * self.dense_entries(),
            f"The derivative of the projection onto {self.description}",
            "Use smaller matrices, or split the matrix into blocks.",
        )
        values, vectors = self._spectrum(points)
        i, j = self.rows, self.cols
        positive_parts = np.maximum(values, 0)
        differences = (positive_parts[:, i] + positive_parts[:, j]) / (
            abs(values[:, i]) + abs(values[:, j]) + TINY
        )
        at_rows = vectors[:, i]
        at_cols = vectors[:, j]
        basis = at_rows[:, :, i] * at_cols[:, :, j] + at_rows[:, :, j] * at_cols[:, :, i]
        basis *= np.outer(self.weights, self.weights) / 2
        blocks = (basis * differences[:, None, :]) @ basis.mT
        return Jacobian(blocks[0] if self.count == 1 else block_diagonal(blocks))

    def dual_projection_piece(self, points: Array) -> Array:
        values, _ = self._spectrum(points)
        return np.count_nonzero(values > 0, axis=1)

    def interior_point(self) -> Array:
        return self._is_diagonal.astype(float)

    def bounding_entries(self) -> Array:
        return self._is_diagonal

    def admissible_logs(self, logs: Array) -> Array:
        # The admissible scalings are X -> DXD for a diagonal D, so the diagonal's units fix the others.
        diagonal = logs[:, self._is_diagonal]
        median = np.median(diagonal, axis=1, keepdims=True)
        diagonal = np.clip(diagonal, median - _MAX_LOG_SPREAD, median + _MAX_LOG_SPREAD)
        return (diagonal[:, self.rows] + diagonal[:, self.cols]) / 2

    def admissible_bound(self, sizes: Array) -> Array:
        smallest = np.maximum(sizes.max(axis=1, keepdims=True) / np.exp(_MAX_LOG_SPREAD), SMALLEST_UNIT)
        diagonal = np.maximum(sizes[:, self._is_diagonal], smallest)
        units = np.sqrt(diagonal[:, self.rows] * diagonal[:, self.cols])
        growth = np.maximum((sizes / units).max(axis=1, keepdims=True), 1.0)
        return growth * units

    @property
    def _standard_order(self) -> Array:
        """The entries in the order of the lower triangle by rows, which is Clarabel's."""
        return np.lexsort((self.cols, self.rows))

    def to_standard(self, dual: bool) -> Sparse:
        positions = np.arange(self.index.size).reshape(self.index.shape)
        return super().to_standard(dual)[positions[:, self._standard_order].ravel()]

    def for_clarabel(self) -> list[object]:
        return [clarabel.PSDTriangleConeT(self.order)] * self.count

    def for_cvxpy(self, points: cp.Expression) -> list[cp.Constraint]:
        standard_position = np.argsort(self._standard_order)
        source = np.zeros((self.order, self.order), dtype=int)
        source[self.rows, self.cols] = standard_position
        source[self.cols, self.rows] = standard_position
        factors = 1 / self.weights[self._standard_order][source]
        unpack = sp.csr_array((factors.ravel(), (np.arange(source.size), source.ravel())))
        return [cp.reshape(unpack @ points[k], source.shape, order="F") >> 0 for k in range(self.count)]
