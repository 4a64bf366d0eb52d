"""The first best: what the leader would choose if it could dictate the followers' variables too.

The followers' constraints stay and their optimality is dropped. This is the high-point relaxation. If its
convex part is empty, the leader's problem is infeasible. Otherwise, Parameters that make the first best as
nearly an equilibrium as they can are a good start. Where some Parameters make it an equilibrium
exactly, they are the answer.
"""

from __future__ import annotations

from typing import TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from cvxvi.adapter import tree
from cvxvi.adapter.guards import quietly
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError, SolverError
from cvxvi.games.game import nash
from cvxvi.leaders.mpec import AT_LOWER, AT_UPPER, INTERIOR, Mpec
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS
from cvxvi.model.reformulation import necessary_constraints
from cvxvi.result import Result

Root = TypeVar("Root", cp.Expression, cp.Constraint)


class FirstBest:
    """The relaxation, with a variable for each of the leader's Parameters."""

    def __init__(self, mpec: Mpec) -> None:
        self._mpec = mpec
        leader = mpec.compiled.leader
        declared = leader.followers._declaration
        self._stand_ins: dict[int, cp.Expression] = {id(p): cp.Variable(p.shape) for p in leader.parameters}
        self._variables = [*declared.variables, *self._stand_ins.values()]
        constraints = map(self._in_variables, [*necessary_constraints(declared), *leader.constraints])
        self._constraints = [c for c in constraints if c is not None and c.is_dcp()]
        self._cost = self._in_variables(leader.cost)

    def _in_variables(self, root: Root) -> Root | None:
        """None if the root reads a dual, or if a Parameter stands where CVXPY needs a constant."""
        try:
            (copy,) = substitute_each([root], self._stand_ins)
        except (ValueError, TypeError, cp.DCPError):
            return None
        known = {id(variable) for variable in self._variables}
        return copy if all(id(variable) in known for variable in tree.variables([copy])) else None

    def infeasibility(self) -> Result | None:
        """The result that proves the constraints infeasible, if there is such a proof."""
        result = self._solve(cp.Constant(0.0))
        return result if result is not None and result.status == cp.INFEASIBLE else None

    def point(self, near: LeaderPoint) -> LeaderPoint | None:
        """The first best, with zero multipliers. What the relaxation does not read is as it is in `near`."""
        if self._cost is None:
            return None
        result = self._solve(self._cost)
        if result is None or result.status != cp.OPTIMAL:
            return None
        compiled = self._mpec.compiled
        v = np.where(self._mpec.is_multiplier, 0.0, near.v)
        read = {id(variable) for variable in tree.variables([self._cost, *self._constraints])}
        for subvector in compiled.model.layout.subvectors:
            if id(subvector.variable) in read:
                v[subvector.span] = subvector.pack(result[subvector.variable])
        for subvector in compiled.layout.subvectors:
            stand_in = self._stand_ins[id(subvector.variable)]
            if id(stand_in) in read:
                v[self._mpec.pairs :][subvector.span] = subvector.pack(result[stand_in])
        return near.moved_to(np.clip(v, self._mpec.lower, self._mpec.upper))

    def _solve(self, cost: cp.Expression) -> Result | None:
        variables = tree.variables([cost, *self._constraints])
        if not variables:
            return None
        seconds = max(self._mpec.clock.seconds_left, 0.0)
        try:
            with quietly():
                planner = nash({tuple(variables): cost}, self._constraints)
                return planner.solve(max_iters=1, time_limit=seconds, warm_start=False)
        except (ModelError, SolverError):
            return None


def supporting_point(target: LeaderPoint) -> Array | None:
    """The multipliers and Parameters that bring the target's variables nearest to an equilibrium.

    A linear program minimises the 1-norm of the errors in the linearised conditions. A variable at a bound,
    or the multiplier of a slack constraint, stays at its bound. Every other pair asks for H = 0.
    """
    mpec = target.mpec
    pairs = mpec.pairs
    H = target.scaled_values[:pairs]
    is_variable = ~mpec.is_multiplier[:pairs]
    at_lower = (target.above_lower[:pairs] <= SETTINGS.active) & (is_variable | (H > SETTINGS.active))
    at_upper = (target.below_upper[:pairs] <= SETTINGS.active) & (is_variable | (H < -SETTINGS.active))
    region = mpec.region_of(np.select([at_lower, at_upper], [AT_LOWER, AT_UPPER], INTERIOR))
    lower = (region.lower - target.v) / target.columns
    upper = (region.upper - target.v) / target.columns
    lower[:pairs][is_variable] = 0.0
    upper[:pairs][is_variable] = 0.0

    jacobian, definitions = target.sparse_jacobian()
    rows = jacobian.shape[0] - 1
    extras = definitions.shape[0]
    identity = sp.eye_array(rows + extras, rows)
    # The unknowns are the step, the extra ones of a low-rank Jacobian, and each row's excess and shortfall.
    matrix = sp.hstack([sp.vstack([jacobian[:-1], definitions]), identity, -identity], format="csr")
    values = target.scaled_values[:-1]
    answer = milp(
        np.concatenate([np.zeros(mpec.size + extras), np.ones(2 * rows)]),
        bounds=Bounds(
            np.concatenate([lower, np.full(extras, -np.inf), np.zeros(2 * rows)]),
            np.concatenate([upper, np.full(extras + 2 * rows, np.inf)]),
        ),
        constraints=LinearConstraint(
            matrix,
            np.pad(region.row_lower - values, (0, extras)),
            np.pad(region.row_upper - values, (0, extras)),
        ),
        options={"time_limit": max(mpec.clock.seconds_left, 0.0)},
    )
    if answer.x is None:
        return None
    return np.clip(target.v + target.columns * answer.x[: mpec.size], mpec.lower, mpec.upper)
