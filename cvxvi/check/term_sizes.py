"""The sizes of the terms that each optimality condition sums, and the limits on how much they count.

Condition i is entry i of the KKT residual r(w). Linearised at the point, it is Σⱼ Kᵢⱼwⱼ + intercept.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import terms as tape_terms
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.check.settings import SETTINGS
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import ROUNDING


@dataclass
class TermSizes:
    """Each field has an entry for each condition. All sizes are absolute values."""

    varying: Array  # |K||w|
    intercept: Array  # |r(w) - Kw|, the constant of the linearisation
    constant: Array  # the constant as the model writes it, which is the intercept of an affine condition
    terms: Array  # varying + intercept
    is_nonlinear: Array
    active_bounds: Array  # whether the coordinate is on a bound, with a residual of the sign that this allows

    @staticmethod
    def of(system: System, point: Point, K: Linearization) -> TermSizes:
        n = system.n
        is_nonlinear = np.zeros(system.size, dtype=bool)
        constant = np.concatenate([system.p, system.h])
        for tape in tapes(system):
            constant[:n] += tape_terms.constant(tape)
            is_nonlinear[:n] |= tape.is_nonlinear
        intercept = constant.copy()
        if is_nonlinear.any():
            value = point.F if point.smooth is None else point.F + point.smooth
            intercept[:n] = np.where(is_nonlinear[:n], system.p[:n] + value - K.J @ point.x, constant[:n])
        varying = K.abs_matvec(abs(point.w))
        return TermSizes(
            varying=varying,
            intercept=abs(intercept),
            constant=abs(constant),
            terms=varying + abs(intercept),
            is_nonlinear=is_nonlinear,
            active_bounds=system.active_bounds(point) & ~system.in_cones,
        )

    @property
    def data(self) -> Array:
        """The size of each condition's data: its constant, or its intercept if that is larger.

        An intercept that is small beside the terms does not count, since it may be left by cancellation.
        """
        is_substantial = SETTINGS.max_cancellation * self.intercept > self.terms
        return np.maximum(self.constant, np.where(is_substantial, self.intercept, 0.0))


def tapes(system: System) -> list[Tape]:
    """The tape of F, and that of the gradient of phi's smooth terms if there are any."""
    maps = [system.F.tape if isinstance(system.F, Operator) else system.F, system.smooth]
    return [tape for tape in maps if isinstance(tape, Tape)]


def is_above_rounding(constant: Array, terms: Array) -> Array:
    """Whether a constant is meant to be nonzero, unlike a computed zero such as 0.1 + 0.2 - 0.3."""
    return constant > ROUNDING * np.minimum(terms, 1.0)


def denominator_cap(terms: Array, constant: Array, is_violated_constraint: Array | bool) -> Array:
    """The most that a condition's terms may count for, given its constant.

    Without a cap, x - y + 1 = 0 would pass at x = y = 1e9, where the error is 1 beside terms of 2e9.
    """
    cancellation = np.where(
        is_violated_constraint, SETTINGS.max_cancellation_if_violated, SETTINGS.max_cancellation
    )
    cap = cancellation * constant + SETTINGS.min_share_of_terms * terms
    return np.where(is_above_rounding(constant, terms), cap, np.inf)


def share_that_counts(data_share: Array) -> Array:
    """The share of its terms that a denominator may be, if the data are `data_share` of those terms.

    This is `denominator_cap` over the terms, but never more than `max_denominator_over_data` times the data.
    """
    for_rounding = np.minimum(SETTINGS.min_share_of_terms, SETTINGS.max_denominator_over_data * data_share)
    return np.minimum(SETTINGS.max_cancellation * data_share + for_rounding, 1.0)
