"""The kinds of Newton step that are tried, in order, on a system with cones."""

from __future__ import annotations

import numpy as np

from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.linalg.second_order import ConicSolver
from cvxvi.newton import cone_interior, josephy
from cvxvi.newton.search import Search

_MOST_FOR_JOSEPHY = 4000  # entries of K, up to which Clarabel's larger system beats the overhead of NumPy
_LEAST_FOR_SKETCH = 50  # variables, below which Clarabel is fast on a dense Jacobian too


def run(search: Search, point: Point, scale: Scale) -> None:
    system = search.system
    K, kinds = system.linearize(point.w), [josephy.run]
    is_dense = isinstance(K.J.matrix, np.ndarray) or K.J.factors or K.J.product is not None
    if is_dense and system.n > _LEAST_FOR_SKETCH:
        kinds.insert(0, josephy.sketch)
    if ConicSolver.applies(system):
        kinds.insert(len(kinds) if K.counts.sum() <= _MOST_FOR_JOSEPHY else 0, cone_interior.run)
    for kind in kinds:
        if not search.is_finished:
            kind(search, point, scale)
