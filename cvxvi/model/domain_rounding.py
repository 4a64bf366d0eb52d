"""Rounds an answer into the closed domains of the costs.

An answer on the edge of the domain of (x - y)^1.5 may have x - y = -1e-16, and the user would then compute a
cost of NaN. Moving x and y by a few units in the last place prevents that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxvi.adapter.entries import flat
from cvxvi.adapter.kinds import Kinds
from cvxvi.autodiff import terms
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.model.argument_intervals import unproven_intervals
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import Lowering
from cvxvi.model.margins import Evaluator
from cvxvi.tolerances import EPSILON


@dataclass(frozen=True)
class RoundingSettings:
    # The distance from the edge that is aimed at, relative to the terms of the argument.
    clearance: float = 8 * EPSILON
    # No entry changes by more than this, relative to its size. It is a tenth of the default tolerance.
    max_move: float = 1e-9


SETTINGS = RoundingSettings()


class DomainRounding:
    def __init__(self, costs: list[cp.Expression], kinds: Kinds) -> None:
        self._kinds = kinds
        self._distances: list[cp.Expression] = []  # Of the arguments from the closed ends of their intervals.
        for intervals in unproven_intervals(costs).values():
            for interval in intervals:
                entries = np.flatnonzero(np.isfinite(interval.lower) & ~interval.is_open)
                if len(entries):
                    self._distances.append(flat(interval.argument)[entries] - interval.lower[entries])
        self._evaluator = Evaluator(self._distances, kinds)

    def apply(self, instance: Instance, answer: dict[int, Any]) -> None:
        """Change the variables' values in `answer`, by their `id` attributes, if a tiny move is enough."""
        if not self._distances:
            return
        distances = self._evaluate(answer)
        if not np.any(distances < 0):
            return
        layout = instance.layout
        x = np.concatenate([block.pack(answer[block.variable.id]) for block in layout.blocks])
        lowering = Lowering(layout, self._kinds, inputs=False)
        tape = Tape(lowering.graph.stack(lowering.each(self._distances)))
        _, sizes = terms.sizes(tape, x)
        # Find the least relative move that gives the clearance to each argument that lacks it.
        shortfalls = np.maximum(SETTINGS.clearance * sizes - distances, 0.0)
        J = tape.jacobian(x).scaled(rows=np.sign(shortfalls), cols=abs(x))
        move = lsqr(LinearOperator(J.shape, J.__matmul__, J.T.__matmul__), shortfalls)[0]
        moved = np.clip(x + abs(x) * move, instance.system.lower[: len(x)], instance.system.upper[: len(x)])
        values = {block.variable.id: block.unpack(moved) for block in layout.blocks}
        if abs(move).max() <= SETTINGS.max_move and not np.any(self._evaluate(values) < 0):
            answer.update(values)

    def _evaluate(self, answer: dict[int, Any]) -> Array:
        values = self._evaluator(answer)
        return np.concatenate([values[id(distance)] for distance in self._distances])
