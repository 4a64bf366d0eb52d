"""The proximal subproblem as a CVXPY problem, built once and re-solved through its Parameters."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.repeated import Repeated
from cvxvi.adapter.solvers import SOLUTION_PRESENT
from cvxvi.adapter.values import store
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt import cones
from cvxvi.kkt.scaling import Scale
from cvxvi.model.cone_form import Cloner
from cvxvi.model.instance import Instance
from cvxvi.proximal import kinks
from cvxvi.proximal.distance import Polyhedron
from cvxvi.proximal.task import Task

# CVXPY's DPP compilation takes memory in proportion to variables times Parameters. Past this product it is
# leaner, and no slower, to compile each solve with the Parameters as constants.
_MOST_FOR_DPP = 2e7
_THINNEST_SLACK = 1e-7  # a row with less, in natural units, takes the entropy term's limit
_WIDEST_SLACK = 1e4  # with more, that term is a square to the backend's accuracy
_MOST_DECADES = 4  # a backend's own equilibration makes up for units that are off by no more
_LEAST_UNIT = 1e-3  # of the largest cost, so that little curvature does not blow the linear term up


@dataclass
class _Dual:
    """The constraint's dual, times `factor`, adds to the multipliers of these rows of G."""

    rows: Array
    constraint: cp.Constraint
    factor: Matrix


