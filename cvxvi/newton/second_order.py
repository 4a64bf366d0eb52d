"""The Newton system of a model with second-order cones, solved through its Schur complement.

Interior-point and semismooth steps both tie the step of a cone's multiplier z to that of its slack s by
Δz = -S Δs + constant. On each cone, S has two eigenvalues of its own and a third for all other directions.
So z is eliminated at once, which adds GᵀSG to the Jacobian and leaves a system with no cones. The t of an
epigraph |x| <= t is eliminated too, if no other row reads it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix, Sparse
from cvxvi.kkt import linear_solver
from cvxvi.kkt.dense import is_dense
from cvxvi.kkt.jordan import Algebra
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Linearization, System
from cvxvi.linalg.iterative import LinearMap

# The outer product of a row with more entries would be a large dense block, so it is kept in factors.
_MAX_ROW_ENTRIES = 60


@dataclass
class ConeMatrix:
    """A symmetric matrix S on the cones, in scaled variables, given by its eigenvalues.

    Attributes:
        frame: As rows, the first eigenvector of every cone, and then the second of every cone.
        special: Their eigenvalues, in that order.
        other: For each cone, the eigenvalue of all the directions orthogonal to those two.
    """

    frame: Sparse
    special: Array
    other: Array


@dataclass
class _Epigraphs:
    """The cones |x| <= t whose head is a multiple of one auxiliary t, which no other row reads.

    Attributes:
        cones: Their numbers.
        variables: The position of each t in w.
        coefficients: Its entry of G.
    """

    cones: Array
    variables: Array
    coefficients: Array

    @staticmethod
    def find(G: Sparse, head_rows: Array, is_rotated: Array, first_auxiliary: int) -> _Epigraphs:
        heads = G[head_rows]
        is_read_once = mx.column_counts(G) == 1
        is_read_once[:first_auxiliary] = False
        candidates = np.flatnonzero((mx.row_counts(heads) == 1) & ~is_rotated)
        cones = candidates[is_read_once[heads.indices[heads.indptr[candidates]]]]
        entries = heads.indptr[cones]
        return _Epigraphs(cones, heads.indices[entries], heads.data[entries])


class ConicSolver:
    """Solves Newton systems for one model. A vector on the cones has the coordinates `index` of w."""

    def __init__(self, system: System) -> None:
        groups = system.cones
        self.index = np.concatenate([group.index.ravel() for group in groups])
        self.algebra = Algebra(np.concatenate([np.full(group.count, group.dimension) for group in groups]))
        self._linear = LinearSolver()
        rotated_heads = np.concatenate([group.rotated_heads() for group in groups])
        is_rotated = np.isin(self.index[self.algebra.heads], rotated_heads)
        self._rotation = None
        if is_rotated.any():
            self._rotation = mx.sparse(sp.block_diag([group.to_standard(dual=True) for group in groups]))

        N = system.N
        G = mx.sparse(system.G.matrix)
        self._epigraphs = _Epigraphs.find(G, self.index[self.algebra.heads] - N, is_rotated, system.n)
        # Once an epigraph's head is gone, its two eigenvectors are opposite, and the first stands for both.
        count = self.algebra.count
        self._frame_rows = np.delete(np.arange(2 * count), count + self._epigraphs.cones)

        is_kept = ~system.in_cones
        is_kept[self._epigraphs.variables] = False
        self._kept = np.flatnonzero(is_kept)
        self._kept_rows = np.flatnonzero(is_kept[N:])
        G = G[:, is_kept[:N]]
        self._cone_G = mx.best_format(G[self.index - N])
        self._kept_G = ConstraintMatrix(mx.best_format(G[self._kept_rows]))

    @staticmethod
    def applies(system: System) -> bool:
        """Whether every cone is of second order, and holds the multipliers of rows with κ = 0."""
        return all(
            group.is_second_order
            and group.dimension > 1
            and group.index.min() >= system.N
            and not system.kappa[group.index - system.N].any()
            for group in system.cones
        )

    def rotate(self, values: Array) -> Array:
        """Map rotated cones 2ab >= |x|² to standard ones t >= |x|, or back: the map is its own inverse."""
        return values if self._rotation is None else self._rotation @ values

    def frame(self, standard: Array) -> Sparse:
        """The eigenvectors of a vector in the standard cones, as rows in the model's coordinates."""
        frame = self.algebra.frame(standard)
        return frame if self._rotation is None else frame @ self._rotation

    def factor(
        self, K: Linearization, diagonal: Array, S: ConeMatrix, free: Array, scale: Scale
    ) -> LinearMap:
        """Factor K + diag(diagonal) + S⁻¹. S may be singular, and `diagonal` is not read on the cones."""
        algebra = self.algebra
        kept = self._kept
        epigraphs = self._epigraphs.cones
        radii = self._epigraphs.variables
        heads = algebra.heads[epigraphs]
        unit = 1 / np.sqrt(scale.metric[self.index])
        G = mx.scaled(self._cone_G, unit)
        G_transposed = G.T
        width = G.shape[1]

        # S = diag(other) + frameᵀ diag(excess) frame.
        other = algebra.spread(S.other)
        excess = S.special - np.tile(S.other, 2)
        frame_transposed = S.frame.T

        def times_S(vector: Array) -> Array:
            return other * vector + frame_transposed @ (excess * (S.frame @ vector))

        # An epigraph's t is eliminated on the pivot (a + b) / 2 + d, where a and b are the two special
        # eigenvalues and d is t's own diagonal entry. That leaves (ab + d (a + b) / 2) / pivot along x.
        coefficients = self._epigraphs.coefficients * unit[heads]
        regularisation = linear_solver.SETTINGS.regularisation
        d = (diagonal[radii] + regularisation * scale.metric[radii]) / coefficients**2
        a, b = S.special.reshape(2, -1)[:, epigraphs]
        pivots = (a + b) / 2 + d
        weights = excess.copy()
        weights[epigraphs] = 2 * ((a * b + d * (a + b) / 2) / pivots - S.other[epigraphs])
        head_columns = times_S(algebra.identity)

        along_frame = mx.matmul(mx.sparse(S.frame[self._frame_rows]), G)
        terms = [(G, other), (along_frame, weights[self._frame_rows])]
        complement = Linearization(_add_outer_products(K, terms), self._kept_G, K.kappa[self._kept_rows])
        kept_scale = Scale(scale.columns[kept], scale.objective[kept], scale.blocks)
        solve_complement = self._linear.factor(complement, diagonal[kept], free[kept], kept_scale)

        def solve(rhs: Array) -> Array:
            # First find the steps of the heads and the multipliers with the kept coordinates fixed. S
            # magnifies rounding, so one computed product enters every equation, and its error cancels.
            multiplier_step = times_S(unit * rhs[self.index])
            head_step = np.zeros(algebra.count)
            head_step[epigraphs] = (rhs[radii] / coefficients - multiplier_step[heads]) / pivots
            multiplier_step += head_columns * algebra.spread(head_step)

            kept_rhs = rhs[kept]
            kept_rhs[:width] -= mx.matvec(G_transposed, multiplier_step)
            kept_step = solve_complement(kept_rhs)

            # Substitute back.
            row_step = mx.matvec(G, kept_step[:width])
            row_step[heads] = -algebra.tail_dot(head_columns, row_step)[epigraphs] / pivots
            step = np.empty(len(rhs))
            step[kept] = kept_step
            step[radii] = (head_step[epigraphs] + row_step[heads]) / coefficients
            step[self.index] = unit * (multiplier_step + times_S(row_step))
            return step

        return solve


