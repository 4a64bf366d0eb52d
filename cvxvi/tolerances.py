"""The limits of double precision. Every test for rounding error or underflow is stated with these."""

import sys

EPSILON = sys.float_info.epsilon  # the distance from 1 to the next number, about 2.2e-16
ROUNDING = 1e-14  # a computed sum may be wrong by this share of the absolute values of its terms
COMPUTED_ZERO = 1e-15  # a constant this small may be meant as zero, as 0.1 + 0.2 - 0.3 is
UNDERFLOW = 1e-290  # a smaller number has underflowed, or is about to lose digits
TINY = 1e-300  # replaces zero in a denominator
