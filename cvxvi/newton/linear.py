"""Solves (K + diag d) Δ = r on a set of free coordinates, by the factorisation that suits the data."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization
from cvxvi.newton.sparse import SparseLU

Solve = Callable[[Array], Array]

# In natural units, a shift makes a singular monotone matrix regular; refinement then takes its bias out.
_SHIFT = 1e-12
_SHIFT_WITHOUT_PIVOTING = 1e-9
_ALWAYS_DENSE = 150


class LinearSolver:
    """Keeps a fill-reducing order from one factorisation to the next."""

    def __init__(self) -> None:
        self._sparse, self._shift = SparseLU(), _SHIFT_WITHOUT_PIVOTING
        self._explicit: tuple[Linearization, Jacobian] | None = None

    def factor(self, K: Linearization, diagonal: Array, free: Array, scale: Scale) -> Solve:
        """Entries of the answer outside `free` are zero."""
        unit = scale.sizes / np.sqrt(scale.energy)
        extra = diagonal * unit**2
        inverse = (_dense if _is_dense(K) else self._factor_sparse)(K, extra, free, unit)
        unit = unit * free

        def product(vector: Array) -> Array:
            return unit * (K @ (unit * vector)) + extra * vector

        if K.J.product is not None:
            return lambda rhs: unit * krylov(product, inverse, unit * rhs, 1e-5, 200)
        return lambda rhs: unit * refined(product, inverse, unit * rhs)

    def explicit(self, K: Linearization) -> Jacobian:
        if self._explicit is None or self._explicit[0] is not K:
            self._explicit = K, K.explicit()
        return self._explicit[1]

    def _factor_sparse(self, K: Linearization, extra: Array, free: Array, unit: Array) -> Solve:
        weak, explicit = abs(K.diagonal()) * unit**2 + extra < 1e-5, self.explicit(K)
        unit, probe = unit * free, np.cos(np.arange(len(unit))) * free
        while True:
            diagonal = extra + np.where(weak, self._shift, _SHIFT)
            solve = self._sparse.factor(explicit, unit, diagonal)
            if not (weak & free).any() or self._shift > 1e-6:
                return solve
            # Two tiny pivots in a row lose every digit. A larger shift trades that for a bias.
            image = unit * (explicit @ (unit * probe)) + diagonal * probe
            if abs(solve(image) - probe).max() < 1e-2:
                return solve
            self._shift *= 10


def _is_dense(K: Linearization) -> bool:
    rows = len(K.kappa)
    stored = mx.entries(K.J.matrix).size + 2 * mx.entries(K.G.matrix).size
    return K.N + rows <= _ALWAYS_DENSE or (K.N + min(rows, K.N)) ** 2 <= 16 * stored


def _dense(K: Linearization, extra: Array, free: Array, unit: Array) -> Solve:
    """Eliminate the multipliers whose diagonal allows it, and give the rest to LAPACK."""
    N = K.N
    cols, rows = np.flatnonzero(free[:N]), np.flatnonzero(free[N:])
    own, size = cols[cols < K.n], len(cols)
    diagonal = K.kappa[rows] * unit[N + rows] ** 2 + extra[N + rows] + _SHIFT
    keep = diagonal < 1e-6
    if keep.sum() > 2 * size + _ALWAYS_DENSE:
        keep[:], diagonal = False, diagonal + _SHIFT_WITHOUT_PIVOTING
    kept, gone, root = rows[keep], rows[~keep], np.sqrt(diagonal[~keep])
    matrix = np.zeros((size + len(kept),) * 2)
    J = K.J.dense()
    np.multiply(J if len(own) == K.n else J[own].take(own, axis=1), unit[own], out=matrix[: len(own), : len(own)])
    matrix[: len(own), : len(own)] *= unit[own, None]
    G = K.G.matrix if size == N else K.G.matrix[:, cols]
    B = mx.scaled(G if len(gone) == G.shape[0] else G[gone], unit[N + gone] / root, unit[cols])
    if len(gone) and size:
        matrix[:size, :size] += mx.gram(B)
    if len(kept):
        border = mx.dense(mx.scaled(G[kept], unit[N + kept], unit[cols]))
        matrix[size:, :size], matrix[:size, size:] = -border, border.T
    matrix.flat[:: len(matrix) + 1] += np.concatenate([extra[cols] + _SHIFT, diagonal[keep]])
    solve = dense_lu(matrix)

    def inverse(rhs: Array) -> Array:
        result, tail = np.zeros(len(rhs)), rhs[N + gone] / root
        found = solve(np.concatenate([rhs[cols] - mx.times(B.T, tail), rhs[N + kept]]))
        result[cols], result[N + kept] = found[:size], found[size:]
        result[N + gone] = (tail + mx.times(B, found[:size])) / root
        return result

    return inverse


def dense_lu(matrix: Array) -> Solve:
    """Overwrites the matrix."""
    if not len(matrix):
        return lambda rhs: rhs
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda rhs: lapack.dgetrs(factors, pivots, rhs, trans=1)[0]


def refined(product: Solve, inverse: Solve, rhs: Array) -> Array:
    """Iterative refinement, for as long as it helps."""
    solution, size = inverse(rhs), abs(rhs).max()
    miss = rhs - product(solution)
    for _ in range(6):
        error = abs(miss).max()
        if not error > 1e-11 * size:
            break
        trial = solution + inverse(miss)
        miss = rhs - product(trial)
        if not abs(miss).max() < 0.7 * error:
            break
        solution = trial
    return solution


def krylov(product: Solve, inverse: Solve, rhs: Array, tolerance: float, most: int) -> Array:
    """GMRES, preconditioned on the right."""
    size = np.linalg.norm(rhs)
    if not 0 < size < np.inf:
        return rhs
    operator = LinearOperator((len(rhs), len(rhs)), lambda vector: product(inverse(vector)), dtype=float)
    return size * inverse(gmres(operator, rhs / size, rtol=tolerance, restart=50, maxiter=most // 50)[0])
