"""Josephy-Newton steps: each solves the whole linearised problem, as one convex program, with Clarabel.

They serve the cones that the interior-point steps do not treat. Clarabel's answer has about half the
digits that are wanted, so semismooth steps finish it.
"""

from __future__ import annotations

import numpy as np

from cvxvi.kkt import scaling
from cvxvi.kkt.programs import Linearized
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search


def run(search: Search, point: Point, scale: Scale) -> None:
    system = search.gauge.system
    stalls = 0
    for _ in range(40):
        K, units = system.linearize(point.y), scale.conformed(system)
        if (linearized := Linearized.at(system, K, point, units)) is None:
            return
        answer = linearized.solve(search.seconds_left)
        search.steps += 1
        target = answer.x[: system.size] * units.sizes
        if answer.infeasible or not np.isfinite(target).all():
            if (
                system.is_affine
                or (answer := linearized.shifted(point.y / units.sizes).solve(search.seconds_left)).infeasible
            ):
                return
            target = answer.x[: system.size] * units.sizes
        step = system.project(target, units.sizes) - point.y
        slope, length = K @ step, 1.0
        limit = max(
            np.linalg.norm(slope / units.forces), np.linalg.norm(step / units.sizes).clip(max=1.0), 1e-9
        )
        for _ in range(30):
            trial = system.at(np.clip(point.y + length * step, system.lower, system.upper))
            stray = np.linalg.norm((trial.force - point.force - length * slope) / units.forces) / limit
            if stray <= 0.8 * length and trial.is_finite:
                break
            length *= 0.5 if stray < 1e3 else 0.1
        else:
            return
        point, before = trial, search.residual
        search.farthest = point
        scale = scaling.from_point(system, system.linearize(point.y), point, scale)
        if length == 1.0:
            search.offer(point, scale)
            semismooth.run(search, point, scale, most=12, patience=2)
            if not search.is_over:
                search.offer_snapped(point, units)
        stalls += stray * limit < 1e-6 and search.residual > 0.5 * before
        if search.is_over or stalls > 1:
            return
