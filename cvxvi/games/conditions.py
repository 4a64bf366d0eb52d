"""The players' optimality conditions, as one variational inequality.

Each player must see its own effect on the states. If every state has a formula, `state == expression`, the
costs read the formula in its place, and a monotone game stays monotone. Otherwise substitution could make the
Jacobian dense, so each player gets costates: multipliers of its own for the equalities.

Either way the equalities are imposed as constraints that all players share. C holds the affine ones, and
hidden multipliers impose the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.signs import as_nonneg, known_signs
from cvxvi.adapter.text import show
from cvxvi.atoms.given import Given, free_variables, holders
from cvxvi.errors import ModelError
from cvxvi.games.control import Control
from cvxvi.games.costs import CostSplitter
from cvxvi.games.players import Player
from cvxvi.games.states import Formula, States, find_states, replacements_of
from cvxvi.model.declaration import Checked, Declaration, check_data
from cvxvi.model.gradient import PseudoGradient
from cvxvi.model.hidden import ENTRYWISE_CONSTRAINTS, Extension, HiddenVariable, is_equality, total
from cvxvi.model.keys import NOBODY, Ownership
from cvxvi.model.player_sets import Controllers, singletons
from cvxvi.model.smoothness import first_nonsmooth


@dataclass
class Conditions:
    """A game's optimality conditions.

    Attributes:
        declaration: The variational inequality. It may hold hidden variables and `given`.
        states: The game's states, if it has any.
        nonsmooth_formulas: The states' formulas that have kinks. Such a state serves only as a name.
        players_with_hessians: The players for whom F's Jacobian in their own variables is their Hessian.
    """

    declaration: Declaration
    states: States | None
    nonsmooth_formulas: list[Formula]
    players_with_hessians: list[int]


def owners_as_controllers(ownership: Ownership) -> Controllers:
    return {variable: singletons(owners) for variable, owners in ownership.owners.items()}


def optimality_conditions(
    players: list[Player],
    ownership: Ownership,
    constraints: list[cp.Constraint],
    nonlinear_equalities: Sequence[cp.Constraint] = (),
) -> Conditions:
    """`nonlinear_equalities` are smooth ones among the constraints, to accept though they define no state."""
    written_costs = [player.cost for player in players]
    _check_data(written_costs, constraints)
    costs = _with_signed_duals(written_costs, constraints)
    controllers = owners_as_controllers(ownership)
    states = find_states(costs, constraints, ownership)
    formulas = [] if states is None else states.formulas(costs)
    if formulas:
        costs = substitute_each(costs, replacements_of(formulas))
    steered_states = states if formulas is None else None
    if steered_states is not None:
        controllers |= steered_states.controllers()

    extension = Extension()
    control = Control(controllers)
    kinds = Kinds()
    split_costs = [
        CostSplitter(index, player, control, kinds, extension).split(cost)
        for index, (player, cost) in enumerate(zip(players, costs, strict=True))
    ]
    lagrangians = [cost.lagrangian for cost in split_costs]
    phi = total([cost.phi for cost in split_costs if cost.phi is not None])
    if steered_states is None:
        F = _marginal_costs(lagrangians, ownership)
        with_given = holders(costs)
        players_with_hessians = [index for index, cost in enumerate(costs) if id(cost) not in with_given]
    else:
        F = _marginal_costs_with_costates(lagrangians, ownership, steered_states, extension)
        players_with_hessians = []

    equalities = [*nonlinear_equalities, *(states.nonlinear if states else ())]
    nonsmooth = _nonsmooth_formulas(equalities, formulas or [], constraints)
    multipliers = _impose_equalities(equalities, nonsmooth, extension)
    if equalities:
        players_with_hessians = []
    variables = [*ownership.owners, *(states.variables if states else ())]
    declaration = Declaration(
        extension.extend(F, variables),
        phi,
        constraints,
        is_derived=True,
        costs=written_costs,
        imposed_by_F=list(zip(equalities, multipliers, strict=True)),
    )
    return Conditions(declaration, states, nonsmooth, players_with_hessians)


def _check_data(costs: list[cp.Expression], constraints: list[cp.Constraint]) -> None:
    checked = Checked()
    for cost in costs:
        check_data(cost, "The cost", checked, finite=True)
    for constraint in filter(is_equality, constraints):
        check_data(constraint, "The constraint", checked, finite=False)


def _with_signed_duals(costs: list[cp.Expression], constraints: list[cp.Constraint]) -> list[cp.Expression]:
    """CVXPY does not declare an inequality's dual nonnegative, but a factor of a kink needs a sign."""
    inequalities = [c for c in constraints if isinstance(c, ENTRYWISE_CONSTRAINTS) and not is_equality(c)]
    duals = {id(constraint.dual_variables[0]) for constraint in inequalities}
    read = [variable for variable in tree.variables(costs) if id(variable) in duals] if duals else []
    return substitute_each(costs, {id(dual): as_nonneg(dual) for dual in read}) if read else costs


