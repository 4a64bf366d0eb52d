"""The model as the user declared it, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression, as_scalar
from cvxvi.adapter.copying import substitute
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import NONLINEAR, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.totals import with_shared_totals
from cvxvi.atoms.function import function
from cvxvi.atoms.given import free_variables, is_given
from cvxvi.errors import ModelError
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.keys import Ownership
from cvxvi.model.rows import is_affine

Checked = set[tuple[int, bool]]  # expressions often share a large part, whose data is checked once

_MOST_NAMES = 8  # to keep a message on one line


class Declaration:
    """`variables` lists the keys of F and then the auxiliary variables. `visible` leaves out hidden ones.

    An F that `is_derived` is made of expressions whose data have been checked.

    Attributes:
        costs: The costs as the user wrote them, which must be defined at an answer. They are the argument
            `costs` if F `is_derived`, and otherwise those whose gradients stand in F.
        imposed_by_F: The constraints that F already imposes, each with the hidden variable that is its
            multiplier. They need not be convex.
        read_duals: The constraints' dual variables that the model reads. They are taken as given.
    """

    def __init__(
        self,
        F: Any,
        phi: Any,
        constraints: Any,
        is_derived: bool = False,
        *,
        costs: Sequence[cp.Expression] = (),
        imposed_by_F: Sequence[tuple[cp.Constraint, HiddenVariable]] = (),
    ) -> None:
        self.imposed_by_F = list(imposed_by_F)
        self.phi = as_scalar(0 if phi is None else phi, "phi")
        self.constraints = as_constraints(constraints)
        if found := [node for node in tree.walk([self.phi]) if tree.is_a(node, tree.indicator)]:
            self.constraints += as_constraints([node.args for node in found])
            self.phi = substitute(self.phi, {id(node): cp.Constant(0.0) for node in found})
        nodes = tree.walk([self.phi, *self.constraints])
        duals = dual_ids(self.constraints)
        others = [node for node in nodes if tree.is_a(node, cp.Variable) and id(node) not in duals]
        self.F = _as_mapping(F, others, duals)
        in_F = tree.walk(self.F.values())
        self.read_duals = list({id(node): node for node in [*in_F, *nodes] if id(node) in duals}.values())
        self.has_given = bool(self.read_duals) or any(map(is_given, nodes))
        derivatives = [] if is_derived else [node for node in in_F if tree.is_a(node, tree.Derivative)]
        self.costs = [*costs, *(cost for derivative in derivatives for cost in derivative.costs)]
        keys = {id(variable) for variable in self.F}
        self.variables = [*self.F, *(variable for variable in others if id(variable) not in keys)]
        self.visible = [variable for variable in self.variables if not tree.is_a(variable, HiddenVariable)]
        if self.has_given:
            known = keys | {id(variable) for variable in free_variables([self.phi, *self.constraints])}
            if loose := [variable for variable in others if id(variable) not in known]:
                raise ModelError(
                    f"The variable {loose[0].name()} stands only inside given, so nothing determines it. "
                    "Give it an entry of F or a player, or make it a Parameter."
                )
        readable = keys | duals
        if strays := [node for node in in_F if tree.is_a(node, cp.Variable) and id(node) not in readable]:
            if isinstance(strays[0], HiddenVariable):
                raise ModelError(
                    "F comes from a game whose conditions have multipliers of their own, so it cannot stand "
                    "in another problem. Call nash again, with the constraints that you want."
                )
            reader = next(v for v, f in self.F.items() if any(v is strays[0] for v in tree.variables([f])))
            raise ModelError(
                f"F[{reader.name()}] = {show(self.F[reader])} reads the variable {strays[0].name()}, which "
                "is not a key of F. Give it an entry, even if that is 0, or make it a Parameter. If it is a "
                "constraint's dual, list that constraint."
            )
        for variable in self.variables:
            _check_variable(variable)
        self.attributes = [constraint for variable in self.variables for constraint in variable.domain]
        self._check_data_and_convexity({} if is_derived else self.F)
        everything = [*in_F, *nodes, *tree.walk(self.attributes)]
        self.parameters = list({id(p): p for p in everything if tree.is_a(p, cp.Parameter)}.values())
        if any(map(is_given, tree.walk(self.attributes))):
            raise ModelError("given cannot stand in a variable's bounds. Write that bound as a constraint.")

    def _check_data_and_convexity(self, F: dict[cp.Variable, cp.Expression]) -> None:
        kinds, seen = Kinds(), Checked()
        for variable, expression in F.items():
            check_data(expression, f"F[{variable.name()}]", seen, finite=True)
        check_data(self.phi, "phi", seen, finite=True)
        with deep_recursion([self.phi]):
            if kinds(self.phi) == NONLINEAR and not self.phi.is_convex():
                raise ModelError(
                    f"phi = {show(self.phi)} is not convex by the DCP rules. Move a smooth term that breaks "
                    "them into F, with cvxvi.grad."
                )
        imposed = {id(constraint) for constraint, _ in self.imposed_by_F}
        for constraint in [*self.constraints, *self.attributes]:
            check_data(constraint, "The constraint", seen, finite=not is_affine(constraint, kinds))
            if not is_affine(constraint, kinds) and id(constraint) not in imposed:
                with deep_recursion([constraint]):
                    if isinstance(constraint, cp.FiniteSet) or not constraint.is_dcp():
                        raise ModelError(
                            f"The constraint {show(constraint)} is not convex by the DCP rules. If a factor "
                            "in it is taken as fixed, as a price is in a budget, wrap it in cvxvi.given. "
                            "Non-convex inequalities are not supported, and a nonlinear equality only where "
                            "it defines a state of a game."
                        )


def dual_ids(constraints: Iterable[cp.Constraint]) -> set[int]:
    """The ids of the constraints' dual variables."""
    return {id(dual) for constraint in constraints for dual in constraint.dual_variables}


