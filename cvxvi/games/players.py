"""The players as they were declared."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.text import show
from cvxvi.adapter.totals import with_shared_totals
from cvxvi.errors import ModelError
from cvxvi.model.keys import Ownership, Piece


@dataclass
class Player:
    """`parts` are the variables or slices in its key, and `pieces` their entries. It minimises `cost`."""

    key: Any
    parts: tuple[cp.Expression, ...]
    pieces: list[Piece]
    cost: cp.Expression
    maximises: bool

    @property
    def name(self) -> str:
        return _name(self.parts)

    @property
    def objective(self) -> cp.Expression:
        return self.cost.args[0] if self.maximises else self.cost


def parts_of(key: Any) -> tuple[Any, ...]:
    return tuple(key) if isinstance(key, Iterable) and not isinstance(key, cp.Expression | str) else (key,)


def read(objectives: Any) -> tuple[list[Player], Ownership]:
    if not isinstance(objectives, Mapping) or not objectives:
        raise ModelError(f"A game needs {{variable: cost}} for each player, but got {show(objectives)}.")
    players, cover = [], Ownership("players")
    for index, (key, objective) in enumerate(objectives.items()):
        parts = parts_of(key)
        pieces = [piece for part in parts if (piece := cover.add(part, index)) is not None]
        if not parts or len(pieces) < len(parts):
            raise ModelError(
                f"A player is a cp.Variable, a slice of one, or a tuple of those, but got {show(key)}."
            )
        maximises = isinstance(objective, cp.Maximize)
        if maximises or isinstance(objective, cp.Minimize):
            objective = objective.args[0]
        is_scalar = isinstance(objective, cp.Expression) and objective.size == 1  # naming a player takes time
        cost = objective if is_scalar else as_scalar(objective, f"The cost of {_name(parts)}")
        players.append(Player(key, parts, pieces, -cost if maximises else cost, maximises))
    for player, cost in zip(players, with_shared_totals([player.cost for player in players]), strict=True):
        player.cost = cost
    cover.require_whole(
        "Give it to a player. If nobody chooses it, make it a Variable of its own that an equality defines, "
        "or a Parameter."
    )
    return players, cover


def _name(parts: tuple[cp.Expression, ...]) -> str:
    return "the player of " + ", ".join(show(part) for part in parts)
