"""The KKT conditions, as one complementarity problem in the primal-dual vector w = (u, z).

u is x followed by the auxiliary variables of a cone form, and z has a multiplier for each row of G. The KKT
residual is

    r(w) = (F(x) + smooth(x) + p + Gᵀz,  h - Gu + κz),

and w is a solution when it lies in W, a box times dual cones, and -r(w) is normal to W at w. An equality has
a free z and an inequality z >= 0. A term c|a·x - b| of phi has -c <= z <= c, and a Huber term also has κ > 0.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix, Sparse
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.operator import Affine, Map
from cvxvi.tolerances import EPSILON

# The default point is at least this share of a bound's size away from it, so that rounding keeps the margin.
_MIN_RELATIVE_MARGIN = 1e-3
# This distance is negligible in any units, yet two derivatives of a root or a logarithm are finite there.
_NEGLIGIBLE_DISTANCE = 1e-100


def just_inside(values: Array, sides: Array | float) -> Array:
    """Move each finite value by a negligible distance that survives rounding: up for side 1, down for -1."""
    return values + sides * np.where(np.isinf(values), 0.0, _NEGLIGIBLE_DISTANCE + EPSILON * abs(values))


@dataclass
class Point:
    """A point w with F(x), the KKT residual r(w) and, if phi has smooth terms, their gradient."""

    w: Array
    F: Array
    kkt_residual: Array
    smooth: Array | None = None

    @property
    def x(self) -> Array:
        return self.w[: len(self.F)]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.kkt_residual).all() and np.isfinite(self.w).all())


class ConstraintMatrix:
    """G, with the matrices that are derived from it once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self.T: Array | sp.csc_array = matrix.T

    @cached_property
    def absolute(self) -> Jacobian:
        """|G|."""
        return abs(Jacobian(self.matrix))

    @cached_property
    def skew(self) -> Sparse:
        """[[0, Gᵀ], [-G, 0]]."""
        G = mx.sparse(self.matrix)
        size = sum(G.shape)
        row_starts = np.pad(G.indptr, (G.shape[1], 0))
        below_diagonal = sp.csr_array((G.data, G.indices, row_starts), shape=(size, size))
        return mx.sparse(below_diagonal.T) - below_diagonal


@dataclass
class Linearization:
    """The Jacobian of the KKT residual, K = [[J, Gᵀ], [-G, diag κ]]. J is n by n, and G has N columns."""

    J: Jacobian
    G: ConstraintMatrix
    kappa: Array
    cones: Sequence[ConeGroup] = ()

    def __post_init__(self) -> None:
        self.n = self.J.shape[0]
        self.N = self.G.matrix.shape[1]
        self.size = self.N + len(self.kappa)
        self._explicit: Jacobian | None = None

    def __matmul__(self, vector: Array) -> Array:
        if self.size == self.n:
            return self.J @ vector
        u = vector[: self.N]
        z = vector[self.N :]
        top = mx.matvec(self.G.T, z)
        top[: self.n] += self.J @ u[: self.n]
        return np.concatenate([top, self.kappa * z - mx.matvec(self.G.matrix, u)])

    @cached_property
    def absolute(self) -> Jacobian:
        """|J|."""
        return abs(self.J)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.J, self.G.matrix, self.cones)

    @cached_property
    def row_blocks(self) -> Blocks:
        return Blocks.of_rows(self.J, self.G.matrix, self.kappa, self.cones)

    @cached_property
    def counts(self) -> Array:
        """The mean number of entries in row i and column i of K. It is 1/2 where both are empty."""
        top = self.G.absolute.column_counts.copy()
        top[: self.n] += (self.absolute.row_counts + self.absolute.column_counts) / 2
        bottom = self.G.absolute.row_counts + np.sign(self.kappa)
        return np.maximum(np.concatenate([top, bottom]), 0.5)

    def abs_matvec(self, vector: Array) -> Array:
        """|K| @ vector."""
        return self._abs_product(self.absolute @ vector[: self.n], vector)

    def abs_rmatvec(self, vector: Array) -> Array:
        """|K|ᵀ @ vector."""
        return self._abs_product(self.absolute.T @ vector[: self.n], vector)

    def symmetric_abs_matvec(self, vector: Array) -> Array:
        """(|K| + |K|ᵀ) @ vector / 2."""
        x = vector[: self.n]
        return self._abs_product((self.absolute @ x + self.absolute.T @ x) / 2, vector)

    def _abs_product(self, from_J: Array, vector: Array) -> Array:
        """The product with |K|, given the part of it that J contributes. The rest of |K| is symmetric."""
        if self.size == self.n:
            return from_J
        u = vector[: self.N]
        z = vector[self.N :]
        top = self.G.absolute.T @ z
        top[: self.n] += from_J
        return np.concatenate([top, self.kappa * z + self.G.absolute @ u])

    def diagonal(self) -> Array:
        return np.concatenate([self.J.diagonal(), np.zeros(self.N - self.n), self.kappa])

    def explicit(self) -> Jacobian:
        """K as one sparse matrix, plus the low-rank factors of J. It is assembled once."""
        if self._explicit is None:
            is_small = self.size**2 <= mx.STORAGE.small_size
            self._explicit = Jacobian(mx.sparse(self.dense())) if is_small else self._assemble_sparse()
        return self._explicit

    def dense(self) -> Array:
        """K as one array. It may be J's own, so do not write to it."""
        if self.size == self.n:
            return self.J.dense()
        G = mx.dense(self.G.matrix)
        K = np.diag(np.concatenate([np.zeros(self.N), self.kappa]))
        K[: self.n, : self.n] = self.J.dense()
        K[: self.N, self.N :] = G.T
        K[self.N :, : self.N] = -G
        return K

    def _assemble_sparse(self) -> Jacobian:
        size = self.size
        matrix = mx.padded(self.J.matrix, size, size)
        if size > self.N:
            matrix = matrix + self.G.skew
        if self.kappa.any():
            matrix = matrix + mx.sparse(mx.Gather.diagonal(np.pad(self.kappa, (self.N, 0))))
        factors = [
            (mx.padded(U, size, U.shape[1]), mx.padded(V, V.shape[0], size)) for U, V in self.J.factors
        ]
        return Jacobian(matrix, factors)


