"""The errors of the conditions that belong to a cone: s is in it, z is in its dual, and ⟨s, z⟩ = 0."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check.blocks import BlockSizes
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, share_that_counts
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import ROUNDING, UNDERFLOW


def errors_in_cones(
    cones: ConeGroup, point: Point, block: BlockSizes, denominator: Array, data_share: Array
) -> Array:
    """The errors of one group's conditions, with each slack measured in its `denominator`."""
    index = cones.index
    slacks = point.kkt_residual[index]
    floor: Array | float = 0.0
    if cones.has_tiny_entries:
        # A cone that reads an unrestrained variable may be on the way to an infimum that is not attained.
        reads_unrestrained = block.K.abs_matvec(_unrestrained(block).astype(float))[index] > 0
        floor = np.where(reads_unrestrained.any(axis=1, keepdims=True), 0.0, _slack_floor(block)[index])
    units = cones.admissible_bound(np.maximum(denominator[index], floor))
    errors = cone_errors(cones, point.w[index], slacks, units)
    if cones.has_tiny_entries:
        # The floor does not excuse a negative argument of a logarithm or a power.
        is_negative = cones.bounding_entries() & (slacks < 0)
        errors = np.maximum(errors, np.where(is_negative, -slacks / denominator[index], 0.0))
    # The cone's radius and its block's data both cap the denominator, and the smaller cap applies.
    share = np.minimum(_radius_share(cones, np.maximum(block.sizes.terms[index], floor)), data_share[index])
    return np.where(share < SETTINGS.diverged_share, 1.0, errors / share_that_counts(share))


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


def _unrestrained(block: BlockSizes) -> Array:
    """The variables that nothing but cones keeps from growing, as y in min x subject to exp(-y) <= x.

    Such a variable is off its bounds, and its own condition has no terms above rounding. No linear row ties
    it to restrained variables alone.
    """
    system = block.system
    has_no_terms = block.sizes.terms <= ROUNDING * block.reference
    is_unrestrained = has_no_terms & (system.lower < block.w) & (block.w < system.upper)
    is_unrestrained[system.N :] = False
    rows, cols, _ = mx.triplets(system.G.matrix)
    is_linear = ~system.in_cones[system.N :][rows]
    for _ in range(SETTINGS.max_sweeps):
        counts = np.bincount(rows[is_unrestrained[cols]], minlength=len(system.h))
        tied = cols[is_linear & is_unrestrained[cols] & (counts[rows] == 1)]
        if not len(tied):
            break
        is_unrestrained[tied] = False
    return is_unrestrained


def _slack_floor(block: BlockSizes) -> Array:
    """|G| f, where fⱼ is the least size that variable j counts for in a cone that may have tiny entries.

    A sum such as x₁ + x₂ = 1 does not determine x₂ = exp(-100) to relative accuracy. So fⱼ is
    `tiny_entry_share` of the variable's reference size. A small constant or bound reduces that size, so that
    a constraint such as exp(x) <= 1e-20 is still checked in full.
    """
    system = block.system
    K = block.K
    sizes = block.sizes
    lengths = block.objective / block.reference
    row_weights = np.where(system.in_cones, 0.0, 1 / np.maximum(sizes.terms, UNDERFLOW))
    floors = SETTINGS.tiny_entry_share / (1 / lengths + _sensitivity_of_data(system, K, sizes, row_weights))

    # CVXPY writes exp(x) + y <= 1 as exp(x) <= t and t + y <= 1. The auxiliary t counts for all the terms of
    # the second row, so that the cone is measured as the user's constraint would be.
    auxiliaries = slice(system.n, system.N)
    row_sensitivity = K.abs_rmatvec(row_weights)[auxiliaries]
    floors[auxiliaries] = np.maximum(
        floors[auxiliaries], np.where(row_sensitivity > 0, 1 / row_sensitivity, 0.0)
    )
    floors[system.N :] = 0.0
    return K.abs_matvec(floors)


def _sensitivity_of_data(system: System, K: Linearization, sizes: TermSizes, row_weights: Array) -> Array:
    """For each variable, the relative change per unit of it in its bounds and in rows with constants."""
    N = system.N
    sensitivity = K.abs_rmatvec(np.where(sizes.constant > 0, row_weights, 0.0))
    for bound in (system.lower, system.upper):
        sensitivity += np.where(bound != 0, 1 / abs(bound), 0.0)
    # A linear row with no constant, such as t <= y, passes the sensitivity of y on to t.
    rows, cols, coefficients = mx.triplets(mx.absolute(system.G.matrix))
    has_no_constant = (sizes.constant[N:] == 0) & ~system.in_cones[N:]
    of_rows = np.zeros(len(system.h))
    np.fmax.at(of_rows, rows, np.where(has_no_constant[rows], sensitivity[cols] / coefficients, 0.0))
    np.fmax.at(sensitivity, cols, of_rows[rows] * coefficients)
    return sensitivity
