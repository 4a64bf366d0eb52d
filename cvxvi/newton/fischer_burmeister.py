"""Descent on the Fischer-Burmeister merit function, which asks nothing of F but derivatives.

Each condition becomes one equation, whose sum of squares is the merit. Newton steps with a non-monotone line
search come first. Where they fail, as at a singular Jacobian, Levenberg-Marquardt steps still go downhill.
Every trial point is projected on the bounds.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Linearization, Point, System
from cvxvi.linalg.solver import LinearSolver
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search

_MOST_STEPS = 200
_MEMORY = 5  # a step must beat the worst of so many recent merits, which lets it cross a narrow valley
_ARMIJO = 1e-4  # the share of its promised gain that a step must make
_NEWTON_HALVINGS = 7  # a Newton step that must be shorter than this has a poor direction
_REGULARISED_HALVINGS = 4
_PATIENCE, _GAIN = 15, 0.8  # so many steps that do not cut the least merit to this share are a stall
_CLOSE = 1e-6  # a merit at which active-set steps can finish
_FINISHING_STEPS = 6
_LEAST_WEIGHT = 1e-10  # of a force in its equation, so that the equation can be divided by it
_KEPT_GAP = 0.1  # where F has a pole on a bound, a coordinate keeps this share of its gap
_RESCALE = 3.0  # units are renewed when a size or a force has changed by this factor
_LEAST_DAMPING, _MOST_DAMPING = 1e-10, 1e4  # the range of Levenberg's parameter, over the merit


class _Equations(NamedTuple):
    """Their values, and their slopes in each coordinate's own value and own force, all in natural units."""

    values: Array
    by_value: Array
    by_force: Array

    @property
    def merit(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.values), nan=np.inf))


def run(search: Search, point: Point, natural: Scale, regularised: bool = False) -> None:
    """Go downhill from the point until it solves or stalls. With `regularised`, no step is Newton's."""
    system, least_squares = search.system, LinearSolver()
    scale = scaling.local(system, point, natural)
    recent: deque[float] = deque(maxlen=_MEMORY)
    least, idle, damping, finish_below = np.inf, 0, 1.0, _CLOSE
    for _ in range(_MOST_STEPS):
        fresh = scaling.local(system, point, natural)
        if max(
            abs(np.log(fresh.columns / scale.columns)).max(), abs(np.log(fresh.rows / scale.rows)).max()
        ) > np.log(_RESCALE):
            scale = fresh
            recent.clear()
        equations = _equations(system, point, scale)
        merit = equations.merit
        recent.append(merit)
        if merit < finish_below:
            finish_below = _CLOSE * merit
            search.consider(point, scale)
            semismooth.run(search, point, scale, _FINISHING_STEPS, patience=1)
        least, idle = (merit, 0) if merit < _GAIN * least else (least, idle + 1)
        if search.is_finished or idle > _PATIENCE:
            break

        found = None
        if not regularised:
            search.report("descent", merit)
            step = _newton_step(search, point, equations, scale)
            found = _line_search(system, point, step, scale, max(recent), _NEWTON_HALVINGS)
        while found is None and damping < _MOST_DAMPING and not search.is_finished:
            search.report("regularised", merit)
            step = _regularised_step(
                search, least_squares, point, equations, scale, damping * min(merit, 1.0)
            )
            found = _line_search(system, point, step, scale, merit, _REGULARISED_HALVINGS)
            damping = (
                max(damping / 10, _LEAST_DAMPING)
                if found and found[1] == 1
                else damping * (3 if found else 100)
            )
        if found is None:
            break
        point = found[0]
    if search.residual > search.tol:
        search.last_point = point
        search.consider(point, scale)


