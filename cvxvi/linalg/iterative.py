"""Iterations that turn an approximate inverse into an accurate solution: refinement and GMRES."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import linalg

from cvxvi.autodiff.matrices import Array
from cvxvi.tolerances import TINY

LinearMap: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class IterativeSettings:
    """The defaults suit a Newton step.

    Attributes:
        tolerance: The relative residual at which refinement stops.
        max_steps: More steps of refinement would cost as much as new factors.
        contraction: A step that leaves more of the residual than this has met a singular matrix.
        gmres_tolerance: Products by finite differences have only about seven digits.
        gmres_restart, gmres_cycles: These are small, since each product is an evaluation of F.
    """

    tolerance: float = 1e-11
    max_steps: int = 6
    contraction: float = 0.7
    gmres_tolerance: float = 1e-5
    gmres_restart: int = 50
    gmres_cycles: int = 4


SETTINGS = IterativeSettings()


def refine(
    product: LinearMap,
    inverse: LinearMap,
    rhs: Array,
    weights: Array | float = 1.0,
    tolerance: float = SETTINGS.tolerance,
    max_steps: int = SETTINGS.max_steps,
) -> tuple[Array, float]:
    """Solve Ax = b by iterative refinement, x ← x + inverse(b - Ax), for as long as that helps.

    Args:
        product: x ↦ Ax.
        inverse: An approximation of b ↦ A⁻¹b.
        rhs: b, a vector or several columns. Each column is judged by itself.
        weights: Multiply b and the residual before their largest entries are compared.
        tolerance: The relative residual that is small enough.
        max_steps: The most corrections.

    Returns:
        x, and the largest relative residual of a column.
    """
    size = abs(weights * rhs).max(axis=0)
    solution = inverse(rhs)
    residual = rhs - product(solution)
    error = abs(weights * residual).max(axis=0)
    for _ in range(max_steps):
        is_inaccurate = error > tolerance * size
        if not is_inaccurate.any():
            break
        trial = solution + inverse(residual)
        trial_residual = rhs - product(trial)
        trial_error = abs(weights * trial_residual).max(axis=0)
        improves = is_inaccurate & (trial_error < SETTINGS.contraction * error)
        if not improves.any():
            break
        solution = np.where(improves, trial, solution)
        residual = np.where(improves, trial_residual, residual)
        error = np.where(improves, trial_error, error)
    return solution, float((error / (size + TINY)).max())


def gmres(product: LinearMap, inverse: LinearMap, rhs: Array) -> Array:
    """Solve Ax = b by restarted GMRES, with `inverse` as the preconditioner on the right."""
    size = np.linalg.norm(rhs)
    if not 0 < size < np.inf:
        return rhs
    shape = len(rhs), len(rhs)
    operator = linalg.LinearOperator(shape, matvec=lambda vector: product(inverse(vector)), dtype=float)
    solution, _ = linalg.gmres(
        operator,
        rhs / size,
        rtol=SETTINGS.gmres_tolerance,
        restart=SETTINGS.gmres_restart,
        maxiter=SETTINGS.gmres_cycles,
    )
    return size * inverse(solution)
