"""Tests in NumPy whether values satisfy a constraint. For some cones, CVXPY solves a problem to tell."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from cvxvi.adapter.tree import PSD, Equality, Inequality
from cvxvi.autodiff.matrices import Array
from cvxvi.model.hidden import ENTRYWISE_CONSTRAINTS
from cvxvi.model.margins import row_sums_on_diagonal

_CONES = (cp.SOC, PSD, cp.ExpCone, cp.PowCone3D, cp.PowConeND)


def can_test(constraint: cp.Constraint) -> bool:
    """Whether `violated_entries` knows this kind of constraint."""
    return isinstance(constraint, (*ENTRYWISE_CONSTRAINTS, *_CONES))


def violated_entries(constraint: cp.Constraint, sides: list[Array], margins: list[Array]) -> Array:
    """For each entry or cone, whether it is violated even when each side may move by its margin.

    `sides` holds the values of the constraint's children. A NaN among them is a violation.
    """
    if isinstance(constraint, Inequality | Equality):
        excess = sides[0] - sides[1]
        if isinstance(constraint, Equality):
            excess = abs(excess)
        is_undefined = np.isnan(excess) & (sides[0] != sides[1])  # Equal infinities satisfy it.
        return np.asarray((excess >= margins[0] + margins[1]) | is_undefined)
    # A margin is NaN where an infinite one was multiplied by a zero coefficient.
    margins = [np.where(np.isnan(margin), np.inf, margin) for margin in margins]
    return np.asarray(~_can_be_in_cone(constraint, sides, margins))


def _can_be_in_cone(cone: cp.Constraint, sides: list[Array], margins: list[Array]) -> Array:
    """Test the most favourable values within the margins."""
    highest = [side + margin for side, margin in zip(sides, margins, strict=True)]
    lowest = [side - margin for side, margin in zip(sides, margins, strict=True)]
    least_size = [np.maximum(abs(side) - margin, 0.0) for side, margin in zip(sides, margins, strict=True)]
    if isinstance(cone, cp.NonNeg):
        return (highest[0] >= 0) | (sides[0] >= 0)
    if isinstance(cone, cp.NonPos):
        return (lowest[0] <= 0) | (sides[0] <= 0)
    if isinstance(cone, cp.Zero):
        return least_size[0] == 0
    if isinstance(cone, cp.SOC):
        return np.linalg.norm(np.atleast_1d(least_size[1]), axis=cone.axis) <= highest[0]
    if isinstance(cone, cp.ExpCone):
        # y exp(x / y) <= z says x <= y log(z / y), and the right side is largest at y = z / e.
        x = lowest[0]
        z = highest[2]
        y = np.clip(z / np.e, np.maximum(lowest[1], 0.0), highest[1])
        return (x <= -rel_entr(y, z)) | (np.isinf(z) & (highest[1] >= 0))
    if isinstance(cone, cp.PowCone3D):
        alpha = sides[3]
        return highest[0] ** alpha * highest[1] ** (1 - alpha) >= least_size[2]
    if isinstance(cone, cp.PowConeND):
        alpha = sides[2]
        return np.prod(highest[0] ** alpha, axis=cone.axis) >= least_size[1]
    return _can_be_semidefinite(sides[0], margins[0])


def _can_be_semidefinite(matrix: Array, margin: Array) -> Array:
    """Add each row's margins to the diagonal, scale the diagonal to ones, and test the least eigenvalue."""
    matrix = _symmetric_part(matrix)
    margin = _symmetric_part(margin)
    if not (np.isfinite(matrix).all() and np.isfinite(margin).all()):
        return np.asarray(not np.isnan(matrix).any())
    matrix = matrix + row_sums_on_diagonal(margin)
    roots = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    return np.linalg.eigvalsh(matrix / roots[..., :, None] / roots[..., None, :])[..., 0] >= 0


def _symmetric_part(matrix: Array) -> Array:
    return (matrix + np.swapaxes(matrix, -1, -2)) / 2
