"""The polyhedron Ax <= b, and the interior-quadratic distance D of the paper's (2.4).

With slacks l(x) = b - Ax, row weights w and coordinate weights e,

    D(y, x) = Σ w (½(l(y) - l(x))² + μ l(x) (rel_entr(l(y), l(x)) - l(y) + l(x))) + ½ Σ e (y - x)².

The paper has w = 1 and e = 0. At l(x) = 0 the entropy term takes its limit, which is zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.sparse.linalg import eigsh

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.scaling import Scale
from cvxvi.linalg.lu import lu
from cvxvi.model.instance import Instance
from cvxvi.tolerances import COMPUTED_ZERO, UNDERFLOW

DEFAULT_MU = 0.01  # the weight of the entropy term in the paper's Section 4


@dataclass(frozen=True)
class DistanceSettings:
    """The numbers behind the evaluation of D, and the tests on A."""

    # Below this relative change of a slack, the entropy's formula cancels and its series is exact.
    series_radius: float = 1e-4
    # The rank and the singular values of a matrix with more entries are found by sparse methods.
    max_dense_entries: float = 4e6
    # Unit columns count as dependent if their Gram matrix has a smaller pivot.
    min_pivot: float = 1e-10


_SETTINGS = DistanceSettings()


class Polyhedron:
    """The user's affine inequalities, as Ax <= b. The rows with several entries come first, then the bounds.

    Attributes:
        general: The `general_count` rows that have several entries.
        bound_columns, bound_coefficients: Bound i is the row `bound_coefficients[i] * x[bound_columns[i]]`.
        bound_counts: The number of bounds on each coordinate.
        lower, upper: The box that the bounds define.
    """

    def __init__(self, instance: Instance) -> None:
        rows = instance.rows
        is_bound = ~rows.fixes
        self.n = instance.layout.n
        self.general: Matrix = rows.G[instance.inequalities]
        self.general_count = self.general.shape[0]
        self.bound_columns = rows.cols[is_bound]
        self.bound_coefficients = rows.coef[is_bound]
        self.bound_counts = np.bincount(self.bound_columns, minlength=self.n)
        self.lower, self.upper = rows.bounds(self.n, is_bound)
        self.b = np.concatenate([rows.h[instance.inequalities], rows.rhs[is_bound]])

    def __matmul__(self, x: Array) -> Array:
        return np.concatenate([self.general @ x, self.bound_coefficients * x[self.bound_columns]])

    def slacks(self, x: Array) -> Array:
        """l(x), which is negative on the rows that x violates."""
        return self.b - self @ x

    def bound_rows(self, width: int) -> mx.Gather:
        """The bounds as a matrix with `width` columns."""
        return mx.Gather(self.bound_columns, self.bound_coefficients, width)

    @cached_property
    def A(self) -> Matrix:
        return mx.vstack([self.general, self.bound_rows(self.n)], self.n)

    @cached_property
    def squared_entries(self) -> Matrix:
        return self.A**2


@dataclass
class Distance:
    """D for one choice of μ and of the weights w and e."""

    polyhedron: Polyhedron
    mu: float
    row_weights: Array
    coordinate_weights: Array

    @staticmethod
    def unscaled(polyhedron: Polyhedron, mu: float) -> Distance:
        """The paper's D. If A lacks full rank, each coordinate with no bound gets the weight e = 1."""
        is_unbounded = polyhedron.bound_counts == 0
        coordinate_weights = np.zeros(polyhedron.n)
        if is_unbounded.any() and not _has_full_rank(polyhedron.general[:, np.flatnonzero(is_unbounded)]):
            coordinate_weights[is_unbounded] = 1.0
        return Distance(polyhedron, mu, np.ones(len(polyhedron.b)), coordinate_weights)

    @staticmethod
    def scaled(polyhedron: Polyhedron, mu: float, scale: Scale) -> Distance:
        """The paper's D for scaled variables and normalised rows, for which a step near 1 suits any model.

        The bounds on a coordinate share its weight in the scale's metric. If there are more general rows
        than coordinates, their weights shrink so that together they count as n rows.
        """
        metric = scale.metric[: polyhedron.n]
        rows_per_coordinate = max(1.0, polyhedron.general_count / polyhedron.n)
        general_weights = 1 / (polyhedron.general**2 @ (1 / metric)) / rows_per_coordinate
        shares = metric / np.maximum(polyhedron.bound_counts, 1)
        bound_weights = shares[polyhedron.bound_columns] / polyhedron.bound_coefficients**2
        coordinate_weights = np.where(polyhedron.bound_counts == 0, metric, 0.0)
        return Distance(polyhedron, mu, np.concatenate([general_weights, bound_weights]), coordinate_weights)

    @staticmethod
    def euclidean(polyhedron: Polyhedron, metric: Array) -> Distance:
        """½ Σ metric (y - x)², in which the rows of A play no part."""
        return Distance(polyhedron, 0.0, np.zeros(len(polyhedron.b)), metric)

    @cached_property
    def reads_slacks(self) -> bool:
        return bool(self.row_weights.any())

    @cached_property
    def diagonal(self) -> Array:
        """The diagonal of the Hessian of D's quadratic part."""
        return self.coordinate_weights + self.polyhedron.squared_entries.T @ self.row_weights

    def __call__(self, y: Array, x: Array) -> float:
        # With r = l(y)/l(x) - 1, a row's entropy term is l(x)² ((1 + r) log(1 + r) - r).
        slacks = np.maximum(self.polyhedron.slacks(x), 0.0)
        changes = -(self.polyhedron @ (y - x))
        r = np.maximum(changes / np.where(slacks**2 > UNDERFLOW, slacks, np.inf), -1.0)
        by_formula = slacks**2 * (special.xlog1py(1 + r, r) - r)
        by_series = (slacks * r) ** 2 * (1 / 2 - r / 6 + r**2 / 12)
        entropy = np.where(abs(r) < _SETTINGS.series_radius, by_series, by_formula)
        return self.norm(y - x) ** 2 / 2 + self.mu * float(self.row_weights @ entropy)

    def norm(self, move: Array) -> float:
        """The norm in D's quadratic part, which is ‖A move‖ in the paper."""
        of_rows = self.row_weights @ (self.polyhedron @ move) ** 2
        return float(np.sqrt(of_rows + self.coordinate_weights @ move**2))

    def smallest_singular_value(self) -> float:
        """The least `norm` of a unit vector, which is σ_min(A) in the paper."""
        if self.polyhedron.general_count == 0:
            return float(np.sqrt(self.diagonal.min()))
        A = mx.scaled(mx.sparse(self.polyhedron.A), np.sqrt(self.row_weights))
        hessian = sp.csc_array(A.T @ A + sp.diags_array(self.coordinate_weights))
        if self.polyhedron.n**2 <= _SETTINGS.max_dense_entries:
            eigenvalue = np.linalg.eigvalsh(hessian.toarray())[0]
        else:
            eigenvalue = eigsh(hessian, 1, sigma=0, return_eigenvectors=False)[0]
        return float(np.sqrt(max(eigenvalue, 0.0)))


def _has_full_rank(matrix: Matrix) -> bool:
    """Whether the columns are linearly independent."""
    height, width = matrix.shape
    lengths = np.sqrt((matrix**2).sum(axis=0))
    if height < width or not lengths.all():
        return False
    normalised = mx.scaled(matrix, cols=1 / lengths)
    if isinstance(normalised, np.ndarray) or height * width <= _SETTINGS.max_dense_entries:
        return bool(np.linalg.matrix_rank(mx.dense(normalised)) == width)
    # The shift keeps the factorisation from failing on a pivot of exactly zero.
    gram = mx.sparse(normalised.T @ normalised + COMPUTED_ZERO * sp.eye_array(width))
    pivots = lu(gram, pivoting="none").pivots()
    return bool(abs(pivots).min() > _SETTINGS.min_pivot)
