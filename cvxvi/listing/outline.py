"""The parts of a declared model that a report lists, their labels, and their rows."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.text import formula, shortened
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.matrices import Array
from cvxvi.listing.conditions import Entries
from cvxvi.listing.report import Report, Section
from cvxvi.listing.values import SolvedValues

_FORMULA_WIDTH = 40  # characters of a constraint in its label, which leaves a row within about 110
_AUTOMATIC_NAME = re.compile(r"\b(?:var|param)\d+\b")  # what CVXPY calls a leaf that has no name


class Outline:
    """What all the results of one problem share.

    Args:
        variables, parameters, constraints: The problem's own lists. Labels give positions in them.
        dual_sources: By the id of a constraint that the compiled model does not hold, the id of the variable
            or constraint that stands for it there.
        declared_count: How many of the constraints the user wrote. The rest are bounds from costs' domains.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        parameters: Sequence[cp.Parameter],
        constraints: Sequence[cp.Constraint],
        dual_sources: Mapping[int, int],
        declared_count: int,
    ) -> None:
        self._variables = variables
        self._parameters = parameters
        self._constraints = constraints
        self._dual_sources = dual_sources
        self._declared_count = declared_count

    def report(self, solved: SolvedValues, conditions: Mapping[int, Entries]) -> Report:
        """What is not known, as after a solve that gave no point, is NaN."""
        unknown = Entries(np.array([np.nan]))
        sections = []
        for variable in self._variables:
            entries = conditions.get(variable.id, unknown)
            columns = [entries.lower, solved.values[variable.id], entries.upper, entries.marginal]
            sections.append(_section(self._label_of(variable), variable.shape, [*columns, entries.error]))
        for position, constraint in enumerate(self._constraints):
            error = conditions.get(self._dual_sources.get(constraint.id, constraint.id), unknown).error
            label = self._label_of_constraint(constraint, position)
            if isinstance(constraint, tree.Equality | tree.Inequality | cp.Zero | cp.NonNeg | cp.NonPos):
                sections.append(_comparison_section(label, constraint, solved, error))
            else:
                sections.extend(_cone_sections(label, constraint, solved, error))
        return Report(sections)

    @cached_property
    def _labels(self) -> dict[str, str]:
        """From CVXPY's name for each leaf that the user did not name, the way to get that leaf."""
        labels = {}
        for position, variable in enumerate(self._variables):
            if variable.name() == f"var{variable.id}":
                labels[variable.name()] = f"variables()[{position}]"
        for position, parameter in enumerate(self._parameters):
            if parameter.name() == f"param{parameter.id}":
                labels[parameter.name()] = f"parameters()[{position}]"
        for position, constraint in enumerate(self._constraints):
            for dual in constraint.dual_variables:
                labels[dual.name()] = f"dual(constraints[{position}])"
        return labels

    def _label_of(self, variable: cp.Variable) -> str:
        return variable.label or self._labels.get(variable.name(), variable.name())

    def _label_of_constraint(self, constraint: cp.Constraint, position: int) -> str:
        if constraint.label:
            return constraint.label
        text = _AUTOMATIC_NAME.sub(lambda name: self._labels.get(name[0], name[0]), formula(constraint))
        source = f"constraints[{position}]" if position < self._declared_count else "domain of a cost"
        return f"{source}: {shortened(text, _FORMULA_WIDTH)}"


def _comparison_section(label: str, constraint: Any, solved: SolvedValues, error: Array) -> Section:
    """The value is the smaller side, unless only the other side reads variables. The rest is the limit."""
    left, right = _sides(constraint)
    is_reversed = not tree.variables([left])
    value = solved.value_of(right if is_reversed else left)
    limit = solved.value_of(left if is_reversed else right)
    lower: Array | float | None = limit
    upper: Array | float | None = limit
    if not isinstance(constraint, tree.Equality | cp.Zero):
        if is_reversed:
            upper = np.inf
        else:
            lower = -np.inf
    shape = constraint.shape
    sides = [None if side is None else np.broadcast_to(side, shape) for side in (lower, value, upper)]
    if error.size != constraint.size:
        error = error.max()
    return _section(label, shape, [*sides, solved.values[constraint.id], error])


def _sides(constraint: Any) -> tuple[cp.Expression, cp.Expression]:
    """The expressions of `left <= right` or `left == right`. CVXPY keeps a >= b as b <= a."""
    if isinstance(constraint, cp.NonNeg):
        return cp.Constant(0.0), constraint.args[0]
    if isinstance(constraint, cp.Zero | cp.NonPos):
        return constraint.args[0], cp.Constant(0.0)
    return constraint.args[0], constraint.args[1]


def _cone_sections(
    label: str, constraint: cp.Constraint, solved: SolvedValues, error: Array
) -> list[Section]:
    """A cone sets no limit on a single entry. Each argument's entries are listed beside their duals."""
    dual = solved.values[constraint.id]
    duals = dual if isinstance(dual, list) else [dual] * len(constraint.args)
    sections = []
    for position, (argument, own_dual) in enumerate(zip(constraint.args, duals, strict=True)):
        name = label if len(constraint.args) == 1 else f"{label}, args[{position}]"
        columns = [None, solved.value_of(argument), None, own_dual, error.max()]
        sections.append(_section(name, argument.shape, columns))
    return sections


def _section(name: str, shape: tuple[int, ...], columns: Sequence[Any]) -> Section:
    """Each column is None, one number, or an array with a number for each entry."""
    numbers = np.full((int(np.prod(shape)), len(columns)), np.nan)
    for position, column in enumerate(columns):
        if column is not None:
            numbers[:, position] = as_array(column).ravel(order="F")
    return Section(name, shape, numbers)
