"""The players as the user declared them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.text import show
from cvxvi.adapter.totals import with_shared_totals
from cvxvi.errors import ModelError
from cvxvi.model.keys import Ownership, Piece

PlayerKey = cp.Expression | tuple[cp.Expression, ...]  # A variable, a slice of one, or a tuple of those.
Objective = cp.Expression | cp.Minimize | cp.Maximize | float


@dataclass
class Player:
    """One player, who minimises `cost`.

    Attributes:
        key: The user's key for the player.
        parts: The variables or slices in that key.
        pieces: The entries of each part.
        cost: The objective, negated if the player `maximises`.
    """

    key: PlayerKey
    parts: tuple[cp.Expression, ...]
    pieces: list[Piece]
    cost: cp.Expression
    maximises: bool

    @property
    def name(self) -> str:
        return _name(self.parts)

    @property
    def objective(self) -> cp.Expression:
        return tree.arguments(self.cost)[0] if self.maximises else self.cost


def parts_of(key: Any) -> tuple[Any, ...]:
    """The items of a collection, or else the key alone."""
    is_collection = isinstance(key, Iterable) and not isinstance(key, cp.Expression | str)
    return tuple(key) if is_collection else (key,)


def read_players(objectives: Mapping[Any, Objective]) -> tuple[list[Player], Ownership]:
    """The players, and which of them owns each entry of each variable."""
    if not isinstance(objectives, Mapping) or not objectives:
        raise ModelError(f"A game needs {{variable: cost}} for each player, but got {show(objectives)}.")
    ownership = Ownership("players")
    players = [
        _read_player(key, objective, index, ownership)
        for index, (key, objective) in enumerate(objectives.items())
    ]
    costs = with_shared_totals([player.cost for player in players])
    for player, cost in zip(players, costs, strict=True):
        player.cost = cost
    ownership.require_whole(
        "Give it to a player. If nobody chooses it, make it a Variable of its own that an equality defines, "
        "or a Parameter."
    )
    return players, ownership


def _read_player(key: PlayerKey, objective: Objective, index: int, ownership: Ownership) -> Player:
    parts = parts_of(key)
    claimed = [ownership.add(part, index) for part in parts]
    pieces = [piece for piece in claimed if piece is not None]
    if not parts or len(pieces) < len(parts):
        raise ModelError(
            f"A player is a cp.Variable, a slice of one, or a tuple of those, but got {show(key)}."
        )
    maximises = isinstance(objective, cp.Maximize)
    value = objective.args[0] if isinstance(objective, cp.Minimize | cp.Maximize) else objective
    # Writing out a player's name is slow, so it is left to the cases that may need a message.
    if not (isinstance(value, cp.Expression) and value.size == 1):
        value = as_scalar(value, f"The cost of {_name(parts)}")
    return Player(key, parts, pieces, -value if maximises else value, maximises)


def _name(parts: tuple[cp.Expression, ...]) -> str:
    return "the player of " + ", ".join(show(part) for part in parts)
