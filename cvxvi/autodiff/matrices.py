"""The types of matrix, and the operations that must serve more than one of them.

A `Matrix` is dense or in CSR format, whichever is faster for its density. A `Gather` has one entry in each
row. It stands for indexing and for diagonal scaling, which are too frequent to pay SciPy's overhead.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas


@dataclass(frozen=True)
class StorageSettings:
    """When a matrix is stored dense, sparse, or as a product of factors.

    Attributes:
        small_size: Up to this many entries, dense arithmetic costs less than SciPy's sparse overhead.
        large_size: From this many entries, a mostly empty product is worth keeping sparse.
        sparsity: With at least one entry in so many stored, dense arithmetic is the faster.
        fill_ratio: A product with this many times the entries of its factors is kept as factors.
        threaded_size: From about this many multiplications, a BLAS starts its threads.
    """

    small_size: int = 2500
    large_size: int = 250_000
    sparsity: int = 5
    fill_ratio: int = 8
    threaded_size: int = 100_000


STORAGE = StorageSettings()

Array: TypeAlias = np.ndarray
Sparse: TypeAlias = sp.csr_array
Matrix: TypeAlias = Array | Sparse


@dataclass
class Gather:
    """The matrix with `width` columns whose row i holds only `coef[i]`, in column `cols[i]`."""

    cols: Array
    coef: Array
    width: int

    @staticmethod
    def diagonal(values: Array) -> Gather:
        return Gather(np.arange(len(values)), values, len(values))

    @staticmethod
    def selection(cols: Array, width: int) -> Gather:
        """The rows `cols` of the identity."""
        return Gather(cols, np.ones(len(cols)), width)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cols), self.width

    def __matmul__(self, vector: Array) -> Array:
        return self.coef * vector[self.cols]

    def __abs__(self) -> Gather:
        return Gather(self.cols, abs(self.coef), self.width)


Operand: TypeAlias = Matrix | Gather  # what the functions of this module accept
Kind = TypeVar("Kind", Array, Sparse, Gather, Matrix, Operand)  # a result of the same type as the argument


# Conversions


def sparse(matrix: Operand | sp.sparray) -> Sparse:
    """The matrix in CSR format. It may share memory with the argument."""
    if isinstance(matrix, sp.csr_array):
        return matrix
    if isinstance(matrix, Gather):
        index_type = _index_type(matrix.shape)
        row_starts = np.arange(len(matrix.cols) + 1, dtype=index_type)
        return sp.csr_array((matrix.coef, matrix.cols.astype(index_type), row_starts), shape=matrix.shape)
    return sp.csr_array(cast(Matrix, matrix))  # the stubs do not know that any sparse array is accepted


def _index_type(shape: tuple[int, int]) -> type[np.signedinteger]:
    """SciPy keeps the type of the indices that it is given, and 32 bits take less time and memory."""
    return np.int32 if max(shape) < np.iinfo(np.int32).max else np.int64


def dense(matrix: Operand | sp.csc_array) -> Array:
    """The matrix as a NumPy array. It may share memory with the argument."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if isinstance(matrix, Gather):
        result = np.zeros(matrix.shape)
        result[np.arange(len(matrix.cols)), matrix.cols] = matrix.coef
        return result
    return matrix.toarray()


def prefers_dense(shape: tuple[int, ...], count: int) -> bool:
    """Whether a matrix of this shape with `count` nonzero entries is better stored dense."""
    return shape[0] * shape[1] <= max(STORAGE.small_size, STORAGE.sparsity * count)


def best_format(matrix: Operand | sp.csc_array) -> Matrix:
    """The matrix in the format that suits its density."""
    count = int(np.count_nonzero(matrix)) if isinstance(matrix, np.ndarray) else entries(matrix).size
    return dense(matrix) if prefers_dense(matrix.shape, count) else sparse(matrix)


def from_triplets(rows: Array, cols: Array, values: Array, shape: tuple[int, int]) -> Matrix:
    """The matrix with these entries. Values at the same position are added."""
    if prefers_dense(shape, len(values)):
        flat = np.bincount(rows * np.intp(shape[1]) + cols, values, shape[0] * shape[1])
        return flat.reshape(shape).astype(float, copy=False)
    is_nonzero = values != 0
    index_type = _index_type(shape)
    positions = rows[is_nonzero].astype(index_type), cols[is_nonzero].astype(index_type)
    return sp.csr_array((values[is_nonzero], positions), shape=shape)


