"""The proximal subproblem (2.12), as data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.instance import Instance
from cvxvi.proximal.distance import Distance


@dataclass
class Subproblem:
    """Minimise ⟨g, y⟩ + φ(y) + D(y, x)/c over y in C. Without `includes_phi`, only φ's domain counts.

    An *answer* is a primal-dual vector (u, z), laid out as in the model's own optimality conditions.
    So u starts with y, and the multipliers z serve the status check of the model at y.
    """

    x: Array
    g: Array
    c: float
    distance: Distance
    includes_phi: bool = True

    @cached_property
    def slacks(self) -> Array:
        """l(x)."""
        return self.distance.polyhedron.slacks(self.x)


def kink_multiplier_bounds(instance: Instance) -> tuple[Array, Array]:
    """The least and the greatest slope that each kink of φ takes within the bounds on x.

    They are equal if x cannot cross the kink, as in |x| with x >= 0. Such a term is treated as linear,
    because a kink on a bound is degenerate, and slows both backends and Newton steps.
    """
    phi = instance.phi
    rows, columns, coefficients = kink_entries(instance)
    ends = coefficients * np.array([instance.system.lower[columns], instance.system.upper[columns]])
    least_argument = np.bincount(rows, ends.min(axis=0), len(phi.h)) - phi.h
    greatest_argument = np.bincount(rows, ends.max(axis=0), len(phi.h)) - phi.h
    is_above = least_argument >= phi.kappa * phi.high
    is_below = (greatest_argument <= phi.kappa * phi.low) & ~is_above
    return np.where(is_above, phi.high, phi.low), np.where(is_below, phi.low, phi.high)


def kink_entries(instance: Instance) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the nonzero entries in the matrix of φ's kinks."""
    rows, columns, coefficients = mx.triplets(instance.phi.G)
    is_nonzero = coefficients != 0
    return rows[is_nonzero], columns[is_nonzero], coefficients[is_nonzero]
