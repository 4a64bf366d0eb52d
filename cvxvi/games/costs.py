"""Splits each player's cost into smooth terms, whose gradient goes to F, and a convex term for phi.

A nonsmooth term must be convex by the DCP rules once its largest smooth parts count as variables, and once
what the player cannot change counts as constant. It then takes the first of these forms that applies.

1. If it is convex as it stands and reads only the player's own variables, it goes to phi.
2. If its kinks are piecewise linear and some smooth part is nonlinear, as in the CVaR of a profit, hidden
   weights make it a smooth term (see `weights`).
3. Otherwise it goes to phi with argument variables for its smooth parts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.entries import is_selection, narrowed
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds, is_linear
from cvxvi.adapter.rewriting import Rewriter, replaceable_children, with_children
from cvxvi.adapter.signs import with_known_sign
from cvxvi.adapter.text import show
from cvxvi.atoms.function import Function
from cvxvi.atoms.given import Given, is_given
from cvxvi.errors import ModelError
from cvxvi.games.control import Control, operands
from cvxvi.games.players import Player
from cvxvi.games.weights import has_weighted_form, weighted_form
from cvxvi.model.hidden import Extension
from cvxvi.model.smoothness import is_nonsmooth
from cvxvi.model.splitting import split


class SplitCost(NamedTuple):
    """A player's cost in the form that the optimality conditions need.

    Attributes:
        lagrangian: Smooth scalar terms. F holds their gradient in the player's variables.
        phi: A convex term, or None. It reads rivals only through `given` and argument variables, so it acts
            on this player alone.
    """

    lagrangian: list[cp.Expression]
    phi: cp.Expression | None


class CostSplitter:
    """Splits the cost of the player with this index. Hidden variables join `extension`."""

    def __init__(
        self, index: int, player: Player, control: Control, kinds: Kinds, extension: Extension
    ) -> None:
        self._index = index
        self._player = player
        self._control = control
        self._kinds = kinds
        self._extension = extension

    def split(self, cost: cp.Expression) -> SplitCost:
        if not self._has_kink(cost):
            return SplitCost([cost], None)
        smooth, nonsmooth = split(self._with_narrow_kinks(cost), self._has_kink, self._is_fixed)
        lagrangian = [] if smooth is None else [smooth]
        if nonsmooth is None:
            return SplitCost(lagrangian, None)
        with deep_recursion([nonsmooth]):
            terms = {id(term) for term in self._nonlinear_terms(nonsmooth) if self._needs_weights(term)}
            holders = tree.above([nonsmooth], lambda node: id(node) in terms)
            conic, weighted = split(nonsmooth, lambda node: id(node) in holders, self._is_fixed)
            if weighted is not None:
                self._convex_form(weighted, Extension(), [])  # This only checks its convexity.
                lagrangian.append(self._with_weights(weighted))
            phi = None if conic is None else self._convex_form(conic, self._extension, lagrangian)
        return SplitCost(lagrangian, phi)

    def _has_kink(self, node: tree.Node) -> bool:
        return self._control.has_kink(self._index, node)

    def _is_fixed(self, node: tree.Node) -> bool:
        return not self._control.controls(self._index, node)

    def _is_own_convex_term(self, node: cp.Expression) -> bool:
        """Whether the node reads only the player's own variables, and the DCP rules know its curvature."""
        if not self._control.controls_alone(self._index, node) or not node.is_dcp():
            return False
        parts = tree.walk([node], lambda part: self._kinds(part) < AFFINE, operands)
        return not any(map(self._is_fixed, parts))

    def _with_narrow_kinks(self, cost: cp.Expression) -> cp.Expression:
        """Write `abs(q)[i]` as `abs(q[i])`, which shows that the term reads no other entry."""

        def narrow(node: Any, parts: list[Any]) -> cp.Expression:
            return narrowed(node) if is_selection(node) else with_children(node, parts)

        def below(node: cp.Expression) -> list[Any]:
            return [] if is_selection(node) else replaceable_children(node)

        return Rewriter(narrow, skip=lambda node: not self._has_kink(node), below=below)(cost)

    def _nonlinear_terms(self, root: cp.Expression) -> list[cp.Expression]:
        """The outermost nodes with a kink that are not linear in what the player controls."""

        def summands(node: cp.Expression) -> list[Any]:
            return tree.children(node) if is_linear(node, self._is_fixed) else []

        nodes = tree.walk([root], lambda node: not self._has_kink(node), summands)
        return [node for node in nodes if not is_linear(node, self._is_fixed)]

    def _needs_weights(self, term: cp.Expression) -> bool:
        if self._is_own_convex_term(term):
            return False
        nodes = tree.walk([term], lambda node: not self._has_kink(node))
        if not all(has_weighted_form(node) for node in nodes if is_nonsmooth(node)):
            return False
        smooth_parts = [child for node in nodes for child in tree.children(node) if not self._has_kink(child)]
        return any(self._kinds(part) > AFFINE and not self._is_fixed(part) for part in smooth_parts)

    def _with_weights(self, root: cp.Expression) -> cp.Expression:
        def replace(node: cp.Expression, parts: list[Any]) -> cp.Expression:
            if is_nonsmooth(node):
                return weighted_form(node, parts, self._extension)
            return with_children(node, parts)

        return Rewriter(replace, skip=lambda node: not self._has_kink(node))(root)

    def _convex_form(
        self, root: cp.Expression, extension: Extension, lagrangian: list[cp.Expression]
    ) -> cp.Expression:
        """The terms for phi.

        What the player cannot change is wrapped in `given`, and smooth parts become variables.

        Raises:
            ModelError: If the result is not convex by the DCP rules.
        """

        def is_whole(node: cp.Expression) -> bool:
            return not self._has_kink(node) or tree.is_foreign(node) or self._is_own_convex_term(node)

        def replace(node: cp.Expression, parts: list[Any]) -> cp.Expression:
            if parts:
                return with_children(node, parts)
            if self._is_fixed(node):
                return with_known_sign(node) if node.is_constant() else Given(node)
            if self._is_own_convex_term(node) and (self._has_kink(node) or node.is_affine()):
                return with_known_sign(node)
            if self._has_kink(node):
                raise ModelError(
                    f"A rival's variable cannot stand inside {show(node)}. Write it another way."
                )
            return extension.add_argument_variable(with_known_sign(node), lagrangian)

        def below(node: cp.Expression) -> list[Any]:
            return [] if is_whole(node) else tree.children(node)

        result = Rewriter(replace, skip=lambda node: self._kinds(node) == CONSTANT, below=below)(root)
        if not result.is_convex():
            raise ModelError(self._explain_refusal(root))
        return result

    def _explain_refusal(self, term: cp.Expression) -> str:
        player = self._player
        for node in tree.walk([term], is_given):
            if isinstance(node, Function) and not self._is_fixed(node):
                return (
                    f"The objective of {player.name} holds {show(node)}, a cvxvi.function, which cannot be "
                    "differentiated twice. Write it with CVXPY's atoms, or give the marginal costs to "
                    "cvxvi.Problem."
                )
        objective = "negated objective" if player.maximises else "cost"
        fault = (
            f"The nonsmooth part of the {objective} of {player.name}, {show(term)}, is not convex in the "
            "player's own variables by the DCP rules."
        )
        for node in tree.walk([term], lambda node: not self._has_kink(node)):
            if isinstance(node, cp.MulExpression) and not any(map(self._is_fixed, node.args)):
                return (
                    f"{fault} The player can change both factors of {show(node)}. If the kink's factor f "
                    "is never negative, move it inside: write cp.minimum(f * x, f * y) for "
                    "f * cp.minimum(x, y). If the player takes f as fixed, write cvxvi.given(f)."
                )
        return (
            f"{fault} A kink must be convex in a cost, and concave in a profit. Its factor must be of known "
            "sign: if it is never negative, declare it nonneg=True, give it bounds, or write cp.pos(factor)."
        )
