"""The optimality conditions, as one complementarity problem in the primal-dual vector w = (u, z).

u is x followed by the auxiliaries of a cone form, and z has a multiplier for each row of G. With

    force(w) = (F(x) + smooth(x) + p + Gᵀz,  h - Gu + κz),

w is a solution when it lies in W, a box times dual cones, and -force(w) is normal to W at w. An equality
has a free z, an inequality z >= 0, a term c|a·x - b| of phi has -c <= z <= c, and a Huber term κ > 0 too.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.operator import Affine, Map

_LEAST_MARGIN = 1e-3  # from a bound, as a share of the bound, so that the margin is not lost in rounding
_HAIR = 1e-100  # nothing in any model's units, yet the first two derivatives of a root or a log are finite
_LAST_PLACE = 2.3e-16  # of a number that is not zero


def just_inside(values: Array, sides: Array | float) -> Array:
    return values + sides * np.where(np.isinf(values), 0.0, _HAIR + _LAST_PLACE * abs(values))


@dataclass
class Point:
    w: Array
    F: Array
    kkt_residual: Array
    smooth: Array | None = None  # the gradient of phi's smooth terms

    @property
    def x(self) -> Array:
        return self.w[: len(self.F)]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.kkt_residual).all() and np.isfinite(self.w).all())


class AbsoluteMatrix:
    """The absolute values of a matrix or a Jacobian, as products with vectors."""

    def __init__(self, source: Jacobian) -> None:
        self._matrix = abs(source.matrix)
        self._factors = [(abs(left), abs(right)) for left, right in source.factors]
        if isinstance(self._matrix, np.ndarray) and self._matrix.all():
            height, width = self._matrix.shape
            self.rows, self.columns = np.full(height, float(width)), np.full(width, float(height))
        else:
            self._matrix = self._matrix if isinstance(self._matrix, np.ndarray) else _pruned(self._matrix)
            self.rows, self.columns = mx.row_counts(self._matrix), mx.column_counts(self._matrix)
        self._transpose = self._matrix.T
        for left, right in self._factors:
            self.rows = self.rows + left.sign() @ mx.row_counts(right)
            self.columns = self.columns + right.sign().T @ mx.column_counts(left)

    def times(self, vector: Array) -> Array:
        return sum(
            (left @ (right @ vector) for left, right in self._factors), mx.matvec(self._matrix, vector)
        )

    def transposed_times(self, vector: Array) -> Array:
        return sum(
            (right.T @ (left.T @ vector) for left, right in self._factors), mx.matvec(self._transpose, vector)
        )


def _pruned(matrix: Matrix) -> Matrix:
    matrix.eliminate_zeros()
    return matrix


class ConstraintMatrix:
    """G, with what is derived from it once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.T = matrix, matrix.T

    @cached_property
    def absolute(self) -> AbsoluteMatrix:
        return AbsoluteMatrix(Jacobian(self.matrix))

    @cached_property
    def skew(self) -> Matrix:
        """[[0, Gᵀ], [-G, 0]]."""
        G, (rows, N) = mx.sparse(self.matrix), self.matrix.shape
        below = sp.csr_array((G.data, G.indices, np.pad(G.indptr, (N, 0))), shape=(N + rows, N + rows))
        return mx.sparse(below.T) - below


