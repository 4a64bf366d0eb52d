"""Imposes the domains of the costs whose gradients stand in F.

The formula of a gradient is often finite where its cost is undefined: 1 / x, for log x, is finite at x < 0.
So each entry g of an argument that must lie in an interval is treated in one of four ways.

- *Bound.* If g is affine in one entry of one variable, the interval is a bound in C.
- *Shared.* If g is affine, a slack variable s has the interval as its bounds, and C gains g == s.
- *Owned.* Otherwise a multiplier imposes g == s, and acts only on the player whose cost holds g.
- *Passive.* If that player cannot change g, nobody is constrained, and s is g projected on the interval.

A constraint in C acts on all who can change g. So the first two ways serve only if all those players have g
in their costs, or if the interval is open, so that the constraint is inactive at an answer.

The atom is evaluated at s in place of g. The solvers keep their iterates within bounds, so they never
evaluate a gradient outside its cost's domain, whatever the start.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat, shaped
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.rewriting import Rewriter, replaceable_children, with_children
from cvxvi.atoms.slack import EvaluatedAtSlack
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import just_inside
from cvxvi.model.argument_intervals import ArgumentInterval, unproven_intervals
from cvxvi.model.gradient import Derivative, Gradient
from cvxvi.model.hidden import Extension, HiddenVariable, total
from cvxvi.model.player_sets import ONLY_NOBODY, EntryPlayers, members


@dataclass(frozen=True)
class DomainSettings:
    # A row of C holds every coefficient, whereas F keeps a total that many costs share as one term. So an
    # argument that only some of its players have in their costs is shared only up to this many players.
    max_sharing_players: int = 30


SETTINGS = DomainSettings()


class CostDomains:
    """Adds the domains' variables and constraints to `extension`.

    Attributes:
        F: The given F, with each atom evaluated at its slack variables.
        imposed: Each interval, and which of its entries some cost reads.
        bounds: The constraints that are bounds on the model's own variables.
        barriers: Scalars that are finite unless an open interval's constraint in C is active. An active one
            would constrain players whose costs do not hold it.
    """

    def __init__(self, F: Mapping[cp.Variable, cp.Expression], extension: Extension) -> None:
        self.F = dict(F)
        self.imposed: list[tuple[ArgumentInterval, Array]] = []
        self.bounds: list[cp.Constraint] = []
        self.barriers: list[cp.Expression] = []
        nodes = tree.walk(F.values(), below=lambda node: [] if _is_derivative(node) else tree.children(node))
        derivatives = [node for node in nodes if _is_derivative(node)]
        self._intervals = unproven_intervals([cost for node in derivatives for cost in node.costs])
        if not self._intervals:
            return
        self._extension = extension
        self._kinds = Kinds()
        self._players = EntryPlayers(derivatives, set(self._intervals))
        self._lagrangians: dict[int, list[cp.Expression]] = defaultdict(list)  # By player.
        affected = tree.above(F.values(), lambda node: id(node) in self._intervals)
        rewriter = Rewriter(self._rewrite, skip=lambda node: id(node) not in affected, below=_operands)
        self.F = dict(zip(F, rewriter.each(F.values()), strict=True))
        extension.constraints += self.bounds

    def _rewrite(self, node: Any, parts: list[Any]) -> cp.Expression:
        if _is_derivative(node):
            return self._with_multiplier_terms(node, parts)
        for interval in self._intervals.get(id(node), ()):
            parts[interval.position] = self._restrict(interval, parts[interval.position])
        return with_children(node, parts)

    def _with_multiplier_terms(self, derivative: Derivative, costs: list[cp.Expression]) -> cp.Expression:
        """The derivative of the rewritten costs, with the terms of the multipliers that their players own."""
        for index, player in enumerate(self._players.of_costs(derivative)):
            terms = self._lagrangians.pop(player, [])
            if terms and isinstance(derivative, Gradient):
                # The user may have put this gradient anywhere in F, and with either sign.
                self._extension.add_to_F(derivative.targets[0], derivative.with_costs([total(terms)]))
            elif terms:
                costs[index] = total([costs[index], *terms])
        return derivative.with_costs(costs)

    def _restrict(self, interval: ArgumentInterval, argument: cp.Expression) -> cp.Expression:
        """Impose the interval, and return what the atom reads in place of its rewritten argument."""
        readers = self._players.readers(interval.atom, interval.position)
        controllers = self._players.controllers(interval.argument)
        owners = readers & controllers & ~ONLY_NOBODY
        has_other_controllers = owners != controllers
        is_needed = interval.is_restricted & (readers != 0)
        self.imposed.append((interval, is_needed))
        is_passive = is_needed & (owners == 0)
        is_active = is_needed & ~is_passive
        if self._kinds(interval.argument) != AFFINE:
            is_bound = is_shared = np.zeros(argument.size, dtype=bool)
        else:
            is_single = self._players.variable_counts(interval.argument) == 1
            player_counts = np.array([players.bit_count() for players in controllers])
            is_sparse = is_single | (player_counts <= SETTINGS.max_sharing_players)
            is_in_C = is_active & (~has_other_controllers | (interval.is_open & is_sparse))
            is_bound = is_in_C & is_single
            is_shared = is_in_C & ~is_single
        is_owned = is_active & ~is_bound & ~is_shared

        g = flat(argument)
        slacks: list[tuple[Array, cp.Expression]] = []
        if is_bound.any():
            self.bounds += interval.constraints(is_bound)
            self._add_barrier(
                flat(interval.argument), interval.lower, interval.upper, is_bound & has_other_controllers
            )
        if is_shared.any():
            slacks.append(self._add_shared(interval, g, is_shared, has_other_controllers))
        if is_owned.any():
            slacks.append(self._add_owned(interval, g, is_owned, owners))
        if is_passive.any():
            slacks.append(self._add_passive(interval, g, is_passive))
        return _evaluated_at(argument, slacks)

    def _add_shared(
        self, interval: ArgumentInterval, g: cp.Expression, is_chosen: Array, needs_barrier: Array
    ) -> tuple[Array, cp.Expression]:
        entries = np.flatnonzero(is_chosen)
        slack = _slack_variable(interval, entries)
        self._extension.F[slack] = cp.Constant(0.0)
        self._extension.constraints.append(_entries(g, entries) == slack)
        self._add_barrier(slack, interval.lower[entries], interval.upper[entries], needs_barrier[entries])
        return entries, slack

    def _add_owned(
        self, interval: ArgumentInterval, g: cp.Expression, is_chosen: Array, owners: Array
    ) -> tuple[Array, cp.Expression]:
        """Each owner gets a slack and a multiplier. The atom is evaluated at the first owner's slack."""
        pairs = []
        for entry in np.flatnonzero(is_chosen):
            players = sorted(members(owners[entry]))
            # The multipliers of an open interval vanish at an answer, so one of them is enough.
            pairs += [(entry, player) for player in (players[:1] if interval.is_open[entry] else players)]
        entries, players_of_pairs = np.array(pairs, dtype=int).T
        slack = _slack_variable(interval, entries)
        multiplier = HiddenVariable(slack.shape, "the dual of the domain of ", interval.atom)
        chosen = _entries(g, entries)
        self._extension.F[slack] = multiplier
        self._extension.F[multiplier] = chosen - slack
        products = -cp.multiply(multiplier, chosen)
        for player in np.unique(players_of_pairs).tolist():
            own = np.flatnonzero(players_of_pairs == player)
            self._lagrangians[player].append(cp.sum(_entries(products, own)))
        distinct, first = np.unique(entries, return_index=True)
        return distinct, _entries(slack, first)

    def _add_passive(
        self, interval: ArgumentInterval, g: cp.Expression, is_chosen: Array
    ) -> tuple[Array, cp.Expression]:
        entries = np.flatnonzero(is_chosen)
        slack = _slack_variable(interval, entries)
        self._extension.F[slack] = slack - _entries(g, entries)
        return entries, slack

    def _add_barrier(self, g: cp.Expression, lower: Array, upper: Array, is_chosen: Array) -> None:
        """The logarithm of the distance to each bound. A point just inside a bound counts as on it."""
        for bound, side in ((lower, 1.0), (upper, -1.0)):
            entries = np.flatnonzero(is_chosen & np.isfinite(bound))
            if len(entries):
                distance = side * (_entries(g, entries) - just_inside(bound[entries], side))
                self.barriers.append(cp.sum(cp.log(distance)))


