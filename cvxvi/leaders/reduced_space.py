"""Local minimisation over the Parameters alone, which serves followers of any size.

This is the implicit programming approach (Outrata, Kočvara and Zowe, 1998). On a piece, the equations
H_I(w, p) = 0 of the interior pairs I make w a smooth function of p. One method here solves the followers at
each trial point, so it crosses pieces freely, but it stalls at a kink. The other stays on one piece, whose
limits are its constraints, so it finds an optimum on a kink exactly.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.followers import Followers
from cvxvi.leaders.mpec import INTERIOR
from cvxvi.leaders.optimisers import StopOptimiser, lbfgsb, remembered, slsqp
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS
from cvxvi.linalg.lu import lu
from cvxvi.tolerances import EPSILON, ROUNDING


def minimise_across_pieces(
    start: LeaderPoint, followers: Followers, report: Callable[[LeaderPoint], object]
) -> LeaderPoint | None:
    """The best feasible point that a quasi-Newton method meets, from an equilibrium of the followers.

    Each improvement is reported at once, since a time limit may end the method.
    """
    return _AcrossPieces(start, followers, report).solve()


def minimise_within_piece(start: LeaderPoint, piece: Array) -> Array:
    """The v at which SLSQP ends on the piece. The caller must test it."""
    return _WithinPiece(start, piece).solve()


class _ImplicitFunction:
    """The linearised equations of the interior pairs: dw_I/dp = -(∂H_I/∂w_I)⁻¹ ∂H_I/∂p.

    Args:
        jacobian: That of the MPEC's scaled values.
        interior: The indices I.
        pairs: The length of w.
    """

    def __init__(self, jacobian: Jacobian, interior: Array, pairs: int) -> None:
        height, size = jacobian.shape
        self._matrix = jacobian.lifted()
        extras = np.arange(self._matrix.shape[0] - height)  # the unknowns and equations of low-rank terms
        self._interior = interior
        self._unknowns = np.concatenate([interior, size + extras])
        self._parameters = np.arange(pairs, size)
        self._equations = self._matrix[np.concatenate([interior, height + extras])]
        shift = SETTINGS.regularisation * sp.eye_array(len(self._unknowns))
        self._factors = lu(sp.csr_array(self._equations[:, self._unknowns] + shift))

    def newton_step(self, values: Array) -> Array:
        residual = np.zeros(len(self._unknowns))
        residual[: len(self._interior)] = values[self._interior]
        return -self._factors.solve(residual)[: len(self._interior)]

    def forward(self, rows: Array) -> tuple[Array, Array]:
        """dw_I/dp, and the total derivatives of these rows, with one solve for each Parameter."""
        response = -self._factors.solve(self._equations[:, self._parameters].toarray())
        outputs = self._matrix[rows]
        total = outputs[:, self._parameters].toarray() + outputs[:, self._unknowns] @ response
        return response[: len(self._interior)], total

    def adjoint(self, rows: Array) -> Array:
        """The total derivatives of these rows, with one solve for each row."""
        outputs = self._matrix[rows]
        adjoints = self._factors.solve(outputs[:, self._unknowns].toarray().T, transposed=True)
        return outputs[:, self._parameters].toarray() - (self._equations[:, self._parameters].T @ adjoints).T


def _interior_pairs(point: LeaderPoint, piece: Array) -> Array:
    can_move = (point.mpec.lower < point.mpec.upper)[: point.mpec.pairs]
    return np.flatnonzero((piece == INTERIOR) & can_move)


def _scaled_parameters(point: LeaderPoint) -> tuple[Array, Bounds]:
    mpec = point.mpec
    columns = point.columns[mpec.pairs :]
    bounds = Bounds(mpec.lower[mpec.pairs :] / columns, mpec.upper[mpec.pairs :] / columns)
    return point.parameters / columns, bounds


class _AcrossPieces:
    """c and f as functions of the scaled Parameters y, with the followers solved at each y."""

    def __init__(
        self, start: LeaderPoint, followers: Followers, report: Callable[[LeaderPoint], object]
    ) -> None:
        self._mpec = start.mpec
        self._start = start
        self._followers = followers
        self._report = report
        self._last = start
        self._best = start if start.is_feasible else None
        self._solves = 0
        self._failures = 0
        self._columns = start.columns[self._mpec.pairs :]
        # The first step of a quasi-Newton method is the gradient, so the gradient is scaled to length one.
        gradient = self._total_derivatives(start)[-1] * self._columns
        self._rows = start.rows[self._mpec.pairs :].copy()
        self._rows[-1] = max(float(np.linalg.norm(gradient)), SETTINGS.active * start.objective_scale)
        self._reply = remembered(self._solve_followers)

    def solve(self) -> LeaderPoint | None:
        y, bounds = _scaled_parameters(self._start)
        with contextlib.suppress(StopOptimiser):
            if len(self._mpec.is_equality):
                slsqp(self._values, self._jacobian, y, bounds, self._mpec.is_equality, ROUNDING)
            else:
                lbfgsb(self._values, self._jacobian, y, bounds, ROUNDING)
        return self._best

    def _solve_followers(self, y: Array) -> LeaderPoint | None:
        self._solves += 1
        if self._solves > SETTINGS.max_iterations or self._failures > SETTINGS.max_failures:
            raise StopOptimiser
        v = np.concatenate([self._last.v[: self._mpec.pairs], y * self._columns])
        point = self._followers.reply(np.clip(v, self._mpec.lower, self._mpec.upper))
        if point is None:
            self._failures += 1
            return None
        self._last = point
        if point.is_feasible and (self._best is None or point.objective < self._best.objective):
            self._best = point
            self._report(point)
        return point

    def _values(self, y: Array) -> Array:
        point = self._reply(y)
        if point is None:
            return np.append(np.zeros(len(self._rows) - 1), SETTINGS.undefined_value)
        values = point.values[self._mpec.pairs :].copy()
        values[-1] -= self._start.objective
        return values / self._rows

    def _jacobian(self, y: Array) -> Array:
        return self._total_derivatives(self._reply(y) or self._last) * self._columns / self._rows[:, None]

    def _total_derivatives(self, point: LeaderPoint) -> Array:
        """Of c and f in p, in the user's units."""
        pairs = self._mpec.pairs
        implicit = _ImplicitFunction(point.jacobian, _interior_pairs(point, point.piece), pairs)
        scaled = implicit.adjoint(np.arange(pairs, len(point.values)))
        return point.rows[pairs:, None] * scaled / point.columns[pairs:]


