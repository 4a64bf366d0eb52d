"""Rewrites a model so that its Parameters stand only in F, where a tape can differentiate them.

The solver folds a Parameter into bounds, kinks and cone data, and drops whatever it multiplies by zero. Here
instead a constraint that holds one gets its multiplier as a variable, and its force joins F, as does the
gradient of a term of phi that holds one. A nonsmooth atom among them is replaced by a level that bounds it,
and an argument of that atom, or of a cone, by a shadow variable.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.copying import copy_node, substitute
from cvxvi.adapter.entries import flat, shaped
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.text import show
from cvxvi.atoms.power import GeneralPower
from cvxvi.autodiff.matrices import Array
from cvxvi.model.declaration import Declaration, bad_number
from cvxvi.model.gradient import gradients
from cvxvi.model.hidden import Extension, HiddenVariable, inner
from cvxvi.model.smoothness import is_rough, rounds_off_its_argument
from cvxvi.model.splitting import split
from cvxvi.sensitivity.partials import Frozen, is_matvec

_ROWS = tree.Equality, tree.Inequality, cp.NonNeg, cp.NonPos, cp.Zero


def parametric(roots: list[Any]) -> set[int]:
    """The ids of the nodes that are, or hold, a Parameter."""
    return tree.above(roots, lambda node: tree.is_a(node, cp.Parameter))


def without_infinities(value: Any) -> Any:
    """Any finite number can stand for an infinite bound, once that bound's row is left out."""
    return value if sp.issparse(value) else np.where(np.isinf(value), 1.0, value)


