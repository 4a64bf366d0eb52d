"""The parts of a model that have nothing to do with each other. Each has units of its own."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.cones import ConeGroup

_MOST_BY_SQUARING = 64  # nodes, up to which dense products beat the overhead of a sparse graph


class Blocks:
    """The connected components of a Jacobian's pattern.

    A reduction gives each coordinate its block's value.
    """

    def __init__(self, labels: Array) -> None:
        self.labels, self.count = labels, int(labels.max(initial=0)) + 1

    @staticmethod
    def of(J: Jacobian, G: Matrix, cones: Sequence[ConeGroup]) -> Blocks:
        """Each coordinate is joined to its own condition, and to those that read it."""
        return _components(J, G, cones, 0, [_edges(G, G.shape[1], 0)])

    @staticmethod
    def of_rows(J: Jacobian, G: Matrix, kappa: Array, cones: Sequence[ConeGroup]) -> Blocks:
        """Conditions are joined only by a coordinate that both read.

        A linear program is one block, in which the primal and the dual conditions are two of these.
        """
        N, size = G.shape[1], sum(G.shape)
        (rows, cols), soft = _edges(G, N, 0), N + np.flatnonzero(kappa)
        edges = [(rows, cols + size), (cols, rows + size), (soft, soft + size)]
        return _components(J, G, cones, size, edges)

    def sum(self, values: Array, at: Array | slice = slice(None)) -> Array:
        """`values` belong to the coordinates `at`."""
        if self.count == 1:
            return np.full(len(self.labels), values.sum(dtype=float))
        return np.bincount(self.labels[at], values, self.count).astype(float, copy=False)[self.labels]

    def max(self, values: Array, at: Array | slice = slice(None)) -> Array:
        """Never less than zero."""
        if self.count == 1:
            return np.full(len(self.labels), values.max(initial=0.0))
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels[at], values)
        return largest[self.labels]


def _components(
    J: Jacobian, G: Matrix, cones: Sequence[ConeGroup], first_column: int, edges: list[tuple[Array, Array]]
) -> Blocks:
    """The conditions are the first nodes, and the coordinates are numbered from `first_column`."""
    size = sum(G.shape)
    if J.product is not None or (size == J.matrix.shape[0] and _is_star(J.matrix)):  # unknown, or plain
        return Blocks(np.zeros(size, dtype=int))
    edges, nodes = [*edges, _edges(J.matrix, 0, first_column)], size + first_column
    for left, right in J.factors:
        edges += [_edges(left, 0, nodes), _edges(right, nodes, first_column)]
        nodes += right.shape[0]
    for group, first in itertools.product(cones, {0, first_column}):
        edges.append((first + group.index[:, 1:].ravel(), first + group.index[:, :-1].ravel()))
    tails, heads = (np.concatenate(ends).astype(np.int32) for ends in zip(*edges, strict=True))
    return Blocks(_labels(tails, heads, nodes)[:size])


def _labels(tails: Array, heads: Array, nodes: int) -> Array:
    """Each node's component, numbered in the order of first appearance."""
    if nodes > _MOST_BY_SQUARING:
        graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
        return connected_components(graph, directed=False)[1].astype(np.intp)
    reaches = np.eye(nodes)
    reaches[tails, heads] = reaches[heads, tails] = 1.0
    for _ in range(nodes.bit_length()):  # each doubles the length of the paths
        reaches = np.sign(reaches @ reaches)
    firsts = reaches.argmax(axis=1)
    return (np.cumsum(firsts == np.arange(nodes)) - 1)[firsts]


def _is_star(matrix: Matrix) -> bool:
    """Whether the first row and column connect all the rest."""
    return isinstance(matrix, np.ndarray) and bool(matrix.size and matrix[0].all() and matrix[:, 0].all())


def _edges(matrix: Matrix, first_row: int, first_column: int) -> tuple[Array, Array]:
    if _is_star(matrix):
        height, width = matrix.shape
        rows = np.concatenate([np.arange(height), np.zeros(width, dtype=int)])
        return rows + first_row, np.concatenate(
            [np.zeros(height, dtype=int), np.arange(width)]
        ) + first_column
    rows, cols, values = mx.triplets(matrix)
    return rows[values != 0] + first_row, cols[values != 0] + first_column
