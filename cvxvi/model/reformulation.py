"""Rewrites a model whose phi or constraints hold `given` as an ordinary variational inequality.

A smooth constraint gets its multiplier as a variable, and its force joins F. In phi, and in any other
constraint, each affine part that holds `given` is replaced by a shadow variable. What is left is convex
over a fixed set. F may go on holding `given`, which there is only a value.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import with_attributes_of
from cvxvi.adapter.copying import copied_parts, copy_node
from cvxvi.adapter.entries import shaped
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.text import show
from cvxvi.adapter.values import store
from cvxvi.atoms.given import free_variables, holders, is_given
from cvxvi.errors import ModelError
from cvxvi.model.declaration import Declaration
from cvxvi.model.gradient import gradients
from cvxvi.model.hidden import Extension, HiddenVariable
from cvxvi.model.smoothness import first_nonsmooth
from cvxvi.model.splitting import split

_ROWS = tree.Equality, tree.Inequality, cp.NonNeg, cp.NonPos, cp.Zero
_FIXED_SECOND_PART = {"Power", "huber", "QuadForm", "dotsort"}  # not convex in that part too


@dataclass
class Reformulation:
    """The problem that is compiled and solved, and the way back to the declared one.

    `declaration` holds the user's own Variable and Parameter objects, and `HiddenVariable` variables. It holds the user's
    constraints too, but for those in `duals`. Each of these is paired with the variable whose value, or the
    constraint whose dual, is its dual.
    """

    declaration: Declaration
    duals: list[tuple[cp.Constraint, cp.Variable | cp.Constraint]]

    @staticmethod
    def of(declared: Declaration) -> Reformulation:
        if not declared.has_given:
            return Reformulation(declared, [])
        with deep_recursion([declared.phi, *declared.constraints]):
            return _Rewrite(declared).plain()

    def write_duals(self) -> None:
        """Copy the duals from their stand-ins, which have just been written, to the user's constraints."""
        for constraint, stand_in in self.duals:
            sources = [stand_in] if isinstance(stand_in, cp.Variable) else stand_in.dual_variables
            for dual, source in zip(constraint.dual_variables, sources, strict=True):
                value = source.value
                store(dual, value if value is None else np.array(value)[()])

    def declared_values(self, values: dict[int, Any], declared: Declaration) -> dict[int, Any]:
        """From the values and duals of `declaration` by their ids, those that the user knows."""
        values = values | {constraint.id: values[stand_in.id] for constraint, stand_in in self.duals}
        return {item.id: values[item.id] for item in [*declared.visible, *declared.constraints]}


def necessary_constraints(declared: Declaration) -> list[cp.Constraint]:
    """The constraints with e for each given(e), as every solution meets them. Only the convex ones."""
    done: dict[int, Any] = {}
    with deep_recursion(declared.constraints):
        for node in tree.walk(declared.constraints, below=copied_parts):
            parts = [done.get(id(part), part) for part in copied_parts(node)]
            if is_given(node):
                done[id(node)] = parts[0]
            elif any(id(part) in done for part in copied_parts(node)):
                with contextlib.suppress(ValueError):  # the atom needs a constant there
                    done[id(node)] = copy_node(node, parts)
        copies = [done.get(id(constraint), constraint) for constraint in declared.constraints]
        unchanged = holders(copies)
        return [copy for copy in copies if id(copy) not in unchanged and copy.is_dcp()]


