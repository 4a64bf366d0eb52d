"""Solves (K + diag d) Δ = r on a set of free coordinates, by the factorisation that suits the data."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization
from cvxvi.linalg import dense, matching, sparse
from cvxvi.linalg.dense import SHIFT, SHIFT_WITHOUT_PIVOTING, Solve

_WEAK = 1e-5  # a diagonal entry below this, in natural units, is no safe pivot and gets the larger shift
_SHIFT_GROWTH = 10  # after unstable factors. Two tiny pivots in a row then keep two more digits
_LARGEST_SHIFT = 1.5e-7  # refinement no longer takes out the bias of a larger one
_FILLED_IN = 0.3  # sparse factors with this share of all entries take longer than dense ones
_PROBE_ERROR = 0.3  # refinement converges when a solve is wrong by less than this share
_MOST_REFINEMENTS = 6  # more would cost as much as new factors
_REFINED = 1e-11  # the relative miss at which refinement stops
_REFINEMENT_GAIN = 0.7  # a refinement that leaves more of the miss than this has met a singular matrix
_SUSPECT = 1e-6  # after a larger relative miss, the factors themselves are probed
_KRYLOV_TOLERANCE = 1e-5  # products by differences have about seven digits
_KRYLOV_RESTART, _KRYLOV_CYCLES = 50, 4  # each product is an evaluation of F, so the budget is small


class LinearSolver:
    """Keeps a fill-reducing order, and what it has learnt about pivoting, between factorisations."""

    def __init__(self) -> None:
        self._sparse, self._shift, self._must_pivot = sparse.SparseSolver(), SHIFT_WITHOUT_PIVOTING, False
        self._explicit: tuple[Linearization, Jacobian] | None = None
        self._row_order: list[Array | None] = []  # found with the first sparse matrix

    def fresh(self) -> LinearSolver:
        """A solver with the same order, for matrices of another kind, which may need less care."""
        other = LinearSolver()
        other._sparse, other._row_order = self._sparse, self._row_order
        return other

    def pivot(self) -> None:
        """From now on, pay for row exchanges, which need next to no shift."""
        self._must_pivot = True

    def factor(
        self, K: Linearization, diagonal: Array, free: Array, scale: Scale, accuracy: float = 0.0
    ) -> Solve:
        """Entries of the answer outside `free` are zero. A relative miss of `accuracy` is not refined."""
        unit, weights = free / np.sqrt(scale.metric), 1 / np.sqrt(scale.objective)
        extra = diagonal / scale.metric
        is_dense = dense.suits(K) or self._sparse.entries > _FILLED_IN * len(free) ** 2
        inverse = (dense.factor if is_dense else self._factor_sparse)(
            K, extra, free, 1 / np.sqrt(scale.metric)
        )
        operator = K if is_dense or K.J.product is not None else self.explicit(K)
        accuracy = min(max(accuracy, _REFINED), _SUSPECT / 2)

        def product(vector: Array) -> Array:
            return unit * (operator @ (unit * vector)) + extra * vector

        if K.J.product is not None:
            return lambda rhs: unit * krylov(product, inverse, unit * rhs)
        is_trusted = is_dense or self._must_pivot

        def solve(rhs: Array) -> Array:
            nonlocal inverse, is_trusted
            solution, miss = refined(product, inverse, unit * rhs, weights, accuracy)
            if not (is_trusted or miss < _SUSPECT):
                # A singular matrix leaves a miss too. Only unstable factors fail to undo a product.
                is_trusted, image = True, product(np.cos(np.arange(len(unit))) * free / weights)
                if not refined(product, inverse, image, weights)[1] < _SUSPECT:
                    self._must_pivot = True
                    inverse = sparse.pivoted(self.explicit(K), unit, extra + SHIFT)
                    solution = refined(product, inverse, unit * rhs, weights)[0]
            return unit * solution

        return solve

    def explicit(self, K: Linearization) -> Jacobian:
        if self._explicit is None or self._explicit[0] is not K:
            self._explicit = K, K.explicit()
        return self._explicit[1]

    def _factor_sparse(self, K: Linearization, extra: Array, free: Array, unit: Array) -> Solve:
        if not self._row_order:
            self._row_order.append(matching.row_order(K))
        if (rows := self._row_order[0]) is None:
            return self._factor_in_order(self.explicit(K), K.N, K.diagonal(), extra, unit * free)
        moved, ones = (
            matching.reordered(self.explicit(K), unit * free, extra + ~free, rows),
            np.ones(len(free)),
        )
        inverse = self._factor_in_order(moved, K.N, moved.diagonal(), 0 * ones, ones)
        return lambda rhs: free * inverse((free * rhs)[rows])

    def _factor_in_order(
        self, explicit: Jacobian, primal: int, own: Array, extra: Array, unit: Array
    ) -> Solve:
        """Without row exchanges if a small shift allows it. `own` is the matrix's diagonal."""
        free, weak = unit > 0, abs(own) * unit**2 + extra < _WEAK
        while not self._must_pivot:
            diagonal = extra + np.where(weak, self._shift, SHIFT)
            solve = self._sparse.factor(explicit, primal, unit, diagonal)
            if self._sparse.is_banded or not (weak & free).any():
                return solve
            # Two tiny pivots in a row lose every digit. A larger shift trades that for a bias.
            probe = np.cos(np.arange(len(unit))) * free
            image = unit * (explicit @ (unit * probe)) + diagonal * probe
            if abs(solve(image) - probe).max() < _PROBE_ERROR:
                return solve
            self._shift *= _SHIFT_GROWTH
            self._must_pivot = self._shift > _LARGEST_SHIFT
        return sparse.pivoted(explicit, unit, extra + SHIFT)


def refined(
    product: Solve, inverse: Solve, rhs: Array, weights: Array | float = 1.0, accuracy: float = _REFINED
) -> tuple[Array, float]:
    """Iterative refinement, for as long as it helps. Gives the solution and its relative miss."""
    solution, size = inverse(rhs), abs(weights * rhs).max()
    miss = rhs - product(solution)
    error = abs(weights * miss).max()
    for _ in range(_MOST_REFINEMENTS):
        if not error > accuracy * size:
            break
        trial = solution + inverse(miss)
        miss = rhs - product(trial)
        if not (smaller := abs(weights * miss).max()) < _REFINEMENT_GAIN * error:
            break
        solution, error = trial, smaller
    return solution, float(error / size) if size else 0.0


def krylov(product: Solve, inverse: Solve, rhs: Array) -> Array:
    """GMRES, preconditioned on the right."""
    size = np.linalg.norm(rhs)
    if not 0 < size < np.inf:
        return rhs
    operator = LinearOperator((len(rhs), len(rhs)), lambda vector: product(inverse(vector)), dtype=float)
    found, _ = gmres(
        operator, rhs / size, rtol=_KRYLOV_TOLERANCE, restart=_KRYLOV_RESTART, maxiter=_KRYLOV_CYCLES
    )
    return size * inverse(found)
