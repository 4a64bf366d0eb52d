"""Orders of elimination that keep a sparse matrix's factors sparse. Each lists the coordinates in turn."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from cvxvi.autodiff.matrices import Array, Sparse

_LEAST_HUB = 100  # a smaller degree costs minimum degree little
_HUB_RATIO = 10  # times the mean degree: a row that stands out, and is not just part of a wide stencil
_HUB_FILL = 10  # the hubs' own block fills in completely, and may have this many times the matrix's entries
_DENSE_ROOTS = 5  # a degree of so many roots of the order always makes a hub, as in AMD
_LEAF = 32  # nodes. Dissecting a smaller piece gains nothing on minimum degree
_BALANCE = 0.3  # a separator leaves at least this share on each side, and within that is as small as can be


def graph_of(matrix: Sparse) -> Sparse:
    """The pattern of a CSR matrix plus its transpose."""
    pattern = sp.csr_array(
        (np.ones(matrix.nnz, dtype=np.int8), matrix.indices, matrix.indptr), shape=matrix.shape
    )
    return pattern + pattern.T


def dense_nodes(graph: Sparse) -> Array:
    """Marks the nodes with so many neighbours that they go last. They would make ordering quadratic."""
    degrees = np.diff(graph.indptr)
    stands_out = degrees > max(_LEAST_HUB, _HUB_RATIO * degrees.mean())
    is_dense = degrees > max(_LEAST_HUB, _DENSE_ROOTS * np.sqrt(len(degrees)))
    return is_dense | stands_out if stands_out.sum() ** 2 <= _HUB_FILL * graph.nnz else is_dense


def minimum_degree(graph: Sparse, for_pivoting: bool = False) -> Array:
    """With `for_pivoting`, an order of columns that limits the fill under any exchange of rows."""
    is_hub = dense_nodes(graph)
    rest = np.flatnonzero(~is_hub)
    if len(rest):
        part = graph[rest][:, rest] if is_hub.any() else graph
        dominant = (part + sp.diags_array(2.0 * np.diff(part.indptr) + 1)).T
        # SciPy reveals an order only with a factorisation, so ask for one that drops everything.
        lu = spilu(
            dominant,
            drop_tol=1.0,
            fill_factor=1.0,
            permc_spec="COLAMD" if for_pivoting else "MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            panel_size=1,
            options={"SymmetricMode": not for_pivoting, "Equil": False},
        )
        rest = rest[np.argsort(lu.perm_c)]
    return np.concatenate([rest, np.flatnonzero(is_hub)])


def late_count(nodes: int) -> int:
    """As many as two sections of a cube hold, which is about what minimum degree leaves of it for last."""
    return min(int(2 * nodes ** (2 / 3)), nodes // 2)


def late_front(graph: Sparse, order: Array) -> int:
    """The longest column of the factor shortly before the end: a cheap lower bound on its dense part.

    Eliminating a connected piece makes a clique of its neighbours.
    """
    early, late = np.split(order, [len(order) - late_count(len(order))])
    rows = graph[early]
    count, pieces = csgraph.connected_components(rows[:, early], connection="strong")
    members = sp.csr_array((np.ones(len(early)), (pieces, np.arange(len(early)))), shape=(count, len(early)))
    return int(np.diff((members @ rows[:, late]).indptr).max())


def nested_dissection(graph: Sparse, most_fill: float) -> Array | None:
    """George's automatic dissection: cut each piece at a level of a breadth-first search. Cuts go last.

    It beats minimum degree on meshes. Other graphs have wide levels, so the answer is None as soon as the
    cuts' own blocks, which fill in completely, have more than `most_fill` entries.
    """
    is_hub = dense_nodes(graph)
    nodes, paths, fill = np.flatnonzero(~is_hub), [is_hub.astype(np.int32)], 0.0
    piece_graph, leaves = graph[nodes][:, nodes], np.zeros(len(is_hub), dtype=bool)
    while len(nodes):
        count, pieces = csgraph.connected_components(piece_graph, connection="strong")
        is_leaf = (np.bincount(pieces) <= _LEAF)[pieces]
        is_cut = _separators(piece_graph, pieces, count) & ~is_leaf
        if (fill := fill + (np.bincount(pieces[is_cut]) ** 2.0).sum()) > most_fill:
            return None
        paths.append(np.zeros(len(is_hub), dtype=np.int32))
        paths[-1][nodes] = 2 * pieces + is_cut  # each piece stays together, with its cut at its end
        leaves[nodes[is_leaf]] = True
        rest = np.flatnonzero(~is_cut & ~is_leaf)
        nodes, piece_graph = nodes[rest], piece_graph[rest][:, rest]
    rank, inside = np.zeros(len(is_hub), dtype=int), np.flatnonzero(leaves)
    if len(inside):
        rank[inside[minimum_degree(graph[inside][:, inside])]] = np.arange(len(inside))
    return np.lexsort([rank, *paths[::-1]])


def _separators(graph: Sparse, pieces: Array, count: int) -> Array:
    """Marks the thinnest level near the middle of each piece, seen from a node on its rim."""
    roots = np.zeros(count, dtype=int)
    roots[pieces] = np.arange(len(pieces))
    for _ in range(2):  # the farthest node from any node is on the rim
        levels = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(int)
        depths = np.zeros(count, dtype=int)
        np.maximum.at(depths, pieces, levels)
        farthest = np.flatnonzero(levels == depths[pieces])
        roots[pieces[farthest]] = farthest

    # Number the levels of all pieces in one sequence.
    firsts, owners = np.cumsum(depths + 1) - depths - 1, np.repeat(np.arange(count), depths + 1)
    levels += firsts[pieces]
    widths, sizes = np.bincount(levels), np.bincount(pieces)
    before = np.cumsum(widths) - widths - (np.cumsum(sizes) - sizes)[owners]
    after = sizes[owners] - before - widths
    is_central = np.minimum(before, after) + widths >= _BALANCE * sizes[owners]
    cost = np.where(is_central, widths / ((before + 1.0) * (after + 1.0)), np.inf)
    return levels == np.lexsort([cost, owners])[firsts][pieces]
