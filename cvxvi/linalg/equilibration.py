"""Ruiz's scaling of the rows and columns of a matrix."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix


def ruiz(matrix: Matrix, max_sweeps: int = 8) -> tuple[Array, Array]:
    """Find r and c such that each row and column of diag(r) @ matrix @ diag(c) has a largest entry near 1.

    Each sweep divides every row and column by the square root of its largest entry, which halves the
    logarithm of the imbalance. The sweeps stop when all are within a factor of 2. An empty row or column
    has the factor 1.
    """
    rows = np.ones(matrix.shape[0])
    cols = np.ones(matrix.shape[1])
    for _ in range(max_sweeps):
        row_maxima, column_maxima = largest_entries(mx.scaled(matrix, rows, cols))
        row_maxima[row_maxima == 0] = 1.0
        column_maxima[column_maxima == 0] = 1.0
        if np.all(abs(np.log2(np.concatenate([row_maxima, column_maxima]))) <= 1):
            break
        rows /= np.sqrt(row_maxima)
        cols /= np.sqrt(column_maxima)
    return rows, cols


def largest_entries(matrix: Matrix) -> tuple[Array, Array]:
    """The largest absolute value in each row, and in each column."""
    if isinstance(matrix, np.ndarray):
        sizes = abs(matrix)
        return sizes.max(axis=1, initial=0.0), sizes.max(axis=0, initial=0.0)
    rows, cols, values = mx.triplets(matrix)
    row_maxima = np.zeros(matrix.shape[0])
    column_maxima = np.zeros(matrix.shape[1])
    np.maximum.at(row_maxima, rows, abs(values))
    np.maximum.at(column_maxima, cols, abs(values))
    return row_maxima, column_maxima
