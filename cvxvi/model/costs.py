"""Splits a player's cost into a smooth part, for F, and a nonsmooth part, for phi."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.copying import copy_node
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.text import show
from cvxvi.atoms.power import GeneralPower
from cvxvi.errors import ModelError
from cvxvi.model.smoothness import nonsmooth_parts


class Player:
    """`cost` is `smooth + nonsmooth`, up to terms that the player's own variables do not enter."""

    def __init__(self, variables: Sequence[cp.Variable], cost: Any) -> None:
        self.variables = list(variables)
        self.name = "the player of " + ", ".join(variable.name() for variable in variables)
        self.cost = as_scalar(cost, f"The cost of {self.name}")
        self._kinds, self._rough = Kinds(), nonsmooth_parts(self.cost, variables)
        self.smooth, self.nonsmooth = (
            self._split() if id(self.cost) in self._rough else (self.cost, cp.Constant(0.0))
        )
        with deep_recursion([self.nonsmooth]):
            if not self.nonsmooth.is_convex():
                raise ModelError(
                    f"The nonsmooth part of the cost of {self.name}, {show(self.nonsmooth)}, is not "
                    "convex by the DCP rules."
                )

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if not name.startswith("_")
        }  # those go by id

    def domain(self) -> list[cp.Constraint]:
        """Where logarithms and roots of one of the player's variables exist. Their gradients exist beyond."""
        found = []
        for node in self._kinds.nonlinear_nodes(self.smooth):
            for constraint in _domain_of_smooth(node):
                reads = tree.variables([constraint])
                if self._kinds(constraint) == AFFINE and len(reads) == 1 and not reads[0].is_nonneg():
                    found += [constraint] * any(reads[0] is variable for variable in self.variables)
        return found

    def _split(self) -> tuple[cp.Expression, cp.Expression]:
        """Linear operations distribute over the two parts, down to the terms that are one or the other."""
        parts: dict[int, tuple[Any, Any]] = {}
        stack = [self.cost]
        while stack:
            node = stack[-1]
            if id(node) not in self._rough:
                parts[id(node)] = node, _zeros(node)
            elif not self._kinds.is_linear(node):
                parts[id(node)] = _zeros(node), self._own(node)
            elif waiting := [arg for arg in node.args if id(arg) not in parts]:
                stack += waiting
                continue
            else:
                is_factor = [tree.is_product(node) and self._kinds(arg) < AFFINE for arg in node.args]
                first, second = (
                    [a if f else parts[id(a)][side] for a, f in zip(node.args, is_factor, strict=True)]
                    for side in (0, 1)
                )
                parts[id(node)] = copy_node(node, first), copy_node(node, second)
            stack.pop()
        return parts[id(self.cost)]

    def _own(self, term: cp.Expression) -> cp.Expression:
        own = {id(variable) for variable in self.variables}
        if others := [variable for variable in tree.variables([term]) if id(variable) not in own]:
            raise ModelError(
                f"The term {show(term)} in the cost of {self.name} is nonsmooth, through the atom "
                f"{tree.atom_name(self._rough[id(term)])}, and couples players: it also reads "
                f"{others[0].name()}. It has no gradient for F, and phi can hold only terms in one player's "
                "own variables. Smooth it, with cp.huber for one."
            )
        return term


def _domain_of_smooth(node: Any) -> list[cp.Constraint]:
    if isinstance(node, GeneralPower):
        return node.base_domain()
    is_logarithm = tree.atom_name(node) in ("log", "log1p", "entr", "kl_div", "rel_entr")
    return tree.domain(node) if is_logarithm or (tree.exponent(node) or 0) % 1 else []


def _zeros(node: cp.Expression) -> cp.Expression:
    return cp.Constant(np.zeros(node.shape))
