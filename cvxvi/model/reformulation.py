"""Rewrites a declared model as a *plain* one: a variational inequality with a fixed C and a fixed phi.

- The costs whose gradients stand in F bring their domains (see `cost_domains`).
- A smooth constraint that holds `given` is replaced by a hidden multiplier, and F gains its gradient.
- So is a constraint whose dual the model reads. The model then reads the multiplier.
- In phi and in any other constraint, an argument variable replaces each affine part that holds `given`.

F may still hold `given`, which there is only a value.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.rewriting import Rewriter, copy_node, substitute_each, with_children
from cvxvi.adapter.text import show
from cvxvi.adapter.values import store
from cvxvi.atoms.given import Given, free_variables, holders, is_given
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model.argument_intervals import ArgumentInterval
from cvxvi.model.atom_table import cost_domain, dcp_domain
from cvxvi.model.cost_domains import CostDomains
from cvxvi.model.declaration import Declaration
from cvxvi.model.hidden import (
    ENTRYWISE_CONSTRAINTS,
    Extension,
    HiddenVariable,
    constraint_function,
    epigraph,
    is_equality,
)
from cvxvi.model.smoothness import first_nonsmooth
from cvxvi.model.splitting import split

# The second child of these atoms, such as an exponent, selects the function. They are not convex in it.
_ATOMS_WITH_FUNCTION_PARAMETER = {"Power", "huber", "QuadForm", "dotsort"}

DualSource = cp.Variable | cp.Constraint  # A variable whose value, or a constraint whose dual, is a dual.


@dataclass
class Reformulation:
    """The plain model, which is compiled and solved, and the way back to the declared one.

    Attributes:
        declaration: The plain model. It holds the user's own Variables and Parameters, and hidden variables.
        duals: Each of the user's constraints that the plain model does not hold, with the source of its dual.
        domain_bounds: The bounds that the costs' domains put on the user's variables.
        domains: As `CostDomains.imposed`.
    """

    declaration: Declaration
    duals: list[tuple[cp.Constraint, DualSource]]
    domain_bounds: list[cp.Constraint] = field(default_factory=list)
    domains: list[tuple[ArgumentInterval, Array]] = field(default_factory=list)

    @staticmethod
    def of(declared: Declaration) -> Reformulation:
        return _Builder(declared).build()

    def write_duals(self) -> None:
        """Copy the duals from their sources, which have just been written, to the user's constraints."""
        for constraint, source in self.duals:
            variables = [source] if isinstance(source, cp.Variable) else source.dual_variables
            for dual, variable in zip(constraint.dual_variables, variables, strict=True):
                value = variable.value
                store(dual, None if value is None else np.array(value)[()])

    def declared_values(self, values: dict[int, Any], declared: Declaration) -> dict[int, Any]:
        """From the plain model's values and duals, by their `id` attributes, those of the declared model."""
        values = values | {constraint.id: values[source.id] for constraint, source in self.duals}
        items: list[Any] = [*declared.visible, *declared.constraints, *self.domain_bounds]
        return {item.id: values[item.id] for item in items}


def necessary_constraints(
    declared: Declaration, domains: Sequence[tuple[ArgumentInterval, Array]] = ()
) -> list[cp.Constraint]:
    """Convex constraints that every solution satisfies: the declared ones and the domains, less `given`."""

    def drop_given(node: tree.Node, parts: list[Any]) -> tree.Node:
        if is_given(node):
            return parts[0]
        try:
            return with_children(node, parts)
        except ValueError:  # The atom needs a constant there, so it keeps its `given`.
            return node

    duals = {id(dual) for dual in declared.read_duals}
    of_domains = [constraint for interval, is_read in domains for constraint in interval.constraints(is_read)]
    # In a constraint, x³ would bring x >= 0, which it does not in a cost.
    stricter = tree.above(
        of_domains,
        lambda node: tree.is_a(node, tree.Power) and len(dcp_domain(node)) > len(cost_domain(node)),
    )
    constraints = [*declared.constraints, *(c for c in of_domains if id(c) not in stricter)]
    with deep_recursion(constraints):
        copies = Rewriter(drop_given).each(constraints)
        unusable = tree.above(copies, lambda node: is_given(node) or id(node) in duals)
        return [copy for copy in copies if id(copy) not in unusable and copy.is_dcp()]


