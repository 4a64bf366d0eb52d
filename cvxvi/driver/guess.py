"""Reads a start from x0, the variables' values and the last solution, in that order of precedence."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError
from cvxvi.model.layout import Layout, checked

_UNMOVED = 1e-12  # a start this near the last solution differs by rounding, so its multipliers still serve


def read_guess(
    layout: Layout, keys: list[cp.Variable], x0: Any, warm_start: bool, last: Array | None
) -> Guess:
    """`last` is the last solution with its multipliers. Without `warm_start`, only x0 counts."""
    x, last = np.full(layout.n, np.nan), last if warm_start else None
    if last is not None:
        x[:] = last[: layout.n]
    for block in layout.blocks if warm_start else ():
        value = leaf_value(block.variable)
        if value is not None and np.isfinite(packed := block.pack(value)).all():
            x[block.span] = packed
    if x0 is not None and not isinstance(x0, Mapping):
        if len(keys) > 1:
            raise ModelError("x0 must be {variable: value}, since F has several keys.")
        x0 = {layout.blocks[0].variable: x0}
    for key, value in (x0 or {}).items():
        if (piece := entries_of(key)) is None or piece[0] not in layout:
            raise ModelError(f"x0 names {show(key)}, which is not a variable of this problem.")
        block, value = layout[piece[0]], checked(key, value, "x0")
        if key is block.variable:
            x[block.span] = block.pack(value)
        else:
            indices, shares = (part[piece[1]] for part in block.holders())
            x[indices[shares > 0]] = value.ravel(order="F")[shares > 0]
    resumes = last is not None and bool(np.all(abs(x - last[: layout.n]) <= _UNMOVED * abs(x)))
    return Guess(x, last[layout.n :] if last is not None and resumes else None)
