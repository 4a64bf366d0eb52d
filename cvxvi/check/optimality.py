"""The residual of a point. A run is `optimal` if the residual is at most `tol`.

Each coordinate of w = (u, z) has one condition: its entry of the KKT residual must vanish, unless the
coordinate is on a bound and the entry has the sign that the bound allows. A condition's error is

    its violation / the sum of the absolute values of its terms,

which is a componentwise backward error, as in the theorem of Oettli and Prager. The residual is the largest
error. `errors` amends that quotient in five steps, wherever large terms could hide an error or floating point
has no digits to check.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import blocks, nonlinear
from cvxvi.check.cones import errors_in_cones
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, capped_errors, denominator_cap, tapes
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import ROUNDING


@dataclass
class Errors:
    """The result of the check at one point. The arrays have an entry for each condition."""

    relative: Array  # the errors, from 0 to 1
    terms: Array  # the sums of the absolute values of the terms
    is_uncheckable: Array | bool = False  # F has underflowed or rounded to a constant, so the error is 1
    has_diverged: bool = False  # some block is so large that its data are lost in rounding
    # See `blocks.error_against_data`. It is computed only if the residual is small. Where it exceeds `tol`,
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

    # 1. Divide by the terms, as far as a nonlinear F confirms them and the condition's constant allows.
    confirmed_terms, is_uncheckable = nonlinear.confirmed_terms(system, point, K, sizes)
    cap = denominator_cap(sizes.terms, sizes.constant, _is_violated_constraint(system, point))
    denominator = np.minimum(confirmed_terms, cap)
    relative = np.where(violation > 0, violation / denominator, 0.0)

    # 2. A `cvxvi.function` cannot be inspected, so it is also measured against its secants.
    n = system.n
    has_external_function = any(tape.has_external_function for tape in tapes(system))
    if has_external_function and relative[:n].max() < SETTINGS.clear_failure:
        relative[:n] = np.fmax(relative[:n], nonlinear.errors_against_secants(system, point, violation[:n]))

    # 3. The conditions of a cone are judged together, by a projection.
    for cones in system.cones:
        relative[cones.index] = errors_in_cones(system, cones, point, K, sizes, denominator)

    # 4. Large multipliers times small violations must not add up to a duality gap.
    if system.size > system.N and relative.max() < SETTINGS.clear_failure:
        relative = np.maximum(relative, _gap_errors(system, K, point.w, sizes, violation))

    # 5. Compare each condition with the rest of its block.
    found = Errors(np.where(is_uncheckable, 1.0, np.fmin(relative, 1.0)), sizes.terms, is_uncheckable)
    share_below_cap = np.fmin(denominator / confirmed_terms, 1.0)
    found = _compare_with_blocks(system, K, point.w, sizes, found, share_below_cap)

    if found.residual < SETTINGS.clear_failure:
        signed_violation = np.sign(point.kkt_residual) * violation
        if system.cones:
            in_cones = -np.sign(point.w) * found.relative * sizes.terms
            signed_violation = np.where(system.in_cones, in_cones, signed_violation)
        found.against_data = blocks.error_against_data(system, K, point.w, sizes, signed_violation)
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
    denominator = denominator_cap(constraint_terms, objective, is_violated_constraint=True)
    return np.where(gaps > 0, K.blocks.sum(gaps) / denominator, 0.0)


def _compare_with_blocks(
    system: System, K: Linearization, w: Array, sizes: TermSizes, found: Errors, share_below_cap: Array
) -> Errors:
    """Lower the errors of conditions that are mere rounding noise, and raise those of a diverging block.

    `share_below_cap` is the share of each condition's terms that its denominator kept in step 1.
    """
    relative = found.relative
    may_be_noise = (relative > SETTINGS.min_share_of_terms) & ~sizes.is_nonlinear
    may_diverge = ~sizes.active_bounds & (sizes.terms > SETTINGS.max_cancellation * sizes.data)
    if not (may_be_noise.any() or may_diverge.any()):
        return found

    # Noise is affine and tiny. If any other condition clearly fails, nothing below can change the status.
    fails_clearly = relative > SETTINGS.clear_failure
    if np.any(fails_clearly & sizes.is_nonlinear):
        return found
    objective = blocks.objective_size(K, w, sizes.terms)
    if np.any(fails_clearly & (sizes.terms * abs(w) > ROUNDING * objective)):
        return found

    weights = blocks.condition_weights(K, w, sizes.terms, objective)
    is_noise = blocks.is_noise(system, K, w, sizes, weights, relative > ROUNDING) & (objective > 0)
    relative = np.where(is_noise, np.minimum(relative, sizes.terms * weights), relative)

    # The block's data cap the denominator as the condition's own constant did. The stricter cap applies.
    data_share = blocks.data_share(system, K, w, sizes, weights)
    by_block = capped_errors(relative * share_below_cap, data_share)
    relative = np.where(may_diverge, np.maximum(relative, by_block), relative)
    has_diverged = bool(np.any(may_diverge & (data_share < SETTINGS.diverged_share)))
    return replace(found, relative=relative, has_diverged=has_diverged)
