"""The residual of a point. A run is `optimal` if the residual is at most `tol`.

Each coordinate of w = (u, z) has one condition: its entry of the KKT residual must vanish, unless the
coordinate is on a bound and the entry has the sign that the bound allows. A condition's error is

    its violation / the sum of the absolute values of its terms,

which is a componentwise backward error, as in the theorem of Oettli and Prager. The residual is the largest
error. Large terms could hide a violation, so the denominator is in fact the least of

- the terms, as far as the formula of a nonlinear F confirms them (`nonlinear.py`);
- a multiple of the condition's own constant (`term_sizes.denominator_cap`);
- a multiple of the data of its block (`blocks.py` and `term_sizes.share_that_counts`).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import nonlinear
from cvxvi.check.blocks import BlockSizes
from cvxvi.check.cones import errors_in_cones
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, denominator_cap, share_that_counts, tapes
from cvxvi.kkt.system import Linearization, Point, System


@dataclass
class Errors:
    """The result of the check at one point. The arrays have an entry for each condition."""

    relative: Array  # the errors, from 0 to 1
    terms: Array  # the sums of the absolute values of the terms
    is_uncheckable: Array | bool = False  # F has underflowed or rounded to a constant, so the error is 1
    has_diverged: bool = False  # some block is so large that its data are lost in rounding
    # See `BlockSizes.error_against_data`. It is computed only for a small residual. Where it exceeds `tol`,
    # the point may lie far along a ray, and the driver seeks a certificate before it accepts the point.
    against_data: float = 0.0

    @property
    def residual(self) -> float:
        return float(self.relative.max())


def errors(system: System, point: Point, K: Linearization | None = None) -> Errors:
    """The errors at a point of W. With a nearby point's K, they are an estimate that takes no Jacobian."""
    if not point.is_finite:
        return Errors(np.ones(system.size), np.ones(system.size))
    if K is None:
        K = system.linearize(point.w)
    sizes = TermSizes.of(system, point, K)
    violation = np.where(sizes.active_bounds, 0.0, abs(point.kkt_residual))
    block = BlockSizes(system, K, point.w, sizes)

    confirmed_terms, is_uncheckable = nonlinear.confirmed_terms(system, point, K, sizes)
    cap = denominator_cap(sizes.terms, sizes.constant, _is_violated_constraint(system, point))
    own_denominator = np.minimum(confirmed_terms, cap)
    data_share = block.data_share(np.where(system.in_cones, 0.0, violation / own_denominator))
    denominator = np.minimum(own_denominator, share_that_counts(data_share) * confirmed_terms)
    relative = np.where(violation > 0, violation / denominator, 0.0)

    # The conditions of a cone are judged together, by a projection.
    for cones in system.cones:
        relative[cones.index] = errors_in_cones(cones, point, block, own_denominator, data_share)

    # A `cvxvi.function` cannot be inspected, so it is also measured against its secants.
    n = system.n
    has_external_function = any(tape.has_external_function for tape in tapes(system))
    if has_external_function and relative[:n].max() < SETTINGS.clear_failure:
        relative[:n] = np.fmax(relative[:n], nonlinear.errors_against_secants(system, point, violation[:n]))

    # Large multipliers times small violations must not add up to a duality gap.
    if system.size > system.N and relative.max() < SETTINGS.clear_failure:
        relative = np.maximum(relative, _gap_errors(system, K, point.w, sizes, violation))

    # A condition that is only rounding noise passes. One that floating point cannot check fails.
    relative = block.with_noise_excused(np.fmin(relative, 1.0))
    is_lost = data_share < SETTINGS.diverged_share
    relative[is_uncheckable | is_lost] = 1.0

    found = Errors(relative, sizes.terms, is_uncheckable, bool(is_lost.any()))
    if found.residual < SETTINGS.clear_failure:
        signed_violation = np.sign(point.kkt_residual) * violation
        if system.cones:
            in_cones = -np.sign(point.w) * relative * sizes.terms
            signed_violation = np.where(system.in_cones, in_cones, signed_violation)
        found.against_data = block.error_against_data(signed_violation)
    return found


def _is_violated_constraint(system: System, point: Point) -> Array:
    """The rows of G whose slack has a sign that no multiplier can balance, so that u is outside C."""
    opposing_bound = np.where(point.kkt_residual > 0, system.lower, system.upper)
    is_violated = np.isinf(opposing_bound) & ~system.in_cones
    is_violated[: system.N] = False
    return is_violated


def _gap_errors(system: System, K: Linearization, w: Array, sizes: TermSizes, violation: Array) -> Array:
    """Each block's gap, Σ |zᵢ| × violationᵢ over its linear constraints, relative to its objective.

    A variational inequality has no objective, so the terms of ⟨F(x), x⟩ and of phi stand for it.
    """
    N = system.N
    is_kink = np.isfinite(system.lower + system.upper)  # a kink of phi has a multiplier with two bounds
    is_constraint = ~(is_kink | system.in_cones)
    is_kink[:N] = False
    is_constraint[:N] = False
    multipliers = np.where(is_constraint, abs(w), 0.0)
    gaps = multipliers * violation
    if not gaps.any():
        return gaps
    objective_terms = np.where(is_kink, sizes.terms, 0.0)
    objective_terms[:N] = sizes.intercept[:N]
    objective_terms[: system.n] += K.absolute @ abs(w[: system.n])
    objective = K.blocks.sum(abs(w) * objective_terms)
    constraint_terms = K.blocks.sum(multipliers * sizes.terms)
    # The objective is to the gap what the constant is to a violated constraint.
    denominator = denominator_cap(constraint_terms, objective, is_violated_constraint=True)
    return np.where(gaps > 0, K.blocks.sum(gaps) / denominator, 0.0)
