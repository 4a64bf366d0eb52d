"""Semismooth Newton steps: fast from a good start, and exact once the active set is right.

They solve Robinson's normal equation force(Πv) + v - Πv = 0 in natural units, where Π projects onto Y.
So F is evaluated only inside its bounds.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.jacobian import Jacobian
from cvxvi.calculus.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import dense, linear, sparse
from cvxvi.newton.search import Search


def run(search: Search, point: Point, scale: Scale, most: int, patience: float, damping: float = 0.0) -> None:
    """Take full steps until `patience` of them in a row fail to improve.

    `damping` keeps a first step short along directions in which the solution is not unique.
    """
    system = search.gauge.system
    scale = scale.conformed(system)
    give = scale.sizes / scale.forces
    v = _normal_point(system, point, give)
    if not np.array_equal(y := system.project(v, scale.sizes), point.y):
        moved = system.at(y)
        point, v = (moved, v) if moved.is_finite else (point, point.y)
    best, last, misses, first = np.inf, np.inf, 0.0, _merit(system, point, scale)
    for _ in range(most):
        step = (
            _conic_step(search, point, v, scale)
            if system.cones
            else _box_step(search, point, v, scale, damping)
        )
        move = abs(np.clip(v + step, system.lower, system.upper) - point.y) / scale.sizes
        held_back = damping > 1e-14 and move.max() > 1e-6  # a weak slope may have digits left to give
        damping *= 0.01
        search.steps += 1
        if not move.sum() < 1e5 * system.size:
            return  # the guess of the active set left a singular system with no solution
        for length in (1.0, 0.9, 0.5, 0.1, 0.01):  # a step may end on a pole
            if (trial := system.at(system.project(v + length * step, scale.sizes))).is_finite:
                break
        else:
            return
        point, v = trial, v + length * step
        merit = _merit(system, point, scale)
        if merit < 1e-6 or merit < 1e-6 * first:
            # One more step is cheap beside the digits that it adds, so the tolerance alone does not stop it.
            settled = merit > 0.1 * best and search.residual <= search.tol
            exact = search.offer(point, scale).residual <= min(1e-4 * search.tol, 1e-12)
            if (exact or settled) and not held_back:
                return
            if search.residual > search.tol and abs(point.y / scale.sizes).min() < 1e-7:
                search.offer_snapped(point, scale)
        misses = 0 if merit < 0.9 * best else misses + (1.0 if merit > 0.7 * last else 0.2)
        best, last = min(best, merit), merit
        if (
            misses > patience
            or merit > 1e6 * max(first, 1e-3)
            or search.seconds_left <= 0
            or search.residual == 0
        ):
            return


def _normal_point(system: System, point: Point, give: Array) -> Array:
    """The v whose projection is nearest to the point, among those on the face that the force suggests."""
    v = point.y - give * point.force
    inside = (v > system.lower) & (v < system.upper)
    for cones in system.cones:
        inside[cones.index] = False
    return np.where(inside, point.y + 1e-14 * (v - point.y), v)


def _merit(system: System, point: Point, scale: Scale) -> float:
    pushed = system.project(point.y - scale.sizes / scale.forces * point.force, scale.sizes)
    return float(np.sqrt(np.mean(((point.y - pushed) / scale.sizes) ** 2)))


def _box_step(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Array:
    system = search.gauge.system
    K, free = (
        system.linearize(point.y),
        (v >= system.lower) & (v <= system.upper) & (system.lower < system.upper),
    )
    step = search.linear.factor(K, damping * scale.forces / scale.sizes, free, scale)(-point.force)
    pressed = point.y - scale.sizes / scale.forces * (point.force + K @ step)
    # Leaping from one bound straight to the other is how these steps come to cycle.
    pressed = np.where(v < system.lower, np.minimum(pressed, system.upper), np.maximum(pressed, system.lower))
    return np.where(free, step, pressed - v)


def _conic_step(search: Search, point: Point, v: Array, scale: Scale) -> Array:
    """Solve (KD + I - D) Δ = -miss, with D the derivative of the projection."""
    system, sizes = search.gauge.system, scale.sizes
    K, D = system.linearize(point.y), _projection_slope(system, v, sizes)
    explicit = search.linear.explicit(K)
    eye = sp.eye_array(system.size, format="csr")
    shifted = Jacobian(
        mx.scaled(explicit.matrix, 1 / scale.forces, sizes) - (1 - 1e-10) * eye,
        [
            (mx.scaled(left, 1 / scale.forces), mx.scaled(right, cols=sizes))
            for left, right in explicit.factors
        ],
    )
    factors = [(left, mx.sparse(right @ D.matrix)) for left, right in shifted.factors]
    for left, right in D.factors:
        factors.append((sum((a @ (b @ left) for a, b in shifted.factors), shifted.matrix @ left), right))
    matrix = Jacobian(shifted.matrix @ D.matrix + eye, factors)
    if mx.prefers_dense(eye.shape, 4 * matrix.matrix.nnz):
        inverse = dense.dense_lu(matrix.dense())
    else:
        inverse = sparse.pivoted(matrix)

    def product(vector: Array) -> Array:
        moved = D @ vector
        return K @ (sizes * moved) / scale.forces + vector - moved

    miss = point.force / scale.forces + (v - point.y) / sizes
    if K.J.product is not None:
        return sizes * linear.krylov(product, inverse, -miss, 1e-5, 200)
    return sizes * linear.refined(product, inverse, -miss)


def _projection_slope(system: System, v: Array, sizes: Array) -> Jacobian:
    size = system.size
    inside = ((v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)).astype(float)
    parts = []
    for cones in system.cones:
        at = cones.index.ravel()
        inside[at] = 0.0
        slope, pick = (
            cones.in_units(sizes).slope((v / sizes)[cones.index]),
            mx.sparse(mx.Gather(at, np.ones(len(at)), size)),
        )
        factors = [(mx.sparse(pick.T @ left), right @ pick) for left, right in slope.factors]
        parts.append(Jacobian(mx.sparse(pick.T @ mx.sparse(slope.matrix) @ pick), factors))
    total = Jacobian.total([Jacobian(mx.Gather(np.arange(size), inside, size)), *parts], (size, size))
    return Jacobian(mx.sparse(total.matrix), total.factors)
