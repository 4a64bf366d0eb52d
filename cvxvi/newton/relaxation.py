"""Projected Jacobi sweeps between active-set steps, which let one factorisation settle many bounds.

An active-set step releases a bound only if that coordinate reads a free one. On a sparse problem, such as an
obstacle problem on a mesh, the free set therefore grows by one layer of neighbours for each factorisation. A
sweep can release a layer too, and costs only a product with K. The sweeps have Nesterov's momentum:

    w⁺ = Π(y - D⁻¹ r(y)),    y⁺ = w⁺ + k / (k + 3) (w⁺ - w),

where r is the linearised KKT residual, Π projects on the bounds, and D is diagonal.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.dense import is_dense
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System


@dataclass(frozen=True)
class RelaxationSettings:
    """The sweeps that follow one active-set step.

    Attributes:
        max_sweeps: About the cost of one sparse factorisation.
        check_interval: The sweeps end when so many in a row have left the active set as it was.
        row_sum_share: D is at least this share of the scaled row sums of |K|. For a symmetric K the
            eigenvalues of D⁻¹K are then at most 4/3, which is the limit of stability with momentum.
    """

    max_sweeps: int = 100
    check_interval: int = 10
    row_sum_share: float = 0.75


SETTINGS = RelaxationSettings()


def applies(K: Linearization, linear: LinearSolver) -> bool:
    """Whether the problem has only bounds, and a product with K costs far less than its factors did."""
    return K.size == K.n and K.J.product is None and not is_dense(K) and not linear.is_banded


def relax(system: System, K: Linearization, point: Point, v: Array, scale: Scale) -> Array:
    """Improve v as a solution of the normal equation, linearised at `point`.

    The sweeps may diverge if K is far from symmetric. They are kept only up to the last check at which the
    natural residual was below its first value.
    """
    diagonal = K.diagonal()
    if not np.all(diagonal > 0):
        return v
    row_sums = K.abs_matvec(scale.columns) / scale.columns
    step_lengths = 1 / np.maximum(diagonal, SETTINGS.row_sum_share * row_sums)

    def residual(w: Array) -> Array:
        return point.kkt_residual + K @ (w - point.w)

    def project(w: Array) -> Array:
        return np.minimum(np.maximum(w, system.lower), system.upper)

    def error(w: Array) -> float:
        return float(np.linalg.norm((project(w - step_lengths * residual(w)) - w) / scale.columns))

    w = extrapolated = project(v)
    first_error = error(w)
    is_active = w != v
    for sweep in range(SETTINGS.max_sweeps):
        previous = w
        w = project(extrapolated - step_lengths * residual(extrapolated))
        extrapolated = w + sweep / (sweep + 3) * (w - previous)
        if (sweep + 1) % SETTINGS.check_interval:
            continue
        if not error(w) < first_error:
            break
        was_active = is_active
        moved = w - residual(w) / scale.metric
        is_active = (project(moved) == w) & (moved != w)
        v = np.where(is_active, moved, w)
        if np.array_equal(is_active, was_active):
            break
    return v
