"""The value of any expression at the values that one solve gave its variables, duals and Parameters."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, foreign_value, is_sparse, leaf_value, node_value, overwrite
from cvxvi.autodiff.matrices import Array

# By the id of a dual variable: the id of its constraint, and its position among that constraint's duals.
DualPositions = Mapping[int, tuple[int, int]]


def dual_positions(constraints: Sequence[cp.Constraint]) -> DualPositions:
    return {
        dual.id: (constraint.id, position)
        for constraint in constraints
        for position, dual in enumerate(constraint.dual_variables)
    }


@dataclass(frozen=True)
class SolvedValues:
    """Each key is the `id` attribute of a CVXPY object, which survives pickling.

    Attributes:
        values: Each variable's value and each constraint's dual. They are None if the solve gave no point.
        parameters: Each Parameter's value.
        duals: Where each dual variable's value is.
    """

    values: Mapping[int, Any]
    parameters: Mapping[int, Any]
    duals: DualPositions

    def dual_of(self, constraint: cp.Constraint) -> Any:
        """A copy of the dual, in the form of the constraint's `dual_value`."""
        if constraint.id not in self.values:
            raise KeyError(
                f"{show(constraint)} is not a constraint of the problem that was solved. Use the object that "
                "the problem was given: a comparison that is written again is a new constraint."
            )
        return copy.deepcopy(self.values[constraint.id])

    def value_of(self, expression: cp.Expression) -> Array | None:
        """A new array, or None if the expression reads a variable that has no value."""
        if tree.is_a(expression, (cp.Variable, cp.Parameter)):
            value = self._of_leaf(expression)
            return None if value is None else value.copy()
        nodes = tree.walk([expression], below=_inputs)
        leaves = [node for node in nodes if tree.is_a(node, (cp.Variable, cp.Parameter))]
        known = {id(leaf): self._of_leaf(leaf) for leaf in leaves}
        if any(value is None for value in known.values()):
            return None
        for node in nodes:
            if id(node) not in known:
                known[id(node)] = _atom_value(node, known)
        return as_array(known[id(expression)]).copy()

    def _of_leaf(self, leaf: Any) -> Any:
        if leaf.id in self.values:
            return self.values[leaf.id]
        if leaf.id in self.parameters:
            value = self.parameters[leaf.id]
            return value if value is None or is_sparse(value) else as_array(value)
        if leaf.id in self.duals:
            constraint_id, position = self.duals[leaf.id]
            dual = self.values[constraint_id]
            if isinstance(dual, list):
                dual = dual[position]
            return None if dual is None else as_array(dual).reshape(leaf.shape, order="F")
        if isinstance(leaf, cp.Parameter):
            raise KeyError(
                f"{leaf.name()} is not a Parameter of the problem that was solved, so the solve has no value "
                "for it. Write its `.value` in the expression."
            )
        raise KeyError(f"{leaf.name()} is not a variable or a dual of the problem that was solved.")


def _inputs(node: tree.Node) -> list[Any]:
    """The node's children, but for the variables over which `partial_optimize` minimises."""
    if hasattr(node, "dont_opt_vars"):
        return [*node.dont_opt_vars, *tree.parameters([node])]
    return tree.children(node)


def _atom_value(node: Any, known: dict[int, Any]) -> Any:
    """The node's value, from those of its children.

    CVXPY reads an exponent, and the Parameters of a sub-model, from the Parameters themselves. So these get
    their values of the solve for the length of the call.
    """
    children = tree.children(node)
    if children is node.args or tree.is_a(node, tree.Derivative):
        return node_value(node, known)
    read_directly = tree.parameters(children if tree.is_foreign(node) else children[len(node.args) :])
    current = [leaf_value(parameter) for parameter in read_directly]
    try:
        for parameter in read_directly:
            overwrite(parameter, known[id(parameter)])
        if tree.is_foreign(node):
            return np.asarray(foreign_value(node, [known.get(id(child), child.value) for child in children]))
        return node_value(node, known)
    finally:
        for parameter, value in zip(read_directly, current, strict=True):
            overwrite(parameter, value)
