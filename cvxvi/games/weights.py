"""Writes a piecewise linear atom as a weighted sum, whose weights are hidden variables.

Each convex atom here is a support function: f(t) is the maximum of w·t over a polytope of weights w. For a
risk measure, the best w is the worst-case distribution. F gains the optimality conditions of that maximum.
Then w·t has the atom's value and, with w fixed, a subgradient of the atom. So t may be any smooth expression.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.dependence import broadcast_entries
from cvxvi.adapter.entries import flat, shaped
from cvxvi.model.hidden import Extension, HiddenVariable


@dataclass(frozen=True)
class WeightSettings:
    # The conditions of a distribution of weights are multiplied by this or less, which changes no solution.
    # On the central path it gives the weights a barrier 100 times that of the other variables. So they stay
    # spread out until the losses are accurate enough to rank. Otherwise they concentrate on a wrong
    # scenario, and later steps must undo that.
    condition_scale: float = 0.01


SETTINGS = WeightSettings()


def has_weighted_form(atom: tree.Node) -> bool:
    return tree.atom_name(atom) in _FORMS


def weighted_form(atom: cp.Expression, args: list[cp.Expression], extension: Extension) -> cp.Expression:
    """The atom of these arguments, as a sum whose weights join the extension."""
    form = _FORMS[tree.atom_name(atom)]
    return shaped(form(_Weights(atom, extension), *args), atom.shape)


class _Weights:
    """Builds the forms for one atom. Each returns a vector with an entry for each of the atom's."""

    def __init__(self, atom: Any, extension: Extension) -> None:
        self.atom = atom
        self._extension = extension

    def columns(self, argument: cp.Expression) -> cp.Expression:
        """A reduction's argument, as a matrix with a column for each entry of the result."""
        groups = tree.reduction_groups(self.atom)
        return shaped(flat(argument)[groups.ravel(order="F")], groups.shape)

    def broadcast(self, argument: cp.Expression) -> cp.Expression:
        if argument.size == self.atom.size:
            return flat(argument)
        return flat(argument)[broadcast_entries(argument.shape, self.atom.shape)]

    def in_interval(self, t: cp.Expression, lowest: float, highest: float) -> cp.Expression:
        """The maximum of w t over lowest <= w <= highest, entry by entry."""
        weights = HiddenVariable(t.shape, "the weights in ", self.atom, bounds=[lowest, highest])
        self._extension.F[weights] = -t
        return cp.multiply(weights, t)

    def sum_largest(self, columns: cp.Expression, k: float) -> cp.Expression:
        """For each column t, the maximum of w·t over 0 <= w <= 1 with Σw = k.

        The multiplier of that sum is the k-th largest entry, which for `cvar` is the value at risk.
        """
        length, count = columns.shape
        if k >= length:
            return cp.sum(columns, axis=0)
        # The unknowns are the weights divided by their mean. The solvers start a nonnegative variable at one,
        # which is then the uniform distribution.
        mean = k / length
        highest = 1 / mean if k > 1 else np.inf  # A redundant bound would make the solution degenerate.
        densities = HiddenVariable(columns.shape, "the weights in ", self.atom, bounds=[0.0, highest])
        threshold = HiddenVariable((1, count), "the threshold of ", self.atom)
        # The more scenarios there are for each of the k largest, the closer are the losses that must be
        # ranked.
        scale = min(SETTINGS.condition_scale, mean) * mean
        self._extension.F[densities] = scale * (threshold - columns)
        self._extension.F[threshold] = scale * (length - cp.sum(densities, axis=0, keepdims=True))
        return mean * cp.sum(cp.multiply(densities, columns), axis=0)


def _maximum(weights: _Weights, *args: cp.Expression) -> cp.Expression:
    rows = [weights.broadcast(arg) for arg in args]
    if len(rows) > 2:
        return weights.sum_largest(cp.vstack(rows), 1)
    return rows[1] + weights.in_interval(rows[0] - rows[1], 0.0, 1.0)


_FORMS: dict[str, Callable[..., cp.Expression]] = {
    "sum_largest": lambda weights, t: weights.sum_largest(weights.columns(t), weights.atom.k),
    "max": lambda weights, t: weights.sum_largest(weights.columns(t), 1),
    "min": lambda weights, t: -weights.sum_largest(weights.columns(-t), 1),
    "maximum": _maximum,
    "minimum": lambda weights, *args: -_maximum(weights, *(-arg for arg in args)),
    "abs": lambda weights, t: weights.in_interval(flat(t), -1.0, 1.0),
}
