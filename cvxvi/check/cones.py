"""The errors of conditions that a cone ties together."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones import ConeGroup, Exponential, Power, SecondOrder, Semidefinite


def cone_errors(cones: ConeGroup, multipliers: Array, slacks: Array, units: Array) -> Array:
    """How far slacks and multipliers are from lying in their cones at right angles, with each of size one."""
    weighted = multipliers * units
    largest = abs(weighted).max(axis=1, keepdims=True)
    weighted = weighted / np.where(largest > 0, largest, 1.0)
    sizes = np.ones(cones.index.max() + 1)
    sizes[cones.index] = 1 / units
    return abs(weighted - cones.scaled(sizes).project_dual(weighted - slacks / units))


def radius_share(cones: ConeGroup, terms: Array) -> Array:
    """For each cone, the terms of its bounding side over all its terms: t over x in |x| <= t.

    A ball's radius is to its cone what a constant is to a row. The share is one if t has no terms.
    """
    bounding = np.zeros(terms.shape[1], dtype=bool)
    if isinstance(cones, Semidefinite):
        bounding = cones.rows == cones.cols
    elif isinstance(cones, Exponential):
        bounding[1:] = True
    else:
        bounding[
            : 2 if isinstance(cones, Power) or (isinstance(cones, SecondOrder) and cones.rotated) else 1
        ] = True
    shares = (cones.admissible_bound(terms * bounding) / cones.admissible_bound(terms)).min(
        axis=1, keepdims=True
    )
    return np.where((terms[:, bounding] > 0).all(axis=1, keepdims=True), shares, 1.0)
