"""Compiles the leader's problem at the present values of the Parameters that the leader does not choose.

The followers' model is lifted, as for derivatives, so that the leader's Parameters stand only in F. Smooth
nonlinear constraints, and those whose duals the leader reads, get their multipliers as variables too.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.leaders.declaration import LeaderDeclaration, slack_of
from cvxvi.leaders.kinks import without_kinks
from cvxvi.model.declaration import Declaration, bad_number
from cvxvi.model.hidden import ENTRYWISE_CONSTRAINTS, Extension, is_equality
from cvxvi.model.model import Model
from cvxvi.model.rows import is_affine
from cvxvi.model.smoothness import first_nonsmooth
from cvxvi.sensitivity.lifting import Lifting, finite_indices, with_finite_constants
from cvxvi.sensitivity.parameter_tape import ParameterTape
from cvxvi.sensitivity.parameter_values import ParameterLayout, ParameterValues, parameters_at
from cvxvi.sensitivity.refusals import read_by_user_code
from cvxvi.tolerances import ROUNDING


class CompiledLeader:
    """The followers' lifted model, and one tape for their F and the leader's functions.

    Attributes:
        layout: Where each of the leader's Parameters lies in the vector p.
        lower, upper: The bounds on p that the leader's constraints state.
        functions: The slacks c of the leader's other constraints, and then the cost, in the user's terms.
        is_equality: Marks the entries of c that must be zero. The others must be nonnegative.
        lifting: How the followers' constraints became multiplier variables.
        model: The followers' lifted model, with the conditions that stand for kinks.
        tape: Maps the model's variables and p to F, c and the cost.
    """

    def __init__(self, leader: LeaderDeclaration) -> None:
        self.leader = leader
        self.layout = ParameterLayout(leader.parameters)
        self.lower = np.full(self.layout.n, -np.inf)
        self.upper = np.full(self.layout.n, np.inf)
        plain = leader.followers._reformulation.declaration
        roots = [*leader.expressions, *plain.F.values()]
        self._fixed = self._fixed_parameters([*plain.parameters, *tree.parameters(roots)])
        # CVXPY checks the values of exponents when an atom is copied, and accepts one half for each.
        with parameters_at(self.values_of(np.full(self.layout.n, 0.5))), deep_recursion(roots):
            self._read_constraints()
            functions = substitute_each(self.functions, leader.followers._sensitivities.plain_duals)
            self.lifting = Lifting(plain, also_lifted=_needing_multipliers(plain, functions))
            self._require_parameters_only_in_F()
            self._compile(substitute_each(functions, self.lifting.duals))

    def values_of(self, p: Array) -> ParameterValues:
        return [(parameter, part.unpack(p)) for parameter, part in self.layout.items()]

    def crossed_bound(self) -> str:
        """The name of an entry of p whose lower bound exceeds its upper bound, or an empty string."""
        crossed = np.flatnonzero(self.lower - self.upper > ROUNDING * abs(self.lower))
        return self.layout.name(int(crossed[0])) if len(crossed) else ""

    def _fixed_parameters(self, parameters: list[cp.Parameter]) -> dict[int, cp.Expression]:
        """A constant for each Parameter that the leader does not choose, by its id."""
        constants: dict[int, cp.Expression] = {}
        self._other_parameters = [p for p in {id(p): p for p in parameters}.values() if p not in self.layout]
        for parameter in self._other_parameters:
            value = leaf_value(parameter)
            if value is None:
                raise ModelError(
                    f"The Parameter {parameter.name()} has no value. Set it, or let the leader choose it."
                )
            if fault := bad_number(value, finite=False):
                raise ModelError(f"The Parameter {parameter.name()} holds {fault}.")
            constants[id(parameter)] = cp.Constant(value)
        return constants

    def _read_constraints(self) -> None:
        """Take each constraint as bounds on p if it is only that, and otherwise as entries of c."""
        self.functions: list[cp.Expression] = []
        marks = [np.zeros(0, dtype=bool)]
        for constraint in self.leader.constraints:
            (slack,) = substitute_each([slack_of(constraint)], self._fixed)
            kept = finite_indices(slack)
            if not len(kept):
                continue
            if len(kept) < slack.size:
                slack = with_finite_constants(slack)[kept]
            if not self._add_bounds(slack, is_equality(constraint)):
                self.functions.append(slack)
                marks.append(np.full(slack.size, is_equality(constraint)))
        self.functions += substitute_each([self.leader.cost], self._fixed)
        self.is_equality = np.concatenate(marks)

    def _add_bounds(self, slack: cp.Expression, is_equation: bool) -> bool:
        """Whether each entry of the slack is a·p + b in one entry of p. If so, tighten the bounds."""
        if tree.variables([slack]):
            return False
        compiled = ParameterTape([], [slack])
        if not (compiled.parameters and compiled.tape.is_affine):
            return False
        origin = np.zeros(compiled.layout.n)
        coefficients = compiled.tape.jacobian(origin)
        if coefficients.factors or np.any(coefficients.row_counts != 1):
            return False
        rows, columns = coefficients.matrix.nonzero()
        slopes = (coefficients @ np.ones(len(origin)))[rows]
        limits = -compiled.tape(origin)[rows] / slopes
        entries = self.positions_in_p(compiled)[columns]
        is_lower = (slopes > 0) | is_equation
        is_upper = (slopes < 0) | is_equation
        np.maximum.at(self.lower, entries[is_lower], limits[is_lower])
        np.minimum.at(self.upper, entries[is_upper], limits[is_upper])
        return True

    def positions_in_p(self, tape: ParameterTape) -> Array:
        """For each entry of a Parameter in the tape's argument, its index in p."""
        subvectors = [part for part in tape.layout.subvectors if part.variable in self.layout]
        positions = [self.layout[part.variable].start + np.arange(part.size) for part in subvectors]
        return np.concatenate([np.zeros(0, dtype=int), *positions])

    def _require_parameters_only_in_F(self) -> None:
        lifted = self.lifting.declaration
        parts: list[tree.Node] = [lifted.phi, *lifted.constraints]
        for part in parts:
            for parameter in tree.parameters([part]):
                if parameter in self.layout:
                    reason = self.lifting.refusals.get(id(parameter), f"it is an exponent of {show(part)}")
                    raise _cannot_choose(parameter, f"{reason}. Write that term another way.")

    def _compile(self, functions: list[cp.Expression]) -> None:
        lifted = self.lifting.declaration
        count = len(lifted.F)
        extension = Extension()
        expressions = substitute_each([*lifted.F.values(), *functions], _finite_constants(self._fixed))
        expressions = without_kinks(expressions, extension)
        F = extension.extend(dict(zip(lifted.F, expressions[:count], strict=True)), lifted.variables)
        declaration = Declaration(F, lifted.phi, [*lifted.constraints, *extension.constraints])
        signs = [constraint for hidden in extension.F for constraint in hidden.domain]
        declaration.attributes = [*lifted.attributes, *signs]
        self.model = Model(declaration)
        outputs = expressions[count:]
        self.tape = ParameterTape(
            declaration.variables,
            [*declaration.F.values(), *outputs],
            lambda lowering: lowering.graph.stack([self.model.lower_F(lowering), *lowering.each(outputs)]),
        )

    def require_no_hidden_reader(self, argument: Array, p: Array) -> None:
        """Refuse a Parameter whose value the user's own code reads, since no tape follows that effect."""
        others = [(parameter, leaf_value(parameter)) for parameter in self._other_parameters]
        refusals = read_by_user_code(self.tape.tape, argument, [*self.values_of(p), *others])
        for parameter in self.leader.parameters:
            if id(parameter) in refusals:
                raise _cannot_choose(parameter, refusals[id(parameter)])


