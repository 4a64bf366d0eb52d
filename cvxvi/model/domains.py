"""The domains that the records in `atom_table` refer to.

Each rule takes an atom, and returns the conditions on its arguments under which it exists inside a cost.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat, labels
from cvxvi.adapter.values import as_array


class DomainCondition(NamedTuple):
    """One condition of a domain.

    Attributes:
        constraint: The condition, with its boundary. It is an inequality between an argument and a number,
            unless the atom is a function of a matrix or a sub-model.
        is_strict: Whether the atom is infinite or undefined on the whole boundary, as log is at 0.
    """

    constraint: cp.Constraint
    is_strict: bool


DomainRule = Callable[[Any], list[DomainCondition]]


def everywhere(atom: tree.Atom) -> list[DomainCondition]:
    return []


def nonnegative(atom: tree.Atom) -> list[DomainCondition]:
    return [DomainCondition(atom.args[0] >= 0, is_strict=False)]


def positive(atom: tree.Atom) -> list[DomainCondition]:
    return [DomainCondition(atom.args[0] >= 0, is_strict=True)]


def positive_denominator(atom: tree.Atom) -> list[DomainCondition]:
    """`cp.sum_squares` is x·x / 1, which needs no condition."""
    denominator = atom.args[1]
    return [] if _is_positive_number(denominator) else [DomainCondition(denominator >= 0, is_strict=True)]


def above(bound: float) -> DomainRule:
    """The rule for x > bound."""
    return lambda atom: [DomainCondition(atom.args[0] >= bound, is_strict=True)]


def magnitude_below(bound: float) -> DomainRule:
    """The rule for -bound < x < bound."""
    return lambda atom: [
        DomainCondition(atom.args[0] <= bound, is_strict=True),
        DomainCondition(atom.args[0] >= -bound, is_strict=True),
    ]


def of_relative_entropy(atom: tree.Atom) -> list[DomainCondition]:
    """a log(a / b) needs a, b >= 0. It is infinite at b = 0 if a is a positive constant."""
    a, b = atom.args
    return [
        DomainCondition(a >= 0, is_strict=False),
        DomainCondition(b >= 0, is_strict=_is_positive_number(a)),
    ]


def of_power(atom: tree.Atom) -> list[DomainCondition]:
    """x^p needs x > 0 for p < 0, and x >= 0 for a fractional or variable p. Whole p >= 0 need nothing.

    An exponent that reads Parameters brings no condition, since it may be whole in one solve and
    fractional in the next.
    """
    number = tree.exponent(atom)
    if number is not None and number < 0:
        return positive(atom)
    if number is not None:
        return nonnegative(atom) if number % 1 else []
    base, exponent = tree.children(atom)
    if exponent.variables():
        return nonnegative(atom)
    if exponent.parameters():
        return []
    p = np.broadcast_to(as_array(exponent.value), atom.shape)
    base_entries = np.broadcast_to(labels(base.shape), atom.shape)
    with_pole = np.unique(base_entries[p < 0])
    with_root = np.setdiff1d(base_entries[p % 1 != 0], with_pole)
    conditions = []
    for entries, is_strict in ((with_pole, True), (with_root, False)):
        if len(entries):
            part = base if len(entries) == base.size else flat(base)[entries]
            conditions.append(DomainCondition(part >= 0, is_strict))
    return conditions


def as_cvxpy_states(atom: tree.Node) -> list[DomainCondition]:
    return [DomainCondition(constraint, is_strict=False) for constraint in tree.domain(atom)]


def interior_of_cvxpy_domain(atom: tree.Atom) -> list[DomainCondition]:
    return [DomainCondition(constraint, is_strict=True) for constraint in tree.domain(atom)]


def _is_positive_number(expression: cp.Expression) -> bool:
    if expression.variables() or expression.parameters():
        return False
    return bool(np.all(as_array(expression.value) > 0))
