"""States: variables that no player owns and that equalities determine.

This module finds which equality defines which state, and which players steer each. `conditions` uses that to
let each player see its own effect on the states.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import permutations
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import entries_of, flat
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.signs import with_sign_of
from cvxvi.adapter.text import show
from cvxvi.atoms.given import is_given
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.errors import ModelError
from cvxvi.games.definitions import Undetermined, defining_rows, singular_column
from cvxvi.games.linearisation import generic_jacobian
from cvxvi.linalg.graphs import components
from cvxvi.model.declaration import dual_ids
from cvxvi.model.hidden import is_equality
from cvxvi.model.keys import NOBODY, Ownership
from cvxvi.model.layout import Layout
from cvxvi.model.player_sets import Controllers, union


@dataclass(frozen=True)
class StateSettings:
    # Formulas are substituted into formulas up to this depth. A longer chain is a time horizon, in which
    # substitution would make the Jacobian dense.
    max_formula_depth: int = 4


SETTINGS = StateSettings()


class Formula(NamedTuple):
    """An equality `state == expression`. `substituted` is that expression of the players' variables alone."""

    equality: cp.Constraint
    state: cp.Variable
    substituted: cp.Expression


def find_states(
    costs: list[cp.Expression], constraints: list[cp.Constraint], ownership: Ownership
) -> States | None:
    """None unless a cost or a nonlinear equality reads a variable that no player owns.

    Raises:
        ModelError: If the equalities do not determine such a variable.
    """
    duals = dual_ids(constraints)
    variables = tree.variables([*costs, *constraints])
    unowned = [v for v in variables if v not in ownership.owners and id(v) not in duals]
    if not unowned:
        return None
    unowned_ids = {id(variable) for variable in unowned}
    equalities = [constraint for constraint in constraints if is_equality(constraint)]
    relevant = tree.above(equalities, lambda node: id(node) in unowned_ids, is_given)
    equalities = [equality for equality in equalities if id(equality) in relevant]
    with deep_recursion(equalities):
        nonlinear = [equality for equality in equalities if not equality.expr.is_affine()]
    read = _entries_read([*costs, *nonlinear], Layout(unowned, structured=False))
    return States(unowned, read, equalities, nonlinear, ownership) if len(read) else None


