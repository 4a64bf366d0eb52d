"""The semismooth Newton step for a system with cones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.linalg import dense, solver, sparse
from cvxvi.newton.search import Search
from cvxvi.newton.second_order import ConeMatrix, ConicSolver

Step = Callable[[Point, Array], Array]  # from a point and its v to the step in v, with the matrix kept

_CONE_SHIFT = 1e-10  # makes the Newton matrix regular
_FILL = 4  # the factors' entries over the matrix's, roughly
_MOST_WHOLE = 150  # unknowns, up to which a dense LU of the whole matrix is the faster


def conic_step(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    """Solve (KD + I - D) Δ = -miss, with D the derivative of the projection."""
    system = search.system
    if ConicSolver.applies(system) and system.size > _MOST_WHOLE:
        return _by_elimination(search, point, v, scale, damping)
    return _whole(search, point, v, scale)


def _by_elimination(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    system, solver = search.system, search.conic
    K, at, algebra = system.linearize(point.w), solver.index, solver.algebra
    standard = solver.rotate(v[at] / scale.columns[at])
    larger, smaller = algebra.eigenvalues(standard)
    # The projection's slope is 1 or 0 along each eigenvector, and between the two across them.
    along = np.concatenate([larger > 0, smaller >= 0]) * 1.0
    across = np.where(smaller >= 0, 1.0, np.where(larger > 0, larger / (larger - smaller), 0.0))
    give = damping + _CONE_SHIFT
    S = ConeMatrix(solver.frame(standard), *(slope / (1 - slope + give * slope) for slope in (along, across)))
    free = (v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)
    solve = solver.factor(K, damping * scale.metric, S, free, scale)

    def newton(point: Point, v: Array) -> Array:
        step = solve(-point.kkt_residual - system.in_cones * scale.metric * (v - point.w))
        pressed = point.w - (point.kkt_residual + K @ step) / scale.metric
        return np.where(system.in_cones, pressed + (1 - give) * step - v, np.where(free, step, pressed - v))

    return newton


def _whole(search: Search, point: Point, v: Array, scale: Scale) -> Step:
    system, sizes = search.system, scale.columns
    K, D = system.linearize(point.w), _projection_slope(system, v, sizes)
    explicit = search.linear.explicit(K)
    eye = sp.eye_array(system.size, format="csr")
    shifted = Jacobian(
        mx.scaled(explicit.matrix, 1 / scale.rows, sizes) - (1 - _CONE_SHIFT) * eye,
        [(mx.scaled(left, 1 / scale.rows), mx.scaled(right, cols=sizes)) for left, right in explicit.factors],
    )
    factors = [(left, mx.sparse(right @ D.matrix)) for left, right in shifted.factors]
    for left, right in D.factors:
        factors.append((sum((a @ (b @ left) for a, b in shifted.factors), shifted.matrix @ left), right))
    matrix = Jacobian(shifted.matrix @ D.matrix + eye, factors)
    if mx.prefers_dense(eye.shape, _FILL * matrix.matrix.nnz):
        inverse = dense.dense_lu(matrix.dense())
    else:
        inverse = sparse.lightly_pivoted(matrix)

    def product(vector: Array) -> Array:
        moved = D @ vector
        return K @ (sizes * moved) / scale.rows + vector - moved

    def newton(point: Point, v: Array) -> Array:
        miss = point.kkt_residual / scale.rows + (v - point.w) / sizes
        if K.J.product is not None:
            return sizes * solver.krylov(product, inverse, -miss)
        return sizes * solver.refined(product, inverse, -miss)[0]

    return newton


def _projection_slope(system: System, v: Array, sizes: Array) -> Jacobian:
    size = system.size
    inside = ((v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)).astype(float)
    parts = []
    for cones in system.cones:
        at = cones.index.ravel()
        inside[at] = 0.0
        slope, pick = (
            cones.scaled(sizes).dual_projection_derivative((v / sizes)[cones.index]),
            mx.sparse(mx.Gather(at, np.ones(len(at)), size)),
        )
        factors = [(mx.sparse(pick.T @ left), right @ pick) for left, right in slope.factors]
        parts.append(Jacobian(mx.sparse(pick.T @ mx.sparse(slope.matrix) @ pick), factors))
    total = Jacobian.total([Jacobian(mx.Gather(np.arange(size), inside, size)), *parts], (size, size))
    return Jacobian(mx.sparse(total.matrix), total.factors)
