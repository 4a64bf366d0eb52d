"""Products and sums over the three kinds of matrix in use: dense, CSR, and one entry per row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias, overload

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas

Array: TypeAlias = np.ndarray
Sparse: TypeAlias = sp.csr_array
Stored: TypeAlias = Array | Sparse  # a matrix that NumPy or SciPy can slice and transpose

SMALL = 2500  # up to this many entries, dense arithmetic beats SciPy's sparse overhead
LARGE = 250_000  # from this many entries, a mostly empty product is worth keeping sparse
FILL = 8  # a product fills in when it has this many times the entries of its factors
_DENSE = 5  # with one entry in so many filled, dense arithmetic is the faster
_THREADED = 100_000  # from about this many multiplications, a BLAS starts its threads
_STRIDE = 7  # every seventh row shows the density, and a prime seldom falls in step with blocks


@dataclass
class Gather:
    """The matrix whose row i holds `coef[i]` in column `cols[i]`."""

    cols: Array
    coef: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cols), self.width

    def __matmul__(self, vector: Array) -> Array:
        return self.coef * vector[self.cols]


Matrix: TypeAlias = Stored | Gather


def matvec(matrix: Matrix, vector: Array) -> Array:
    """`matrix @ vector`, by SciPy's BLAS when it is large and dense.

    NumPy's and SciPy's wheels each bring a BLAS whose threads spin between calls. A NumPy product between
    two SciPy factorisations makes the pools fight over the cores, and the pair several times slower.
    """
    if isinstance(matrix, np.ndarray) and matrix.size > _THREADED:
        if matrix.flags.c_contiguous:
            return blas.dgemv(1.0, matrix.T, vector, trans=1)
        if matrix.flags.f_contiguous:
            return blas.dgemv(1.0, matrix, vector)
    return matrix @ vector


def gram(matrix: Matrix) -> Array:
    """`matrix.T @ matrix`, dense."""
    if sp.issparse(matrix):
        return (matrix.T @ matrix).toarray()
    half = blas.dsyrk(1.0, matrix.T) if matrix.flags.c_contiguous else blas.dsyrk(1.0, matrix, trans=1)
    half.flat[:: len(half) + 1] /= 2
    return half + half.T


def sparse(matrix: Matrix | sp.sparray) -> Sparse:
    if isinstance(matrix, Gather):
        return sp.csr_array((matrix.coef, matrix.cols, np.arange(len(matrix.cols) + 1)), shape=matrix.shape)
    return matrix if isinstance(matrix, sp.csr_array) else sp.csr_array(matrix)


def dense(matrix: Matrix) -> Array:
    if isinstance(matrix, Gather):
        result = np.zeros(matrix.shape)
        result[np.arange(len(matrix.cols)), matrix.cols] = matrix.coef
        return result
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def entries(matrix: Matrix) -> Array:
    """The stored numbers."""
    if isinstance(matrix, Gather):
        return matrix.coef
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def prefers_dense(shape: tuple[int, int], count: int) -> bool:
    return shape[0] * shape[1] <= max(SMALL, _DENSE * count)


def best_format(matrix: Matrix) -> Stored:
    """The matrix as an ndarray or a csr_array, whichever suits its density."""
    count = (
        np.count_nonzero(matrix[::_STRIDE]) * _STRIDE
        if isinstance(matrix, np.ndarray)
        else entries(matrix).size
    )
    return dense(matrix) if prefers_dense(matrix.shape, int(count)) else sparse(matrix)


def from_triplets(rows: Array, cols: Array, values: Array, shape: tuple[int, int]) -> Stored:
    """Sum triplets into a matrix of the natural kind."""
    if prefers_dense(shape, len(values)):
        flat = np.bincount(rows * shape[1] + cols, values, shape[0] * shape[1])
        return flat.reshape(shape).astype(float, copy=False)
    keep = values != 0
    return sp.csr_array((values[keep], (rows[keep], cols[keep])), shape=shape)


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    if isinstance(matrix, Gather):
        return np.arange(len(matrix.cols)), matrix.cols, matrix.coef
    if isinstance(matrix, np.ndarray):
        rows, cols = np.nonzero(matrix)
        return rows, cols, matrix[rows, cols]
    matrix = sparse(matrix)
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


def ranges(starts: Array, counts: Array) -> Array:
    """The integers from each start, as many as its count, one run after another."""
    ends = np.cumsum(counts)
    return np.repeat(starts - (ends - counts), counts) + np.arange(ends[-1] if len(ends) else 0)


def row_counts(matrix: Matrix) -> Array:
    if isinstance(matrix, Gather):
        return np.ones(len(matrix.cols))
    if isinstance(matrix, np.ndarray):
        return np.count_nonzero(matrix, axis=1).astype(float)
    return np.diff(matrix.indptr).astype(float)


def column_counts(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return np.count_nonzero(matrix, axis=0).astype(float)
    cols = matrix.cols if isinstance(matrix, Gather) else matrix.indices
    return np.bincount(cols, minlength=matrix.shape[1]).astype(float)


@overload
def scaled(matrix: Array, rows: Array | None = None, cols: Array | None = None) -> Array: ...
@overload
def scaled(matrix: Sparse, rows: Array | None = None, cols: Array | None = None) -> Sparse: ...
@overload
def scaled(matrix: Gather, rows: Array | None = None, cols: Array | None = None) -> Gather: ...
def scaled(matrix: Matrix, rows: Array | None = None, cols: Array | None = None) -> Matrix:
    """diag(rows) @ matrix @ diag(cols), as a new matrix of the same kind."""
    if isinstance(matrix, np.ndarray):
        result = matrix.copy() if rows is None else matrix * rows[:, None]
        if cols is not None:
            result *= cols
        return result
    if isinstance(matrix, Gather):
        coef = matrix.coef if rows is None else matrix.coef * rows
        return Gather(matrix.cols, coef if cols is None else coef * cols[matrix.cols], matrix.width)
    data = matrix.data.copy() if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    if cols is not None:
        data *= cols[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def product(left: Matrix, right: Matrix) -> Matrix:
    if isinstance(left, Gather):
        if isinstance(right, Gather):
            return Gather(right.cols[left.cols], left.coef * right.coef[left.cols], right.width)
        return scaled(right[left.cols], left.coef)
    if isinstance(right, Gather):
        if np.array_equal(right.cols, np.arange(right.width)):
            return scaled(left, cols=right.coef)
        right = sparse(right)
    shape = left.shape[0], right.shape[1]
    if shape[0] * shape[1] > LARGE:  # a dense factor must not make a mostly empty result dense
        if isinstance(left, np.ndarray) and sp.issparse(right) and _DENSE * right.nnz < shape[1]:
            left = sparse(left)
        elif isinstance(right, np.ndarray) and sp.issparse(left) and _DENSE * left.nnz < shape[0]:
            right = sparse(right)
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray) and shape[0] * right.size > _THREADED:
        return blas.dgemm(1.0, right.T, left.T).T
    result = left @ right
    return result if isinstance(result, np.ndarray) else sparse(result)


def total(parts: list[Matrix], shape: tuple[int, int]) -> Matrix:
    """The sum of matrices. It may be one of them, so do not write to it."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return np.zeros(shape) if prefers_dense(shape, 0) else sp.csr_array(shape)
    full = [part for part in parts if isinstance(part, np.ndarray)]
    rest = [triplets(part) for part in parts if not isinstance(part, np.ndarray)]
    if not full:
        rows, cols, values = (np.concatenate(column) for column in zip(*rest, strict=True))
        return from_triplets(rows, cols, values, shape)
    result = full[0].copy()
    for part in full[1:]:
        result += part
    for rows, cols, values in rest:
        np.add.at(result, (rows, cols), values)
    return result


