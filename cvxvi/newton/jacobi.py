"""Projected Jacobi sweeps, w⁺ = Π(w - D⁻¹ r(w)), for sparse problems whose only constraints are bounds.

Here r is the KKT residual, Π projects on the bounds, and D is diagonal. A sweep costs one product with K, and
saves factorisations in two ways.

- If K is diagonally dominant, the sweeps alone converge fast, however much its factors would fill in.
- An active-set step releases a bound only if that coordinate reads a free one. On a mesh, each factorisation
  therefore releases one layer of neighbours. A sweep between those steps can release a layer too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.dense import is_dense
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class JacobiSettings:
    """When sweeps are taken, and when they end.

    Attributes:
        check_interval: The sweeps between two checks of progress.
        min_order: On a smaller problem a few factorisations cost little, so sweeps alone are not tried.
        contraction: Sweeps alone go on while each interval leaves at most this share of the move. They
            then reach rounding error within about 250 sweeps.
        converged: Their point is worth a status check if the move has fallen to this share of the first.
        max_sweeps: After an active-set step. So many cost about as much as one sparse factorisation.
        row_sum_share: D is at least this share of the scaled row sums of |K|. For a symmetric K the
            eigenvalues of D⁻¹K are then at most 4/3, which is the limit of stability with momentum.
    """

    check_interval: int = 10
    min_order: int = 2000
    contraction: float = 0.25
    converged: float = 1e-8
    max_sweeps: int = 100
    row_sum_share: float = 0.75


SETTINGS = JacobiSettings()


def run(search: Search, point: Point, scale: Scale) -> None:
    """Sweep for as long as that converges fast, and offer the point if it has converged."""
    system = search.system
    step_lengths = _step_lengths(system.linearize(point.w), scale)
    if step_lengths is None:
        return
    moves: list[float] = []
    while len(moves) < 2 or 0 < moves[-1] < SETTINGS.contraction * moves[-2]:
        for _ in range(SETTINGS.check_interval if moves else 1):
            previous = point.w
            point = system.at(_project(system, previous - step_lengths * point.kkt_residual))
            if not point.is_finite or search.clock.seconds_left <= 0:
                return
        moves.append(float(np.linalg.norm((point.w - previous) / scale.columns)))
    if moves[-1] <= SETTINGS.converged * moves[0]:
        search.consider(point, scale)


def may_suffice(system: System, point: Point, linear: LinearSolver) -> bool:
    """Whether sweeps alone are worth trying."""
    is_large_box = system.size == system.n >= SETTINGS.min_order
    return is_large_box and applies(system.linearize(point.w), linear)


def applies(K: Linearization, linear: LinearSolver) -> bool:
    """Whether the problem has only bounds, and a product with K costs far less than its factors did."""
    return K.size == K.n and K.J.product is None and not is_dense(K) and not linear.uses_lapack


def sweep(system: System, K: Linearization, point: Point, v: Array, scale: Scale) -> Array:
    """Improve v as a solution of the normal equation, linearised at `point`.

    Each sweep k starts from w + k / (k + 3) (w - w⁻), which is Nesterov's momentum. The sweeps end when an
    interval has left the active set as it was. They may diverge if K is far from symmetric, so they are kept
    only up to the last check at which the natural residual was below its first value.
    """
    step_lengths = _step_lengths(K, scale)
    if step_lengths is None:
        return v

    def residual(w: Array) -> Array:
        return point.kkt_residual + K @ (w - point.w)

    def error(w: Array) -> float:
        move = _project(system, w - step_lengths * residual(w)) - w
        return float(np.linalg.norm(move / scale.columns))

    w = extrapolated = _project(system, v)
    first_error = error(w)
    is_active = w != v
    for k in range(SETTINGS.max_sweeps):
        previous = w
        w = _project(system, extrapolated - step_lengths * residual(extrapolated))
        extrapolated = w + k / (k + 3) * (w - previous)
        if (k + 1) % SETTINGS.check_interval:
            continue
        if not error(w) < first_error:
            break
        was_active = is_active
        moved = w - residual(w) / scale.metric
        is_active = (_project(system, moved) == w) & (moved != w)
        v = np.where(is_active, moved, w)
        if np.array_equal(is_active, was_active):
            break
    return v


def _step_lengths(K: Linearization, scale: Scale) -> Array | None:
    """The diagonal of D⁻¹, or None unless that of K is positive."""
    diagonal = K.diagonal()
    if not np.all(diagonal > 0):
        return None
    row_sums = K.abs_matvec(scale.columns) / scale.columns
    return 1 / np.maximum(diagonal, SETTINGS.row_sum_share * row_sums)


def _project(system: System, w: Array) -> Array:
    return np.minimum(np.maximum(w, system.lower), system.upper)
