"""Rounds an answer into the closed domains of the costs.

An answer on the edge of the domain of (x - y)^1.5 may have x - y = -1e-16, and the user would then compute a
cost of NaN. Moving x and y by a few units in the last place prevents that.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from cvxvi.adapter.entries import flat
from cvxvi.adapter.kinds import Kinds
from cvxvi.autodiff import terms
from cvxvi.autodiff.tape import Tape
from cvxvi.model.argument_intervals import ArgumentInterval
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import Lowering
from cvxvi.tolerances import EPSILON


@dataclass(frozen=True)
class RoundingSettings:
    # The distance from the edge that is aimed at, relative to the terms of the argument.
    clearance: float = 8 * EPSILON
    # No entry changes by more than this, relative to its size. It is a tenth of the default tolerance.
    max_move: float = 1e-9


SETTINGS = RoundingSettings()


def round_into_domains(intervals: list[ArgumentInterval], instance: Instance, answer: dict[int, Any]) -> None:
    """Change the variables' values in `answer`, by their `id` attributes, if a tiny move is enough."""
    distances = []
    for interval in intervals:
        closed = np.flatnonzero(np.isfinite(interval.lower) & ~interval.is_open)
        if len(closed):
            distances.append(flat(interval.argument)[closed] - interval.lower[closed])
    if not distances:
        return
    layout = instance.layout
    x = np.concatenate([part.pack(answer[part.variable.id]) for part in layout.subvectors])
    lowering = Lowering(layout, Kinds(), inputs=False)
    tape = Tape(lowering.graph.stack(lowering.each(distances)))
    _, sizes = terms.sizes(tape, x)

    # Find the least relative move that gives the clearance to each argument that lacks it. An argument that
    # is far outside is left alone, since it may be an entry that no cost reads.
    shortfalls = SETTINGS.clearance * sizes - tape(x)
    is_at_edge = (shortfalls > 0) & (shortfalls <= SETTINGS.max_move * sizes)
    J = tape.jacobian(x).scaled(rows=is_at_edge.astype(float), cols=abs(x))
    move = lsqr(LinearOperator(J.shape, J.__matmul__, J.T.__matmul__), np.where(is_at_edge, shortfalls, 0.0))[
        0
    ]
    if abs(move).max() <= SETTINGS.max_move:
        moved = np.clip(x + abs(x) * move, instance.system.lower[: len(x)], instance.system.upper[: len(x)])
        answer.update(layout.unpack(moved))
