"""The variables that a rewrite adds to a model, and their conditions."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.text import formula, shortened

_WIDTH = 80  # of the expression in a name, which shares its line with others


class HiddenVariable(cp.Variable):
    """A variable that the user never wrote. A message calls it by what it stands for in the user's model."""

    def __init__(self, shape: tuple[int, ...], role: str, subject: Any, nonneg: bool = False) -> None:
        super().__init__(shape, nonneg=nonneg)
        self.role, self.subject = role, subject

    def name(self) -> str:
        if self.subject is None:
            return self.role
        text = shortened(formula(self.subject), _WIDTH)
        return self.role + (f"({text})" if " " in text else text)


def inner(a: cp.Expression, b: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(a, b))


@dataclass
class Extension:
    """Hidden variables with their entries of F, and the constraints that go with them."""

    F: dict[cp.Variable, cp.Expression] = field(default_factory=dict)
    constraints: list[cp.Constraint] = field(default_factory=list)
    multipliers: list[HiddenVariable] = field(default_factory=list)

    def add_multiplier(
        self,
        multiplier: HiddenVariable,
        amount: cp.Expression,
        lagrangian: list[cp.Expression],
        limit: Any = None,
    ) -> None:
        """Charge for the amount in the Lagrangian, at a price that holds it to the limit, or to zero."""
        self.F[multiplier] = -amount if limit is None else limit - amount
        self.multipliers.append(multiplier)
        lagrangian.append(inner(multiplier, amount))

    def shadow(self, expression: cp.Expression, lagrangian: list[cp.Expression]) -> cp.Expression:
        """A variable that equals the expression, and passes the force on it to whoever has the Lagrangian."""
        shadow = HiddenVariable(expression.shape, "", expression)
        price = HiddenVariable(expression.shape, "the marginal cost of ", expression)
        self.F[shadow] = -price
        self.add_multiplier(price, expression, lagrangian, shadow)
        return with_attributes_of(expression, shadow)
