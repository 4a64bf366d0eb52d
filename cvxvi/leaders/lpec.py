"""The linear program with equilibrium constraints (LPEC) that models the leader's problem at a point.

    minimise ∇f·d  subject to  v + d within its bounds,  c + ∇c d feasible,  w + d ⟂ H + ∇H d,  |d| <= Δ.

A feasible point is B-stationary, a local optimum to first order, just if d = 0 solves this for a small
radius Δ (Luo, Pang and Ralph, 1996). A pair whose two sides can both become zero within the radius takes a
binary variable, so the LPEC is a mixed-integer linear program. For a larger Δ it proposes a step.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.mpec import AT_LOWER, AT_UPPER, INTERIOR
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS

# HiGHS has absolute tolerances of 1e-6 and 1e-7 on the cost. This factor puts them below any `tol`.
_COST_FACTOR = 1e5


@dataclass(frozen=True)
class LpecStep:
    """The solution of an LPEC.

    Attributes:
        v: The point that the step leads to.
        piece: The piece that holds it, in the linear model.
        rate: A bound on the fall of the scaled objective in the linear model, divided by the radius.
    """

    v: Array
    piece: Array
    rate: float


@dataclass
class _Side:
    """The pairs' conditions at their lower bounds or, with signs reversed, at their upper bounds.

    With g the distance from the bound and r = sign·H, the condition is that r > 0 only where g = 0.
    """

    sign: int
    gap: Array  # g at the point
    residual: Array  # r at the point
    is_held: Array  # r stays positive throughout the trust region, so w stays at the bound
    choices: Array  # the indices of the other pairs in which g can be zero and r can be positive


def steepest_descent(point: LeaderPoint) -> LpecStep | None:
    """The LPEC with a radius so small that it sees only what is active. Its rate tests stationarity."""
    return _Lpec(point, SETTINGS.active, multiplier_ratio=1.0).solve()


def trust_region_step(point: LeaderPoint, radius: float) -> LpecStep | None:
    """The LPEC with this radius, and a larger one for the multipliers if that is affordable."""
    for multiplier_ratio in (SETTINGS.multiplier_ratio, 1.0):
        lpec = _Lpec(point, radius, multiplier_ratio)
        if lpec.binaries <= SETTINGS.max_binaries:
            return lpec.solve()
    return None


class _Lpec:
    """The unknowns are d / Δ in scaled variables, the extra ones of a low-rank Jacobian, and the binaries."""

    def __init__(self, point: LeaderPoint, radius: float, multiplier_ratio: float) -> None:
        self._point = point
        self._radius = radius
        self._jacobian, self._definitions = point.sparse_jacobian()
        self._radii = np.where(point.mpec.is_multiplier, multiplier_ratio, 1.0)
        self._values = self._in_radii(point.scaled_values)
        self._largest_change = abs(point.jacobian) @ self._radii
        self._above_lower = self._in_radii(point.above_lower)
        self._below_upper = self._in_radii(point.below_upper)
        self._sides = [self._side(AT_LOWER, self._above_lower), self._side(AT_UPPER, self._below_upper)]
        self._continuous = self._jacobian.shape[1]
        self.binaries = sum(len(side.choices) for side in self._sides)

    def _in_radii(self, scaled: Array) -> Array:
        """What counts as active becomes exactly zero, so that d = 0 is feasible."""
        return np.where(abs(scaled) <= SETTINGS.active, 0.0, scaled / self._radius)

    def _side(self, sign: int, gaps: Array) -> _Side:
        pairs = self._point.mpec.pairs
        gap = gaps[:pairs]
        residual = sign * self._values[:pairs]
        change = self._largest_change[:pairs]
        is_fixed = self._point.mpec.lower[:pairs] == self._point.mpec.upper[:pairs]
        is_held = is_fixed | ((residual > 0) & (residual >= change))
        has_choice = ~is_held & (gap <= self._radii[:pairs]) & (residual + change > 0)
        return _Side(sign, gap, residual, is_held, np.flatnonzero(has_choice))

    def solve(self) -> LpecStep | None:
        """None if HiGHS finds no solution."""
        mpec = self._point.mpec
        mpec.clock.check()
        gradient = self._jacobian[[-1]].toarray().ravel()
        cost = np.concatenate([_COST_FACTOR * gradient, np.zeros(self.binaries)])
        is_binary = np.arange(len(cost)) >= self._continuous
        answer = milp(
            cost,
            integrality=is_binary.astype(int),
            bounds=self._bounds(),
            constraints=[*self._linear_rows(), *self._disjunctions()],
            options={"node_limit": SETTINGS.max_nodes, "time_limit": mpec.clock.seconds_left},
        )
        if answer.x is None:
            return None
        least_cost = answer.fun if answer.mip_dual_bound is None else min(answer.fun, answer.mip_dual_bound)
        move = self._radius * self._point.columns * answer.x[: mpec.size]
        v = np.clip(self._point.v + move, mpec.lower, mpec.upper)
        return LpecStep(v, self._piece(answer.x[is_binary]), max(0.0, -least_cost / _COST_FACTOR))

    def _bounds(self) -> Bounds:
        lower = -np.minimum(self._radii, self._above_lower)
        upper = np.minimum(self._radii, self._below_upper)
        held = np.flatnonzero(self._sides[0].is_held | self._sides[1].is_held)
        lower[held] = 0.0
        upper[held] = 0.0
        unlimited = np.full(self._definitions.shape[0], np.inf)
        return Bounds(
            np.concatenate([lower, -unlimited, np.zeros(self.binaries)]),
            np.concatenate([upper, unlimited, np.ones(self.binaries)]),
        )

    def _linear_rows(self) -> list[LinearConstraint]:
        """The leader's constraints, the signs that H must keep, and the extra unknowns' definitions."""
        mpec = self._point.mpec
        limits = []
        for side in self._sides:
            may_be_positive = side.is_held.copy()
            may_be_positive[side.choices] = True
            limits.append(np.where(may_be_positive, np.inf, 0.0))
        lower = np.concatenate([-limits[1], np.zeros(len(mpec.is_equality))])
        upper = np.concatenate([limits[0], np.where(mpec.is_equality, 0.0, np.inf)])
        values = self._values[:-1]
        return [
            LinearConstraint(self._padded(self._jacobian[:-1]), lower - values, upper - values),
            LinearConstraint(self._padded(self._definitions), 0.0, 0.0),
        ]

    def _disjunctions(self) -> list[LinearConstraint]:
        """For each choice a binary y, with g <= G(1 - y) and r <= Ry. G and R bound g and r in the region."""
        width = self._continuous + self.binaries
        identity = sp.eye_array(width, format="csr")
        constraints = []
        first_binary = self._continuous
        for side in self._sides:
            at = side.choices
            y = identity[first_binary + np.arange(len(at))]
            first_binary += len(at)
            largest_gap = side.gap[at] + self._radii[at]
            largest_residual = side.residual[at] + self._largest_change[at]
            gap_rows = side.sign * identity[at] + sp.diags_array(largest_gap) @ y
            residual_rows = (
                side.sign * self._padded(self._jacobian[at]) - sp.diags_array(largest_residual) @ y
            )
            constraints.append(LinearConstraint(gap_rows, ub=self._radii[at]))
            constraints.append(LinearConstraint(residual_rows, ub=-side.residual[at]))
        return constraints

    def _padded(self, rows: sp.csr_array) -> sp.csr_array:
        """The rows, with zero columns for the binaries."""
        shape = rows.shape[0], self._continuous + self.binaries
        return sp.csr_array((rows.data, rows.indices, rows.indptr), shape=shape)

    def _piece(self, binaries: Array) -> Array:
        piece = np.full(self._point.mpec.pairs, INTERIOR)
        of_each_side = np.split(np.round(binaries) == 1, [len(self._sides[0].choices)])
        for side, is_chosen in zip(self._sides, of_each_side, strict=True):
            piece[side.is_held] = side.sign
            piece[side.choices[is_chosen]] = side.sign
        return piece
