"""Checks an answer against the user's own constraints, phi and costs, as CVXPY evaluates them.

The status check sees only the compiled model. So this audit is what keeps a fault in compilation, or a
gradient whose formula is finite outside its cost's domain, from giving a wrong answer. A constraint counts as
violated only if no values within their margins satisfy it.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model import margins
from cvxvi.model.argument_intervals import argument_intervals
from cvxvi.model.atom_table import Differentiation, dcp_domain, record_of
from cvxvi.model.cone_form import linked
from cvxvi.model.declaration import Declaration
from cvxvi.model.domain_rounding import round_into_domains
from cvxvi.model.instance import Instance
from cvxvi.model.layout import entry_name
from cvxvi.model.margins import Evaluator, NodeValues, propagate_margins
from cvxvi.model.membership import can_test, violated_entries
from cvxvi.model.written_costs import WrittenCosts
from cvxvi.tolerances import ROUNDING

Violations = Callable[[cp.Variable], Array]


class Audit:
    """It leaves out whatever holds a sub-model, since CVXPY evaluates that by writing to the variables."""

    def __init__(self, declaration: Declaration, kinds: Kinds) -> None:
        self._kinds = kinds
        phi = declaration.phi
        constraints = [c for c in (*declaration.constraints, *declaration.attributes) if can_test(c)]
        roots: list[Any] = [*constraints, *_domains_of_powers([*constraints, phi], kinds)]
        if any(dcp_domain(node) for node in _nonlinear_atoms([phi], kinds)):
            roots.append(phi)
        self._roots = _without_sub_models(roots)  # Constraints that must hold, and phi if it must be finite.
        self._evaluator = Evaluator(self._roots, kinds)
        costs = _without_sub_models(declaration.costs)
        intervals = argument_intervals(costs)
        with_domain = {id(interval.atom) for interval in intervals}
        may_be_undefined = tree.above(costs, lambda node: id(node) in with_domain or _is_partial(node, kinds))
        self._costs = WrittenCosts([cost for cost in costs if id(cost) in may_be_undefined], intervals, kinds)

    def fault(self, instance: Instance, y: Array, answer: dict[int, Any]) -> str:
        """A message that says why the point is not a solution, or "" if it passes.

        Args:
            y: The primal-dual vector behind the answer.
            answer: Maps the `id` attribute of each variable to its value. Values that miss a cost's domain by
                rounding are moved into it.
        """
        all_violations = cache(lambda: _largest_violations(instance, y))

        def violations(variable: cp.Variable) -> Array:
            return instance.layout[variable].unpack(all_violations())

        if fault := self._compilation_fault(answer, violations):
            return (
                f"The compiled model was solved, but {fault} at its solution, as CVXPY evaluates it. So that "
                "part was compiled wrongly, by cvxvi or by CVXPY. Write it another way."
            )
        if np.isfinite(self._costs.exact(answer)).all():
            return ""
        round_into_domains(self._costs.intervals, instance, answer)
        return self._undefined_cost(answer, violations)

    def _compilation_fault(self, answer: Mapping[int, Any], violations: Violations) -> str:
        values = self._evaluator(answer)
        # Most answers pass with the margins of the outermost terms alone, which are cheap to compute.
        failing = [root for root in self._roots if _failed_entries(root, values, {}).any()]
        if not failing:
            return ""
        all_margins = propagate_margins(failing, values, self._kinds, violations)
        for root in failing:
            failed = _failed_entries(root, values, all_margins)
            if not failed.any():
                continue
            if not isinstance(root, cp.Constraint):
                return f"phi = {show(root)} is not finite"
            if failed.size == 1:
                return f"the constraint {show(root)} is broken"
            entry = entry_name(int(np.argmax(failed.ravel(order="F"))), failed.shape)
            return f"the constraint {show(root)} is broken at {entry}"
        return ""

    def _undefined_cost(self, answer: Mapping[int, Any], violations: Violations) -> str:
        is_finite = np.isfinite(self._costs(answer, violations))
        if is_finite.all():
            return ""
        cost = self._costs.costs[int(np.argmin(is_finite))]
        atom = self._costs.first_undefined_atom(cost, answer)
        return (
            f"The optimality conditions hold at a point where {show(atom)} is undefined or infinite, and so "
            f"is the cost {show(cost)}. That point is no answer. A cost's domain constrains only its own "
            "player. Add a constraint that keeps the others within it too, or try another x0."
        )


def _is_partial(node: tree.Node, kinds: Kinds) -> bool:
    """Whether the atom can be undefined at finite arguments, though it states no interval for them."""
    if kinds(node) <= AFFINE:
        return False
    if tree.atom_name(node) in ("DivExpression", "Power", "GeneralPower"):
        denominator_or_exponent = tree.children(node)[1]
        return kinds(denominator_or_exponent) != CONSTANT
    return record_of(node).derivative is not Differentiation.CHAIN_RULE


def _without_sub_models(roots: list[Any]) -> list[Any]:
    holders = tree.above(roots, tree.is_foreign)
    return [root for root in roots if id(root) not in holders]


def _nonlinear_atoms(roots: list[Any], kinds: Kinds) -> list[cp.Expression]:
    nodes = tree.walk(roots, lambda node: kinds(node) <= AFFINE)
    return [node for node in nodes if isinstance(node, cp.Expression) and not kinds.is_linear(node)]


def _domains_of_powers(roots: list[Any], kinds: Kinds) -> list[cp.Constraint]:
    """A power can have a finite value outside its domain. Other atoms are not finite there."""
    powers = [node for node in _nonlinear_atoms(roots, kinds) if tree.exponent(node) is not None]
    return [
        constraint
        for node in powers
        if kinds(tree.arguments(node)[0]) == AFFINE
        for constraint in dcp_domain(node)
    ]


def _failed_entries(root: tree.Node, values: NodeValues, known_margins: dict[int, Array]) -> Array:
    """Where a constraint is violated, or where an expression is not finite."""
    if not isinstance(root, cp.Constraint):
        return ~np.isfinite(as_array(values[id(root)]))
    sides = []
    side_margins = []
    for child in tree.children(root):
        side = as_array(values[id(child)])
        own_margin = margins.SETTINGS.relative * abs(side) + ROUNDING
        sides.append(side)
        side_margins.append(known_margins.get(id(child), 0.0) + own_margin)
    return violated_entries(root, sides, side_margins)


def _largest_violations(instance: Instance, y: Array) -> Array:
    """For each entry of x, the largest violation at y of a compiled row or cone that is linked to it.

    These are the only absolute part of a margin, so the audit assumes no units.
    """
    rows = instance.rows
    n = instance.layout.n
    excess = rows.G @ y[:n] - rows.h
    excess[rows.equalities :] = np.maximum(excess[rows.equalities :], 0.0)
    row_indices, column_indices, _ = mx.triplets(rows.G)
    violations = np.zeros(n)
    np.maximum.at(violations, column_indices, _in_units_of_x(abs(excess), rows.G)[row_indices])
    cone = instance.cone
    if cone is None:
        return violations

    slack = cone.h - cone.G @ y[: len(cone.p)]
    inequalities = slice(cone.zeros, cone.zeros + cone.nonnegatives)
    excess = abs(slack)
    excess[inequalities] = np.maximum(-slack[inequalities], 0.0)
    excess = _in_units_of_x(excess, cone.G)
    for group in cone.cones:
        entries = slack[group.index]
        rounding = np.finfo(float).eps * abs(entries).max(axis=1, keepdims=True)
        excess[group.index] = abs(group.project_dual(-entries)) + rounding
    components = linked(cone.G, cone.cones)
    row_components = components[: len(excess)]
    column_components = components[len(excess) :]
    largest = np.zeros(components.max() + 1)
    np.maximum.at(largest, row_components, excess)
    return np.maximum(violations, largest[column_components[:n]])


def _in_units_of_x(excess: Array, G: mx.Matrix) -> Array:
    """Each row's excess, divided by its largest coefficient."""
    rows, _, coefficients = mx.triplets(G)
    largest = np.zeros(len(excess))
    np.maximum.at(largest, rows, abs(coefficients))
    return excess / np.where(largest > 0, largest, 1.0)
