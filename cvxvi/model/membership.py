"""Whether given values meet a CVXPY constraint, in plain NumPy. CVXPY solves a problem to tell for some."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

from cvxvi.adapter.tree import PSD, Equality, Inequality
from cvxvi.autodiff.matrices import Array

KNOWN = (
    Inequality,
    Equality,
    cp.NonNeg,
    cp.NonPos,
    cp.Zero,
    cp.SOC,
    PSD,
    cp.ExpCone,
    cp.PowCone3D,
    cp.PowConeND,
)


def breaches(constraint: Any, sides: list[Array], margins: list[Array]) -> Array:
    """For each entry or cone, whether it is broken even with each side moved by up to its margin.

    `sides` are the values of the constraint's children. A NaN among them breaks it.
    """
    if isinstance(constraint, Inequality | Equality):
        excess = sides[0] - sides[1]
        excess = abs(excess) if isinstance(constraint, Equality) else excess
        is_undefined = np.isnan(excess) & (sides[0] != sides[1])
        return np.asarray((excess >= margins[0] + margins[1]) | is_undefined)
    # A margin is NaN where an infinite one met a zero coefficient.
    margins = [np.where(np.isnan(margin), np.inf, margin) for margin in margins]
    highs = [side + margin for side, margin in zip(sides, margins, strict=True)]
    lows = [side - margin for side, margin in zip(sides, margins, strict=True)]
    least = [np.maximum(abs(side) - margin, 0.0) for side, margin in zip(sides, margins, strict=True)]
    if isinstance(constraint, cp.NonNeg):
        holds = (highs[0] >= 0) | (sides[0] >= 0)
    elif isinstance(constraint, cp.NonPos):
        holds = (lows[0] <= 0) | (sides[0] <= 0)
    elif isinstance(constraint, cp.Zero):
        holds = least[0] == 0
    elif isinstance(constraint, cp.SOC):
        holds = np.linalg.norm(np.atleast_1d(least[1]), axis=constraint.axis) <= highs[0]
    elif isinstance(constraint, cp.ExpCone):  # y exp(x / y) <= z, at the y within reach that suits it best
        y = np.clip(highs[2] / np.e, np.maximum(lows[1], 0.0), highs[1])
        holds = (lows[0] <= -rel_entr(y, highs[2])) | (np.isinf(highs[2]) & (highs[1] >= 0))
    elif isinstance(constraint, cp.PowCone3D):
        x, y, alpha = highs[0], highs[1], sides[3]
        holds = x**alpha * y ** (1 - alpha) >= least[2]
    elif isinstance(constraint, cp.PowConeND):
        holds = np.prod(highs[0] ** sides[2], axis=constraint.axis) >= least[1]
    else:
        holds = _is_semidefinite(sides[0], margins[0])
    return np.asarray(~holds)


def _is_semidefinite(matrix: Array, margin: Array) -> Array:
    """After the margins of each row are added to the diagonal, which is then scaled to ones."""
    matrix, margin = ((part + np.swapaxes(part, -1, -2)) / 2 for part in (matrix, margin))
    if not (np.isfinite(matrix).all() and np.isfinite(margin).all()):
        return np.asarray(not np.isnan(matrix).any())
    matrix = matrix + np.eye(matrix.shape[-1]) * margin.sum(axis=-1, keepdims=True)
    roots = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    return np.linalg.eigvalsh(matrix / roots[..., :, None] / roots[..., None, :])[..., 0] >= 0
