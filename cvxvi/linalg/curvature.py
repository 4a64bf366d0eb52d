"""Directions of negative curvature of a matrix on the null space of linear equalities."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, eigh_tridiagonal, lapack

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.linalg.iterative import LinearMap
from cvxvi.linalg.lu import lu
from cvxvi.tolerances import TINY


@dataclass(frozen=True)
class CurvatureSettings:
    """The search for the least eigenvalue.

    Attributes:
        max_dense_order: Up to this order, an exact eigenvalue costs no more than the Lanczos steps.
        lanczos_steps: Enough to find clear negative curvature, and cheap beside one factorisation.
        noise: The relative error of a Jacobian by finite differences. A smaller eigenvalue counts as zero.
        start_weight: The weight, in the Lanczos start, of the most negative diagonal entry's coordinate.
        regularisation: Lets dependent equalities be factored.
    """

    max_dense_order: int = 120
    lanczos_steps: int = 12
    noise: float = 1e-7
    start_weight: float = 100.0
    regularisation: float = 1e-12


SETTINGS = CurvatureSettings()


def negative_curvature_direction(
    J: Jacobian, scaling: Array, equalities: Matrix, lanczos_steps: int = SETTINGS.lanczos_steps
) -> Array | None:
    """Find d with dᵀJd < 0 and `equalities @ d` = 0.

    Args:
        J: A square matrix, which need not be symmetric.
        scaling: The diagonal of D, such that DJD has entries of about equal size. A zero fixes a coordinate.
        equalities: Its rows may be dependent.
        lanczos_steps: For a large matrix. Few steps may miss slight negative curvature.

    Returns:
        d = Dv for a unit vector v, or None if none is found.
    """
    if len(scaling) <= SETTINGS.max_dense_order:
        vector = _by_eigendecomposition(J, scaling, equalities)
    else:
        vector = _by_lanczos(J, scaling, equalities, lanczos_steps)
    return None if vector is None else scaling * vector


def _by_eigendecomposition(J: Jacobian, scaling: Array, equalities: Matrix) -> Array | None:
    matrix = mx.scaled(J.dense(), scaling, scaling)
    noise = SETTINGS.noise * abs(matrix).max(initial=0.0)
    if not 0 < noise < np.inf:
        return None
    symmetric = matrix + matrix.T
    identity = np.eye(len(matrix))
    _, cholesky_failure = lapack.dpotrf(symmetric + noise * identity)
    if not cholesky_failure:
        return None
    projector = _null_space_projection(mx.scaled(equalities, cols=scaling))(identity)
    values, vectors = eigh(projector @ symmetric @ projector, subset_by_index=[0, 0])
    return vectors[:, 0] if values[0] < -noise else None


def _by_lanczos(J: Jacobian, scaling: Array, equalities: Matrix, steps: int) -> Array | None:
    def symmetric(vector: Array) -> Array:
        direction = scaling * vector
        return scaling * (J @ direction + J.T @ direction)

    start = np.random.default_rng(0).standard_normal(len(scaling))
    noise = SETTINGS.noise * abs(scaling * (J @ (scaling * start))).max() / abs(start).max()
    diagonal = J.diagonal() * scaling**2
    if diagonal.min() < -noise:
        start[diagonal.argmin()] += SETTINGS.start_weight * np.sqrt(len(start))

    # The projection needs a factorisation, so first look for negative curvature in the whole space.
    unconstrained = _negative_ritz_vector(symmetric, start, steps, noise)
    if unconstrained is None or not equalities.shape[0]:
        return unconstrained
    project = _null_space_projection(mx.scaled(equalities, cols=scaling))
    return _negative_ritz_vector(lambda v: project(symmetric(project(v))), project(start), steps, noise)


def _null_space_projection(A: Matrix) -> LinearMap:
    """v ↦ v - Aᵀ(AAᵀ)⁻¹Av, for a vector or for columns."""
    if not A.shape[0]:
        return lambda vectors: vectors
    rows = mx.sparse(A)
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    rows = mx.scaled(rows, 1 / np.maximum(lengths, TINY))
    normal_equations = lu(mx.sparse(rows @ rows.T + SETTINGS.regularisation * sp.eye_array(A.shape[0])))
    return lambda vectors: vectors - rows.T @ normal_equations.solve(rows @ vectors)


def _negative_ritz_vector(product: LinearMap, start: Array, steps: int, noise: float) -> Array | None:
    """The Lanczos method's estimate of the least eigenvalue's vector, if that eigenvalue is below -noise."""
    basis = [start / max(float(np.linalg.norm(start)), TINY)]
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    while True:
        image = product(basis[-1])
        diagonal.append(image @ basis[-1])
        for vector in basis[-2:]:
            image -= (image @ vector) * vector
        length = float(np.linalg.norm(image))
        if not length > noise or len(diagonal) == steps:
            break
        off_diagonal.append(length)
        basis.append(image / length)
    if not np.isfinite(diagonal).all():
        return None
    values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
    return vectors[:, 0] @ np.array(basis) if values[0] < -noise else None
