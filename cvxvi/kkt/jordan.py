"""The Jordan algebras of half-lines and of second-order cones, for many cones on one flat vector.

A second-order cone is a head t followed by a tail x, with t >= |x|. Its identity is e = (1, 0), and its
product is (t, x) ∘ (s, y) = (ts + xᵀy, ty + sx). See Alizadeh and Goldfarb, "Second-order cone programming"
(2003).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.tolerances import TINY


class Orthant:
    """The algebra of a product of half-lines, in which each entry is its own eigenvalue."""

    def dot(self, a: Array, b: Array) -> Array:
        return a * b

    def times(self, a: Array, b: Array) -> Array:
        return a * b

    def times_identity(self, values: Array) -> Array:
        return values

    def map_eigenvalues(self, a: Array, function: Callable[[Array], Array]) -> Array:
        return function(a)


class Algebra:
    """The algebra of a product of second-order cones.

    Attributes:
        count: The number of cones.
        heads: The position of each cone's head in the flat vector.
        identity: e.
        signs: The diagonal of the reflection J, which is 1 at a head and -1 in a tail.
    """

    def __init__(self, sizes: Array) -> None:
        self.count = len(sizes)
        self._starts = np.concatenate([[0], np.cumsum(sizes)])
        self.heads = self._starts[:-1]
        self._cone_of_entry = np.repeat(np.arange(self.count), sizes)
        self.identity = self.times_identity(np.ones(self.count))
        self.signs = 2 * self.identity - 1
        self._in_tail = 1 - self.identity
        self._tail_sums = sp.csr_array((self._in_tail, np.arange(len(self.identity)), self._starts))
        # Cones of one size are summed as the rows of a matrix, in half the time.
        self._common_size = int(sizes[0]) if np.all(sizes == sizes[0]) else None

    def spread(self, values: Array) -> Array:
        """From one value for each cone to one for each entry."""
        return values.take(self._cone_of_entry)

    def tail_dot(self, a: Array, b: Array) -> Array:
        """For each cone, the inner product of the tails."""
        if self._common_size is None:
            return self._tail_sums @ (a * b)
        return mx.matvec((a * b).reshape(-1, self._common_size), self._in_tail[: self._common_size])

    def tail_norm(self, a: Array) -> Array:
        return np.sqrt(self.tail_dot(a, a))

    def dot(self, a: Array, b: Array) -> Array:
        """For each cone, the inner product."""
        return a[self.heads] * b[self.heads] + self.tail_dot(a, b)

    def eigenvalues(self, a: Array) -> tuple[Array, Array]:
        """The larger, t + |x|, and the smaller, t - |x|."""
        head = a[self.heads]
        radius = self.tail_norm(a)
        return head + radius, head - radius

    def determinant(self, a: Array) -> Array:
        larger, smaller = self.eigenvalues(a)
        return larger * smaller

    def frame(self, a: Array) -> Sparse:
        """As rows, the unit eigenvectors (1, x / |x|) / √2 of every cone, and then (1, -x / |x|) / √2."""
        tails = a * self._in_tail / self.spread(self.tail_norm(a) + TINY)
        entries = np.sqrt(0.5) * np.concatenate([self.identity + tails, self.identity - tails])
        columns = np.tile(np.arange(len(a)), 2)
        starts = np.concatenate([self.heads, len(a) + self._starts])
        return sp.csr_array((entries, columns, starts), shape=(2 * self.count, len(a)))

    def map_eigenvalues(self, a: Array, function: Callable[[Array], Array]) -> Array:
        """The vector with a's eigenvectors, and the function's values at a's eigenvalues."""
        first, second = map(function, self.eigenvalues(a))
        result = a * self.spread((first - second) / (2 * self.tail_norm(a) + TINY))
        result[self.heads] = (first + second) / 2
        return result

    def times_identity(self, values: Array) -> Array:
        """For each cone, its value times e."""
        result = np.zeros(len(self._cone_of_entry))
        result[self.heads] = values
        return result

    def times(self, a: Array, b: Array) -> Array:
        """The Jordan product a ∘ b."""
        result = self.spread(a[self.heads]) * b + self.spread(b[self.heads]) * a
        result[self.heads] = self.dot(a, b)
        return result


@dataclass
class NesterovTodd:
    """Nesterov and Todd's scaling of a pair z, s inside the cones: the W for which W z = W⁻¹ s = λ.

    W = η (2 w wᵀ - J)^½ on each cone, where w has determinant 1.

    Attributes:
        w: The normalised scaling point.
        eta: η, for each cone.
        scaled_point: λ.
        determinant: That of λ, for each cone.
    """

    algebra: Algebra
    w: Array
    eta: Array
    scaled_point: Array
    determinant: Array

    @staticmethod
    def of(algebra: Algebra, z: Array, s: Array) -> NesterovTodd:
        z_norm = np.sqrt(algebra.determinant(z))
        s_norm = np.sqrt(algebra.determinant(s))
        unit_z = z / algebra.spread(z_norm)
        unit_s = s / algebra.spread(s_norm)
        gamma = np.sqrt((1 + algebra.dot(unit_z, unit_s)) / 2)
        w = (unit_s + algebra.signs * unit_z) / algebra.spread(2 * gamma)

        # This form of λ = W z has no cancellation between large terms.
        z_head = unit_z[algebra.heads]
        s_head = unit_s[algebra.heads]
        norm = np.sqrt(z_norm * s_norm)
        factor = norm / (z_head + s_head + 2 * gamma)
        scaled_point = algebra.spread(factor * (gamma + z_head)) * unit_s
        scaled_point += algebra.spread(factor * (gamma + s_head)) * unit_z
        scaled_point[algebra.heads] = norm * gamma
        return NesterovTodd(algebra, w, np.sqrt(s_norm / z_norm), scaled_point, norm**2)

    def __matmul__(self, vector: Array) -> Array:
        algebra = self.algebra
        head = vector[algebra.heads]
        w_head = self.w[algebra.heads]
        tail_product = algebra.tail_dot(self.w, vector)
        result = vector + algebra.spread(head + tail_product / (1 + w_head)) * self.w
        result[algebra.heads] = w_head * head + tail_product
        return algebra.spread(self.eta) * result

    def divide(self, vector: Array) -> Array:
        """The a for which λ ∘ a is the vector."""
        algebra = self.algebra
        point = self.scaled_point
        point_head = point[algebra.heads]
        head = (point_head * vector[algebra.heads] - algebra.tail_dot(point, vector)) / self.determinant
        result = (vector - algebra.spread(head) * point) / algebra.spread(point_head)
        result[algebra.heads] = head
        return result

    def max_length(self, step: Array) -> float:
        """The largest α for which λ + α step lies in the cones."""
        algebra = self.algebra
        point = self.scaled_point
        point_head = point[algebra.heads]
        step_head = step[algebra.heads]
        norm = np.sqrt(self.determinant)
        # Apply the automorphism that maps λ to e. Then α is -1 over the step's least eigenvalue.
        head = (point_head * step_head - algebra.tail_dot(point, step)) / norm
        tail = step - algebra.spread((head + step_head) / (point_head + norm)) * point
        decrease = (algebra.tail_norm(tail) - head) / norm
        return float(1 / decrease.max(initial=0.0))
