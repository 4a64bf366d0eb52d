"""The residual: how far a point is from the optimality conditions, each measured against its own terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.calculus.tape import Tape
from cvxvi.calculus.terms import UNDERFLOW, terms_of
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.cones import Exponential
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.verdict.cones import cone_errors, radius_share

# A sum of floating-point terms is wrong by up to this share of them. A number below it is noise.
ROUNDING = 1e-14
# The share of its terms that a condition always counts for: ROUNDING over the default tolerance.
_LEAST_SHARE = 1e-6
# Terms may cancel down to a constant this many times smaller before the constant becomes the measure.
_FREE_CANCELLATION = 1e4
# Less for a broken constraint. Every iterate keeps to C, and C may be empty by a small share of its data.
_FREE_CANCELLATION_IN_C = 1e2
# Where the data are less than this share of the terms, fewer than three digits of them are left to check.
_LOST = 1e-13
_MOST_MEASURE = 1e5  # times the data: at the default tolerance, those three digits are always checked
_TRUST_SWEEPS = 20  # how far along a chain of conditions a datum vouches for the size of a coordinate
# Errors above this are far from any tolerance, so the tests that could only raise them further are spared.
_HOPELESS = 1e-2
# Where slopes cannot be trusted, secants over this share of x stand in for them. Random signs may cancel most
# of a secant, so each counts so many times.
_SECANT, _SECANT_ALLOWANCE = 1e-2, 100
_LIVE_SLOPE = 1e-100  # against a steeper slope of its own, a force that has underflowed moves x by nothing
_BALANCING_SWEEPS = 20  # each halves the logarithm of an imbalance


@dataclass
class Errors:
    """Each condition's relative error, from 0 to 1, and the size of the terms that it is a sum of."""

    relative: Array
    terms: Array
    is_blind: Array | bool = False  # the conditions that rounding keeps from being checked
    has_run_off: bool = False  # some block is so large that its data are lost in rounding

    @property
    def residual(self) -> float:
        return float(self.relative.max())


@dataclass
class _Makeup:
    """What each condition is made of."""

    varying: Array  # |K||w|
    intercept: Array  # the constant of its linearisation, in absolute value
    constant: Array  # the constant as the model writes it, in absolute value
    curved: Array


def errors(system: System, point: Point, K: Linearization | None = None) -> Errors:
    """The errors at a point of W. Pass a nearby point's K for an estimate that takes no Jacobian."""
    if not point.is_finite:
        return Errors(np.ones(system.size), np.ones(system.size))
    K = system.linearize(point.w) if K is None else K
    resisted = system.resisted(point) & ~system.in_cones
    miss = np.where(resisted, 0.0, abs(point.force))
    makeup = _makeup(system, point, K)
    terms = makeup.varying + makeup.intercept
    measure, is_blind = _curved_measure(system, point, K, makeup, terms, resisted)

    is_broken = np.isinf(np.where(point.force > 0, system.lower, system.upper)) & ~system.in_cones
    is_broken[: system.N] = False
    own_measure, measure = measure, np.minimum(measure, held_to_constant(terms, makeup.constant, is_broken))
    relative = np.where(miss > 0, miss / measure, 0.0)
    if any(tape.calls_out for tape in tapes(system)) and relative[: system.n].max() < _HOPELESS:
        relative[: system.n] = np.fmax(
            relative[: system.n], _against_secants(system, point, miss[: system.n])
        )
    for cones in system.cones:
        at = cones.index
        floor = _noticed(system, K, terms)[at] if isinstance(cones, Exponential) else 0.0
        own = cone_errors(cones, point.w[at], point.force[at], cones.cover(np.maximum(measure[at], floor)))
        relative[at] = _held_to(own, radius_share(cones, np.maximum(terms[at], floor)))
    relative = np.where(is_blind, 1.0, np.fmin(relative, 1.0))

    # Two questions remain, and both need the size of the whole block that a condition belongs to.
    data = np.maximum(
        makeup.constant, np.where(_FREE_CANCELLATION * makeup.intercept > terms, makeup.intercept, 0.0)
    )
    may_be_noise = (relative > _LEAST_SHARE) & ~makeup.curved
    may_have_run_off = ~resisted & (terms > _FREE_CANCELLATION * data)
    if not (may_be_noise.any() or may_have_run_off.any()) or np.any(relative[makeup.curved] > _HOPELESS):
        return Errors(relative, terms, is_blind)
    energy = _energy(K, point.w, terms)
    if np.any(may_be_noise & (relative > _HOPELESS) & (terms * abs(point.w) > ROUNDING * energy)):
        return Errors(relative, terms, is_blind)
    shares = _share_per_term(K, point.w, terms, energy)
    is_noise = ~makeup.curved & (terms * shares <= ROUNDING) & (energy > 0)
    if np.any(is_noise & (relative > ROUNDING)):
        is_noise &= _is_noise_beside_data(system, K, point, makeup, _is_real(data, terms), resisted)
    for cones in system.cones:
        is_noise[cones.index] = is_noise[cones.index].all(axis=1, keepdims=True)
    relative = np.where(is_noise, np.minimum(relative, terms * shares), relative)

    # A bound that holds is data too.
    on_bound = (point.w <= system.lower) | (point.w >= system.upper)
    data = data + K.reach(abs(point.w) * on_bound, symmetric=False)
    anchored = _anchored_share(K.blocks, data * shares, terms * shares, ~resisted)
    # Dual data cannot explain a huge primal point, nor the other way round. One side's may be mere noise.
    data = np.where(_is_real(data, terms), data, 0.0)
    anchored = np.minimum(anchored, _anchored_share(K.row_blocks, data * shares, terms * shares, ~resisted))
    uncapped = relative * np.fmin(measure / own_measure, 1.0)  # the two caps are alternatives
    relative = np.where(may_have_run_off, np.maximum(relative, _held_to(uncapped, anchored)), relative)
    return Errors(relative, terms, is_blind, bool(np.any(may_have_run_off & (anchored < _LOST))))


