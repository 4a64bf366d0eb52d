"""Reorders the rows of a sparse K whose equations are not listed in the order of their variables.

GAMS allows that for free variables. A fill-reducing order presumes pivots on the diagonal, so a bipartite
matching first moves each misplaced row to a column in which it has a large entry. Row exchanges alone would
give the same solution, but the failed orders and their fill make a shuffled mesh many times slower.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Linearization
from cvxvi.linalg.equilibration import largest_entries
from cvxvi.tolerances import TINY

# The matching's costs for one row. As few rows are moved as will give each misplaced row a column. A move to
# a small entry costs up to twice as much. The costs are whole numbers, so that ties are exact.
_COST_OF_STAYING = 1.0
_COST_OF_MOVING = 10.0
_COST_OF_STAYING_MISPLACED = 1000.0


def row_order(K: Linearization) -> Array | None:
    """The row to put at each position, or None if no row is misplaced.

    Row i of J is misplaced if x[i] is in no constraint, J[i, i] is zero, and at most half of the row's
    entries have a counterpart in column i. A monotone F has no such row.
    """
    candidates = np.flatnonzero((K.J.diagonal() == 0) & (K.G.absolute.column_counts[: K.n] == 0))
    if not len(candidates):
        return None
    sizes = mx.absolute(mx.sparse(K.J.matrix))
    pattern = sizes.sign()
    counts = pattern[candidates].sum(axis=1)
    mirrored_counts = pattern[candidates].multiply(pattern[:, candidates].T).sum(axis=1)
    misplaced = candidates[(counts > 0) & (2 * mirrored_counts <= counts)]
    if not len(misplaced):
        return None
    diagonal_costs = np.full(K.n, _COST_OF_STAYING)
    diagonal_costs[misplaced] = _COST_OF_STAYING_MISPLACED
    costs = mx.scaled(sizes, 1 / np.maximum(largest_entries(sizes)[0], TINY))
    costs.data = np.round(_COST_OF_MOVING * (2 - costs.data))
    costs = costs + sp.diags_array(diagonal_costs - costs.diagonal())
    _, positions = min_weight_full_bipartite_matching(mx.sparse(costs))
    if np.array_equal(positions, np.arange(K.n)):
        return None
    return np.concatenate([np.argsort(positions), np.arange(K.n, K.size)])


def reordered(matrix: Jacobian, scaling: Array, diagonal: Array, rows: Array) -> Jacobian:
    """These rows of S @ matrix @ S + diag(diagonal), where S = diag(scaling)."""
    scaled = matrix.scaled(scaling, scaling)
    shifted = mx.sparse(mx.sparse(scaled.matrix) + sp.diags_array(diagonal))
    return Jacobian(shifted[rows], [(left[rows], right) for left, right in scaled.factors])
