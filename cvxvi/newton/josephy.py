"""Josephy-Newton steps: each solves the whole linearised problem, as one convex program, with Clarabel.

They serve the cones that the interior-point steps do not treat. Clarabel's answer has about half the
digits that are wanted, so semismooth steps finish it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.programs import Linearized
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search, damped


def sketch(search: Search, point: Point, scale: Scale) -> None:
    """Clarabel is slow on a dense Jacobian. A diagonal in its place often gives a good enough start."""
    system, units = search.gauge.system, scale.conformed(search.gauge.system)
    K, sizes = system.linearize(point.y), units.sizes[: system.n]
    typical = np.sqrt(K.J.matrix**2 @ sizes**2) / sizes
    diagonal = Jacobian(sp.diags_array(typical, format="csr"))
    target = _target(search, Linearization(diagonal, K.G, K.kappa), point, units)
    if target is not None and (point := system.at(target)).is_finite:
        scale = scaling.from_point(system, system.linearize(point.y), point, scale)
        semismooth.run(search, point, scale, most=30, patience=3)


def run(search: Search, point: Point, scale: Scale) -> None:
    system, stalls = search.gauge.system, 0
    for _ in range(40):
        K, units = system.linearize(point.y), scale.conformed(system)
        if (target := _target(search, K, point, units)) is None:
            return
        step = target - point.y
        change, move = (float(np.linalg.norm(part)) for part in (K @ step / units.forces, step / units.sizes))
        limit = max(change, min(move, 1.0), 1e-9)
        if (taken := damped(system, K, point, step, 1.0, limit, units)) is None:
            return
        (point, length), before = taken, search.residual
        search.farthest = point
        scale = scaling.from_point(system, system.linearize(point.y), point, scale)
        if length == 1.0:
            search.offer(point, scale)
            semismooth.run(search, point, scale, most=12, patience=2)
            if not search.is_over:
                search.offer_snapped(point, units)
            stalls += (system.is_affine or limit < 1e-4) and search.residual > 0.5 * before
        if search.is_over or stalls > 1:
            return


def _target(search: Search, K: Linearization, point: Point, units: Scale) -> Array | None:
    """The solution of the linearised problem, if it has one."""
    system = search.gauge.system
    if (linearized := Linearized.at(system, K, point, units)) is None:
        return None
    answer = linearized.solve(search.seconds_left)
    search.steps += 1
    if answer.infeasible and not system.is_affine:  # F may only be flat here
        answer = linearized.shifted(point.y / units.sizes).solve(search.seconds_left)
    if answer.infeasible or not np.isfinite(answer.x).all():
        return None
    return system.project(answer.x[: system.size] * units.sizes, units.sizes)
