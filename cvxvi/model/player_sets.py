"""Sets of players: for each entry of a node in some costs, whose cost reads it and who can change it.

A set is an integer, in which bit i says whether player i is a member.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.dependence import Dependence, dependences
from cvxvi.atoms.given import is_given
from cvxvi.autodiff.matrices import Array
from cvxvi.model.gradient import Derivative, PseudoGradient

# The set that holds only player 0, who stands for nobody. It controls each entry in which no cost is
# differentiated, and it reads whatever stands inside `given`.
ONLY_NOBODY = 1

# For each entry of each variable, by columns, the set of players who can change it. The arrays hold Python
# integers, since there may be more than 64 players.
Controllers = dict[cp.Variable, Array]


def singletons(players: Array) -> Array:
    """For each player in the array, the set with that one member."""
    return np.left_shift(1, players.astype(object))


def union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def members(players: int) -> Iterator[int]:
    """The members of a set, in descending order."""
    while players:
        last = players.bit_length() - 1
        yield last
        players ^= 1 << last


class EntryPlayers:
    """Each cost of a `PseudoGradient` is a player. All the `Gradient`s in one variable are one player.

    Args:
        derivatives: The derivative atoms.
        atoms: The ids of the nodes whose readers will be asked for.
    """

    def __init__(self, derivatives: list[Derivative], atoms: set[int]) -> None:
        self._players_of_costs: dict[int, range] = {}
        self._controllers: Controllers = {}
        self._number_players(derivatives)
        self._readers: dict[int, Array] = {}
        self._find_readers(derivatives, atoms)
        self._node_controllers: dict[int, Array] = {}
        self._variable_counts: dict[int, Array] = {}

    def of_costs(self, derivative: Derivative) -> range:
        """The player of each of the derivative's costs. It is empty for a derivative inside a cost."""
        return self._players_of_costs.get(id(derivative), range(0))

    def readers(self, atom: cp.Expression, position: int) -> Array:
        """For each entry of the atom's child at that position, the players whose costs read it there."""
        sets = np.zeros(tree.children(atom)[position].size, dtype=object)
        _pass_down(self._readers[id(atom)], dependences(atom)[position], sets)
        return sets

    def controllers(self, root: cp.Expression) -> Array:
        """For each entry, a set that includes all who can change it."""
        return _forward(root, self._node_controllers, self._variable_controllers, np.bitwise_or, object)

    def variable_counts(self, root: cp.Expression) -> Array:
        """For each entry, an upper bound on how many entries of variables it reads."""
        return _forward(root, self._variable_counts, lambda variable: np.ones(variable.size), np.add, float)

    def _variable_controllers(self, variable: cp.Variable) -> Array:
        sets = self._controllers.get(variable, np.zeros(variable.size, dtype=object))
        return np.where(sets == 0, ONLY_NOBODY, sets)

    def _number_players(self, derivatives: list[Derivative]) -> None:
        count = 1
        player_of_target: dict[cp.Variable, int] = {}
        for derivative in derivatives:
            sizes = [target.size for target in derivative.targets]
            sets = np.zeros(sum(sizes), dtype=object)
            if isinstance(derivative, PseudoGradient):
                players = range(count, count + len(derivative.costs))
                np.bitwise_or.at(sets, derivative.entries, singletons(count + derivative.players))
            else:
                player = player_of_target.setdefault(derivative.targets[0], count)
                players = range(player, player + 1)
                sets[:] = 1 << player
            count = max(count, players.stop)
            self._players_of_costs[id(derivative)] = players
            for target, part in zip(derivative.targets, np.split(sets, np.cumsum(sizes)[:-1]), strict=True):
                self._controllers[target] = self._controllers.get(target, 0) | part

    def _find_readers(self, derivatives: list[Derivative], atoms: set[int]) -> None:
        """Pass each cost's player down to the entries that it reads, parents first."""
        costs = [cost for derivative in derivatives for cost in derivative.costs]
        relevant = tree.above(costs, lambda node: id(node) in atoms)
        nodes = tree.walk(costs, lambda node: id(node) not in relevant)
        readers = self._readers
        for node in nodes:
            readers[id(node)] = np.zeros(node.size, dtype=object)
        for derivative in derivatives:
            for cost, player in zip(derivative.costs, self.of_costs(derivative), strict=True):
                if id(cost) in relevant:
                    readers[id(cost)] |= 1 << player
        for node in reversed(nodes):
            own = readers[id(node)]
            if is_given(node):
                own = np.where(own != 0, ONLY_NOBODY, 0).astype(object)
            for child, dependence in zip(tree.children(node), dependences(node), strict=True):
                if id(child) in relevant:
                    _pass_down(own, dependence, readers[id(child)])


def _pass_down(sets: Array, dependence: Dependence | None, child_sets: Array) -> None:
    """Add the set of each entry of a node to those of the child's entries that it reads."""
    if dependence is None:
        child_sets |= union(sets)
    else:
        np.bitwise_or.at(child_sets, dependence.inputs, sets[dependence.outputs])


def _forward(
    root: cp.Expression,
    known: dict[int, Array],
    of_variable: Callable[[cp.Variable], Array],
    combine: np.ufunc,
    dtype: type,
) -> Array:
    """Give each entry of each node the combination of the entries that it reads. `given` reads none."""

    def operands(node: Any) -> list[Any]:
        return [] if is_given(node) else tree.children(node)

    for node in tree.walk([root], lambda node: id(node) in known, operands):
        if isinstance(node, cp.Variable):
            known[id(node)] = of_variable(node)
            continue
        children = operands(node)
        varying = [index for index, child in enumerate(children) if len(known[id(child)])]
        if not varying:
            known[id(node)] = np.zeros(0)  # It reads no variable, and may be a large matrix.
            continue
        result: Array = np.zeros(node.size, dtype=dtype)
        all_dependences = dependences(node)
        for index in varying:
            values = known[id(children[index])]
            dependence = all_dependences[index]
            if dependence is None:
                result = combine(result, np.array(combine.reduce(values), dtype=dtype))
            else:
                combine.at(result, dependence.outputs, values[dependence.inputs])
        known[id(node)] = result
    return known[id(root)] if len(known[id(root)]) else np.zeros(root.size, dtype=dtype)
