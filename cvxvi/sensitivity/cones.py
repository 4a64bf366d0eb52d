"""How a cone's multiplier z and slack s may move together: (I - D) dz + D ds = 0, in natural units.

D is the slope of the projection onto the dual cone at z - s. It has to be exact, since the errors of a
difference would hide a null space. At a tie it is that of the side on which z stays where it is.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones import ConeGroup, Exponential, Power

_MARGIN = 10  # times the tolerance: a step back that puts a tie clearly on one side


def linearised(
    cones: ConeGroup, z: Array, s: Array, tolerance: float, noise: float
) -> tuple[Jacobian, Array]:
    """D, and for each cone whether it is at a tie. Each row of z and s belongs to one cone."""
    length = np.linalg.norm(z - s, axis=1, keepdims=True)
    is_apex = length[:, 0] <= noise
    length[is_apex] = 1.0
    z, s = (np.where(is_apex[:, None], 0.0, part / length) for part in (z, s))
    if isinstance(cones, Exponential | Power):
        blocks, is_tied = _three_dimensional(cones, z, s, tolerance)
        layout = blocks, np.arange(len(z)), np.arange(len(z) + 1)
        return Jacobian(sp.csr_array(sp.bsr_array(layout, shape=(z.size, z.size)))), is_tied | is_apex
    # A symmetric cone is at a tie where z + s is singular.
    centre = _centre(cones)
    inner = z + s - tolerance * centre
    is_tied = np.linalg.norm(cones.project(inner) - inner, axis=1) > tolerance / _MARGIN
    return cones.slope(z - s - np.where(is_tied, _MARGIN * tolerance, 0.0)[:, None] * centre), is_tied


def _centre(cones: ConeGroup) -> Array:
    """The identity of a second-order or a semidefinite cone."""
    size = cones.index.shape[1]
    if (rows := getattr(cones, "rows", None)) is not None:
        return (rows == cones.cols) * 1.0  # type: ignore[attr-defined]
    return (np.arange(size) < 1 + getattr(cones, "rotated", False)) * 1.0


def _three_dimensional(
    cones: Exponential | Power, z: Array, s: Array, tolerance: float
) -> tuple[Array, Array]:
    """Cases by where the slack lies: inside, on the curved boundary, on a flat part of it, or at the apex."""
    x, y, height = s.T
    pull, slack = np.linalg.norm(z, axis=1), np.linalg.norm(s, axis=1)
    if isinstance(cones, Exponential):
        # The boundary is y exp(x/y) = height. Its Hessian is `bend` times the square of `across`.
        across, bend = np.stack([np.ones_like(x), -x / y, 0 * x], axis=1), z[:, 2] * height / y**2
        is_flat = (y <= tolerance * slack) & (x <= 0) & (abs(z[:, 0]) <= tolerance * pull)
        flat = np.stack([np.ones_like(x), 0 * x, height > tolerance], axis=1)
        is_flat_tie = (-x <= tolerance) | (abs(z[:, 1]) <= tolerance) | (abs(height - z[:, 2]) <= tolerance)
    else:
        # The boundary is xᵅ y¹⁻ᵅ = |height|. On an edge, the vanished base's exponent sets the curvature.
        alpha = cones.alpha
        across = np.stack([1 / x, -1 / y, 0 * x], axis=1)
        bend = abs(z[:, 2] * height) * alpha * (1 - alpha)
        is_flat = np.minimum(x, y) <= 0
        vanished = np.where(x < y, alpha, 1 - alpha)
        along = np.where(vanished == 0.5, slack / (slack + 2 * pull), vanished < 0.5)
        flat, is_flat_tie = np.stack([x > y, y > x, along], axis=1), np.zeros(len(x), dtype=bool)
    normal = z / pull[:, None]
    tangent = np.eye(3) - normal[:, :, None] * normal[:, None, :]
    across = (tangent @ across[:, :, None])[:, :, 0]
    weight = 1 / (1 / bend + (across**2).sum(axis=1))
    primal = tangent - weight[:, None, None] * across[:, :, None] * across[:, None, :]
    is_flat |= ~np.isfinite(primal).all(axis=(1, 2))
    primal[is_flat] = flat[is_flat][:, :, None] * np.eye(3)
    is_free, is_pinned = pull <= tolerance, slack <= tolerance
    primal[is_pinned], primal[is_free] = 0.0, np.eye(3)

    # With one of the two zero, there is a tie if a small move takes the other out of its cone.
    is_tied = is_flat & is_flat_tie & ~is_free & ~is_pinned
    if (is_free | is_pinned).any():
        moves = _MARGIN * tolerance * np.vstack([np.eye(3), -np.eye(3)])[:, None, :]
        moved = z - s + moves
        projected = cones.project_dual(moved.reshape(-1, 3)).reshape(moved.shape)
        outside = np.where(is_free[:, None], projected, moved - projected)
        is_tied |= (is_free | is_pinned) & (np.linalg.norm(outside, axis=2).max(axis=0) > tolerance)
    return np.eye(3) - primal, is_tied
