"""Splits each player's cost into a smooth part, for F, and a nonsmooth part, for phi."""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copy_node
from cvxvi.adapter.entries import entries_of, is_selection, narrowed
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import AFFINE, Kinds, is_linear
from cvxvi.adapter.text import show
from cvxvi.atoms.function import Function
from cvxvi.atoms.given import Given, is_given
from cvxvi.atoms.power import GeneralPower
from cvxvi.errors import ModelError
from cvxvi.games.players import Player
from cvxvi.games.reach import Reach
from cvxvi.model.hidden import Extension
from cvxvi.model.splitting import split

_LOGARITHMS = {"log", "log1p", "entr", "kl_div", "rel_entr"}


class Splitter:
    def __init__(self, reach: Reach, extension: Extension) -> None:
        self._reach, self._extension, self._kinds = reach, extension, Kinds()

    def __call__(self, index: int, player: Player, cost: cp.Expression) -> tuple[list[cp.Expression], Any]:
        """The smooth terms of the player's Lagrangian, and its term of phi or None.

        That term reads no rival but through `given` and shadows, so it pushes on this player alone.
        """
        reach = self._reach
        if not reach.is_kinked(index, cost):
            return [cost], None
        smooth, rough = split(
            self._narrowed(index, cost),
            lambda node: reach.is_kinked(index, node),
            lambda node: not reach.moves(index, node),
        )
        terms = [] if smooth is None else [smooth]
        if rough is None:
            return terms, None
        with deep_recursion([rough]):
            own = self._as_seen_by(index, rough, terms)
            if not own.is_convex():
                _refuse_functions(own, player)
                part = "negated objective" if player.maximises else "cost"
                raise ModelError(
                    f"The nonsmooth part of the {part} of {player.name}, {show(rough)}, is not convex in the "
                    "player's own variables by the DCP rules. A factor of a nonsmooth term must be out of "
                    "the player's control and of known sign: if it is never negative, declare it nonneg=True "
                    "or write cp.pos(factor). Inside such a "
                    "term, write a product of the player's own variables as a square."
                )
        return terms, own

    def _narrowed(self, index: int, cost: cp.Expression) -> cp.Expression:
        """With `abs(q)[i]` written as `abs(q[i])`, so that a player's term is seen to read only its own."""
        done: dict[int, Any] = {}
        below = lambda node: [] if is_selection(node) else tree.children(node)  # noqa: E731
        for node in tree.walk([cost], lambda node: not self._reach.is_kinked(index, node), below):
            if is_selection(node):
                done[id(node)] = narrowed(node)
            elif any(id(child) in done for child in tree.children(node)):
                done[id(node)] = copy_node(node, [done.get(id(part), part) for part in tree.children(node)])
        return done.get(id(cost), cost)

    def _as_seen_by(self, index: int, root: cp.Expression, lagrangian: list[cp.Expression]) -> cp.Expression:
        """What the player cannot move is given. An affine part that rivals move too gets a shadow."""
        reach, kinds = self._reach, self._kinds

        def is_fixed(node: Any) -> bool:
            return not reach.moves(index, node)

        def is_affine(node: Any) -> bool:
            parts = tree.walk([node], lambda part: is_fixed(part) or kinds(part) == AFFINE)
            return all(is_linear(part, is_fixed) for part in parts)

        def below(node: Any) -> list[Any]:
            return [] if is_fixed(node) or is_affine(node) else tree.children(node)

        done: dict[int, Any] = {}
        for node in tree.walk([root], lambda node: kinds(node) < AFFINE, below):
            if is_fixed(node):
                done[id(node)] = node if node.is_constant() else Given(node)
            elif not (children := below(node)):
                if reach(node) != 1 << index or kinds(node) != AFFINE:
                    done[id(node)] = self._extension.shadow(node, lagrangian)
            elif any(id(child) in done for child in children) and not tree.is_foreign(node):
                done[id(node)] = copy_node(node, [done.get(id(child), child) for child in children])
            elif reach(node) != 1 << index:
                raise ModelError(
                    f"A rival's variable cannot stand inside {show(node)}. Write it another way."
                )
        return done.get(id(root), root)

    def domains(self, smooth: list[cp.Expression]) -> list[cp.Constraint]:
        """Where logarithms and roots of a player's own variable exist. Their gradients exist beyond."""
        nodes, candidates = tree.walk(smooth, is_given), []
        for node in nodes:
            for constraint in _domain_of_smooth(node):
                movers = self._reach(constraint)
                if movers.bit_count() == 1 and self._kinds(constraint) == AFFINE:
                    reads = tree.variables([constraint])
                    candidates += [(node, constraint)] * (len(reads) == 1 and not reads[0].is_nonneg())
        readers: dict[int, int] = {}
        for index, cost in enumerate(smooth if candidates else ()):
            readers[id(cost)] = readers.get(id(cost), 0) | 1 << index
        for node in reversed(nodes) if candidates else ():
            for child in tree.children(node):
                readers[id(child)] = readers.get(id(child), 0) | readers[id(node)]
        return [constraint for node, constraint in candidates if readers[id(node)] & self._reach(constraint)]


def _refuse_functions(term: cp.Expression, player: Player) -> None:
    if found := [
        node for node in tree.walk([term], is_given) if isinstance(node, Function) and not node.is_constant()
    ]:
        raise ModelError(
            f"The objective of {player.name} holds {show(found[0])}, a cvxvi.function, which cannot be "
            "differentiated twice. Write it with CVXPY's atoms, or give the marginal costs to cvxvi.Problem."
        )


def _domain_of_smooth(node: Any) -> list[cp.Constraint]:
    if tree.is_a(node, GeneralPower):
        return node.base_domain()
    if tree.atom_name(node) not in _LOGARITHMS and not (tree.exponent(node) or 0) % 1:
        return []
    return [] if all(arg.is_nonneg() and entries_of(arg) for arg in node.args) else tree.domain(node)
