"""One attempt to finish a solve with Newton steps. The cheapest kind that may work goes first."""

from __future__ import annotations

import numpy as np

from cvxvi.kkt.residual import Measured
from cvxvi.kkt.system import Linearization
from cvxvi.newton import interior, josephy, semismooth
from cvxvi.newton.search import Search


def run(search: Search, start: Measured, warm: bool) -> None:
    """Leave the best point found in `search`. `warm` says that the start's multipliers mean something."""
    system, point = search.gauge.system, start.point
    scale = start.yardstick.scale if warm else search.gauge.data
    # Without multipliers, guessing active sets pays only where F is strictly monotone and C nearly a box.
    rows = np.isinf(system.upper[system.N :]) & np.isfinite(system.lower[system.N :])
    simple = not system.cones and rows.sum() <= 0.1 * system.N
    if warm or (simple and np.all(system.linearize(point.y).diagonal()[: system.N] > 0)):
        semismooth.run(search, point, scale, most=30, patience=2)
    if not search.is_over and not system.cones:
        interior.run(search, point, scale)
    if not search.is_over and system.cones and system.n > 50:
        J = system.linearize(point.y).J
        if isinstance(J.matrix, np.ndarray) or J.factors or J.product is not None:
            josephy.sketch(search, point, scale)
    if not search.is_over and (system.cones or _is_small(system.linearize(point.y))):
        josephy.run(search, point, scale)


def _is_small(K: Linearization) -> bool:
    """Whether a second opinion from Clarabel comes cheap."""
    return K.counts.sum() <= 20_000
