"""The Newton system of a model with second-order cones, solved by eliminating the cones' multipliers.

Interior-point and semismooth steps both tie a cone's slack to its multiplier by a matrix with two special
directions, and one eigenvalue for all the others. So the multipliers can be solved for at once, and leave a
smaller system of the usual kind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array, Matrix
from cvxvi.kkt.cones import SecondOrder
from cvxvi.kkt.jordan import Algebra
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Coupling, Linearization, System
from cvxvi.linalg import dense
from cvxvi.linalg.dense import Solve
from cvxvi.linalg.solver import LinearSolver

_LONGEST_ROW = 60  # the outer product of a longer row is kept in factors


@dataclass
class Stiffness:
    """A symmetric matrix S on the cones, in natural units: a multiplier falls by S times its slack's rise.

    The rows of `frame` are each cone's first special direction, and then each one's second. The `special`
    eigenvalues are in that order, and each cone has one `other` for its remaining directions.
    """

    frame: Matrix
    special: Array
    other: Array


class ConicSolver:
    """The cones' coordinates are taken in the order of `index`."""

    def __init__(self, system: System) -> None:
        self.index = np.concatenate([cones.index.ravel() for cones in system.cones])
        self._rest = np.flatnonzero(~system.in_cones)
        self._rows, G = self._rest[system.N :] - system.N, system.G.matrix
        self._G, self._G_rest = mx.natural(G[self.index - system.N]), Coupling(G[self._rows])
        self._linear = LinearSolver()
        self.sizes = np.concatenate([np.full(*cones.index.shape) for cones in system.cones])
        self.algebra, self._turn = Algebra(self.sizes), None
        if any(isinstance(cones, SecondOrder) and cones.rotated for cones in system.cones):
            self._turn = sp.block_diag([cones.to_standard(dual=True) for cones in system.cones], format="csr")

    @staticmethod
    def applies(system: System) -> bool:
        """Whether every cone is of second order, and holds multipliers of plain rows."""
        return all(
            isinstance(cones, SecondOrder)
            and cones.index.shape[1] > 1
            and cones.index.min() >= system.N
            and not system.kappa[cones.index - system.N].any()
            for cones in system.cones
        )

    def turned(self, values: Array) -> Array:
        """From the model's cones in natural units to standard ones, or back. Later entries are kept."""
        if self._turn is None:
            return values
        return np.concatenate([self._turn @ values[: len(self.index)], values[len(self.index) :]])

    def frame(self, standard: Array) -> Matrix:
        """The eigenvectors of a standard vector, in the model's coordinates."""
        frame = self.algebra.frame(standard)
        return frame if self._turn is None else frame @ self._turn

    def factor(self, K: Linearization, diagonal: Array, S: Stiffness, free: Array, scale: Scale) -> Solve:
        """Solve (K + diag(diagonal) + S⁻¹) Δ = rhs. S may be singular, and the diagonal skips the cones."""
        at, rest, N = self.index, self._rest, K.N
        unit, frame, frame_T = 1 / np.sqrt(scale.stiffness[at]), S.frame, S.frame.T
        other, excess = self.algebra.spread(S.other), S.special - np.tile(S.other, 2)
        G = mx.scaled(self._G, unit)
        G_T = G.T

        def stiffened(vector: Array) -> Array:
            return other * vector + frame_T @ (excess * (frame @ vector))

        J = _with_outer_products(K, [(G, other), (frame @ G, excess)])
        reduced = Linearization(J, self._G_rest, K.kappa[self._rows])
        units = Scale(scale.sizes[rest], scale.energy[rest], scale.blocks)
        solve_reduced = self._linear.factor(reduced, diagonal[rest], free[rest], units)

        def solve(rhs: Array) -> Array:
            # S magnifies rounding. The same product must enter both equations, so that its error cancels.
            step, offset, others = np.empty(len(rhs)), stiffened(unit * rhs[at]), rhs[rest]
            others[:N] -= mx.times(G_T, offset)
            step[rest] = solve_reduced(others)
            step[at] = unit * (offset + stiffened(mx.times(G, step[:N])))
            return step

        return solve


def _with_outer_products(K: Linearization, parts: list[tuple[Matrix, Array]]) -> Jacobian:
    """J, padded with the auxiliaries, plus Aᵀ diag(weights) A for each part."""
    N, n = K.N, K.n
    if dense.suits(K):
        matrix = np.zeros((N, N))
        matrix[:n, :n] = K.J.dense()
        for A, weights in parts:
            A = mx.natural(A)
            matrix += mx.dense(mx.product(A.T, mx.scaled(A, weights)))
        total = Jacobian(matrix)
    else:
        A = sp.vstack([mx.sparse(A) for A, _ in parts], format="csr")
        weights = np.concatenate([weights for _, weights in parts])
        factors = [(mx.padded(u, N, u.shape[1]), mx.padded(v, v.shape[0], N)) for u, v in K.J.factors]
        if (is_long := mx.row_counts(A) > _LONGEST_ROW).any():
            right = mx.scaled(A[is_long], np.sqrt(abs(weights[is_long])))
            factors.append((mx.sparse(mx.scaled(right, np.sign(weights[is_long])).T), right))
            A, weights = A[~is_long], weights[~is_long]
        products = mx.sparse(A.T) @ mx.scaled(A, weights)
        products.sort_indices()
        total = Jacobian(products + mx.padded(K.J.matrix, N, N), factors)
    if K.J.product is not None:

        def product(vector: Array) -> Array:
            own = np.pad(K.J @ vector[:n], (0, N - n))
            return sum((A.T @ (weights * (A @ vector)) for A, weights in parts), own)

        total.product = product
    return total
