"""What `jacobian`, `derivative` and `backward` do: check the arguments, and shape the answers."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.memory import require_memory
from cvxvi.model.declaration import Declaration
from cvxvi.model.layout import checked
from cvxvi.sensitivity.parameter_values import ParameterLayout, gradient_in_all_entries
from cvxvi.sensitivity.sensitivity import Sensitivity

# The right-hand sides that are solved at once have at most this many entries, which bounds their memory.
_MAX_ENTRIES = 2**21


def jacobian(
    sensitivity: Sensitivity, declaration: Declaration, of: object, parameter: cp.Parameter
) -> Array | list[Array]:
    """By forward products if the Parameter has no more entries than `of`, and otherwise by reverse ones."""
    expressions = expressions_of(of, declaration)
    require_parameter(parameter, [*declaration.parameters, *tree.parameters(expressions)])
    height = sum(expression.size for expression in expressions)
    require_memory(
        2 * 8 * height * parameter.size,  # The result is copied once, to give it its shape.
        f"A dense Jacobian of {height} by {parameter.size}",
        "Differentiate fewer entries, such as a slice or a total. Or call derivative() or backward(), which "
        "multiply by the Jacobian without forming it.",
    )
    wrt = ParameterLayout([parameter])
    derivative = sensitivity.derivative(expressions, wrt)
    transposed = np.empty((wrt.n, height))
    is_forward = wrt.n <= height
    target = transposed.T if is_forward else transposed
    count = target.shape[1]
    width = max(1, _MAX_ENTRIES // max(derivative.column_size, wrt.n, height))
    for start in range(0, count, width):
        unit_vectors = np.eye(count, min(width, count - start), -start)
        columns = derivative.forward(unit_vectors) if is_forward else derivative.reverse(unit_vectors)
        target[:, start : start + width] = columns
    transposed = gradient_in_all_entries(wrt.subvectors[0], transposed)
    parts = _split(transposed.T, expressions, parameter.shape)
    return parts[0] if len(parts) == 1 else parts


def derivative(sensitivity: Sensitivity, declaration: Declaration, keys: list[cp.Variable]) -> None:
    """Set the `delta` of each variable and dual from those of the Parameters."""
    other_variables = [variable for variable in declaration.visible if not _contains(keys, variable)]
    leaves = [*keys, *other_variables, *_duals(declaration)]
    changed = [parameter for parameter in declaration.parameters if parameter.delta is not None]
    if changed:
        wrt = _layout_of(changed)
        dp = np.concatenate([part.pack(checked(p, p.delta, "The delta")) for p, part in wrt.items()])
        required = sum(key.size for key in keys)
        changes = sensitivity.directional_derivative(leaves, wrt, dp, required)
    else:
        changes = np.zeros(sum(leaf.size for leaf in leaves))
    for leaf, delta in zip(leaves, _split(changes, leaves), strict=True):
        leaf.delta = delta  # type: ignore[assignment]  # CVXPY types it as None.


def backward(sensitivity: Sensitivity, declaration: Declaration, keys: list[cp.Variable]) -> None:
    """Set the `gradient` of each Parameter from those of the variables and duals."""
    weights = {key: np.ones(key.shape) for key in keys}
    for leaf in [*declaration.visible, *_duals(declaration)]:
        if leaf.gradient is not None:
            weights[leaf] = checked(leaf, leaf.gradient, "The gradient")
    gradients = reverse_product(sensitivity, list(weights), declaration.parameters, list(weights.values()))
    for parameter, gradient in zip(declaration.parameters, gradients, strict=True):
        parameter.gradient = gradient  # type: ignore[assignment]  # CVXPY types it as None.


def reverse_product(
    sensitivity: Sensitivity,
    expressions: Sequence[cp.Expression],
    parameters: Sequence[cp.Parameter],
    weights: Sequence[Array],
) -> list[Array]:
    """The gradient, in each Parameter, of the sum of the expressions with these weights."""
    if not parameters:
        return []
    wrt = _layout_of(parameters)
    stacked = np.concatenate([np.ravel(weight, order="F") for weight in weights])
    gradient = sensitivity.derivative(expressions, wrt, stacked).reverse(stacked[:, None])[:, 0]
    entries = [gradient_in_all_entries(part, gradient[part.span]) for part in wrt.subvectors]
    return _split(np.concatenate(entries), parameters)


def forward_product(
    sensitivity: Sensitivity,
    expressions: Sequence[cp.Expression],
    parameters: Sequence[cp.Parameter],
    deltas: Sequence[Array],
) -> list[Array]:
    """The transpose of `reverse_product`. Unlike the one-sided derivative, it is linear in the deltas."""
    wrt = _layout_of(parameters)
    dp = np.concatenate([part.pack(delta) for part, delta in zip(wrt.subvectors, deltas, strict=True)])
    return _split(sensitivity.derivative(expressions, wrt).forward(dp[:, None])[:, 0], expressions)


def expressions_of(of: object, declaration: Declaration) -> list[cp.Expression]:
    """The expression, or the dual variables of the constraint, checked to belong to the model."""
    if isinstance(of, cp.Constraint):
        if not _contains(declaration.constraints, of):
            raise ModelError(
                f"The constraint {show(of)} is not an object of this problem. Pass the one that it holds."
            )
        return list(of.dual_variables)
    expression = as_expression(of, "What is differentiated")
    known = {id(leaf) for leaf in [*declaration.variables, *_duals(declaration)]}
    for variable in tree.variables([expression]):
        if id(variable) not in known:
            raise ModelError(
                f"{show(expression)} reads {variable.name()}, which is not a variable of this problem."
            )
    for parameter in tree.parameters([expression]):
        if leaf_value(parameter) is None and not _contains(declaration.parameters, parameter):
            raise ModelError(f"The Parameter {parameter.name()} has no value.")
    return [expression]


def require_parameter(parameter: object, known: Sequence[cp.Parameter]) -> None:
    if not isinstance(parameter, cp.Parameter):
        raise ModelError(f"Derivatives are taken in a whole cp.Parameter, but {show(parameter)} is not one.")
    if not _contains(known, parameter):
        raise ModelError(f"The Parameter {parameter.name()} does not stand in this problem.")


def _layout_of(parameters: Sequence[cp.Parameter]) -> ParameterLayout:
    """The Parameters' layout, if their gradients fit in memory. Even a sparse one's gradient is dense."""
    largest = max(parameters, key=lambda parameter: parameter.size)
    require_memory(
        4 * 8 * sum(parameter.size for parameter in parameters),  # The layout and two copies need as much.
        f"A dense derivative in the Parameter {largest.name()} of shape {largest.shape}",
        "Make its nonzero entries a vector Parameter, or ask jacobian() for the other Parameters.",
    )
    return ParameterLayout(parameters)


def _split(rows: Array, expressions: Sequence[cp.Expression], trailing: tuple[int, ...] = ()) -> list[Array]:
    """Each expression's rows, in its shape. A scalar comes as a number, and no zero has a minus sign."""
    parts = np.split(rows, np.cumsum([expression.size for expression in expressions])[:-1])
    return [
        (part.reshape(expression.shape + trailing, order="F") + 0.0)[()]
        for part, expression in zip(parts, expressions, strict=True)
    ]


def _duals(declaration: Declaration) -> list[cp.Variable]:
    return [dual for constraint in declaration.constraints for dual in constraint.dual_variables]


def _contains(items: Sequence[object], item: object) -> bool:
    """`in`, by identity, since `==` on CVXPY's expressions makes a constraint."""
    return any(item is other for other in items)
