"""Games and saddle functions as variational inequalities."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp

from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.text import formula
from cvxvi.errors import ModelError
from cvxvi.games.budgets import warn_of_partly_given_price
from cvxvi.games.conditions import optimality_conditions
from cvxvi.games.deviation import Deviations
from cvxvi.games.players import Objective, PlayerKey, parts_of, read_players
from cvxvi.model import printing
from cvxvi.model.declaration import as_constraints
from cvxvi.model.instance import Instance
from cvxvi.model.model import Model
from cvxvi.problem import Problem

Constraints = cp.Constraint | Iterable[Any]  # One constraint, or any nesting of lists of them.


class Game(Problem):
    """A `Problem` that also knows each player's cost. `nash` and `saddle` return one.

    F holds each player's marginal costs in its own variables, and phi the nonsmooth terms of the costs.

    Args:
        objectives: As `costs` in `nash`.
        constraints: As in `nash`.

    Example:
        >>> x, y = cp.Variable(name="x"), cp.Variable(name="y")
        >>> cvxvi.nash({x: (x - y) ** 2, y: (y - 1) ** 2})
        Game(x, y; status=None)
    """

    def __init__(self, objectives: Mapping[Any, Objective], constraints: Constraints) -> None:
        self._players, self._ownership = read_players(objectives)
        self._conditions = optimality_conditions(self._players, self._ownership, as_constraints(constraints))
        self._declare(self._conditions.declaration)
        warn_of_partly_given_price(self._declaration.constraints)

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The declared constraints, and then the bounds that the costs' domains put on the variables.

        Example:
            >>> x = cp.Variable(name="x")
            >>> len(cvxvi.nash({x: x - cp.log(x)}, [x <= 5]).constraints)
            2
        """
        return [*self._declaration.constraints, *self._reformulation.domain_bounds]

    def deviation_gains(self) -> dict[PlayerKey, float]:
        """How much each player could improve its objective by moving alone from the variables' values.

        Player i's gain is fᵢ(x) - inf fᵢ(yᵢ, x₋ᵢ), over the yᵢ that satisfy the constraints and lie in the
        domain of fᵢ. The states follow the player's move, and what is `given` does not. If a cost is not
        known to be convex in its player's own variables, the search is wider, but it may still miss a gain.

        Returns:
            The gain of each player. All are zero at an equilibrium. A gain is infinite if the player's
            problem is unbounded.

        Raises:
            ModelError: If the values are missing, violate a constraint or a bound, or leave a cost undefined.

        Warns:
            NonMonotoneWarning: If a cost is seen to be non-convex in its player's own variables.

        Example:
            >>> q = cp.Variable(2, nonneg=True, value=[3, 1])
            >>> game = cvxvi.nash({q[i]: cp.Maximize((9 - cp.sum(q)) * q[i]) for i in range(2)})
            >>> round(game.deviation_gains()[q[1]], 6)
            4.0
        """
        deviations = self._deviations()
        return _ByPlayer((player.key, deviations.gain(index)) for index, player in enumerate(self._players))

    def _deviations(self) -> Deviations:
        return Deviations(self, self._players, self._ownership, self._conditions)

    def _compile(self) -> Model:
        pieces = [self._players[index].pieces for index in self._conditions.players_with_hessians]
        return Model(self._reformulation.declaration, pieces)

    def _instance(self) -> Instance:
        instance = super()._instance()
        if self._conditions.states is not None:
            self._conditions.states.check_parameters()
        return instance

    def _expressions(self) -> list[Any]:
        declared = [part for player in self._players for part in (player.cost, *player.parts)]
        return [*super()._expressions(), *declared]

    def _keys(self) -> list[cp.Variable]:
        return list(self._ownership.owners)

    def __str__(self) -> str:
        goals = [(p.name, "maximises" if p.maximises else "minimises", p.objective) for p in self._players]
        return printing.describe_game(goals, self._declaration)