def _needing_multipliers(plain: Declaration, functions: list[cp.Expression]) -> list[cp.Constraint]:
    """The constraints whose duals the functions read, and the smooth nonlinear ones."""
    read = {id(variable) for variable in tree.variables(functions)}
    kinds = Kinds()
    found: list[cp.Constraint] = []
    for constraint in plain.constraints:
        is_read = any(id(dual) in read for dual in constraint.dual_variables)
        if not isinstance(constraint, ENTRYWISE_CONSTRAINTS):
            if is_read:
                raise ModelError(
                    f"The leader reads the dual of the cone {show(constraint)}, which bilevel cannot follow. "
                    "Write that constraint as an inequality."
                )
            continue
        is_nonlinear = not is_affine(constraint, kinds)
        if is_read or (is_nonlinear and first_nonsmooth(constraint.expr, plain.variables) is None):
            found.append(constraint)
    return found


def _finite_constants(constants: dict[int, cp.Expression]) -> dict[int, cp.Expression]:
    """The lifting has left out the rows of infinite bounds, so any finite number may stand for them."""
    return {key: with_finite_constants(constant) for key, constant in constants.items()}


def _cannot_choose(parameter: cp.Parameter, reason: str) -> ModelError:
    return ModelError(f"The leader cannot choose the Parameter {parameter.name()}, since {reason}")
