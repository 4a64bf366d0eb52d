"""Reads a start from x0, the variables' values and the last solution, in that order of precedence."""

from __future__ import annotations

from collections.abc import Mapping

import cvxpy as cp
import numpy as np

from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.signs import value_range
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.layout import Layout, checked
from cvxvi.model.margins import Evaluator

_SAME_START = 1e-12  # a start this near the last solution differs by rounding, so its multipliers still serve


def read_guess(
    layout: Layout, keys: list[cp.Variable], x0: object, warm_start: bool, last: Array | None
) -> Guess:
    """Gather what is known of the start.

    Args:
        layout: Where each variable lives in x.
        keys: The variables that the user paired with F.
        x0: The user's argument.
        warm_start: Whether the variables' values and the last solution count.
        last: The last solution w, with its multipliers.
    """
    x = np.full(layout.n, np.nan)
    if warm_start:
        if last is not None:
            x[:] = last[: layout.n]
        _read_variables(layout, x)
    if x0 is not None:
        _read_x0(layout, keys, x0, x)
    if warm_start and last is not None and np.all(abs(x - last[: layout.n]) <= _SAME_START * abs(x)):
        return Guess(x, last[layout.n :])
    _start_hidden_variables(layout, x)
    return Guess(x)


def _start_hidden_variables(layout: Layout, x: Array) -> None:
    """Start each hidden variable that equals an expression at its value, where that is within its bounds."""
    hidden = [variable for variable in layout.variables if isinstance(variable, HiddenVariable)]
    formulas = {variable: variable.equals for variable in hidden if variable.equals is not None}
    if not formulas or np.isnan(x).all():
        return
    starts = layout.unpack(x)
    values = Evaluator(list(formulas.values()), Kinds())(starts)
    for variable, formula in formulas.items():
        start = np.ravel(values[id(formula)], order="F")
        lower, upper = value_range(variable)
        x[layout[variable].span] = np.where((lower < start) & (start < upper), start, np.nan)


def _read_variables(layout: Layout, x: Array) -> None:
    """Write to x the value of each variable that has a finite one."""
    for subvector in layout.subvectors:
        value = leaf_value(subvector.variable)
        if value is None:
            continue
        entries = subvector.pack(value)
        if np.isfinite(entries).all():
            x[subvector.span] = entries


def _read_x0(layout: Layout, keys: list[cp.Variable], x0: object, x: Array) -> None:
    """Write to x the entries that x0 gives."""
    if not isinstance(x0, Mapping):
        if len(keys) > 1:
            raise ModelError("x0 must be {variable: value}, since F has several keys.")
        x0 = {layout.variables[0]: x0}
    for key, given in x0.items():
        piece = entries_of(key)
        if piece is None or piece[0] not in layout:
            raise ModelError(f"x0 names {show(key)}, which is not a variable of this problem.")
        variable, entries = piece
        subvector = layout[variable]
        value = checked(key, given, "x0")
        if key is variable:
            x[subvector.span] = subvector.pack(value)
        else:
            indices, shares = subvector.indices_and_shares()
            is_stored = shares[entries] > 0  # a sparse or diagonal variable does not store its zeros
            x[indices[entries][is_stored]] = value.ravel(order="F")[is_stored]
