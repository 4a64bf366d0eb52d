"""Descent on the Fischer-Burmeister merit function, for a system whose set W is a box.

It needs derivatives of F, but not monotonicity. Each complementarity condition becomes one equation, and the
merit is the 2-norm of these equations Φ (Facchinei and Pang, chapter 9). A Newton step with a non-monotone
line search is tried first. Where it fails, as at a singular Jacobian, a Levenberg-Marquardt step still
descends. Every trial point is projected on the bounds.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Linearization, Point, System
from cvxvi.newton import semismooth
from cvxvi.newton.search import Search
from cvxvi.tolerances import TINY


@dataclass(frozen=True)
class DescentSettings:
    """The numbers of the line search, the Levenberg-Marquardt parameter and the stopping rule."""

    max_steps: int = 200
    # A Newton step is compared with the largest of so many recent merits, so it can cross a narrow valley.
    memory: int = 5
    # Armijo's constant: a step of length α must lower the merit by this times α, as a share.
    armijo: float = 1e-4
    # A direction that needs more halvings than these is a poor one.
    newton_halvings: int = 7
    regularised_halvings: int = 4
    # The descent has stalled after `patience` steps that do not cut the least merit to `sufficient_decrease`.
    patience: int = 15
    sufficient_decrease: float = 0.8
    # At this merit, and after each further gain of this factor, semismooth steps try to finish.
    finish_below: float = 1e-6
    finishing_steps: int = 6
    # The least derivative of an equation in its KKT residual. The Newton system is divided by it.
    min_derivative: float = 1e-10
    # Where F has a pole on a bound, a step that would reach the bound keeps this share of its distance.
    kept_distance: float = 0.1
    # The scaling is renewed when an entry has changed by this factor.
    rescale_factor: float = 3.0
    # Levenberg and Marquardt's parameter is λ min(merit, 1). This is the range of λ, and then the factors by
    # which it changes after a full step, a shortened one and a failed one.
    min_lambda: float = 1e-10
    max_lambda: float = 1e4
    after_full_step: float = 0.1
    after_short_step: float = 3.0
    after_failure: float = 100.0


SETTINGS = DescentSettings()


class _Equations(NamedTuple):
    """Φ, and the derivatives of each Φᵢ in its own coordinate and in its own KKT residual, all scaled."""

    values: Array
    by_coordinate: Array
    by_residual: Array

    @property
    def merit(self) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.values), nan=np.inf))


def run(search: Search, point: Point, scale: Scale, regularised: bool = False) -> None:
    """Descend from the point until it solves or stalls. With `regularised`, no step is Newton's."""
    system = search.system
    levenberg_marquardt = _LevenbergMarquardt(search)
    local = scaling.local(system, point, scale)
    recent_merits: deque[float] = deque(maxlen=SETTINGS.memory)
    least_merit = np.inf
    idle_steps = 0
    finish_below = SETTINGS.finish_below
    for _ in range(SETTINGS.max_steps):
        renewed = scaling.local(system, point, scale)
        if _differ(renewed, local):
            local = renewed
            recent_merits.clear()
        equations = _equations(system, point, local)
        merit = equations.merit
        recent_merits.append(merit)
        if merit < finish_below:
            finish_below = SETTINGS.finish_below * merit
            search.consider(point, local)
            semismooth.run(search, point, local, SETTINGS.finishing_steps, patience=1)
        idle_steps += 1
        if merit < SETTINGS.sufficient_decrease * least_merit:
            least_merit = merit
            idle_steps = 0
        if search.is_finished or idle_steps > SETTINGS.patience:
            break

        found = None if regularised else _newton_step(search, point, equations, local, max(recent_merits))
        found = found or levenberg_marquardt.step(point, equations, local)
        if found is None:
            break
        point = found
    if search.residual > search.tol:
        search.last_point = point
        search.consider(point, local)


def _differ(first: Scale, second: Scale) -> bool:
    ratios = np.concatenate([first.columns / second.columns, first.rows / second.rows])
    return bool(abs(np.log(ratios)).max() > np.log(SETTINGS.rescale_factor))


