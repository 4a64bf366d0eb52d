"""Evaluates costs as the user wrote them, apart from their compiled gradients."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array
from cvxvi.model.argument_intervals import ArgumentInterval
from cvxvi.model.margins import Evaluator, NodeValues, evaluate, propagate_margins


@dataclass(frozen=True)
class LimitSettings:
    """How a cost's limit at the edge of an open domain is estimated from three points that approach it."""

    # The least distance from an edge at zero. It is negligible in any units, and x⁻⁸ is still finite there.
    least_distance: float = 1e-30
    # Each point is this many times nearer than the last.
    contraction: float = 1e3
    # The limit exists if the second change in the cost is at most this times the first. For log x the two
    # changes are equal.
    max_change_ratio: float = 0.9


SETTINGS = LimitSettings()


class WrittenCosts:
    """A cost is NaN where an argument that it reads lies outside its atom's domain.

    CVXPY's own value does not show this, since it computes `inv_pos(-1)` as -1.

    Two kinds of point at the edge of a domain are accepted. An argument that lies outside by no more than
    its margin counts as on the edge. And where the formula fails on the edge, as 0 log 0 does, the cost is
    its limit from inside, if that is finite.
    """

    def __init__(self, costs: list[cp.Expression], intervals: list[ArgumentInterval], kinds: Kinds) -> None:
        self.costs = costs
        self.intervals = intervals
        self._kinds = kinds
        self._evaluator = Evaluator(costs, kinds)
        self._intervals_by_atom: dict[int, list[ArgumentInterval]] = {}
        for interval in intervals:
            self._intervals_by_atom.setdefault(id(interval.atom), []).append(interval)

    def exact(self, answer: Mapping[int, Any]) -> Array:
        """The value of each cost, with no allowance at the edges."""
        return self._costs_in(self._node_values(answer))

    def __call__(
        self, answer: Mapping[int, Any], violations: Callable[[cp.Variable], Array] = lambda _: np.zeros(())
    ) -> Array:
        """The value of each cost.

        Args:
            answer: Maps the `id` attribute of each variable to its value.
            violations: As for `propagate_margins`. It is called only if some cost is not finite.
        """
        costs = self.exact(answer)
        if np.isfinite(costs).all() or not self.intervals:
            return costs
        arguments = [interval.argument for interval in self.intervals]
        margins = propagate_margins(arguments, self._evaluator(answer), self._kinds, violations)
        far, middle, near = (
            self._costs_in(self._node_values(answer, margins, SETTINGS.contraction**power))
            for power in (2, 1, 0)
        )
        converges = abs(near - middle) <= SETTINGS.max_change_ratio * abs(middle - far)
        return np.where(~np.isfinite(costs) & converges, near, costs)

    def first_undefined_atom(self, cost: cp.Expression, answer: Mapping[int, Any]) -> cp.Expression:
        """An innermost part of the cost that is not finite."""
        values = self._node_values(answer)
        node = cost
        while undefined := [
            arg for arg in tree.arguments(node) if not np.isfinite(as_array(values[id(arg)])).all()
        ]:
            node = undefined[0]
        return node

    def _costs_in(self, values: NodeValues) -> Array:
        return np.array([as_array(values[id(cost)]).item() for cost in self.costs])

    def _node_values(
        self, answer: Mapping[int, Any], margins: dict[int, Array] | None = None, distance: float = 0.0
    ) -> NodeValues:
        """With `margins`, an argument at the edge of its domain is first moved inside by `_moved_inside`."""
        values = dict(self._evaluator.constants)
        for node in self._evaluator.varying:
            if isinstance(node, cp.Variable):
                values[id(node)] = answer[node.id]
            elif id(node) not in self._intervals_by_atom:
                values[id(node)] = evaluate(node, values)
            else:
                arguments = {id(arg): values[id(arg)] for arg in tree.arguments(node)}
                for interval in self._intervals_by_atom[id(node)]:
                    key = id(interval.argument)
                    g = as_array(values[key]).ravel(order="F")
                    if margins is not None:
                        g = _moved_inside(g, interval, np.ravel(margins.get(key, 0.0), order="F"), distance)
                    g = np.where((g < interval.lower) | (g > interval.upper), np.nan, g)
                    arguments[key] = g.reshape(interval.argument.shape, order="F")
                values[id(node)] = evaluate(node, arguments)
        return values


def _moved_inside(g: Array, interval: ArgumentInterval, margin: Array, distance: float) -> Array:
    """Move each entry that lies on an end, or outside it within its margin, to that end.

    At an open end it goes on inside, by `distance` times the least step that can be represented there.
    """
    for end, inward in ((interval.lower, 1.0), (interval.upper, -1.0)):
        excess = inward * (end - g)
        least_step = SETTINGS.least_distance + np.spacing(abs(end))
        step = np.where(interval.is_open, distance * least_step, 0.0)
        g = np.where((excess >= 0) & (excess <= margin) & np.isfinite(end), end + inward * step, g)
    return g
