"""One attempt to finish a solve with Newton steps. The cheapest kind that may work goes first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxvi.kkt import curvature, scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import conic, fischer_burmeister, interior, josephy, semismooth
from cvxvi.newton.search import Search

_ACTIVE_SET_STEPS = 30  # more would cost as much as a whole run of interior steps
_FEW_ROWS = 0.1  # inequalities for each variable, up to which C is nearly a box
_MOST_FOR_SECOND_OPINION = 20_000  # entries of K, up to which a Josephy step comes cheap


def run(search: Search, point: Point, scale: Scale, warm: bool) -> None:
    """Leave the best point found in `search`. `warm` says that the point may lie near a solution."""
    system = search.system
    if warm or _is_nearly_separable(system, point):
        # In shared units, a small sector's force may look large enough to close it, and then its market too.
        units = scaling.local(system, point, scale) if warm and not system.is_affine else scale
        semismooth.run(search, point, units, _ACTIVE_SET_STEPS, patience=2)
    if search.is_finished:
        return
    kinds: list[Callable[[Search, Point, Scale], None]]
    if system.cones:
        kinds = [conic.run]
    elif warm and has_negative_curvature(system, point, scale):  # interior steps would give up the start
        kinds = [fischer_burmeister.run, interior.run]
    else:
        kinds = [interior.run]
    for kind in kinds:
        if not search.is_finished:
            kind(search, point, scale)


def from_corner(search: Search) -> None:
    """Start from the point of the box nearest to zero, so that the data alone set the units."""
    system = search.system
    corner = system.at(np.clip(0.0, system.lower, system.upper))
    inner = replace(search, data_scale=scaling.from_data(system, corner))
    run(inner, corner, inner.data_scale, warm=False)
    search.best = inner.best


def has_negative_curvature(system: System, point: Point, scale: Scale) -> bool:
    """Whether F's Jacobian shows that F is not monotone near the point."""
    return curvature.negative_direction(system, system.F.jacobian(point.x), scale) is not None


def _is_nearly_separable(system: System, point: Point) -> bool:
    """Without multipliers, guessing active sets pays only where F is strictly monotone and C nearly a box."""
    rows = np.isinf(system.upper[system.N :]) & np.isfinite(system.lower[system.N :])
    if system.cones or rows.sum() > _FEW_ROWS * system.N:
        return False
    return bool(np.all(system.linearize(point.w).diagonal()[: system.N] > 0))


def fallback_methods(search: Search, point: Point, scale: Scale) -> None:
    """What is left to try from a point at which interior steps have failed."""
    system = search.system
    if system.cones or search.is_finished:
        return
    if has_negative_curvature(system, point, scale):
        fischer_burmeister.run(search, point, scale)
    elif system.linearize(point.w).counts.sum() <= _MOST_FOR_SECOND_OPINION:
        josephy.run(search, point, scale)
        if not search.is_finished and not system.is_affine:
            fischer_burmeister.run(search, point, scale)
