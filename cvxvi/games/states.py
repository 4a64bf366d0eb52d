"""Variables that costs read and nobody owns, and how each player comes to see its effect on them.

The equalities that define them always stay in C. If each is a plain formula, `state == expression`, the costs
read the formula instead, and a monotone game stays monotone. Otherwise substitution could fill in, so each
player has costates. Among those who steer a connected group of states, the first has the equalities' own
multipliers as its costates, and each other has hidden ones for the difference from those.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse.csgraph import connected_components

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.copying import substitute_each
from cvxvi.adapter.entries import entries_of, flat
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import Kinds
from cvxvi.atoms.given import is_given
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.tape import Tape
from cvxvi.errors import ModelError
from cvxvi.games.definitions import Undetermined, defining_rows, singular_column
from cvxvi.games.reach import Movers, union
from cvxvi.model.keys import Ownership
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering

_MOST_NESTED = 4  # formulas within formulas. A longer chain is a horizon, whose substitution would fill in


class States:
    """Entries of `variables` are counted end to end, and so are those of `equalities`.

    Entry `rows[k]` of the equalities defines entry `columns[k]` of the variables, with a coefficient whose
    sign is `signs[k]`. It lies in the group `groups[k]`, which the players `steerers[groups[k]]` steer.
    """

    def __init__(
        self, costs: list[cp.Expression], constraints: list[cp.Constraint], cover: Ownership
    ) -> None:
        """Raises `ModelError` if the equalities do not determine what the costs read."""
        self._owned = list(cover.owners)
        self.variables = [v for v in tree.variables([*costs, *constraints]) if v not in cover.owners]
        self.equalities = _equalities(constraints, self.variables)
        self._layout = layout = Layout(self.variables, structured=False)
        A, B = self._coefficients(np.random.default_rng(0))
        try:
            self.rows, self.columns = defining_rows(A, _entries_read(costs, layout), self._ranks(A, B))
        except Undetermined as error:
            raise ModelError(_undetermined(layout.name(error.column))) from None
        square = A[self.rows][:, self.columns]
        self.signs = np.sign(square.diagonal())
        count, self.groups = connected_components(square, directed=False)
        i, j, _ = mx.triplets(B[self.rows])
        owners = np.concatenate(list(cover.owners.values()))
        self.steerers: list[list[int]] = [[] for _ in range(count)]
        for group, player in np.unique(np.column_stack([self.groups[i], owners[j]]), axis=0).tolist():
            self.steerers[group].append(player)
        self._varies = bool(tree.parameters(self.equalities)) and not mx.equal(
            A, self._coefficients(np.random.default_rng(1))[0]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_layout"}  # it goes by id

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _layout=Layout(state["variables"], structured=False))

    def check(self) -> None:
        """Raises `ModelError` if the Parameters' present values leave a state open."""
        if self._varies:
            square = self._coefficients(None)[0][self.rows][:, self.columns]
            if (column := singular_column(square)) is not None:
                name = self._layout.name(int(self.columns[column]))
                raise ModelError(
                    f"At these values of the Parameters, the equalities do not determine {name}."
                )

    def _ranks(self, A: Matrix, B: Matrix) -> Array:
        """Rows that fix one entry are the last to define a state, and of those a start goes before an end."""
        places = np.concatenate([np.indices(v.shape).sum(axis=0).ravel(order="F") for v in self.variables])
        rows, columns, _ = mx.triplets(A)
        is_pin = mx.row_counts(A) + mx.row_counts(B) == 1
        equality_of = np.repeat(np.arange(len(self.equalities)), [c.size for c in self.equalities])
        earliest = np.full(len(self.equalities), np.inf)
        np.minimum.at(earliest, equality_of[rows], places[columns])
        return np.where(is_pin, 1 + earliest[equality_of], 0)

    def _coefficients(self, rng: np.random.Generator | None) -> tuple[Matrix, Matrix]:
        """Of the unowned variables and the owned ones. With `rng`, for arbitrary values of the Parameters."""
        sides = [equality.expr for equality in self.equalities]
        nodes, generic = tree.walk(sides, below=_outside_given), rng or np.random.default_rng(0)
        fixed = {id(node): cp.Constant(generic.uniform(1, 2, node.shape)) for node in nodes if is_given(node)}
        numbers = {id(p): rng.uniform(1, 2, p.shape) for p in nodes if rng and tree.is_a(p, cp.Parameter)}
        layout = Layout([*self.variables, *self._owned], structured=False)
        lowering = Lowering(layout, Kinds(), factored=False, inputs=False, numbers=numbers)
        with np.errstate(all="ignore"):
            value = lowering.graph.stack(lowering.each(substitute_each(sides, fixed) if fixed else sides))
            matrix = mx.sparse(Tape(value).jacobian(np.zeros(layout.n)).matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix[:, : self._layout.n], matrix[:, self._layout.n :]

    def movers(self) -> Movers:
        """Who steers each entry. Nobody steers one that is not a state."""
        sets = np.array([union(1 << player for player in players) for players in self.steerers], dtype=object)
        whole = np.zeros(self._layout.n, dtype=object)
        whole[self.columns] = sets[self.groups]
        return {block.variable: whole[block.span] for block in self._layout.blocks}

    def is_state(self) -> dict[cp.Variable, Array]:
        whole = np.isin(np.arange(self._layout.n), self.columns)
        return {block.variable: whole[block.span] for block in self._layout.blocks}

    def formulas(self) -> dict[int, cp.Expression] | None:
        """For the id of each state, an expression of the players' variables. None unless all have one."""
        ends = np.cumsum([equality.size for equality in self.equalities])
        used = np.bincount(np.searchsorted(ends, self.rows, side="right"), minlength=len(ends))
        waiting = [equality for equality, count in zip(self.equalities, used, strict=True) if count]
        if sum(equality.size for equality in waiting) > len(self.rows):
            return None
        found: dict[int, cp.Expression] = {}
        for _ in range(_MOST_NESTED):
            is_open = lambda node: node in self._layout and id(node) not in found  # noqa: E731
            blocked = tree.above([side for equality in waiting for side in equality.args], is_open, is_given)
            ready = {
                id(equality): (state, formula)
                for equality in waiting
                for state, formula in itertools.permutations(equality.args, 2)
                if is_open(state) and id(formula) not in blocked and formula.shape == state.shape
            }
            formulas = substitute_each([formula for _, formula in ready.values()], found)
            for (state, _), formula in zip(ready.values(), formulas, strict=True):
                found[id(state)] = with_attributes_of(state, formula)
            if not (waiting := [equality for equality in waiting if id(equality) not in ready]):
                return found
            if not ready:
                break
        return None

    def leaders(self) -> Array:
        """For each entry, the first player who steers it, or -1."""
        result = np.full(self._layout.n, -1)
        result[self.columns] = np.array([players[0] if players else -1 for players in self.steerers])[
            self.groups
        ]
        return result

    def followers(self) -> dict[int, Array]:
        """For each player that needs costates of its own, the k of the states for which it does."""
        order = np.argsort(self.groups, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(self.groups))[:-1])
        found = defaultdict(list)
        for group, players in enumerate(self.steerers):
            for player in players[1:]:
                found[player].append(members[group])
        return {player: np.concatenate(parts) for player, parts in found.items()}

    def residuals(self) -> cp.Expression:
        return cp.hstack([flat(equality.expr) for equality in self.equalities])


