"""Josephy-Newton steps: each solves the whole linearised problem, as one convex program, with Clarabel.

They serve small systems, and the cones that the interior-point steps do not treat. Clarabel's answer has
about half the digits that are wanted, so semismooth steps finish it.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.newton.gap_program import GapProgram
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search, damped_step

_MOST_STEPS = 40  # damped steps cross several decades in that many
_LEAST_STRAY = 1e-9  # Clarabel's own error, by which any step may stray
_CONVERGED = 1e-4  # after a step this small, the next one would have the same target
_STEPS_AFTER_SKETCH, _FINISHING_STEPS = 30, 12  # semismooth steps: each is far cheaper than a Josephy step
_SKETCH_PATIENCE, _PATIENCE = 3, 2  # of those steps. From a sketch, they start farther off


def sketch(search: Search, point: Point, scale: Scale) -> None:
    """Clarabel is slow on a dense Jacobian. A diagonal in its place often gives a good enough start."""
    system, units = search.system, scale.admissible(search.system)
    K, sizes = system.linearize(point.w), units.columns[: system.n]
    typical = np.sqrt(K.J.matrix**2 @ sizes**2) / sizes
    diagonal = Jacobian(sp.diags_array(typical, format="csr"))
    target = _target(search, Linearization(diagonal, K.G, K.kappa), point, units)
    if target is not None and (point := system.at(target)).is_finite:
        scale = scaling.from_point(system, point, scale)
        semismooth.run(search, point, scale, max_steps=_STEPS_AFTER_SKETCH, patience=_SKETCH_PATIENCE)


def run(search: Search, point: Point, scale: Scale) -> None:
    system, stalls = search.system, 0
    for _ in range(_MOST_STEPS):
        K, units = system.linearize(point.w), scale.admissible(system)
        if (target := _target(search, K, point, units)) is None:
            return
        step = target - point.w
        change, move = (float(np.linalg.norm(part)) for part in (K @ step / units.rows, step / units.columns))
        limit = max(change, min(move, 1.0), _LEAST_STRAY)
        if (taken := damped_step(system, K, point, step, 1.0, limit, units)) is None:
            return
        (point, length), before = taken, search.residual
        search.last_point = point
        scale = scaling.from_point(system, point, scale)
        if length == 1.0:
            has_diverged = search.consider(point, scale).has_diverged
            semismooth.run(search, point, scale, max_steps=_FINISHING_STEPS, patience=_PATIENCE)
            stalls += (
                system.is_affine or limit < _CONVERGED or has_diverged
            ) and search.residual > before / 2
        if search.is_finished or stalls > 1:
            return


def _target(search: Search, K: Linearization, point: Point, units: Scale) -> Array | None:
    """The solution of the linearised problem, if it has one."""
    system = search.system
    if (linearized := GapProgram.at(system, K, point, units)) is None:
        return None
    search.report("Josephy", float(abs(scaling.natural_residual(system, point, units)).max()))
    answer = linearized.solve(search.clock.seconds_left)
    if answer.infeasible and not system.is_affine:  # F may only be flat here
        answer = linearized.regularised(point.w / units.columns).solve(search.clock.seconds_left)
    if answer.infeasible or not np.isfinite(answer.x).all():
        return None
    return system.project(answer.x[: system.size] * units.columns, units.columns)