def as_constraints(constraints: Any) -> list[cp.Constraint]:
    """Flatten one constraint, or any nesting of lists and generators of them, without repeats."""
    found: dict[int, cp.Constraint] = {}
    stack = [] if constraints is None else [constraints]
    while stack:
        item = stack.pop()
        if isinstance(item, cp.Constraint):
            found.setdefault(id(item), item)
        elif isinstance(item, bool | np.bool_):  # what `sum([]) <= 1` leaves in a model built in a loop
            if not item:
                impossible = cp.Constant(1.0) <= 0
                found[id(impossible)] = impossible
        elif isinstance(item, Iterable) and not isinstance(item, str | cp.Expression):
            stack.extend(reversed(list(item.values() if isinstance(item, Mapping) else item)))
        else:
            raise ModelError(f"{show(item)} ({type(item).__name__}) is not a CVXPY constraint.")
    return list(found.values())


def _as_mapping(F: Any, others: list[cp.Variable], duals: set[int]) -> dict[cp.Variable, cp.Expression]:
    if not isinstance(F, Mapping):
        _refuse_comparisons(F, "F")
        F = F if _is_plain_callable(F) else as_expression(F, "F")
        read = [] if _is_plain_callable(F) else tree.variables([F])
        candidates = [variable for variable in read if id(variable) not in duals] or others
        if len(candidates) != 1:
            names = ", ".join(variable.name() for variable in candidates[:_MOST_NAMES]) or "none"
            raise ModelError(
                f"F = {show(F)} stands alone, which needs exactly one variable (found: {names}). "
                "Write F as {variable: expression}."
            )
        F = {candidates[0]: F}
    if not F:
        raise ModelError("F is empty. Write it as {variable: expression}.")
    cover = Ownership("keys of F")
    for index, key in enumerate(F):
        if not cover.add(key, index):
            raise ModelError(
                f"The keys of F must be variables, or entries or slices of them, but one is {show(key)}."
            )
    cover.require_whole("Give it an entry, even if that is 0.")
    entries = with_shared_totals([_entry(key, value) for key, value in F.items()])
    return cover.assemble(dict(zip(F, entries, strict=True)))


def _is_plain_callable(value: Any) -> bool:
    return callable(value) and not isinstance(value, cp.Expression)


def _entry(variable: cp.Expression, value: Any) -> cp.Expression:
    if isinstance(value, cp.Expression) and value.shape == variable.shape:
        return value
    if _is_plain_callable(value):
        return function(value, variable)
    _refuse_comparisons(value, f"F[{variable.name()}]")
    expression = as_expression(value, f"F[{variable.name()}]")
    if expression.shape == variable.shape or expression.size == variable.size == 1:
        return expression
    if expression.shape == () and not tree.variables([expression]):
        return expression
    if (
        isinstance(value, list | tuple)
        and expression.shape == (variable.size,)
        and variable.size in variable.shape
    ):
        return expression
    raise ModelError(
        f"F[{variable.name()}] = {show(expression)} has shape {expression.shape}, "
        f"but {variable.name()} has shape {variable.shape}."
    )


def _refuse_comparisons(value: Any, what: str) -> None:
    """Python may swap a comparison's sides, so the sign that was meant cannot be read from one."""
    if isinstance(value, cp.Constraint):
        raise ModelError(
            f"{what} holds the comparison {show(value)}, but must be an expression. To pair a condition with "
            "a variable, subtract its sides: write supply - demand for supply >= demand. To impose it on "
            "the solution instead, pass it in constraints=[...]."
        )
    if isinstance(value, list | tuple):
        for item in value:
            _refuse_comparisons(item, what)


def _check_variable(variable: cp.Variable) -> None:
    for attribute in ("integer", "boolean", "complex", "imag", "hermitian"):
        if (value := variable.attributes[attribute]) is not False and value is not None and np.size(value):
            kind = attribute if attribute in ("integer", "boolean") else "complex"
            raise ModelError(
                f"The variable {variable.name()} is {kind}, but cvxvi takes continuous real ones."
            )


def check_data(root: Any, what: str, seen: Checked, finite: bool) -> None:
    for node in tree.walk([root], lambda node: (id(node), finite) in seen):
        seen.add((id(node), finite))
        if tree.is_a(node, (cp.Constant, cp.Parameter)) and node.is_complex():
            raise ModelError(f"{what} {show(root)} holds the complex number {show(node)}.")
        if tree.is_a(node, cp.Constant) and (fault := bad_number(node.value, finite)):
            raise ModelError(f"{what} {show(root)} holds {fault} in its data {show(node)}.")


def bad_number(value: Any, finite: bool) -> str:
    numbers = value.tocoo().data if sp.issparse(value) else value
    if np.isfinite(numbers).all():
        return ""
    return "NaN" if np.isnan(numbers).any() else "an infinity" if finite else ""
