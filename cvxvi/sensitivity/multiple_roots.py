"""Detects a Jacobian that is singular to within the accuracy of the solution.

Near a multiple root, the computed Jacobian is nonsingular only because the point is not exact. It then
changes by a large share of itself over the Newton step, which violates the hypothesis of Kantorovich's
theorem. Single entries that change so much are set to zero first, and then singular values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff import terms
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.check.term_sizes import tapes
from cvxvi.kkt.system import Point, System
from cvxvi.sensitivity.inverse import generic_vector
from cvxvi.sensitivity.reduced_system import ReducedSystem
from cvxvi.tolerances import EPSILON, ROUNDING

# At a multiple root of any order, the derivative changes by over half of itself in one Newton step.
_MAX_RELATIVE_CHANGE = 0.1


class _JacobianChange(NamedTuple):
    """The absolute change in each entry of F's Jacobian over a step, and the change in J @ step."""

    entries: Sparse
    product: Array


def allow_for_multiple_roots(reduced: ReducedSystem) -> None:
    """Make the reduced system singular if the solution is too inexact to show that it is not."""
    system = reduced.system
    uncertainty = _uncertain_residual(system, reduced.point)
    step = reduced.newton_correction(uncertainty)
    change = _jacobian_change(system, reduced.point, step)
    if change is None:
        return

    J = reduced.linearization.J
    entries = mx.sparse(J.matrix)
    is_uncertain = (change.entries > _MAX_RELATIVE_CHANGE * abs(entries)).multiply(entries != 0)
    if is_uncertain.count_nonzero():
        reduced.replace_jacobian(
            Jacobian(mx.best_format(entries - entries.multiply(is_uncertain)), J.factors)
        )
        step = reduced.newton_correction(uncertainty)
        change = _jacobian_change(system, reduced.point, step)
        if change is None:
            return

    error = np.pad(change.product, (0, system.size - system.n))
    second_step = reduced.newton_correction(error)
    if reduced.equilibrated_length(second_step) > _MAX_RELATIVE_CHANGE * reduced.equilibrated_length(step):
        reduced.count_as_singular(step, error)


def _uncertain_residual(system: System, point: Point) -> Array:
    """The KKT residual, moved away from zero by the rounding error of its terms."""
    term_sizes = system.linearize(point.w).abs_matvec(abs(point.w))
    for tape in tapes(system):
        term_sizes[: system.n] += terms.sizes(tape, point.x)[1]
    generic = generic_vector(system.size)
    rounding = 2 * EPSILON * np.nan_to_num(term_sizes, posinf=0.0) * abs(generic)
    signs = np.sign(np.where(point.kkt_residual == 0, generic, point.kkt_residual))
    return point.kkt_residual + signs * rounding


def _jacobian_change(system: System, point: Point, step: Array) -> _JacobianChange | None:
    """The smaller of the changes over two successive steps, since a kink spoils only one of them.

    Returns None if the change is rounding error.
    """
    dx = step[: system.n]
    if not (dx.any() and np.isfinite(step).all()):
        return None
    previous = system.linearize(point.w).J
    changes = []
    for multiple in (1, 2):
        J = system.linearize(np.clip(point.w + multiple * step, system.lower, system.upper)).J
        product = J @ dx - previous @ dx
        if np.all(abs(product) <= ROUNDING * (abs(previous) @ abs(dx))):
            return None
        changes.append(_JacobianChange(abs(mx.sparse(J.matrix) - mx.sparse(previous.matrix)), product))
        previous = J
    first, second = changes
    smaller_product = np.where(abs(first.product) < abs(second.product), first.product, second.product)
    return _JacobianChange(mx.sparse(first.entries.minimum(second.entries)), smaller_product)
