"""Local minimisation over the followers' unknowns and the Parameters together, by SLSQP.

The followers' conditions are constraints here, so they need not be solvable at every trial point, and among
several replies the leader gets the one that it likes best. Complementarity is handled in two ways. Scholtes's
relaxation (2001) allows slack times multiplier up to t, and lowers t. On a piece, each pair has one of its
sides fixed at zero, which leaves an ordinary smooth program.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds

from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.mpec import Region
from cvxvi.leaders.optimisers import slsqp
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS
from cvxvi.tolerances import EPSILON


def minimise_on_piece(start: LeaderPoint, piece: Array) -> LeaderPoint | None:
    """A local minimiser on the piece, or None if no feasible point is found."""
    program = _Program(start, start.mpec.region_of(piece))
    end = start.moved_to(program.project(program.solve(start.v, accuracy=EPSILON)))
    return end if end is not None and end.is_feasible else None


def minimise_by_relaxation(start: LeaderPoint, first: int) -> LeaderPoint | None:
    """Follow the relaxations from number `first` on, until one of them leads to a feasible piece."""
    mpec = start.mpec
    v = start.v
    for t in SETTINGS.relaxations[first:]:
        program = _Program(start, mpec.relaxed_region(), t)
        v = program.solve(v, accuracy=SETTINGS.relaxation_accuracy * t)
        if program.violation(v) > np.sqrt(t):
            return None  # The next relaxation is tighter, so it would fail too.
        if t <= SETTINGS.identifying_relaxation:
            relaxed = start.moved_to(v)
            end = None if relaxed is None else minimise_on_piece(relaxed, relaxed.piece)
            if end is not None:
                return end
    return None


class _Program:
    """The leader's problem over a region, in the scaled variables y that the region leaves free.

    With a relaxation t, there are the further constraints (w - b)·H <= t, for each finite bound b of w.
    """

    def __init__(self, scaling: LeaderPoint, region: Region, relaxation: float | None = None) -> None:
        mpec = scaling.mpec
        self._scaling = scaling
        self._region = region
        self._free = np.flatnonzero(region.lower < region.upper)
        self._columns = scaling.columns[self._free]
        self._rows = np.flatnonzero(np.isfinite(region.row_lower) | np.isfinite(region.row_upper))
        self._signs = np.where(np.isfinite(region.row_lower[self._rows]), 1.0, -1.0)
        self._relaxation = relaxation or 0.0

        can_move = (mpec.lower < mpec.upper)[: mpec.pairs] & (relaxation is not None)
        bounds = np.stack([mpec.lower, mpec.upper])[:, : mpec.pairs]
        sides, self._pairs = np.nonzero(np.isfinite(bounds) & can_move)
        self._pair_bounds = bounds[sides, self._pairs]

        is_equation = (region.row_lower == region.row_upper)[self._rows]
        self._is_equality = np.concatenate([is_equation, np.zeros(len(self._pairs), dtype=bool)])

    def solve(self, v: Array, accuracy: float) -> Array:
        bounds = Bounds(self._scaled(self._region.lower), self._scaled(self._region.upper))
        start = np.clip(self._scaled(v), bounds.lb, bounds.ub)
        if not len(start):
            return self._unscaled(start)
        return self._unscaled(slsqp(self._values, self._jacobian, start, bounds, self._is_equality, accuracy))

    def violation(self, v: Array) -> float:
        slacks = self._values(self._scaled(v))[:-1]
        return float(np.where(self._is_equality, abs(slacks), -slacks).max(initial=0.0))

    def project(self, v: Array) -> Array:
        """Meet the active bounds and constraints to rounding error, by Gauss-Newton steps.

        The followers may have no feasible point at all just beyond an active constraint.
        """
        y = self._scaled(v)
        is_at_bound = np.zeros(len(y), dtype=bool)
        for bound in (self._scaled(self._region.lower), self._scaled(self._region.upper)):
            is_near = abs(y - bound) <= SETTINGS.feasibility
            y[is_near] = bound[is_near]
            is_at_bound |= is_near
        active = np.flatnonzero(self._is_equality | (self._values(y)[:-1] <= SETTINGS.feasibility))
        for _ in range(SETTINGS.projection_steps):
            matrix = self._jacobian(y)[active][:, ~is_at_bound]
            y[~is_at_bound] -= np.linalg.lstsq(matrix, self._values(y)[active], SETTINGS.rank_tolerance)[0]
        return self._unscaled(y)

    def _scaled(self, v: Array) -> Array:
        return v[self._free] / self._columns

    def _unscaled(self, y: Array) -> Array:
        v = self._region.lower.copy()
        v[self._free] = y * self._columns
        return np.clip(v, self._region.lower, self._region.upper)

    def _gaps(self, v: Array) -> Array:
        return (v[self._pairs] - self._pair_bounds) / self._scaling.columns[self._pairs]

    def _values(self, y: Array) -> Array:
        v = self._unscaled(y)
        values = self._scaling.mpec.values(v) / self._scaling.rows
        values[-1] -= self._scaling.scaled_values[-1]
        products = self._gaps(v) * values[self._pairs]
        stacked = np.concatenate([self._signs * values[self._rows], self._relaxation - products, values[-1:]])
        if not np.isfinite(stacked).all():
            stacked[:-1] = 0.0
            stacked[-1] = SETTINGS.undefined_value
        return stacked

    def _jacobian(self, y: Array) -> Array:
        mpec = self._scaling.mpec
        v = self._unscaled(y)
        rows = self._scaling.rows
        jacobian = mpec.jacobian(v).dense() * self._scaling.columns / rows[:, None]
        of_products = self._gaps(v)[:, None] * jacobian[self._pairs]
        if len(self._pairs):
            of_products[np.arange(len(self._pairs)), self._pairs] += (mpec.values(v) / rows)[self._pairs]
        stacked = np.vstack([self._signs[:, None] * jacobian[self._rows], -of_products, jacobian[-1:]])
        return np.nan_to_num(stacked[:, self._free], posinf=0.0, neginf=0.0)
