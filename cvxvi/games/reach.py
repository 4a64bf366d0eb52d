"""Which players can move each part of an expression. A set of players is an integer, with a bit for each."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of
from cvxvi.atoms.given import is_given
from cvxvi.model.smoothness import is_rough, rounds_off_its_argument

Movers = dict[cp.Variable, np.ndarray]  # for each entry of each variable, by columns, a set of players


def union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def members(players: int) -> Iterator[int]:
    while players:
        yield (last := players.bit_length() - 1)
        players ^= 1 << last


def operands(node: Any) -> list[Any]:
    """The node's children, but none for a `given` or for entries of a variable."""
    return [] if is_given(node) or entries_of(node) is not None else tree.children(node)


class Reach:
    """It remembers each node that it has seen, so a part that all costs share is visited once."""

    def __init__(self, movers: Movers) -> None:
        self.movers = movers
        self._known: dict[int, tuple[int, Any]] = {}  # holding the node keeps its id its own
        self._kinks: dict[int, tuple[int, Any]] = {}

    def __call__(self, root: Any) -> int:
        """The players who can change its value. An entry of anything but a variable counts as the whole."""
        if id(root) not in self._known:
            for node in tree.walk([root], lambda node: id(node) in self._known, operands):
                if (piece := entries_of(node)) is not None:
                    found = union(self.movers[piece[0]][piece[1]]) if piece[0] in self.movers else 0
                else:
                    found = union(self._known[id(child)][0] for child in operands(node))
                self._known[id(node)] = found, node
        return self._known[id(root)][0]

    def moves(self, player: int, node: Any) -> bool:
        return bool(self(node) >> player & 1)

    def is_kinked(self, player: int, root: Any) -> bool:
        """Whether the player's variables pass through an atom that is not continuously differentiable."""
        if id(root) not in self._kinks:
            for node in tree.walk([root], lambda node: id(node) in self._kinks, _smooth_inputs):
                found = union(self._kinks[id(child)][0] for child in _smooth_inputs(node))
                is_atom = tree.children(node) and not is_given(node)
                self._kinks[id(node)] = self(node) if is_atom and is_rough(node) else found, node
        return bool(self._kinks[id(root)][0] >> player & 1)


def _smooth_inputs(node: Any) -> list[Any]:
    if is_given(node):
        return []
    return node.args[0].args if rounds_off_its_argument(node) else tree.children(node)