@dataclass
class _LastLinearization:
    """The latest K, and the part of w on which it depends."""

    at: Array | None = None
    K: Linearization | None = None


@dataclass
class System:
    """The data of the KKT conditions, under the names of the module's docstring.

    Attributes:
        n: The length of x. u has the length `N`, and w the length `size`.
        smooth: The gradient of phi's smooth terms, if it has any.
        lower, upper: The bounds of w. They are infinite for the multipliers that lie in a cone.
        dual_term: If set, it maps z to a further term of the lower part of r, and to its derivative.
    """

    n: int
    F: Map
    smooth: Map | None
    p: Array
    G: ConstraintMatrix
    h: Array
    kappa: Array
    lower: Array
    upper: Array
    cones: Sequence[ConeGroup] = ()
    dual_term: Callable[[Array], tuple[Array, Array]] | None = None
    _last: _LastLinearization = field(init=False, default_factory=_LastLinearization)

    def __post_init__(self) -> None:
        self.N = len(self.p)
        self.size = len(self.lower)
        has_affine_gradient = self.smooth is None or self.smooth.is_affine
        self.is_affine = self.F.is_affine and has_affine_gradient and self.dual_term is None

    def at(self, w: Array, F: Array | None = None) -> Point:
        """Evaluate at a point of W. Pass F(x) if it is known."""
        x = w[: self.n]
        z = w[self.N :]
        if F is None:
            F = self.F(x)
        smooth = None if self.smooth is None else self.smooth(x)
        gradient = F if smooth is None else F + smooth
        if self.size == self.n:
            return Point(w, F, self.p + gradient, smooth)
        top = self.p + mx.matvec(self.G.T, z)
        top[: self.n] += gradient
        bottom = self.h - mx.matvec(self.G.matrix, w[: self.N]) + self.kappa * z
        if self.dual_term is not None:
            bottom += self.dual_term(z)[0]
        return Point(w, F, np.concatenate([top, bottom]), smooth)

    def linearize(self, w: Array) -> Linearization:
        """The Jacobian of the KKT residual at w. It is the same object for as long as it has not changed."""
        x = w[: self.n]
        at = x if self.dual_term is None else w
        last = self._last
        if last.K is not None and last.at is not None and (self.is_affine or np.array_equal(last.at, at)):
            return last.K
        J = self.F.jacobian(x)
        if self.smooth is not None:
            J = J + self.smooth.jacobian(x)
        kappa = self.kappa
        if self.dual_term is not None:
            kappa = kappa + self.dual_term(w[self.N :])[1]
        last.at = at.copy()
        last.K = Linearization(J, self.G, kappa, self.cones)
        return last.K

    def with_data(self, F: Map, h: Array) -> System:
        """The system with another F and h. What follows from W alone is not computed again."""
        other = replace(self, F=F, h=h)
        other.inner_bounds = self.inner_bounds
        other.in_cones = self.in_cones
        return other

    def share_linearization(self, other: System) -> None:
        """Share the last linearisation with a system whose KKT residual differs by a constant."""
        self._last = other._last

    def project(self, v: Array, sizes: Array) -> Array:
        """The nearest point of W in the norm ‖v / sizes‖. The cones must allow that scaling."""
        w = np.minimum(np.maximum(v, self.lower), self.upper)
        for group in self.cones:
            scaling = sizes[group.index]
            w[group.index] = scaling * group.scaled(sizes).project_dual(v[group.index] / scaling)
        return w

    def default_point(self, margins: Array | float = 1.0) -> Array:
        """The u nearest the origin that is `margins` inside its bounds, or midway between them, and z = 0."""
        lower = self.lower[: self.N]
        upper = self.upper[: self.N]
        nearest = np.clip(0.0, lower, upper)
        margin = np.minimum((upper - lower) / 2, np.maximum(margins, _MIN_RELATIVE_MARGIN * abs(nearest)))
        u = np.clip(nearest, lower + margin, np.maximum(upper - margin, lower + margin))
        return np.concatenate([np.clip(u, lower, upper), np.zeros(self.size - self.N)])

    def constraints_only(self) -> System:
        """The same constraints and kinks, with no F and no other term of phi."""
        zeros = np.zeros(self.n)
        return replace(self, F=Affine.diagonal(zeros, zeros, zeros), smooth=None, p=np.zeros(self.N))

    def active_bounds(self, point: Point) -> Array:
        """Mark the coordinates that lie on a bound, where the KKT residual has the sign that it allows."""
        lower, upper = self.inner_bounds
        is_at_lower = (point.w <= lower) & (point.kkt_residual >= 0)
        is_at_upper = (point.w >= upper) & (point.kkt_residual <= 0)
        return is_at_lower | is_at_upper

    @cached_property
    def inner_bounds(self) -> tuple[Array, Array]:
        """The values just inside the bounds. They count as on a bound, where F itself may have no value."""
        return just_inside(self.lower, 1.0), just_inside(self.upper, -1.0)

    @cached_property
    def in_cones(self) -> Array:
        """Mark the multipliers that lie in a cone."""
        marks = np.zeros(self.size, dtype=bool)
        for group in self.cones:
            marks[group.index] = True
        return marks
