"""The first iterate, after Mehrotra (1992): solve a regularised KKT system, and move inside the cones."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton.interior.cones import BarrierTerms, Cone, Values
from cvxvi.newton.interior.iterate import NewtonSolver
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.search import Search


class Start(NamedTuple):
    point: Point
    values: list[Values]


def find_start(search: Search, cones: list[Cone], point: Point, scale: Scale) -> Start | None:
    """Return None if F is not finite anywhere between the given point and the one that it suggests."""
    system = search.system
    if not cones:
        return Start(point, [])
    search.report("interior", scaling.residual_norm(system, point, scale))
    step = _regularised_step(search, cones, point, scale)
    margins = _margins(system, cones, point.w + step, scale)
    start = _move_inside(system, cones, point, step, margins, scale)
    if not start.is_finite:
        return None

    # The duals' margin comes from the root mean square of their block's scaled KKT residual.
    residual = (system.lower < system.upper) * start.kkt_residual / scale.rows
    typical = np.sqrt(scale.blocks.sum(residual**2) / scale.blocks.sum(np.ones(system.size)))
    dual_margins = np.maximum(typical, np.minimum(margins, SETTINGS.min_nonlinear_margin))
    dual_margins *= SETTINGS.for_system(system).margin_share
    values = [
        Values(cone.gaps(start.w), cone.first_duals(start, margins, dual_margins, scale)) for cone in cones
    ]
    return Start(start, values)


def _regularised_step(search: Search, cones: list[Cone], point: Point, scale: Scale) -> Array:
    """The Newton step on the KKT equations, with a quadratic penalty on the gaps in place of the cones."""
    terms = BarrierTerms(SETTINGS.start_regularisation * scale.metric)
    rhs = -point.kkt_residual
    for cone in cones:
        rhs = rhs - cone.add_penalty(point.w, scale, terms)
    solve = NewtonSolver(search).factor(search.system.linearize(point.w), terms, scale)
    return np.nan_to_num(solve(rhs))


def _margins(system: System, cones: list[Cone], w: Array, scale: Scale) -> Array:
    """For each coordinate, its block's margin: from the worst violation and the typical gap."""
    blocks = scale.blocks
    violation = np.zeros(system.size)
    squares = np.zeros(system.size)
    counts = np.zeros(system.size)
    for cone in cones:
        largest, least = cone.scaled_eigenvalues(w, scale)
        violation = np.maximum(violation, blocks.max(-least, cone.coordinates))
        squares += blocks.sum(np.minimum(largest, SETTINGS.near_bound) ** 2, cone.coordinates)
        counts += blocks.sum(np.ones(len(least)), cone.coordinates)
    typical = np.sqrt(squares / np.maximum(counts, 1))
    settings = SETTINGS.for_system(system)
    least_margin = settings.min_margin if system.is_affine else SETTINGS.min_nonlinear_margin
    return np.maximum(np.maximum(settings.margin_share * violation, typical / 2), least_margin)


def _move_inside(
    system: System, cones: list[Cone], point: Point, step: Array, margins: Array, scale: Scale
) -> Point:
    """Take the step and move inside the cones. Backtrack in x, block by block, until F is nearly linear."""
    K = system.linearize(point.w)
    restore_equalities = _equality_projection(system, K, scale)
    allowed_error = SETTINGS.max_start_error * np.maximum(margins, 1.0) * scale.rows
    lengths = np.ones(system.size)
    for _ in range(SETTINGS.max_start_backtracks):
        w = point.w + lengths * step
        for cone in cones:
            w = cone.move_inside(w, lengths * margins, scale)
        trial = system.at(restore_equalities(np.clip(w, system.lower, system.upper)))
        if system.is_affine:
            break
        error = abs(trial.kkt_residual - point.kkt_residual - K @ (trial.w - point.w))
        is_too_far = scale.blocks.max(np.where(error < allowed_error, 0.0, 1.0)) > 0
        if not is_too_far.any():
            break
        lengths[: system.n][is_too_far[: system.n]] /= 10
    return trial


def _equality_projection(system: System, K: Linearization, scale: Scale) -> Callable[[Array], Array]:
    """A map that moves only the variables with no bounds, so as to meet the equalities.

    F need be monotone only on the feasible set. A variable such as a total of nonnegative flows stays on its
    defining equality once it starts there, and so stays in the range in which F is meant to be used.
    """
    N = system.N
    is_unbounded = np.isinf(system.lower) & np.isinf(system.upper) & ~system.in_cones
    if system.is_affine or not is_unbounded[:N].any() or not is_unbounded[N:].any():
        return lambda w: w
    without_F = Linearization(Jacobian(mx.scaled(K.J.matrix, np.zeros(system.n))), K.G, K.kappa)
    diagonal = SETTINGS.start_regularisation * scale.metric
    solve = LinearSolver().factor(without_F, diagonal, is_unbounded, scale)

    def project(w: Array) -> Array:
        excess = mx.matvec(system.G.matrix, w[:N]) - system.h
        step = solve(np.pad(excess, (N, 0)))
        return w + np.pad(step[:N], (0, len(w) - N))

    return project