class _Rewrite:
    def __init__(self, declared: Declaration) -> None:
        self._declared, self._extension = declared, Extension()
        self._lagrangian: list[cp.Expression] = []  # terms whose gradient joins F

    def plain(self) -> Reformulation:
        declared, extension = self._declared, self._extension
        holds = holders(declared.constraints)
        duals = []
        for constraint in declared.constraints:
            if id(constraint) in holds:
                duals.append((constraint, self._impose(constraint)))
            else:
                extension.constraints.append(constraint)
        phi = self._phi(declared.phi)
        F = {variable: declared.F.get(variable) for variable in declared.variables} | extension.F
        bound = {id(variable) for variable in free_variables(self._lagrangian)}
        bound -= {id(variable) for variable in extension.multipliers}
        if pushed := [variable for variable in F if id(variable) in bound]:
            for variable, force in gradients(cp.sum(cp.hstack(self._lagrangian)), pushed).items():
                own = F[variable]
                F[variable] = (
                    force if own is None else force + (shaped(own, force.shape) if own.shape else own)
                )
        F = {variable: 0 if entry is None else entry for variable, entry in F.items()}
        return Reformulation(Declaration(F, phi, extension.constraints, is_derived=True), duals)

    def _impose(self, constraint: cp.Constraint) -> cp.Variable | cp.Constraint:
        """Add the constraint, and return what will hold its dual."""
        if not holders([constraint]):
            self._extension.constraints.append(constraint)
            return constraint
        if not (bound := free_variables([constraint])):
            raise ModelError(
                f"The constraint {show(constraint)} binds nobody, since all its variables are inside given. "
                "If it clears a market, leave it out and pair the price with supply - demand: as the price's "
                "entry of F, or in a game as the player {price: price * (supply - demand)}."
            )
        if isinstance(constraint, _ROWS) and first_nonsmooth(constraint.expr, bound) is None:
            curved = tree.walk([constraint.expr], lambda node: node.is_affine())
            domain = [part for node in curved for part in tree.domain(node) if free_variables([part])]
            if not holders(domain) and all(arg.is_affine() for part in domain for arg in part.args):
                self._extension.constraints += domain
                return self._multiplier(constraint)
        clone = self._shadowed(self._unweighted(constraint))
        self._extension.constraints.append(clone)
        return clone

    def _multiplier(self, constraint: cp.Constraint) -> cp.Variable:
        excess = -constraint.expr if isinstance(constraint, cp.NonNeg) else constraint.expr
        is_equality = isinstance(constraint, tree.Equality | cp.Zero)
        multiplier = HiddenVariable(excess.shape, "the dual of ", constraint, nonneg=not is_equality)
        self._extension.add_multiplier(multiplier, excess, self._lagrangian)
        return multiplier

    def _phi(self, phi: cp.Expression) -> cp.Expression:
        if not holders([phi]):
            return phi
        phi = self._unweighted(phi)
        affine, curved = split(phi, lambda node: not node.is_affine(), lambda node: node.is_constant())
        if affine is not None:
            self._lagrangian.append(cp.sum(affine))
        return cp.Constant(0.0) if curved is None else self._shadowed(curved)

    def _unweighted(self, root: Any) -> Any:
        """The same, with a variable for each curved part that a `given` multiplies or shapes."""
        holds, done = holders([root]), dict[int, Any]()
        for node in tree.walk([root], lambda node: id(node) not in holds or _is_affine(node)):
            children = tree.children(node)
            parts = [done.get(id(child), child) for child in children]
            if tree.is_product(node) and any(id(part) in holds and part.is_constant() for part in children):
                parts = [part if part.is_affine() else self._bound(part) for part in parts]
            if tree.is_foreign(node):
                raise ModelError(f"given cannot stand inside {show(node)}. Write that term another way.")
            done[id(node)] = copy_node(node, parts)
            if tree.atom_name(node) in _FIXED_SECOND_PART and id(children[1]) in holds:
                done[id(node)] = self._smooth_bound(done[id(node)])
        return done.get(id(root), root)

    def _bound(self, curved: cp.Expression) -> cp.Expression:
        level = HiddenVariable(curved.shape, "", curved)
        self._impose(self._above_or_below(curved, level))
        return with_attributes_of(curved, level)

    def _smooth_bound(self, curved: cp.Expression) -> cp.Expression:
        if first_nonsmooth(curved, free_variables([curved])) is not None:
            raise ModelError(
                f"In {show(curved)}, given sets the shape of a nonsmooth term. It may shift or weigh one."
            )
        level = HiddenVariable(curved.shape, "", curved)
        self._multiplier(self._above_or_below(curved, level))
        return with_attributes_of(curved, level)

    def _above_or_below(self, curved: cp.Expression, level: HiddenVariable) -> cp.Constraint:
        """The epigraph or hypograph. The level keeps the sign on which the DCP rules may have relied."""
        self._extension.F[level] = cp.Constant(0.0)
        if curved.is_convex():
            self._extension.constraints += [level <= 0] * curved.is_nonpos()
            return curved <= level
        self._extension.constraints += [level >= 0] * curved.is_nonneg()
        return level <= curved

    def _shadowed(self, root: Any) -> Any:
        """The same, with a shadow for each largest affine part that holds `given`."""
        holds, done = holders([root]), dict[int, Any]()
        below = lambda node: [] if _is_affine(node) else tree.children(node)  # noqa: E731
        for node in tree.walk([root], lambda node: id(node) not in holds, below):
            if _is_affine(node):
                done[id(node)] = self._extension.shadow(node, self._lagrangian)
            else:
                done[id(node)] = copy_node(node, [done.get(id(part), part) for part in tree.children(node)])
        return done.get(id(root), root)


def _is_affine(node: Any) -> bool:
    return is_given(node) or (isinstance(node, cp.Expression) and node.is_affine())
