"""The numbers in the check of a point. Changing one changes what `optimal` promises."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ResidualSettings:
    """A condition's error is its violation divided by a denominator, which starts as the sum of its terms."""

    # Terms that cancel count for at most this many times the condition's constant.
    max_cancellation: float = 1e4
    # The same for a violated constraint. It is smaller because C may be empty by a small share of its data.
    max_cancellation_if_violated: float = 1e2
    # This share of the terms counts even so. It is `ROUNDING` over the default tolerance, so that a
    # condition that holds to rounding error passes.
    min_share_of_terms: float = 1e-6
    # If a block's data are below this share of its terms, fewer than three digits of the data survive
    # rounding. Then the point has diverged, and it fails.
    diverged_share: float = 1e-13
    # A denominator is at most this many times its block's data. At the default tolerance, that checks those
    # three digits.
    max_denominator_over_data: float = 1e5
    # In a cone with `has_tiny_entries`, a variable counts for at least this share of its reference size.
    # At the default tolerance, that allows it an error of 1e-12 of that size, which Newton steps reach.
    tiny_entry_share: float = 1e-4
    # An error above this fails any sensible tolerance, so the costlier tests are skipped.
    clear_failure: float = 1e-2

    # Of the iterations over a block. A sweep follows a chain of conditions by one link, or halves the
    # logarithm of an imbalance.
    max_sweeps: int = 20

    # Secants span this share of each coordinate.
    secant_step: float = 1e-2
    # A secant counts this many times, because the random signs of its step may cancel most of it.
    secant_allowance: float = 100
    # A derivative is confirmed on a step that should change F by this many rounding errors: two digits.
    confirming_change: float = 100
    # Where a condition's own derivative exceeds this, a value that has underflowed moves its root by nothing.
    min_slope_at_underflow: float = 1e-100


SETTINGS = ResidualSettings()
