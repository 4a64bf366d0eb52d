"""The leader's problem as the user declared it, checked."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_scalar
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.entries import flat
from cvxvi.adapter.text import show
from cvxvi.errors import ModelError
from cvxvi.model.declaration import as_constraints, check_data
from cvxvi.model.hidden import ENTRYWISE_CONSTRAINTS, constraint_function
from cvxvi.problem import Problem


class LeaderDeclaration:
    """The arguments of `bilevel`.

    Attributes:
        objective: The expression that is minimised or maximised.
        cost: The expression that is minimised: the objective, or its negative.
        has_nonnegative_cost: Whether zero is known to be a lower bound on the cost.
        parameters: Those that the leader chooses.
        constraints: The leader's own, and then those that the Parameters' attributes state.
        expressions: The objective and the constraints.
    """

    def __init__(self, objective: object, parameters: object, followers: object, constraints: object) -> None:
        if not isinstance(followers, Problem):
            raise ModelError(
                f"The equilibrium must be a cvxvi.Problem or a game, but is a {type(followers).__name__}. "
                "Write a single follower who minimises as cvxvi.nash({y: cost}, constraints)."
            )
        self.followers = followers
        self.maximises = isinstance(objective, cp.Maximize)
        if isinstance(objective, cp.Minimize | cp.Maximize):
            objective = objective.args[0]
        self.objective = as_scalar(objective, "The leader's objective")
        self.cost = -self.objective if self.maximises else self.objective
        has_odd_power = any(map(_is_odd_power, tree.walk([self.cost])))
        self.has_nonnegative_cost = self.cost.is_nonneg() and not has_odd_power
        self.parameters = _as_parameters(parameters)
        attributes = [constraint for parameter in self.parameters for constraint in parameter.domain]
        self.constraints = [*as_constraints(constraints), *attributes]
        check_data(self.objective, "The leader's objective", set(), finite=True)
        for constraint in self.constraints:
            check_data(constraint, "The leader's constraint", set(), finite=False)
            slack_of(constraint)
        self.expressions: list[tree.Node] = [self.objective, *self.constraints]
        self._require_known_variables()
        self._require_parameters_in_use()

    def _require_known_variables(self) -> None:
        duals = [dual for constraint in self.followers.constraints for dual in constraint.dual_variables]
        known = {id(variable) for variable in [*self.followers.variables(), *duals]}
        for root in self.expressions:
            for variable in tree.variables([root]):
                if id(variable) not in known:
                    raise ModelError(
                        f"The leader's {show(root)} reads {variable.name()}, which is neither a variable of "
                        "the followers nor one of their duals. If the leader chooses it, make it a "
                        "cp.Parameter, and list it among the parameters."
                    )

    def _require_parameters_in_use(self) -> None:
        used = [*self.followers.parameters(), *tree.parameters(self.expressions)]
        for parameter in self.parameters:
            if not any(parameter is other for other in used):
                raise ModelError(
                    f"The Parameter {parameter.name()} stands neither in the followers' problem nor in the "
                    "leader's. Write the Parameter itself into the model, and not its value."
                )


def slack_of(constraint: cp.Constraint) -> cp.Expression:
    """The vector c for which the constraint says c >= 0, or c == 0 if it is an equality."""
    if isinstance(constraint, ENTRYWISE_CONSTRAINTS):
        return flat(-constraint_function(constraint))
    if isinstance(constraint, cp.SOC):
        radius, vectors = constraint.args
        axis = constraint.axis if vectors.ndim == 2 else None
        return flat(radius - cp.norm(vectors, 2, axis=axis))
    if isinstance(constraint, cp.PSD):
        matrix = constraint.expr
        return flat(cp.lambda_min((matrix + matrix.T) / 2))
    raise ModelError(
        f"The leader's constraint {show(constraint)} is a {type(constraint).__name__}, which bilevel "
        "does not take. Write it with <=, >= or ==. It need not be convex."
    )


def _is_odd_power(node: tree.Node) -> bool:
    """CVXPY takes x³ and 1/x for nonnegative, since it confines them to x >= 0. A leader does not."""
    if not tree.is_a(node, tree.Power):
        return False
    exponent = tree.exponent(node)
    return exponent is None or exponent % 2 == 1


def _as_parameters(given: object) -> list[cp.Parameter]:
    if isinstance(given, cp.Expression | str) or not isinstance(given, Iterable):
        items = [given]
    else:
        items = list(given)
    if not items:
        raise ModelError("The leader has no Parameter to choose. List at least one.")
    parameters: dict[int, cp.Parameter] = {}
    for item in items:
        if not isinstance(item, cp.Parameter):
            raise ModelError(
                f"The leader chooses whole cp.Parameter objects, but {show(item)} is not one. To keep some "
                "entries fixed, choose the whole Parameter and constrain those entries."
            )
        _require_continuous(item)
        parameters[id(item)] = item
    return list(parameters.values())


def _require_continuous(parameter: cp.Parameter) -> None:
    if callback_of(parameter) is not None:
        raise ModelError(f"The leader cannot choose {parameter.name()}, since it is a CallbackParam.")
    if parameter.is_complex():
        raise ModelError(f"The Parameter {parameter.name()} is complex, but the leader chooses real numbers.")
    for attribute in ("integer", "boolean"):
        marks: Any = parameter.attributes[attribute]
        if marks is not False and marks is not None and np.size(marks):
            raise ModelError(
                f"The Parameter {parameter.name()} is {attribute}, but the leader chooses real numbers. "
                "Leave it out of the leader's list, and solve once for each of its values."
            )
