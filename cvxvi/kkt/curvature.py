"""Directions in which a Jacobian has negative curvature, so that its map may not be monotone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigh_tridiagonal, lapack
from scipy.sparse.linalg import splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import System

_MOST_DENSE = 120  # up to this order an exact eigenvalue costs no more than the Lanczos steps
_LANCZOS_STEPS = 12  # enough for a clear bend, and cheap beside one factorisation
_NOISE = 1e-7  # the relative error of a Jacobian by differences
_HINT = 100  # the weight, in Lanczos's start, of a coordinate whose own slope is negative
_SHIFT = 1e-12  # makes repeated equalities regular


def negative_direction(system: System, J: Jacobian, scale: Scale) -> Array | None:
    """A direction in x that keeps the equalities and has negative curvature, of about the natural size."""
    n, root_energy = system.n, np.sqrt(scale.objective[: system.n])
    if J.product is not None:
        return None
    unit = scale.columns[:n] / root_energy * (system.lower[:n] < system.upper[:n])
    if n <= _MOST_DENSE:
        matrix = mx.scaled(J.dense(), unit, unit)
        noise = _NOISE * abs(matrix).max()
        if not 0 < noise < np.inf or lapack.dpotrf(matrix + matrix.T + noise * np.eye(n))[1] == 0:
            return None
        keep = _along_equalities(system, unit)(np.eye(n))
        value, vectors = eigh(keep @ (matrix + matrix.T) @ keep, subset_by_index=[0, 0])
        return root_energy * unit * vectors[:, 0] if value[0] < -noise else None

    def symmetric(vector: Array) -> Array:
        vector = unit * vector
        return unit * sum(
            (v.T @ (u.T @ vector) for u, v in J.factors), J @ vector + mx.matvec(J.matrix.T, vector)
        )

    diagonal, noise = J.diagonal() * unit**2, _NOISE
    start = np.random.default_rng(0).standard_normal(n)
    if diagonal.min() < -noise:
        start[diagonal.argmin()] += _HINT * np.sqrt(n)
    if _least_curvature(symmetric, start, noise) is None:
        return None
    onto = _along_equalities(system, unit)
    found = _least_curvature(lambda vector: onto(symmetric(vector)), onto(start), noise)
    return None if found is None else root_energy * unit * found


def _along_equalities(system: System, unit: Array) -> Callable[[Array], Array]:
    """The orthogonal projection, in natural units, onto the directions that keep the equalities in x."""
    G = mx.sparse(system.G.matrix)
    rows = np.isinf(system.lower[system.N :]) & (mx.row_counts(G[:, system.n :]) == 0)
    rows &= ~system.in_cones[system.N :]
    A = mx.scaled(G[rows][:, : system.n], cols=unit)
    if not A.shape[0]:
        return lambda vectors: vectors
    A = mx.scaled(A, 1 / np.maximum(np.sqrt((A**2).sum(axis=1)), np.finfo(float).tiny))
    solve = splu(sp.csc_array(A @ A.T + _SHIFT * sp.eye_array(A.shape[0]))).solve
    return lambda vectors: vectors - A.T @ solve(A @ vectors)


def _least_curvature(product: Callable[[Array], Array], start: Array, noise: float) -> Array | None:
    """A few Lanczos steps. They find clear negative curvature, and may miss a slight one."""
    basis, diagonal, off = [start / np.linalg.norm(start)], [], []
    for _ in range(_LANCZOS_STEPS):
        image = product(basis[-1])
        diagonal.append(image @ basis[-1])
        for vector in basis[-2:]:
            image -= (image @ vector) * vector
        if not (length := np.linalg.norm(image)) > noise or len(diagonal) == _LANCZOS_STEPS:
            break
        off.append(length)
        basis.append(image / length)
    if not np.isfinite(diagonal).all():
        return None
    values, vectors = eigh_tridiagonal(diagonal, off)
    return vectors[:, 0] @ np.array(basis) if values[0] < -noise else None
