"""Expressions as one player sees them, with everyone else held still.

The work is in proportion to what the player can move, and not to the size of the totals that it enters.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copy_node, copy_variable, substitute
from cvxvi.adapter.entries import entries_of, flat, shaped
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array
from cvxvi.games.reach import Reach, members

_LISTS = ("AddExpression", "Hstack", "Vstack")  # the atoms that take an argument for each of many players
_FEW_TERMS = 8  # a shorter sum is copied, since taking a term from a total can cancel digits


class Snapshot:
    """`values` holds each node's present value, by id."""

    def __init__(self, reach: Reach, values: dict[int, Any]) -> None:
        self.reach, self.values = reach, values
        self._places: dict[int, tuple[dict[int, list[int]], list[int]]] = {}
        self._ends: dict[int, Array] = {}

    def ends(self, stack: Any) -> Array:
        """Where each argument ends, when they are laid end to end."""
        if id(stack) not in self._ends:
            self._ends[id(stack)] = np.cumsum([arg.size for arg in stack.args])
        return self._ends[id(stack)]

    def places(self, node: Any, player: int) -> list[int]:
        """The positions of the node's children that the player can move."""
        children = tree.children(node)
        if id(node) not in self._places:
            private, common = defaultdict(list), []
            for place, child in enumerate(children):
                if (movers := self.reach(child)).bit_count() == 1:
                    private[next(members(movers))].append(place)
                elif movers:
                    common.append(place)
            self._places[id(node)] = private, common
        own, shared = self._places[id(node)]
        return [*own.get(player, ()), *(at for at in shared if self.reach.moves(player, children[at]))]

    def entries(self, node: Any) -> Array:
        return as_array(self.values[id(node)]).ravel(order="F")


class View:
    """`copies` maps each variable to a new one for the entries that the player moves, and those entries."""

    def __init__(self, snapshot: Snapshot, player: int, movable: dict[cp.Variable, Array]) -> None:
        self._snapshot, self._player = snapshot, player
        self.copies = {variable: (_copy(variable, at), at) for variable, at in movable.items()}
        self._done: dict[int, Any] = {}

    def __call__(self, root: Any) -> Any:
        for node in tree.walk([root], lambda node: id(node) in self._done, self._moving):
            self._done[id(node)] = self._local(node)
        return self._done[id(root)]

    def start(self) -> dict[cp.Variable, Array]:
        return {
            copy: self._snapshot.entries(variable)[at].reshape(copy.shape, order="F")
            for variable, (copy, at) in self.copies.items()
        }

    def _moving(self, node: Any) -> list[Any]:
        if entries_of(node) is not None or not self._snapshot.reach.moves(self._player, node):
            return []
        children = tree.children(node)
        return [children[at] for at in self._snapshot.places(node, self._player)]

    def _local(self, node: Any) -> Any:
        if not self._snapshot.reach.moves(self._player, node):
            return self._fixed(node)
        if (piece := entries_of(node)) is not None:
            return self._entries(node, *piece)
        children, name = tree.children(node), tree.atom_name(node)
        if name in _LISTS and (name != "Hstack" or node.ndim == 1) and node.ndim <= 2:
            return self._list(node, name)
        parts = [
            self._done[id(child)] if id(child) in self._done else self._fixed(child) for child in children
        ]
        if isinstance(node, tree.Derivative) or tree.is_foreign(node):
            return substitute(node, {id(leaf): self(leaf) for leaf in tree.variables([node])})
        return copy_node(node, parts)

    def _fixed(self, node: Any) -> cp.Expression:
        if tree.is_a(node, (cp.Constant, cp.Parameter)):
            return node
        value = self._snapshot.values[id(node)]
        return cp.Constant(value if sp.issparse(value) else np.reshape(value, node.shape, order="F"))

    def _entries(self, node: Any, variable: cp.Variable, entries: Array) -> cp.Expression:
        copy, movable = self.copies[variable]
        if len(movable) == variable.size and node is variable:
            return copy
        places = np.minimum(np.searchsorted(movable, entries), len(movable) - 1)
        rows = np.flatnonzero(movable[places] == entries)
        if len(rows) == len(entries):
            return shaped(flat(copy)[places], node.shape)
        rest = self._snapshot.entries(node).copy()
        rest[rows] = 0.0
        return shaped(_spread(rows, len(entries)) @ flat(copy)[places[rows]] + rest, node.shape)

    def _list(self, node: Any, name: str) -> cp.Expression:
        """The rest is one constant, so a total of n terms costs no more than the player's own term."""
        snapshot, places = self._snapshot, self._snapshot.places(node, self._player)
        parts = [self._done[id(node.args[at])] for at in places]
        if name == "AddExpression":
            if 2 * len(places) >= len(node.args) or len(node.args) <= _FEW_TERMS:
                return copy_node(
                    node, [self._done[id(a)] if id(a) in self._done else self._fixed(a) for a in node.args]
                )
            own = sum(as_array(snapshot.values[id(node.args[at])]) for at in places)
            return sum(parts, start=cp.Constant(as_array(snapshot.values[id(node)]) - own))
        order = "F" if name == "Hstack" else "C"  # in which the arguments lie end to end
        ends = snapshot.ends(node)
        rows = np.concatenate([np.arange(ends[at] - node.args[at].size, ends[at]) for at in places])
        rest = as_array(snapshot.values[id(node)]).flatten(order=order)  # type: ignore[arg-type]
        rest[rows] = 0.0
        moving = cp.hstack([cp.vec(part, order=order) for part in parts])
        return cp.reshape(_spread(rows, node.size) @ moving + rest, node.shape, order=order)


def _spread(rows: Array, size: int) -> Any:
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))


def _copy(variable: cp.Variable, entries: Array) -> cp.Variable:
    if len(entries) == variable.size:
        return copy_variable(variable)
    signs = {"nonneg": True} if variable.is_nonneg() else {"nonpos": True} if variable.is_nonpos() else {}
    return cp.Variable(len(entries), name=variable.name(), **signs)
