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

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array, Matrix
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.cones import Cones
from cvxvi.kkt.operator import Affine, Map

_LEAST_MARGIN = 1e-3  # from a bound, as a share of the bound, so that the margin is not lost in rounding
_HAIR = 1e-100  # nothing in any model's units, yet the first two derivatives of a root or a log are finite
_LAST_PLACE = 2.3e-16  # of a number that is not zero


def a_hair_from(values: Array, sides: Array | float) -> Array:
    return values + sides * np.where(np.isinf(values), 0.0, _HAIR + _LAST_PLACE * abs(values))


@dataclass
class Point:
    w: Array
    F: Array
    force: Array
    smooth: Array | None = None  # the gradient of phi's smooth terms

    @property
    def x(self) -> Array:
        return self.w[: len(self.F)]

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.force).all() and np.isfinite(self.w).all())


class Magnitudes:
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
        return sum((left @ (right @ vector) for left, right in self._factors), mx.times(self._matrix, vector))

    def transposed_times(self, vector: Array) -> Array:
        return sum(
            (right.T @ (left.T @ vector) for left, right in self._factors), mx.times(self._transpose, vector)
        )


def _pruned(matrix: Matrix) -> Matrix:
    matrix.eliminate_zeros()
    return matrix


class Coupling:
    """G, with what is derived from it once."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.T = matrix, matrix.T

    @cached_property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes(Jacobian(self.matrix))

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
    G: Coupling
    kappa: Array
    cones: Sequence[Cones] = ()

    def __post_init__(self) -> None:
        self.n, self.N = self.J.matrix.shape[0], self.G.matrix.shape[1]

    def __matmul__(self, vector: Array) -> Array:
        if len(vector) == self.n:
            return self.J @ vector
        u, z = vector[: self.N], vector[self.N :]
        top = mx.times(self.G.T, z)
        top[: self.n] += self.J @ u[: self.n]
        return np.concatenate([top, self.kappa * z - mx.times(self.G.matrix, u)])

    @cached_property
    def magnitudes(self) -> Magnitudes:
        return Magnitudes(self.J)

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of(self.J, self.G.matrix, self.cones)

    @cached_property
    def row_blocks(self) -> Blocks:
        return Blocks.of_rows(self.J, self.G.matrix, self.kappa, self.cones)

    @cached_property
    def counts(self) -> Array:
        """The number of entries in each row of the symmetrised |K|."""
        top = self.G.magnitudes.columns.copy()
        top[: self.n] += (self.magnitudes.rows + self.magnitudes.columns) / 2
        return np.maximum(np.concatenate([top, self.G.magnitudes.rows + (self.kappa > 0)]), 0.5)

    def reach(self, sizes: Array, symmetric: bool = True) -> Array:
        """|K| @ sizes, with |K| symmetrised by default."""
        u, z = sizes[: self.N], sizes[self.N :]
        own = self.magnitudes.times(u[: self.n])
        if symmetric:
            own = (own + self.magnitudes.transposed_times(u[: self.n])) / 2
        if len(sizes) == self.n:
            return own
        top = self.G.magnitudes.transposed_times(z)
        top[: self.n] += own
        return np.concatenate([top, self.kappa * z + self.G.magnitudes.times(u)])

    def transposed_reach(self, weights: Array) -> Array:
        """|K|ᵀ @ weights."""
        u, z = weights[: self.N], weights[self.N :]
        top = self.G.magnitudes.transposed_times(z)
        top[: self.n] += self.magnitudes.transposed_times(u[: self.n])
        return np.concatenate([top, self.kappa * z + self.G.magnitudes.times(u)])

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
    """`softening`, if set, maps z to a further term of the rows' force and to that term's derivative."""

    n: int
    F: Map
    smooth: Map | None
    p: Array
    G: Coupling
    h: Array
    kappa: Array
    lower: Array
    upper: Array
    cones: Sequence[Cones] = ()
    softening: Callable[[Array], tuple[Array, Array]] | None = None
    _recent: list[tuple[Array, Linearization]] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.N, self.size = len(self.p), len(self.lower)
        self.is_affine = (
            self.F.is_affine and (self.smooth is None or self.smooth.is_affine) and not self.softening
        )

    def at(self, w: Array, F: Array | None = None) -> Point:
        """Evaluate at a point of W. Pass F if it is known there."""
        x, z = w[: self.n], w[self.N :]
        F = self.F(x) if F is None else F
        top = self.p + mx.times(self.G.T, z)
        smooth = None if self.smooth is None else self.smooth(x)
        top[: self.n] += F if smooth is None else F + smooth
        bottom = self.h - mx.times(self.G.matrix, w[: self.N]) + self.kappa * z
        if self.softening is not None:
            bottom += self.softening(z)[0]
        return Point(w, F, np.concatenate([top, bottom]), smooth)

    def linearize(self, w: Array) -> Linearization:
        x = w[: self.n]
        read = w if self.softening else x  # all that the derivative depends on
        if self._recent and (self.is_affine or np.array_equal(self._recent[0][0], read)):
            return self._recent[0][1]
        J = self.F.jacobian(x)
        if self.smooth is not None:
            J = _sum(J, self.smooth.jacobian(x))
        kappa = self.kappa if self.softening is None else self.kappa + self.softening(w[self.N :])[1]
        self._recent[:] = [(read.copy(), Linearization(J, self.G, kappa, self.cones))]
        return self._recent[0][1]

    def inherit(self, other: System) -> None:
        """Share the last linearisation with a system whose force differs from this one by a constant."""
        self._recent = other._recent

    def project(self, v: Array, sizes: Array) -> Array:
        """The nearest point of W when coordinates are measured in `sizes`, which must suit the cones."""
        w = np.minimum(np.maximum(v, self.lower), self.upper)
        for cones in self.cones:
            unit = sizes[cones.index]
            w[cones.index] = unit * cones.in_units(sizes).project_dual(v[cones.index] / unit)
        return w

    def anchor(self, margins: Array | float = 1.0) -> Array:
        """A point inside the box that depends on nothing else: near the origin, and off every bound."""
        lower, upper = self.lower[: self.N], self.upper[: self.N]
        nearest = np.clip(0.0, lower, upper)
        margin = np.minimum((upper - lower) / 2, np.maximum(margins, _LEAST_MARGIN * abs(nearest)))
        u = np.clip(nearest, lower + margin, np.maximum(upper - margin, lower + margin))
        return np.concatenate([np.clip(u, lower, upper), np.zeros(self.size - self.N)])

    def without_forces(self) -> System:
        """The same constraints and kinks, with no F and no other term of phi."""
        zeros = np.zeros(self.n)
        return replace(self, F=Affine.diagonal(zeros, zeros, zeros), smooth=None, p=np.zeros(self.N))

    def resisted(self, point: Point) -> Array:
        """The coordinates that lie on a bound, with a force that presses them against it."""
        lower, upper = self.inner_bounds
        return (point.w <= lower) & (point.force >= 0) | (point.w >= upper) & (point.force <= 0)

    @cached_property
    def inner_bounds(self) -> tuple[Array, Array]:
        """A hair inside, which counts as on a bound, since F may have no value on the bound itself."""
        return a_hair_from(self.lower, 1.0), a_hair_from(self.upper, -1.0)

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
