"""Whether a cost, whose gradient is F, curves down at a point."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm, splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.model.instance import Instance

_LANCZOS_STEPS = 50  # exact up to so many variables; beyond, the extreme curvatures are the first to show
_FLAT = 1e-6  # a curvature or a direction below this share of the largest may be rounding
_RIDGE = 1e-14  # lets dependent equalities be factorised. Its root is below _FLAT


def curves_down(instance: Instance, values: dict[cp.Variable, Any]) -> bool:
    """Whether the Hessian has negative curvature along a direction that the affine equalities allow."""
    layout, rows = instance.layout, instance.rows
    x = np.zeros(layout.n)
    for variable, value in values.items():
        x[layout[variable].span] = layout[variable].pack(value)
    with np.errstate(all="ignore"):
        hessian = instance.tape.jacobian(x)
    lower, upper = rows.bounds(layout.n)
    diagonal = abs(hessian.diagonal())
    units = (lower < upper) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    allowed = _projection(mx.scaled(mx.sparse(rows.G[: rows.equalities]), cols=units))
    basis, images = np.zeros((0, layout.n)), []
    direction = np.random.default_rng(0).normal(size=layout.n)
    for _ in range(_LANCZOS_STEPS):
        length = np.linalg.norm(direction)
        for _ in range(2):  # once leaves too much behind when most of the direction cancels
            direction = allowed(direction - basis.T @ (basis @ direction))
        if not np.linalg.norm(direction) > _FLAT * length:
            break
        basis = np.vstack([basis, direction / np.linalg.norm(direction)])
        direction = units * (hessian @ (units * basis[-1]))
        images.append(direction)
    if not images:
        return False
    curvatures = np.linalg.eigvalsh(basis @ np.transpose(images))
    return bool(curvatures[0] < -_FLAT * abs(np.array(images)).max())


def _projection(A: Matrix) -> Callable[[Array], Array]:
    """On to the null space of A, whose rows may be dependent."""
    m, n = A.shape
    if not m:
        return lambda direction: direction
    lengths = norm(A, axis=1)
    A = mx.scaled(A, 1 / np.where(lengths > 0, lengths, 1.0))
    factors = splu(sp.block_array([[sp.eye_array(n), A.T], [A, -_RIDGE * sp.eye_array(m)]], format="csc"))
    return lambda direction: factors.solve(np.pad(direction, (0, m)))[:n]
