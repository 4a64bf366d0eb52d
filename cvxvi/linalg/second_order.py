"""The Newton system of a model with second-order cones, solved by eliminating the cones' multipliers.

Interior-point and semismooth steps both tie a cone's slack to its multiplier by a matrix with two special
directions, and one eigenvalue for all the others. So the multipliers can be solved for at once, and leave a
smaller system of the usual kind. The t of an epigraph |x| <= t goes with them, if nothing else reads it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.cones import SecondOrder
from cvxvi.kkt.jordan import Algebra
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Linearization, System
from cvxvi.linalg import dense
from cvxvi.linalg.dense import SHIFT, Solve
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
        self.sizes = np.concatenate([np.full(*cones.index.shape) for cones in system.cones])
        self.algebra, self._turn, self._linear = Algebra(self.sizes), None, LinearSolver()
        is_rotated = np.concatenate(
            [np.full(len(c.index), isinstance(c, SecondOrder) and c.rotated) for c in system.cones]
        )
        if is_rotated.any():
            self._turn = sp.block_diag([cones.to_standard(dual=True) for cones in system.cones], format="csr")

        # An epigraph's cone has a head that reads one auxiliary, which no other row reads.
        N, G = system.N, mx.sparse(system.G.matrix)
        heads, is_private = G[self.index[self.algebra.heads] - N], mx.column_counts(G) == 1
        is_private[: system.n] = False
        is_single = np.flatnonzero((mx.row_counts(heads) == 1) & ~is_rotated)
        self._epigraphs = is_single[is_private[heads.indices[heads.indptr[is_single]]]]
        entries = heads.indptr[self._epigraphs]
        self._radii, self._radius_slopes = heads.indices[entries], heads.data[entries]

        is_left = ~system.in_cones
        is_left[self._radii] = False
        self._rest, self._rows, G = np.flatnonzero(is_left), np.flatnonzero(is_left[N:]), G[:, is_left[:N]]
        self._G, self._G_rest = (
            mx.best_format(G[self.index - N]),
            ConstraintMatrix(mx.best_format(G[self._rows])),
        )
        # With no head, an epigraph's second special direction is the opposite of its first.
        self._directions = np.delete(np.arange(2 * len(self.sizes)), len(self.sizes) + self._epigraphs)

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
        at, rest, radii, epigraphs, algebra = (
            self.index,
            self._rest,
            self._radii,
            self._epigraphs,
            self.algebra,
        )
        unit, frame, frame_T = 1 / np.sqrt(scale.metric[at]), S.frame, S.frame.T
        other, excess = algebra.spread(S.other), S.special - np.tile(S.other, 2)
        G, heads = mx.scaled(self._G, unit), algebra.heads[epigraphs]
        G_T, width = G.T, G.shape[1]

        def stiffened(vector: Array) -> Array:
            return other * vector + frame_T @ (excess * (frame @ vector))

        # Eliminating t leaves the two special stiffnesses in series along x, if t itself has none.
        slopes = self._radius_slopes * unit[heads]
        own = (diagonal[radii] + SHIFT * scale.metric[radii]) / slopes**2
        first, second = S.special.reshape(2, -1)[:, epigraphs]
        pivots, head_columns = (first + second) / 2 + own, stiffened(algebra.identity)
        weights = excess.copy()
        weights[epigraphs] = 2 * ((first * second + own * (first + second) / 2) / pivots - S.other[epigraphs])

        parts = [(G, other), (frame[self._directions] @ G, weights[self._directions])]
        reduced = Linearization(_with_outer_products(K, width, parts), self._G_rest, K.kappa[self._rows])
        units = Scale(scale.columns[rest], scale.objective[rest], scale.blocks)
        solve_reduced = self._linear.factor(reduced, diagonal[rest], free[rest], units)

        def solve(rhs: Array) -> Array:
            # S magnifies rounding. The same product must enter every equation, so that its error cancels.
            step, offset, others = np.empty(len(rhs)), stiffened(unit * rhs[at]), rhs[rest]
            lifts = np.zeros(algebra.count)  # of the heads, while x stands still
            lifts[epigraphs] = (rhs[radii] / slopes - offset[heads]) / pivots
            offset += head_columns * algebra.spread(lifts)
            others[:width] -= mx.matvec(G_T, offset)
            step[rest] = found = solve_reduced(others)
            moves = mx.matvec(G, found[:width])
            moves[heads] = -algebra.tail_dot(head_columns, moves)[epigraphs] / pivots
            step[radii] = (lifts[epigraphs] + moves[heads]) / slopes
            step[at] = unit * (offset + stiffened(moves))
            return step

        return solve


def _with_outer_products(K: Linearization, N: int, parts: list[tuple[Matrix, Array]]) -> Jacobian:
    """J, padded to order N, plus Aᵀ diag(weights) A for each part."""
    n = K.n
    if dense.suits(K):
        matrix = np.zeros((N, N))
        matrix[:n, :n] = K.J.dense()
        for A, weights in parts:
            A = mx.best_format(A)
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
        # J joins the product, since adding it afterwards would copy the largest matrix of the solve.
        left = sp.vstack([A, sp.eye_array(N, format="csr")], format="csr")
        matrix = mx.sparse(left.T) @ sp.vstack(
            [mx.scaled(A, weights), mx.padded(K.J.matrix, N, N)], format="csr"
        )
        matrix.sort_indices()
        total = Jacobian(matrix, factors)
    if K.J.product is not None:

        def product(vector: Array) -> Array:
            own = np.pad(K.J @ vector[:n], (0, N - n))
            return sum((A.T @ (weights * (A @ vector)) for A, weights in parts), own)

        total.product = product
    return total
