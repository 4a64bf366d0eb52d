"""The multipliers that go with a given x, so that a start near a solution is near it in every coordinate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import attempt
from cvxvi.newton.search import Search

_TOUCHING = 1e-4  # gaps and slacks count as at least this, in natural units, which keeps the matrix regular
_BALANCED = 1e-6  # an estimate that leaves less force than this has found x stationary on its face
_STIFFER = 10  # than natural: the spring that holds x near its start while the multipliers are solved for


def estimate(search: Search, point: Point, scale: Scale) -> Point:
    """The point with its auxiliaries and multipliers filled in."""
    system = search.system
    if system.size == system.n:
        return point
    if not system.cones and system.N == system.n:
        found, is_stationary = _least_squares(search, point, scale)
        # At a degenerate vertex the multipliers of least norm may have wrong signs, where others have right
        # ones.
        if not is_stationary or abs(scaling.natural_residual(system, found, scale)).max() < _BALANCED:
            return found
    return _of_proximal_step(search, point, scale)


def _least_squares(search: Search, point: Point, scale: Scale) -> tuple[Point, bool]:
    """Dikin's estimate: each force counts by its coordinate's gap, and each multiplier costs by its slack."""
    system, n = search.system, search.system.n
    slacks, (low, high) = system.h - mx.matvec(system.G.matrix, point.x), (system.lower[n:], system.upper[n:])
    resting = np.where(slacks > 0, low, high)  # where a multiplier lies unless its row is tight
    resting = np.where(system.kappa > 0, np.clip(-slacks / system.kappa, low, high), resting)
    point = system.at(np.concatenate([point.x, np.where(np.isfinite(resting), resting, 0.0)]), point.F)

    gaps = np.minimum(point.w - system.lower, system.upper - point.w)[:n] / scale.columns[:n]
    looseness = np.where(np.isfinite(resting), abs(slacks) / scale.rows[n:], 0.0)
    weights = np.concatenate([np.clip(gaps, _TOUCHING, 1.0) ** -2, (looseness + _TOUCHING**2) ** 2])
    free = (system.lower < system.upper) & np.concatenate([np.ones(n, dtype=bool), system.kappa == 0])
    search.report("multipliers", float(abs(scaling.natural_residual(system, point, scale)).max()))
    K = system.constraints_only().linearize(point.w)
    step = search.linear.factor(K, weights * scale.metric, free, scale)(
        -np.pad(point.kkt_residual[:n], (0, len(low)))
    )
    w = point.w + np.pad(np.nan_to_num(step[n:]), (n, 0))

    unbalanced = abs(system.at(w, point.F).kkt_residual[:n]) / scale.rows[:n] * np.minimum(gaps, 1.0)
    loose = looseness * abs(step[n:]) / scale.columns[n:]
    broken = np.where(np.isinf(resting), abs(slacks) / scale.rows[n:], 0.0)
    is_stationary = max(unbalanced.max(), loose.max(), broken.max()) < _BALANCED
    return system.at(np.clip(w, system.lower, system.upper), point.F), is_stationary


def _of_proximal_step(search: Search, point: Point, scale: Scale) -> Point:
    """Solve with F frozen and a spring on x.

    If x solves the problem it does not move, and the rest is exact.
    """
    system = search.system
    force = point.F if point.smooth is None else point.F + point.smooth
    spring = Affine.diagonal(_STIFFER * scale.metric[: system.n], point.x, force)
    frozen: System = replace(system, F=spring, smooth=None)
    inner = Search(frozen, scale, search.tol, search.clock, search.report)
    attempt.run(inner, frozen.at(point.w), scale, warm=False)
    if inner.best is None:
        return point
    found = system.at(inner.best.point.w)
    return found if found.is_finite else point
