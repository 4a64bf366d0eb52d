"""Sparse matrices whose equations stand in another order than their variables, as GAMS allows.

An order that is chosen for fill presumes pivots on the diagonal. So each stray row is first moved to a column
that it reads, by a bipartite matching.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Linearization

_STAY, _MOVE, _STAY_ASTRAY = 1.0, 2.0, 100.0  # a row's costs: as few move as will place the strays


def row_order(K: Linearization) -> Array | None:
    """The row to put at each place, or None if no row is astray.

    A stray entry of F reads only other variables, and at most half of those read back. No monotone F has one.
    """
    suspects = np.flatnonzero((K.J.diagonal() == 0) & (K.G.absolute.columns[: K.n] == 0))
    if not len(suspects):
        return None
    reads = (mx.sparse(K.J.matrix) != 0) * 1.0
    mutual = reads[suspects].multiply(reads[:, suspects].T).sum(axis=1)
    counts = reads[suspects].sum(axis=1)
    if not len(strays := suspects[(counts > 0) & (2 * mutual <= counts)]):
        return None
    staying = np.full(K.n, _STAY)
    staying[strays] = _STAY_ASTRAY
    costs = _MOVE * reads + sp.diags_array(staying - _MOVE * reads.diagonal())
    places = min_weight_full_bipartite_matching(mx.sparse(costs))[1]
    if np.array_equal(places, np.arange(K.n)):
        return None
    return np.concatenate([np.argsort(places), np.arange(K.n, K.N + len(K.kappa))])


def reordered(source: Jacobian, unit: Array, diagonal: Array, rows: Array) -> Jacobian:
    """These rows of `unit * source * unit + diagonal`."""
    matrix = mx.sparse(mx.scaled(source.matrix, unit, unit) + sp.diags_array(diagonal))
    factors = [(mx.sparse(mx.scaled(u, unit))[rows], mx.scaled(v, cols=unit)) for u, v in source.factors]
    return Jacobian(matrix[rows], factors)
