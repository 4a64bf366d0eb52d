"""The variables that a reformulation adds to a model, with their conditions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.entries import shaped
from cvxvi.adapter.text import formula, shortened
from cvxvi.atoms.given import free_variables
from cvxvi.model.gradient import gradients

# The constraints that compare an expression with zero entry by entry. All others are cones.
ENTRYWISE_CONSTRAINTS = (tree.Equality, tree.Inequality, cp.NonNeg, cp.NonPos, cp.Zero)

_NAME_WIDTH = 80  # The expression in a name shares a line of a message with other text.


class HiddenVariable(cp.Variable):
    """A variable that the user never wrote. Messages name it by what it stands for in the user's model.

    Args:
        shape: The variable's shape.
        role: The first part of its name, such as "the dual of ".
        subject: The expression or constraint whose formula completes the name.
        nonneg: As for any CVXPY variable.
        bounds: As for any CVXPY variable.

    Attributes:
        equals: An expression that the variable equals at a solution, if there is one. It gives the variable
            a start that agrees with the user's.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        role: str,
        subject: tree.Node | None,
        nonneg: bool = False,
        bounds: list[ArrayLike] | None = None,
    ) -> None:
        super().__init__(shape, nonneg=nonneg, bounds=bounds)
        self.role = role
        self.subject = subject
        self.equals: cp.Expression | None = None

    def name(self) -> str:
        if self.subject is None:
            return self.role
        text = shortened(formula(self.subject), _NAME_WIDTH)
        return self.role + (f"({text})" if " " in text else text)


def inner(a: cp.Expression, b: cp.Expression) -> cp.Expression:
    """The inner product of two expressions of one shape."""
    return cp.sum(cp.multiply(a, b))


def total(terms: list[cp.Expression]) -> cp.Expression:
    """The sum of some scalars. Adding them in turn would take CVXPY quadratic time."""
    if not terms:
        return cp.Constant(0.0)
    if len(terms) == 1:
        return terms[0]
    return cp.sum(cp.hstack([shaped(term, (1,)) for term in terms]))


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, tree.Equality | cp.Zero)


def constraint_function(constraint: cp.Constraint) -> cp.Expression:
    """The g for which an entrywise constraint says g <= 0 or g == 0."""
    return -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr


@dataclass
class Extension:
    """What a reformulation adds to a model.

    A method that takes `lagrangian` appends its term to that list. A game passes one player's terms, so that
    the multiplier acts on that player alone. The default is `self.lagrangian`, which acts on all variables.

    Attributes:
        F: The hidden variables, each with its entry of F.
        constraints: Constraints on the hidden variables and the model's own.
        multipliers: The hidden variables that are multipliers.
        lagrangian: Scalar terms. `extend` adds their gradient in every variable but the multipliers to F.
    """

    F: dict[cp.Variable, cp.Expression] = field(default_factory=dict)
    constraints: list[cp.Constraint] = field(default_factory=list)
    multipliers: list[HiddenVariable] = field(default_factory=list)
    lagrangian: list[cp.Expression] = field(default_factory=list)
    _added_terms: dict[cp.Variable, cp.Expression] = field(default_factory=dict)

    def add_multiplier(
        self,
        multiplier: HiddenVariable,
        g: cp.Expression,
        lagrangian: list[cp.Expression] | None = None,
        limit: cp.Expression | None = None,
    ) -> None:
        """Impose g <= limit if the multiplier λ is nonnegative, and g == limit if it is free.

        F pairs λ with limit - g, and the Lagrangian gains λ·g. The default limit is zero.
        """
        self.F[multiplier] = -g if limit is None else limit - g
        self.multipliers.append(multiplier)
        terms = self.lagrangian if lagrangian is None else lagrangian
        terms.append(inner(multiplier, g))

    def replace_by_multiplier(
        self,
        constraint: cp.Constraint,
        g: cp.Expression | None = None,
        lagrangian: list[cp.Expression] | None = None,
    ) -> HiddenVariable:
        """Impose a smooth entrywise constraint through a new multiplier, whose value is its dual.

        `g` stands for `constraint_function(constraint)`, if the caller has rewritten that.
        """
        g = constraint_function(constraint) if g is None else g
        multiplier = HiddenVariable(g.shape, "the dual of ", constraint, nonneg=not is_equality(constraint))
        self.add_multiplier(multiplier, g, lagrangian)
        return multiplier

    def add_epigraph_variable(self, expression: cp.Expression) -> HiddenVariable:
        """A variable t to stand for a convex or concave expression. Its entry of F is zero.

        The caller imposes `epigraph(expression, t)`. Where that alone would let t lose the expression's sign,
        on which the DCP rules may rely, the sign becomes a constraint.
        """
        variable = HiddenVariable(expression.shape, "the bound on ", expression)
        self.F[variable] = cp.Constant(0.0)
        if expression.is_convex():
            if expression.is_nonpos():
                self.constraints.append(variable <= 0)
        elif expression.is_nonneg():
            self.constraints.append(variable >= 0)
        return variable

    def add_argument_variable(
        self, argument: cp.Expression, lagrangian: list[cp.Expression] | None = None
    ) -> cp.Expression:
        """A variable s to stand for an argument of a nonsmooth atom or of a cone.

        A multiplier λ imposes argument == s, and F pairs s with -λ. So λ is a subgradient in s of the terms
        that hold s, and the Lagrangian's λ·argument completes the chain rule. The result has the argument's
        sign and symmetry for the DCP rules.
        """
        variable = HiddenVariable(argument.shape, "", argument)
        multiplier = HiddenVariable(argument.shape, "the marginal cost of ", argument)
        self.F[variable] = -multiplier
        self.add_multiplier(multiplier, argument, lagrangian, limit=variable)
        return with_attributes_of(argument, variable)

    def add_to_F(self, variable: cp.Variable, term: cp.Expression) -> None:
        """Have `extend` add a term of the variable's shape to its entry of F."""
        earlier = self._added_terms.get(variable)
        self._added_terms[variable] = term if earlier is None else earlier + term

    def extend(
        self, F: Mapping[cp.Variable, cp.Expression], variables: list[cp.Variable]
    ) -> dict[cp.Variable, cp.Expression]:
        """F with the added terms, for `variables` and then the hidden ones. A missing entry is zero."""
        self._differentiate_lagrangian()
        entries = {variable: F.get(variable) for variable in variables} | self.F
        for variable, term in self._added_terms.items():
            entry = entries[variable]
            if entry is None:
                entries[variable] = term
            else:
                entries[variable] = term + (shaped(entry, term.shape) if entry.shape else entry)
        zero = cp.Constant(0.0)
        return {variable: zero if entry is None else entry for variable, entry in entries.items()}

    def _differentiate_lagrangian(self) -> None:
        """Move the Lagrangian's gradient into the added terms, so that it is built only once."""
        multipliers = {id(multiplier) for multiplier in self.multipliers}
        variables = [v for v in free_variables(self.lagrangian) if id(v) not in multipliers]
        if variables:
            for variable, gradient in gradients(total(self.lagrangian), variables).items():
                self.add_to_F(variable, gradient)
        self.lagrangian.clear()


def epigraph(expression: cp.Expression, bound: cp.Expression) -> cp.Constraint:
    """expression <= bound for a convex expression, and bound <= expression for a concave one."""
    return expression <= bound if expression.is_convex() else bound <= expression
