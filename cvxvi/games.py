"""Games and saddle functions as variational inequalities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.atoms.gradient import grad
from cvxvi.errors import ModelError
from cvxvi.model import costs, tree
from cvxvi.model.lowering import value_of
from cvxvi.problem import Problem


class Game(Problem):
    """A Problem that also knows each player's cost."""

    def __init__(self, players: Mapping[Any, Any], constraints: Any) -> None:
        if not isinstance(players, Mapping) or not players:
            raise ModelError(
                f"A game needs {{variable: cost}} for each player, but got {tree.show(players)}."
            )
        self._players = {key: costs.Player(_owned(key), cost) for key, cost in players.items()}
        owned = [variable for player in self._players.values() for variable in player.variables]
        ids = {id(variable) for variable in owned}
        if len(ids) < len(owned):
            twice = next(v for v in owned if sum(v is other for other in owned) > 1)
            raise ModelError(f"The variable {twice.name()} belongs to two players.")
        for player in self._players.values():
            if strays := [variable for variable in tree.variables([player.cost]) if id(variable) not in ids]:
                raise ModelError(
                    f"The cost {tree.show(player.cost)} reads the variable {strays[0].name()}, which no "
                    "player controls. Give it to a player, or make it a Parameter."
                )
        everyone = self._players.values()
        super().__init__(
            {variable: grad(player.smooth, variable) for player in everyone for variable in player.variables},
            sum(player.nonsmooth for player in everyone),
            [constraints, [player.domain() for player in everyone]],
        )

    def deviation_gains(self) -> dict[Any, float]:
        """How much each player could cut its cost by moving alone, at the variables' values.

        All are zero, to the solver's accuracy, at an equilibrium. A gain is infinite if the cost has no
        minimum. The best reply is a stationary point, so it is the true one when the cost is convex in the
        player's own variables.
        """
        values = {}
        for variable in self.variables():
            if (value := tree.leaf_value(variable)) is None:
                raise ModelError(f"The variable {variable.name()} has no value. Solve first, or give it one.")
            values[id(variable)] = tree.as_array(value)
        size = 1 + max(abs(value).max() for value in values.values())
        for constraint in self.constraints:
            sides = max(abs(tree.as_array(side.value)).max() for side in constraint.args)
            if np.max(constraint.violation()) > 1e-6 * (size + sides):
                raise ModelError(f"The variables' values break the constraint {tree.show(constraint)}.")
        return {key: self._gain(player, values) for key, player in self._players.items()}

    def _gain(self, player: costs.Player, values: dict[int, np.ndarray]) -> float:
        own = {id(variable) for variable in player.variables}
        rivals = {id(variable) for variable in self.F} - own
        copies = {id(v): costs.copy_of(v) for v in self.variables() if id(v) not in rivals}
        swaps = {**copies, **{key: cp.Constant(values[key]) for key in rivals}}
        kept = [c for c in self.constraints if any(id(v) in copies for v in tree.variables([c]))]
        smooth = tree.substitute(player.smooth, swaps)
        reply = Problem(
            {copies[key]: grad(smooth, copies[key]) for key in own},
            tree.substitute(player.nonsmooth, swaps),
            [tree.substitute(constraint, swaps) for constraint in kept],
        )
        reply._model.instance().conflict.clear()  # the present point is feasible, so any is rounding
        result = reply.solve(x0={copies[key]: values[key] for key in own})
        if result.status == cp.UNBOUNDED:
            return np.inf
        if result.status == cp.INFEASIBLE:  # by rounding again: the others leave no room to move
            return 0.0
        moved = {**values, **{key: result[copies[key]] for key in own}}
        return max((value_of(player.cost, values) - value_of(player.cost, moved)).item(), 0.0)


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
    f = tree.as_scalar(f, "f")
    keys = [_owned(side) for side in (minimize, maximize)]
    if shared := [variable for variable in keys[0] if any(variable is other for other in keys[1])]:
        raise ModelError(f"The variable {shared[0].name()} is in both minimize and maximize.")
    low, high = (side[0] if len(side) == 1 else side for side in keys)
    return Game({low: f, high: -f}, constraints)


def _owned(key: Any) -> tuple[cp.Variable, ...]:
    variables = tuple(key) if isinstance(key, Iterable) and not isinstance(key, cp.Expression) else (key,)
    if not variables or not all(isinstance(variable, cp.Variable) for variable in variables):
        raise ModelError(f"A player is a cp.Variable or several of them, but got {tree.show(key)}.")
    return variables
