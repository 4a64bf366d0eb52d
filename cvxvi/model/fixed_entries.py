"""Finds the entries that C fixes where phi is finite but its gradient is not, as `x == 0` does under entropy.

No multiplier balances an infinite gradient, though the problem may have a solution. So phi takes those
entries as constants.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData

_MAX_PASSES = 20  # One forcing row can make the next one forcing. Longer chains than this are not followed.


def find(phi: Phi, rows: RowData, lower: Array, upper: Array, interior: Array) -> Array | None:
    """The value of each such entry and NaN for the others, or None if there is none.

    `interior` is a point inside the bounds, which gives the other entries their values in the test.
    """
    if phi.domain is None or phi.gradient is None:
        return None
    lower, upper = _tighten_by_forcing_rows(rows, lower, upper)
    domain_lower, domain_upper = phi.domain.bounds(len(lower))
    is_on_boundary = (lower == upper) & ((lower == domain_lower) | (upper == domain_upper))
    if not is_on_boundary.any():
        return None
    x = np.where(is_on_boundary, lower, interior)
    is_fixed = is_on_boundary & ~np.isfinite(phi.gradient(x))
    if not is_fixed.any() or not np.isfinite(phi(x)):
        return None
    return np.where(is_fixed, x, np.nan)


def _tighten_by_forcing_rows(rows: RowData, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with the variables of each forcing row fixed.

    As in the presolve of linear programs, a·x <= b is forcing if the least a·x within the bounds equals b.
    """
    # An equality is two inequalities.
    G = mx.vstack([rows.G, -rows.G[: rows.equalities]], len(lower))
    h = np.concatenate([rows.h, -rows.h[: rows.equalities]])
    row_of, col_of, values = mx.triplets(G)
    row_of, col_of, values = (part[values != 0] for part in (row_of, col_of, values))
    lower = lower.copy()
    upper = upper.copy()
    for _ in range(_MAX_PASSES):
        minimiser = np.where(values > 0, lower[col_of], upper[col_of])
        is_forcing = np.bincount(row_of, values * minimiser, len(h)) == h
        is_forced = is_forcing[row_of] & (lower < upper)[col_of]
        if not is_forced.any():
            break
        lower[col_of[is_forced]] = minimiser[is_forced]
        upper[col_of[is_forced]] = minimiser[is_forced]
    return lower, upper
