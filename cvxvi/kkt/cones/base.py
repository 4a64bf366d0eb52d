"""What every kind of cone provides, and two helpers that several kinds share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse

SMALLEST_UNIT = 1e-100  # the unit of an entry whose size is zero; its square does not underflow


@dataclass
class ConeGroup(ABC):
    """Several cones of one kind and dimension. Each row of `index` lists the coordinates of one cone.

    Arguments and results that hold a number for each coordinate have the shape of `index`.
    A positive diagonal scaling is *admissible* if it maps the cone onto a cone of the same kind.
    """

    index: Array

    name: ClassVar[str]  # as in "the exponential cone"
    is_second_order: ClassVar[bool] = False

    @property
    def count(self) -> int:
        return self.index.shape[0]

    @property
    def dimension(self) -> int:
        return self.index.shape[1]

    @property
    def has_tiny_entries(self) -> bool:
        """Whether ordinary data can give one entry of a slack a far smaller size, as exp(-50) or (1e-6)²."""
        return False

    @property
    def description(self) -> str:
        """For messages."""
        return f"{self.name} cones of dimension {self.dimension}"

    # Projections

    @abstractmethod
    def project(self, points: Array) -> Array:
        """The Euclidean projection of each row onto K."""

    def project_dual(self, points: Array) -> Array:
        """The projection onto K*. This default serves self-dual cones."""
        return self.project(points)

    @abstractmethod
    def dual_projection_derivative(self, points: Array) -> Jacobian:
        """The exact derivative of `project_dual`, with a diagonal block for each cone.

        At a kink it is the limit from one side, which is an element of the B-subdifferential.
        """

    @abstractmethod
    def dual_projection_piece(self, points: Array) -> Array:
        """For each row, an integer that names the smooth piece of `project_dual` in which it lies."""

    @abstractmethod
    def interior_point(self) -> Array:
        """A point of moderate size inside both K and K*. It broadcasts to the shape of `index`."""

    # Entries

    @abstractmethod
    def bounding_entries(self) -> Array:
        """A mask over one cone's entries, true for those that bound the others, as t does in |x| <= t."""

    def radius_indices(self) -> Array:
        """The coordinate of t in each cone |x| <= t. Other cones have none."""
        return np.zeros(0, dtype=int)

    def rotated_heads(self) -> Array:
        """The coordinate of a in each cone |x|² <= 2ab, which that of b follows. Other cones have none."""
        return np.zeros(0, dtype=int)

    # Scaling

    @abstractmethod
    def admissible_logs(self, logs: Array) -> Array:
        """The logarithms of an admissible scaling that is near `exp(logs)`."""

    @abstractmethod
    def admissible_bound(self, sizes: Array) -> Array:
        """An admissible scaling that is at least `sizes`, and not much larger."""

    def scaled(self, sizes: Array) -> ConeGroup:
        """The cones of the scaled variables, in which multiplier i is divided by `sizes[i]`.

        `sizes` has an entry for each coordinate of the whole system, and must be admissible.
        """
        return self

    # Conic solvers

    def to_standard(self, dual: bool) -> Sparse:
        """The linear map from K, or from K* if `dual`, onto the standard cones that solvers take."""
        return sp.eye_array(self.index.size, format="csr")

    @abstractmethod
    def for_clarabel(self) -> list[object]:
        """The standard cones, as Clarabel names them."""

    @abstractmethod
    def for_cvxpy(self, points: cp.Expression) -> list[cp.Constraint]:
        """Constraints that put each row of `points` in the standard cone."""

    def dense_entries(self) -> int:
        """The entries of the dense blocks that these cones add to an interior-point solver's KKT matrix."""
        return self.count * self.dimension**2


def block_diagonal(blocks: Array) -> Sparse:
    """The matrix with `blocks[0]`, `blocks[1]`, ... on its diagonal."""
    count, height, width = blocks.shape
    columns = np.arange(count * width).reshape(count, 1, width)
    indices = np.broadcast_to(columns, blocks.shape).ravel()
    row_starts = width * np.arange(count * height + 1)
    matrix = sp.csr_array((blocks.ravel(), indices, row_starts), (count * height, count * width), copy=True)
    matrix.eliminate_zeros()
    return matrix


def geometric_mean_bound(a: Array, b: Array, mean: Array, alpha: Array | float) -> tuple[Array, Array, Array]:
    """Units (A, B, M) that are at least (a, b, mean) and satisfy M = A^α B^(1-α).

    If one of a and b is zero, its unit is chosen to meet the equation. Otherwise both grow by one factor.
    """
    are_both_zero = (a == 0) & (b == 0)
    a = np.where(are_both_zero, mean, a)
    b = np.where(are_both_zero, mean, b)
    a = np.fmax(np.where(a == 0, (mean / b ** (1 - alpha)) ** (1 / alpha), a), SMALLEST_UNIT)
    b = np.fmax(np.where(b == 0, (mean / a**alpha) ** (1 / (1 - alpha)), b), SMALLEST_UNIT)
    geometric_mean = a**alpha * b ** (1 - alpha)
    growth = np.maximum(mean / geometric_mean, 1.0)
    return growth * a, growth * b, growth * geometric_mean
