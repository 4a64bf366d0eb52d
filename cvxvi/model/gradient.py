"""The exact gradient of a smooth scalar expression, as an expression."""

from __future__ import annotations

import itertools
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.copying import substitute_each
from cvxvi.adapter.text import show
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.errors import ModelError
from cvxvi.model import lowering
from cvxvi.model.smoothness import first_nonsmooth

_LEAVES = cp.Variable, cp.Parameter


class _Derivative(tree.Derivative, EvaluatedAtom):
    """CVXPY sees the costs' leaves as the arguments; the differentiation happens on the compiled graph."""

    def __init__(self, costs: list[cp.Expression], targets: list[cp.Variable]) -> None:
        self.costs, self.targets = costs, targets
        leaves = [node for node in tree.walk([*targets, *costs]) if tree.is_a(node, _LEAVES)]
        EvaluatedAtom.__init__(self, *leaves)

    def _over(self, args: Any) -> tuple[list[Any], list[Any]]:
        """The costs and the targets over other leaves."""
        swaps = {id(old): new for old, new in zip(self.args, args or self.args, strict=True)}
        return substitute_each(self.costs, swaps), [swaps[id(variable)] for variable in self.targets]

    def numeric(self, values: list[Any]) -> np.ndarray:
        return lowering.value_of(
            self, {id(leaf): value for leaf, value in zip(self.args, values, strict=True)}
        )


class Gradient(_Derivative):
    """Of one cost, in one variable."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.targets[0].shape

    def copy(self, args: Any = None, id_objects: Any = None) -> Gradient:
        return Gradient(*self._over(args))

    def name(self) -> str:
        return f"grad({self.costs[0].name()}, {self.targets[0].name()})"


class PseudoGradient(_Derivative):
    """Entry k is the slope of `costs[players[k]]` in entry `entries[k]` of the targets, laid end to end."""

    def __init__(
        self, costs: list[cp.Expression], targets: list[cp.Variable], players: np.ndarray, entries: np.ndarray
    ) -> None:
        self.players, self.entries = players, entries
        super().__init__(costs, targets)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.entries.shape

    def copy(self, args: Any = None, id_objects: Any = None) -> PseudoGradient:
        return PseudoGradient(*self._over(args), self.players, self.entries)

    def name(self) -> str:
        return "marginal_costs"

    def by_target(self) -> dict[cp.Variable, cp.Expression]:
        """Each target's slopes, if the entries begin with all the targets' own, in order."""
        starts = itertools.accumulate((variable.size for variable in self.targets), initial=0)
        return {v: Slope(self, start, v.shape) for v, start in zip(self.targets, starts, strict=False)}


class Slope(EvaluatedAtom):
    """A run of a PseudoGradient's entries, in a variable's shape. It is far cheaper to build than a slice."""

    def __init__(self, slopes: cp.Expression, start: int, shape: tuple[int, ...]) -> None:
        self.start, self.declared_shape = start, shape
        super().__init__(slopes)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.declared_shape

    def get_data(self) -> list[Any]:
        return [self.start, self.declared_shape]

    def numeric(self, values: list[Any]) -> np.ndarray:
        return values[0][self.start : self.start + self.size].reshape(self.shape, order="F")

    def name(self) -> str:
        targets = self.args[0].targets
        ends = np.cumsum([variable.size for variable in targets])
        return f"marginal_cost({targets[np.searchsorted(ends, self.start, side='right')].name()})"


def gradients(cost: cp.Expression, variables: list[cp.Variable]) -> dict[cp.Variable, cp.Expression]:
    """The gradient of a smooth scalar in each of the variables, from one pass."""
    entries = np.arange(sum(variable.size for variable in variables))
    return PseudoGradient([cost], variables, np.zeros_like(entries), entries).by_target()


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
    return Gradient([cost], [x])
