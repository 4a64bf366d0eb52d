"""The blocks of a model: the parts that share no variable, so that each can have a scale of its own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.cones import ConeGroup
from cvxvi.linalg.graphs import Edges, components


class Blocks:
    """A partition of the coordinates of w. `labels` gives the block of each, from 0 to `count` - 1."""

    def __init__(self, labels: Array) -> None:
        self.labels = labels
        self.count = int(labels.max(initial=0)) + 1

    @staticmethod
    def of(J: Jacobian, G: Matrix, cones: Sequence[ConeGroup]) -> Blocks:
        """The components of the graph that joins i and j if K[i, j] is nonzero, or they share a cone."""
        return _blocks(J, G, cones, 0, [_edges(G, G.shape[1], 0)])

    @staticmethod
    def of_rows(J: Jacobian, G: Matrix, kappa: Array, cones: Sequence[ConeGroup]) -> Blocks:
        """The components of the graph that joins two rows of K if they have an entry in the same column.

        A linear program is one block of the other kind, but its primal and dual conditions are two of these.
        """
        N = G.shape[1]
        size = sum(G.shape)
        rows, cols = _edges(G, N, 0)
        on_diagonal = N + np.flatnonzero(kappa)
        edges = [(rows, cols + size), (cols, rows + size), (on_diagonal, on_diagonal + size)]
        return _blocks(J, G, cones, size, edges)

    def sum(self, values: Array, at: Array | slice = slice(None)) -> Array:
        """For each coordinate, the sum of the values in its block. They belong to the coordinates `at`."""
        if self.count == 1:
            return np.full(len(self.labels), values.sum(dtype=float))
        return np.bincount(self.labels[at], values, self.count).astype(float, copy=False)[self.labels]

    def max(self, values: Array, at: Array | slice = slice(None)) -> Array:
        """For each coordinate, the largest of zero and the values in its block."""
        if self.count == 1:
            return np.full(len(self.labels), values.max(initial=0.0))
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels[at], values)
        return largest[self.labels]


def _blocks(
    J: Jacobian, G: Matrix, cones: Sequence[ConeGroup], first_column: int, edges: list[Edges]
) -> Blocks:
    """Add the edges of J and of the cones. Row i of K is node i, and column j is node `first_column` + j."""
    size = sum(G.shape)
    has_unknown_pattern = J.product is not None
    if has_unknown_pattern or (size == J.shape[0] and _has_full_border(J.matrix)):
        return Blocks(np.zeros(size, dtype=int))
    edges = [*edges, _edges(J.matrix, 0, first_column)]
    node_count = size + first_column
    for left, right in J.factors:  # each term of rank one gets a node
        edges.append(_edges(left, 0, node_count))
        edges.append(_edges(right, node_count, first_column))
        node_count += right.shape[0]
    for group in cones:
        for first in {0, first_column}:
            edges.append((first + group.index[:, 1:].ravel(), first + group.index[:, :-1].ravel()))
    return Blocks(components(node_count, edges)[:size])


def _has_full_border(matrix: Matrix) -> bool:
    """Whether the first row and the first column have no zero. Then they alone connect all the others."""
    return isinstance(matrix, np.ndarray) and bool(matrix.size and matrix[0].all() and matrix[:, 0].all())


def _edges(matrix: Matrix, first_row: int, first_column: int) -> Edges:
    """Edges that connect the rows and columns as the matrix's entries do, with these first node numbers."""
    if _has_full_border(matrix):
        height, width = matrix.shape
        rows = np.concatenate([np.arange(height), np.zeros(width, dtype=int)])
        cols = np.concatenate([np.zeros(height, dtype=int), np.arange(width)])
        return rows + first_row, cols + first_column
    rows, cols, values = mx.triplets(matrix)
    is_nonzero = values != 0
    return rows[is_nonzero] + first_row, cols[is_nonzero] + first_column