def triplets(matrix: Operand | sp.sparray) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries, row by row. A sparse matrix may list zeros."""
    if isinstance(matrix, Gather):
        return np.arange(len(matrix.cols)), matrix.cols, matrix.coef
    if isinstance(matrix, np.ndarray):
        rows, cols = np.nonzero(matrix)
        return rows, cols, matrix[rows, cols]
    csr = sparse(matrix)
    return np.repeat(np.arange(csr.shape[0]), np.diff(csr.indptr)), csr.indices, csr.data


# Entries


def entries(matrix: Operand | sp.csc_array) -> Array:
    """The stored numbers, without a copy."""
    if isinstance(matrix, Gather):
        return matrix.coef
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def row_counts(matrix: Operand) -> Array:
    """The number of entries in each row, as floats so that their products cannot overflow."""
    if isinstance(matrix, Gather):
        return np.ones(len(matrix.cols))
    if isinstance(matrix, np.ndarray):
        return np.count_nonzero(matrix, axis=1).astype(float)
    return np.diff(matrix.indptr).astype(float)


def column_counts(matrix: Operand) -> Array:
    """The number of entries in each column, as floats."""
    if isinstance(matrix, np.ndarray):
        return np.count_nonzero(matrix, axis=0).astype(float)
    cols = matrix.cols if isinstance(matrix, Gather) else matrix.indices
    return np.bincount(cols, minlength=matrix.shape[1]).astype(float)


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of `arange(start, start + count)` over the starts and counts."""
    ends = np.cumsum(counts)
    length = ends[-1] if len(ends) else 0
    return np.repeat(starts - (ends - counts), counts) + np.arange(length)


def distinct(integers: Array) -> Array:
    """The distinct values in order. `np.unique` gives the same, but its hashing is many times slower."""
    ordered = np.sort(integers)
    return np.concatenate([ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]])


def equal(first: Matrix | sp.sparray, second: Matrix | sp.sparray) -> bool:
    """Whether two arrays hold the same numbers, and are both dense or both sparse."""
    if sp.issparse(first) != sp.issparse(second):
        return False
    if not sp.issparse(first):
        return np.array_equal(np.asarray(first), np.asarray(second))
    left = sparse(first)
    right = sparse(second)
    return left.shape == right.shape and not cast(Sparse, left != right).nnz


# Arithmetic


def transposed(matrix: Matrix) -> Matrix:
    """The transpose. For a sparse matrix it is a copy, since `.T` would be in CSC format."""
    return matrix.T if isinstance(matrix, np.ndarray) else sparse(matrix.T)


def absolute(matrix: Kind) -> Kind:
    """The absolute values of the entries. A sparse result stores no zero."""
    if isinstance(matrix, sp.csr_array):
        result = abs(matrix)
        result.eliminate_zeros()
        return result
    return abs(matrix) if isinstance(matrix, Gather) else np.abs(matrix)


def scaled(matrix: Kind, rows: Array | None = None, cols: Array | None = None) -> Kind:
    """diag(rows) @ matrix @ diag(cols), as a new matrix."""
    if isinstance(matrix, np.ndarray):
        result = matrix.copy() if rows is None else matrix * rows[:, None]
        if cols is not None:
            result *= cols
        return result
    if isinstance(matrix, Gather):
        coef = matrix.coef if rows is None else matrix.coef * rows
        if cols is not None:
            coef = coef * cols[matrix.cols]
        return Gather(matrix.cols, coef, matrix.width)
    data = matrix.data.copy() if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    if cols is not None:
        data *= cols[matrix.indices]
    return sp.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def matvec(matrix: Operand | sp.csc_array, vector: Array) -> Array:
    """`matrix @ vector`, by SciPy's BLAS when the matrix is large and dense.

    The wheels of NumPy and SciPy each bring a BLAS whose threads spin between calls. A NumPy product between
    two SciPy factorisations makes the two thread pools compete, which is several times slower.
    """
    if isinstance(matrix, np.ndarray) and matrix.size > STORAGE.threaded_size and vector.ndim == 1:
        if matrix.flags.c_contiguous:
            return blas.dgemv(1.0, matrix.T, vector, trans=1)
        if matrix.flags.f_contiguous:
            return blas.dgemv(1.0, matrix, vector)
    return matrix @ vector


