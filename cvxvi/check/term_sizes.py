"""What each condition is a sum of, and how far its terms may count as the measure of its error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.autodiff.terms import terms_of
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.system import Linearization, Point, System

# A sum of floating-point terms is wrong by up to this share of them. A number below it is noise.
ROUNDING = 1e-14
# The share of its terms that a condition always counts for: ROUNDING over the default tolerance.
LEAST_SHARE = 1e-6
# Terms may cancel down to a constant this many times smaller before the constant becomes the measure.
FREE_CANCELLATION = 1e4
# Less for a broken constraint. Every iterate keeps to C, and C may be empty by a small share of its data.
_FREE_CANCELLATION_IN_C = 1e2
# Where the data are less than this share of the terms, fewer than three digits of them are left to check.
LOST = 1e-13
_MOST_MEASURE = 1e5  # times the data: at the default tolerance, those three digits are always checked


@dataclass
class TermSizes:
    """Each field has an entry for each condition. The sizes are absolute values."""

    varying: Array  # |K||w|
    intercept: Array  # the constant of its linearisation
    constant: Array  # the constant as the model writes it
    terms: Array  # the first two together
    is_nonlinear: Array
    active_bounds: Array  # its coordinate lies on a bound that takes up its force

    @staticmethod
    def of(system: System, point: Point, K: Linearization) -> TermSizes:
        n, curved = system.n, np.zeros(system.size, dtype=bool)
        written = np.concatenate([system.p, system.h])
        for tape in tapes(system):
            written[:n] += terms_of(tape).constant(tape)
            curved[:n] |= terms_of(tape).is_nonlinear
        intercept = written.copy()
        if curved.any():
            value = point.F if point.smooth is None else point.F + point.smooth
            intercept[:n] = np.where(curved[:n], system.p[:n] + value - K.J @ point.x, written[:n])
        varying, resisted = K.abs_matvec(abs(point.w)), system.active_bounds(point) & ~system.in_cones
        return TermSizes(varying, abs(intercept), abs(written), varying + abs(intercept), curved, resisted)

    @property
    def data(self) -> Array:
        """The constant, or the intercept unless that is just what is left of terms that cancel."""
        counts = FREE_CANCELLATION * self.intercept > self.terms
        return np.maximum(self.constant, np.where(counts, self.intercept, 0.0))


def tapes(system: System) -> list[Tape]:
    """The tapes of F and of phi's smooth terms."""
    maps = [system.F.tape if isinstance(system.F, Operator) else system.F, system.smooth]
    return [tape for tape in maps if isinstance(tape, Tape)]


def held_to_constant(terms: Array, constant: Array, is_broken_row: Array | bool) -> Array:
    """A cap on what an error is measured against. Without it, a point could pass by being huge."""
    free = np.where(is_broken_row, _FREE_CANCELLATION_IN_C, FREE_CANCELLATION)
    return np.where(is_real(constant, terms), free * constant + LEAST_SHARE * terms, np.inf)


def held_to(relative: Array, share: Array) -> Array:
    """The errors measured against data that are this share of the terms."""
    counted = FREE_CANCELLATION * share + np.minimum(LEAST_SHARE, _MOST_MEASURE * share)
    return np.where(share < LOST, 1.0, np.fmin(relative / np.minimum(counted, 1.0), 1.0))


def is_real(constant: Array, terms: Array) -> Array:
    """Whether the constant is more than a zero that was computed."""
    return constant > ROUNDING * np.minimum(terms, 1.0)
