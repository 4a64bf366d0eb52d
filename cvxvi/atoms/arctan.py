"""The elementwise inverse tangent."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.casting import as_expression
from cvxvi.atoms.base import ElementwiseAtom


class Arctan(ElementwiseAtom):
    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

    def is_incr(self, idx: int) -> bool:
        return True

    def numeric(self, values: list[Any]) -> Any:
        return np.arctan(values[0])

    def _grad(self, values: list[Any]) -> list[Any]:
        return [sp.diags_array(1 / (1 + np.ravel(values[0], order="F") ** 2), format="csc")]

    def name(self) -> str:
        return f"arctan({self.args[0].name()})"


def arctan(x: Any) -> cp.Expression:
    """The inverse tangent of each entry, with values in (-π/2, π/2) and the derivative 1 / (1 + x²).

    It is neither convex nor concave, so it may stand in F, in `grad` and in a player's cost, but not in phi
    or a constraint.

    Args:
        x: An expression, or numbers.

    Returns:
        An expression of x's shape.

    Example:
        >>> x = cp.Variable()
        >>> cvxvi.Problem({x: cvxvi.arctan(x) - np.pi / 4}).solve().status
        'optimal'
        >>> print(x.value.round(6))
        1.0
    """
    return Arctan(as_expression(x, "The argument of arctan"))
