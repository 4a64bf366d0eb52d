"""An expression that whoever faces it takes as fixed."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression
from cvxvi.atoms.base import EvaluatedAtom


class Given(EvaluatedAtom):
    """It has its argument's value, sign and symmetry, and is a constant to the DCP rules and to gradients.

    Jacobians see through it, since they follow the equilibrium as a whole.
    """

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self.args[0].is_nonneg(), self.args[0].is_nonpos()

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
    """The value of `e` at the equilibrium, which whoever faces it takes as fixed.

    For the DCP rules it is a constant with e's sign. In a cost it has no gradient. A constraint binds only
    the variables that stand outside `given`.
    """
    e = as_expression(e, "The argument of given")
    return e if e.is_constant() else Given(e)


def is_given(node: Any) -> bool:
    return type(node) is Given


def holders(roots: Iterable[Any]) -> set[int]:
    """The ids of the nodes that are, or hold, a `given`."""
    return tree.above(roots, is_given)


def free_variables(roots: Iterable[Any]) -> list[cp.Variable]:
    """The variables that stand outside `given`."""
    return [node for node in tree.walk(roots, is_given) if tree.is_a(node, cp.Variable)]