class _Builder:
    def __init__(self, declared: Declaration) -> None:
        self._declared = declared
        self._extension = Extension()
        self._multipliers: dict[int, list[HiddenVariable]] = {}  # By the id of a constraint.

    def build(self) -> Reformulation:
        declared = self._declared
        extension = self._extension
        duals = self._dual_replacements()
        F = dict(zip(declared.F, _replaced(list(declared.F.values()), duals), strict=True))
        domain_extension = Extension()
        domains = CostDomains(F, domain_extension)
        has_domains = bool(domain_extension.F or domain_extension.constraints)
        if not (declared.has_given or declared.imposed_by_F or has_domains):
            return Reformulation(declared, [])

        with deep_recursion([declared.phi, *declared.constraints]):
            sources = self._impose_constraints(_replaced(declared.constraints, duals))
            phi = self._fixed_phi(_replaced([declared.phi], duals)[0])
            F = domain_extension.extend(domains.F, declared.variables)
            F = extension.extend(F, list(F))
            constraints = [*extension.constraints, *domain_extension.constraints]
            costs = [*_replaced(declared.costs, duals), *domains.barriers]
            plain = Declaration(F, phi, constraints, is_derived=True, costs=costs)
        return Reformulation(plain, sources, domains.bounds, domains.imposed)

    def _dual_replacements(self) -> dict[int, cp.Expression]:
        """Create the multipliers of the constraints whose duals are read. Each dual is taken as given."""
        read = {id(dual) for dual in self._declared.read_duals}
        imposed = {id(constraint): multiplier for constraint, multiplier in self._declared.imposed_by_F}
        replacements: dict[int, cp.Expression] = {}
        for constraint in self._declared.constraints if read else ():
            duals = constraint.dual_variables
            if not any(id(dual) in read for dual in duals):
                continue
            is_inequality = isinstance(constraint, ENTRYWISE_CONSTRAINTS) and not is_equality(constraint)
            if id(constraint) in imposed:
                multipliers = [imposed[id(constraint)]]
            else:
                multipliers = [
                    HiddenVariable(dual.shape, "the dual of ", constraint, nonneg=is_inequality)
                    for dual in duals
                ]
            self._multipliers[id(constraint)] = multipliers
            for dual, multiplier in zip(duals, multipliers, strict=True):
                replacements[id(dual)] = Given(multiplier)
        return replacements

    def _impose_constraints(self, rewritten: list[cp.Constraint]) -> list[tuple[cp.Constraint, DualSource]]:
        """Impose the declared constraints, given with multipliers in place of the duals that they read."""
        sources: list[tuple[cp.Constraint, DualSource]] = list(self._declared.imposed_by_F)
        imposed = {id(constraint) for constraint, _ in sources}
        with_given = holders(rewritten)
        for original, constraint in zip(self._declared.constraints, rewritten, strict=True):
            if id(original) in imposed:
                continue
            if id(original) in self._multipliers:
                sources.append((original, self._impose_with(constraint, self._multipliers[id(original)])))
            elif id(constraint) in with_given:
                sources.append((original, self._impose(constraint)))
            else:
                self._extension.constraints.append(constraint)
        return sources

    def _impose(self, constraint: cp.Constraint) -> DualSource:
        if not holders([constraint]):
            self._extension.constraints.append(constraint)
            return constraint
        _require_free_variable(constraint)
        if self._admit_smooth(constraint):
            return self._extension.replace_by_multiplier(constraint)
        fixed = self._with_argument_variables(self._with_epigraph_variables(constraint))
        self._extension.constraints.append(fixed)
        return fixed

    def _impose_with(self, constraint: cp.Constraint, multipliers: list[HiddenVariable]) -> DualSource:
        """Impose the constraint in such a way that these variables equal its duals."""
        extension = self._extension
        _require_free_variable(constraint)
        if not isinstance(constraint, ENTRYWISE_CONSTRAINTS):
            # The cone holds a variable s for each argument. F pairs s with the multiplier, so the two duals
            # are equal, and the multiplier imposes s == argument.
            variables = [HiddenVariable(argument.shape, "", argument) for argument in constraint.args]
            for argument, variable, multiplier in zip(constraint.args, variables, multipliers, strict=True):
                extension.F[variable] = multiplier
                extension.add_multiplier(multiplier, -argument, limit=-variable)
            return self._impose(
                copy_node(constraint, [*variables, *tree.children(constraint)[len(variables) :]])
            )
        g = constraint_function(constraint)
        if not self._admit_smooth(constraint):
            # The multiplier imposes t <= 0, and C holds g <= t.
            bound = HiddenVariable(g.shape, "the bound on ", g)
            extension.F[bound] = cp.Constant(0.0)
            self._impose(g <= bound)
            g = bound
        extension.add_multiplier(multipliers[0], g)
        return multipliers[0]

    def _admit_smooth(self, constraint: cp.Constraint) -> bool:
        """Whether a multiplier can replace the constraint. If so, C gains the domains of its atoms."""
        if not isinstance(constraint, ENTRYWISE_CONSTRAINTS):
            return False
        if first_nonsmooth(constraint.expr, free_variables([constraint])) is not None:
            return False
        atoms = tree.walk([constraint.expr], lambda node: node.is_affine())
        domain = [
            condition for atom in atoms for condition in dcp_domain(atom) if free_variables([condition])
        ]
        if holders(domain) or not all(side.is_affine() for condition in domain for side in condition.args):
            return False
        self._extension.constraints += domain
        return True

    def _fixed_phi(self, phi: cp.Expression) -> cp.Expression:
        """A phi without `given`. The gradient of its affine terms goes to F."""
        if not holders([phi]):
            return phi
        phi = self._with_epigraph_variables(phi)
        affine, nonlinear = split(phi, lambda node: not node.is_affine(), lambda node: node.is_constant())
        if affine is not None:
            self._extension.lagrangian.append(cp.sum(affine))
        return cp.Constant(0.0) if nonlinear is None else self._with_argument_variables(nonlinear)

    def _with_epigraph_variables(self, root: tree.Node) -> Any:
        """Replace each nonlinear part that `given` multiplies or parametrises. Then it only shifts atoms."""
        with_given = holders([root])

        def replace(node: tree.Node, parts: list[Any]) -> Any:
            if tree.is_foreign(node):
                raise ModelError(f"given cannot stand inside {show(node)}. Write that term another way.")
            children = tree.children(node)
            is_weighted = any(id(child) in with_given and child.is_constant() for child in children)
            if tree.is_product(node) and is_weighted:
                parts = [part if part.is_affine() else self._epigraph_variable(part) for part in parts]
            copy = copy_node(node, parts)
            if tree.atom_name(node) in _ATOMS_WITH_FUNCTION_PARAMETER and id(children[1]) in with_given:
                return self._smooth_epigraph_variable(copy)
            return copy

        def is_finished(node: tree.Node) -> bool:
            return id(node) not in with_given or _is_affine(node)

        return Rewriter(replace, skip=is_finished, below=tree.children)(root)

    def _epigraph_variable(self, expression: cp.Expression) -> cp.Expression:
        variable = self._extension.add_epigraph_variable(expression)
        self._impose(epigraph(expression, variable))
        return with_attributes_of(expression, variable)

    def _smooth_epigraph_variable(self, atom: cp.Expression) -> cp.Expression:
        """A multiplier imposes the epigraph, since no cone allows an exponent or threshold to vary."""
        if first_nonsmooth(atom, free_variables([atom])) is not None:
            raise ModelError(
                f"In {show(atom)}, given stands in an exponent, a threshold or other fixed data of a "
                "nonsmooth term. It may only shift such a term's argument, or multiply the term."
            )
        variable = self._extension.add_epigraph_variable(atom)
        self._extension.replace_by_multiplier(epigraph(atom, variable))
        return with_attributes_of(atom, variable)

    def _with_argument_variables(self, root: tree.Node) -> Any:
        """Replace each largest affine part that holds `given`."""
        with_given = holders([root])

        def replace(node: Any, parts: list[Any]) -> Any:
            return self._extension.add_argument_variable(node) if _is_affine(node) else copy_node(node, parts)

        def operands(node: tree.Node) -> list[Any]:
            return [] if _is_affine(node) else tree.children(node)

        return Rewriter(replace, skip=lambda node: id(node) not in with_given, below=operands)(root)


def _replaced(roots: list[Any], replacements: Mapping[int, cp.Expression]) -> list[Any]:
    return substitute_each(roots, dict(replacements)) if replacements else roots


def _is_affine(node: tree.Node) -> bool:
    return is_given(node) or (isinstance(node, cp.Expression) and node.is_affine())


def _require_free_variable(constraint: cp.Constraint) -> None:
    if not free_variables([constraint]):
        raise ModelError(
            f"The constraint {show(constraint)} binds nobody, since all its variables are inside given. "
            "If it clears a market, leave it out and pair the price with supply - demand: as the price's "
            "entry of F, or in a game as the player {price: price * cvxvi.given(supply - demand)}."
        )
