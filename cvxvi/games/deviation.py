"""What each player could gain by moving alone."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of
from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value, node_value
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.terms import terms_of
from cvxvi.errors import ModelError, NonMonotoneWarning, stacklevel
from cvxvi.games.conditions import movers_of
from cvxvi.games.local import Snapshot, View
from cvxvi.games.players import Player
from cvxvi.games.reach import Movers, Reach, members, operands, union
from cvxvi.games.replies import Found, Reply
from cvxvi.games.states import States
from cvxvi.model.declaration import bad_number
from cvxvi.model.keys import Ownership
from cvxvi.model.membership import can_test, violated_entries
from cvxvi.problem import Problem

_FEASIBLE = 1e-6  # values that break a constraint by a smaller share may be a solver's answer
_FLAT = 1e-8  # a marginal cost below this share of its terms is zero, to the accuracy of a default solve


class Deviations:
    """Raises `ModelError` if the variables have no values, or values that break a constraint."""

    def __init__(self, game: Problem, players: list[Player], cover: Ownership, states: States | None) -> None:
        self._players, declaration = players, game._declaration
        if unset := [variable for variable in declaration.visible if leaf_value(variable) is None]:
            raise ModelError(f"The variable {unset[0].name()} has no value. Solve first, or give it one.")
        with np.errstate(all="ignore"):
            self._noise = _noise(game)
            values = _values(
                [
                    *declaration.visible,
                    *(p.cost for p in players),
                    *declaration.constraints,
                    *declaration.attributes,
                ]
            )
            _check_feasible(declaration.constraints, declaration.visible, values)
        reach = Reach(_movers(cover, states, declaration.visible, declaration.constraints))
        self._snapshot = Snapshot(reach, values)
        self._constraints: dict[int, list[cp.Constraint]] = defaultdict(list)
        for constraint in [
            *declaration.constraints,
            *(c for v in declaration.visible if _is_split(v, reach) for c in v.domain),
        ]:
            if id(constraint.args[0]) not in values:
                values.update(_values([constraint]))
            for player in members(reach(constraint)):
                self._constraints[player].append(constraint)
        self._movable: dict[int, dict[cp.Variable, list[int]]] = defaultdict(lambda: defaultdict(list))
        for variable, sets in reach.movers.items():
            for entry, movers in enumerate(sets):
                for player in members(movers):
                    self._movable[player][variable].append(entry)

    def are_negligible(self, share: float) -> bool:
        """Whether no player gains more than this share of the terms of its cost."""
        replies = map(self._search, range(len(self._players)))
        return all(found.gain <= share * found.terms for found in replies)

    def _search(self, index: int) -> Found:
        player = self._players[index]
        view = View(self._snapshot, index, {v: np.array(at) for v, at in self._movable[index].items()})
        now = self._snapshot.entries(player.cost).item()
        undefined = ModelError(f"The objective of {player.name} is {now} at the variables' values.")
        if np.isinf(now):
            raise undefined
        noise = {
            copy: self._noise[v][at].reshape(copy.shape, order="F") for v, (copy, at) in view.copies.items()
        }
        with quietly(), np.errstate(all="ignore"):
            cost, constraints = view(player.cost), [view(c) for c in self._constraints[index]]
            if any(
                tree.is_a(part, cp.Constant) and bad_number(part.value, False) for part in tree.walk([cost])
            ):
                raise undefined
            reply = Reply(cost, constraints, view.start(), noise)
            if not np.isfinite(reply.now):
                raise undefined
            return reply.search()

    def gain(self, index: int) -> float:
        player, found = self._players[index], self._search(index)
        if found.curves_down:
            shape = "concave" if player.maximises else "convex"
            advice = "a profit and not a cost" if player.maximises else "a cost and not a profit"
            message = (
                f"The objective of {player.name} is not {shape} in its own "
                f"variables, so a larger gain may have been missed. Check that it is {advice}."
            )
            warnings.warn(message, NonMonotoneWarning, stacklevel=stacklevel())
        elif found.doubt:
            message = (
                f"No best reply of {player.name} was found, so its gain may be larger than this, or have no "
                f"limit. {found.doubt}"
            )
            warnings.warn(message, stacklevel=stacklevel())
        return found.gain


def _values(roots: list[Any]) -> dict[int, Any]:
    values: dict[int, Any] = {}
    for node in tree.walk(roots):
        if not isinstance(node, cp.Constraint):
            values[id(node)] = node_value(node, values)
    return values


def _check_feasible(
    constraints: list[cp.Constraint], variables: list[cp.Variable], values: dict[int, Any]
) -> None:
    size = 1 + max(abs(as_array(values[id(variable)])).max() for variable in variables)
    for constraint in constraints:
        sides = [as_array(values[id(side)]) for side in tree.children(constraint)]
        margins = [_FEASIBLE * (size + abs(np.nan_to_num(side, posinf=0, neginf=0))) for side in sides]
        if can_test(constraint):
            is_broken = violated_entries(constraint, sides, margins).any()
        else:
            with deep_recursion([constraint]):
                is_broken = np.max(constraint.violation()) > max(np.max(margin) for margin in margins)
        if is_broken:
            raise ModelError(f"The variables' values break the constraint {show(constraint)}.")


def _noise(game: Problem) -> dict[cp.Variable, Array]:
    """For each entry of each variable, the marginal cost that cannot be told from zero."""
    tape, layout = game._instance().tape, game._model.layout
    sizes = terms_of(tape).sizes(tape, np.nan_to_num(game._guess(None, warm_start=True).x))[1]
    sizes = _FLAT * np.nan_to_num(sizes, posinf=0.0)
    return {block.variable: block.unpack(sizes).ravel(order="F") for block in layout.blocks}


def _is_split(variable: cp.Variable, reach: Reach) -> bool:
    """Whether some player moves only a part of it. The copy of a part has no attribute but the sign."""
    return len(set(reach.movers[variable])) > 1 and len(variable.domain) > (
        variable.is_nonneg() or variable.is_nonpos()
    )


def _movers(
    cover: Ownership, states: States | None, variables: list[cp.Variable], constraints: list[cp.Constraint]
) -> Movers:
    """An auxiliary variable is moved by each player to whom constraints and other auxiliaries tie it."""
    movers = movers_of(cover) | (states.movers() if states else {})
    is_state = states.is_state() if states else {}
    is_auxiliary = {
        v: ~is_state.get(v, np.zeros(v.size, dtype=bool)) for v in variables if v not in cover.owners
    }
    is_auxiliary = {variable: marks for variable, marks in is_auxiliary.items() if marks.any()}
    if not is_auxiliary:
        return movers
    movers = {v: np.zeros(v.size, dtype=object) for v in is_auxiliary} | movers
    reach, places = (
        Reach(movers),
        {variable: place for place, variable in enumerate(is_auxiliary, len(constraints))},
    )
    relevant = tree.above(constraints, lambda node: tree.is_a(node, cp.Variable) and node in is_auxiliary)
    edges = [
        (place, places[piece[0]])
        for place, constraint in enumerate(constraints)
        for node in tree.walk([constraint], lambda node: id(node) not in relevant, operands)
        if (piece := entries_of(node)) and is_auxiliary[piece[0]][piece[1]].any()
    ]
    size, (i, j) = len(constraints) + len(places), np.reshape(edges, (-1, 2)).T.astype(int)
    count, groups = connected_components(
        sp.csr_array((np.ones(len(i)), (i, j)), (size, size)), directed=False
    )
    sets = [0] * count
    for constraint, group in zip(constraints, groups, strict=False):
        sets[group] = union([sets[group], reach(constraint)])
    for variable, marks in is_auxiliary.items():
        movers[variable][marks] = sets[groups[places[variable]]]
    return movers
