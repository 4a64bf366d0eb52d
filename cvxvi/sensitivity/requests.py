"""The questions that users ask: checks what they pass, and gives answers the shapes of their objects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.casting import as_expression
from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model.declaration import Declaration
from cvxvi.model.layout import Layout, checked
from cvxvi.sensitivity.partials import spread
from cvxvi.sensitivity.sensitivity import Sensitivity

_MOST_ENTRIES = 2**21  # in the right-hand sides that are solved at once, to bound the memory


def expressions_of(of: Any, declaration: Declaration) -> list[cp.Expression]:
    """The expression, or the dual variables of the constraint."""
    if isinstance(of, cp.Constraint):
        if not any(of is constraint for constraint in declaration.constraints):
            raise ModelError(
                f"The constraint {show(of)} is not an object of this problem. Pass the one that it holds."
            )
        return list(of.dual_variables)
    expression = as_expression(of, "What is differentiated")
    known = {id(leaf) for leaf in [*declaration.variables, *_duals(declaration)]}
    for leaf in tree.walk([expression]):
        if tree.is_a(leaf, cp.Variable) and id(leaf) not in known:
            raise ModelError(
                f"{show(expression)} reads {leaf.name()}, which is not a variable of this problem."
            )
        if (
            tree.is_a(leaf, cp.Parameter)
            and leaf_value(leaf) is None
            and not _holds(declaration.parameters, leaf)
        ):
            raise ModelError(f"The Parameter {leaf.name()} has no value.")
    return [expression]


def require_parameter(parameter: Any, known: Sequence[cp.Parameter]) -> None:
    if not isinstance(parameter, cp.Parameter):
        raise ModelError(f"Derivatives are taken in a whole cp.Parameter, but {show(parameter)} is not one.")
    if not _holds(known, parameter):
        raise ModelError(f"The Parameter {parameter.name()} does not stand in this problem.")


def jacobian(sensitivity: Sensitivity, declaration: Declaration, of: Any, parameter: cp.Parameter) -> Any:
    expressions = expressions_of(of, declaration)
    require_parameter(parameter, [*declaration.parameters, *tree.parameters(expressions)])
    wrt, height = Layout([parameter]), sum(expression.size for expression in expressions)
    derivative = sensitivity.derivative(expressions, wrt)
    product, count = (derivative.forward, wrt.n) if wrt.n <= height else (derivative.reverse, height)
    width = max(1, _MOST_ENTRIES // max(derivative.size, wrt.n, height))
    columns = np.hstack(
        [product(np.eye(count, min(width, count - at), -at)) for at in range(0, count, width)]
    )
    rows = spread(wrt.blocks[0], columns.T if wrt.n <= height else columns).T
    ends = np.cumsum([expression.size for expression in expressions])
    parts = [
        _shaped(part, expression.shape + parameter.shape)
        for part, expression in zip(np.split(rows, ends[:-1]), expressions, strict=True)
    ]
    return parts[0] if len(parts) == 1 else parts


def derivative(sensitivity: Sensitivity, declaration: Declaration, keys: list[cp.Variable]) -> None:
    leaves = [*keys, *(v for v in declaration.visible if not _holds(keys, v)), *_duals(declaration)]
    deltas = [np.zeros(leaf.shape) for leaf in leaves]
    if moved := [parameter for parameter in declaration.parameters if parameter.delta is not None]:
        wrt = Layout(moved)
        change = np.concatenate([wrt[p].pack(checked(p, p.delta, "The delta")) for p in moved])
        deltas = _parts(sensitivity.along(leaves, wrt, change, sum(key.size for key in keys)), leaves)
    for leaf, delta in zip(leaves, deltas, strict=True):
        leaf.delta = delta[()]


def backward(sensitivity: Sensitivity, declaration: Declaration, keys: list[cp.Variable]) -> None:
    weights = {key: np.ones(key.shape) for key in keys}
    for leaf in [*declaration.visible, *_duals(declaration)]:
        if leaf.gradient is not None:
            weights[leaf] = checked(leaf, leaf.gradient, "The gradient")
    found = Linear(sensitivity, list(weights), declaration.parameters).gradients(list(weights.values()))
    for parameter, gradient in zip(declaration.parameters, found, strict=True):
        parameter.gradient = gradient


@dataclass
class Linear:
    """The derivative of some expressions in some Parameters, as products with arrays of their shapes."""

    sensitivity: Sensitivity
    expressions: Sequence[cp.Expression]
    parameters: Sequence[cp.Parameter]

    def gradients(self, weights: Sequence[Array]) -> list[Array]:
        """Of the expressions' sum with these weights, in each Parameter."""
        if not self.parameters:
            return []
        wrt, flat = Layout(self.parameters), np.concatenate([np.ravel(part, order="F") for part in weights])
        found = self.sensitivity.derivative(self.expressions, wrt, flat).reverse(flat[:, None])[:, 0]
        return [_shaped(spread(block, found[block.span]), block.variable.shape) for block in wrt.blocks]

    def tangents(self, deltas: Sequence[Array]) -> list[Array]:
        """The transpose of `gradients`. Unlike the one-sided derivative, it is linear in the deltas."""
        wrt = Layout(self.parameters)
        change = np.concatenate([block.pack(delta) for block, delta in zip(wrt.blocks, deltas, strict=True)])
        found = self.sensitivity.derivative(self.expressions, wrt).forward(change[:, None])[:, 0]
        return _parts(found, self.expressions)


def _parts(flat: Array, expressions: Sequence[cp.Expression]) -> list[Array]:
    pieces = np.split(flat, np.cumsum([expression.size for expression in expressions])[:-1])
    return [_shaped(piece, e.shape) for piece, e in zip(pieces, expressions, strict=True)]


def _shaped(entries: Array, shape: tuple[int, ...]) -> Array:
    return (entries.reshape(shape, order="F") + 0.0)[()]  # and no zero has a sign


def _duals(declaration: Declaration) -> list[cp.Variable]:
    return [dual for constraint in declaration.constraints for dual in constraint.dual_variables]


def _holds(items: Sequence[Any], item: Any) -> bool:
    return any(item is other for other in items)