def _smooth_minimum(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """a + b - |(a, b)|, which is zero just where min(a, b) is, and its two slopes. An infinite a leaves b."""
    absent = np.isinf(a)
    a = np.where(absent, 1.0, a)
    length = np.maximum(np.hypot(a, b), np.finfo(float).tiny)
    value = np.where(a + b > 0, 2 * a * b / (a + b + length), a + b - length)
    return (
        np.where(absent, b, value),
        np.where(absent, 0.0, 1 - a / length),
        np.where(absent, 1.0, 1 - b / length),
    )


def box_equations(above: Array, below: Array, force: Array) -> tuple[Array, Array, Array]:
    """Billups's smooth form of min(above, max(-below, force)), and its slopes in the value and the force."""
    inner, inner_by_value, inner_by_force = _smooth_minimum(below, -force)
    values, by_value, by_inner = _smooth_minimum(above, -inner)
    return values, by_value + by_inner * inner_by_value, by_inner * inner_by_force


def _equations(system: System, point: Point, scale: Scale) -> _Equations:
    above, below = (point.w - system.lower) / scale.columns, (system.upper - point.w) / scale.columns
    values, by_value, by_force = box_equations(above, below, point.kkt_residual / scale.rows)
    return _Equations(np.where(system.lower < system.upper, values, 0.0), by_value, by_force)


def _newton_step(search: Search, point: Point, equations: _Equations, scale: Scale) -> Array:
    system, weights = search.system, np.maximum(equations.by_force, _LEAST_WEIGHT)
    diagonal = scale.metric * equations.by_value / weights
    solve = search.linear.factor(system.linearize(point.w), diagonal, system.lower < system.upper, scale)
    return solve(-scale.rows * equations.values / weights)


def _regularised_step(
    search: Search, solver: LinearSolver, point: Point, equations: _Equations, scale: Scale, damping: float
) -> Array:
    """Minimise |values + HΔ|² + damping |Δ|², through the augmented system [[damping, Hᵀ], [-H, 1]]."""
    system, size = search.system, search.system.size
    K, rows = search.linear.explicit(system.linearize(point.w)), equations.by_force / scale.rows
    H = mx.scaled(K.matrix, rows, scale.columns) + sp.diags_array(equations.by_value)
    parts = [(mx.scaled(left, rows), mx.scaled(right, cols=scale.columns)) for left, right in K.factors]
    gradient = sum((right.T @ (left.T @ equations.values) for left, right in parts), H.T @ equations.values)
    held = (point.w <= system.lower) & (gradient > 0) | (point.w >= system.upper) & (gradient < 0)

    top, bottom = (
        sp.eye_array(2 * size, size, format="csr"),
        sp.eye_array(2 * size, size, k=-size, format="csr"),
    )
    factors = [(-bottom @ left, right @ top.T) for left, right in parts]
    factors += [(top @ right.T, left.T @ bottom.T) for left, right in parts]
    J = Jacobian(
        mx.sparse(sp.block_array([[None, H.T], [-H, None]])),
        [tuple(map(mx.sparse, pair)) for pair in factors],
    )
    ones = np.ones(2 * size)
    solve = solver.factor(
        Linearization(J, ConstraintMatrix(sp.csr_array((0, 2 * size))), np.zeros(0)),
        np.repeat([damping, 1.0], size),
        np.concatenate([(system.lower < system.upper) & ~held, np.ones(size, dtype=bool)]),
        Scale(ones, ones, Blocks(np.zeros(2 * size, dtype=int))),
    )
    return scale.columns * solve(np.pad(equations.values, (size, 0)))[:size]


def _line_search(
    system: System, point: Point, step: Array, scale: Scale, reference: float, halvings: int
) -> tuple[Point, float] | None:
    """The first point on the projected path that beats the reference merit, and the step's length."""
    if not np.isfinite(step).all():
        return None
    for length in 0.5 ** np.arange(halvings + 1):
        w = np.clip(point.w + length * step, system.lower, system.upper)
        if not (trial := system.at(w)).is_finite and (stopped := w != point.w + length * step).any():
            trial = system.at(np.where(stopped, w + _KEPT_GAP * (point.w - w), w))
        if trial.is_finite and _equations(system, trial, scale).merit < (1 - _ARMIJO * length) * reference:
            return trial, length
    return None
