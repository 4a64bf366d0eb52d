"""The parts of the check that compare a condition with its block: the conditions that variables link to it.

Conditions have different units, but the product of a coordinate and its own condition always has the unit of
an objective. So those products can be compared within a block, and they give each condition a reference size.
The search scales its variables in a similar way. The check does not share that code, so that a fault in the
search cannot change a status.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check.settings import SETTINGS
from cvxvi.check.term_sizes import TermSizes, is_above_rounding
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.system import Linearization, System
from cvxvi.tolerances import ROUNDING, UNDERFLOW


@dataclass
class BlockSizes:
    """The sizes that the blocks suggest at the point w. Each is computed when it is first needed."""

    system: System
    K: Linearization
    w: Array
    sizes: TermSizes

    @cached_property
    def objective(self) -> Array:
        return _objective_size(self.K, self.w, self.sizes.terms)

    @cached_property
    def reference(self) -> Array:
        """The reference size of each condition. That of its coordinate is `objective / reference`."""
        return _reference_sizes(self.K, self.w, self.sizes.terms, self.objective)

    def data_share(self, errors: Array) -> Array:
        """Each block's largest datum over its largest terms, both relative to their reference sizes.

        The share tends to zero as a point moves out along a ray. It is 1 for a condition whose own data are
        large enough, in a block that has no data, and if the `errors` so far already fail clearly.
        """
        sizes = self.sizes
        may_diverge = ~sizes.active_bounds & (sizes.terms > SETTINGS.max_cancellation * sizes.data)
        if not may_diverge.any() or self._fails_clearly(errors):
            return np.ones(len(errors))
        counts = ~sizes.active_bounds & np.isfinite(self.reference)
        scaled_terms = np.where(counts, sizes.terms / self.reference, 0.0)

        def share_within(blocks: Blocks, data: Array) -> Array:
            largest_datum = blocks.max(np.where(counts, data / self.reference, 0.0))
            return np.where(largest_datum > 0, largest_datum / blocks.max(scaled_terms), 1.0)

        # The data of F do not explain a huge x that only the constraints read, nor the other way round. So
        # the share is also taken in the finer blocks of conditions that read a common coordinate.
        of_block = share_within(self.K.blocks, self._data)
        of_finer_block = share_within(self.K.row_blocks, self._nonzero_data)
        return np.where(may_diverge, np.minimum(of_block, of_finer_block), 1.0)

    def with_noise_excused(self, errors: Array) -> Array:
        """Lower the error of each affine condition whose terms are below rounding at its reference size.

        An example is x + y = -3e-17 at x = y = 0, beside other variables of size 1.
        """
        sizes = self.sizes
        is_affine = ~sizes.is_nonlinear
        if not np.any(is_affine & (errors > np.sqrt(ROUNDING))) or self._fails_clearly(errors):
            return errors
        is_noise = is_affine & (sizes.terms <= ROUNDING * self.reference) & (self.objective > 0)
        if np.any(is_noise & (errors > ROUNDING)):
            # Beside a diverging coordinate everything looks like noise. So repeat the test with only those
            # coordinates whose size the data determine.
            determined = np.where(self._is_determined_by_data(), self.w, 0.0)
            terms = self.K.abs_matvec(abs(determined)) + sizes.intercept
            objective = _objective_size(self.K, determined, terms)
            reference = _reference_sizes(self.K, determined, terms, objective)
            is_noise &= (sizes.terms <= ROUNDING * reference) & (objective > 0)
        for cones in self.system.cones:
            # The error of a whole cone may show in its smallest entry, so one entry alone is not noise.
            is_noise[cones.index] = is_noise[cones.index].all(axis=1, keepdims=True)
        return np.where(is_noise, np.minimum(errors, sizes.terms / self.reference), errors)

    def error_against_data(self, signed_violation: Array) -> float:
        """|Σ wᵢ × violationᵢ| / Σ |wᵢ| × dataᵢ in the worst block.

        Far along a ray d of a problem with no solution, this tends to |⟨q, d⟩| / ⟨|q|, |d|⟩ for the constants
        q, while the residual tends to zero. The rounding errors of an ill-conditioned system have mixed
        signs, and cancel in the sum.
        """
        blocks = self.K.blocks

        def worst_ratio(w: Array) -> float:
            data_sums = blocks.sum(abs(w) * self._nonzero_data)
            error_sums = abs(blocks.sum(w * signed_violation))
            return float(np.where(data_sums > 0, error_sums / data_sums, 0.0).max())

        N = self.system.N
        if len(self.w) == N:
            return worst_ratio(self.w)
        # Opposite constraints can have multipliers of any size, so the sums are also taken without them.
        without_multipliers = self.w.copy()
        without_multipliers[N:] = 0.0
        return max(worst_ratio(self.w), worst_ratio(without_multipliers))

    def _fails_clearly(self, errors: Array) -> bool:
        """Whether a condition that cannot be noise has a large error. Then the blocks change no status."""
        is_large = errors > SETTINGS.clear_failure
        if not is_large.any():
            return False
        if np.any(is_large & self.sizes.is_nonlinear):
            return True
        return bool(np.any(is_large & (self.sizes.terms * abs(self.w) > ROUNDING * self.objective)))

    @cached_property
    def _is_on_bound(self) -> Array:
        return (self.w <= self.system.lower) | (self.w >= self.system.upper)

    @cached_property
    def _data(self) -> Array:
        """Each condition's data, in which a coordinate that is on a bound counts as a constant."""
        return self.sizes.data + self.K.abs_matvec(np.where(self._is_on_bound, abs(self.w), 0.0))

    @cached_property
    def _nonzero_data(self) -> Array:
        """The same, without computed zeros."""
        return np.where(is_above_rounding(self._data, self.sizes.terms), self._data, 0.0)

    def _is_determined_by_data(self) -> Array:
        """The coordinates that are on a bound, or that a chain of equations links to a constant or bound."""
        is_determined = self._is_on_bound
        has_data = is_above_rounding(self.sizes.data, self.sizes.terms)
        for _ in range(SETTINGS.max_sweeps):
            has_determined_term = self.K.abs_matvec(np.where(is_determined, abs(self.w), 0.0)) > 0
            determines = ~self.sizes.active_bounds & (has_data | has_determined_term)
            extended = is_determined | (self.K.abs_rmatvec(determines.astype(float)) > 0)
            if np.array_equal(extended, is_determined):
                break
            is_determined = extended
        return is_determined