def held_to_constant(terms: Array, constant: Array, is_broken_row: Array | bool) -> Array:
    """A cap on what an error is measured against. Without it, a point could pass by being huge."""
    free = np.where(is_broken_row, _FREE_CANCELLATION_IN_C, _FREE_CANCELLATION)
    return np.where(_is_real(constant, terms), free * constant + _LEAST_SHARE * terms, np.inf)


def _is_real(constant: Array, terms: Array) -> Array:
    """Whether the constant is more than a zero that was computed."""
    return constant > ROUNDING * np.minimum(terms, 1.0)


def _anchored_share(blocks: Blocks, data: Array, terms: Array, counts: Array) -> Array:
    """Each block's largest datum over its largest terms, in the conditions that count. 1 with no data."""
    largest = blocks.max(np.where(counts, data, 0.0))
    return np.where(largest > 0, largest / blocks.max(np.where(counts, terms, 0.0)), 1.0)


def _held_to(relative: Array, share: Array) -> Array:
    """The errors measured against data that are this share of the terms."""
    tightened = relative / np.minimum(
        _FREE_CANCELLATION * share + np.minimum(_LEAST_SHARE, _MOST_MEASURE * share), 1.0
    )
    return np.where(share < _LOST, 1.0, np.fmin(tightened, 1.0))


def tapes(system: System) -> list[Tape]:
    """The tapes of F and of phi's smooth terms."""
    maps = [system.F.tape if isinstance(system.F, Operator) else system.F, system.smooth]
    return [tape for tape in maps if isinstance(tape, Tape)]


def _makeup(system: System, point: Point, K: Linearization) -> _Makeup:
    n, curved = system.n, np.zeros(system.size, dtype=bool)
    written = np.concatenate([system.p, system.h])
    for tape in tapes(system):
        written[:n] += terms_of(tape).constant(tape)
        curved[:n] |= terms_of(tape).curved
    intercept = written.copy()
    if curved.any():
        value = point.F if point.smooth is None else point.F + point.smooth
        intercept[:n] = np.where(curved[:n], system.p[:n] + value - K.J @ point.x, written[:n])
    return _Makeup(K.reach(abs(point.w), symmetric=False), abs(intercept), abs(written), curved)


def _curved_measure(
    system: System, point: Point, K: Linearization, makeup: _Makeup, terms: Array, resisted: Array
) -> tuple[Array, Array]:
    """What each error is measured against, and the conditions that floating point cannot check here."""
    measure, is_blind, n = terms.copy(), np.zeros(system.size, dtype=bool), system.n
    if not makeup.curved.any():
        return measure, is_blind
    plain = abs(system.p[:n]) + system.G.magnitudes.transposed_times(abs(point.w[system.N :]))[:n]
    running, is_open = plain.copy(), makeup.curved[:n].copy()
    for tape in tapes(system):
        is_open &= ~terms_of(tape).opaque
        if is_open.any():
            sizes = terms_of(tape).sizes(tape, point.x)
            plain, running = plain + sizes[0], running + sizes[1]
    # Beside a pole the linearisation has terms that the function itself does not have.
    measure[:n] = np.where(is_open, np.minimum(terms[:n], running) + _LEAST_SHARE / 10 * plain, terms[:n])
    # Far out, x / (1 + x) - 1 rounds to zero and exp(-x) underflows to it. Neither has a root there.
    varying, is_held = makeup.varying[:n], (resisted & (abs(point.force) > ROUNDING * measure))[:n]
    rounding = 10 * ROUNDING * running
    if (is_level := is_open & (varying + abs(point.force[:n]) < rounding)).any():
        is_level &= np.any([terms_of(tape).moving(tape, point.x) for tape in tapes(system)], axis=0)
    if is_level.any():  # unlike at a multiple root, a finite move changes nothing either
        is_blind[:n] = is_level & ~(_secants(system, point) > rounding)
    if (is_tiny := makeup.curved[:n] & (terms[:n] < UNDERFLOW)).any():
        is_tiny &= ~(abs(K.J.diagonal()) > _LIVE_SLOPE)
        for tape in tapes(system):
            is_blind[:n] |= is_tiny & terms_of(tape).underflowed(tape, point.x)
    is_blind[:n] &= (system.lower < system.upper)[:n] & (~is_held | is_tiny)
    return measure, is_blind


