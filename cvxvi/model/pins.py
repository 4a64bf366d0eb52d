"""Entries that C holds where phi is finite but infinitely steep, as `x == 0` does under entropy.

No multiplier balances such a slope, though the problem may have a solution. So phi takes them as constants.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData

_MOST_ROUNDS = 20  # one forcing row can make the next one forcing, along a chain


def find(phi: Phi, rows: RowData, lower: Array, upper: Array, anchor: Array) -> Array | None:
    """The value of each such entry and NaN for the others, or None if there is none."""
    if phi.domain is None or phi.gradient is None:
        return None
    lower, upper = _forced(rows, lower, upper)
    low, high = phi.domain.bounds(len(lower))
    on_edge = (lower == upper) & ((lower == low) | (upper == high))
    if not on_edge.any():
        return None
    x = np.where(on_edge, lower, anchor)
    is_pinned = on_edge & ~np.isfinite(phi.gradient(x))
    return np.where(is_pinned, x, np.nan) if is_pinned.any() and np.isfinite(phi(x)) else None


def _forced(rows: RowData, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, closed up by the rows that can hold only with all their entries on a bound."""
    at, cols, values = mx.triplets(rows.G)
    is_equality = at < rows.equalities  # each also stands as its own negative
    at, cols, values = (
        np.concatenate([at, at[is_equality] + len(rows.h)]),
        np.concatenate([cols, cols[is_equality]]),
        np.concatenate([values, -values[is_equality]]),
    )
    at, cols, values = (part[values != 0] for part in (at, cols, values))
    h, lower, upper = np.concatenate([rows.h, -rows.h[: rows.equalities]]), lower.copy(), upper.copy()
    for _ in range(_MOST_ROUNDS):
        lightest = np.where(values > 0, lower[cols], upper[cols])
        is_forcing = np.bincount(at, values * lightest, len(h)) == h
        if not (forced := is_forcing[at] & (lower < upper)[cols]).any():
            break
        lower[cols[forced]] = upper[cols[forced]] = lightest[forced]
    return lower, upper
