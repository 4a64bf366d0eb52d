"""One factorisation of a square matrix that may be singular, for solves with it and with its transpose."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.linalg import ordering

Approximate = Callable[[Array, bool], Array]  # from right-hand sides, and whether to transpose

_SWEEPS = 8  # of equilibration. Each halves the logarithm of an imbalance
_SMALL, _DENSE = 200, 1 / 16  # up to this order, or from this share of entries, LAPACK is the faster
_LIGHT, _STABLE = 1e-6, 0.1  # a pivot's least share of its column: to keep the order, and to be safe
_MOST_REFINEMENTS, _GAIN = 12, 0.5  # refinement goes on while it leaves less than this share of the miss
_EXACT = 1e-15  # a miss of this share is rounding
_UNDONE = 1e-10  # sound factors undo a product to this share
_MOST_GROWTH = (
    1e3  # of a vector projected on the null space. Beyond it the null space nearly lies in the range
)
_VANISHED = 1e-6  # a projection of a unit vector that is shorter than this shows that there is no null space


def generic(size: int, seed: int = 0) -> Array:
    """Numbers of about unit size, with no pattern."""
    numbers = np.random.default_rng(seed).uniform(-0.5, 0.5, size)
    return numbers + np.copysign(0.5, numbers)


class Inverse:
    """Singular values below `shift`, after equilibration, count as zero.

    Attributes:
        rows, cols: The factors that equilibrate the matrix. The entries of `null` are at most about `cols`.
        null, left_null: A generic vector of each null space, or zeros.
    """

    def __init__(self, matrix: Matrix, shift: float) -> None:
        self.rows, self.cols, self._matrix = _equilibrated(matrix)
        probe = generic(len(self.rows))
        self.null = self.left_null = np.zeros(len(probe))
        for approximate in _factorisations(self._matrix, shift) if len(probe) else ():
            self._approximate = approximate
            right, left = self._projected(probe, False), self._projected(probe, True)
            self.null, self.left_null = self.cols * right, self.rows * left
            misses = np.concatenate([self._matrix @ right, self._matrix.T @ left])
            if abs(misses).max() <= max(_UNDONE, shift) and abs(np.r_[right, left]).max() <= _MOST_GROWTH:
                break

    def solve(self, rhs: Array, transposed: bool = False) -> Array:
        """A solution for each column that has one, with an arbitrary part in the null space."""
        if not rhs.size:
            return rhs
        before, after = (self.cols, self.rows) if transposed else (self.rows, self.cols)
        matrix, rhs = self._matrix.T if transposed else self._matrix, before[:, None] * rhs
        solution, error = self._approximate(rhs, transposed), np.inf
        sizes = np.maximum(abs(rhs).max(axis=0), np.finfo(float).tiny)
        for _ in range(_MOST_REFINEMENTS):
            miss = rhs - matrix @ solution
            last, error = error, abs(miss).max(axis=0) / sizes
            if not np.any((error > _EXACT) & (error < _GAIN * last)):
                break
            solution += self._approximate(miss, transposed)
        return after[:, None] * solution

    def regular_solve(self, rhs: Array) -> Array:
        """A solution with no part in the null space, for the part of `rhs` that has one."""
        solution = self.solve(rhs[:, None])[:, 0] / self.cols
        if self.null.any() and (length := abs(solution).max()) > 0:
            solution -= length * self.null_part(solution / length)
        return self.cols * solution

    def null_part(self, equilibrated: Array) -> Array:
        """A vector's projection on the null space. Both are in units of `cols`."""
        return self._projected(equilibrated, False)

    def _projected(self, vector: Array, transposed: bool) -> Array:
        matrix, error = self._matrix.T if transposed else self._matrix, np.inf
        for _ in range(_MOST_REFINEMENTS):
            image = matrix @ vector
            last, error = error, abs(image).max()
            if not error < _GAIN * last:
                break
            vector = vector - self._approximate(image[:, None], transposed)[:, 0]
            if abs(vector).max() < _VANISHED:
                return np.zeros(len(vector))
        return vector


def _equilibrated(matrix: Matrix) -> tuple[Array, Array, Matrix]:
    """Ruiz's scaling, after which the largest entry of each row and column is about one."""
    size = matrix.shape[0]
    is_dense = size <= _SMALL or np.count_nonzero(mx.entries(matrix)) >= _DENSE * size**2
    matrix = mx.dense(matrix) if is_dense else mx.sparse(matrix)
    rows, cols = np.ones(size), np.ones(size)
    for _ in range(_SWEEPS):
        largest = np.array(_largest_entries(mx.scaled(matrix, rows, cols)))
        largest[largest == 0] = 1.0
        if np.all(abs(np.log2(largest)) <= 1):
            break
        rows, cols = rows / np.sqrt(largest[0]), cols / np.sqrt(largest[1])
    return rows, cols, mx.scaled(matrix, rows, cols)


def _largest_entries(matrix: Matrix) -> tuple[Array, Array]:
    """Of each row, and of each column."""
    if isinstance(matrix, np.ndarray):
        return abs(matrix).max(axis=1, initial=0.0), abs(matrix).max(axis=0, initial=0.0)
    (i, j, values), largest = mx.triplets(matrix), np.zeros((2, matrix.shape[0]))
    np.maximum.at(largest[0], i, abs(values))
    np.maximum.at(largest[1], j, abs(values))
    return largest[0], largest[1]


def _factorisations(matrix: Matrix, shift: float) -> Iterator[Approximate]:
    """Approximate inverses, from the cheapest to the safest.

    A shift of the diagonal serves a regular matrix and a monotone one. Where equations are paired with
    variables in any order it may not, and regularised least squares, at twice the order, always does.
    """
    size, is_dense = matrix.shape[0], isinstance(matrix, np.ndarray)
    shifts = shift * (np.eye(size) if is_dense else sp.eye_array(size, format="csr"))
    for threshold in (_STABLE,) if is_dense else (_LIGHT, _STABLE):
        yield _lu(matrix + shifts, threshold)
    matrix, shifts = mx.sparse(matrix), mx.sparse(shifts)
    augmented = sp.block_array([[shifts, matrix], [matrix.T, -shifts]], format="csr")
    inverse = _lu(augmented.toarray() if is_dense else augmented, _STABLE)

    def least_squares(rhs: Array, transposed: bool) -> Array:
        if transposed:
            return inverse(np.vstack([np.zeros_like(rhs), rhs]), False)[:size]
        return inverse(np.vstack([rhs, np.zeros_like(rhs)]), False)[size:]

    yield least_squares


def _lu(matrix: Matrix, threshold: float) -> Approximate:
    if isinstance(matrix, np.ndarray):
        factors, pivots, _ = lapack.dgetrf(matrix)
        return lambda rhs, transposed: lapack.dgetrs(factors, pivots, rhs, trans=int(transposed))[0]
    is_light = threshold == _LIGHT
    order = ordering.minimum_degree(ordering.graph_of(matrix), for_pivoting=not is_light)
    options = {"SymmetricMode": is_light, "Equil": False}
    try:
        lu = splu(sp.csc_array(matrix[order][:, order]), "NATURAL", threshold, 1, 4, options)
    except RuntimeError:  # an exactly zero pivot
        return lambda rhs, transposed: np.full(rhs.shape, np.nan)
    back = np.argsort(order)
    return lambda rhs, transposed: lu.solve(rhs[order], "T" if transposed else "N")[back]
