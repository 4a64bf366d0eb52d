"""Which rows of a linear system define which of its unknowns."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix

_SINGULAR = 1e-12  # a pivot this small, with rows and columns scaled to one, is rounding
_MOST_DENSE = 2000  # unknowns for which a dense search for independent rows takes only seconds


class Undetermined(Exception):
    def __init__(self, column: int) -> None:
        self.column = column


def defining_rows(A: Matrix, wanted: Array, ranks: Array) -> tuple[Array, Array]:
    """Rows, and the columns that they define in turn: the wanted ones and all that those depend on.

    The square part of A that they select is regular and has no zero on its diagonal. Where there are rows to
    spare, those of low rank are used.

    Raises:
        Undetermined: If A does not determine a wanted column.
    """
    row_of = _matching(A)
    is_loose = _reached(_dependence(A, row_of).T, np.flatnonzero(row_of < 0))
    if is_loose[wanted].any():
        raise Undetermined(int(wanted[np.argmax(is_loose[wanted])]))
    columns = np.flatnonzero(~is_loose)
    usable = np.flatnonzero((abs(A) @ is_loose.astype(float) == 0) & (mx.row_counts(A) > 0))
    usable = usable[np.argsort(ranks[usable], kind="stable")]
    if len(usable) > len(columns):
        weights = mx.scaled(mx.sparse(A[usable][:, columns] != 0).astype(float), 1.0 + np.arange(len(usable)))
        rows, matched = csgraph.min_weight_full_bipartite_matching(weights)
        row_of = np.full(A.shape[1], -1)
        row_of[columns[matched]] = usable[rows]
        if singular_column(A[row_of[columns]][:, columns]) is not None and len(columns) <= _MOST_DENSE:
            rows = usable[_independent_rows(mx.dense(A[usable][:, columns]))]
            if len(rows) == len(columns):
                row_of[columns] = rows[_matching(A[rows][:, columns])]
    columns = np.flatnonzero(_reached(_dependence(A, row_of), wanted))
    if (column := singular_column(A[row_of[columns]][:, columns])) is not None:
        raise Undetermined(int(columns[column]))
    return row_of[columns], columns


def singular_column(A: Matrix) -> int | None:
    """An unknown that the square matrix leaves open, if any. Only mutual dependence can hide one."""
    A = mx.sparse(A)
    if (row_of := _matching(A)).min() < 0:
        return int(np.argmin(row_of))
    blocks = csgraph.connected_components(A := A[row_of], connection="strong")[1]
    i, j, values = mx.triplets(A)
    inside = blocks[i] == blocks[j]
    A = sp.csr_array((values[inside], (i[inside], j[inside])), shape=A.shape)
    A = mx.scaled(A, 1 / abs(A).max(axis=1).toarray().ravel())
    A = mx.scaled(A, cols=1 / abs(A).max(axis=0).toarray().ravel())
    try:
        factors = splu(sp.csc_array(A))
    except RuntimeError:  # exactly singular
        return int(np.argmax(np.bincount(blocks)[blocks]))
    pivots = abs(factors.U.diagonal())[factors.perm_c]
    return int(np.argmin(pivots)) if pivots.min() < _SINGULAR else None


def _matching(A: Matrix) -> Array:
    """A row with a nonzero entry for as many columns as can be, and -1 for the rest."""
    pattern = mx.sparse(A != 0)
    return csgraph.maximum_bipartite_matching(pattern, perm_type="row").astype(int)


def _dependence(A: Matrix, row_of: Array) -> Matrix:
    """A graph from each column to those in its row."""
    matched = np.flatnonzero(row_of >= 0)
    return sp.csr_array((np.ones(len(matched)), (matched, row_of[matched])), shape=A.shape[::-1]) @ abs(A)


def _reached(graph: Matrix, sources: Array) -> Array:
    if not len(sources):
        return np.zeros(graph.shape[0], dtype=bool)
    return np.isfinite(csgraph.dijkstra(graph, indices=sources, unweighted=True, min_only=True))


def _independent_rows(A: Array) -> list[int]:
    """Each row that is not a combination of those before it."""
    basis, kept = np.zeros((A.shape[1], A.shape[1])), list[int]()
    for index, row in enumerate(A):
        rest, known = row / np.linalg.norm(row), basis[: len(kept)]
        for _ in range(2):  # once leaves too much behind when most of the row cancels
            rest = rest - known.T @ (known @ rest)
        if np.linalg.norm(rest) > _SINGULAR**0.5:
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append(index)
    return kept
