"""Orders of elimination that keep the factors of a sparse matrix sparse. An order lists the nodes in turn.

The methods are those of George and Liu, Computer Solution of Large Sparse Positive Definite Systems.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse


@dataclass(frozen=True)
class OrderingSettings:
    """Which nodes count as dense, and how far a dissection goes.

    Attributes:
        min_dense_degree: A node of smaller degree costs the minimum degree method little.
        dense_roots: A node is dense if its degree exceeds this many square roots of the order, as in AMD.
        dense_ratio: So is one with this many times the mean degree, which no wide stencil has...
        max_dense_fill: ...if the block of all such nodes has at most this many times the matrix's entries.
        dissection_cost: A dissection takes about as long as this many operations for each entry.
        leaf_size: Dissecting a piece with no more nodes than this gains nothing on minimum degree.
        balance: A separator leaves at least this share of its piece on each side.
    """

    min_dense_degree: int = 100
    dense_roots: float = 5.0
    dense_ratio: float = 10.0
    max_dense_fill: float = 10.0
    dissection_cost: int = 1000
    leaf_size: int = 32
    balance: float = 0.3


SETTINGS = OrderingSettings()


def graph_of(matrix: Sparse) -> Sparse:
    """The pattern of A + Aᵀ. Its indices have 32 bits, which SuperLU and older SciPy require."""
    ones = np.ones(matrix.nnz, dtype=np.int8)
    indices = matrix.indices.astype(np.int32, copy=False)
    row_starts = matrix.indptr.astype(np.int32, copy=False)
    pattern = sp.csr_array((ones, indices, row_starts), shape=matrix.shape)
    return mx.sparse(pattern + pattern.T)


def dense_nodes(graph: Sparse) -> Array:
    """Mark the nodes with so many neighbours that they go last. They would make ordering take time n²."""
    degrees = np.diff(graph.indptr)
    is_dense = degrees > max(SETTINGS.min_dense_degree, SETTINGS.dense_roots * np.sqrt(len(degrees)))
    is_outlier = degrees > max(SETTINGS.min_dense_degree, SETTINGS.dense_ratio * degrees.mean())
    if is_outlier.sum() ** 2 <= SETTINGS.max_dense_fill * graph.nnz:
        is_dense |= is_outlier
    return is_dense


def minimum_degree(graph: Sparse, for_pivoting: bool = False) -> Array:
    """A minimum degree order. `for_pivoting` asks for one that limits the fill under any exchange of rows."""
    is_dense = dense_nodes(graph)
    nodes = np.flatnonzero(~is_dense)
    if len(nodes):
        subgraph = graph[nodes][:, nodes] if is_dense.any() else graph
        diagonally_dominant = mx.sparse(subgraph + sp.diags_array(2.0 * np.diff(subgraph.indptr) + 1))
        # SciPy reveals an order only with a factorisation, so ask for one that drops every entry.
        incomplete = spilu(
            diagonally_dominant.T,
            drop_tol=1.0,
            fill_factor=1.0,
            permc_spec="COLAMD" if for_pivoting else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            panel_size=1,
            options={"SymmetricMode": not for_pivoting, "Equil": False},
        )
        nodes = nodes[np.argsort(incomplete.perm_c)]
    return np.concatenate([nodes, np.flatnonzero(is_dense)])


def fill_reducing_order(graph: Sparse) -> Array:
    """Minimum degree, unless one factorisation in that order would cost more than a nested dissection."""
    order = minimum_degree(graph)
    dissection_cost = SETTINGS.dissection_cost * graph.nnz
    # On a cubic mesh, minimum degree leaves about two cross-sections for a last dense block.
    final_count = min(int(2 * len(order) ** (2 / 3)), len(order) // 2)
    if final_count**3 <= dissection_cost:
        return order
    front = _largest_clique(graph, *np.split(order, [len(order) - final_count]))
    dissection = nested_dissection(graph, max_fill=front**2) if front**3 > dissection_cost else None
    return order if dissection is None else dissection


def _largest_clique(graph: Sparse, eliminated: Array, remaining: Array) -> int:
    """Eliminating a connected piece makes a clique of its neighbours, and so a dense block of the factor."""
    rows = graph[eliminated]
    count, pieces = _pieces(rows[:, eliminated])
    membership = mx.sparse(mx.Gather.selection(pieces, count)).T
    return int(mx.row_counts(mx.sparse(membership @ rows[:, remaining])).max())


def nested_dissection(graph: Sparse, max_fill: float) -> Array | None:
    """Split each piece at one level of a breadth-first search, recursively, and order the separators last.

    This beats minimum degree on meshes. Other graphs have wide levels, so the result is None as soon as the
    separators' own blocks, which fill in completely, have more than `max_fill` entries.
    """
    is_dense = dense_nodes(graph)
    size = len(is_dense)
    nodes = np.flatnonzero(~is_dense)
    subgraph = graph[nodes][:, nodes]
    sort_keys = [is_dense.astype(np.int32)]  # one for each depth of the recursion
    is_in_leaf = np.zeros(size, dtype=bool)
    fill = 0.0
    while len(nodes):
        count, pieces = _pieces(subgraph)
        is_leaf = (np.bincount(pieces) <= SETTINGS.leaf_size)[pieces]
        is_separator = _separators(subgraph, pieces, count) & ~is_leaf
        fill += (np.bincount(pieces[is_separator]) ** 2.0).sum()
        if fill > max_fill:
            return None
        key = np.zeros(size, dtype=np.int32)
        key[nodes] = np.where(is_separator, 2 * pieces + 1, 2 * pieces)  # each piece, then its separator
        sort_keys.append(key)
        is_in_leaf[nodes[is_leaf]] = True
        rest = np.flatnonzero(~is_separator & ~is_leaf)
        nodes = nodes[rest]
        subgraph = subgraph[rest][:, rest]
    leaf_nodes = np.flatnonzero(is_in_leaf)
    rank_in_leaves = np.zeros(size, dtype=int)
    if len(leaf_nodes):
        leaf_order = leaf_nodes[minimum_degree(graph[leaf_nodes][:, leaf_nodes])]
        rank_in_leaves[leaf_order] = np.arange(len(leaf_nodes))
    return np.lexsort([rank_in_leaves, *reversed(sort_keys)])


def _pieces(graph: Sparse) -> tuple[int, Array]:
    """The components of a symmetric graph. They are its strong components, which need no transpose."""
    return csgraph.connected_components(graph, connection="strong")


def _separators(graph: Sparse, pieces: Array, count: int) -> Array:
    """Mark the narrowest level near the middle of each piece, in a search from a pseudo-peripheral node."""
    roots = np.zeros(count, dtype=int)
    roots[pieces] = np.arange(len(pieces))
    for _ in range(2):  # the second search starts from the farthest node of the first
        levels = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(int)
        depths = np.zeros(count, dtype=int)
        np.maximum.at(depths, pieces, levels)
        farthest = np.flatnonzero(levels == depths[pieces])
        roots[pieces[farthest]] = farthest

    # Number the levels of all pieces in one sequence.
    first_levels = np.cumsum(depths + 1) - depths - 1
    piece_of_level = np.repeat(np.arange(count), depths + 1)
    levels += first_levels[pieces]
    widths = np.bincount(levels)
    sizes = np.bincount(pieces)
    nodes_before = np.cumsum(widths) - widths - (np.cumsum(sizes) - sizes)[piece_of_level]
    nodes_after = sizes[piece_of_level] - nodes_before - widths
    is_central = np.minimum(nodes_before, nodes_after) + widths >= SETTINGS.balance * sizes[piece_of_level]
    costs = np.where(is_central, widths / ((nodes_before + 1.0) * (nodes_after + 1.0)), np.inf)
    best_levels = np.lexsort([costs, piece_of_level])[first_levels]
    return levels == best_levels[pieces]
