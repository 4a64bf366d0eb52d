"""One factorisation of a square matrix that may be singular, for solves with it and with its transpose.

The matrix A is equilibrated and A + δI is factored, where δ is the threshold for singular values. Iterative
refinement removes the error that δ causes. The same iteration on A v = 0 projects v on the null space.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt import dense
from cvxvi.linalg import iterative
from cvxvi.linalg.equilibration import ruiz
from cvxvi.linalg.lu import lu
from cvxvi.tolerances import COMPUTED_ZERO

ApproximateInverse: TypeAlias = Callable[[Array, bool], Array]  # its arguments are those of `solve`


# A smaller share of a sum's terms, or of a null vector's length, counts as zero. That allows for data in
# single precision, and for a solution that is good to only this many digits.
NEGLIGIBLE = 1e-6


@dataclass(frozen=True)
class InverseSettings:
    max_refinements: int = 12
    # Stable factors give a null vector v with |A v| below this.
    null_residual: float = 1e-10
    # A projection longer than this shows that the null space nearly lies in the range.
    max_null_growth: float = 1e3


SETTINGS = InverseSettings()


def generic_vector(size: int, seed: int = 0) -> Array:
    """Fixed pseudorandom numbers with absolute values between 1/2 and 1."""
    numbers = np.random.default_rng(seed).uniform(-0.5, 0.5, size)
    return numbers + np.copysign(0.5, numbers)


class GeneralisedInverse:
    """Singular values below `threshold`, after equilibration, count as zero.

    Attributes:
        row_scale, column_scale: The factors that equilibrate the matrix.
        null_vector, left_null_vector: A generic vector of each null space, or zeros. Their entries are at
            most about `column_scale` and `row_scale`.
    """

    def __init__(self, matrix: Matrix, threshold: float) -> None:
        size = matrix.shape[0]
        is_small = size <= dense.SETTINGS.small_order
        is_dense = is_small or np.count_nonzero(mx.entries(matrix)) >= dense.SETTINGS.min_density * size**2
        matrix = mx.dense(matrix) if is_dense else mx.sparse(matrix)
        self.row_scale, self.column_scale = ruiz(matrix)
        self._matrix = mx.scaled(matrix, self.row_scale, self.column_scale)
        self.null_vector = np.zeros(size)
        self.left_null_vector = np.zeros(size)
        if size:
            self._factor(threshold)

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """A solution for each column that has one, with an arbitrary component in the null space."""
        if not rhs.size:
            return rhs
        matrix = self._matrix.T if transposed else self._matrix
        rhs_scale = self.column_scale if transposed else self.row_scale
        solution_scale = self.row_scale if transposed else self.column_scale
        solution, _ = iterative.refine(
            lambda columns: matrix @ columns,
            lambda columns: self._approximate(columns, transposed),
            rhs_scale[:, None] * rhs,
            tolerance=COMPUTED_ZERO,
            max_steps=SETTINGS.max_refinements,
        )
        return solution_scale[:, None] * solution

    def solve_off_null_space(self, rhs: Array) -> Array:
        """The solution with no component in the null space, for the part of a vector that has a solution."""
        solution = self.solve(rhs[:, None])[:, 0] / self.column_scale
        length = abs(solution).max(initial=0.0)
        if self.null_vector.any() and length > 0:
            solution -= length * self.project_on_null_space(solution / length)
        return self.column_scale * solution

    def project_on_null_space(self, vector: Array, transposed: bool = False) -> Array:
        """The projection of a vector of about unit size, for the equilibrated matrix."""
        matrix = self._matrix.T if transposed else self._matrix
        previous_error = np.inf
        for _ in range(SETTINGS.max_refinements):
            image = matrix @ vector
            error = abs(image).max()
            if not error < iterative.SETTINGS.contraction * previous_error:
                break
            previous_error = error
            vector = vector - self._approximate(image[:, None], transposed)[:, 0]
            if abs(vector).max() < NEGLIGIBLE:
                return np.zeros(len(vector))
        return vector

    def _factor(self, threshold: float) -> None:
        """Keep the first approximate inverse that gives true null vectors, or else the last."""
        probe = generic_vector(len(self.row_scale))
        for approximate in _approximate_inverses(self._matrix, threshold):
            self._approximate = approximate
            right = self.project_on_null_space(probe)
            left = self.project_on_null_space(probe, transposed=True)
            self.null_vector = self.column_scale * right
            self.left_null_vector = self.row_scale * left
            residual = abs(np.concatenate([self._matrix @ right, self._matrix.T @ left])).max()
            growth = abs(np.concatenate([right, left])).max()
            if residual <= max(SETTINGS.null_residual, threshold) and growth <= SETTINGS.max_null_growth:
                return


def _approximate_inverses(matrix: Matrix, shift: float) -> Iterator[ApproximateInverse]:
    """From the cheapest to the safest.

    A shift of the diagonal serves a nonsingular matrix and a monotone one. Where equations are paired with
    variables in an arbitrary order it may fail. Regularised least squares, at twice the order, never does.
    """
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        shifts = shift * np.eye(size)
        yield lu(matrix + shifts).solve
        augmented = lu(np.block([[shifts, matrix], [matrix.T, -shifts]]))
    else:
        sparse_shifts = mx.sparse(shift * sp.eye_array(size))
        shifted = mx.sparse(matrix + sparse_shifts)
        yield lu(shifted, "light").solve
        yield lu(shifted, "stable").solve
        blocks = [[sparse_shifts, matrix], [mx.sparse(matrix.T), -sparse_shifts]]
        augmented = lu(mx.sparse(sp.block_array(blocks)))
    yield functools.partial(_least_squares, augmented.solve)


def _least_squares(solve_augmented: Callable[[Array], Array], rhs: Array, transposed: bool) -> Array:
    """Solve with A or Aᵀ by Tikhonov's regularisation, given a solver for [[δI, A], [Aᵀ, -δI]]."""
    zeros = np.zeros_like(rhs)
    if transposed:
        return solve_augmented(np.vstack([zeros, rhs]))[: len(rhs)]
    return solve_augmented(np.vstack([rhs, zeros]))[len(rhs) :]
