"""What each player could gain by moving alone from the variables' values."""

from __future__ import annotations

import warnings
from collections import defaultdict
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of, flat
from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff import terms
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError, NonMonotoneWarning, stacklevel
from cvxvi.games.best_reply import BestReply, ReplyProblem
from cvxvi.games.conditions import Conditions, owners_as_controllers
from cvxvi.games.control import Control, operands
from cvxvi.games.player_view import PlayerView, Snapshot
from cvxvi.games.players import Player
from cvxvi.games.states import States, replacements_of
from cvxvi.linalg.graphs import components
from cvxvi.model.argument_intervals import argument_intervals
from cvxvi.model.declaration import Declaration
from cvxvi.model.keys import Ownership
from cvxvi.model.margins import Evaluator, NodeValues
from cvxvi.model.membership import can_test, violated_entries
from cvxvi.model.player_sets import Controllers, members
from cvxvi.model.written_costs import WrittenCosts
from cvxvi.problem import Problem


@dataclass(frozen=True)
class DeviationSettings:
    # A solver's answer may violate a constraint by this much, relative to its terms and the largest variable.
    feasibility_tolerance: float = 1e-6
    # A marginal cost below this, relative to its terms, is zero to the accuracy of a default solve.
    marginal_tolerance: float = 1e-8


SETTINGS = DeviationSettings()


class Deviations:
    """The players' problems at the variables' present values.

    Raises:
        ModelError: If a variable has no value, or the values violate a constraint or a bound.
    """

    def __init__(
        self, game: Problem, players: list[Player], ownership: Ownership, conditions: Conditions
    ) -> None:
        declaration = conditions.declaration
        self._players = players
        self._states = conditions.states
        answer = _present_values(declaration)
        # A nonsmooth formula takes its state's place, since no other constraint holds that state.
        formulas = conditions.nonsmooth_formulas
        written_costs = [player.cost for player in players]
        self._costs = substitute_each(written_costs, replacements_of(formulas)) if formulas else written_costs
        attributes = {variable: variable.domain for variable in declaration.visible}
        kinds = Kinds()
        with np.errstate(all="ignore"):
            all_constraints = [*declaration.constraints, *(c for own in attributes.values() for c in own)]
            values = Evaluator([*declaration.visible, *self._costs, *all_constraints], kinds)(answer)
            _require_feasible(all_constraints, declaration.visible, values)
            self._present_costs = WrittenCosts(written_costs, argument_intervals(written_costs), kinds)(
                answer
            )
            self._marginal_noise = _marginal_noise(game)

        substituted = {id(formula.equality) for formula in formulas}
        constraints = [
            constraint for constraint in declaration.constraints if id(constraint) not in substituted
        ]
        controllers = _controllers(ownership, self._states, declaration.visible, constraints)
        for formula in formulas:
            del controllers[formula.state]
        self._snapshot = Snapshot(Control(controllers), values)
        self._controlled = _entries_by_player(controllers)
        self._constraints: dict[int, list[cp.Constraint]] = defaultdict(list)
        for constraint in [*constraints, *_attributes_lost_in_copies(attributes, controllers)]:
            for player in members(self._snapshot.control.players(constraint)):
                self._constraints[player].append(constraint)

    def gain(self, index: int) -> float:
        """The player's gain. It warns if a larger one may have been missed."""
        player = self._players[index]
        reply = self._best_reply(index)
        if reply.has_negative_curvature:
            shape = "concave" if player.maximises else "convex"
            advice = "a profit and not a cost" if player.maximises else "a cost and not a profit"
            message = (
                f"The objective of {player.name} is not {shape} in its own variables, so a larger gain may "
                f"have been missed. Check that it is {advice}."
            )
            warnings.warn(message, NonMonotoneWarning, stacklevel=stacklevel())
        elif reply.failure:
            message = (
                f"No best reply of {player.name} was found, so its gain may be larger than this, or have no "
                f"limit. {reply.failure}"
            )
            warnings.warn(message, stacklevel=stacklevel())
        return reply.gain

    def are_negligible(self, tolerance: float) -> bool:
        """Whether every gain is within the tolerance, relative to the terms of the player's cost."""
        replies = map(self._best_reply, range(len(self._players)))
        return all(reply.gain <= tolerance * reply.cost_size for reply in replies)

    def _best_reply(self, index: int) -> BestReply:
        present_cost = self._present_costs[index]
        if not np.isfinite(present_cost):
            name = self._players[index].name
            raise ModelError(f"The objective of {name} is {present_cost} at the variables' values.")
        snapshot = self._snapshot
        view = PlayerView(snapshot, index, self._controlled[index])
        start = view.restrict({variable: snapshot.entries(variable) for variable in view.copies})
        nonlinear_ids = {id(equality) for equality in self._states.nonlinear} if self._states else set()
        with quietly(), np.errstate(all="ignore"):
            convex = []
            nonlinear = []
            for constraint in self._constraints[index]:
                if self._states is not None and id(constraint) in nonlinear_ids:
                    # Its other entries are constants, which rounding may keep from being zero.
                    entries = self._states.steered_entries(constraint, index)
                    nonlinear.append(flat(view(constraint).expr)[entries] == 0)
                else:
                    convex.append(view(constraint))
            cost = view(self._costs[index])
            return ReplyProblem(cost, convex, nonlinear, start, view.restrict(self._marginal_noise)).search()


