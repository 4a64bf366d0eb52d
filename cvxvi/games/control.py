"""Which players can change each node of an expression."""

from __future__ import annotations

from typing import Any

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of
from cvxvi.atoms.given import is_given
from cvxvi.model.player_sets import Controllers, union
from cvxvi.model.smoothness import is_nonsmooth, smoothness_inputs


def operands(node: tree.Node) -> list[Any]:
    """The node's children, but none for a `given` or for entries of a variable."""
    return [] if is_given(node) or entries_of(node) is not None else tree.children(node)


class Control:
    """It remembers every node that it has seen, so a part that all costs share is visited once."""

    def __init__(self, controllers: Controllers) -> None:
        self.controllers = controllers
        self._players: dict[int, int] = {}
        self._players_with_kinks: dict[int, int] = {}
        self._seen: list[tree.Node] = []  # The nodes are kept alive, so that Python does not reuse their ids.

    def players(self, root: tree.Node) -> int:
        """The set of players who can change the node. Only a variable's entries are told apart."""
        known = self._players
        if id(root) not in known:
            for node in tree.walk([root], lambda node: id(node) in known, operands):
                piece = entries_of(node)
                if piece is None:
                    known[id(node)] = union(known[id(child)] for child in operands(node))
                else:
                    variable, entries = piece
                    known[id(node)] = (
                        union(self.controllers[variable][entries]) if variable in self.controllers else 0
                    )
                self._seen.append(node)
        return known[id(root)]

    def controls(self, player: int, node: tree.Node) -> bool:
        return bool(self.players(node) >> player & 1)

    def controls_alone(self, player: int, node: tree.Node) -> bool:
        return self.players(node) == 1 << player

    def has_kink(self, player: int, root: tree.Node) -> bool:
        """Whether the player's variables pass through an atom that is not continuously differentiable."""
        known = self._players_with_kinks
        if id(root) not in known:
            for node in tree.walk([root], lambda node: id(node) in known, smoothness_inputs):
                inputs = smoothness_inputs(node)
                if inputs and is_nonsmooth(node):
                    known[id(node)] = self.players(node)
                else:
                    known[id(node)] = union(known[id(child)] for child in inputs)
                self._seen.append(node)
        return bool(known[id(root)] >> player & 1)