class Subproblem:
    """Its variable is u in the units of `scale`, and its objective is in a unit that each solve picks."""

    def __init__(self, instance: Instance, polyhedron: Polyhedron, scale: Scale) -> None:
        system, n, N = instance.system, instance.system.n, instance.system.N
        self._instance, self._scale = instance, scale
        self._sizes, self._row_units = scale.columns[:N], scale.rows[N:]
        self._G = mx.scaled(mx.sparse(system.G.matrix), 1 / self._row_units, self._sizes)
        self._u = cp.Variable(N, name="y")
        self._h = cp.Parameter(len(system.h) or 1, name="h")
        self._cost = cp.Parameter(N, name="cost")
        self._curvature = cp.Parameter(N, nonneg=True, name="curvature")
        self._phi_weight = cp.Parameter(nonneg=True, name="phi_weight")
        self._terms = [self._cost @ self._u, self._curvature @ cp.square(self._u)]
        self._constraints: list[cp.Constraint] = []
        self._duals: list[_Dual] = []
        self._add_distance(polyhedron)
        self._add_rows()
        self._add_kinks()
        self._add_box()
        for group in system.cones:
            self._add_cones(group)
        if instance.phi.smooth:
            cloner = Cloner(instance.layout, cp.multiply(self._sizes[:n], self._u[:n]))
            with deep_recursion([atom for _, atom in instance.phi.smooth]):
                smooth = cloner.total(
                    [(weight / scale.objective, atom) for weight, atom in instance.phi.smooth]
                )
            self._terms.append(self._phi_weight * smooth)
        if not self._constraints:  # SCS takes no problem without one
            self._constraints.append(cp.Variable(name="unused") == 0)
        self.problem = Repeated(cp.Minimize(cp.sum(self._terms)), self._constraints)
        rows, slacks = len(system.h), len(polyhedron.b)
        self._is_compiled_once = (N + 2 * slacks + rows) * (2 * N + 4 * slacks + rows) <= _MOST_FOR_DPP

    def _add_distance(self, p: Polyhedron) -> None:
        """The entropy of every row of A, and the squares of the general rows. A bound's is in `curvature`."""
        self._slack_units = np.sqrt(p.squares @ self._sizes[: p.n] ** 2)
        if not (count := len(p.b)):
            return
        self._A = mx.scaled(mx.sparse(p.matrix), 1 / self._slack_units, self._sizes[: p.n])
        # Each slack is measured in its own size at x when that is large, so that far bounds do no harm.
        self._b, self._shrink, self._slack_at_x = (
            cp.Parameter(count, name=name) for name in ("b", "shrink", "slack_at_x")
        )
        self._entropy_weight = cp.Parameter(count, name="entropy_weight")
        slack, entropy = cp.Variable(count, name="slack"), cp.Variable(count, name="entropy")
        self._slack_rows = cp.multiply(self._shrink, self._A @ self._u[: p.n]) + slack == self._b
        self._constraints += [self._slack_rows, cp.rel_entr(slack, self._slack_at_x) <= entropy]
        self._terms.append(self._entropy_weight @ (entropy - slack))
        if p.m:
            self._root_w, self._target = (cp.Parameter(p.m, name=name) for name in ("root_w", "target"))
            moves = cp.multiply(self._root_w, self._A[: p.m] @ self._u[: p.n]) - self._target
            self._terms.append(cp.sum_squares(moves) / 2)

    def _excess(self, rows: Array) -> cp.Expression:
        return self._G[rows] @ self._u - self._h[rows]

    def _require(self, rows: Array, constraint: cp.Constraint, factor: Matrix | None = None) -> None:
        self._constraints.append(constraint)
        self._duals.append(
            _Dual(rows, constraint, _diagonal(np.ones(len(rows))) if factor is None else factor)
        )

    def _add_rows(self) -> None:
        """The equalities, and the inequalities that are no rows of A."""
        system, instance = self._instance.system, self._instance
        low, rest = system.lower[system.N :], np.ones(len(system.h), dtype=bool)
        rest[instance.inequalities] = rest[instance.kinks] = False
        for group in system.cones:
            rest[group.index - system.N] = False
        if len(rows := np.flatnonzero(rest & (low < 0))):
            self._require(rows, self._excess(rows) == 0)
        if len(rows := np.flatnonzero(rest & (low == 0))):
            self._require(rows, self._excess(rows) <= 0)

    def _add_kinks(self) -> None:
        """A kink is the larger of two lines. A Huber term may move part of its excess into a square."""
        instance, phi, N = self._instance, self._instance.phi, self._instance.system.N
        self._slopes = low, high = kinks.multiplier_range(instance)
        self._fixed_z = np.zeros(len(self._row_units))
        self._fixed_z[instance.kinks] = np.where(low == high, low, 0.0)
        self._linear = instance.system.G.T @ self._fixed_z
        if not len(at := np.flatnonzero(low < high)):
            return
        rows, low, high, kappa = instance.kinks.start + at, low[at], high[at], phi.kappa[at]
        unit, steepest = self._scale.columns[N + rows], np.maximum(abs(low), abs(high))
        excess, height = self._excess(rows), cp.Variable(len(rows), name="kink")
        cost = (steepest / unit) @ height
        if kappa.any():
            rounded = cp.Variable(len(rows), name="huber")
            excess -= cp.multiply(np.sqrt(kappa * unit / self._row_units[rows]), rounded)
            cost += cp.sum_squares(rounded) / 2
        self._terms.append(self._phi_weight * cost)
        for share in (low / steepest, high / steepest):
            self._require(rows, cp.multiply(share, excess) <= height, _diagonal(share))

    def _add_box(self) -> None:
        self._box = fixed, below, above = _other_bounds(self._instance)
        self._box_values = value, lower, upper = [cp.Parameter(max(int(at.sum()), 1)) for at in self._box]
        if fixed.any():
            self._constraints.append(self._u[np.flatnonzero(fixed)] == value)
        if below.any():
            self._constraints.append(self._u[np.flatnonzero(below)] >= lower)
        if above.any():
            self._constraints.append(self._u[np.flatnonzero(above)] <= upper)

    def _add_cones(self, group: cones.ConeGroup) -> None:
        rows, slack = (
            group.index.ravel() - self._instance.system.N,
            cp.Variable(group.index.shape, name="cone"),
        )
        self._constraints.append(_membership(group, slack))
        standard = sp.eye_array(len(rows))
        if not isinstance(group, cones.Semidefinite):
            standard = group.scaled(self._scale.columns).to_standard(dual=False)
        self._require(rows, standard @ self._excess(rows) + cp.vec(slack, order="C") == 0, standard.T)

    def fits(self, instance: Instance, scale: Scale | None) -> bool:
        """Whether Parameters alone can turn this into the instance's subproblem, in units that still suit."""
        old, new = self._instance, instance
        is_same = (
            old.system.G is new.system.G
            and old.kinks == new.kinks
            and (old.phi is new.phi or _has_same_kinks_alone(old, new))
            and all(
                np.array_equal(getattr(old.rows, a), getattr(new.rows, a)) for a in ("cols", "coef", "fixes")
            )
            and all(map(np.array_equal, _other_bounds(new), self._box))
            and all(map(np.array_equal, kinks.multiplier_range(new), self._slopes))
        )
        if not is_same or scale is None:
            return is_same
        return bool(abs(np.log10(scale.columns / self._scale.columns)[: new.system.N]).max() < _MOST_DECADES)

    def load(self, instance: Instance, task: Task) -> float:
        """Set every Parameter. Returns the unit of the objective, in those of the model."""
        system, distance, p = instance.system, task.distance, task.distance.polyhedron
        n, sizes, energy = p.n, self._sizes[: p.n], self._scale.objective
        cost = (system.p + self._linear) * task.phi
        cost[:n] += task.g
        cost *= self._sizes / energy
        e = distance.e * sizes**2 / (task.c * energy)
        w = distance.w * self._slack_units**2 / (task.c * energy)
        # The backend's tolerances are partly absolute, so bring the objective's curvature to about one.
        weights = np.concatenate([e[e > 0], w[w > 0]])
        unit = max(
            np.sort(weights)[len(weights) // 2] if len(weights) else 1.0, _LEAST_UNIT * abs(cost).max()
        )
        cost, e, w = cost / unit, e / unit, w / unit

        if len(w):
            slacks = task.slacks / self._slack_units
            shrink, is_far = 1 / np.maximum(slacks, 1.0), slacks > _WIDEST_SLACK
            has_entropy = (slacks > _THINNEST_SLACK) & ~is_far
            store(self._shrink, shrink)
            store(self._b, shrink * p.b / self._slack_units)
            store(self._slack_at_x, np.where(slacks > _THINNEST_SLACK, slacks * shrink, 1.0))
            store(self._entropy_weight, has_entropy * distance.mu * w * slacks / shrink)
            w = w * (1 + distance.mu * is_far)
            e = e + np.bincount(p.cols, w[p.m :], n)
        if p.m:
            store(self._root_w, np.sqrt(w[: p.m]))
            store(self._target, np.sqrt(w[: p.m]) * (p.general @ task.x) / self._slack_units[: p.m])
        cost[:n] -= e * task.x / sizes
        store(self._cost, cost)
        store(self._curvature, np.concatenate([e / 2, np.zeros(system.N - n)]))
        store(self._phi_weight, np.array(task.phi / unit))
        store(self._h, system.h / self._row_units if len(system.h) else np.zeros(1))
        ends = system.lower, system.lower, system.upper
        for at, parameter, end in zip(self._box, self._box_values, ends, strict=True):
            store(parameter, (end[:n] / sizes)[at] if at.any() else np.zeros(1))
        return unit * energy

    def solve(self, instance: Instance, task: Task, solver: str, options: dict[str, Any]) -> Array | None:
        """(u, z), then the multipliers of the bounds among A's rows. None if the backend has no answer."""
        unit, p = self.load(instance, task), task.distance.polyhedron
        # Clarabel's options would outlive a warm start, and it gains nothing from one.
        options = {"warm_start": solver != cp.CLARABEL, **options}
        with quietly():
            self.problem.solve(solver=solver, ignore_dpp=not self._is_compiled_once, **options)
        if self.problem.status not in SOLUTION_PRESENT or not np.isfinite(self._u.value).all():
            return None
        u, z, forces = self._u.value * self._sizes, np.zeros(len(self._row_units)), np.zeros(0)
        for dual in self._duals:
            z[dual.rows] += dual.factor @ np.ravel(dual.constraint.dual_value)
        z = z * unit / self._row_units + self._fixed_z * task.phi
        if len(p.b):  # a row's whole force: that of its entropy, and that of its square
            forces = np.ravel(self._slack_rows.dual_value) * self._shrink.value * unit / self._slack_units
            forces += task.distance.w / task.c * (p @ (u[: p.n] - task.x))
            z[instance.inequalities] = forces[: p.m]
        return np.concatenate([u, z, forces[p.m :]])


def _diagonal(values: Array) -> Matrix:
    return mx.Gather(np.arange(len(values)), values, len(values))


def _membership(group: cones.ConeGroup, slack: cp.Variable) -> cp.Constraint:
    """Each row of `slack` lies in a cone of the group's kind."""
    if isinstance(group, cones.Semidefinite):
        order, own = group.order, np.arange(slack.size)
        entries = sp.csr_array((1 / group.weights, (group.rows * order + group.cols, own)))
        mirror = sp.csr_array(
            ((group.rows > group.cols) / group.weights, (group.cols * order + group.rows, own))
        )
        return cp.reshape((entries + mirror) @ slack[0], (order, order), order="F") >> 0
    if isinstance(group, cones.SecondOrder):
        return cp.SOC(slack[:, 0], slack[:, 1:], axis=1) if slack.shape[1] > 1 else slack >= 0
    if isinstance(group, cones.Power):
        return cp.PowCone3D(slack[:, 0], slack[:, 1], slack[:, 2], group.alpha)
    return cp.ExpCone(slack[:, 0], slack[:, 1], slack[:, 2])


def _other_bounds(instance: Instance) -> tuple[Array, Array, Array]:
    """Where x is fixed, bounded below and bounded above by something other than a row of A."""
    n = instance.system.n
    lower, upper = instance.system.lower[:n], instance.system.upper[:n]
    low, high = instance.rows.bounds(n, ~instance.rows.fixes)
    return (lower == upper) & (low < high), (lower > low) & (lower < upper), (upper < high) & (lower < upper)


def _has_same_kinks_alone(old: Instance, new: Instance) -> bool:
    return not (old.phi.smooth or new.phi.smooth) and all(
        np.array_equal(getattr(old.phi, a), getattr(new.phi, a)) for a in ("low", "high", "kappa")
    )
