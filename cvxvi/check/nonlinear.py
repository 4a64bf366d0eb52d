"""Where a nonlinear condition's linearisation misleads: at poles, at jumps, and where F has faded away."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.terms import UNDERFLOW, terms_of
from cvxvi.check.term_sizes import (
    LEAST_SHARE,
    ROUNDING,
    TermSizes,
    tapes,
)
from cvxvi.kkt.system import Linearization, Point, System

# Where slopes cannot be trusted, secants over this share of x stand in for them. Random signs may cancel most
# of a secant, so each counts so many times.
_SECANT, _SECANT_ALLOWANCE = 1e-2, 100
_CLEAR = 100  # times its rounding: a change in a force that has two digits
_LIVE_SLOPE = 1e-100  # against a steeper slope of its own, a force that has underflowed moves x by nothing


def curved_measure(
    system: System, point: Point, K: Linearization, term_sizes: TermSizes
) -> tuple[Array, Array]:
    """What each error is measured against, and the conditions that floating point cannot check here."""
    terms, resisted = term_sizes.terms, term_sizes.active_bounds
    measure, is_blind, n = terms.copy(), np.zeros(system.size, dtype=bool), system.n
    if not term_sizes.is_nonlinear.any():
        return measure, is_blind
    plain = abs(system.p[:n]) + system.G.absolute.transposed_times(abs(point.w[system.N :]))[:n]
    running, is_open = plain.copy(), term_sizes.is_nonlinear[:n].copy()
    for tape in tapes(system):
        is_open &= ~terms_of(tape).is_external
        if is_open.any():
            sizes = terms_of(tape).sizes(tape, point.x)
            plain, running = plain + sizes[0], running + sizes[1]
    # Beside a pole the linearisation has terms that the function itself does not have.
    measure[:n] = np.where(is_open, np.minimum(terms[:n], running) + LEAST_SHARE / 10 * plain, terms[:n])
    # Far out, x / (1 + x) - 1 rounds to zero and exp(-x) underflows to it. Neither has a root there.
    varying, is_held = term_sizes.varying[:n], (resisted & (abs(point.kkt_residual) > ROUNDING * measure))[:n]
    rounding = 10 * ROUNDING * running
    if (is_level := is_open & (varying + abs(point.kkt_residual[:n]) < rounding)).any():
        is_level &= np.any([terms_of(tape).moving(tape, point.x) for tape in tapes(system)], axis=0)
    if is_level.any():  # unlike at a multiple root, a finite move changes nothing either
        is_level &= ~(_secants(system, point) > rounding)
    if is_level.any():
        is_blind[:n] = is_level & ~_keeps_its_slope(system, point, K, is_level * rounding)
    if (is_tiny := term_sizes.is_nonlinear[:n] & (terms[:n] < UNDERFLOW)).any():
        is_tiny &= ~(abs(K.J.diagonal()) > _LIVE_SLOPE)
        for tape in tapes(system):
            is_blind[:n] |= is_tiny & terms_of(tape).underflowed(tape, point.x)
    is_blind[:n] &= (system.lower < system.upper)[:n] & (~is_held | is_tiny)
    return measure, is_blind


def _keeps_its_slope(system: System, point: Point, K: Linearization, rounding: Array) -> Array:
    """Whether a force's own slope carries it well clear of rounding, as at a root that is all but zero."""
    change, n = _CLEAR * rounding, system.n
    move = np.nan_to_num(change / abs(K.J.diagonal()), posinf=0.0)
    move = np.where(point.x + move <= system.upper[:n], move, -move)
    end = system.at(np.clip(point.w + np.pad(move, (0, system.size - n)), system.lower, system.upper))
    expected = K.J @ (end.x - point.x)
    return (abs(expected) > rounding) & (
        abs((end.kkt_residual - point.kkt_residual)[:n] - expected) < abs(expected) / 10
    )


def against_secants(system: System, point: Point, miss: Array) -> Array:
    """The errors in outside functions. At a jump or a pole, their slopes promise more than they deliver."""
    measure = _SECANT_ALLOWANCE * _secants(system, point) / _SECANT + abs(point.F)
    return np.where(terms_of(tapes(system)[0]).is_external & (miss > 0), miss / measure, 0.0)


def _secants(system: System, point: Point) -> Array:
    """How much each force on x changes, at most, over a short move forth and back. The move is seeded."""
    rng = np.random.default_rng(0)
    move = _SECANT * point.w * rng.uniform(0.5, 1, system.size) * rng.choice([-1, 1], system.size)
    ends = (system.at(np.clip(point.w + side * move, system.lower, system.upper)) for side in (1, -1))
    return np.fmax(*(abs(end.kkt_residual - point.kkt_residual)[: system.n] for end in ends))
