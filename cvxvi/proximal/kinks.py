"""The kinks of phi that the bounds keep x from crossing, as x >= 0 does in |x|.

Such a kink is a linear term. Left in, it would meet the bound at a degenerate corner, where a backend and
Newton steps are both slow.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.instance import Instance


def multiplier_range(instance: Instance) -> tuple[Array, Array]:
    """The least and the greatest slope that each kink takes inside the bounds."""
    phi, system = instance.phi, instance.system
    rows, cols, coef = mx.triplets(phi.G)
    rows, cols, coef = rows[coef != 0], cols[coef != 0], coef[coef != 0]
    ends = np.sort([coef * system.lower[cols], coef * system.upper[cols]], axis=0)
    least, most = (np.bincount(rows, end, len(phi.h)) - phi.h for end in ends)
    is_above = least >= phi.kappa * phi.high
    is_below = (most <= phi.kappa * phi.low) & ~is_above
    return np.where(is_above, phi.high, phi.low), np.where(is_below, phi.low, phi.high)
