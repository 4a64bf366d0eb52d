"""Factors a dense KKT matrix, after eliminating multipliers by a Schur complement."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Linearization
from cvxvi.linalg.iterative import LinearMap
from cvxvi.linalg.lu import lu
from cvxvi.memory import require_memory


@dataclass(frozen=True)
class DenseSettings:
    """When the KKT matrix counts as dense, and which multipliers are eliminated.

    Attributes:
        small_order: Up to this order, LAPACK takes less time than the overhead of a sparse factorisation.
        min_density: The factors of a matrix with this share of its entries fill in completely.
        min_pivot: Eliminating a multiplier with a smaller diagonal entry would lose too many digits.
    """

    small_order: int = 150
    min_density: float = 1 / 16
    min_pivot: float = 1e-6


SETTINGS = DenseSettings()


def is_dense(K: Linearization) -> bool:
    """Whether K is so small or so full that a dense factorisation is the faster."""
    stored = mx.entries(K.J.matrix).size + 2 * mx.entries(K.G.matrix).size
    reduced_order = K.N + min(len(K.kappa), K.N)
    return K.size <= SETTINGS.small_order or stored >= SETTINGS.min_density * reduced_order**2


def factor_dense(
    K: Linearization, scaling: Array, diagonal: Array, free: Array, regularisation: float
) -> LinearMap:
    """Factor S K S + diag(diagonal) on the free coordinates, where S = diag(scaling).

    Write that matrix as [[H, Gᵀ], [-G, D]]. The multipliers with a safe pivot in D are eliminated, which adds
    BᵀB to H, where B is their rows of D^(-1/2) G. The others stay as a border. If they would make the matrix
    much larger than H, `regularisation` is added to D and all are eliminated.
    """
    N = K.N
    cols = np.flatnonzero(free[:N])
    rows = np.flatnonzero(free[N:])
    size = len(cols)
    pivots = K.kappa[rows] * scaling[N + rows] ** 2 + diagonal[N + rows]
    is_kept = pivots < SETTINGS.min_pivot
    if is_kept.sum() > 2 * size + SETTINGS.small_order:
        is_kept[:] = False
        pivots += regularisation
    kept = rows[is_kept]
    eliminated = rows[~is_kept]
    pivot_roots = np.sqrt(pivots[~is_kept])

    matrix = _scaled_J(K, scaling, cols[cols < K.n], size + len(kept))
    is_G_small = N * len(K.kappa) <= 2 * SETTINGS.small_order**2
    G = mx.dense(K.G.matrix) if is_G_small else K.G.matrix
    if size < N:
        G = G[:, cols]
    eliminated_rows = G if len(eliminated) == G.shape[0] else G[eliminated]
    B = mx.scaled(eliminated_rows, scaling[N + eliminated] / pivot_roots, scaling[cols])
    if len(eliminated) and size:
        matrix[:size, :size] += mx.gram(B)
    if len(kept):
        border = mx.dense(mx.scaled(G[kept], scaling[N + kept], scaling[cols]))
        matrix[size:, :size] = -border
        matrix[:size, size:] = border.T
    matrix.flat[:: len(matrix) + 1] += np.concatenate([diagonal[cols], pivots[is_kept]])
    factors = lu(matrix, overwrite=True)

    def solve(rhs: Array) -> Array:
        eliminated_rhs = rhs[N + eliminated] / pivot_roots
        reduced = factors.solve(np.concatenate([rhs[cols] - mx.matvec(B.T, eliminated_rhs), rhs[N + kept]]))
        solution = np.zeros(len(rhs))
        solution[cols] = reduced[:size]
        solution[N + kept] = reduced[size:]
        solution[N + eliminated] = (eliminated_rhs + mx.matvec(B, reduced[:size])) / pivot_roots
        return solution

    return solve


def _scaled_J(K: Linearization, scaling: Array, indices: Array, order: int) -> Array:
    """A square array of this order, with those rows and columns of S J S in its top left corner."""
    require_memory(
        8 * (order**2 + K.n**2),
        f"A dense Newton system of order {order}",
        "Make the model smaller, or pass accelerate=False to solve it without Newton steps.",
    )
    matrix = np.zeros((order, order))
    J = K.J.dense()
    if len(indices) < K.n:
        J = J[indices].take(indices, axis=1)
    corner = matrix[: len(indices), : len(indices)]
    np.multiply(J, scaling[indices], out=corner)
    corner *= scaling[indices, None]
    return matrix
