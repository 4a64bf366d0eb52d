"""The parts of the check for a nonlinear F, whose linearisation can mislead in three ways.

Beside a pole or a jump the derivative is huge, and so are the terms of the linearisation. Far out, a function
such as x / (1 + x) - 1 rounds to zero. And a function such as exp(-x) underflows to zero. None is a root.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import terms as tape_terms
from cvxvi.autodiff.matrices import Array
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, tapes
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import ROUNDING, UNDERFLOW

_MARGIN = 10  # one decimal digit, kept between an estimate of rounding error and a test that relies on it


def confirmed_terms(system: System, point: Point, K: Linearization, sizes: TermSizes) -> tuple[Array, Array]:
    """The terms as far as F's own formula confirms them, and the conditions that cannot be checked here."""
    n = system.n
    terms = sizes.terms.copy()
    is_uncheckable = np.zeros(system.size, dtype=bool)
    if not sizes.is_nonlinear.any():
        return terms, is_uncheckable

    has_formula, summands, error_bound = _sizes_from_formula(system, point, sizes)
    # Summands that are constant here, as in a saturated term, are not in the linearisation but still round.
    rounding_allowance = SETTINGS.min_share_of_terms / _MARGIN * summands
    terms[:n] = np.where(has_formula, np.minimum(terms[:n], error_bound) + rounding_allowance, terms[:n])

    rounding = np.where(has_formula, _MARGIN * ROUNDING * error_bound, 0.0)
    has_rounded = _has_rounded_to_constant(system, point, K, sizes, rounding)
    is_tiny = sizes.is_nonlinear[:n] & (sizes.terms[:n] < UNDERFLOW)
    has_underflowed = np.zeros(n, dtype=bool)
    if is_tiny.any():
        is_tiny &= ~(abs(K.J.diagonal()) > SETTINGS.min_slope_at_underflow)
        for tape in tapes(system):
            has_underflowed |= is_tiny & tape_terms.underflowed(tape, point.x)

    # A fixed coordinate needs no check, and one on a bound needs only the sign of its residual.
    has_clear_sign = (abs(point.kkt_residual) > ROUNDING * terms)[:n] & ~is_tiny
    needs_check = (system.lower < system.upper)[:n] & ~(sizes.active_bounds[:n] & has_clear_sign)
    is_uncheckable[:n] = (has_rounded | has_underflowed) & needs_check
    return terms, is_uncheckable


def errors_against_secants(system: System, point: Point, violation: Array) -> Array:
    """The errors of the entries that read a `cvxvi.function`, with secants in place of the derivative."""
    secant_terms = SETTINGS.secant_allowance * _secant_changes(system, point) / SETTINGS.secant_step
    is_external = tapes(system)[0].is_external
    return np.where(is_external & (violation > 0), violation / (secant_terms + abs(point.F)), 0.0)


def _sizes_from_formula(system: System, point: Point, sizes: TermSizes) -> tuple[Array, Array, Array]:
    """The nonlinear conditions that read no `cvxvi.function`, and two sizes that their formulas give.

    The first size is the sum of the absolute values of the summands. The second is a running error bound,
    which also counts the terms inside each summand's arguments, and which stays moderate beside a pole.
    """
    n = system.n
    has_formula = sizes.is_nonlinear[:n].copy()
    summands = abs(system.p[:n]) + (system.G.absolute.T @ abs(point.w[system.N :]))[:n]
    error_bound = summands.copy()
    for tape in tapes(system):
        has_formula &= ~tape.is_external
        if has_formula.any():
            tape_summands, tape_error_bound = tape_terms.sizes(tape, point.x)
            summands += tape_summands
            error_bound += tape_error_bound
    return has_formula, summands, error_bound


def _has_rounded_to_constant(
    system: System, point: Point, K: Linearization, sizes: TermSizes, rounding: Array
) -> Array:
    """The conditions that depend on x, but whose value and changes are all below their rounding error."""
    n = system.n
    is_flat = sizes.varying[:n] + abs(point.kkt_residual[:n]) < rounding
    if is_flat.any():  # A function that is exactly constant here, as max(1 - x, 0)² at x = 2, is not marked.
        is_flat &= np.any([tape_terms.moving(tape, point.x) for tape in tapes(system)], axis=0)
    if is_flat.any():  # At a multiple root, a finite step changes the value.
        is_flat &= ~(_secant_changes(system, point) > rounding)
    if is_flat.any():  # At a root that is nearly zero, a step much longer than x does.
        is_flat &= ~_follows_its_derivative(system, point, K, np.where(is_flat, rounding, 0.0))
    return is_flat


def _follows_its_derivative(system: System, point: Point, K: Linearization, rounding: Array) -> Array:
    """Whether the derivative predicts the change of each condition, on a step that clears its rounding."""
    n = system.n
    step = np.nan_to_num(SETTINGS.confirming_change * rounding / abs(K.J.diagonal()), posinf=0.0)
    step = np.where(point.x + step <= system.upper[:n], step, -step)
    end = system.at(np.clip(point.w + np.pad(step, (0, system.size - n)), system.lower, system.upper))
    predicted = K.J @ (end.x - point.x)
    actual = (end.kkt_residual - point.kkt_residual)[:n]
    return (abs(predicted) > rounding) & (abs(actual - predicted) < abs(predicted) / _MARGIN)


def _secant_changes(system: System, point: Point) -> Array:
    """The larger change of each condition on x, over a short seeded random step and its opposite."""
    rng = np.random.default_rng(0)
    step = (
        SETTINGS.secant_step * point.w * rng.uniform(0.5, 1, system.size) * rng.choice([-1, 1], system.size)
    )

    def change_at(w: Array) -> Array:
        end = system.at(np.clip(w, system.lower, system.upper))
        return abs(end.kkt_residual - point.kkt_residual)[: system.n]

    return np.fmax(change_at(point.w + step), change_at(point.w - step))