def _outside_given(node: Any) -> list[Any]:
    return [] if is_given(node) else tree.children(node)


def _equalities(constraints: list[cp.Constraint], unowned: list[cp.Variable]) -> list[cp.Constraint]:
    ids = {id(variable) for variable in unowned}
    found = [c for c in constraints if isinstance(c, tree.Equality | cp.Zero)]
    relevant = tree.above(found, lambda node: id(node) in ids, is_given)
    with deep_recursion(found):
        return [c for c in found if id(c) in relevant and c.expr.is_affine()]


def _entries_read(costs: list[cp.Expression], layout: Layout) -> Array:
    nodes = tree.walk(costs, below=lambda node: [] if entries_of(node) else tree.children(node))
    pieces = [piece for node in nodes if (piece := entries_of(node)) and piece[0] in layout]
    return np.unique(np.concatenate([layout[variable].start + entries for variable, entries in pieces]))


def _undetermined(name: str) -> str:
    return (
        f"A cost reads the variable {name}, which no player controls and affine equalities do not determine. "
        "If it follows from the players' choices, define it by such equalities, or put its formula, even a "
        "kinked one, in its place in the costs. If it is a price that clears a market, add the market as a "
        "player, {price: price * (supply - demand)}, instead of a constraint. If it is data, make it a "
        "Parameter. Give it to a player only if that player is free to choose it. Then wrap the rivals' "
        "variables in its constraints in cvxvi.given, or the rivals will share those constraints."
    )
