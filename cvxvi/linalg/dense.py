"""The Newton system by dense LU."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Linearization

Solve = Callable[[Array], Array]

# In natural units, a shift makes a singular monotone matrix regular; refinement then takes its bias out.
SHIFT = 1e-12
SHIFT_WITHOUT_PIVOTING = 1e-9
_SMALL = 150  # up to this order LAPACK beats the overhead of a sparse factorisation, whatever the pattern
_LEAST_DENSITY = 1 / 16  # a matrix with this share of its entries fills in completely anyway
_SAFE_PIVOT = 1e-6  # eliminating a multiplier on a smaller diagonal entry would lose too many digits


def suits(K: Linearization) -> bool:
    rows = len(K.kappa)
    stored = mx.entries(K.J.matrix).size + 2 * mx.entries(K.G.matrix).size
    return K.N + rows <= _SMALL or (K.N + min(rows, K.N)) ** 2 * _LEAST_DENSITY <= stored


def factor(K: Linearization, extra: Array, free: Array, unit: Array) -> Solve:
    """Eliminate the multipliers whose diagonal allows it, and give the rest to LAPACK."""
    N = K.N
    cols, rows = np.flatnonzero(free[:N]), np.flatnonzero(free[N:])
    own, size = cols[cols < K.n], len(cols)
    diagonal = K.kappa[rows] * unit[N + rows] ** 2 + extra[N + rows] + SHIFT
    keep = diagonal < _SAFE_PIVOT
    if keep.sum() > 2 * size + _SMALL:
        keep[:], diagonal = False, diagonal + SHIFT_WITHOUT_PIVOTING
    kept, gone, root = rows[keep], rows[~keep], np.sqrt(diagonal[~keep])
    matrix = np.zeros((size + len(kept),) * 2)
    J = K.J.dense()
    np.multiply(
        J if len(own) == K.n else J[own].take(own, axis=1), unit[own], out=matrix[: len(own), : len(own)]
    )
    matrix[: len(own), : len(own)] *= unit[own, None]
    G = mx.dense(K.G.matrix) if N * len(K.kappa) <= 2 * _SMALL**2 else K.G.matrix
    G = G if size == N else G[:, cols]
    B = mx.scaled(G if len(gone) == G.shape[0] else G[gone], unit[N + gone] / root, unit[cols])
    if len(gone) and size:
        matrix[:size, :size] += mx.gram(B)
    if len(kept):
        border = mx.dense(mx.scaled(G[kept], unit[N + kept], unit[cols]))
        matrix[size:, :size], matrix[:size, size:] = -border, border.T
    matrix.flat[:: len(matrix) + 1] += np.concatenate([extra[cols] + SHIFT, diagonal[keep]])
    solve = dense_lu(matrix)

    def inverse(rhs: Array) -> Array:
        result, tail = np.zeros(len(rhs)), rhs[N + gone] / root
        found = solve(np.concatenate([rhs[cols] - mx.matvec(B.T, tail), rhs[N + kept]]))
        result[cols], result[N + kept] = found[:size], found[size:]
        result[N + gone] = (tail + mx.matvec(B, found[:size])) / root
        return result

    return inverse


def dense_lu(matrix: Array) -> Solve:
    """Overwrites the matrix."""
    if not len(matrix):
        return lambda rhs: rhs
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda rhs: lapack.dgetrs(factors, pivots, rhs, trans=1)[0]
