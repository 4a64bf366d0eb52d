"""The players' optimality conditions, as one variational inequality."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import substitute_each
from cvxvi.adapter.entries import shaped
from cvxvi.atoms.given import holders
from cvxvi.games.costs import Splitter
from cvxvi.games.players import Player
from cvxvi.games.reach import Movers, Reach
from cvxvi.games.states import States
from cvxvi.model.declaration import Checked, Declaration, check_data
from cvxvi.model.gradient import PseudoGradient
from cvxvi.model.hidden import Extension, HiddenVariable
from cvxvi.model.keys import Ownership


@dataclass
class Conditions:
    """`declaration` may hold hidden variables and `given`.

    For the players in `direct`, F's Jacobian in their own variables is their costs' Hessian.
    """

    declaration: Declaration
    states: States | None
    direct: list[int]


def movers_of(cover: Ownership) -> Movers:
    return {
        v: np.array([1 << owner for owner in owners.tolist()], dtype=object)
        for v, owners in cover.owners.items()
    }


def conditions(players: list[Player], cover: Ownership, constraints: list[cp.Constraint]) -> Conditions:
    costs, checked = [player.cost for player in players], Checked()
    for player in players:
        check_data(player.cost, "The cost", checked, finite=True)
    movers, states, steered = movers_of(cover), None, None
    if any(variable not in cover.owners for variable in tree.variables(costs)):
        for constraint in constraints:
            check_data(constraint, "The constraint", checked, finite=False)
        states = States(costs, constraints, cover)
        if (formulas := states.formulas()) is None:
            movers, steered = movers | states.movers(), states
        else:
            costs = substitute_each(costs, formulas)

    extension = Extension()
    splitter = Splitter(Reach(movers), extension)
    parts = [splitter(index, player, costs[index]) for index, player in enumerate(players)]
    lagrangians, rough = [terms for terms, _ in parts], [term for _, term in parts if term is not None]
    if steered is None:
        owners = np.concatenate(list(cover.owners.values()))
        totals = [_total(terms) for terms in lagrangians]
        F = PseudoGradient(totals, list(cover.owners), owners, np.arange(len(owners))).by_target()
    else:
        F = _with_costates(lagrangians, cover, steered)
    F |= {
        variable: cp.Constant(0.0) for variable in (states.variables if states else ()) if variable not in F
    }

    indirect = holders(costs) if steered is None else {id(cost) for cost in costs}
    direct = [index for index, cost in enumerate(costs) if id(cost) not in indirect]
    return Conditions(
        Declaration(F | extension.F, _total(rough), constraints, is_derived=True, costs=[p.cost for p in players]), states, direct
    )


def _with_costates(
    lagrangians: list[list[cp.Expression]], cover: Ownership, states: States
) -> dict[cp.Variable, cp.Expression]:
    """A state's entry of F is its leader's marginal cost. Each follower's costates bring its own to that."""
    owners, leaders = np.concatenate(list(cover.owners.values())), states.leaders()
    nobody = len(lagrangians)  # the owner of what no player steers, with a cost of zero
    players = [owners, np.where(leaders < 0, nobody, leaders)]
    entries = [np.arange(len(owners) + len(leaders))]
    followers = states.followers()
    if followers:
        which = np.concatenate(list(followers.values()))
        names = ", ".join(variable.name() for variable in states.variables[:3])
        costates = HiddenVariable(which.shape, f"(the players' values of {names})", None)
        residuals, start = states.residuals(), 0
        for player, own in followers.items():
            lagrangians[player].append(costates[start : start + len(own)] @ residuals[states.rows[own]])
            players.append(np.full(len(own), player))
            start += len(own)
        entries.append(len(owners) + states.columns[which])
    totals = [*(_total(terms) for terms in lagrangians), cp.Constant(0.0)]
    targets = [*cover.owners, *states.variables]
    slopes = PseudoGradient(totals, targets, np.concatenate(players), np.concatenate(entries))
    F = slopes.by_target()
    if followers:
        # The leader's marginal costs are unknowns too. Else players who agree about a state would have a
        # condition such as 1/s - 1/s = 0, which the verdict cannot tell from one that is lost in rounding.
        shared, places = np.unique(entries[1], return_inverse=True)
        leading = HiddenVariable(shared.shape, f"(the marginal costs of {names})", None)
        F[leading] = leading - slopes[shared]
        differences = slopes[len(entries[0]) :] - leading[places]
        F[costates] = cp.multiply(states.signs[which], differences)  # so each rises with its own costate
    return F


def _total(terms: list[cp.Expression]) -> cp.Expression:
    if len(terms) < 2:
        return terms[0] if terms else cp.Constant(0.0)
    return cp.sum(cp.hstack([shaped(term, (1,)) for term in terms]))
