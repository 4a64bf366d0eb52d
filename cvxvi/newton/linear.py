"""Solves (K + diag d) Δ = r on a set of free coordinates, by the factorisation that suits the data."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization
from cvxvi.newton import dense
from cvxvi.newton.dense import SHIFT, SHIFT_WITHOUT_PIVOTING, Solve
from cvxvi.newton.sparse import SparseLU


class LinearSolver:
    """Keeps a fill-reducing order from one factorisation to the next."""

    def __init__(self) -> None:
        self._sparse, self._shift = SparseLU(), SHIFT_WITHOUT_PIVOTING
        self._explicit: tuple[Linearization, Jacobian] | None = None

    def factor(self, K: Linearization, diagonal: Array, free: Array, scale: Scale) -> Solve:
        """Entries of the answer outside `free` are zero."""
        unit = scale.sizes / np.sqrt(scale.energy)
        extra = diagonal * unit**2
        inverse = (dense.factor if dense.suits(K) else self._factor_sparse)(K, extra, free, unit)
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
            diagonal = extra + np.where(weak, self._shift, SHIFT)
            solve = self._sparse.factor(explicit, unit, diagonal)
            if not (weak & free).any() or self._shift > 5e-8:
                return solve
            # Two tiny pivots in a row lose every digit. A larger shift trades that for a bias.
            image = unit * (explicit @ (unit * probe)) + diagonal * probe
            if abs(solve(image) - probe).max() < 0.3:
                return solve
            self._shift *= 10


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
