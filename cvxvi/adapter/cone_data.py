"""CVXPY's cone form, and the way to write each atom so that its cone form is right."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps

from cvxvi.adapter import tree
from cvxvi.adapter.rewriting import copy_node, require_same_shape

# These powers are exact with at most three second-order cones, which every backend has.
SECOND_ORDER_EXPONENTS = (-1, 0, 0.5, 1, 2, 4, 8)
_REDUCTIONS = {"max", "min", "norm1", "norm_inf", "Pnorm", "log_sum_exp", "quad_over_lin", "sum_largest"}


class ConeData:
    """The problem of minimising `c·u` with `b - Au` in SCS's cones `dims`. u begins with `flat`."""

    def __init__(self, cost: cp.Expression, constraints: Sequence[cp.Constraint], flat: cp.Variable) -> None:
        # The two zero terms keep `flat` in the problem, and give SCS the one row that it requires.
        problem = cp.Problem(cp.Minimize(cost + 0 * cp.sum(flat)), [*constraints, 0 * flat[0] <= 1])
        data, self._chain, self._inverse = problem.get_problem_data(
            cp.SCS, ignore_dpp=True, solver_opts={"use_quad_obj": False}
        )
        start = data["param_prob"].var_id_to_col[flat.id]
        stop = start + flat.size
        order = np.r_[start:stop, :start, stop : len(data["c"])]
        self.A = sp.csr_array(sp.csc_array(data["A"])[:, order])
        self.b: np.ndarray = data["b"]
        self.c: np.ndarray = data["c"][order]
        self.dims = data["dims"]

    def duals(self, multipliers: np.ndarray) -> dict[int, Any]:
        """The duals of the constraints by their ids, from a multiplier for each row."""
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0}
        answer = {"x": np.zeros(len(self.c)), "y": multipliers, "info": info}
        return self._chain.invert(answer, self._inverse).dual_vars


def rebuild(node: Any, parts: list[Any]) -> tuple[Any, list[cp.Constraint]]:
    """A copy of the node whose cone form is right, and the constraints that must go with it.

    `parts` are the copy's children, which hold no Parameters.
    """
    name = tree.atom_name(node)
    if name == "Power":
        power, domain = _exact_power(node, parts[0], float(parts[1].value))
        require_same_shape(node, power)
        return power, domain
    if name in _REDUCTIONS and (node.axis is not None or node.keepdims):
        return _by_columns(node, parts), []
    if name == "Pnorm" and node.p == 1:  # p was rounded to 1, for which CVXPY's cone form has no case.
        return cp.norm1(parts[0]), []
    if name == "QuadForm" and node.args[1].parameters():
        wrap = wraps.psd_wrap if node.is_atom_convex() else wraps.nsd_wrap
        parts = [parts[0], wrap(parts[1])]
    return copy_node(node, parts), []


def _exact_power(
    node: tree.Power, base: cp.Expression, p: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The power with its exact exponent, where CVXPY would round that to a fraction, and its domain."""
    domain: list[cp.Constraint] = []
    if p % 2 == 0 and p > 0 and tree.domain(node):  # The exact form of an even power loses base >= 0.
        if base.is_affine():
            domain.append(base >= 0)
        else:
            base = cp.pos(base)
    return cp.power(base, int(p) if p % 1 == 0 else p, approx=p in SECOND_ORDER_EXPONENTS), domain


def _by_columns(node: tree.Atom, parts: list[cp.Expression]) -> cp.Expression:
    """The reduction, made down the columns of a matrix. Some cone forms are wrong for other axes."""
    groups = tree.reduction_groups(node)
    matrix = cp.reshape(cp.vec(parts[0], order="F")[groups.ravel(order="F")], groups.shape, order="F")
    template = object.__new__(type(node))
    vars(template).update(vars(node), axis=0, keepdims=False, _shape=(node.size,))
    return cp.reshape(copy_node(template, [matrix, *parts[1:]]), node.shape, order="F")


def with_attributes_of(original: cp.Expression, expression: cp.Expression) -> cp.Expression:
    """The expression, marked for the DCP rules with the original's symmetry and sign."""
    if original.ndim == 2 and original.shape[0] == original.shape[1] > 1 and original.is_symmetric():
        expression = wraps.symmetric_wrap(expression)
    if original.is_nonneg():
        return wraps.nonneg_wrap(expression)
    if original.is_nonpos():
        return wraps.nonpos_wrap(expression)
    return expression


def inner_problem(node: Any) -> tuple[cp.Expression, list[cp.Constraint]] | None:
    """The objective and the constraints of a `partial_optimize`. None for any other node."""
    if tree.atom_name(node) != "PartialProblem":
        return None
    return node.args[0].objective.args[0], node.args[0].constraints
