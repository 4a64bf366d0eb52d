"""The model as the user declared it, checked."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression, as_scalar
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import NONLINEAR, Kinds
from cvxvi.adapter.rewriting import substitute
from cvxvi.adapter.text import TEXT, show
from cvxvi.adapter.totals import with_shared_totals
from cvxvi.adapter.values import is_sparse
from cvxvi.atoms.function import function
from cvxvi.atoms.given import free_variables, is_given
from cvxvi.errors import ModelError
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.keys import Ownership
from cvxvi.model.rows import is_affine

T = TypeVar("T")

# The nodes whose data have been checked, each by its id and by whether its data had to be finite.
Checked = set[tuple[int, bool]]

_ENTRY_ADVICE = (
    "Give it an entry: the condition that determines it. Write 0 only if phi or the constraints determine it."
)


class Declaration:
    """F, phi and the constraints in one standard form, which has passed every check that needs no values.

    Args:
        is_derived: Whether F was made by this package, from expressions whose data have been checked.

    Attributes:
        F: An expression for each key, which here is a whole variable.
        variables: The keys of F, and then the auxiliary variables.
        visible: The same without the hidden variables.
        attributes: The constraints that the variables' attributes state.
        has_given: Whether phi or a constraint holds `given`, or the model reads a dual.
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
        self._move_indicators_to_constraints()

        outside_F = tree.walk([self.phi, *self.constraints])
        duals = dual_ids(self.constraints)
        others = [node for node in outside_F if tree.is_a(node, cp.Variable) and id(node) not in duals]
        self.F = _as_mapping(F, others, duals)
        in_F = tree.walk(self.F.values())
        self.read_duals = _distinct(node for node in [*in_F, *outside_F] if id(node) in duals)
        self.has_given = bool(self.read_duals) or any(map(is_given, outside_F))
        derivatives = [] if is_derived else [node for node in in_F if tree.is_a(node, tree.Derivative)]
        self.costs = [*costs, *(cost for derivative in derivatives for cost in derivative.costs)]

        keys = {id(variable) for variable in self.F}
        auxiliaries = [variable for variable in others if id(variable) not in keys]
        self.variables = [*self.F, *auxiliaries]
        self.visible = [variable for variable in self.variables if not tree.is_a(variable, HiddenVariable)]
        if self.has_given:
            self._require_outside_given(auxiliaries)
        readable = keys | duals
        for node in in_F:
            if tree.is_a(node, cp.Variable) and id(node) not in readable:
                raise self._not_a_key(node)
        for variable in self.variables:
            _require_continuous_and_real(variable)

        self.attributes = [constraint for variable in self.variables for constraint in variable.domain]
        self._check_data_and_convexity({} if is_derived else self.F)
        in_attributes = tree.walk(self.attributes)
        if any(map(is_given, in_attributes)):
            raise ModelError("given cannot stand in a variable's bounds. Write that bound as a constraint.")
        nodes = [*in_F, *outside_F, *in_attributes]
        self.parameters = _distinct(node for node in nodes if tree.is_a(node, cp.Parameter))

    def _move_indicators_to_constraints(self) -> None:
        indicators = [node for node in tree.walk([self.phi]) if tree.is_a(node, tree.indicator)]
        if indicators:
            self.constraints += as_constraints([node.args for node in indicators])
            self.phi = substitute(self.phi, {id(node): cp.Constant(0.0) for node in indicators})

    def _require_outside_given(self, auxiliaries: list[cp.Variable]) -> None:
        determined = {id(variable) for variable in free_variables([self.phi, *self.constraints])}
        for variable in auxiliaries:
            if id(variable) not in determined:
                raise ModelError(
                    f"The variable {variable.name()} stands only inside given, so nothing determines it. "
                    "Give it an entry of F or a player, or make it a Parameter."
                )

    def _not_a_key(self, variable: cp.Variable) -> ModelError:
        """The error for a variable that F reads, and that has no entry of its own."""
        if isinstance(variable, HiddenVariable):
            return ModelError(
                "F comes from a game whose conditions have multipliers of their own, so it cannot stand "
                "in another problem. Call nash again, with the constraints that you want."
            )
        reader = next(
            key for key, entry in self.F.items() if id(variable) in map(id, tree.variables([entry]))
        )
        return ModelError(
            f"F[{reader.name()}] = {show(self.F[reader])} reads the variable {variable.name()}, which "
            f"is not a key of F. {_ENTRY_ADVICE} If it is data, make it a Parameter. If it is a "
            "constraint's dual, list that constraint."
        )

    def _check_data_and_convexity(self, F: dict[cp.Variable, cp.Expression]) -> None:
        kinds = Kinds()
        checked = Checked()
        for variable, expression in F.items():
            check_data(expression, f"F[{variable.name()}]", checked, finite=True)
        check_data(self.phi, "phi", checked, finite=True)
        with deep_recursion([self.phi]):
            if kinds(self.phi) == NONLINEAR and not self.phi.is_convex():
                raise ModelError(
                    f"phi = {show(self.phi)} is not convex by the DCP rules. Move a smooth term that breaks "
                    "them into F, with cvxvi.grad."
                )
        imposed = {id(constraint) for constraint, _ in self.imposed_by_F}
        for constraint in [*self.constraints, *self.attributes]:
            is_row = is_affine(constraint, kinds)
            check_data(constraint, "The constraint", checked, finite=not is_row)
            if not is_row and id(constraint) not in imposed:
                _require_convex(constraint)