def vstack(parts: list[Matrix], width: int) -> Stored:
    """Stack matrices vertically, padding each with zero columns to `width`."""
    parts = [part for part in parts if part.shape[0]]
    if not parts:
        return np.zeros((0, width))
    if len(parts) == 1 and parts[0].shape[1] == width:
        return best_format(parts[0])
    shape = sum(part.shape[0] for part in parts), width
    if prefers_dense(shape, sum(entries(part).size for part in parts)):
        result, start = np.zeros(shape), 0
        for part in parts:
            result[start : start + part.shape[0], : part.shape[1]] = dense(part)
            start += part.shape[0]
        return best_format(result)
    return sparse(sp.vstack([padded(part, part.shape[0], width) for part in parts]))


def padded(matrix: Matrix, height: int, width: int) -> Sparse:
    """The matrix as the top left corner of a larger sparse one."""
    matrix = sparse(matrix)
    indptr = np.pad(matrix.indptr, (0, height - matrix.shape[0]), mode="edge")
    return sp.csr_array((matrix.data, matrix.indices, indptr), shape=(height, width))


def equal(first: Any, second: Any) -> bool:
    """Whether two arrays, each dense or sparse, are of one kind and hold the same numbers."""
    if sp.issparse(first) and sp.issparse(second):
        return first.shape == second.shape and (first != second).nnz == 0
    return not (sp.issparse(first) or sp.issparse(second)) and np.array_equal(first, second)