def gram(matrix: Matrix) -> Array:
    """`matrix.T @ matrix`, dense."""
    if not isinstance(matrix, np.ndarray):
        return (matrix.T @ matrix).toarray()
    upper = blas.dsyrk(1.0, matrix.T) if matrix.flags.c_contiguous else blas.dsyrk(1.0, matrix, trans=1)
    upper.flat[:: len(upper) + 1] /= 2
    return upper + upper.T


def product(left: Operand, right: Operand) -> Operand:
    """`left @ right`. It is a `Gather` only if both are."""
    if isinstance(left, Gather):
        if isinstance(right, Gather):
            return Gather(right.cols[left.cols], left.coef * right.coef[left.cols], right.width)
        return scaled(right[left.cols], left.coef)
    return matmul(left, right)


def matmul(left: Matrix, right: Operand) -> Matrix:
    """`left @ right`, sparse if it is large and mostly empty."""
    if isinstance(right, Gather):
        if np.array_equal(right.cols, np.arange(right.width)):
            return scaled(left, cols=right.coef)
        right = sparse(right)
    height = left.shape[0]
    width = right.shape[1]
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        if height * right.size > STORAGE.threaded_size:
            return blas.dgemm(1.0, right.T, left.T).T
    elif height * width > STORAGE.large_size:
        has_empty_columns = not isinstance(right, np.ndarray) and STORAGE.sparsity * right.nnz < width
        has_empty_rows = not isinstance(left, np.ndarray) and STORAGE.sparsity * left.nnz < height
        if has_empty_columns or has_empty_rows:
            return sparse(left) @ sparse(right)
    result = left @ right
    return result if isinstance(result, np.ndarray) else sparse(result)


def total(parts: Sequence[Kind], shape: tuple[int, int]) -> Kind | Matrix:
    """The sum of matrices. It may be one of them, so do not write to it."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        return np.zeros(shape) if prefers_dense(shape, 0) else sp.csr_array(shape)
    operands: Sequence[Operand] = parts
    dense_parts = [part for part in operands if isinstance(part, np.ndarray)]
    if not dense_parts and sum(entries(part).size for part in parts) > len(parts) * STORAGE.large_size:
        return best_format(functools.reduce(operator.add, map(sparse, parts)))  # This needs no triplets.
    other_entries = [triplets(part) for part in parts if not isinstance(part, np.ndarray)]
    if not dense_parts:
        rows, cols, values = map(np.concatenate, zip(*other_entries, strict=True))
        return from_triplets(rows, cols, values, shape)
    result = dense_parts[0].copy()
    for part in dense_parts[1:]:
        result += part
    for rows, cols, values in other_entries:
        np.add.at(result, (rows, cols), values)
    return result


def vstack(parts: Sequence[Operand], width: int) -> Matrix:
    """Stack matrices vertically, after padding each with zero columns to `width`."""
    parts = [part for part in parts if part.shape[0]]
    if not parts:
        return np.zeros((0, width))
    if len(parts) == 1 and parts[0].shape[1] == width:
        return best_format(parts[0])
    shape = sum(part.shape[0] for part in parts), width
    if not prefers_dense(shape, sum(entries(part).size for part in parts)):
        return sparse(sp.vstack([padded(part, part.shape[0], width) for part in parts]))
    result = np.zeros(shape)
    start = 0
    for part in parts:
        result[start : start + part.shape[0], : part.shape[1]] = dense(part)
        start += part.shape[0]
    return best_format(result)


def padded(matrix: Operand, height: int, width: int) -> Sparse:
    """The matrix as the top left corner of a larger sparse one."""
    csr = sparse(matrix)
    row_starts = np.pad(csr.indptr, (0, height - csr.shape[0]), mode="edge")
    return sp.csr_array((csr.data, csr.indices, row_starts), shape=(height, width))
