"""A point of the leader's problem, with its scaling and its linearisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.leaders.mpec import AT_LOWER, AT_UPPER, INTERIOR, Mpec
from cvxvi.leaders.settings import SETTINGS
from cvxvi.sensitivity.inverse import generic_vector
from cvxvi.sensitivity.lifted_model import scale_at_solution


class TypicalSizes:
    """The sizes of w are the followers' own. The size of a Parameter is the change that moves H by its size.

    Attributes:
        reference: The sizes at the origin of the problem, which depend on the data alone.
    """

    def __init__(self, mpec: Mpec) -> None:
        self._mpec = mpec
        sizes = self._suggested(mpec.origin, mpec.jacobian(mpec.origin))
        self.reference = self._within_bounds(np.where(np.isfinite(sizes), sizes, 1.0))

    def at(self, v: Array, jacobian: Jacobian) -> Array:
        """The sizes at v. Near zero they stay above a share of the reference, or noise would set them."""
        sizes = self._suggested(v, jacobian)
        growth = max(1.0, float(np.max(abs(v) / self.reference)))
        sizes = np.clip(sizes, SETTINGS.least_size * self.reference, growth * self.reference)
        return self._within_bounds(np.maximum(sizes, abs(v)))

    def _suggested(self, v: Array, jacobian: Jacobian) -> Array:
        """Infinite for a Parameter that has no effect on H, and wherever the followers' F has no value."""
        mpec = self._mpec
        system = mpec.system_at(v[mpec.pairs :])
        point = system.at(v[: mpec.pairs])
        if not point.is_finite:
            return np.full(mpec.size, np.inf)
        scale = scale_at_solution(system, point, mpec.compiled.tape.tape)
        weights = np.zeros(jacobian.shape[0])
        weights[: mpec.pairs] = 1 / scale.rows
        effects = abs(jacobian).T @ weights
        conditions = np.maximum(jacobian.column_counts, 1.0)
        return np.concatenate([scale.columns, (conditions / effects)[mpec.pairs :]])

    def _within_bounds(self, sizes: Array) -> Array:
        widths = self._mpec.upper - self._mpec.lower
        return np.where(widths > 0, np.minimum(sizes, widths), sizes)


@dataclass(eq=False)
class LeaderPoint:
    """The point v = (w, p). Its scaled variables are v / `columns`, and its scaled values `values` / `rows`.

    Attributes:
        values: H(v), c(v) and f(v), as `Mpec.values` stacks them.
        jacobian: The Jacobian of the scaled values in the scaled variables.
        residual: The fastest rate at which a feasible direction lowers the scaled objective. It is
            infinite until it has been measured.
    """

    mpec: Mpec
    sizes: TypicalSizes
    v: Array
    values: Array
    columns: Array
    rows: Array
    jacobian: Jacobian
    residual: float = np.inf

    @staticmethod
    def at(mpec: Mpec, sizes: TypicalSizes, v: Array) -> LeaderPoint | None:
        """None if the model is undefined at v."""
        values = mpec.values(v)
        if not (np.isfinite(v).all() and np.isfinite(values).all()):
            return None
        jacobian = mpec.jacobian(v)
        columns = sizes.at(v, jacobian)
        rows = abs(jacobian) @ columns
        # A variable that H holds at a bound cannot move, so it adds nothing to the objective's scale.
        moves = columns.copy()
        is_at_bound = ((v == mpec.lower) | (v == mpec.upper))[: mpec.pairs]
        moves[: mpec.pairs][is_at_bound & (abs(values) > SETTINGS.active * rows)[: mpec.pairs]] = 0.0
        slope = (abs(jacobian) @ moves)[-1]
        rows[-1] = max(slope, _curvature(mpec, v, values[-1], jacobian, moves))
        rows = np.where(rows > 0, rows, np.maximum(abs(values), 1.0))
        if not np.isfinite(rows).all():
            return None
        return LeaderPoint(mpec, sizes, v, values, columns, rows, jacobian.scaled(1 / rows, columns))

    def moved_to(self, v: Array) -> LeaderPoint | None:
        """Another point of the same problem."""
        return LeaderPoint.at(self.mpec, self.sizes, v)

    @property
    def objective(self) -> float:
        return float(self.values[-1])

    @property
    def objective_scale(self) -> float:
        """About how much the objective changes when the variables change by their typical sizes."""
        return float(self.rows[-1])

    @property
    def parameters(self) -> Array:
        return self.v[self.mpec.pairs :]

    @property
    def growth(self) -> Array:
        """The size of each variable and Parameter over its reference size, and zero for each multiplier."""
        return np.where(self.mpec.is_multiplier, 0.0, abs(self.v) / self.sizes.reference)

    @cached_property
    def scaled_values(self) -> Array:
        return self.values / self.rows

    @cached_property
    def above_lower(self) -> Array:
        """The scaled distance of each variable from its lower bound."""
        return (self.v - self.mpec.lower) / self.columns

    @cached_property
    def below_upper(self) -> Array:
        return (self.mpec.upper - self.v) / self.columns

    @cached_property
    def piece(self) -> Array:
        """The piece that the point is nearest to: w is at a bound if its distance is below |H|."""
        pairs = self.mpec.pairs
        H = self.scaled_values[:pairs]
        at_lower = self.above_lower[:pairs] <= H
        at_upper = self.below_upper[:pairs] <= -H
        return np.select([at_lower, at_upper], [AT_LOWER, AT_UPPER], INTERIOR)

    @cached_property
    def violation(self) -> float:
        """The largest scaled error in the followers' natural residual and the leader's constraints."""
        pairs = self.mpec.pairs
        H = self.scaled_values[:pairs]
        c = self.scaled_values[pairs:-1]
        natural_residual = np.clip(H, -self.below_upper[:pairs], self.above_lower[:pairs])
        shortfall = np.where(self.mpec.is_equality, c, np.minimum(c, 0.0))
        return float(abs(np.concatenate([natural_residual, shortfall])).max())

    @property
    def is_feasible(self) -> bool:
        return self.violation <= SETTINGS.feasibility

    def is_better_than(self, other: LeaderPoint, margin: float) -> bool:
        """Whether the objective is lower by more than this share of its scale."""
        scale = min(self.objective_scale, other.objective_scale)
        return self.objective < other.objective - margin * scale

    def is_same_stationary(self, other: LeaderPoint, tol: float) -> bool:
        """Whether this point is known to be stationary, and the other is within `tol` of it."""
        return self.residual <= tol and bool(np.all(abs(self.v - other.v) <= tol * self.columns))

    def sparse_jacobian(self) -> tuple[Sparse, Sparse]:
        """The Jacobian M + UV as the matrices [M, U] and [V, -I], which avoid the dense product UV.

        With extra unknowns s, the product with d is [M, U](d, s) where [V, -I](d, s) = 0.
        """
        lifted = self.jacobian.lifted()
        return lifted[: len(self.values)], lifted[len(self.values) :]


def _curvature(mpec: Mpec, v: Array, objective: float, jacobian: Jacobian, columns: Array) -> float:
    """A second difference of the objective. It gives the objective a scale where its gradient vanishes."""
    length = SETTINGS.curvature_step
    moved = np.clip(v + length * columns * generic_vector(len(v)), mpec.lower, mpec.upper)
    linear_model = objective + (jacobian @ (moved - v))[-1]
    error = abs(mpec.values(moved)[-1] - linear_model)
    return float(error / length**2) if np.isfinite(error) else 0.0
