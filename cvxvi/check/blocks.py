"""The parts of the check that compare a condition with its block: the conditions that variables link to it.

Conditions have different units, but the product of a coordinate and its own condition always has the unit of
an objective. So those products can be compared within a block, and they give each condition a reference size.
The search scales its variables in a similar way. The check does not share that code, so that a fault in the
search cannot change a status.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, is_above_rounding
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.system import Linearization, System
from cvxvi.tolerances import ROUNDING, UNDERFLOW


def objective_size(K: Linearization, w: Array, terms: Array) -> Array:
    """For each condition, the largest product |wᵢ| × termsᵢ in its block.

    An entry of x that is zero counts as the step termsᵢ / |Kᵢᵢ|, but as at most 1. That limit is in the
    user's units. It tells a right-hand side of 1e-17 from a model in which everything is that small.
    """
    n = K.n
    lengths = abs(w)
    steps = np.fmin(terms / abs(K.diagonal()), 1.0)
    lengths[:n] = np.where(lengths[:n] > 0, lengths[:n], steps[:n])
    return K.blocks.max(lengths * terms)


def condition_weights(K: Linearization, w: Array, terms: Array, objective: Array) -> Array:
    """One over each condition's reference size.

    A symmetric balancing finds lengths d >= |w| at which dᵢ × (the mean of |Kᵢⱼ| dⱼ, plus termsᵢ) is about
    the block's objective size. The reference size of condition i is then objective / dᵢ.
    """
    objective = np.where(objective > 0, objective, 1.0)
    shortest = np.maximum(abs(w), np.sqrt(UNDERFLOW))
    lengths = np.maximum(shortest, np.sqrt(objective))
    for _ in range(SETTINGS.max_balancing_sweeps):
        products = lengths * (K.symmetric_abs_matvec(lengths) / K.counts + terms)
        balanced = np.maximum(
            np.where(products > 0, lengths * np.sqrt(objective / products), lengths), shortest
        )
        change = balanced / lengths
        lengths = balanced
        if change.max() < 2 and change.min() > 1 / 2:
            break
    return lengths / objective


def is_noise(
    system: System, K: Linearization, w: Array, sizes: TermSizes, weights: Array, fails: Array
) -> Array:
    """The affine conditions whose terms are all below the rounding error of their reference size.

    An example is x + y = -3e-17 at x = y = 0. `fails` marks the conditions that would fail otherwise.
    """
    noise = ~sizes.is_nonlinear & (sizes.terms * weights <= ROUNDING)
    if np.any(noise & fails):
        # Beside a diverging coordinate everything looks like noise. So repeat the test with only those
        # coordinates whose size the data determine.
        determined = np.where(_is_determined_by_data(system, K, w, sizes), w, 0.0)
        terms = K.abs_matvec(abs(determined)) + sizes.intercept
        objective = objective_size(K, determined, terms)
        weights = condition_weights(K, determined, terms, objective)
        noise &= (sizes.terms * weights <= ROUNDING) & (objective > 0)
    for cones in system.cones:
        # The error of a whole cone may show in its smallest entry, so one entry alone is not noise.
        noise[cones.index] = noise[cones.index].all(axis=1, keepdims=True)
    return noise


def _is_determined_by_data(system: System, K: Linearization, w: Array, sizes: TermSizes) -> Array:
    """The coordinates that are on a bound, or that a chain of equations links to a constant or a bound."""
    is_determined = _is_on_bound(system, w)
    has_data = is_above_rounding(sizes.data, sizes.terms)
    is_equation = ~sizes.active_bounds
    for _ in range(SETTINGS.max_chain_length):
        has_determined_term = K.abs_matvec(np.where(is_determined, abs(w), 0.0)) > 0
        determines = is_equation & (has_data | has_determined_term)
        extended = is_determined | (K.abs_rmatvec(determines.astype(float)) > 0)
        if np.array_equal(extended, is_determined):
            break
        is_determined = extended
    return is_determined


def data_share(system: System, K: Linearization, w: Array, sizes: TermSizes, weights: Array) -> Array:
    """For each condition, its block's largest weighted datum over its largest weighted terms.

    The share tends to zero as a point moves out along a ray. It is 1 in a block that has no data.
    """
    counts = ~sizes.active_bounds & (weights > 0)
    weighted_terms = np.where(counts, sizes.terms * weights, 0.0)

    def share_within(blocks: Blocks, data: Array) -> Array:
        largest_datum = blocks.max(np.where(counts, data * weights, 0.0))
        return np.where(largest_datum > 0, largest_datum / blocks.max(weighted_terms), 1.0)

    # The data of F do not explain a huge x that only the constraints read, nor the other way round. So the
    # share is also taken in the finer blocks of conditions that read a common coordinate. One of those may
    # have only computed zeros for data, which do not count.
    data = _data_with_bounds(system, K, w, sizes)
    nonzero_data = np.where(is_above_rounding(data, sizes.terms), data, 0.0)
    return np.minimum(share_within(K.blocks, data), share_within(K.row_blocks, nonzero_data))


def error_against_data(
    system: System, K: Linearization, w: Array, sizes: TermSizes, signed_violation: Array
) -> float:
    """|Σ wᵢ × violationᵢ| / Σ |wᵢ| × dataᵢ in the worst block.

    Far along a ray d of a problem with no solution, this tends to |⟨q, d⟩| / ⟨|q|, |d|⟩ for the constants q,
    while the residual tends to zero. The rounding errors of an ill-conditioned system have mixed signs, and
    cancel in the sum.
    """
    data = _data_with_bounds(system, K, w, sizes)
    data_products = np.where(is_above_rounding(data, sizes.terms), abs(w) * data, 0.0)
    error_products = w * signed_violation

    def worst_ratio() -> float:
        data_sums = K.blocks.sum(data_products)
        return float(np.where(data_sums > 0, abs(K.blocks.sum(error_products)) / data_sums, 0.0).max())

    with_multipliers = worst_ratio()
    if system.size == system.N:
        return with_multipliers
    # Opposite constraints can have multipliers of any size, so the sums are also taken without multipliers.
    data_products[system.N :] = 0.0
    error_products[system.N :] = 0.0
    return max(with_multipliers, worst_ratio())


def _data_with_bounds(system: System, K: Linearization, w: Array, sizes: TermSizes) -> Array:
    """Each condition's data, in which a coordinate that is on a bound counts as a constant."""
    return sizes.data + K.abs_matvec(np.where(_is_on_bound(system, w), abs(w), 0.0))


def _is_on_bound(system: System, w: Array) -> Array:
    return (w <= system.lower) | (w >= system.upper)