def _fischer_burmeister(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """a + b - |(a, b)|, which is zero just where min(a, b) is, and its two partial derivatives.

    Where a is infinite, the value is its limit b.
    """
    is_infinite = np.isinf(a)
    a = np.where(is_infinite, 1.0, a)
    length = np.maximum(np.hypot(a, b), TINY)
    value = np.where(a + b > 0, 2 * a * b / (a + b + length), a + b - length)  # without cancellation
    return (
        np.where(is_infinite, b, value),
        np.where(is_infinite, 0.0, 1 - a / length),
        np.where(is_infinite, 1.0, 1 - b / length),
    )


def box_equations(above: Array, below: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Billups's Fischer-Burmeister form of min(w - lower, max(w - upper, residual)).

    Args:
        above: w - lower.
        below: upper - w.

    Returns:
        The values, their derivatives in w, and their derivatives in the residual.
    """
    inner, inner_by_below, inner_by_residual = _fischer_burmeister(below, -residual)
    values, by_above, by_inner = _fischer_burmeister(above, -inner)
    return values, by_above + by_inner * inner_by_below, by_inner * inner_by_residual


def _equations(system: System, point: Point, scale: Scale) -> _Equations:
    above = (point.w - system.lower) / scale.columns
    below = (system.upper - point.w) / scale.columns
    values, by_coordinate, by_residual = box_equations(above, below, point.kkt_residual / scale.rows)
    return _Equations(np.where(system.lower < system.upper, values, 0.0), by_coordinate, by_residual)


def _newton_step(
    search: Search, point: Point, equations: _Equations, scale: Scale, reference: float
) -> Point | None:
    """Solve Φ + Φ'Δ = 0, with each row divided by its derivative in the residual, and search along Δ."""
    system = search.system
    search.report("descent", equations.merit)
    divisors = np.maximum(equations.by_residual, SETTINGS.min_derivative)
    diagonal = scale.metric * equations.by_coordinate / divisors
    solve = search.linear.factor(system.linearize(point.w), diagonal, system.lower < system.upper, scale)
    step = solve(-scale.rows * equations.values / divisors)
    found = _line_search(system, point, step, scale, reference, SETTINGS.newton_halvings)
    return None if found is None else found[0]


class _LevenbergMarquardt:
    """Steps that minimise |Φ + Φ'Δ|² + damping |Δ|². The parameter λ is kept from one step to the next."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._solver = LinearSolver()
        self._lambda = 1.0

    def step(self, point: Point, equations: _Equations, scale: Scale) -> Point | None:
        """Raise λ until a step lowers the merit. Return None if none does."""
        search = self._search
        merit = equations.merit
        while self._lambda < SETTINGS.max_lambda and not search.is_finished:
            search.report("regularised", merit)
            step = self._direction(point, equations, scale, self._lambda * min(merit, 1.0))
            found = _line_search(search.system, point, step, scale, merit, SETTINGS.regularised_halvings)
            if found is None:
                self._lambda *= SETTINGS.after_failure
                continue
            trial, length = found
            factor = SETTINGS.after_full_step if length == 1 else SETTINGS.after_short_step
            self._lambda = max(factor * self._lambda, SETTINGS.min_lambda)
            return trial
        return None

    def _direction(self, point: Point, equations: _Equations, scale: Scale, damping: float) -> Array:
        """Solve [[damping, Hᵀ], [-H, 1]] (Δ, y) = (0, Φ) with H = Φ', which avoids forming HᵀH."""
        system = self._search.system
        size = system.size
        K = system.linearize(point.w).explicit()
        H = K.scaled(equations.by_residual / scale.rows, scale.columns)
        H = Jacobian(H.matrix + sp.diags_array(equations.by_coordinate, format="csr"), H.factors)
        gradient = H.T @ equations.values
        at_lower = (point.w <= system.lower) & (gradient > 0)
        at_upper = (point.w >= system.upper) & (gradient < 0)
        is_free = (system.lower < system.upper) & ~at_lower & ~at_upper

        no_rows = ConstraintMatrix(sp.csr_array((0, 2 * size)))
        ones = np.ones(2 * size)
        solve = self._solver.factor(
            Linearization(_skew_augmented(H), no_rows, np.zeros(0)),
            np.repeat([damping, 1.0], size),
            np.concatenate([is_free, np.ones(size, dtype=bool)]),
            Scale(ones, ones, Blocks(np.zeros(2 * size, dtype=int))),
        )
        return scale.columns * solve(np.pad(equations.values, (size, 0)))[:size]


def _skew_augmented(H: Jacobian) -> Jacobian:
    """[[0, Hᵀ], [-H, 0]], with the low-rank part of H still in factors."""
    matrix = mx.sparse(H.matrix)
    size = matrix.shape[0]
    top = sp.eye_array(2 * size, size, format="csr")
    bottom = sp.eye_array(2 * size, size, k=-size, format="csr")
    factors = [(mx.sparse(-bottom @ u), mx.sparse(v @ top.T)) for u, v in H.factors]
    factors += [(mx.sparse(top @ v.T), mx.sparse(u.T @ bottom.T)) for u, v in H.factors]
    below_diagonal = mx.sparse(bottom @ matrix @ top.T)
    return Jacobian(mx.sparse(below_diagonal.T) - below_diagonal, factors)


def _line_search(
    system: System, point: Point, step: Array, scale: Scale, reference: float, halvings: int
) -> tuple[Point, float] | None:
    """The first point on the projected path that beats the reference merit, and the step's length."""
    if not np.isfinite(step).all():
        return None
    for length in 0.5 ** np.arange(halvings + 1):
        unprojected = point.w + length * step
        w = np.clip(unprojected, system.lower, system.upper)
        trial = system.at(w)
        is_clipped = w != unprojected
        if not trial.is_finite and is_clipped.any():
            trial = system.at(np.where(is_clipped, w + SETTINGS.kept_distance * (point.w - w), w))
        required = (1 - SETTINGS.armijo * length) * reference
        if trial.is_finite and _equations(system, trial, scale).merit < required:
            return trial, length
    return None
