"""Questions about a condition that need the size of its whole block.

Is it mere noise, left by a zero that was computed? Has the block run off, so that its data are lost? And are
its errors small beside those data, or only beside its terms?
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.terms import UNDERFLOW
from cvxvi.check.term_sizes import (
    ROUNDING,
    TermSizes,
    is_real,
)
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.system import Linearization, System

_TRUST_SWEEPS = 20  # how far along a chain of conditions a datum vouches for the size of a coordinate
_BALANCING_SWEEPS = 20  # each halves the logarithm of an imbalance


def noise(
    system: System, K: Linearization, w: Array, term_sizes: TermSizes, shares: Array, fails: Array
) -> Array:
    """The linear conditions whose terms are below rounding at their natural size. `fails` need the excuse."""
    is_noise = ~term_sizes.is_nonlinear & (term_sizes.terms * shares <= ROUNDING)
    if np.any(is_noise & fails):  # a coordinate that has run off would make noise of everything
        fixed = w * _has_fixed_size(system, K, w, term_sizes)
        terms = K.abs_matvec(abs(fixed)) + term_sizes.intercept
        own = energy(K, fixed, terms)
        is_noise &= (term_sizes.terms * share_per_term(K, fixed, terms, own) <= ROUNDING) & (own > 0)
    for cones in system.cones:  # a cone is one condition, and its error may show in its smallest entry
        is_noise[cones.index] = is_noise[cones.index].all(axis=1, keepdims=True)
    return is_noise


def _has_fixed_size(system: System, K: Linearization, w: Array, term_sizes: TermSizes) -> Array:
    """A size is fixed by a bound, or by a chain of binding conditions that leads to a datum."""
    is_fixed, has_data = _on_bound(system, w), is_real(term_sizes.data, term_sizes.terms)
    for _ in range(_TRUST_SWEEPS):
        vouches = ~term_sizes.active_bounds & (has_data | (K.abs_matvec(abs(w) * is_fixed) > 0))
        is_fixed, before = is_fixed | (K.abs_rmatvec(vouches * 1.0) > 0), is_fixed
        if np.array_equal(is_fixed, before):
            break
    return is_fixed


def data_share(system: System, K: Linearization, w: Array, term_sizes: TermSizes, shares: Array) -> Array:
    """For each condition, its block's largest datum over its largest terms. It is 1 if there are no data."""
    weights = np.where(term_sizes.active_bounds, 0.0, shares)
    data = _data_with_bounds(system, K, w, term_sizes)

    def within(blocks: Blocks, data: Array) -> Array:
        largest = blocks.max(np.where(weights > 0, data * weights, 0.0))
        return np.where(
            largest > 0, largest / blocks.max(np.where(weights > 0, term_sizes.terms * weights, 0.0)), 1.0
        )

    # Dual data cannot explain a huge primal point, nor the other way round. One side's may be mere noise.
    return np.minimum(within(K.blocks, data), within(K.row_blocks, data * is_real(data, term_sizes.terms)))


def error_against_data(
    system: System, K: Linearization, w: Array, term_sizes: TermSizes, works: Array
) -> float:
    """The net work of the errors over that of the data, in the worst block.

    However far a point runs along a ray, this stays at least the share of the data that pushes it. The
    rounding errors of a large stiff system differ in sign, and cancel.
    """
    data = _data_with_bounds(system, K, w, term_sizes)
    data_works = abs(w) * data * is_real(data, term_sizes.terms)

    def over(counts: Array | bool) -> float:
        data_work = K.blocks.sum(data_works * counts)
        return float(np.where(data_work > 0, abs(K.blocks.sum(works * counts)) / data_work, 0.0).max())

    # Rows that oppose each other may have duals of any size, so the forces are also taken without them.
    return max(over(True), over(np.arange(system.size) < system.N) if system.size > system.N else 0.0)


def _data_with_bounds(system: System, K: Linearization, w: Array, term_sizes: TermSizes) -> Array:
    return term_sizes.data + K.abs_matvec(abs(w) * _on_bound(system, w))


def _on_bound(system: System, w: Array) -> Array:
    return (w <= system.lower) | (w >= system.upper)


def energy(K: Linearization, w: Array, terms: Array) -> Array:
    """The largest product of a coordinate and its terms, in each block.

    Where x is zero, a force counts with the move that it would cause, up to one. Only there do the user's
    units enter, and only to tell a right-hand side of 1e-17 from a model in which everything is that small.
    """
    lengths = abs(w)
    moves = np.fmin(terms / abs(K.diagonal()), 1.0)[: K.n]
    lengths[: K.n] = np.where(lengths[: K.n] > 0, lengths[: K.n], moves)
    return K.blocks.max(lengths * terms)


def share_per_term(K: Linearization, w: Array, terms: Array, energy: Array) -> Array:
    """One over each condition's natural size, at which it would carry the block's energy."""
    energy = np.where(energy > 0, energy, 1.0)
    least = np.maximum(abs(w), np.sqrt(UNDERFLOW))
    sizes = np.maximum(least, np.sqrt(energy))
    for _ in range(_BALANCING_SWEEPS):
        carried = sizes * (K.symmetric_abs_matvec(sizes) / K.counts + terms)
        wanted = np.maximum(np.where(carried > 0, sizes * np.sqrt(energy / carried), sizes), least)
        change, sizes = wanted / sizes, wanted
        if change.max() < 2 and change.min() > 1 / 2:
            break
    return sizes / energy
