"""A warning about a budget that takes a price as given in its spending, but not in its income."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.text import formula
from cvxvi.atoms.given import holders, is_given
from cvxvi.errors import stacklevel


def warn_of_partly_given_price(constraints: list[cp.Constraint]) -> None:
    """Warn if an entry is a given factor of a product, and stands outside `given` elsewhere in a constraint.

    An example is given(p) @ x <= p @ w. It is a valid constraint, but it binds whoever chooses p too.
    """
    with_given = holders(constraints)

    def is_price(node: cp.Expression) -> bool:
        return id(node) in with_given and node.is_constant()

    def is_spending(node: Any) -> bool:
        is_product = isinstance(node, cp.MulExpression)
        return is_product and any(map(is_price, node.args)) and not node.is_constant()

    for constraint in constraints:
        if id(constraint) not in with_given:
            continue
        spending = filter(is_spending, tree.walk([constraint], is_given))
        prices = [factor for product in spending for factor in tree.children(product) if is_price(factor)]
        if not prices:
            continue
        given_entries = _entries_read(prices, lambda node: False)
        free_entries = _entries_read([constraint], lambda node: is_given(node) or is_spending(node))
        for entry, variable in free_entries.items():
            if entry in given_entries:
                warnings.warn(
                    f"The constraint {formula(constraint)} reads {variable.name()} both "
                    f"inside and outside given, so it also binds whoever chooses {variable.name()}. If it is "
                    "a budget, wrap the income in given too. Otherwise the market need not clear.",
                    stacklevel=stacklevel(),
                )
                return


def _entries_read(roots: list[Any], skip: Callable[[Any], bool]) -> dict[tuple[int, int], cp.Variable]:
    """The variable of each entry that the roots read, by the variable's id and the entry's position."""
    nodes = tree.walk(roots, skip, below=lambda node: [] if entries_of(node) else tree.children(node))
    pieces = filter(None, map(entries_of, nodes))
    return {(variable.id, int(entry)): variable for variable, entries in pieces for entry in entries}
