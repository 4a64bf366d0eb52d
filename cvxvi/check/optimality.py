"""The residual: how far a point is from the optimality conditions, each measured against its own terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.terms import UNDERFLOW
from cvxvi.check import blocks
from cvxvi.check.cones import cone_errors, radius_share
from cvxvi.check.nonlinear import against_secants, curved_measure
from cvxvi.check.term_sizes import (
    FREE_CANCELLATION,
    LEAST_SHARE,
    LOST,
    ROUNDING,
    TermSizes,
    held_to,
    held_to_constant,
    tapes,
)
from cvxvi.kkt.cones import Exponential
from cvxvi.kkt.system import Linearization, Point, System

# Errors above this are far from any tolerance, so the tests that could not save them are spared.
_HOPELESS = 1e-2


@dataclass
class Errors:
    """Each condition's relative error, from 0 to 1, and the size of the terms that it is a sum of."""

    relative: Array
    terms: Array
    is_blind: Array | bool = False  # the conditions that rounding keeps from being checked
    has_diverged: bool = False  # some block is so large that its data are lost in rounding
    against_data: float = 0.0  # the errors as a share of the data alone. Taken only if the residual is small

    @property
    def residual(self) -> float:
        return float(self.relative.max())


def errors(system: System, point: Point, K: Linearization | None = None) -> Errors:
    """The errors at a point of W. Pass a nearby point's K for an estimate that takes no Jacobian."""
    if not point.is_finite:
        return Errors(np.ones(system.size), np.ones(system.size))
    K, n = system.linearize(point.w) if K is None else K, system.n
    term_sizes = TermSizes.of(system, point, K)
    miss, terms = np.where(term_sizes.active_bounds, 0.0, abs(point.kkt_residual)), term_sizes.terms

    uncapped, is_blind = curved_measure(system, point, K, term_sizes)
    is_broken_row = np.isinf(np.where(point.kkt_residual > 0, system.lower, system.upper)) & ~system.in_cones
    is_broken_row[: system.N] = False
    measure = np.minimum(uncapped, held_to_constant(terms, term_sizes.constant, is_broken_row))
    relative = np.where(miss > 0, miss / measure, 0.0)
    if any(tape.has_external_function for tape in tapes(system)) and relative[:n].max() < _HOPELESS:
        relative[:n] = np.fmax(relative[:n], against_secants(system, point, miss[:n]))
    for cones in system.cones:
        at = cones.index
        floor = _noticed(system, K, terms)[at] if isinstance(cones, Exponential) else 0.0
        own = cone_errors(
            cones, point.w[at], point.kkt_residual[at], cones.admissible_bound(np.maximum(measure[at], floor))
        )
        relative[at] = held_to(own, radius_share(cones, np.maximum(terms[at], floor)))
    if system.size > system.N and relative.max() < _HOPELESS:
        relative = np.maximum(relative, _gap_errors(system, K, point.w, term_sizes, miss))
    found = Errors(np.where(is_blind, 1.0, np.fmin(relative, 1.0)), terms, is_blind)
    found = _in_their_blocks(system, K, point.w, term_sizes, found, np.fmin(measure / uncapped, 1.0))
    if found.residual < _HOPELESS:
        unmet = np.where(
            system.in_cones, -np.sign(point.w) * found.relative * terms, np.sign(point.kkt_residual) * miss
        )
        found.against_data = blocks.error_against_data(system, K, point.w, term_sizes, point.w * unmet)
    return found


def _gap_errors(system: System, K: Linearization, w: Array, term_sizes: TermSizes, miss: Array) -> Array:
    """Each block's duality gap against the work of its own forces. Huge duals multiply small slacks."""
    is_row, is_kink = np.zeros((2, system.size), dtype=bool)
    is_kink[system.N :] = np.isfinite(system.lower + system.upper)[system.N :]
    is_row[system.N :] = ~(is_kink | system.in_cones)[system.N :]
    if not (gaps := is_row * abs(w) * miss).any():
        return gaps
    own = np.where(is_kink, term_sizes.terms, term_sizes.intercept * (np.arange(system.size) < system.N))
    own[: system.n] += K.absolute.times(abs(w[: system.n]))
    work, dual_work = K.blocks.sum(abs(w) * own), K.blocks.sum(is_row * abs(w) * term_sizes.terms)
    measure = held_to_constant(dual_work, work, is_broken_row=True)
    return np.where(gaps > 0, K.blocks.sum(gaps) / measure, 0.0)


def _in_their_blocks(
    system: System, K: Linearization, w: Array, term_sizes: TermSizes, found: Errors, capped: Array
) -> Errors:
    """Excuse noise, and hold a huge block to its data. `capped` is the share of its terms that each kept."""
    relative, terms = found.relative, term_sizes.terms
    may_be_noise = (relative > LEAST_SHARE) & ~term_sizes.is_nonlinear
    may_have_run_off = ~term_sizes.active_bounds & (terms > FREE_CANCELLATION * term_sizes.data)
    if not (may_be_noise.any() or may_have_run_off.any()) or np.any(
        relative[term_sizes.is_nonlinear] > _HOPELESS
    ):
        return found
    energy = blocks.energy(K, w, terms)
    if np.any(may_be_noise & (relative > _HOPELESS) & (terms * abs(w) > ROUNDING * energy)):
        return found
    shares = blocks.share_per_term(K, w, terms, energy)
    is_noise = blocks.noise(system, K, w, term_sizes, shares, relative > ROUNDING) & (energy > 0)
    relative = np.where(is_noise, np.minimum(relative, terms * shares), relative)

    data_share = blocks.data_share(system, K, w, term_sizes, shares)
    by_block = held_to(relative * capped, data_share)  # in place of the cap by its own constant
    relative = np.where(may_have_run_off, np.maximum(relative, by_block), relative)
    return Errors(relative, terms, found.is_blind, bool(np.any(may_have_run_off & (data_share < LOST))))


def _noticed(system: System, K: Linearization, terms: Array) -> Array:
    """Each condition's terms, had each auxiliary the size of the linear rows that it stands in.

    An exponential cone needs this. Its side exp(-100) is one term of such a row, in which it has no digits.
    """
    sensitivity = K.abs_rmatvec(np.where(system.in_cones, 0.0, 1 / np.maximum(terms, UNDERFLOW)))
    sensitivity[: system.n] = sensitivity[system.N :] = 0.0
    return K.abs_matvec(np.where(sensitivity > 0, 1 / sensitivity, 0.0))
