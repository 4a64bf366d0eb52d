"""The Parameters in which there is no derivative, because no tape can follow their effect on the model."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.text import TEXT, show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.atoms.function import Function
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.sensitivity.differences import lacks_derivative
from cvxvi.sensitivity.linearisation import LinearisedSolution
from cvxvi.sensitivity.parameter_values import ParameterValues, parameters_at, perturbed

_CALLBACK_ADVICE = "Write it as an expression of Parameters instead."


def find_refusals(solution: LinearisedSolution) -> dict[int, str]:
    """By the id of each Parameter that cannot be differentiated, the reason and what to do."""
    lifting = solution.lifted.lifting
    has_external_function = solution.lifted.F.tape.has_external_function
    refusals = {key: f"{reason}. Write that term another way." for key, reason in lifting.refusals.items()}
    if has_external_function:
        for node in filter(lacks_derivative, tree.walk(lifting.declaration.F.values())):
            for parameter in tree.parameters([node]):
                refusals[id(parameter)] = _reason_for_argument_of(node)
    callbacks = [parameter for parameter, _ in solution.values if callback_of(parameter) is not None]
    for parameter in callbacks:
        refusals[id(parameter)] = f"it is a CallbackParam. {_CALLBACK_ADVICE}"
    return read_by_user_code(solution.lifted.F.tape, solution.argument, solution.values) | refusals


def _reason_for_argument_of(node: cp.Expression) -> str:
    text = show(node, TEXT.short_width)
    if isinstance(node, Function):
        return f"it is passed to {text}, which has no jac. Give it one."
    return f"it stands in {text}, which has no rule for its derivative. Write it another way."


def read_by_user_code(tape: Tape, argument: Array, values: ParameterValues) -> dict[int, str]:
    """Perturb each Parameter's `value` while the tape's argument stays fixed, and see what changes."""
    callbacks = [parameter for parameter, _ in values if callback_of(parameter) is not None]
    if not (callbacks or tape.has_external_function):
        return {}

    def evaluate() -> list[Array]:
        callback_values = [as_array(leaf_value(parameter)).copy() for parameter in callbacks]
        return [tape(argument), *callback_values]

    reasons = ["a cvxvi.function reads its value. Pass it in that function's argument, and give a jac."]
    reasons += [f"the CallbackParam {p.name()} reads its value. {_CALLBACK_ADVICE}" for p in callbacks]
    refusals: dict[int, str] = {}
    with parameters_at(values):
        before = evaluate()
        for parameter, value in values:
            with parameters_at([(parameter, perturbed(value))]):
                after = evaluate()
            for reason, old, new in zip(reasons, before, after, strict=True):
                if not np.array_equal(old, new, equal_nan=True):
                    refusals.setdefault(id(parameter), reason)
    return refusals
