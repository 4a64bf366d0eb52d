"""The exact gradient of a smooth scalar expression, as an expression."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.copying import substitute
from cvxvi.adapter.text import show
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.errors import ModelError
from cvxvi.model import lowering
from cvxvi.model.smoothness import first_nonsmooth


class Gradient(tree.Derivative, EvaluatedAtom):
    """CVXPY sees the cost's leaves as the arguments; the differentiation happens on the compiled graph."""

    def __init__(self, cost: cp.Expression, variable: cp.Variable) -> None:
        self.cost, self.variable = cost, variable
        leaves = [
            node for node in tree.walk([variable, cost]) if isinstance(node, cp.Variable | cp.Parameter)
        ]
        EvaluatedAtom.__init__(self, *leaves)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.variable.shape

    def copy(self, args: Any = None, id_objects: Any = None) -> Gradient:
        swaps = {id(old): new for old, new in zip(self.args, args or self.args, strict=True)}
        return Gradient(substitute(self.cost, swaps), swaps[id(self.variable)])

    def numeric(self, values: list[Any]) -> np.ndarray:
        return lowering.value_of(
            self, {id(leaf): value for leaf, value in zip(self.args, values, strict=True)}
        )

    def name(self) -> str:
        return f"grad({self.cost.name()}, {self.variable.name()})"


def grad(cost: Any, x: cp.Variable) -> cp.Expression:
    """The gradient of the scalar expression `cost` in the variable `x`, with x's shape.

    Raises:
        ModelError: If x passes through an atom that is not differentiable.
    """
    if not isinstance(x, cp.Variable):
        raise ModelError(f"grad differentiates with respect to a cp.Variable, but got {show(x)}.")
    cost = as_scalar(cost, "The cost")
    if (atom := first_nonsmooth(cost, [x])) is not None:
        raise ModelError(
            f"grad cannot differentiate the atom {tree.atom_name(atom)} in {show(atom)}. "
            "It has a kink, or no rule for its derivative. If the term is convex, put it in phi."
        )
    return Gradient(cost, x)
