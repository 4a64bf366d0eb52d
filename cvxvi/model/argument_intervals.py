"""The domains of the atoms in a cost, as an interval for each entry of each argument."""

from __future__ import annotations

import operator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat, is_selection, selected
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.signs import value_range
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array
from cvxvi.model.atom_table import cost_domain


@dataclass
class ArgumentInterval:
    """The atom exists only where lower <= argument <= upper. The arrays run over its entries by columns.

    Attributes:
        position: The argument's index among the atom's.
        is_open: Whether the atom is infinite or undefined at the finite ends too.
    """

    atom: cp.Expression
    position: int
    lower: Array
    upper: Array
    is_open: Array

    @property
    def argument(self) -> cp.Expression:
        return tree.arguments(self.atom)[self.position]

    @property
    def is_restricted(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def constraints(self, is_chosen: Array) -> list[cp.Constraint]:
        """The closed interval for the chosen entries. The finite ends on one side are all equal."""
        constraints = []
        for ends, compare in ((self.lower, operator.ge), (self.upper, operator.le)):
            entries = np.flatnonzero(is_chosen & np.isfinite(ends))
            if len(entries):
                part = self.argument if len(entries) == len(ends) else flat(self.argument)[entries]
                constraints.append(compare(part, ends[entries[0]]))
        return constraints


def argument_intervals(costs: list[cp.Expression]) -> list[ArgumentInterval]:
    """The intervals of all the atoms in the costs."""
    return [interval for node in tree.walk(costs) for interval in _intervals_of(node)]


def _intervals_of(atom: cp.Expression) -> list[ArgumentInterval]:
    """The atom's domain, but for conditions that are not intervals, such as that of `log_det`."""
    intervals: dict[int, ArgumentInterval] = {}
    for constraint, is_strict in cost_domain(atom):
        if not isinstance(constraint, tree.Inequality):
            continue
        for side, bound in (constraint.args, constraint.args[::-1]):
            for position, entries in _entries_of_arguments(side, atom):
                size = tree.arguments(atom)[position].size
                whole_line = ArgumentInterval(
                    atom, position, np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size, dtype=bool)
                )
                interval = intervals.setdefault(position, whole_line)
                ends = interval.upper if side is constraint.args[0] else interval.lower
                ends[entries] = as_array(bound.value).ravel(order="F")
                interval.is_open[entries] = is_strict
    return list(intervals.values())


def _entries_of_arguments(side: cp.Expression, atom: cp.Expression) -> list[tuple[int, Array]]:
    """The position of each argument that the side of a condition selects from, and the entries selected."""
    entries = np.arange(side.size)
    while not any(side is argument for argument in tree.arguments(atom)) and is_selection(side):
        entries = selected(side)[entries]
        side = tree.arguments(side)[0]
    return [(position, entries) for position, argument in enumerate(tree.arguments(atom)) if side is argument]


def unproven_intervals(costs: list[cp.Expression]) -> dict[int, list[ArgumentInterval]]:
    """By the id of each atom, the intervals that the variables' signs and bounds do not already ensure."""
    intervals = argument_intervals(costs)
    if not intervals:
        return {}
    arguments = [interval.argument for interval in intervals]
    varying = tree.above(arguments, lambda node: tree.is_a(node, cp.Variable))
    unproven: dict[int, list[ArgumentInterval]] = {}
    with deep_recursion(arguments):
        unreliable = tree.above(arguments, has_assumed_sign)
        for interval in intervals:
            if id(interval.argument) not in varying:
                continue
            if id(interval.argument) not in unreliable:
                _drop_proven_entries(interval)
            if interval.is_restricted.any():
                unproven.setdefault(id(interval.atom), []).append(interval)
    return unproven


def _drop_proven_entries(interval: ArgumentInterval) -> None:
    lowest = 0.0 if interval.argument.is_nonneg() else -np.inf
    is_proven = (interval.lower <= lowest) & np.isinf(interval.upper)
    if not is_proven.all():
        lower, upper = value_range(interval.argument)
        is_proven = (interval.lower <= lower) & (upper <= interval.upper)
    interval.lower[is_proven] = -np.inf
    interval.upper[is_proven] = np.inf


def has_assumed_sign(node: tree.Node) -> bool:
    """Whether CVXPY gives the node a sign that its value in a cost need not have.

    It takes x³ as nonnegative, since it keeps x >= 0. A wrapper atom asserts a sign that holds only at a
    solution.
    """
    name = tree.atom_name(node)
    if name == "nonpos_wrap":
        return not tree.arguments(node)[0].is_nonpos()
    if name == "nonneg_wrap":
        return not tree.arguments(node)[0].is_nonneg()
    if name == "Power":
        exponent = tree.exponent(node)
        may_be_odd = exponent is None or (exponent > 1 and exponent % 2 == 1)
        return may_be_odd and not tree.arguments(node)[0].is_nonneg()
    return False