def _marginal_costs(
    lagrangians: list[list[cp.Expression]], ownership: Ownership
) -> dict[cp.Variable, cp.Expression]:
    owners = np.concatenate(list(ownership.owners.values()))
    costs = [total(terms) for terms in lagrangians]
    return PseudoGradient(costs, list(ownership.owners), owners, np.arange(len(owners))).by_target()


def _marginal_costs_with_costates(
    lagrangians: list[list[cp.Expression]], ownership: Ownership, states: States, extension: Extension
) -> dict[cp.Variable, cp.Expression]:
    """A state's entry of F is the marginal cost of the first player who steers it.

    So that player's costates are the shared multipliers of the equalities. Each later player gets hidden
    costates for the difference from those. They make its marginal cost of each state equal to the first's.
    """
    owners = np.concatenate(list(ownership.owners.values()))
    first_steerers = states.first_steerers()
    idle_player = len(lagrangians)  # It has a cost of zero, and takes the entries that nobody steers.
    players = np.concatenate([owners, np.where(first_steerers == NOBODY, idle_player, first_steerers)])
    entries = np.arange(len(players))
    targets = [*ownership.owners, *states.variables]
    later_steerers = states.later_steerers()
    if not later_steerers:
        costs = [total(terms) for terms in [*lagrangians, []]]
        return PseudoGradient(costs, targets, players, entries).by_target()

    costate_states = np.concatenate(list(later_steerers.values()))
    costate_players = np.repeat(list(later_steerers), [len(own) for own in later_steerers.values()])
    costate_entries = len(owners) + states.columns[costate_states]
    names = ", ".join(variable.name() for variable in states.variables[:3])
    costates = HiddenVariable(costate_states.shape, f"(the players' values of {names})", None)
    residuals = states.residuals()
    start = 0
    for player, own in later_steerers.items():
        lagrangians[player].append(costates[start : start + len(own)] @ residuals[states.rows[own]])
        start += len(own)
    costs = [total(terms) for terms in [*lagrangians, []]]
    marginals = PseudoGradient(
        costs, targets, np.concatenate([players, costate_players]), np.concatenate([entries, costate_entries])
    )

    # The first player's marginal costs are unknowns too. Otherwise two players who agree about a state would
    # have a condition such as 1/s - 1/s = 0, which the status check cannot tell from one lost in rounding.
    shared_entries, positions = np.unique(costate_entries, return_inverse=True)
    first_marginals = HiddenVariable(shared_entries.shape, f"(the marginal costs of {names})", None)
    extension.F[first_marginals] = first_marginals - marginals[shared_entries]
    differences = marginals[len(entries) :] - first_marginals[positions]
    # With these signs, each condition increases with its own costate.
    extension.F[costates] = cp.multiply(states.signs[costate_states], differences)
    return marginals.by_target()


def _nonsmooth_formulas(
    equalities: list[cp.Constraint], formulas: list[Formula], constraints: list[cp.Constraint]
) -> list[Formula]:
    """The formulas of the equalities that have kinks.

    Raises:
        ModelError: If such an equality is not a formula, or if its state is constrained. A multiplier would
            then have to act through the kink.
    """
    by_equality = {id(formula.equality): formula for formula in formulas}
    found = []
    for equality in equalities:
        atom = first_nonsmooth(equality.expr, free_variables([equality]))
        if atom is None:
            continue
        formula = by_equality.get(id(equality))
        if formula is None or _is_constrained(formula, constraints):
            raise ModelError(
                f"The equality {show(equality)} is not differentiable, because of {show(atom)}. Such an "
                "equality can define a state only as state == formula, with no bound or other constraint on "
                "that state, and with a formula for every other state. Put the formula in the state's place."
            )
        found.append(formula)
    return found


def _is_constrained(formula: Formula, constraints: list[cp.Constraint]) -> bool:
    state = formula.state
    others = [constraint for constraint in constraints if constraint is not formula.equality]
    if any(variable is state for variable in free_variables(others)):
        return True
    has_only_implied_sign = (
        len(state.domain) == 1 and state.is_nonneg() and known_signs(formula.substituted)[0]
    )
    return bool(state.domain) and not has_only_implied_sign


def _impose_equalities(
    equalities: list[cp.Constraint], nonsmooth: list[Formula], extension: Extension
) -> list[HiddenVariable]:
    """A multiplier for each equality.

    A nonsmooth formula is wrapped in `given`, so its multiplier acts on the state alone.
    """
    states = {id(formula.equality): formula.state for formula in nonsmooth}
    multipliers = []
    for equality in equalities:
        residual = equality.expr
        if id(equality) in states:
            left, right = (side if side is states[id(equality)] else Given(side) for side in equality.args)
            residual = left - right
        multipliers.append(extension.replace_by_multiplier(equality, residual))
    return multipliers
