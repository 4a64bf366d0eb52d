"""An expression that is taken as fixed at its equilibrium value."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression
from cvxvi.adapter.signs import known_signs
from cvxvi.atoms.base import ElementwiseAtom


class Given(ElementwiseAtom):
    """It has its argument's value, sign and symmetry, and is a constant to the DCP rules and to gradients.

    Jacobians see through it, since they follow the equilibrium as a whole.
    """

    def sign_from_args(self) -> tuple[bool, bool]:
        return known_signs(self.args[0])

    def bounds_from_args(self) -> tuple[Any, Any]:
        return self.args[0].get_bounds()

    def is_constant(self) -> bool:
        return True

    def is_symmetric(self) -> bool:
        return self.args[0].is_symmetric()

    def is_hermitian(self) -> bool:
        return self.args[0].is_hermitian()

    def is_psd(self) -> bool:
        return self.args[0].is_psd()

    def is_nsd(self) -> bool:
        return self.args[0].is_nsd()

    def numeric(self, values: list[Any]) -> Any:
        return values[0]

    def name(self) -> str:
        return f"given({self.args[0].name()})"


def given(e: Any) -> cp.Expression:
    """The value of `e` at the equilibrium, taken as fixed, as a price is by a consumer.

    For the DCP rules it is a constant with e's sign. In a cost it has no gradient. A constraint binds only
    the variables that stand outside `given`. So phi and C may depend on the solution x*, and the problem is
    the quasi-variational inequality ⟨F(x*), y - x*⟩ + phi(y; x*) - phi(x*; x*) >= 0 for all y in C(x*).

    Args:
        e: An expression of variables and Parameters.

    Returns:
        An expression of e's shape and value.

    Example:
        A firm takes the price 10 - q as given, and so produces until it equals the marginal cost 2q + 1.

        >>> q = cp.Variable(nonneg=True)
        >>> profit = cvxvi.given(10 - q) * q - q**2 - q
        >>> cvxvi.nash({q: cp.Maximize(profit)}).solve().status
        'optimal'
        >>> print(q.value.round(6))
        3.0
    """
    e = as_expression(e, "The argument of given")
    return e if e.is_constant() else Given(e)


def is_given(node: object) -> bool:
    return type(node) is Given


def holders(roots: Iterable[tree.Node]) -> set[int]:
    """The ids of the nodes that are, or hold, a `given`."""
    return tree.above(roots, is_given)


def free_variables(roots: Iterable[tree.Node]) -> list[cp.Variable]:
    """The variables that stand outside `given`."""
    return [node for node in tree.walk(roots, is_given) if tree.is_a(node, cp.Variable)]