def _distinct(nodes: Iterable[T]) -> list[T]:
    return list({id(node): node for node in nodes}.values())


def _require_convex(constraint: cp.Constraint) -> None:
    with deep_recursion([constraint]):
        is_convex = not isinstance(constraint, cp.FiniteSet) and constraint.is_dcp()
    if not is_convex:
        raise ModelError(
            f"The constraint {show(constraint)} is not convex by the DCP rules. If a factor "
            "in it is taken as fixed, wrap it in cvxvi.given wherever the constraint reads it. In a budget, "
            "wrap the prices and the whole income: given(p) @ x <= given(income). "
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
        elif isinstance(item, bool | np.bool_):  # A model built in a loop may hold `sum([]) <= 1`.
            if not item:
                impossible = cp.Constant(1.0) <= 0
                found[id(impossible)] = impossible
        elif isinstance(item, Iterable) and not isinstance(item, str | cp.Expression):
            stack.extend(reversed(list(item.values() if isinstance(item, Mapping) else item)))
        else:
            raise ModelError(f"{show(item)} ({type(item).__name__}) is not a CVXPY constraint.")
    return list(found.values())


def _as_mapping(F: Any, others: list[cp.Variable], duals: set[int]) -> dict[cp.Variable, cp.Expression]:
    """F with an expression for each whole variable. `others` are the variables of phi and the constraints."""
    if not isinstance(F, Mapping):
        F = _with_its_only_variable(F, others, duals)
    if not F:
        raise ModelError("F is empty. Write it as {variable: expression}.")
    ownership = Ownership("keys of F")
    for index, key in enumerate(F):
        if ownership.add(key, index) is None:
            raise ModelError(
                f"The keys of F must be variables, or entries or slices of them, but one is {show(key)}."
            )
    ownership.require_whole(_ENTRY_ADVICE)
    entries = with_shared_totals([_as_entry(key, value) for key, value in F.items()])
    return ownership.assemble(dict(zip(F, entries, strict=True)))


def _with_its_only_variable(F: Any, others: list[cp.Variable], duals: set[int]) -> dict[cp.Variable, Any]:
    """Pair an F that stands alone with the variable that it reads, or else with the only one of `others`."""
    _refuse_comparisons(F, "F")
    read = []
    if not _is_plain_callable(F):
        F = as_expression(F, "F")
        read = [variable for variable in tree.variables([F]) if id(variable) not in duals]
    candidates = read or others
    if len(candidates) != 1:
        names = ", ".join(variable.name() for variable in candidates[: TEXT.max_listed]) or "none"
        raise ModelError(
            f"F = {show(F)} stands alone, which needs exactly one variable (found: {names}). "
            "Write F as {variable: expression}."
        )
    return {candidates[0]: F}


def _is_plain_callable(value: Any) -> bool:
    return callable(value) and not isinstance(value, cp.Expression)


def _as_entry(key: cp.Expression, value: Any) -> cp.Expression:
    """The key's entry of F. It has the key's size, or it is one number that fills the key."""
    if isinstance(value, cp.Expression) and value.shape == key.shape:
        return value
    if _is_plain_callable(value):
        return function(value, key)
    _refuse_comparisons(value, f"F[{key.name()}]")
    expression = as_expression(value, f"F[{key.name()}]")
    has_same_shape = expression.shape == key.shape or expression.size == key.size == 1
    is_number = expression.shape == () and not tree.variables([expression])
    # A list of scalars may stand for a matrix of one row or one column.
    is_list_for_row = (
        isinstance(value, list | tuple) and expression.shape == (key.size,) and key.size in key.shape
    )
    if not (has_same_shape or is_number or is_list_for_row):
        raise ModelError(
            f"F[{key.name()}] = {show(expression)} has shape {expression.shape}, "
            f"but {key.name()} has shape {key.shape}."
        )
    return expression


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


def _require_continuous_and_real(variable: cp.Variable) -> None:
    for attribute in ("integer", "boolean", "complex", "imag", "hermitian"):
        value: Any = variable.attributes[attribute]  # A flag, or the entries that it concerns.
        if value is not False and value is not None and np.size(value):
            kind = attribute if attribute in ("integer", "boolean") else "complex"
            raise ModelError(
                f"The variable {variable.name()} is {kind}, but cvxvi takes continuous real ones."
            )


def check_data(root: tree.Node, what: str, checked: Checked, finite: bool) -> None:
    """Refuse complex numbers and NaN under the root, and infinities too if its data must be `finite`."""
    for node in tree.walk([root], lambda node: (id(node), finite) in checked):
        checked.add((id(node), finite))
        if tree.is_a(node, (cp.Constant, cp.Parameter)) and node.is_complex():
            raise ModelError(f"{what} {show(root)} holds the complex number {show(node)}.")
        if tree.is_a(node, cp.Constant) and (fault := bad_number(node.value, finite)):
            message = f"{what} {show(root)} holds {fault} in its data {show(node)}."
            if fault == "NaN" and not node.shape:
                message += " CVXPY reads None as NaN. For a dual_value, write constraint.dual_variables[0]."
            raise ModelError(message)


def bad_number(value: Any, finite: bool) -> str:
    """What a message calls the entry that is not allowed: "NaN", "an infinity", or "" if there is none."""
    numbers = value.tocoo().data if is_sparse(value) else value
    if np.isfinite(numbers).all():
        return ""
    if np.isnan(numbers).any():
        return "NaN"
    return "an infinity" if finite else ""
