"""Solves (K + diag d) Δ = r on a set of free coordinates, by the factorisation that suits the data.

All work is in scaled variables, on S K S with S = diag(metric)^(-1/2). A small multiple of the identity makes
a singular monotone matrix regular, and iterative refinement removes the error that it causes.

Sparse factors are first made without row exchanges, which is much faster. Exchanges begin for one of three
reasons, and then stay on:

1. The matrix has small pivots, and no small regularisation lets the factors solve a test system.
2. Refinement fails on a right-hand side, and on a consistent test system too. Pivots that vanish only during
   the elimination show in this way.
3. The caller finds that the regularisation distorts its steps, and calls `pivot`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import matching
from cvxvi.kkt.dense import factor_dense, is_dense
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization
from cvxvi.linalg import iterative
from cvxvi.linalg.iterative import LinearMap, gmres, refine
from cvxvi.linalg.sparse import SparseSolver, factor_with_pivoting


@dataclass(frozen=True)
class LinearSolverSettings:
    """Regularisation and the tests of stability, in scaled variables.

    Attributes:
        regularisation: Is added to every diagonal entry.
        small_pivot: A diagonal entry below this is not a safe pivot without row exchanges.
        pivot_regularisation: Is added to such entries at first.
        regularisation_growth: Multiplies that after unstable factors. Two small pivots in a row then keep
            two more digits.
        max_regularisation: Refinement does not remove the error of a larger one, so rows are exchanged.
        max_probe_error: Refinement converges when a solve has a smaller relative error than this.
        suspect_residual: After a larger relative residual, the factors are tested for stability.
        max_density: Sparse factors with this share of all entries take longer than dense ones.
    """

    regularisation: float = 1e-12
    small_pivot: float = 1e-5
    pivot_regularisation: float = 1e-9
    regularisation_growth: float = 10.0
    max_regularisation: float = 1.5e-7
    max_probe_error: float = 0.3
    suspect_residual: float = 1e-6
    max_density: float = 0.3


SETTINGS = LinearSolverSettings()


@dataclass(frozen=True)
class _Factored:
    """The map that solves with K itself, with nothing added to its diagonal, on the `free` coordinates."""

    K: Linearization
    free: Array
    solve: LinearMap


class _Analysis:
    """What depends only on the pattern of K: the order of elimination, and the matching of rows.

    `factored` is its last factorisation, if that is kept. The next one overwrites its storage.
    """

    def __init__(self) -> None:
        self.sparse = SparseSolver()
        self.factored: _Factored | None = None
        self._is_matched = False
        self._row_order: Array | None = None

    def row_order(self, K: Linearization) -> Array | None:
        if not self._is_matched:
            self._row_order = matching.row_order(K)
            self._is_matched = True
        return self._row_order


class LinearSolver:
    """Keeps a fill-reducing order, and what it has learnt about pivoting, between factorisations."""

    def __init__(self, analysis: _Analysis | None = None) -> None:
        self._analysis = analysis or _Analysis()
        self._pivot_regularisation = SETTINGS.pivot_regularisation
        self._must_pivot = False
        self._keeps_factors = False
        self._may_reuse = False

    def for_next_solve(self) -> LinearSolver:
        """A `fresh` solver that keeps its last factors, and starts with this one's if they still apply."""
        solver = self.fresh()
        solver._keeps_factors = True
        solver._may_reuse = True
        return solver

    def discard_factors(self) -> None:
        """Free the kept factors now. They refer to their solver, so reference counting would not."""
        self._analysis.factored = None

    def fresh(self) -> LinearSolver:
        """A solver with the same order, which starts again without row exchanges."""
        return LinearSolver(self._analysis)

    def pivot(self) -> None:
        """Exchange rows from now on. That is slower, but needs almost no regularisation."""
        self._must_pivot = True

    @property
    def uses_lapack(self) -> bool:
        """Whether the last sparse factors were those of a band or of dense blocks, which have little fill."""
        return self._analysis.sparse.uses_lapack

    def factor(
        self, K: Linearization, diagonal: Array, free: Array, scale: Scale, accuracy: float = 0.0
    ) -> LinearMap:
        """Factor K + diag(diagonal) on the coordinates that `free` marks.

        Returns:
            The map from r to Δ, whose other entries are zero. A solve is refined until its relative
            residual is below `accuracy`.
        """
        last = self._analysis.factored if self._may_reuse else None
        self._may_reuse = False
        is_of_K = not diagonal.any()
        if is_of_K and last is not None and last.K is K and np.array_equal(last.free, free):
            return last.solve
        self.discard_factors()
        solve = self._factor_anew(K, diagonal, free, scale, accuracy)
        if is_of_K and self._keeps_factors:
            self._analysis.factored = _Factored(K, free, solve)
        return solve

    def _factor_anew(
        self, K: Linearization, diagonal: Array, free: Array, scale: Scale, accuracy: float
    ) -> LinearMap:
        scaling = 1 / np.sqrt(scale.metric)
        free_scaling = np.where(free, scaling, 0.0)
        diagonal = diagonal / scale.metric
        regularised = diagonal + SETTINGS.regularisation
        has_dense_factors = is_dense(K) or self._analysis.sparse.entries > SETTINGS.max_density * K.size**2
        if has_dense_factors:
            inverse = factor_dense(K, scaling, regularised, free, SETTINGS.pivot_regularisation)
        else:
            inverse = self._factor_sparse(K, free_scaling, diagonal)
        is_matrix_free = K.J.product is not None
        operator = K if has_dense_factors or is_matrix_free else K.explicit()

        def product(vector: Array) -> Array:
            return free_scaling * (operator @ (free_scaling * vector)) + diagonal * vector

        if is_matrix_free:
            return lambda rhs: free_scaling * gmres(product, inverse, free_scaling * rhs)

        weights = 1 / np.sqrt(scale.objective)  # makes the residuals of different blocks comparable
        tolerance = min(max(accuracy, iterative.SETTINGS.tolerance), SETTINGS.suspect_residual / 2)
        needs_test = not (has_dense_factors or self._must_pivot)

        def solve(rhs: Array) -> Array:
            nonlocal inverse, needs_test
            solution, residual = refine(product, inverse, free_scaling * rhs, weights, tolerance)
            if needs_test and not residual < SETTINGS.suspect_residual:
                # A singular matrix leaves a residual too. Only unstable factors fail on a consistent system.
                needs_test = False
                _, residual = refine(product, inverse, product(_probe(free) / weights), weights)
                if not residual < SETTINGS.suspect_residual:
                    self._must_pivot = True
                    inverse = factor_with_pivoting(K.explicit(), free_scaling, regularised)
                    solution, _ = refine(product, inverse, free_scaling * rhs, weights)
            return free_scaling * solution

        return solve

    def _factor_sparse(self, K: Linearization, scaling: Array, diagonal: Array) -> LinearMap:
        """Factor S K S + diag(diagonal) on the coordinates whose scaling is not zero."""
        rows = self._analysis.row_order(K)
        if rows is None:
            return self._factor_stably(K.explicit(), K.N, K.diagonal(), scaling, diagonal)
        free = scaling > 0
        matrix = matching.reordered(K.explicit(), scaling, np.where(free, diagonal, diagonal + 1), rows)
        inverse = self._factor_stably(matrix, K.N, matrix.diagonal(), np.ones(K.size), np.zeros(K.size))
        return lambda rhs: free * inverse((free * rhs)[rows])

    def _factor_stably(
        self, matrix: Jacobian, primal_count: int, matrix_diagonal: Array, scaling: Array, diagonal: Array
    ) -> LinearMap:
        """Avoid row exchanges if a small regularisation gives stable factors without them."""
        free = scaling > 0
        is_small = abs(matrix_diagonal) * scaling**2 + diagonal < SETTINGS.small_pivot
        while not self._must_pivot:
            regularised = diagonal + np.where(is_small, self._pivot_regularisation, SETTINGS.regularisation)
            inverse = self._analysis.sparse.factor(matrix, primal_count, scaling, regularised)
            if self._analysis.sparse.uses_lapack or not (is_small & free).any():
                return inverse
            # Two small pivots in a row can lose every digit, so solve a system whose answer is known.
            probe = _probe(free)
            image = scaling * (matrix @ (scaling * probe)) + regularised * probe
            if abs(inverse(image) - probe).max() < SETTINGS.max_probe_error:
                return inverse
            self._pivot_regularisation *= SETTINGS.regularisation_growth
            self._must_pivot = self._pivot_regularisation > SETTINGS.max_regularisation
        return factor_with_pivoting(matrix, scaling, diagonal + SETTINGS.regularisation)


def _probe(free: Array) -> Array:
    """A vector with no pattern on the free coordinates."""
    return np.where(free, np.cos(np.arange(len(free))), 0.0)
