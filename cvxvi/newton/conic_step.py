"""The semismooth Newton step for a system with cones.

In scaled variables the normal equation is r(Πv) + v - Πv = 0. With D the derivative of Π at v, the step is

    (KD + I - D) Δv = -(r + v - w).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.iterative import LinearMap, gmres, refine
from cvxvi.linalg.lu import lu
from cvxvi.newton.search import Search
from cvxvi.newton.second_order import ConeMatrix, ConicSolver

Step = Callable[[Point, Array], Array]  # from a point and its v to the step in v, with fixed factors


@dataclass(frozen=True)
class ConicStepSettings:
    regularisation: float = 1e-10  # is added to the diagonal of K, which makes the Newton matrix regular
    fill: int = 4  # the factors have about this many times the entries of the matrix
    small_size: int = 150  # up to so many unknowns, one dense LU is faster than eliminating the cones


SETTINGS = ConicStepSettings()


def conic_step(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    """Factor the Newton matrix at v, and return the map from a point and its v to the step in v."""
    system = search.system
    if ConicSolver.applies(system) and system.size > SETTINGS.small_size:
        return _by_elimination(search, point, v, scale, damping)
    return _by_whole_matrix(system, point, v, scale)


def _by_elimination(search: Search, point: Point, v: Array, scale: Scale, damping: float) -> Step:
    """For second-order cones: solve (K + D⁻¹ - I) Δw = -(r + v - w) for Δw = D Δv, by a Schur complement."""
    system = search.system
    solver = search.conic
    K = system.linearize(point.w)
    standard = solver.rotate(v[solver.index] / scale.columns[solver.index])
    larger, smaller = solver.algebra.eigenvalues(standard)
    # D has the eigenvalue 1 or 0 along each of the two spectral vectors, and a value in between across them.
    along = np.where(np.concatenate([larger > 0, smaller >= 0]), 1.0, 0.0)
    across = np.select([smaller >= 0, larger > 0], [1.0, larger / (larger - smaller)], default=0.0)
    shift = damping + SETTINGS.regularisation

    def eigenvalue_of_inverse(d: Array) -> Array:
        """That of (D⁻¹ - I + shift)⁻¹, where D has the eigenvalue d."""
        return d / (1 - d + shift * d)

    S = ConeMatrix(solver.frame(standard), eigenvalue_of_inverse(along), eigenvalue_of_inverse(across))
    is_inactive = _is_inside_box(system, v)
    solve = solver.factor(K, damping * scale.metric, S, is_inactive, scale)

    def newton(point: Point, v: Array) -> Array:
        step = solve(-point.kkt_residual - np.where(system.in_cones, scale.metric * (v - point.w), 0.0))
        # The new v is w + Δw - M⁻¹r, with the metric M and the linearised residual r.
        v_change = point.w - (point.kkt_residual + K @ step) / scale.metric - v
        return np.select([system.in_cones, is_inactive], [v_change + (1 - shift) * step, step], v_change)

    return newton


def _by_whole_matrix(system: System, point: Point, v: Array, scale: Scale) -> Step:
    K = system.linearize(point.w)
    build = _dense_factors if system.size <= SETTINGS.small_size else _sparse_factors
    D, inverse = build(system, K, v, scale)

    def product(v_step: Array) -> Array:
        w_step = D @ v_step
        return K @ (scale.columns * w_step) / scale.rows + v_step - w_step

    def newton(point: Point, v: Array) -> Array:
        rhs = -(point.kkt_residual / scale.rows + (v - point.w) / scale.columns)
        if K.J.product is not None:
            return scale.columns * gmres(product, inverse, rhs)
        v_step, _ = refine(product, inverse, rhs)
        return scale.columns * v_step

    return newton


def _dense_factors(system: System, K: Linearization, v: Array, scale: Scale) -> tuple[Jacobian, LinearMap]:
    """D and the Newton matrix's inverse. On a small system, sparse assembly would cost more than the LU."""
    D = np.diag(np.where(_is_inside_box(system, v), 1.0, 0.0))
    for cones in system.cones:
        own = cones.scaled(scale.columns).dual_projection_derivative((v / scale.columns)[cones.index])
        D[np.ix_(cones.index.ravel(), cones.index.ravel())] = own.dense()
    identity = np.eye(system.size)
    shifted = mx.scaled(K.dense(), 1 / scale.rows, scale.columns) - (1 - SETTINGS.regularisation) * identity
    return Jacobian(D), lu(shifted @ D + identity).solve


def _sparse_factors(system: System, K: Linearization, v: Array, scale: Scale) -> tuple[Jacobian, LinearMap]:
    D = _projection_derivative(system, v, scale.columns)
    matrix = _newton_matrix(K.explicit().scaled(1 / scale.rows, scale.columns), D)
    if mx.prefers_dense(matrix.shape, SETTINGS.fill * mx.entries(matrix.matrix).size):
        return D, lu(matrix.dense()).solve
    return D, lu(matrix, "light").solve


def _newton_matrix(K: Jacobian, D: Jacobian) -> Jacobian:
    """(K + regularisation - I) D + I, in which the terms of low rank stay as factors."""
    identity = sp.eye_array(K.shape[0], format="csr")
    shifted = mx.sparse(mx.sparse(K.matrix) - (1 - SETTINGS.regularisation) * identity)
    factors = [(left, right @ mx.sparse(D.matrix)) for left, right in K.factors]
    for left, right in D.factors:
        shifted_left = shifted @ left
        for U, V in K.factors:
            shifted_left = shifted_left + U @ (V @ left)
        factors.append((shifted_left, right))
    return Jacobian(mx.sparse(shifted @ mx.sparse(D.matrix) + identity), factors)


def _projection_derivative(system: System, v: Array, sizes: Array) -> Jacobian:
    """D, in scaled variables."""
    on_box = np.where(_is_inside_box(system, v) & ~system.in_cones, 1.0, 0.0)
    parts = [Jacobian(mx.Gather.diagonal(on_box))]
    for cones in system.cones:
        own = cones.scaled(sizes).dual_projection_derivative(v[cones.index] / sizes[cones.index])
        select = mx.sparse(mx.Gather.selection(cones.index.ravel(), system.size))
        factors = [(mx.sparse(select.T @ left), right @ select) for left, right in own.factors]
        parts.append(Jacobian(mx.sparse(select.T @ mx.sparse(own.matrix) @ select), factors))
    total = Jacobian.total(parts, (system.size, system.size))
    return Jacobian(mx.sparse(total.matrix), total.factors)


def _is_inside_box(system: System, v: Array) -> Array:
    return (v >= system.lower) & (v <= system.upper) & (system.lower < system.upper)
