"""Local minimisation over the Parameters alone, with the followers solved at each trial point.

This is the implicit programming approach (Outrata, Kočvara and Zowe, 1998). It serves followers of any size.
The gradient is that of the piece on which the followers' solution lies, so at a kink it is one-sided.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.followers import Followers
from cvxvi.leaders.mpec import INTERIOR
from cvxvi.leaders.optimisers import lbfgsb, remembered, slsqp
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS
from cvxvi.linalg.lu import lu
from cvxvi.tolerances import ROUNDING


def minimise_over_parameters(
    start: LeaderPoint, followers: Followers, report: Callable[[LeaderPoint], object]
) -> LeaderPoint | None:
    """The best feasible point that a quasi-Newton method meets, from a point at the followers' equilibrium.

    Each improvement is reported at once, since a time limit may end the method.
    """
    return _Program(start, followers, report).solve()


def reduced_jacobian(point: LeaderPoint) -> Array:
    """The total derivatives of the scaled c and f in the scaled Parameters, by the adjoint method.

    With I the pairs whose equation H = 0 holds on the piece, dw_I/dp = -(∂H_I/∂w_I)⁻¹ ∂H_I/∂p.
    """
    mpec = point.mpec
    jacobian, definitions = point.sparse_jacobian()
    interior = np.flatnonzero(point.piece == INTERIOR)
    unknowns = np.concatenate([interior, np.arange(mpec.size, jacobian.shape[1])])
    equations = sp.vstack([jacobian[interior], definitions], format="csc")
    outputs = jacobian[mpec.pairs :]
    parameters = slice(mpec.pairs, mpec.size)
    partial = outputs[:, parameters].toarray()
    if not len(unknowns):
        return partial
    matrix = equations[:, unknowns] + SETTINGS.regularisation * sp.eye_array(len(unknowns))
    adjoints = lu(sp.csr_array(matrix)).solve(outputs[:, unknowns].toarray().T, transposed=True)
    return partial - (equations[:, parameters].T @ adjoints).T


class _Program:
    """The leader's problem in the scaled Parameters y."""

    def __init__(
        self, start: LeaderPoint, followers: Followers, report: Callable[[LeaderPoint], object]
    ) -> None:
        self._report = report
        self._followers = followers
        self._start = start
        self._last = start
        self._best = start if start.is_feasible else None
        self._columns = start.columns[start.mpec.pairs :]
        # The first step of a quasi-Newton method is the gradient, so the gradient is scaled to length one.
        self._rows = start.rows[start.mpec.pairs :].copy()
        self._rows[-1] *= max(float(np.linalg.norm(reduced_jacobian(start)[-1])), SETTINGS.active)
        self._point = remembered(self._follow)

    def solve(self) -> LeaderPoint | None:
        mpec = self._start.mpec
        y = self._start.parameters / self._columns
        bounds = Bounds(mpec.lower[mpec.pairs :] / self._columns, mpec.upper[mpec.pairs :] / self._columns)
        if len(mpec.is_equality):
            slsqp(self._values, self._jacobian, y, bounds, mpec.is_equality, ROUNDING)
        else:
            lbfgsb(self._values, self._jacobian, y, bounds, ROUNDING)
        return self._best

    def _follow(self, y: Array) -> LeaderPoint | None:
        mpec = self._start.mpec
        v = np.concatenate([self._last.v[: mpec.pairs], y * self._columns])
        point = self._followers.reply(np.clip(v, mpec.lower, mpec.upper))
        if point is None:
            return None
        self._last = point
        if point.is_feasible and (self._best is None or point.objective < self._best.objective):
            self._best = point
            self._report(point)
        return point

    def _values(self, y: Array) -> Array:
        point = self._point(y)
        if point is None:
            return np.append(np.zeros(len(self._rows) - 1), SETTINGS.undefined_value)
        values = point.values[point.mpec.pairs :].copy()
        values[-1] -= self._start.objective
        return values / self._rows

    def _jacobian(self, y: Array) -> Array:
        point = self._point(y) or self._last
        pairs = point.mpec.pairs
        unscaled = point.rows[pairs:, None] * reduced_jacobian(point) / point.columns[pairs:]
        return unscaled * self._columns / self._rows[:, None]
