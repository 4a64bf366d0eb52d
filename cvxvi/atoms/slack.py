"""An expression whose value is read from a slack variable."""

from __future__ import annotations

from typing import Any

from cvxvi.atoms.base import ElementwiseAtom


class EvaluatedAtSlack(ElementwiseAtom):
    """With arguments g and s, it has the value and the Jacobian of s, but the symbolic gradient of g.

    So the gradient of f(EvaluatedAtSlack(g(x), s)) in x is f'(s) ∇g(x), which is right wherever s = g(x).
    """

    def numeric(self, values: list[Any]) -> Any:
        return values[1]

    def name(self) -> str:
        return self.args[0].name()
