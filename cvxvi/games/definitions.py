"""Which rows of a linear system define which of its unknowns.

A maximum matching of rows to columns gives the structure, as in the Dulmage-Mendelsohn decomposition. An LU
factorisation then checks that the matched rows are independent.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.linalg.lu import lu

_UNMATCHED = -1


@dataclass(frozen=True)
class RankSettings:
    # With rows and columns scaled to a largest entry of one, a smaller pivot is rounding error.
    least_pivot: float = 1e-12
    # Up to this many unknowns, a dense search for independent rows takes only seconds.
    max_dense_columns: int = 2000


SETTINGS = RankSettings()


class Undetermined(Exception):
    """The system does not determine the unknown in this column."""

    def __init__(self, column: int) -> None:
        self.column = column


def defining_rows(A: Sparse, wanted: Array, priorities: Array) -> tuple[Array, Array]:
    """Choose a row to define each wanted column, and each column on which those depend.

    Args:
        A: The coefficients.
        wanted: The indices of columns.
        priorities: One for each row. Where there are more rows than are needed, the lowest are used.

    Returns:
        Rows, and the column that each defines. They select a nonsingular matrix with no zero on its diagonal.

    Raises:
        Undetermined: If A does not determine a wanted column.
    """
    row_of = _matching(A)
    is_free = _reachable(mx.sparse(_dependence_graph(A, row_of).T), np.flatnonzero(row_of == _UNMATCHED))
    if is_free[wanted].any():
        raise Undetermined(int(wanted[np.argmax(is_free[wanted])]))
    determined = np.flatnonzero(~is_free)
    reads_free_column = abs(A) @ is_free.astype(float) != 0
    usable = np.flatnonzero(~reads_free_column & (mx.row_counts(A) > 0))
    if len(usable) > len(determined):
        usable = usable[np.argsort(priorities[usable], kind="stable")]
        row_of = np.full(A.shape[1], _UNMATCHED)
        row_of[determined] = usable[_earliest_rows(mx.sparse(A[usable][:, determined]))]
    columns = np.flatnonzero(_reachable(_dependence_graph(A, row_of), wanted))
    rows = row_of[columns]
    singular = singular_column(mx.sparse(A[rows][:, columns]))
    if singular is not None:
        raise Undetermined(int(columns[singular]))
    return rows, columns


def _earliest_rows(A: Sparse) -> Array:
    """For each column of a tall matrix, a row that defines it. Early rows are preferred."""
    height, width = A.shape
    weights = mx.scaled(_pattern(A), 1.0 + np.arange(height))
    rows, columns = csgraph.min_weight_full_bipartite_matching(mx.sparse(weights))
    row_of = np.empty(width, dtype=int)
    row_of[columns] = rows
    if width <= SETTINGS.max_dense_columns and singular_column(A[row_of]) is not None:
        independent = _independent_rows(mx.dense(A))
        if len(independent) == width:
            return independent[_matching(A[independent])]
    return row_of


def singular_column(A: Sparse) -> int | None:
    """An unknown that a square matrix leaves undetermined, or None if the matrix is nonsingular."""
    row_of = _matching(A)
    if row_of.min() == _UNMATCHED:
        return int(np.argmin(row_of))
    # The matrix is block triangular in its strongly connected components, so only those blocks matter.
    matched = A[row_of]
    _, blocks = csgraph.connected_components(matched, connection="strong")
    i, j, values = mx.triplets(matched)
    is_inside = blocks[i] == blocks[j]
    i, j, values = i[is_inside], j[is_inside], values[is_inside]
    for indices in (i, j):
        largest = np.zeros(len(blocks))
        np.maximum.at(largest, indices, abs(values))
        values = values / largest[indices]
    block_diagonal = sp.csr_array((values, (i, j)), shape=A.shape)
    factors = lu(block_diagonal)
    if abs(factors.pivots()).min() >= SETTINGS.least_pivot:
        return None
    # A solve with a nearly singular matrix is dominated by its null vector.
    shift = SETTINGS.least_pivot * sp.eye_array(len(blocks))
    null_vector = lu(mx.sparse(block_diagonal + shift)).solve(
        np.random.default_rng(0).normal(size=len(blocks))
    )
    return int(np.argmax(abs(null_vector)))


def _pattern(A: Sparse) -> Sparse:
    """A matrix with a one for each nonzero entry."""
    pattern = mx.sparse(abs(A).sign())
    pattern.eliminate_zeros()
    return pattern


def _matching(A: Sparse) -> Array:
    """For as many columns as possible, a row of its own with a nonzero entry there."""
    return csgraph.maximum_bipartite_matching(_pattern(A), perm_type="row").astype(int)


def _dependence_graph(A: Sparse, row_of: Array) -> Sparse:
    """A graph with an edge from each column to every column in its row."""
    matched = np.flatnonzero(row_of != _UNMATCHED)
    selection = sp.csr_array((np.ones(len(matched)), (matched, row_of[matched])), shape=A.shape[::-1])
    return mx.sparse(selection @ abs(A))


def _reachable(graph: Sparse, sources: Array) -> Array:
    """Whether each node lies on a path from one of the sources."""
    edges = sp.coo_array(graph)
    if not len(sources):
        return np.zeros(edges.shape[0], dtype=bool)
    # Before version 1.15, SciPy's search accepts only 32-bit indices.
    ends = edges.row.astype(np.int32), edges.col.astype(np.int32)
    narrow = sp.csr_array((np.ones(edges.nnz), ends), shape=edges.shape)
    distances = csgraph.dijkstra(narrow, indices=sources.astype(np.int32), unweighted=True, min_only=True)
    return np.isfinite(distances)


def _independent_rows(A: Array) -> Array:
    """The rows that are not combinations of earlier ones, by Gram-Schmidt."""
    basis = np.zeros((A.shape[1], A.shape[1]))
    independent: list[int] = []
    for index, row in enumerate(A):
        earlier = basis[: len(independent)]
        remainder = row / np.linalg.norm(row)
        for _ in range(2):  # One pass loses orthogonality when most of the row cancels.
            remainder = remainder - earlier.T @ (earlier @ remainder)
        distance = np.linalg.norm(remainder)
        if distance**2 > SETTINGS.least_pivot:
            basis[len(independent)] = remainder / distance
            independent.append(index)
    return np.array(independent)
