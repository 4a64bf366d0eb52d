"""The multipliers that go with a given x, so that a start near a solution is near it in every coordinate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import attempt
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class MultiplierSettings:
    """All three are in scaled variables."""

    # A distance to a bound counts as at least this, and a slack as its square. That keeps the matrix regular.
    min_distance: float = 1e-4
    # With a smaller error, x is stationary on its active set.
    stationary_below: float = 1e-6
    # The weight of the proximal term that keeps x near its start while the multipliers are solved for.
    proximal_weight: float = 10.0


SETTINGS = MultiplierSettings()


def estimate(search: Search, point: Point, scale: Scale) -> Point:
    """The point with its auxiliaries and multipliers filled in."""
    system = search.system
    if system.size == system.n:
        return point
    if not system.cones and system.N == system.n:
        found, is_stationary = _by_least_squares(search, point, scale)
        # At a degenerate vertex, the multipliers of least norm may have wrong signs though right ones exist.
        if not is_stationary or scaling.residual_norm(system, found, scale) < SETTINGS.stationary_below:
            return found
    return _by_proximal_step(search, point, scale)


def _by_least_squares(search: Search, point: Point, scale: Scale) -> tuple[Point, bool]:
    """Dikin's estimate, which minimises |D (F + Gᵀz)|² + |S z|², and whether it makes x stationary.

    D is the diagonal of the distances from x to its bounds, and S that of the rows' slacks.
    """
    system = search.system
    n = system.n
    lower = system.lower[n:]
    upper = system.upper[n:]
    slacks = system.h - mx.matvec(system.G.matrix, point.x)
    # Unless its row is active, a multiplier lies on the bound that the slack's sign gives. With κ > 0, the
    # slack determines it. A row whose bound is infinite is an equality, or is violated.
    if_inactive = np.where(slacks > 0, lower, upper)
    if_inactive = np.where(system.kappa > 0, np.clip(-slacks / system.kappa, lower, upper), if_inactive)
    may_be_inactive = np.isfinite(if_inactive)
    point = system.at(np.concatenate([point.x, np.where(may_be_inactive, if_inactive, 0.0)]), point.F)

    distances = np.minimum(point.w - system.lower, system.upper - point.w)[:n] / scale.columns[:n]
    scaled_slacks = abs(slacks) / scale.rows[n:]
    D = np.clip(distances, SETTINGS.min_distance, 1.0)
    S = np.where(may_be_inactive, scaled_slacks, 0.0)
    diagonal = np.concatenate([D**-2, (S + SETTINGS.min_distance**2) ** 2]) * scale.metric
    is_free = system.lower < system.upper
    is_free[n:] &= system.kappa == 0
    search.report("multipliers", scaling.residual_norm(system, point, scale))
    solve = search.linear.factor(system.constraints_only().linearize(point.w), diagonal, is_free, scale)
    step = solve(-np.pad(point.kkt_residual[:n], (0, len(slacks))))[n:]
    w = point.w + np.pad(np.nan_to_num(step), (n, 0))

    stationarity = abs(system.at(w, point.F).kkt_residual[:n]) / scale.rows[:n] * np.minimum(distances, 1.0)
    complementarity = S * abs(step) / scale.columns[n:]
    violation = np.where(may_be_inactive, 0.0, scaled_slacks)
    error = max(stationarity.max(), complementarity.max(), violation.max())
    return system.at(np.clip(w, system.lower, system.upper), point.F), error < SETTINGS.stationary_below


def _by_proximal_step(search: Search, point: Point, scale: Scale) -> Point:
    """Solve the problem with F(y) replaced by F(x) + cM(y - x), where M is the metric.

    If x solves the original problem, then y = x and the multipliers are exact.
    """
    system = search.system
    value = point.F if point.smooth is None else point.F + point.smooth
    operator = Affine.diagonal(SETTINGS.proximal_weight * scale.metric[: system.n], point.x, value)
    proximal: System = replace(system, F=operator, smooth=None)
    inner = Search(proximal, scale, search.tol, search.clock, search.report)
    attempt.run(inner, proximal.at(point.w), scale, warm=False)
    if inner.best is None:
        return point
    found = system.at(inner.best.point.w)
    return found if found.is_finite else point