def _objective_size(K: Linearization, w: Array, terms: Array) -> Array:
    """For each condition, the largest product |wᵢ| × termsᵢ in its block.

    An entry of x that is zero counts as the step termsᵢ / |Kᵢᵢ|, but as at most 1. That limit is in the
    user's units. It tells a right-hand side of 1e-17 from a model in which everything is that small.
    """
    n = K.n
    lengths = abs(w)
    steps = np.fmin(terms / abs(K.diagonal()), 1.0)
    lengths[:n] = np.where(lengths[:n] > 0, lengths[:n], steps[:n])
    return K.blocks.max(lengths * terms)


def _reference_sizes(K: Linearization, w: Array, terms: Array, objective: Array) -> Array:
    """objective / d, for lengths d >= |w| at which dᵢ × (the mean of |Kᵢⱼ| dⱼ, plus termsᵢ) ≈ objective."""
    objective = np.where(objective > 0, objective, 1.0)
    shortest = np.maximum(abs(w), np.sqrt(UNDERFLOW))
    lengths = np.maximum(shortest, np.sqrt(objective))
    for _ in range(SETTINGS.max_sweeps):
        products = lengths * (K.symmetric_abs_matvec(lengths) / K.counts + terms)
        factors = np.where(products > 0, np.sqrt(objective / products), 1.0)
        balanced = np.maximum(factors * lengths, shortest)
        change = balanced / lengths
        lengths = balanced
        if change.max() < 2 and change.min() > 1 / 2:
            break
    return objective / lengths