class _WithinPiece:
    """The piece's inequalities, c and f as functions of the scaled Parameters y.

    The inequalities are the bounds of the interior w, and the signs of H in the other pairs.
    """

    def __init__(self, start: LeaderPoint, piece: Array) -> None:
        mpec = start.mpec
        region = mpec.region_of(piece)
        self._start = start
        self._v = np.clip(start.v, region.lower, region.upper)
        self._interior = _interior_pairs(start, piece)

        bounds = np.stack([mpec.lower, mpec.upper])[:, self._interior]
        sides, self._bounded = np.nonzero(np.isfinite(bounds))
        self._bounds = bounds[sides, self._bounded]
        self._bound_signs = np.where(sides == 0, 1.0, -1.0)

        has_sign = np.isfinite(region.row_lower) != np.isfinite(region.row_upper)
        held = np.flatnonzero(has_sign[: mpec.pairs])
        self._rows = np.concatenate([held, np.arange(mpec.pairs, len(start.values))])
        self._row_signs = np.concatenate([piece[held], np.ones(len(mpec.is_equality) + 1)])
        self._is_equality = np.concatenate([np.zeros(len(sides) + len(held), dtype=bool), mpec.is_equality])
        self._state = remembered(self._solve_equations)
        self._solves = 0

    def solve(self) -> Array:
        y, bounds = _scaled_parameters(self._start)
        y = slsqp(self._values, self._jacobian, y, bounds, self._is_equality, EPSILON)
        self._solves = 0
        state = self._state(y)
        v = self._start.v if state is None else state[0]
        return np.clip(v, self._start.mpec.lower, self._start.mpec.upper)

    def _solve_equations(self, y: Array) -> tuple[Array, _ImplicitFunction] | None:
        """Newton's method on H_I = 0, from the last solution. None if it does not converge."""
        self._solves += 1
        if self._solves > SETTINGS.max_piece_solves:
            raise StopOptimiser
        start = self._start
        mpec = start.mpec
        v = self._v.copy()
        v[mpec.pairs :] = y * start.columns[mpec.pairs :]
        for _ in range(SETTINGS.newton_steps):
            values = mpec.values(v) / start.rows
            if not np.isfinite(values).all():
                return None
            jacobian = mpec.jacobian(v).scaled(1 / start.rows, start.columns)
            implicit = _ImplicitFunction(jacobian, self._interior, mpec.pairs)
            v[self._interior] += start.columns[self._interior] * implicit.newton_step(values)
            if abs(values[self._interior]).max(initial=0.0) <= SETTINGS.feasibility:
                self._v = v
                return v, implicit
        return None

    def _values(self, y: Array) -> Array:
        state = self._state(y)
        if state is None:
            return np.append(np.zeros(len(self._is_equality)), SETTINGS.undefined_value)
        start = self._start
        v = state[0]
        at = self._interior[self._bounded]
        gaps = self._bound_signs * (v[at] - self._bounds) / start.columns[at]
        values = start.mpec.values(v) / start.rows
        values[-1] -= start.scaled_values[-1]
        return np.concatenate([gaps, self._row_signs * values[self._rows]])

    def _jacobian(self, y: Array) -> Array:
        state = self._state(y)
        if state is None:
            return np.zeros((len(self._is_equality) + 1, len(y)))
        of_interior, of_rows = state[1].forward(self._rows)
        return np.vstack(
            [self._bound_signs[:, None] * of_interior[self._bounded], self._row_signs[:, None] * of_rows]
        )
