"""The Jordan algebra of a product of second-order cones of any sizes, on one flat vector.

Each cone is a head t followed by a tail x, with t >= |x|. A half-line is a cone with no tail. See Alizadeh
and Goldfarb, "Second-order cone programming" (2003).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix

_TINY = 1e-300  # stands for zero in a denominator


class Algebra:
    def __init__(self, sizes: Array) -> None:
        self.count, self._starts = len(sizes), np.concatenate([[0], np.cumsum(sizes)])
        self.heads, self.owners = self._starts[:-1], np.repeat(np.arange(len(sizes)), sizes)
        self.identity = np.zeros(len(self.owners))
        self.identity[self.heads] = 1.0
        self._is_tail, self.signs = 1 - self.identity, 2 * self.identity - 1
        self._tail_sums = sp.csr_array((self._is_tail, np.arange(len(self.owners)), self._starts))
        self._size = (
            int(sizes[0]) if np.all(sizes == sizes[0]) else None
        )  # a common one halves the time of sums

    def spread(self, values: Array) -> Array:
        """From one value for each cone to one for each coordinate."""
        return values.take(self.owners)

    def tail_dot(self, a: Array, b: Array) -> Array:
        if self._size is None:
            return self._tail_sums @ (a * b)
        return mx.matvec((a * b).reshape(-1, self._size), self._is_tail[: self._size])

    def dot(self, a: Array, b: Array) -> Array:
        return a[self.heads] * b[self.heads] + self.tail_dot(a, b)

    def eigenvalues(self, a: Array) -> tuple[Array, Array]:
        """The larger, t + |x|, and the smaller, t - |x|."""
        head, radius = a[self.heads], np.sqrt(self.tail_dot(a, a))
        return head + radius, head - radius

    def frame(self, a: Array) -> Matrix:
        """As rows, the unit eigenvectors (1, x / |x|) / √2 of every cone, and then (1, -x / |x|) / √2."""
        tails = a * self._is_tail / self.spread(np.sqrt(self.tail_dot(a, a)) + _TINY)
        numbers = np.sqrt(0.5) * np.concatenate([self.identity + tails, self.identity - tails])
        starts = np.concatenate([self.heads, len(a) + self._starts])
        return sp.csr_array((numbers, np.tile(np.arange(len(a)), 2), starts), shape=(2 * self.count, len(a)))

    def with_eigenvalues(self, a: Array, first: Array, second: Array) -> Array:
        """The vector with a's eigenvectors, and these in place of its larger and smaller eigenvalues."""
        result = a * self.spread((first - second) / (2 * np.sqrt(self.tail_dot(a, a)) + _TINY))
        result[self.heads] = (first + second) / 2
        return result

    def times_identity(self, values: Array) -> Array:
        result = np.zeros(len(self.owners))
        result[self.heads] = values
        return result

    def times(self, a: Array, b: Array) -> Array:
        result = self.spread(a[self.heads]) * b + self.spread(b[self.heads]) * a
        result[self.heads] = self.dot(a, b)
        return result


@dataclass
class Scaling:
    """Nesterov and Todd's W, for which W z = W⁻¹ s = `centre`. It is `gain` times the root of 2 w wᵀ - J."""

    algebra: Algebra
    w: Array
    gain: Array
    centre: Array
    determinant: Array  # of the centre

    @staticmethod
    def of(algebra: Algebra, z: Array, s: Array) -> Scaling:
        """Both must lie inside the cones."""
        z_norm, s_norm = (np.sqrt(np.multiply(*algebra.eigenvalues(a))) for a in (z, s))
        unit_z, unit_s = z / algebra.spread(z_norm), s / algebra.spread(s_norm)
        gamma = np.sqrt((1 + algebra.dot(unit_z, unit_s)) / 2)
        w = (unit_s + algebra.signs * unit_z) / algebra.spread(2 * gamma)
        # This form of W z has no cancellation between large terms.
        z_head, s_head = unit_z[algebra.heads], unit_s[algebra.heads]
        size = np.sqrt(z_norm * s_norm)
        share = size / (z_head + s_head + 2 * gamma)
        centre = (
            algebra.spread(share * (gamma + z_head)) * unit_s
            + algebra.spread(share * (gamma + s_head)) * unit_z
        )
        centre[algebra.heads] = size * gamma
        return Scaling(algebra, w, np.sqrt(s_norm / z_norm), centre, size**2)

    def __matmul__(self, vector: Array) -> Array:
        algebra, heads = self.algebra, self.algebra.heads
        w_head, along = self.w[heads], algebra.tail_dot(self.w, vector)
        result = vector + algebra.spread(vector[heads] + along / (1 + w_head)) * self.w
        result[heads] = w_head * vector[heads] + along
        return algebra.spread(self.gain) * result

    def over_centre(self, vector: Array) -> Array:
        """The a for which the centre times a is the vector."""
        algebra, centre, heads = self.algebra, self.centre, self.algebra.heads
        head = (centre[heads] * vector[heads] - algebra.tail_dot(centre, vector)) / self.determinant
        result = (vector - algebra.spread(head) * centre) / algebra.spread(centre[heads])
        result[heads] = head
        return result

    def room(self, *steps: Array) -> float:
        """The longest multiple of each step that keeps the centre inside the cones."""
        algebra, centre, heads = self.algebra, self.centre, self.algebra.heads
        centre_head, norm, steepest = centre[heads], np.sqrt(self.determinant), 0.0
        for step in steps:
            # Map the centre to the identity, and take the step's smaller eigenvalue there.
            step_head = step[heads]
            head = (centre_head * step_head - algebra.tail_dot(centre, step)) / norm
            tail = step - algebra.spread((head + step_head) / (centre_head + norm)) * centre
            steepest = ((np.sqrt(algebra.tail_dot(tail, tail)) - head) / norm).max(initial=steepest)
        return float(1 / steepest)