class _ByPlayer(dict[PlayerKey, float]):
    """`q[0]` is a new object each time that it is written, so such a key is found by its entries."""

    @cached_property
    def _keys_by_entries(self) -> dict[Hashable, PlayerKey]:
        return {_entries(key): key for key in self}

    def __missing__(self, key: PlayerKey) -> float:
        entries = _entries(key)
        if entries not in self._keys_by_entries:
            raise KeyError(key)
        return self[self._keys_by_entries[entries]]

    def __repr__(self) -> str:
        """CVXPY's own `repr` of `q[0]` does not name it."""
        items = []
        for key, gain in self.items():
            names = ", ".join(map(formula, parts_of(key)))
            items.append(f"({names}): {gain}" if isinstance(key, tuple) else f"{names}: {gain}")
        return "{" + ", ".join(items) + "}"


def _entries(key: PlayerKey) -> Hashable:
    pieces = [entries_of(part) for part in parts_of(key)]
    return frozenset(None if piece is None else (piece[0].id, piece[1].tobytes()) for piece in pieces)


def nash(costs: Mapping[Any, Objective], constraints: Constraints = ()) -> Game:
    """Find x at which each player i's choice xᵢ minimises its cost fᵢ(·, x₋ᵢ), given the others' choices.

    Each cost should be convex in its player's own variables. Otherwise a solution is only a stationary
    point. A cost's domain is a constraint on its player.

    Args:
        costs: Maps each player to its scalar cost, to `cp.Minimize(cost)` or to `cp.Maximize(profit)`. A
            player is a variable, an entry or a slice of one, or a tuple of those.
        constraints: A constraint binds the variables in it that stand outside `given`. If it binds several
            players, they all have the same multiplier for it. Equalities, even nonlinear ones, may define
            states, which are variables that no player owns.

    Returns:
        A `Game`. Call `solve()` on it.

    Raises:
        ModelError: If a nonsmooth term or an inequality is not convex by the DCP rules, or if the equalities
            do not determine a state.

    Warns:
        UserWarning: If a budget has a price inside `given` in its spending, and outside in its income.

    Example:
        >>> q = cp.Variable(2, nonneg=True)
        >>> price = 9 - cp.sum(q)
        >>> cvxvi.nash({q[i]: cp.Maximize(price * q[i]) for i in range(2)}).solve().status
        'optimal'
        >>> q.value.round(6)
        array([3., 3.])
    """
    return Game(costs, constraints)


def saddle(
    f: cp.Expression,
    minimize: cp.Expression | Iterable[cp.Expression],
    maximize: cp.Expression | Iterable[cp.Expression],
    constraints: Constraints = (),
) -> Game:
    """Find (x*, y*) with f(x*, y) <= f(x*, y*) <= f(x, y*) for all feasible x and y.

    This is the zero-sum game in which x minimises f and y maximises it.

    Args:
        f: A scalar expression, convex in `minimize` and concave in `maximize`.
        minimize: x, as a variable, a slice of one, or a list of those.
        maximize: y, likewise.
        constraints: As in `nash`.

    Returns:
        A `Game`. Call `solve()` on it.

    Example:
        >>> x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
        >>> P = np.array([[1, 2], [3, 1]])
        >>> cvxvi.saddle(x @ P @ y, x, y, [cp.sum(x) == 1, cp.sum(y) == 1]).solve().status
        'optimal'
        >>> x.value.round(4)
        array([0.6667, 0.3333])
    """
    f = as_scalar(f, "f")
    minimiser = parts_of(minimize)
    maximiser = parts_of(maximize)
    for part in minimiser:
        if any(part is other for other in maximiser):
            raise ModelError(f"The variable {part} is in both minimize and maximize.")
    return Game({_key(minimiser): f, _key(maximiser): cp.Maximize(f)}, constraints)


def _key(parts: tuple[cp.Expression, ...]) -> PlayerKey:
    return parts[0] if len(parts) == 1 else parts
