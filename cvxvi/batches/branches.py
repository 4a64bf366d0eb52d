"""Whether a member of a stack has the solution that it would have had alone.

The members of a stack share their step lengths, and cannot start from each other. Where a model has several
solutions, a stack may therefore find another one than the member's own solve does. So a member's solution
counts only if both of these hold:

1. F is monotone at the solution, and the solution is locally unique. If F is affine, it has no other.
2. If F is nonlinear, it is monotone at the start too, and each entry's secant over the segment between them
   lies between its derivatives at the two ends. A segment that joins two branches crosses a region where F
   is not monotone, and there the secant is too small. This is evidence, and not a proof.

F stands for the sum of F and the gradient of phi's smooth terms.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.system import Point, System
from cvxvi.model.instance import Instance
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.sensitivity.lifted_model import scale_at_solution
from cvxvi.sensitivity.reduced_system import ReducedSystem
from cvxvi.tolerances import ROUNDING

# Rounding may give a positive semidefinite matrix with a unit diagonal an eigenvalue as low as this.
_SEMIDEFINITE = -100 * ROUNDING
# A secant may lie outside the two linear estimates by this share of a derivative's terms.
_SECANT_SLACK = 1e-2


def is_reached_from(instance: Instance, point: Point, positions: Array, starts: Array) -> Array:
    """Marks the members that pass both tests.

    Args:
        instance, point: A stack and its solution.
        positions: For each member, the indices of its unknowns.
        starts: For each member, its start, with NaN where that is the default.
    """
    system = instance.system
    J = system.linearize(point.w).J
    least = _least_eigenvalues(J, positions)
    passes = least > _SEMIDEFINITE
    is_singular = passes & (least <= NEGLIGIBLE)
    if is_singular.any():
        reduced = ReducedSystem(system, point, scale_at_solution(system, point, instance.tape), 0.0, True)
        passes &= ~is_singular | reduced.is_unique[positions].all(axis=1)
    if system.is_affine:
        return passes

    start = system.at(_with_starts(system, point.w, positions, starts))
    J_start = system.linearize(start.w).J
    passes &= _least_eigenvalues(J_start, positions) > _SEMIDEFINITE
    return passes & _is_secant_between(system, start, point, J_start, J)[positions].all(axis=1)


def is_monotone_at(system: System, positions: Array, starts: Array) -> Array:
    """Marks the members whose F is monotone at their start. No other member can pass the tests."""
    J = system.linearize(_with_starts(system, np.zeros(system.size), positions, starts)).J
    return _least_eigenvalues(J, positions) > _SEMIDEFINITE


def _with_starts(system: System, w: Array, positions: Array, starts: Array) -> Array:
    w = w.copy()
    w[positions] = np.where(np.isnan(starts), system.default_point()[positions], starts)
    return np.clip(w, system.lower, system.upper)


def _least_eigenvalues(J: Jacobian, positions: Array) -> Array:
    """The least eigenvalue of the symmetric part of each member's Jacobian, scaled to a unit diagonal."""
    blocks = _diagonal_blocks(J, positions)
    if np.all(blocks == blocks[0]):
        blocks = blocks[:1]
    transposes = blocks.transpose(0, 2, 1)
    symmetric = blocks + transposes
    symmetric[abs(symmetric) <= ROUNDING * (abs(blocks) + abs(transposes))] = 0.0
    diagonals = symmetric.diagonal(axis1=1, axis2=2)
    is_indefinite = np.any((diagonals <= 0) & symmetric.any(axis=2), axis=1)
    roots = np.sqrt(np.where(diagonals > 0, diagonals, 1.0))
    scaled = symmetric / roots[:, :, None] / roots[:, None, :]
    is_indefinite |= ~np.isfinite(scaled).all(axis=(1, 2))
    scaled[is_indefinite] = -1.0
    return np.broadcast_to(np.linalg.eigvalsh(scaled)[:, 0], len(positions))


def _diagonal_blocks(J: Jacobian, positions: Array) -> Array:
    """Each member's Jacobian, as a dense matrix."""
    count, size = positions.shape
    local = np.empty(count * size, dtype=int)
    local[positions] = np.arange(size)
    # A row reads only its own member, so the members' columns can be added together.
    rows = _summed_columns(J.matrix, local, size)
    for U, V in J.factors:
        rows = rows + U @ _summed_columns(V, local, size)
    return rows[positions]


def _summed_columns(matrix: Matrix, columns: Array, width: int) -> Array:
    """The dense matrix whose column j is the sum of those columns i for which `columns[i]` is j."""
    matrix = mx.sparse(matrix)
    return sp.csr_array(
        (matrix.data, columns[matrix.indices], matrix.indptr), (matrix.shape[0], width)
    ).toarray()


def _is_secant_between(system: System, start: Point, end: Point, J_start: Jacobian, J_end: Jacobian) -> Array:
    """Marks the entries of F whose change from the start to the end lies between the two linear estimates."""
    step = end.x - start.x
    secant = (end.kkt_residual - start.kkt_residual)[: system.n]
    estimates = np.array([J_start @ step, J_end @ step])
    slack = _SECANT_SLACK * np.minimum(abs(J_start) @ abs(step), abs(J_end) @ abs(step))
    slack += ROUNDING * (abs(J_end) @ abs(end.x) + abs(end.F))
    return (estimates.min(axis=0) - slack <= secant) & (secant <= estimates.max(axis=0) + slack)
