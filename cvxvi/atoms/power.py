"""A power whose exponent may be an array or an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.casting import as_expression
from cvxvi.adapter.values import as_array
from cvxvi.atoms.base import ElementwiseAtom
from cvxvi.errors import ModelError


class GeneralPower(ElementwiseAtom):
    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), False

    def numeric(self, values: list[Any]) -> Any:
        return np.power(as_array(values[0]), as_array(values[1]))

    def name(self) -> str:
        return f"power({self.args[0].name()}, {self.args[1].name()})"


def power(base: Any, exponent: Any) -> cp.Expression:
    """`base ** exponent`, entry by entry and with broadcasting, for use in F, in `grad` and in costs.

    It is differentiated exactly in both arguments. With a single number as the exponent it is CVXPY's own
    power, with that exponent unrounded, and the DCP rules know it.

    Args:
        base: A number, an array, or an expression of Parameters and variables.
        exponent: Likewise.

    Returns:
        An expression of the shape to which the two broadcast.

    Raises:
        ModelError: If their shapes do not broadcast.

    Example:
        >>> x = cp.Variable(2, nonneg=True)
        >>> cvxvi.Problem({x: cvxvi.power(x, np.array([2, 3])) - np.array([9, 8])}).solve().status
        'optimal'
        >>> print(x.value.round(6))
        [3. 2.]
    """
    base = as_expression(base, "The base")
    exponent = as_expression(exponent, "The exponent")
    if isinstance(exponent, cp.Constant) and not exponent.shape and np.isfinite(exponent.value):
        p = float(exponent.value)
        return cp.power(base, int(p) if p % 1 == 0 else p, approx=False)
    try:
        return GeneralPower(base, exponent)
    except ValueError:
        raise ModelError(
            f"power cannot broadcast a base of shape {base.shape} with an exponent of shape {exponent.shape}."
        ) from None
