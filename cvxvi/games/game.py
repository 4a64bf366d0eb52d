"""Games and saddle functions as variational inequalities."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp

from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.entries import entries_of
from cvxvi.errors import ModelError
from cvxvi.games import players
from cvxvi.games.conditions import conditions
from cvxvi.games.deviation import Deviations
from cvxvi.model import printing
from cvxvi.model.declaration import as_constraints
from cvxvi.model.instance import Instance
from cvxvi.model.model import Model
from cvxvi.problem import Problem


class Game(Problem):
    """A Problem that also knows each player's cost."""

    def __init__(self, objectives: Mapping[Any, Any], constraints: Any) -> None:
        self._players, self._cover = players.read(objectives)
        self._conditions = conditions(self._players, self._cover, as_constraints(constraints))
        self._declare(self._conditions.declaration)

    def _compile(self) -> Model:
        return Model(
            self._reformulation.declaration,
            [self._players[index].pieces for index in self._conditions.direct],
        )

    def _instance(self) -> Instance:
        instance = super()._instance()
        if self._conditions.states is not None:
            self._conditions.states.check()
        return instance

    def _expressions(self) -> list[Any]:
        return [*super()._expressions(), *(part for p in self._players for part in (p.cost, *p.parts))]

    def _keys(self) -> list[cp.Variable]:
        return list(self._cover.owners)

    def _deviations(self) -> Deviations:
        return Deviations(self, self._players, self._cover, self._conditions.states)

    @property
    def constraints(self) -> list[cp.Constraint]:
        return [*self._declaration.constraints, *self._reformulation.domain_bounds]

    def deviation_gains(self) -> dict[Any, float]:
        """How much each player could improve its objective by moving alone, at the variables' values.

        All are zero at an equilibrium. The states follow the player's move, and what is `given` does not. A
        gain is infinite if the player's problem is unbounded. If a cost is not known to be convex in its
        player's own variables, the search is wider, but it may still miss a gain. A cost that is seen to
        curve down gives a `NonMonotoneWarning`.
        """
        deviations = self._deviations()
        return _ByPlayer((player.key, deviations.gain(index)) for index, player in enumerate(self._players))

    def __str__(self) -> str:
        goals = [(p.name, "maximises" if p.maximises else "minimises", p.objective) for p in self._players]
        return printing.describe_game(goals, self._declaration)


class _ByPlayer(dict[Any, float]):
    """`q[0]` is a new object each time that it is written, so such a key is found by its entries."""

    def __missing__(self, key: Any) -> float:
        if not hasattr(self, "_by_entries"):
            self._by_entries = {_entries(known): known for known in self}
        if _entries(key) not in self._by_entries:
            raise KeyError(key)
        return self[self._by_entries[_entries(key)]]


def _entries(key: Any) -> frozenset[Any]:
    pieces = [entries_of(part) for part in players.parts_of(key)]
    return frozenset(piece and (piece[0].id, piece[1].tobytes()) for piece in pieces)


def nash(costs: Mapping[Any, Any], constraints: Any = ()) -> Game:
    """The Problem whose solution is a Nash equilibrium.

    Args:
        costs: Maps each player to its scalar cost, `cp.Minimize(cost)` or `cp.Maximize(profit)`. A player is
            a variable, an entry or a slice of one, or a tuple of those.
        constraints: A constraint binds its variables that stand outside `given`. Players who share one face
            the same price, its dual. Affine equalities may define states, which costs read and nobody owns.

    Raises:
        ModelError: If a nonsmooth term is not convex in its player's own variables, or the equalities do not
            determine a state.
    """
    return Game(costs, constraints)


def saddle(f: Any, minimize: Any, maximize: Any, constraints: Any = ()) -> Game:
    """The Problem whose solution is a saddle point of f, convex in `minimize` and concave in `maximize`."""
    f = as_scalar(f, "f")
    keys = [players.parts_of(side) for side in (minimize, maximize)]
    if shared := [part for part in keys[0] if any(part is other for other in keys[1])]:
        raise ModelError(f"The variable {shared[0]} is in both minimize and maximize.")
    low, high = (side[0] if len(side) == 1 else side for side in keys)
    return Game({low: f, high: cp.Maximize(f)}, constraints)
