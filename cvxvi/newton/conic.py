"""The kinds of Newton step that are tried, in order, on a system with cones."""

from __future__ import annotations

import numpy as np

from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.newton import josephy
from cvxvi.newton.search import Search

_LEAST_FOR_SKETCH = 50  # variables, below which Clarabel is fast on a dense Jacobian too


def run(search: Search, point: Point, scale: Scale) -> None:
    J = search.system.linearize(point.w).J
    is_dense = isinstance(J.matrix, np.ndarray) or J.factors or J.product is not None
    if is_dense and search.system.n > _LEAST_FOR_SKETCH:
        josephy.sketch(search, point, scale)
    if not search.is_over:
        josephy.run(search, point, scale)
