"""The values of the user's expressions as CVXPY computes them, and their margins.

A value's *margin* bounds how far it may be off at a right answer, through rounding and the solver's
tolerance. It is propagated from the variables as in a running error analysis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.values import apply_atom, as_array, foreign_value, node_value
from cvxvi.autodiff.matrices import Array
from cvxvi.model.rows import is_affine

NodeValues = dict[int, Any]  # By the id of each node, an array or a sparse matrix.
Perturbation = Callable[[Array, Array], Array]  # From a value and its margin to a change in the value.


@dataclass(frozen=True)
class MarginSettings:
    # The margin of a term, relative to its size. It is far above the rounding error of a long sum, and far
    # below the effect of a fault in compilation.
    relative: float = 1e-6
    # An atom compiles to a chain of rows and cones, whose violations add up. This factor allows for that.
    violation_factor: float = 100.0
    # This moves an exact zero into the open domain of an atom such as x²/y, and its square is not zero.
    smallest: float = 1e-150


SETTINGS = MarginSettings()


class Evaluator:
    """Evaluates every node under the roots with the atoms' own `numeric`. Constants are evaluated once."""

    def __init__(self, roots: list[Any], kinds: Kinds) -> None:
        self.constants: NodeValues = {}
        self.varying: list[cp.Expression] = []  # Children come first.
        for node in tree.walk(roots):
            if isinstance(node, cp.Constraint):
                continue
            if kinds(node) == CONSTANT:
                self.constants[id(node)] = node_value(node, self.constants)
            else:
                self.varying.append(node)

    def __call__(self, answer: Mapping[int, Any]) -> NodeValues:
        """`answer` maps the `id` attribute of each variable to its value."""
        values = dict(self.constants)
        for node in self.varying:
            values[id(node)] = answer[node.id] if tree.is_a(node, cp.Variable) else evaluate(node, values)
        return values


def evaluate(node: Any, values: NodeValues) -> Any:
    """The node's value from those of its children. It is NaN where an atom raises outside its domain."""
    try:
        if tree.is_foreign(node):
            return foreign_value(node, [as_array(values[id(child)]) for child in tree.children(node)])
        return node_value(node, values)
    except (ValueError, np.linalg.LinAlgError):
        return np.full(node.shape, np.nan)


def propagate_margins(
    roots: list[Any], values: NodeValues, kinds: Kinds, violations: Callable[[cp.Variable], Array]
) -> dict[int, Array]:
    """By id, the margin of each node under the roots that reads a variable.

    Where an atom is not finite at the edge of its domain, `values` gets its value at a point just inside.

    Args:
        violations: For each entry of a variable, the largest violation of a compiled constraint on it.
    """

    def is_fixed(node: tree.Node) -> bool:
        return isinstance(node, cp.Expression) and kinds(node) < AFFINE

    margins: dict[int, Array] = {}
    floors: dict[int, float] = {}  # The largest violation among the variables that each node reads.
    for node in tree.walk(roots, is_fixed):
        if isinstance(node, cp.Constraint):
            continue
        key = id(node)
        if isinstance(node, cp.Variable):
            violation = SETTINGS.violation_factor * violations(node)
            margins[key] = SETTINGS.relative * abs(values[key]) + violation
            floors[key] = np.max(violation, initial=0.0)
            continue
        floors[key] = max(floors.get(id(arg), 0.0) for arg in tree.arguments(node))
        if kinds.is_linear(node):
            values[key] = evaluate(node, values)
            margins[key] = _linear_margin(node, values, margins)
        else:
            values[key], variation = _variation(node, values, margins, floors[key])
            margins[key] = variation + floors[key]
    for root in roots:
        if isinstance(root, cp.Constraint) and not is_affine(root, kinds):
            # All the entries of a cone share its violation.
            floor = max(floors.get(id(arg), 0.0) for arg in root.args)
            for arg in root.args:
                margins[id(arg)] = margins.get(id(arg), np.zeros(())) + floor
    return margins


def _linear_margin(node: cp.Expression, values: NodeValues, margins: dict[int, Array]) -> Array:
    """A fixed factor multiplies the other factor's margin. A fixed term adds a margin of its own."""
    weight = 1.0 if tree.is_product(node) else SETTINGS.relative
    parts = [
        margins[id(arg)] if id(arg) in margins else weight * abs(values[id(arg)])
        for arg in tree.arguments(node)
    ]
    return abs(as_array(apply_atom(node, parts)))


def _variation(
    atom: cp.Expression, values: NodeValues, margins: dict[int, Array], floor: float
) -> tuple[Array, Array]:
    """A nonlinear atom's value, and the most that it changes under a few perturbations of its arguments."""

    def value_after(perturbation: Perturbation) -> Array:
        perturbed = {id(child): values[id(child)] for child in [*tree.children(atom), *tree.arguments(atom)]}
        for arg in tree.arguments(atom):
            if id(arg) in margins:
                value = as_array(values[id(arg)])
                perturbed[id(arg)] = value + perturbation(value, margins[id(arg)] + floor + SETTINGS.smallest)
        return as_array(evaluate(atom, perturbed))

    value = as_array(evaluate(atom, values))
    variation = np.where(np.isfinite(value), SETTINGS.relative * abs(value), np.inf)
    for perturbation in _PERTURBATIONS:
        other = value_after(perturbation)
        value = np.where(np.isfinite(value), value, other)
        variation = np.maximum(variation, np.where(np.isfinite(other), abs(other - value), 0.0))
    return value, np.where(np.isfinite(value), variation, 0.0)


def _to_zero(value: Array, margin: Array) -> Array:
    """rel_entr(x, 0) is finite only at x = 0 exactly."""
    return np.where(abs(value) <= margin, -value, 0.0)


def row_sums_on_diagonal(margin: Array) -> Array:
    """The diagonal matrix of the row sums. It dominates any symmetric error within `margin` (Gershgorin)."""
    return np.eye(margin.shape[-1]) * margin.sum(axis=-1, keepdims=True)


def _toward_definite(value: Array, margin: Array) -> Array:
    """Add each row's margins to the diagonal of a square matrix."""
    is_square = value.ndim >= 2 and value.shape[-1] == value.shape[-2]
    return row_sums_on_diagonal(margin) if is_square else margin


_PERTURBATIONS: tuple[Perturbation, ...] = (
    lambda value, margin: margin,
    lambda value, margin: -margin,
    lambda value, margin: np.sign(value) * margin,
    _to_zero,
    _toward_definite,
)
