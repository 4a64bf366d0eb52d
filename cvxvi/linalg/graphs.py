"""Connected components of a graph that is given by its edges."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxvi.autodiff.matrices import Array

Edges: TypeAlias = tuple[Array, Array]  # edge k joins the nodes edges[0][k] and edges[1][k]

# Up to this many nodes, dense products take less time than SciPy's checks of its arguments. Those checks
# would be a large part of solving a small model again.
_MAX_DENSE_NODES = 48


def components(size: int, edges: Sequence[Edges]) -> Array:
    """Label the nodes 0, ..., size - 1 by their components, which are numbered in order of appearance."""
    if not edges or not size:
        return np.arange(size)
    tails, heads = (np.concatenate(ends).astype(np.int32) for ends in zip(*edges, strict=True))
    if size > _MAX_DENSE_NODES:
        graph = sp.csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
        return connected_components(graph, directed=False)[1].astype(np.intp)
    is_connected = np.eye(size)
    is_connected[tails, heads] = 1.0
    is_connected[heads, tails] = 1.0
    for _ in range(size.bit_length()):  # each squaring doubles the length of the paths
        is_connected = np.sign(is_connected @ is_connected)
    first_nodes = is_connected.argmax(axis=1)
    return (np.cumsum(first_nodes == np.arange(size)) - 1)[first_nodes]