class States:
    """The entries of `variables` are counted end to end, and so are the entries of `equalities`.

    Attributes:
        variables: The variables that no player owns. Entries of them that are not states are auxiliary.
        equalities: Those that read such a variable.
        nonlinear: Those of them that are not affine. Each of their entries defines a state.
        rows: For each state, the entry of the equalities that defines it.
        columns: For each state, its entry of the variables.
        signs: For each state, the sign of its coefficient in its row.
        groups: For each state, a label of the connected group of states that it belongs to.
        steerers: For each group, the players whose variables stand in its rows, in ascending order.
    """

    def __init__(
        self,
        variables: list[cp.Variable],
        wanted: Array,
        equalities: list[cp.Constraint],
        nonlinear: list[cp.Constraint],
        ownership: Ownership,
    ) -> None:
        self.variables = variables
        self.equalities = equalities
        self.nonlinear = nonlinear
        self._owned = list(ownership.owners)
        self._layout = Layout(variables, structured=False)
        self._equality_of_row = np.repeat(
            np.arange(len(equalities)), [equality.size for equality in equalities]
        )
        if not equalities:
            raise ModelError(_undetermined_message(self._layout.name(int(wanted[0]))))
        A, B = self._jacobians(parameter_seed=0)
        is_nonlinear_row = self._rows_of(nonlinear)
        try:
            self.rows, self.columns = defining_rows(A, wanted, self._priorities(A, B, is_nonlinear_row))
        except Undetermined as error:
            raise ModelError(_undetermined_message(self._layout.name(error.column))) from None
        self._refuse_spare_rows(is_nonlinear_row)

        square = mx.sparse(A[self.rows][:, self.columns])
        self.signs = np.sign(square.diagonal())
        self.groups = components(len(self.rows), [mx.triplets(square)[:2]])
        states, owned_entries, _ = mx.triplets(B[self.rows])
        owners = np.concatenate(list(ownership.owners.values()))
        pairs = np.unique(np.column_stack([self.groups[states], owners[owned_entries]]), axis=0)
        self.steerers: list[list[int]] = [[] for _ in range(self.groups.max() + 1)]
        for group, player in pairs.tolist():
            self.steerers[group].append(player)
        has_parameters = bool(tree.parameters(equalities))
        self.rank_may_vary = has_parameters and not mx.equal(A, self._jacobians(parameter_seed=1)[0])

    def __getstate__(self) -> dict[str, Any]:
        """A layout finds variables by their ids, which pickling changes."""
        return {name: value for name, value in vars(self).items() if name != "_layout"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _layout=Layout(state["variables"], structured=False))

    def check_parameters(self) -> None:
        """Raise a `ModelError` if the Parameters' present values leave a state undetermined."""
        if not self.rank_may_vary:
            return
        A, _ = self._jacobians(parameter_seed=None)
        singular = singular_column(mx.sparse(A[self.rows][:, self.columns]))
        if singular is not None:
            name = self._layout.name(int(self.columns[singular]))
            raise ModelError(f"At these values of the Parameters, the equalities do not determine {name}.")

    def controllers(self) -> Controllers:
        """The players who steer each entry of each variable. Nobody steers an entry that is not a state."""
        sets = np.array([union(1 << player for player in players) for players in self.steerers], dtype=object)
        return self._by_variable(sets[self.groups])

    def is_state(self) -> dict[cp.Variable, Array]:
        return self._by_variable(np.ones(len(self.columns), dtype=bool))

    def first_steerers(self) -> Array:
        """For each entry of the variables, the first player who steers it, or NOBODY."""
        first = np.array([players[0] if players else NOBODY for players in self.steerers])
        result = np.full(self._layout.n, NOBODY)
        result[self.columns] = first[self.groups]
        return result

    def later_steerers(self) -> dict[int, Array]:
        """For each player, the states that it steers and an earlier player steers too."""
        order = np.argsort(self.groups, kind="stable")
        states_by_group = np.split(order, np.cumsum(np.bincount(self.groups))[:-1])
        found = defaultdict(list)
        for states, players in zip(states_by_group, self.steerers, strict=True):
            for player in players[1:]:
                found[player].append(states)
        return {player: np.concatenate(parts) for player, parts in found.items()}

    def residuals(self) -> cp.Expression:
        """The entries of the equalities, each as its left side minus its right."""
        return cp.hstack([flat(equality.expr) for equality in self.equalities])

    def steered_entries(self, equality: cp.Constraint, player: int) -> Array:
        """The entries of one of the equalities that define states which the player steers."""
        is_steered = np.zeros(len(self._equality_of_row), dtype=bool)
        is_steered[self.rows] = np.array([player in players for players in self.steerers])[self.groups]
        return np.flatnonzero(is_steered[self._rows_of([equality])])

    def formulas(self, costs: list[cp.Expression]) -> list[Formula] | None:
        """A formula for each variable that is a state. None unless all can be substituted in the costs."""
        derivatives = [node for node in tree.walk(costs) if tree.is_a(node, tree.Derivative)]
        if any(target in self._layout for derivative in derivatives for target in derivative.targets):
            return None
        used = np.unique(self._equality_of_row[self.rows])
        waiting = [self.equalities[index] for index in used]
        if sum(equality.size for equality in waiting) > len(self.rows):
            return None
        formulas: list[Formula] = []
        for _ in range(SETTINGS.max_formula_depth):
            ready = self._next_formulas(waiting, formulas)
            formulas += ready
            finished = {id(formula.equality) for formula in ready}
            waiting = [equality for equality in waiting if id(equality) not in finished]
            if not waiting:
                return formulas
        return None

    def _next_formulas(self, equalities: list[cp.Constraint], known: list[Formula]) -> list[Formula]:
        """The formulas among the equalities that read no states but the known ones."""
        replacements = replacements_of(known)

        def is_unknown_state(node: tree.Node) -> bool:
            return node in self._layout and id(node) not in replacements

        blocked = tree.above([side for c in equalities for side in c.args], is_unknown_state, is_given)
        ready = []
        for equality in equalities:
            for state, expression in permutations(equality.args, 2):
                if (
                    is_unknown_state(state)
                    and id(expression) not in blocked
                    and expression.shape == state.shape
                ):
                    ready.append(Formula(equality, state, expression))
        expressions = substitute_each([formula.substituted for formula in ready], replacements)
        return [f._replace(substituted=expression) for f, expression in zip(ready, expressions, strict=True)]

    def _jacobians(self, parameter_seed: int | None) -> tuple[Sparse, Sparse]:
        """The equalities' Jacobians in the unowned variables and in the owned ones."""
        residuals = [equality.expr for equality in self.equalities]
        jacobian = generic_jacobian(residuals, [*self.variables, *self._owned], parameter_seed)
        return jacobian[:, : self._layout.n], jacobian[:, self._layout.n :]

    def _rows_of(self, equalities: list[cp.Constraint]) -> Array:
        """Whether each row belongs to one of these equalities."""
        ids = {id(equality) for equality in equalities}
        return np.array([id(equality) in ids for equality in self.equalities])[self._equality_of_row]

    def _priorities(self, A: Sparse, B: Sparse, is_nonlinear_row: Array) -> Array:
        """Nonlinear rows come first, and rows that fix one entry last.

        Among the latter, initial conditions precede terminal ones.
        """
        times = np.concatenate([np.indices(v.shape).sum(axis=0).ravel(order="F") for v in self.variables])
        rows, columns, _ = mx.triplets(A)
        earliest_time = np.full(len(self.equalities), np.inf)
        np.minimum.at(earliest_time, self._equality_of_row[rows], times[columns])
        fixes_one_entry = mx.row_counts(A) + mx.row_counts(B) == 1
        priorities = np.where(fixes_one_entry, 1 + earliest_time[self._equality_of_row], 0)
        return np.where(is_nonlinear_row, -1, priorities)

    def _refuse_spare_rows(self, is_nonlinear_row: Array) -> None:
        spare = np.setdiff1d(np.flatnonzero(is_nonlinear_row), self.rows)
        if len(spare):
            equality = self.equalities[self._equality_of_row[spare[0]]]
            raise ModelError(
                f"The equality {show(equality)} is not affine, and other equalities already define its "
                "states. So it would be a non-convex constraint on the players, and those are not "
                "supported."
            )

    def _by_variable(self, values: Array) -> dict[cp.Variable, Array]:
        """From a value for each state, one for each entry of each variable. Other entries get zero."""
        whole = np.zeros(self._layout.n, dtype=values.dtype)
        whole[self.columns] = values
        return {part.variable: whole[part.span] for part in self._layout.subvectors}