def _add_outer_products(K: Linearization, terms: list[tuple[Matrix, Array]]) -> Jacobian:
    """J, padded with zeros, plus Aᵀ diag(weights) A for each term (A, weights)."""
    total = _dense_sum(K.J, terms) if is_dense(K) else _sparse_sum(K.J, terms)
    if K.J.product is not None:

        def product(vector: Array) -> Array:
            from_J = np.pad(K.J @ vector[: K.n], (0, len(vector) - K.n))
            return sum((A.T @ (weights * (A @ vector)) for A, weights in terms), from_J)

        total.product = product
    return total


def _dense_sum(J: Jacobian, terms: list[tuple[Matrix, Array]]) -> Jacobian:
    order = terms[0][0].shape[1]
    matrix = np.pad(J.dense(), (0, order - J.matrix.shape[0]))
    for A, weights in terms:
        A = mx.best_format(A)
        matrix += mx.dense(mx.product(mx.transposed(A), mx.scaled(A, weights)))
    return Jacobian(matrix)


def _sparse_sum(J: Jacobian, terms: list[tuple[Matrix, Array]]) -> Jacobian:
    A = mx.sparse(sp.vstack([mx.sparse(A) for A, _ in terms], format="csr"))
    weights = np.concatenate([weights for _, weights in terms])
    order = A.shape[1]
    factors = [(mx.padded(u, order, u.shape[1]), mx.padded(v, v.shape[0], order)) for u, v in J.factors]
    is_long = mx.row_counts(A) > _MAX_ROW_ENTRIES
    if is_long.any():
        right = mx.scaled(A[is_long], np.sqrt(abs(weights[is_long])))
        left = mx.sparse(mx.scaled(right, np.sign(weights[is_long])).T)
        factors.append((left, right))
        A = A[~is_long]
        weights = weights[~is_long]
    # The sum is formed as [A; I]ᵀ [diag(weights) A; J]. Adding J afterwards would copy the largest matrix.
    left = mx.sparse(sp.vstack([A, sp.eye_array(order, format="csr")], format="csr").T)
    matrix = left @ sp.vstack([mx.scaled(A, weights), mx.padded(J.matrix, order, order)], format="csr")
    matrix.sort_indices()
    return Jacobian(matrix, factors)