def _is_derivative(node: tree.Node) -> bool:
    return tree.is_a(node, Derivative)


def _operands(node: Any) -> list[Any]:
    return node.costs if _is_derivative(node) else replaceable_children(node)


def _entries(vector: cp.Expression, entries: Array) -> cp.Expression:
    return vector if np.array_equal(entries, np.arange(vector.size)) else vector[entries]


def _slack_variable(interval: ArgumentInterval, entries: Array) -> HiddenVariable:
    bounds = [interval.lower[entries], interval.upper[entries]]
    slack = HiddenVariable(entries.shape, "the argument of ", interval.atom, bounds=list(bounds))
    slack.equals = _entries(flat(interval.argument), entries)
    return slack


def _evaluated_at(argument: cp.Expression, slacks: list[tuple[Array, cp.Expression]]) -> cp.Expression:
    """The argument, with each listed set of entries evaluated at its slack variable."""
    if not slacks:
        return argument
    g = flat(argument)
    pieces: list[cp.Expression] = [EvaluatedAtSlack(_entries(g, entries), slack) for entries, slack in slacks]
    order = np.concatenate([entries for entries, _ in slacks])
    rest = np.setdiff1d(np.arange(g.size), order)
    if len(rest):
        pieces.append(g[rest])
    joined = pieces[0] if len(pieces) == 1 else cp.hstack(pieces)
    return shaped(_entries(joined, np.argsort(np.concatenate([order, rest]))), argument.shape)
