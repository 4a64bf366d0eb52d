"""Two points of C at which ⟨F(a) - F(b), a - b⟩ is negative beyond doubt."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigh_tridiagonal, lapack
from scipy.sparse.linalg import splu

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.kkt.residual import Measured
from cvxvi.kkt.system import System

_MOST_DENSE = 120
_LANCZOS_STEPS = 12


def violation(a: Array, Fa: Array, b: Array, Fb: Array, terms: Array) -> str:
    """The evidence, or an empty string. `terms` is the size of what F's entries are summed from."""
    move, change = a - b, Fa - Fb
    product = float(change @ move)
    if not product < 0:
        return ""
    # Allow for rounding in F, and for points that meet the constraints only to a tolerance.
    doubt = 1e-7 * (terms + abs(Fa) + abs(Fb)) @ abs(move) + 1e-7 * abs(change) @ (abs(a) + abs(b))
    if not product < -doubt:
        return ""
    with np.printoptions(precision=6, threshold=8, edgeitems=3):
        return f"⟨F(a) - F(b), a - b⟩ = {product:.3g} < 0 at a = {a} and b = {b}, both in C"


def suspect_direction(system: System, at: Measured) -> Array | None:
    """A direction that keeps the equalities and along which F's Jacobian has negative curvature."""
    n, J = system.n, system.F.jacobian(at.point.x)
    if J.product is not None:
        return None
    unit = at.yardstick.scale.sizes[:n] * (system.lower[:n] < system.upper[:n])
    if n <= _MOST_DENSE:
        matrix = mx.scaled(J.dense(), unit, unit)
        noise = 1e-7 * abs(matrix).max()
        if not 0 < noise < np.inf or lapack.dpotrf(matrix + matrix.T + noise * np.eye(n))[1] == 0:
            return None
        keep = _along_equalities(system, unit)(np.eye(n))
        value, vectors = eigh(keep @ (matrix + matrix.T) @ keep, subset_by_index=[0, 0])
        return unit * vectors[:, 0] if value[0] < -noise else None

    def symmetric(vector: Array) -> Array:
        vector = unit * vector
        return unit * sum(
            (v.T @ (u.T @ vector) for u, v in J.factors), J @ vector + mx.times(J.matrix.T, vector)
        )

    diagonal, noise = J.diagonal() * unit**2, 1e-7 * at.yardstick.scale.energy
    start = np.random.default_rng(0).standard_normal(n)
    if diagonal.min() < -noise:
        start[diagonal.argmin()] += 100 * np.sqrt(n)
    if _least_curvature(symmetric, start, noise) is None:
        return None
    onto = _along_equalities(system, unit)
    found = _least_curvature(lambda vector: onto(symmetric(vector)), onto(start), noise)
    return None if found is None else unit * found


def _along_equalities(system: System, unit: Array) -> Callable[[Array], Array]:
    """The orthogonal projection, in natural units, onto the directions that keep the equalities in x."""
    G = mx.sparse(system.G.matrix)
    rows = np.isinf(system.lower[system.N :]) & (mx.row_counts(G[:, system.n :]) == 0)
    for cones in system.cones:
        rows[cones.index - system.N] = False
    A = mx.scaled(G[rows][:, : system.n], cols=unit)
    if not A.shape[0]:
        return lambda vectors: vectors
    A = mx.scaled(A, 1 / np.maximum(np.sqrt((A**2).sum(axis=1)), 1e-300))
    solve = splu(sp.csc_array(A @ A.T + 1e-12 * sp.eye_array(A.shape[0]))).solve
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
