"""The KKT system, linearised at a solution and reduced to its active set.

Let r(w) be the KKT residual and K its Jacobian. When F changes by q, the solution moves by dw and the
residual by dr = K dw + q. Then

    dw = 0               for a coordinate on an active bound,
    dr = 0               for a free coordinate,
    (I - D) dw + D dr = 0    for a cone, where D is the Jacobian of the projection onto it.

This is the implicit function theorem for the natural residual. It needs strict complementarity. A weakly
active bound is kept active here, and `moved_weakly_active` says whether that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix, Sparse
from cvxvi.kkt import scaling
from cvxvi.kkt.dense import is_dense
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.sensitivity.active_set import (
    ZeroTolerances,
    distance_to_bounds,
    identify_active_set,
    linearise_cones,
    rescaled_near_poles,
)
from cvxvi.sensitivity.inverse import NEGLIGIBLE, GeneralisedInverse
from cvxvi.tolerances import ROUNDING


@dataclass(frozen=True)
class ReducedSystemSettings:
    # This is the relative error of a Jacobian that comes from finite differences.
    difference_error: float = 1e-8
    # A singular value below this multiple of the relative error counts as zero.
    singular_factor: float = 100
    # A scaled change above this share of the largest is more than rounding error.
    min_relative_change: float = 1e-9
    # The search for a null vector that leaves weakly active bounds takes at most this many rounds.
    release_rounds: int = 6
    # With more constraints than this for each variable, a dense K is mostly zeros.
    max_dense_rows: int = 3


SETTINGS = ReducedSystemSettings()


class ReducedSystem:
    """The factored system. A change of the solution is the stacked vector (dw, dr), or a matrix of such.

    Args:
        system, point: The optimality conditions and their solution.
        scale: The scaling of the variables at that point.
        residual: The point's residual in the status check.
        has_exact_jacobian: False if F's Jacobian comes from differences.

    Attributes:
        solver_scale: The given scale, adjusted to the cones.
        scale: The one in which the system is factored. It differs from `solver_scale` only near poles.
        change_scale: The typical size of each entry of (dw, dr).
        null_change: A generic (dw, dr) that solves the system with q = 0. It is zero unless the system is
            singular, and otherwise a direction in which the solution is not unique.
        left_null: A generic vector y with yᵀq = 0 for every q that has a solution, or zeros.
        null_change_scale, left_null_scale: The size of their entries where they are not rounding error.
    """

    def __init__(
        self, system: System, point: Point, scale: Scale, residual: float, has_exact_jacobian: bool
    ) -> None:
        self.system = system
        self.point = point
        self.solver_scale = scale.admissible(system)
        # Where large terms cancel, the status check's residual is far above the natural residual.
        natural_residual = abs(scaling.natural_residual(system, point, self.solver_scale)).max()
        error = max(min(residual, natural_residual), ROUNDING)
        jacobian_error = error if has_exact_jacobian else max(error, SETTINGS.difference_error)
        self._singular_threshold = SETTINGS.singular_factor * jacobian_error
        self._zero = ZeroTolerances.for_error(error)
        self.scale = rescaled_near_poles(system, point, self.solver_scale)
        self.change_scale = np.concatenate([self.scale.columns, self.scale.rows])
        self.linearization = system.linearize(point.w)
        self._build()

    @property
    def is_unique(self) -> Array:
        """Marks the coordinates of w that are the same in all nearby solutions."""
        size = self.system.size
        return abs(self.null_change[:size]) <= NEGLIGIBLE * self.null_change_scale[:size]

    def solve(self, q: Array) -> Array:
        """The change (dw, dr) for each column q of changes in F."""
        padded = np.zeros((self.system.size, q.shape[1]))
        padded[: self.system.n] = q
        dw = -self.scale.columns[:, None] * self._solve_scaled(padded / self.scale.rows[:, None], False)
        return np.vstack([dw, self._K @ dw + padded])

    def solve_adjoint(self, weights: Array) -> Array:
        """The transpose of `solve`: from weights on (dw, dr), those on q."""
        on_w, on_residual = np.split(weights, 2)
        rhs = self.scale.columns[:, None] * (on_w + self._K.T @ on_residual)
        adjoint = self._solve_scaled(rhs, True) / self.scale.rows[:, None]
        return (on_residual - adjoint)[: self.system.n]

    def newton_correction(self, residual: Array) -> Array:
        """K⁻¹ residual on the free coordinates, with no component in the null space."""
        rhs = np.zeros(len(self._unknowns))
        rhs[: len(self.free)] = np.where(self.system.in_cones, 0.0, residual / self.scale.rows)[self.free]
        return self.scale.columns * self._scatter(self._inverse.solve_off_null_space(rhs))

    def equilibrated_length(self, dw: Array) -> float:
        """The maximum norm of a step's free coordinates, in the units of the factored matrix."""
        units = self._scatter(self._inverse.column_scale) * self.scale.columns
        return abs(dw[self.free] / units[self.free]).max()

    def replace_jacobian(self, J: Jacobian) -> None:
        """Factor again, with this Jacobian for F."""
        self.linearization = replace(self.linearization, J=J)
        self._build()

    def count_as_singular(self, dw: Array, error: Array) -> None:
        """Factor again, given that the product K dw is uncertain by `error`."""
        equilibrated_error = self._scatter(self._inverse.row_scale) * error / self.scale.rows
        relative_error = abs(equilibrated_error).max() / self.equilibrated_length(dw)
        self._singular_threshold = max(self._singular_threshold, SETTINGS.singular_factor * relative_error)
        self._build()

    def point_on_bounds(self) -> Array:
        """w, with each active coordinate that lies just inside its bound put on it."""
        is_near = self.system.active_bounds(self.point)
        w = np.where(is_near & self.active_set.at_lower, self.system.lower, self.point.w)
        return np.where(is_near & self.active_set.at_upper, self.system.upper, w)

    def max_step(self, change: Array) -> float:
        """The step along ±(dw, dr) at which a bound that is not weakly active joins or leaves the set."""
        dw, dr = np.split(abs(change), 2)
        to_leave = abs(self.point.kkt_residual) / dr
        to_join = distance_to_bounds(self.system, self.point) / dw
        steps = np.where(self.active_set.active, to_leave, to_join)
        return float(steps[~self.active_set.weakly_active & (steps > 0)].min(initial=np.inf))

    def moved_weakly_active(self, change: Array) -> Array:
        """The weakly active coordinates that (dw, dr) moves. At those the two sides' derivatives differ."""
        scaled = abs(change) / self.change_scale
        is_moved = np.maximum(*np.split(scaled, 2)) > SETTINGS.min_relative_change * scaled.max(initial=0.0)
        return np.flatnonzero(self.active_set.weakly_active & is_moved)

    def _build(self) -> None:
        self._K = _explicit(self.linearization)
        self.active_set = identify_active_set(
            self.system, self.point, self.linearization, self.scale, self._zero
        )
        self._matrix = self._scaled_equations()
        self._unknowns: Array = np.array([-1])  # Nothing is factored yet.
        self._release_bounds_that_other_solutions_leave()
        self._factor(~self.active_set.active)

    def _scaled_equations(self) -> Matrix:
        """The equations of all coordinates, with an unknown of its own for each low-rank factor of K."""
        system = self.system
        columns = self.scale.columns
        K = self._K.scaled(1 / self.scale.rows, columns)
        if not system.cones:
            return K.lifted() if K.factors else K.matrix
        matrix = mx.sparse(K.matrix)
        identity = sp.eye_array(system.size, format="csr")
        D = sp.diags_array(np.where(system.in_cones, 0.0, 1.0), format="csr")
        factors = list(K.factors)
        for group in system.cones:
            index = group.index
            z = self.point.w[index] / columns[index]
            s = self.point.kkt_residual[index] / self.scale.rows[index]
            D_group, is_weakly_active = linearise_cones(group.scaled(columns), z, s, self._zero)
            self.active_set.weakly_active[index[is_weakly_active]] = True
            select = identity[index.ravel()]
            D = D + select.T @ _without_rounding(D_group.matrix) @ select
            factors += [(select.T @ U, V @ select @ (matrix - identity)) for U, V in D_group.factors]
        return Jacobian(mx.sparse(D @ matrix + _without_rounding(identity - D)), factors).lifted()

    def _release_bounds_that_other_solutions_leave(self) -> None:
        """Free each weakly active bound that is inactive at nearby solutions, such as an unused path's.

        The move off all the candidate bounds is projected on the null space. If that would cross some of
        them, those stay active and the rest are tried again.
        """
        size = self.system.size
        candidates = self.active_set.weakly_active & ~self.system.in_cones
        for _ in range(SETTINGS.release_rounds):
            if not candidates.any():
                return
            self._factor(~self.active_set.active | candidates)
            inward = np.where(candidates, self.active_set.inward, 0.0)
            move = np.zeros(self._matrix.shape[0])
            move[:size] = inward
            move[self._unknowns] = self._inverse.project_on_null_space(move[self._unknowns])
            gain = inward * move[:size]
            if gain.min() >= -NEGLIGIBLE:
                self.active_set.release(gain > NEGLIGIBLE)
                return
            candidates &= gain > NEGLIGIBLE

    def _factor(self, is_free: Array) -> None:
        self.free = np.flatnonzero(is_free)
        unknowns = np.concatenate([self.free, np.arange(self.system.size, self._matrix.shape[0])])
        if np.array_equal(unknowns, self._unknowns):
            return
        self._unknowns = unknowns
        self._inverse = GeneralisedInverse(self._matrix[unknowns][:, unknowns], self._singular_threshold)
        dw = self.scale.columns * self._scatter(self._inverse.null_vector)
        dw_scale = self.scale.columns * self._scatter(self._inverse.column_scale)
        self.null_change = np.concatenate([dw, self._K @ dw])
        self.null_change_scale = np.concatenate([dw_scale, abs(self._K) @ dw_scale])
        self.left_null = self._scatter(self._inverse.left_null_vector) / self.scale.rows
        self.left_null_scale = self._scatter(self._inverse.row_scale) / self.scale.rows

    def _scatter(self, reduced: Array) -> Array:
        """From values of the factored system's unknowns, a vector like w with zeros on the active set."""
        whole = np.zeros((self.system.size, *reduced.shape[1:]))
        whole[self.free] = reduced[: len(self.free)]
        return whole

    def _solve_scaled(self, rhs: Array, transposed: bool) -> Array:
        reduced = np.zeros((len(self._unknowns), rhs.shape[1]))
        reduced[: len(self.free)] = rhs[self.free]
        return self._scatter(self._inverse.solve(reduced, transposed))


def _explicit(K: Linearization) -> Jacobian:
    """K as a dense matrix where that suits it, and otherwise as a sparse one plus low-rank factors."""
    has_many_rows = len(K.kappa) > SETTINGS.max_dense_rows * K.N
    if not is_dense(K) or has_many_rows or K.N > K.n:
        return K.explicit()
    G = mx.dense(K.G.matrix)
    return Jacobian(np.block([[K.J.dense(), G.T], [-G, np.diag(K.kappa)]]))


def _without_rounding(matrix: Matrix) -> Sparse:
    """Drop the entries that are rounding error. Equilibration would enlarge a row that holds nothing else."""
    result = mx.sparse(matrix).copy()
    result.data[abs(result.data) < ROUNDING] = 0.0
    result.eliminate_zeros()
    return result