def replacements_of(formulas: list[Formula]) -> dict[int, cp.Expression]:
    """By the id of each state, its formula, which has the state's sign for the DCP rules."""
    return {id(formula.state): with_sign_of(formula.state, formula.substituted) for formula in formulas}


def _entries_read(roots: list[Any], layout: Layout) -> Array:
    """The entries of the layout's variables that the roots read, even within `given`."""
    nodes = tree.walk(roots, below=lambda node: [] if entries_of(node) else tree.children(node))
    pieces = [piece for piece in map(entries_of, nodes) if piece is not None and piece[0] in layout]
    entries = [layout[variable].start + entries for variable, entries in pieces]
    return np.unique(np.concatenate(entries)) if entries else np.zeros(0, dtype=int)


def _undetermined_message(name: str) -> str:
    return (
        f"The game reads the variable {name}, which no player controls and the equalities do not determine. "
        "If it follows from the players' choices, define it by equalities, or put its formula, even a "
        "kinked one, in its place in the costs. If it is a price that clears a market, add the market as a "
        "player, {price: price * cvxvi.given(supply - demand)}, instead of a constraint. If it is a "
        "constraint's dual, list that constraint. If it is data, make it a Parameter. Give it to a player "
        "only if that player is free to choose it. Then wrap the rivals' variables in its constraints in "
        "cvxvi.given, or the rivals will share those constraints."
    )