def _noticed(system: System, K: Linearization, terms: Array) -> Array:
    """Each condition's terms, had each auxiliary the size of the linear rows that it stands in.

    An exponential cone needs this. Its side exp(-100) is one term of such a row, in which it has no digits.
    """
    sensitivity = K.transposed_reach(np.where(system.in_cones, 0.0, 1 / np.maximum(terms, UNDERFLOW)))
    sensitivity[: system.n] = sensitivity[system.N :] = 0.0
    return K.reach(np.where(sensitivity > 0, 1 / sensitivity, 0.0), symmetric=False)


def _secants(system: System, point: Point) -> Array:
    """How much each force on x changes, at most, over a short move forth and back. The move is seeded."""
    rng = np.random.default_rng(0)
    move = _SECANT * point.w * rng.uniform(0.5, 1, system.size) * rng.choice([-1, 1], system.size)
    ends = (system.at(np.clip(point.w + side * move, system.lower, system.upper)) for side in (1, -1))
    return np.fmax(*(abs(end.force - point.force)[: system.n] for end in ends))


def _against_secants(system: System, point: Point, miss: Array) -> Array:
    """The errors in outside functions. At a jump or a pole, their slopes promise more than they deliver."""
    measure = _SECANT_ALLOWANCE * _secants(system, point) / _SECANT + abs(point.F)
    return np.where(terms_of(tapes(system)[0]).opaque & (miss > 0), miss / measure, 0.0)


def _is_noise_beside_data(
    system: System, K: Linearization, point: Point, makeup: _Makeup, has_data: Array, resisted: Array
) -> Array:
    """The test for noise again, without the coordinates whose size nothing fixes. They may have run off.

    A size is fixed by a bound, or by a chain of binding conditions that leads to a datum.
    """
    is_fixed = (point.w <= system.lower) | (point.w >= system.upper)
    for _ in range(_TRUST_SWEEPS):
        vouching = ~resisted & (has_data | (K.reach(abs(point.w) * is_fixed, symmetric=False) > 0))
        is_fixed, before = is_fixed | (K.transposed_reach(vouching * 1.0) > 0), is_fixed
        if np.array_equal(is_fixed, before):
            break
    fixed_part = point.w * is_fixed
    terms = K.reach(abs(fixed_part), symmetric=False) + makeup.intercept
    energy = _energy(K, fixed_part, terms)
    shares = _share_per_term(K, fixed_part, terms, energy)
    return ((makeup.varying + makeup.intercept) * shares <= ROUNDING) & (energy > 0)


def _energy(K: Linearization, w: Array, terms: Array) -> Array:
    """The largest product of a coordinate and its terms, in each block.

    Where x is zero, a force counts with the move that it would cause, up to one. Only there do the user's
    units enter, and only to tell a right-hand side of 1e-17 from a model in which everything is that small.
    """
    lengths = abs(w)
    moves = np.fmin(terms / abs(K.diagonal()), 1.0)[: K.n]
    lengths[: K.n] = np.where(lengths[: K.n] > 0, lengths[: K.n], moves)
    return K.blocks.max(lengths * terms)


def _share_per_term(K: Linearization, w: Array, terms: Array, energy: Array) -> Array:
    """One over each condition's natural size: the size at which its coordinate would carry the block's
    energy.
    """
    energy = np.where(energy > 0, energy, 1.0)
    least = np.maximum(abs(w), np.sqrt(UNDERFLOW))
    sizes = np.maximum(least, np.sqrt(energy))
    for _ in range(_BALANCING_SWEEPS):
        carried = sizes * (K.reach(sizes) / K.counts + terms)
        wanted = np.maximum(np.where(carried > 0, sizes * np.sqrt(energy / carried), sizes), least)
        change, sizes = wanted / sizes, wanted
        if change.max() < 2 and change.min() > 1 / 2:
            break
    return sizes / energy
