"""Expressions as functions of one player's variables, with everything else fixed at its present value.

The work is proportional to what the player controls, and not to the size of the totals that it enters.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, Literal, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copy_variable
from cvxvi.adapter.entries import entries_of, flat, shaped
from cvxvi.adapter.rewriting import Rewriter, copy_node, substitute
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.games.control import Control
from cvxvi.model.margins import NodeValues
from cvxvi.model.player_sets import members

# A sum with no more terms than this is copied whole, since subtracting a term from a total can cancel digits.
_MAX_COPIED_TERMS = 8


class Snapshot:
    """What all the players' views share: each node's present value, and who controls it."""

    def __init__(self, control: Control, values: NodeValues) -> None:
        self.control = control
        self.values = values
        self._child_indices: dict[int, _ChildIndex] = {}
        self._argument_ends: dict[int, Array] = {}

    def entries(self, node: cp.Expression) -> Array:
        """The node's value, by columns."""
        return as_array(self.values[id(node)]).ravel(order="F")

    def argument_ends(self, stack: cp.Expression) -> Array:
        """Where each argument ends, when they are laid end to end."""
        if id(stack) not in self._argument_ends:
            self._argument_ends[id(stack)] = np.cumsum([arg.size for arg in tree.arguments(stack)])
        return self._argument_ends[id(stack)]

    def controlled_positions(self, node: tree.Node, player: int) -> list[int]:
        """The positions of the node's children that the player controls."""
        children = tree.children(node)
        if id(node) not in self._child_indices:
            self._child_indices[id(node)] = self._index(children)
        index = self._child_indices[id(node)]
        shared = [position for position in index.shared if self.control.controls(player, children[position])]
        return [*index.private.get(player, ()), *shared]

    def _index(self, children: list[Any]) -> _ChildIndex:
        index = _ChildIndex(defaultdict(list), [])
        for position, child in enumerate(children):
            players = self.control.players(child)
            if players.bit_count() == 1:
                index.private[next(members(players))].append(position)
            elif players:
                index.shared.append(position)
        return index


class _ChildIndex(NamedTuple):
    """The positions of the children that one player controls alone, and of those that several control."""

    private: dict[int, list[int]]
    shared: list[int]


class VariableCopy(NamedTuple):
    """A new variable that stands for these entries of one of the game's variables."""

    variable: cp.Variable
    entries: Array


class PlayerView:
    """Rewrites expressions and constraints over copies of the entries that one player controls.

    Args:
        controlled: For each variable, the entries that the player controls, in ascending order.
    """

    def __init__(self, snapshot: Snapshot, player: int, controlled: dict[cp.Variable, Array]) -> None:
        self._snapshot = snapshot
        self._player = player
        self.copies = {
            variable: VariableCopy(_copy_entries(variable, entries), entries)
            for variable, entries in controlled.items()
        }
        self._rewriter = Rewriter(self._rewrite, below=self._controlled_children)

    def __call__(self, root: tree.Node) -> Any:
        return self._rewriter(root)

    def restrict(self, entries_by_variable: dict[cp.Variable, Array]) -> dict[cp.Variable, Array]:
        """From a vector with an entry for each of each variable's, an array for each copy."""
        return {
            copy.variable: entries_by_variable[variable][copy.entries].reshape(copy.variable.shape, order="F")
            for variable, copy in self.copies.items()
        }

    def _is_controlled(self, node: tree.Node) -> bool:
        return self._snapshot.control.controls(self._player, node)

    def _controlled_children(self, node: tree.Node) -> list[Any]:
        if entries_of(node) is not None or not self._is_controlled(node):
            return []
        children = tree.children(node)
        return [children[position] for position in self._snapshot.controlled_positions(node, self._player)]

    def _rewrite(self, node: Any, parts: list[Any]) -> Any:
        if not self._is_controlled(node):
            return self._constant(node)
        piece = entries_of(node)
        if piece is not None:
            return self._entries(node, *piece)
        if isinstance(node, tree.Derivative) or tree.is_foreign(node):
            return substitute(node, {id(leaf): self(leaf) for leaf in tree.variables([node])})
        positions = self._snapshot.controlled_positions(node, self._player)
        name = tree.atom_name(node)
        is_long = len(tree.arguments(node)) > max(_MAX_COPIED_TERMS, 2 * len(parts))
        if name == "AddExpression" and is_long:
            return self._long_sum(node, positions, parts)
        if name == "Hstack" and node.ndim == 1:
            return self._stack(node, positions, parts, order="F")
        if name == "Vstack" and node.ndim <= 2:
            return self._stack(node, positions, parts, order="C")
        controlled = dict(zip(positions, parts, strict=True))
        children = [
            controlled[position] if position in controlled else self._constant(child)
            for position, child in enumerate(tree.children(node))
        ]
        return copy_node(node, children)

    def _constant(self, node: cp.Expression) -> cp.Expression:
        if tree.is_a(node, (cp.Constant, cp.Parameter)):
            return node
        value = self._snapshot.values[id(node)]
        return cp.Constant(value if sp.issparse(value) else np.reshape(value, node.shape, order="F"))

    def _entries(self, node: cp.Expression, variable: cp.Variable, entries: Array) -> cp.Expression:
        """The node, which selects these entries of the variable."""
        copy, controlled = self.copies[variable]
        if node is variable and len(controlled) == variable.size:
            return copy
        in_copy = np.minimum(np.searchsorted(controlled, entries), len(controlled) - 1)
        rows = np.flatnonzero(controlled[in_copy] == entries)
        if len(rows) == len(entries):
            return shaped(flat(copy)[in_copy], node.shape)
        rest = self._snapshot.entries(node).copy()
        rest[rows] = 0.0
        placed = cp.Constant(_placement(rows, len(entries))) @ flat(copy)[in_copy[rows]]
        return shaped(placed + rest, node.shape)

    def _long_sum(self, node: cp.Expression, positions: list[int], parts: list[Any]) -> cp.Expression:
        """The player's own terms, plus one constant for all the others."""
        values = self._snapshot.values
        others = as_array(values[id(node)])
        for position in positions:
            others = others - as_array(values[id(tree.arguments(node)[position])])
        return sum(parts, start=cp.Constant(others))

    def _stack(
        self, node: cp.Expression, positions: list[int], parts: list[Any], order: Literal["F", "C"]
    ) -> cp.Expression:
        """The player's own arguments, placed in one constant. In `order`, the arguments lie end to end."""
        ends = self._snapshot.argument_ends(node)
        rows = np.concatenate(
            [np.arange(ends[at] - tree.arguments(node)[at].size, ends[at]) for at in positions]
        )
        rest = as_array(self._snapshot.values[id(node)]).flatten(order=order)
        rest[rows] = 0.0
        own = cp.hstack([cp.vec(part, order=order) for part in parts])
        return cp.reshape(cp.Constant(_placement(rows, node.size)) @ own + rest, node.shape, order=order)


def _placement(rows: Array, size: int) -> Sparse:
    """The matrix that puts entry k of a vector in row `rows[k]` of a longer one."""
    return sp.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))


def _copy_entries(variable: cp.Variable, entries: Array) -> cp.Variable:
    """A whole copy keeps every attribute, and the copy of a part keeps only the sign."""
    if len(entries) == variable.size:
        return copy_variable(variable)
    is_nonneg = variable.is_nonneg()
    is_nonpos = variable.is_nonpos() and not is_nonneg
    return cp.Variable(len(entries), name=variable.name(), nonneg=is_nonneg, nonpos=is_nonpos)