class Lifting:
    """The variables of `declaration` are the plain model's, in their order, and then hidden ones.

    `finite` gives, by a constraint's id, the entries to keep where the others have infinite bounds. With
    `poles=False`, an atom that has a domain counts as nonsmooth, since its slope may be infinite there.
    `pins` hold entries on a pole, where no multiplier variable could.

    Attributes:
        duals: By the id of a dual variable of the plain model, what has taken its place.
        multipliers: Each constraint that became a multiplier variable, the entries kept, and that variable.
        refused: By a Parameter's id, why it could not be moved into F.
        is_explicit: Whether the plain model's values and duals give the value of every hidden variable.
    """

    def __init__(
        self, plain: Declaration, finite: Mapping[int, Array], poles: bool, pins: list[cp.Constraint]
    ) -> None:
        self.duals: dict[int, cp.Expression] = {}
        self.multipliers: list[tuple[cp.Constraint, Array, HiddenVariable]] = []
        self.refused: dict[int, str] = {}
        self.plain = self.declaration = plain
        self.is_explicit = True
        self._finite, self._poles, self._kinds = finite, poles, Kinds()
        self._extension, self._lagrangian = Extension(), list[cp.Expression]()
        self._extension.constraints += pins
        self._forces: dict[cp.Variable, cp.Expression] = {}
        self._smoothed: dict[int, Any] = {}
        roots = [plain.phi, *plain.constraints, *plain.attributes]
        self._parametric = parametric(roots)
        if self._parametric:
            with deep_recursion(roots):
                self._rewrite()

    def with_F(self, F: Mapping[cp.Variable, cp.Expression]) -> Declaration:
        """The lifted model, for another F over the plain model's variables."""
        entries = {variable: F.get(variable) for variable in self.plain.variables} | self._extension.F
        for variable, force in self._forces.items():
            own = entries[variable]
            entries[variable] = (
                force if own is None else force + (shaped(own, force.shape) if own.shape else own)
            )
        declaration = Declaration(
            {key: 0 if entry is None else entry for key, entry in entries.items()}, *self._fixed
        )
        signs = [constraint for hidden in self._extension.F for constraint in hidden.domain]
        declaration.attributes = [
            *(c for c in self.plain.attributes if id(c) not in self._parametric),
            *signs,
        ]
        return declaration

    def _rewrite(self) -> None:
        plain, extension = self.plain, self._extension
        for constraint in [*plain.constraints, *plain.attributes]:
            if id(constraint) in self._parametric:
                (self._lift_rows if isinstance(constraint, _ROWS) else self._lift_cone)(constraint)
        phi, moved = split(
            plain.phi, lambda node: id(node) in self._parametric, lambda node: self._kinds(node) == CONSTANT
        )
        if moved is not None:
            self._lagrangian.append(cp.sum(self._smooth(moved)))
        kept = [constraint for constraint in plain.constraints if id(constraint) not in self._parametric]
        self._fixed = phi, [*kept, *extension.constraints]

        prices = {id(multiplier) for multiplier in extension.multipliers}
        if pushed := [
            variable for variable in tree.variables(self._lagrangian) if id(variable) not in prices
        ]:
            for variable, force in gradients(cp.sum(cp.hstack(self._lagrangian)), pushed).items():
                self._push(variable, force)
        self.declaration = self.with_F(plain.F)

    def _lift_rows(self, constraint: cp.Constraint) -> None:
        excess, kept = constraint.expr, self._finite.get(id(constraint), np.arange(constraint.size))
        dual = constraint.dual_variables[0]
        if not len(kept):
            self.duals[id(dual)] = cp.Constant(np.zeros(dual.shape))
            return
        if is_partial := len(kept) < constraint.size:
            infinite = [
                n for n in tree.walk([excess]) if tree.is_a(n, cp.Constant) and bad_number(n.value, True)
            ]
            excess = substitute(excess, {id(n): cp.Constant(without_infinities(n.value)) for n in infinite})
            excess = flat(excess)[kept]
        excess = self._smooth(excess)
        is_equality = isinstance(constraint, tree.Equality | cp.Zero)
        multiplier = HiddenVariable(excess.shape, "the dual of ", constraint, nonneg=not is_equality)
        excess = -excess if isinstance(constraint, cp.NonNeg) else excess
        self._extension.add_multiplier(multiplier, excess, [])
        self._charge(multiplier, excess)
        self.multipliers.append((constraint, kept, multiplier))
        whole = (
            sp.eye_array(constraint.size, format="csc")[:, kept] @ multiplier if is_partial else multiplier
        )
        self.duals[id(dual)] = shaped(whole, dual.shape)

    def _charge(self, price: cp.Expression, amount: cp.Expression) -> None:
        """Add price · amount to the Lagrangian. The force of a term A @ x is written down at once."""
        for term in amount.args if tree.atom_name(amount) == "AddExpression" else [amount]:
            is_linear = is_matvec(term) and self._kinds(term) == AFFINE and term.shape == price.shape
            if is_linear and tree.is_a(term.args[1], cp.Variable):
                self._push(term.args[1], term.args[0].T @ price)
            elif self._kinds(term) >= AFFINE:
                self._lagrangian.append(inner(price, term))

    def _push(self, variable: cp.Variable, force: cp.Expression) -> None:
        self._forces[variable] = self._forces[variable] + force if variable in self._forces else force

    def _lift_cone(self, cone: cp.Constraint) -> None:
        args, exponents = cone.args, tree.children(cone)[len(cone.args) :]
        if exponents and id(exponents[0]) in self._parametric:
            if self._poles:
                self._lift_power_cone(cone, exponents[0])
                return
            self._refuse(exponents, f"it is an exponent of {show(cone)}, and a base there is zero")
        clone = copy_node(cone, [*map(self._argument, args), *exponents])
        self._extension.constraints.append(clone)
        self.duals.update(zip(map(id, cone.dual_variables), clone.dual_variables, strict=True))

    def _lift_power_cone(self, cone: cp.Constraint, alpha: cp.Expression) -> None:
        """Πbᵅ >= |z| is the cone with its exponents frozen at β, once z is multiplied by Πbᵝ⁻ᵅ."""
        *bases, height = cone.args
        lag = Frozen(alpha) - alpha
        if isinstance(cone, cp.PowCone3D):
            lags = [shaped(lag, height.shape) if lag.size == height.size else lag]
            lags.append(-lags[0])
            factor = cp.multiply(*(GeneralPower(base, own) for base, own in zip(bases, lags, strict=True)))
        else:
            lags = [shaped(lag, bases[0].shape)]
            axis = cone.axis if bases[0].ndim == 2 else None
            factor = shaped(cp.prod(GeneralPower(bases[0], lags[0]), axis=axis), height.shape)
        self.is_explicit, scaled = False, cp.multiply(height, factor)
        shadow = self._extension.shadow(scaled, self._lagrangian)
        clone = copy_node(cone, [*map(self._argument, bases), shadow, alpha])
        self._extension.constraints.append(clone)
        *of_bases, of_height = clone.dual_variables
        work = cp.multiply(of_height, scaled)
        if isinstance(cone, cp.PowConeND) and bases[0].ndim == 2:
            work = shaped(work, (1, work.size) if cone.axis == 0 else (work.size, 1))
        duals = [d + cp.multiply(work, own) / b for d, own, b in zip(of_bases, lags, bases, strict=True)]
        self.duals.update(
            zip(map(id, cone.dual_variables), [*duals, cp.multiply(of_height, factor)], strict=True)
        )

    def _smooth(self, root: cp.Expression) -> cp.Expression:
        """The expression with a level for each nonsmooth atom. The domains of the others are imposed."""
        kinds, done = self._kinds, self._smoothed

        def below(node: Any) -> list[Any]:
            if self._is_kinked(node):
                return []
            return node.args[0].args if rounds_off_its_argument(node) else node.args

        for node in tree.walk([root], lambda node: id(node) in done or kinds(node) <= AFFINE, below):
            if self._is_kinked(node):
                done[id(node)] = self._level(node)
                continue
            parts = [done.get(id(child), child) for child in tree.children(node)]
            if rounds_off_its_argument(node):
                parts[0] = _over(node.args[0], [done.get(id(arg), arg) for arg in node.args[0].args])
            done[id(node)] = _over(node, parts)
            for part in self._domain(node):
                self._impose(part)
        return done.get(id(root), root)

    def _is_kinked(self, node: Any) -> bool:
        name = tree.atom_name(node)
        if tree.is_foreign(node) or is_rough(node) or name in ("GeoMean", "Pnorm"):
            return True
        if name in ("rel_entr", "kl_div", "quad_over_lin") and all(
            self._kinds(a) >= AFFINE for a in node.args
        ):
            return True  # positively homogeneous, so kinked at the origin
        return not self._poles and bool(self._domain(node))

    def _domain(self, node: Any) -> list[cp.Constraint]:
        return [part for part in tree.domain(node) if self._kinds(part) >= AFFINE]

    def _impose(self, domain: cp.Constraint) -> None:
        if domain.expr.is_nonpos():
            return
        if self._kinds(domain) == AFFINE and not parametric([domain]):
            self._extension.constraints.append(domain)
        else:
            self._at_most_zero(self._smooth(domain.expr), domain)

    def _at_most_zero(self, excess: cp.Expression, subject: Any) -> None:
        multiplier = HiddenVariable(excess.shape, "the dual of ", subject, nonneg=True)
        self._extension.add_multiplier(multiplier, excess, self._lagrangian)

    def _level(self, atom: Any) -> cp.Expression:
        """A variable that bounds the atom, from the side on which the DCP rules let it be used."""
        clone = atom
        if tree.atom_name(atom) == "SuppFuncAtom":
            clone = copy_node(atom, [self._argument(atom.args[0])])
        elif tree.is_foreign(atom):
            self._refuse([atom], f"it stands inside {show(atom)}")
        elif parametric([atom]):
            count = 1 if tree.atom_name(atom) == "dotsort" else len(atom.args)  # its weights cannot vary
            fixed = tree.children(atom)[count:]
            self._refuse(fixed, f"it sets the shape of {show(atom)}")
            clone = copy_node(atom, [*map(self._argument, atom.args[:count]), *fixed])
        level = self._bound(atom)
        self._extension.constraints.append(clone <= level if atom.is_convex() else level <= clone)
        return with_attributes_of(atom, level)

    def _argument(self, arg: cp.Expression) -> cp.Expression:
        """What stands for an argument of a nonsmooth atom or a cone, and holds no Parameter."""
        if not parametric([arg]):
            return arg
        self.is_explicit = False
        if self._kinds(arg) <= AFFINE:
            return self._extension.shadow(arg, self._lagrangian)
        level, smooth = self._bound(arg), self._smooth(arg)
        self._at_most_zero(smooth - level if arg.is_convex() else level - smooth, arg)
        return with_attributes_of(arg, level)

    def _bound(self, curved: cp.Expression) -> HiddenVariable:
        """It keeps the sign on which the DCP rules may have relied."""
        self.is_explicit, level = False, HiddenVariable(curved.shape, "the bound on ", curved)
        self._extension.F[level] = cp.Constant(0.0)
        if curved.is_convex():
            self._extension.constraints += [level <= 0] * curved.is_nonpos()
        else:
            self._extension.constraints += [level >= 0] * curved.is_nonneg()
        return level

    def _refuse(self, roots: list[Any], reason: str) -> None:
        self.refused.update((id(parameter), reason) for parameter in tree.parameters(roots))


def _over(node: Any, parts: list[Any]) -> Any:
    is_same = all(part is child for part, child in zip(parts, tree.children(node), strict=True))
    return node if is_same else copy_node(node, parts)
