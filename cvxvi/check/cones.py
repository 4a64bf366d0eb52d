"""The errors of the conditions that belong to a cone: s in K, z in K*, and ⟨s, z⟩ = 0."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check.term_sizes import TermSizes, capped_errors
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import UNDERFLOW


def errors_in_cones(
    system: System, cones: ConeGroup, point: Point, K: Linearization, sizes: TermSizes, denominator: Array
) -> Array:
    """The errors of one group's conditions at a point. `denominator` is what each slack is measured in."""
    index = cones.index
    floor = _smallest_visible_slack(system, K, sizes.terms)[index] if cones.has_trace_entries else 0.0
    units = cones.admissible_bound(np.maximum(denominator[index], floor))
    errors = cone_errors(cones, point.w[index], point.kkt_residual[index], units)
    return capped_errors(errors, _radius_share(cones, np.maximum(sizes.terms[index], floor)))


def cone_errors(cones: ConeGroup, multipliers: Array, slacks: Array, units: Array) -> Array:
    """The natural residual |z - Π(z - s)|, which is zero exactly if the three conditions hold.

    s is measured in `units`, which must be admissible. Each cone's z is scaled to have the largest entry 1.
    """
    z = multipliers * units
    largest = abs(z).max(axis=1, keepdims=True)
    z = z / np.where(largest > 0, largest, 1.0)
    multiplier_units = np.ones(cones.index.max() + 1)
    multiplier_units[cones.index] = 1 / units
    return abs(z - cones.scaled(multiplier_units).project_dual(z - slacks / units))


def _radius_share(cones: ConeGroup, terms: Array) -> Array:
    """For each cone, the terms of its bounding entries over all its terms. It is 1 if one of those has none.

    The radius in |x - centre| <= radius caps the denominator, as the constant of a linear constraint does.
    Otherwise a distant centre would hide a violation.
    """
    is_bounding = cones.bounding_entries()
    bounding_units = cones.admissible_bound(np.where(is_bounding, terms, 0.0))
    shares = (bounding_units / cones.admissible_bound(terms)).min(axis=1, keepdims=True)
    return np.where((terms[:, is_bounding] > 0).all(axis=1, keepdims=True), shares, 1.0)


def _smallest_visible_slack(system: System, K: Linearization, terms: Array) -> Array:
    """Each condition's terms, if each auxiliary were as large as the terms of the linear rows that read it.

    CVXPY writes exp(x) + y <= 1 as exp(x) <= t and t + y <= 1. At x = -100, t has no digits in the second
    row, so its cone is measured against that row's terms, as the user's constraint would be.
    """
    row_weights = np.where(system.in_cones, 0.0, 1 / np.maximum(terms, UNDERFLOW))
    sensitivity = K.abs_rmatvec(row_weights)
    sensitivity[: system.n] = 0.0
    sensitivity[system.N :] = 0.0
    return K.abs_matvec(np.where(sensitivity > 0, 1 / sensitivity, 0.0))