@dataclass
class Linearization:
    """The derivative of the force: K = [[J, Gᵀ], [-G, diag κ]]."""

    J: Jacobian
    G: ConstraintMatrix
    kappa: Array
    cones: Sequence[ConeGroup] = ()

    def __post_init__(self) -> None:
        self.n, self.N = self.J.matrix.shape[0], self.G.matrix.shape[1]

    def __matmul__(self, vector: Array) -> Array:
        if len(vector) == self.n:
            return self.J @ vector
        u, z = vector[: self.N], vector[self.N :]
        top = mx.matvec(self.G.T, z)
        top[: self.n] += self.J @ u[: self.n]
        return np.concatenate([top, self.kappa * z - mx.matvec(self.G.matrix, u)])

    @cached_property
    def absolute(self) -> AbsoluteMatrix:
        return AbsoluteMatrix(self.J)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.J, self.G.matrix, self.cones)

    @cached_property
    def row_blocks(self) -> Blocks:
        return Blocks.of_rows(self.J, self.G.matrix, self.kappa, self.cones)

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row of the symmetrised |K|."""
        top = self.G.absolute.columns.copy()
        top[: self.n] += (self.absolute.rows + self.absolute.columns) / 2
        return np.maximum(np.concatenate([top, self.G.absolute.rows + (self.kappa > 0)]), 0.5)

    def abs_matvec(self, vector: Array) -> Array:
        """|K| @ vector."""
        return self._abs_product(self.absolute.times(vector[: self.n]), vector)

    def symmetric_abs_matvec(self, vector: Array) -> Array:
        """(|K| + |K|ᵀ) @ vector / 2."""
        x = vector[: self.n]
        return self._abs_product((self.absolute.times(x) + self.absolute.transposed_times(x)) / 2, vector)

    def _abs_product(self, from_J: Array, vector: Array) -> Array:
        """The product with |K|, given the part of it that J contributes."""
        if len(vector) == self.n:
            return from_J
        u = vector[: self.N]
        z = vector[self.N :]
        top = self.G.absolute.transposed_times(z)
        top[: self.n] += from_J
        return np.concatenate([top, self.kappa * z + self.G.absolute.times(u)])

    def abs_rmatvec(self, weights: Array) -> Array:
        """|K|ᵀ @ weights."""
        u, z = weights[: self.N], weights[self.N :]
        top = self.G.absolute.transposed_times(z)
        top[: self.n] += self.absolute.transposed_times(u[: self.n])
        return np.concatenate([top, self.kappa * z + self.G.absolute.times(u)])

    def diagonal(self) -> Array:
        return np.concatenate([self.J.diagonal(), np.zeros(self.N - self.n), self.kappa])

    def explicit(self) -> Jacobian:
        """K as one sparse matrix, plus the low-rank factors of J."""
        size = self.N + len(self.kappa)
        if size**2 <= mx.SMALL:
            G, whole = mx.dense(self.G.matrix), np.diag(np.pad(self.kappa, (self.N, 0)))
            whole[: self.n, : self.n], whole[: self.N, self.N :] = self.J.dense(), G.T
            whole[self.N :, : self.N] = -G
            return Jacobian(mx.sparse(whole))
        matrix = mx.padded(self.J.matrix, size, size)
        if size > self.N:
            matrix = matrix + self.G.skew
        if self.kappa.any():
            matrix = matrix + sp.diags_array(np.pad(self.kappa, (self.N, 0)), format="csr")
        factors = [
            (mx.padded(u, size, u.shape[1]), mx.padded(v, v.shape[0], size)) for u, v in self.J.factors
        ]
        return Jacobian(matrix, factors)


@dataclass
class System:
    """`dual_term`, if set, maps z to a further term of the rows' force and to that term's derivative."""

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
    _recent: list[tuple[Array, Linearization]] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.N, self.size = len(self.p), len(self.lower)
        self.is_affine = (
            self.F.is_affine and (self.smooth is None or self.smooth.is_affine) and not self.dual_term
        )

    def at(self, w: Array, F: Array | None = None) -> Point:
        """Evaluate at a point of W. Pass F if it is known there."""
        x, z = w[: self.n], w[self.N :]
        F = self.F(x) if F is None else F
        top = self.p + mx.matvec(self.G.T, z)
        smooth = None if self.smooth is None else self.smooth(x)
        top[: self.n] += F if smooth is None else F + smooth
        bottom = self.h - mx.matvec(self.G.matrix, w[: self.N]) + self.kappa * z
        if self.dual_term is not None:
            bottom += self.dual_term(z)[0]
        return Point(w, F, np.concatenate([top, bottom]), smooth)

    def linearize(self, w: Array) -> Linearization:
        x = w[: self.n]
        read = w if self.dual_term else x  # all that the derivative depends on
        if self._recent and (self.is_affine or np.array_equal(self._recent[0][0], read)):
            return self._recent[0][1]
        J = self.F.jacobian(x)
        if self.smooth is not None:
            J = _sum(J, self.smooth.jacobian(x))
        kappa = self.kappa if self.dual_term is None else self.kappa + self.dual_term(w[self.N :])[1]
        self._recent[:] = [(read.copy(), Linearization(J, self.G, kappa, self.cones))]
        return self._recent[0][1]

    def share_linearization(self, other: System) -> None:
        """Share the last linearisation with a system whose force differs from this one by a constant."""
        self._recent = other._recent

    def project(self, v: Array, sizes: Array) -> Array:
        """The nearest point of W when coordinates are measured in `sizes`, which must suit the cones."""
        w = np.minimum(np.maximum(v, self.lower), self.upper)
        for cones in self.cones:
            unit = sizes[cones.index]
            w[cones.index] = unit * cones.scaled(sizes).project_dual(v[cones.index] / unit)
        return w

    def default_point(self, margins: Array | float = 1.0) -> Array:
        """A point inside the box that depends on nothing else: near the origin, and off every bound."""
        lower, upper = self.lower[: self.N], self.upper[: self.N]
        nearest = np.clip(0.0, lower, upper)
        margin = np.minimum((upper - lower) / 2, np.maximum(margins, _LEAST_MARGIN * abs(nearest)))
        u = np.clip(nearest, lower + margin, np.maximum(upper - margin, lower + margin))
        return np.concatenate([np.clip(u, lower, upper), np.zeros(self.size - self.N)])

    def constraints_only(self) -> System:
        """The same constraints and kinks, with no F and no other term of phi."""
        zeros = np.zeros(self.n)
        return replace(self, F=Affine.diagonal(zeros, zeros, zeros), smooth=None, p=np.zeros(self.N))

    def active_bounds(self, point: Point) -> Array:
        """The coordinates that lie on a bound, with a force that presses them against it."""
        lower, upper = self.inner_bounds
        return (point.w <= lower) & (point.kkt_residual >= 0) | (point.w >= upper) & (point.kkt_residual <= 0)

    @cached_property
    def inner_bounds(self) -> tuple[Array, Array]:
        """A hair inside, which counts as on a bound, since F may have no value on the bound itself."""
        return just_inside(self.lower, 1.0), just_inside(self.upper, -1.0)

    @cached_property
    def in_cones(self) -> Array:
        marks = np.zeros(self.size, dtype=bool)
        for cones in self.cones:
            marks[cones.index] = True
        return marks


def _sum(first: Jacobian, second: Jacobian) -> Jacobian:
    total = Jacobian.total([first, second], first.matrix.shape)
    if first.product is not None:
        total.product = lambda vector: first @ vector + second @ vector
    return total
