"""Negative curvature of a Jacobian along a system's equalities, which suggests that F is not monotone."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import System
from cvxvi.linalg.curvature import negative_curvature_direction


def negative_direction(system: System, J: Jacobian, scale: Scale) -> Array | None:
    """A direction d in x with dᵀJd < 0 that keeps the equalities. In scaled variables it has unit length."""
    if J.product is not None:
        return None
    n = system.n
    objective_root = np.sqrt(scale.objective[:n])
    is_movable = system.lower[:n] < system.upper[:n]
    scaling = np.where(is_movable, scale.columns[:n] / objective_root, 0.0)
    direction = negative_curvature_direction(J, scaling, _equalities_in_x(system))
    return None if direction is None else objective_root * direction


def _equalities_in_x(system: System) -> Matrix:
    """The rows of G that have a free multiplier and read no auxiliary variable."""
    is_equality = np.isinf(system.lower[system.N :]) & ~system.in_cones[system.N :]
    if not is_equality.any():
        return np.zeros((0, system.n))
    rows = system.G.matrix[is_equality]
    return rows[mx.row_counts(rows[:, system.n :]) == 0][:, : system.n]
