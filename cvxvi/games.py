"""Games and saddle functions as variational inequalities."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.copying import copy_variable, substitute
from cvxvi.adapter.guards import quietly
from cvxvi.adapter.solvers import SOLUTION_PRESENT
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.errors import ModelError, NonMonotoneWarning, SolverError, stacklevel
from cvxvi.model import costs
from cvxvi.model.curvature import curves_down
from cvxvi.model.gradient import grad
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import value_of
from cvxvi.model.model import Model
from cvxvi.problem import Problem
from cvxvi.result import Result

_FEASIBLE = 1e-6  # values that break a constraint by a smaller share may be a solver's answer
_NUDGE = 0.1  # the share by which a descent starts off a stationary point: far enough to leave it quickly
_DESCENT_ITERATIONS = 100  # a descent only has to show a gain, and need not converge


class Game(Problem):
    """A Problem that also knows each player's cost."""

    def __init__(self, players: Mapping[Any, Any], constraints: Any) -> None:
        if not isinstance(players, Mapping) or not players:
            raise ModelError(f"A game needs {{variable: cost}} for each player, but got {show(players)}.")
        self._players = {key: costs.Player(_owned(key), cost) for key, cost in players.items()}
        owned = [variable for player in self._players.values() for variable in player.variables]
        ids = {id(variable) for variable in owned}
        if len(ids) < len(owned):
            twice = next(v for v in owned if sum(v is other for other in owned) > 1)
            raise ModelError(f"The variable {twice.name()} belongs to two players.")
        for player in self._players.values():
            if strays := [variable for variable in tree.variables([player.cost]) if id(variable) not in ids]:
                raise ModelError(
                    f"The cost {show(player.cost)} reads the variable {strays[0].name()}, which no "
                    "player controls. Give it to a player, or make it a Parameter."
                )
        everyone = self._players.values()
        super().__init__(
            {variable: grad(player.smooth, variable) for player in everyone for variable in player.variables},
            sum(player.nonsmooth for player in everyone),
            [constraints, [player.domain() for player in everyone]],
        )

    def _compile(self) -> Model:
        return Model(self._spec, [player.variables for player in self._players.values()])

    def _expressions(self) -> list[Any]:
        parts = [part for p in self._players.values() for part in (p.cost, p.smooth, p.nonsmooth)]
        return [*super()._expressions(), *parts]

    def deviation_gains(self) -> dict[Any, float]:
        """How much each player could cut its cost by moving alone, at the variables' values.

        All are zero, to the solver's accuracy, at an equilibrium. A gain is infinite if the cost has no
        minimum. The search for a best reply is local, so it may miss a gain when the cost is not convex in
        the player's own variables. Evidence of that gives a `NonMonotoneWarning`.
        """
        values = {}
        for variable in self.variables():
            if (value := leaf_value(variable)) is None:
                raise ModelError(f"The variable {variable.name()} has no value. Solve first, or give it one.")
            values[id(variable)] = as_array(value)
        size = 1 + max(abs(value).max() for value in values.values())
        for constraint in self.constraints:
            sides = max(abs(as_array(side.value)).max() for side in constraint.args)
            if np.max(constraint.violation()) > _FEASIBLE * (size + sides):
                raise ModelError(f"The variables' values break the constraint {show(constraint)}.")
        return {key: self._gain(player, values) for key, player in self._players.items()}

    def _gain(self, player: costs.Player, values: dict[int, np.ndarray]) -> float:
        own = {id(variable) for variable in player.variables}
        rivals = {id(variable) for variable in self.F} - own
        copies = {id(v): copy_variable(v) for v in self.variables() if id(v) not in rivals}
        swaps = {**copies, **{key: cp.Constant(values[key]) for key in rivals}}
        kept = [c for c in self.constraints if any(id(v) in copies for v in tree.variables([c]))]
        smooth = substitute(player.smooth, swaps)
        reply = _Reply(
            {copies[key]: grad(smooth, copies[key]) for key in own},
            substitute(player.nonsmooth, swaps),
            [substitute(constraint, swaps) for constraint in kept],
        )
        start = {copies[key]: values[key] for key in own}
        with quietly():
            results = [reply.solve(x0=start)]
            points = [start, *({v: r[v] for v in start} for r in results if r.status in SOLUTION_PRESENT)]
            if is_bent := any(curves_down(reply._model.instance(), point) for point in points):
                results += _descents(reply, start)
        if is_bent:
            message = (
                f"The cost of {player.name} is not convex in its own variables, so a larger gain may have "
                "been missed. Check that it is a cost and not a profit."
            )
            warnings.warn(message, NonMonotoneWarning, stacklevel=stacklevel())
        elif results[0].status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            warnings.warn(f"The best reply of {player.name}: {results[0].message}", stacklevel=stacklevel())
        if results[0].status == cp.UNBOUNDED:
            return np.inf
        if results[0].status == cp.INFEASIBLE:  # by rounding again: the others leave no room to move
            return 0.0
        found = [result for result in results if result.status in SOLUTION_PRESENT]
        moves = [{key: result[copies[key]] for key in own} for result in found]
        now = value_of(player.cost, values).item()
        return max(0.0, *(now - value_of(player.cost, {**values, **move}).item() for move in moves))


