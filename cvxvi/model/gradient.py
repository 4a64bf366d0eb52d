"""The exact gradients of smooth scalar expressions, as expressions."""

from __future__ import annotations

import abc
import itertools
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.text import show
from cvxvi.atoms.base import EvaluatedAtom
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model import lowering
from cvxvi.model.smoothness import first_nonsmooth


class Derivative(tree.Derivative, EvaluatedAtom):
    """Partial derivatives of `costs` in `targets`.

    CVXPY sees the costs' Variables and Parameters as the atom's arguments. The derivatives are taken later,
    on the compiled graph.
    """

    def __init__(self, costs: list[cp.Expression], targets: list[cp.Variable]) -> None:
        self.costs = costs
        self.targets = targets
        nodes = tree.walk([*targets, *costs])
        leaves = [node for node in nodes if tree.is_a(node, (cp.Variable, cp.Parameter))]
        EvaluatedAtom.__init__(self, *leaves)

    @abc.abstractmethod
    def _like(self, costs: list[cp.Expression], targets: list[cp.Variable]) -> Derivative:
        """The same kind of derivative, of other costs in other variables."""

    def with_costs(self, costs: list[cp.Expression]) -> Derivative:
        return self._like(costs, self.targets)

    def copy(self, args: Any = None, id_objects: Any = None) -> Derivative:
        replacements: dict[int, Any] = {
            id(old): new for old, new in zip(self.args, args or self.args, strict=True)
        }
        targets = [replacements[id(variable)] for variable in self.targets]
        return self._like(substitute_each(self.costs, replacements), targets)

    def numeric(self, values: list[Any]) -> Array:
        leaf_values = {id(leaf): value for leaf, value in zip(self.args, values, strict=True)}
        return lowering.value_of(self, leaf_values)


class Gradient(Derivative):
    """The gradient of one cost in one variable."""

    def shape_from_args(self) -> tuple[int, ...]:
        return self.targets[0].shape

    def _like(self, costs: list[cp.Expression], targets: list[cp.Variable]) -> Gradient:
        return Gradient(costs, targets)

    def name(self) -> str:
        return f"grad({self.costs[0].name()}, {self.targets[0].name()})"


class PseudoGradient(Derivative):
    """Each player's derivatives in its own variables, as one vector (Rosen 1965).

    Entry k is the derivative of `costs[players[k]]` in entry `entries[k]` of the targets, laid end to end.
    """

    def __init__(
        self, costs: list[cp.Expression], targets: list[cp.Variable], players: Array, entries: Array
    ) -> None:
        self.players = players
        self.entries = entries
        super().__init__(costs, targets)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.entries.shape

    def _like(self, costs: list[cp.Expression], targets: list[cp.Variable]) -> PseudoGradient:
        return PseudoGradient(costs, targets, self.players, self.entries)

    def name(self) -> str:
        return "marginal_costs"

    def by_target(self) -> dict[cp.Variable, cp.Expression]:
        """Each target's part of the vector. `entries` must begin with all the targets' entries, in order."""
        starts = itertools.accumulate((variable.size for variable in self.targets), initial=0)
        return {
            variable: Slope(self, start, variable.shape)
            for variable, start in zip(self.targets, starts, strict=False)
        }


class Slope(EvaluatedAtom):
    """Consecutive entries of a PseudoGradient, in a variable's shape. A slice is far slower to build."""

    def __init__(self, pseudogradient: cp.Expression, start: int, shape: tuple[int, ...]) -> None:
        self.start = start
        self.declared_shape = shape
        super().__init__(pseudogradient)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.declared_shape

    def get_data(self) -> Any:
        return [self.start, self.declared_shape]

    def numeric(self, values: list[Any]) -> Array:
        return values[0][self.start : self.start + self.size].reshape(self.shape, order="F")

    def name(self) -> str:
        targets = self.args[0].targets
        ends = np.cumsum([variable.size for variable in targets])
        target = targets[np.searchsorted(ends, self.start, side="right")]
        return f"marginal_cost({target.name()})"


def gradients(cost: cp.Expression, variables: list[cp.Variable]) -> dict[cp.Variable, cp.Expression]:
    """The gradient of a smooth scalar in each of the variables, from one reverse pass."""
    entries = np.arange(sum(variable.size for variable in variables))
    return PseudoGradient([cost], variables, np.zeros_like(entries), entries).by_target()


def grad(cost: cp.Expression | ArrayLike, x: cp.Variable) -> cp.Expression:
    """The exact gradient ∇ₓ cost, as an expression for F.

    In a `Problem` it brings the cost's domain, which constrains x alone. A point at which the cost is
    undefined is never `optimal`.

    Args:
        cost: A scalar expression that is continuously differentiable in x. It need not be convex.
        x: The variable.

    Returns:
        An expression with x's shape.

    Raises:
        ModelError: If x passes through an atom that is not differentiable.

    Example:
        >>> x = cp.Variable()
        >>> cvxvi.Problem({x: cvxvi.grad(x - cp.log(x - 2), x)}).solve().status
        'optimal'
        >>> print(np.round(x.value, 6))
        3.0
    """
    if not isinstance(x, cp.Variable):
        raise ModelError(f"grad differentiates with respect to a cp.Variable, but got {show(x)}.")
    scalar = as_scalar(cost, "The cost")
    atom = first_nonsmooth(scalar, [x])
    if atom is not None:
        raise ModelError(
            f"grad cannot differentiate the atom {tree.atom_name(atom)} in {show(atom)}. "
            "It has a kink, or no rule for its derivative. If the term is convex, put it in phi."
        )
    return Gradient([scalar], [x])
