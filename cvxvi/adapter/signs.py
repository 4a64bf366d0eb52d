"""What the variables' bounds imply about an expression's range and sign."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array


def value_range(expression: cp.Expression) -> tuple[Array, Array]:
    """Lower and upper bounds on each entry, by columns, from CVXPY's interval arithmetic.

    They hold for all values of the Parameters. An end that is not known is infinite.
    """
    with np.errstate(all="ignore"):
        ends = expression.get_bounds()
    lower, upper = (np.broadcast_to(as_array(end), expression.shape).ravel(order="F") for end in ends)
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    piece = entries_of(expression)
    bounds: Any = None if piece is None else piece[0].attributes["bounds"]
    if piece is None or bounds is None:
        return lower, upper
    # CVXPY loses a variable's bounds in some selections, and ignores a bound that is a Parameter.
    variable, entries = piece
    lower_bound, upper_bound = bounds
    if isinstance(lower_bound, cp.Expression) and lower_bound.is_nonneg():
        lower = np.maximum(lower, 0.0)
    if isinstance(upper_bound, cp.Expression) and upper_bound.is_nonpos():
        upper = np.minimum(upper, 0.0)
    if expression is variable:
        return lower, upper
    whole_lower, whole_upper = value_range(variable)
    return np.maximum(lower, whole_lower[entries]), np.minimum(upper, whole_upper[entries])


def known_signs(expression: cp.Expression) -> tuple[bool, bool]:
    """Whether all entries are known to be nonnegative, and whether all are known to be nonpositive."""
    if expression.is_nonneg() or expression.is_nonpos():
        return expression.is_nonneg(), expression.is_nonpos()
    lower, upper = value_range(expression)
    return bool(np.all(lower >= 0)), bool(np.all(upper <= 0))


def as_nonneg(expression: cp.Expression) -> cp.Expression:
    """The expression, marked as nonnegative for the DCP rules."""
    return nonneg_wrap(expression)


def with_known_sign(expression: cp.Expression) -> cp.Expression:
    """The expression, marked for the DCP rules with any sign that its variables' bounds imply."""
    if expression.is_nonneg() or expression.is_nonpos():
        return expression
    is_nonneg, is_nonpos = known_signs(expression)
    if is_nonneg:
        return nonneg_wrap(expression)
    return nonpos_wrap(expression) if is_nonpos else expression


def with_sign_of(original: cp.Expression, expression: cp.Expression) -> cp.Expression:
    """The expression, marked with the original's symmetry, and with its sign even if bounds give it."""
    return with_attributes_of(with_known_sign(original), expression)