def _present_values(declaration: Declaration) -> dict[int, Array]:
    """The value of each variable, and of each dual that the game reads, by its `id` attribute."""
    values = {}
    for variable in [*declaration.visible, *declaration.read_duals]:
        value = leaf_value(variable)
        if value is None:
            raise ModelError(f"The variable {variable.name()} has no value. Solve first, or give it one.")
        values[variable.id] = as_array(value)
    return values


def _require_feasible(
    constraints: list[cp.Constraint], variables: list[cp.Variable], values: NodeValues
) -> None:
    size = 1 + max(abs(values[id(variable)]).max() for variable in variables)
    for constraint in constraints:
        sides = [as_array(values[id(side)]) for side in tree.children(constraint)]
        finite_sides = [np.nan_to_num(side, posinf=0, neginf=0) for side in sides]
        margins = [SETTINGS.feasibility_tolerance * (size + abs(side)) for side in finite_sides]
        if can_test(constraint):
            is_violated = violated_entries(constraint, sides, margins).any()
        else:
            with deep_recursion([constraint]):
                is_violated = np.max(constraint.violation()) > max(np.max(margin) for margin in margins)
        if is_violated:
            raise ModelError(f"The variables' values break the constraint {show(constraint)}.")


def _marginal_noise(game: Problem) -> dict[cp.Variable, Array]:
    """For each entry of each variable, the marginal cost that cannot be told from zero."""
    x = np.nan_to_num(game._guess(None, warm_start=True).x)
    _, sizes = terms.sizes(game._instance().tape, x)
    noise = SETTINGS.marginal_tolerance * np.nan_to_num(sizes, posinf=0.0)
    return {part.variable: part.unpack(noise).ravel(order="F") for part in game._model.layout.subvectors}


def _entries_by_player(controllers: Controllers) -> dict[int, dict[cp.Variable, Array]]:
    found: dict[int, dict[cp.Variable, list[int]]] = defaultdict(lambda: defaultdict(list))
    for variable, sets in controllers.items():
        for entry, players in enumerate(sets):
            for player in members(players):
                found[player][variable].append(entry)
    return {player: {v: np.array(entries) for v, entries in own.items()} for player, own in found.items()}


def _attributes_lost_in_copies(
    attributes: dict[cp.Variable, list[cp.Constraint]], controllers: Controllers
) -> list[cp.Constraint]:
    """The attribute constraints of partly controlled variables, whose copies keep only the sign."""
    lost = []
    for variable, constraints in attributes.items():
        has_only_sign = len(constraints) == 1 and (variable.is_nonneg() or variable.is_nonpos())
        if len(set(controllers.get(variable, ()))) > 1 and not has_only_sign:
            lost += constraints
    return lost


def _controllers(
    ownership: Ownership,
    states: States | None,
    variables: list[cp.Variable],
    constraints: list[cp.Constraint],
) -> Controllers:
    """A player controls its own entries, the states that it steers, and the auxiliaries linked to those."""
    controllers = owners_as_controllers(ownership)
    is_state: dict[cp.Variable, Array] = {}
    if states is not None:
        controllers |= states.controllers()
        is_state = states.is_state()
    is_auxiliary = {}
    for variable in variables:
        if variable not in ownership.owners:
            controllers.setdefault(variable, np.zeros(variable.size, dtype=object))
            marks = ~is_state.get(variable, np.zeros(variable.size, dtype=bool))
            if marks.any():
                is_auxiliary[variable] = marks
    if is_auxiliary:
        _share_auxiliaries(controllers, is_auxiliary, constraints)
    return controllers


def _share_auxiliaries(
    controllers: Controllers, is_auxiliary: dict[cp.Variable, Array], constraints: list[cp.Constraint]
) -> None:
    """In the graph of constraints and auxiliary variables, give each variable its component's players."""
    vertex_of = {variable: vertex for vertex, variable in enumerate(is_auxiliary, len(constraints))}
    relevant = tree.above(constraints, lambda node: tree.is_a(node, cp.Variable) and node in is_auxiliary)
    tails = []
    heads = []
    for vertex, constraint in enumerate(constraints):
        for node in tree.walk([constraint], lambda node: id(node) not in relevant, operands):
            piece = entries_of(node)
            if piece is not None and is_auxiliary[piece[0]][piece[1]].any():
                tails.append(vertex)
                heads.append(vertex_of[piece[0]])
    labels = components(len(constraints) + len(vertex_of), [(np.array(tails), np.array(heads))])
    control = Control(controllers)
    players_of_component: dict[int, int] = defaultdict(int)
    for constraint, label in zip(constraints, labels, strict=False):
        players_of_component[label] |= control.players(constraint)
    for variable, marks in is_auxiliary.items():
        controllers[variable][marks] = players_of_component[labels[vertex_of[variable]]]