class _Reply(Problem):
    """One player's problem, the others fixed. The present point is feasible, so a conflict is rounding."""

    def __init__(self, F: Any, phi: Any, constraints: Any) -> None:
        super().__init__(F, phi, constraints)
        self._model.instance().conflict.clear()

    def _audit(self, instance: Instance, result: Result, y: np.ndarray) -> None:
        """The others' values meet shared constraints only to the solver's accuracy, which is no fault."""


def _descents(reply: Problem, start: dict[cp.Variable, np.ndarray]) -> list[Result]:
    """Newton steps stop on a maximum too. The method alone goes downhill from a point near it."""
    rng, results = np.random.default_rng(0), []
    nudges = {
        v: _NUDGE * (abs(x) + (abs(x).max() or 1.0)) * rng.normal(size=x.shape) for v, x in start.items()
    }
    for side in (1, -1):
        x0 = {variable: variable.project(x + side * nudges[variable]) for variable, x in start.items()}
        with contextlib.suppress(SolverError):
            results.append(reply.solve(x0=x0, accelerate=False, max_iters=_DESCENT_ITERATIONS))
    return results


def nash(costs: Mapping[Any, Any], constraints: Any = ()) -> Game:
    """The Problem whose solution is the Nash equilibrium of a game in which each player minimises a cost.

    Args:
        costs: Maps each player's variable, or tuple of variables, to that player's scalar cost.
        constraints: The players' own and shared constraints. Shared ones give the variational equilibrium,
            in which all players face the same price, the constraint's dual.

    Raises:
        ModelError: If a nonsmooth term couples players, or is not convex.
    """
    return Game(costs, constraints)


def saddle(f: Any, minimize: Any, maximize: Any, constraints: Any = ()) -> Game:
    """The Problem whose solution is a saddle point of f, convex in `minimize` and concave in `maximize`."""
    f = as_scalar(f, "f")
    keys = [_owned(side) for side in (minimize, maximize)]
    if shared := [variable for variable in keys[0] if any(variable is other for other in keys[1])]:
        raise ModelError(f"The variable {shared[0].name()} is in both minimize and maximize.")
    low, high = (side[0] if len(side) == 1 else side for side in keys)
    return Game({low: f, high: -f}, constraints)


def _owned(key: Any) -> tuple[cp.Variable, ...]:
    variables = tuple(key) if isinstance(key, Iterable) and not isinstance(key, cp.Expression) else (key,)
    if not variables or not all(isinstance(variable, cp.Variable) for variable in variables):
        raise ModelError(
            f"A player is a cp.Variable or several of them, but got {show(key)}. Give each player "
            "whole Variable objects of its own."
        )
    return variables
