"""Rewrites a model so that its Parameters stand only in F, where a tape can differentiate them.

The solver folds a Parameter into bounds, kinks and cone data, and drops whatever it multiplies by zero. The
lifted model has the same solutions, and hidden variables in addition:

- A constraint g(x, p) <= 0 is replaced by its multiplier λ >= 0, whose entry of F is -g. The gradient of the
  Lagrangian term λ·g joins F.
- A term of phi that holds a Parameter moves into F as its gradient.
- A nonsmooth atom in such a constraint or term is replaced by an epigraph variable.
- An argument of such an atom, or of a cone, that holds a Parameter is replaced by a variable that equals it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.entries import flat, shaped
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.rewriting import Rewriter, copy_node, substitute, with_children
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, is_sparse, leaf_value
from cvxvi.atoms.power import GeneralPower
from cvxvi.autodiff.matrices import Array
from cvxvi.model.atom_table import dcp_domain
from cvxvi.model.declaration import Declaration, bad_number
from cvxvi.model.hidden import (
    ENTRYWISE_CONSTRAINTS,
    Extension,
    HiddenVariable,
    constraint_function,
    epigraph,
    inner,
)
from cvxvi.model.lowering import value_of
from cvxvi.model.smoothness import has_kink_at_origin, is_nonsmooth, smooths_its_argument
from cvxvi.model.splitting import split
from cvxvi.sensitivity.parameter_tape import Frozen, is_matvec
from cvxvi.sensitivity.parameter_values import ParameterValue


class LiftedConstraint(NamedTuple):
    """A constraint, the column-major indices of the entries that were kept, and their multiplier."""

    constraint: cp.Constraint
    entries: Array
    multiplier: HiddenVariable


class Lifting:
    """The lifted form of a plain model, which is one without `given` or players.

    Args:
        plain: The model.
        finite_entries: By the id of each constraint that has infinite bounds, the indices of its other
            entries. By default they are found at the Parameters' present values.
        smooth_on_domain: Whether an atom with a domain, such as log, is differentiated. Otherwise it counts
            as nonsmooth, which serves solutions at which its derivative is infinite.
        fixings: Equalities that fix entries at a pole, where a multiplier variable would be infinite.
        also_lifted: Equalities and inequalities that get a multiplier variable even without a Parameter.

    Attributes:
        declaration: The lifted model. Its variables are the plain model's, in order, and then hidden ones.
            It is `plain` itself if Parameters stand only in F already.
        duals: By the id of a dual variable of the plain model, the expression that has taken its place.
        lifted_constraints: Each equality or inequality that was replaced by a multiplier variable.
        refusals: By a Parameter's id, why it could not be moved into F.
        adds_only_multipliers: Whether the plain model's duals give the values of all the hidden variables.
    """

    def __init__(
        self,
        plain: Declaration,
        finite_entries: Mapping[int, Array] | None = None,
        smooth_on_domain: bool = True,
        fixings: Sequence[cp.Constraint] = (),
        also_lifted: Sequence[cp.Constraint] = (),
    ) -> None:
        self.plain = plain
        self.declaration = plain
        self.duals: dict[int, cp.Expression] = {}
        self.lifted_constraints: list[LiftedConstraint] = []
        self.refusals: dict[int, str] = {}
        self.adds_only_multipliers = True
        self._finite_entries = finite_entries
        self._smooth_on_domain = smooth_on_domain
        self._kinds = Kinds()
        self._extension = Extension(constraints=list(fixings))
        self._smooth_form = Rewriter(
            self._smooth_node, skip=lambda node: self._kinds(node) <= AFFINE, below=self._smooth_operands
        )
        roots: list[tree.Node] = [plain.phi, *plain.constraints, *plain.attributes]
        self._parametric = ids_with_parameters(roots) | set(map(id, also_lifted))
        if self._parametric:
            with deep_recursion(roots):
                self._lift()

    def with_F(self, F: Mapping[cp.Variable, cp.Expression]) -> Declaration:
        """The lifted model, with another F for the plain model's variables."""
        lifted_F = self._extension.extend(F, self.plain.variables)
        declaration = Declaration(lifted_F, self._phi, self._constraints)
        signs = [constraint for hidden in self._extension.F for constraint in hidden.domain]
        declaration.attributes = [*self._without_parameters(self.plain.attributes), *signs]
        return declaration

    def _lift(self) -> None:
        for constraint in [*self.plain.constraints, *self.plain.attributes]:
            if id(constraint) not in self._parametric:
                continue
            if isinstance(constraint, ENTRYWISE_CONSTRAINTS):
                self._lift_rows(constraint)
            else:
                self._lift_cone(constraint)
        self._phi, parametric_phi = split(
            self.plain.phi,
            lambda node: id(node) in self._parametric,
            lambda node: self._kinds(node) == CONSTANT,
        )
        if parametric_phi is not None:
            self._extension.lagrangian.append(cp.sum(self._smooth_form(parametric_phi)))
        self._constraints = [*self._without_parameters(self.plain.constraints), *self._extension.constraints]
        self.declaration = self.with_F(self.plain.F)

    def _without_parameters(self, constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
        return [constraint for constraint in constraints if id(constraint) not in self._parametric]

    def _lift_rows(self, constraint: cp.Constraint) -> None:
        """Replace g = 0 or g <= 0 by its multiplier. An entry with an infinite bound has the dual zero."""
        dual = constraint.dual_variables[0]
        if self._finite_entries is None:
            kept = finite_indices(constraint.expr)
        else:
            kept = self._finite_entries.get(id(constraint), np.arange(constraint.size))
        if not len(kept):
            self.duals[id(dual)] = cp.Constant(np.zeros(dual.shape))
            return
        keeps_all = len(kept) == constraint.size
        g = constraint_function(constraint)
        g = self._smooth_form(g if keeps_all else flat(with_finite_constants(g))[kept])
        multiplier = self._extension.replace_by_multiplier(constraint, g, lagrangian=[])
        self._add_to_lagrangian(multiplier, g)
        self.lifted_constraints.append(LiftedConstraint(constraint, kept, multiplier))
        if keeps_all:
            self.duals[id(dual)] = shaped(multiplier, dual.shape)
        else:
            scatter = sp.eye_array(constraint.size, format="csc")[:, kept]
            self.duals[id(dual)] = shaped(scatter @ multiplier, dual.shape)

    def _add_to_lagrangian(self, multiplier: cp.Expression, g: cp.Expression) -> None:
        """Add multiplier·g. The gradient Aᵀ multiplier of a term A @ x goes straight into F."""
        terms = tree.children(g) if tree.atom_name(g) == "AddExpression" else [g]
        for term in terms:
            is_linear = self._kinds(term) == AFFINE and term.shape == multiplier.shape
            if is_linear and is_matvec(term) and isinstance(term.args[1], cp.Variable):
                self._extension.add_to_F(term.args[1], term.args[0].T @ multiplier)
            elif self._kinds(term) >= AFFINE:
                self._extension.lagrangian.append(inner(multiplier, term))

    def _lift_cone(self, cone: cp.Constraint) -> None:
        """Keep the cone, over arguments that hold no Parameter."""
        exponents = tree.children(cone)[len(cone.args) :]
        if exponents and id(exponents[0]) in self._parametric:
            if self._smooth_on_domain:
                self._lift_power_cone(cone, exponents[0])
                return
            self._refuse(exponents, f"it is an exponent of {show(cone)}, and a base there is zero")
        lifted = copy_node(cone, [*map(self._parameter_free, cone.args), *exponents])
        self._extension.constraints.append(lifted)
        self._replace_duals(cone, lifted.dual_variables)

    def _lift_power_cone(self, cone: cp.Constraint, alpha: cp.Expression) -> None:
        """Move the exponents α of the cone Π bᵅ >= |z| into F.

        With β a constant that has α's value, the cone is Π bᵝ >= |z Π bᵝ⁻ᵅ|. Only the factor Π bᵝ⁻ᵅ, whose
        value is one, depends on α.
        """
        *bases, z = cone.args
        exponents, factor = _exponent_correction(cone, alpha)
        self.adds_only_multipliers = False
        corrected_z = cp.multiply(z, factor)
        z_variable = self._extension.add_argument_variable(corrected_z)
        lifted = copy_node(cone, [*map(self._parameter_free, bases), z_variable, alpha])
        self._extension.constraints.append(lifted)

        # The chain rule through the factor gives the duals of the cone as it was written.
        *base_duals, z_dual = lifted.dual_variables
        product: cp.Expression = cp.multiply(z_dual, corrected_z)
        if isinstance(cone, cp.PowConeND) and bases[0].ndim == 2:
            product = shaped(product, (1, product.size) if cone.axis == 0 else (product.size, 1))
        duals = [
            dual + cp.multiply(product, exponent) / base
            for dual, exponent, base in zip(base_duals, exponents, bases, strict=True)
        ]
        self._replace_duals(cone, [*duals, cp.multiply(z_dual, factor)])

    def _replace_duals(self, cone: cp.Constraint, replacements: Sequence[cp.Expression]) -> None:
        self.duals.update(zip(map(id, cone.dual_variables), replacements, strict=True))

    def _smooth_node(self, node: tree.Atom, parts: list[cp.Expression]) -> cp.Expression:
        """The rule of `_smooth_form`: replace a nonsmooth atom, and impose the domain of any other."""
        if self._is_nonsmooth(node):
            return self._epigraph_form(node)
        if smooths_its_argument(node):
            parts = [with_children(node.args[0], parts), *tree.children(node)[1:]]
        else:
            parts = [*parts, *tree.children(node)[len(parts) :]]
        for constraint in self._domain(node):
            self._impose_domain(constraint)
        return with_children(node, parts)

    def _smooth_operands(self, node: tree.Atom) -> list[cp.Expression]:
        if self._is_nonsmooth(node):
            return []
        return node.args[0].args if smooths_its_argument(node) else node.args

    def _is_nonsmooth(self, node: cp.Expression) -> bool:
        if tree.is_foreign(node) or is_nonsmooth(node) or has_kink_at_origin(node, self._kinds):
            return True
        return not self._smooth_on_domain and bool(self._domain(node))

    def _domain(self, node: cp.Expression) -> list[cp.Constraint]:
        """The constraints of the atom's domain that read a variable."""
        return [constraint for constraint in dcp_domain(node) if self._kinds(constraint) >= AFFINE]

    def _impose_domain(self, constraint: cp.Constraint) -> None:
        if constraint.expr.is_nonpos():
            return
        if self._kinds(constraint) == AFFINE and not ids_with_parameters([constraint]):
            self._extension.constraints.append(constraint)
        else:
            self._impose_nonpositive(self._smooth_form(constraint.expr), constraint)

    def _impose_nonpositive(self, g: cp.Expression, subject: cp.Expression | cp.Constraint) -> None:
        multiplier = HiddenVariable(g.shape, "the dual of ", subject, nonneg=True)
        self._extension.add_multiplier(multiplier, g)

    def _epigraph_form(self, atom: tree.Atom) -> cp.Expression:
        """A variable that bounds a convex atom from above, or a concave one from below."""
        lifted: cp.Expression = atom
        if tree.atom_name(atom) == "SuppFuncAtom":
            lifted = copy_node(atom, [self._parameter_free(atom.args[0])])
        elif tree.is_foreign(atom):
            self._refuse([atom], f"it stands inside {show(atom)}")
        elif ids_with_parameters([atom]):
            # The weights of dotsort must be constant, like the data that an atom keeps outside its arguments.
            count = 1 if tree.atom_name(atom) == "dotsort" else len(atom.args)
            constants = tree.children(atom)[count:]
            self._refuse(constants, f"it is an exponent, a threshold or other fixed data of {show(atom)}")
            lifted = copy_node(atom, [*map(self._parameter_free, atom.args[:count]), *constants])
        bound = self._epigraph_variable(atom)
        self._extension.constraints.append(epigraph(lifted, bound))
        return with_attributes_of(atom, bound)

    def _parameter_free(self, argument: cp.Expression) -> cp.Expression:
        """An expression without Parameters that stands for an argument of a nonsmooth atom or a cone."""
        if not ids_with_parameters([argument]):
            return argument
        self.adds_only_multipliers = False
        if self._kinds(argument) <= AFFINE:
            return self._extension.add_argument_variable(argument)
        bound = self._epigraph_variable(argument)
        smooth = self._smooth_form(argument)
        self._impose_nonpositive(smooth - bound if argument.is_convex() else bound - smooth, argument)
        return with_attributes_of(argument, bound)

    def _epigraph_variable(self, expression: cp.Expression) -> HiddenVariable:
        self.adds_only_multipliers = False
        return self._extension.add_epigraph_variable(expression)

    def _refuse(self, roots: Sequence[cp.Expression], reason: str) -> None:
        for parameter in tree.parameters(roots):
            self.refusals[id(parameter)] = reason


def ids_with_parameters(roots: Sequence[cp.Expression | cp.Constraint]) -> set[int]:
    """The ids of the nodes that are a Parameter or hold one."""
    return tree.above(roots, lambda node: tree.is_a(node, cp.Parameter))


def without_infinities(value: ParameterValue) -> ParameterValue:
    """The value with one for each infinite bound. Any finite number would do, since its row is left out."""
    if is_sparse(value):
        return value
    array = as_array(value)
    return np.where(np.isinf(array), 1.0, array)


def finite_indices(g: cp.Expression) -> Array:
    """The column-major indices of the entries of a constraint's function that hold no infinite bound."""
    data = [node for node in tree.walk([g]) if tree.is_a(node, (cp.Constant, cp.Parameter))]
    if not any(
        bad_number(node.value if tree.is_a(node, cp.Constant) else leaf_value(node), True) for node in data
    ):
        return np.arange(g.size)
    origin = {id(variable): np.zeros(variable.shape) for variable in tree.variables([g])}
    return np.flatnonzero(np.isfinite(value_of(g, origin)).ravel(order="F"))


def with_finite_constants(expression: cp.Expression) -> cp.Expression:
    """The expression with `without_infinities` applied to each constant."""
    replacements: dict[int, cp.Expression] = {
        id(node): cp.Constant(without_infinities(node.value))
        for node in tree.walk([expression])
        if tree.is_a(node, cp.Constant) and bad_number(node.value, True)
    }
    return substitute(expression, replacements)


def _exponent_correction(
    cone: cp.Constraint, alpha: cp.Expression
) -> tuple[list[cp.Expression], cp.Expression]:
    """The exponents β - α of each base of a power cone, and the factor Π bᵝ⁻ᵅ."""
    *bases, z = cone.args
    difference = Frozen(alpha) - alpha
    if isinstance(cone, cp.PowConeND):
        exponent = shaped(difference, bases[0].shape)
        axis = cone.axis if bases[0].ndim == 2 else None
        return [exponent], shaped(cp.prod(GeneralPower(bases[0], exponent), axis=axis), z.shape)
    exponent = shaped(difference, z.shape) if difference.size == z.size else difference
    exponents = [exponent, -exponent]  # The second base has the exponent 1 - α.
    return exponents, cp.multiply(GeneralPower(bases[0], exponents[0]), GeneralPower(bases[1], exponents[1]))
