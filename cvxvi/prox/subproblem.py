"""The proximal subproblem as a CVXPY problem, built once and re-solved through its Parameters."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.solvers import SOLUTION_PRESENT, Interruptible
from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.kkt import cones
from cvxvi.kkt.scaling import Scale
from cvxvi.model.conic import Cloner
from cvxvi.model.instance import Instance
from cvxvi.prox.distance import Polyhedron
from cvxvi.prox.task import Task

# CVXPY's DPP compilation takes memory in proportion to variables times Parameters. Past this product it is
# leaner, and no slower, to compile each solve with the Parameters as constants.
_MOST_FOR_DPP = 2e6
_THINNEST_SLACK = 1e-7  # a row with less, in natural units, takes the entropy term's limit
_WIDEST_SLACK = 1e4  # with more, that term is a square to the backend's accuracy
_MOST_DECADES = 4  # a backend's own equilibration makes up for units that are off by no more
_LEAST_UNIT = 1e-3  # of the largest cost, so that little curvature does not blow the linear term up


class Subproblem:
    """Its variable is u in the units of `scale`, and its objective is in a unit that each solve picks."""

    def __init__(self, instance: Instance, polyhedron: Polyhedron, scale: Scale) -> None:
        system, n, N = instance.system, instance.system.n, instance.system.N
        self.instance, self.polyhedron, self.scale = instance, polyhedron, scale
        self._sizes, self._row_units = scale.sizes[:N], scale.forces[N:]
        self._G = mx.scaled(mx.sparse(system.G.matrix), 1 / self._row_units, self._sizes)
        self._u = cp.Variable(N, name="y")
        self._h = cp.Parameter(len(system.h) or 1, name="h")
        self._cost, self._phi = cp.Parameter(N, name="cost"), cp.Parameter(nonneg=True, name="phi_weight")
        self._root, self._centre = cp.Parameter(n, name="root_e"), cp.Parameter(n, name="centre")
        self._terms = [
            self._cost @ self._u,
            cp.sum_squares(cp.multiply(self._root, self._u[:n]) - self._centre) / 2,
        ]
        self._constraints: list[cp.Constraint] = []
        self._duals: list[tuple[Array, cp.Constraint]] = []  # rows of G, and the constraint that holds them
        self._links: list[tuple[Array, cp.Constraint, mx.Matrix]] = []  # likewise for cones, through a map
        self._add_distance()
        self._add_rows()
        self._add_box()
        for group in system.cones:
            self._add_cones(group)
        if instance.phi.smooth:
            cloner = Cloner(instance.layout, cp.multiply(self._sizes[:n], self._u[:n]))
            with deep_recursion([atom for _, atom in instance.phi.smooth]):
                self._terms.append(
                    self._phi * cloner.total([(w / scale.energy, a) for w, a in instance.phi.smooth])
                )
        self.problem = Interruptible(cp.Minimize(cp.sum(self._terms)), self._constraints)
        self._dpp = (N + 3 * len(polyhedron.b) + len(system.h)) * (
            3 * N + 5 * len(polyhedron.b) + len(system.h)
        ) <= _MOST_FOR_DPP

    def _add_distance(self) -> None:
        p, count = self.polyhedron, len(self.polyhedron.b)
        self._slack_units = np.sqrt(p.matrix**2 @ self._sizes[: p.n] ** 2)
        if not count:
            return
        A = mx.scaled(mx.sparse(p.matrix), 1 / self._slack_units, self._sizes[: p.n])
        # Each slack is measured in its own size at x when that is large, so that far bounds do no harm.
        self._b, self._shrink, self._old, self._root_w, self._target = (
            cp.Parameter(count, name=name) for name in ("b", "shrink", "slack_at_x", "root_w", "target")
        )
        self._weight = cp.Parameter(count, name="entropy_weight")
        slack, entropy = cp.Variable(count, name="slack"), cp.Variable(count, name="entropy")
        image = A @ self._u[: p.n]
        self._slack_rows = cp.multiply(self._shrink, image) + slack == self._b
        self._constraints += [self._slack_rows, slack >= 0, cp.rel_entr(slack, self._old) <= entropy]
        self._terms += [
            cp.sum_squares(cp.multiply(self._root_w, image) - self._target) / 2,
            self._weight @ (entropy - slack),
        ]

    def _excess(self, rows: Array) -> cp.Expression:
        return self._G[rows] @ self._u - self._h[rows]

    def _add_rows(self) -> None:
        system, instance = self.instance.system, self.instance
        low, rest = system.lower[system.N :], np.ones(len(system.h), dtype=bool)
        rest[instance.inequalities] = rest[instance.kinks] = False
        for group in system.cones:
            rest[group.index - system.N] = False
        if len(rows := np.flatnonzero(rest & (low < 0))):
            self._duals.append((rows, self._excess(rows) == 0))
        if len(rows := np.flatnonzero(rest & (low == 0))):
            self._duals.append((rows, self._excess(rows) <= 0))
        if len(rows := np.arange(len(rest))[instance.kinks]):
            phi, unit = instance.phi, self.scale.sizes[system.N :][rows]
            over, under = (cp.Variable(len(rows), nonneg=True, name=name) for name in ("over", "under"))
            excess, cost = over - under, (phi.high / unit) @ over - (phi.low / unit) @ under
            if phi.kappa.any():
                give = cp.Variable(len(rows), name="give")
                excess += cp.multiply(np.sqrt(phi.kappa * unit / self._row_units[rows]), give)
                cost += cp.sum_squares(give) / 2
            self._terms.append(self._phi * cost)
            self._duals.append((rows, self._excess(rows) == excess))
        self._constraints += [constraint for _, constraint in self._duals]

    def _add_box(self) -> None:
        self._box = _other_bounds(self.instance)
        self._box_values = [cp.Parameter(max(int(at.sum()), 1)) for at in self._box]
        for at, value, relation in zip(
            self._box, self._box_values, ("__eq__", "__ge__", "__le__"), strict=True
        ):
            if at.any():
                self._constraints.append(getattr(self._u[np.flatnonzero(at)], relation)(value))

    def _add_cones(self, group: cones.Cones) -> None:
        rows, (count, size) = group.index.ravel() - self.instance.system.N, group.index.shape
        slack = cp.Variable((count, size), name="cone")
        if isinstance(group, cones.Semidefinite):
            entries = sp.csr_array(
                (1 / group.weights, (group.rows * group.order + group.cols, np.arange(size)))
            )
            mirror = sp.csr_array(
                (
                    1 / group.weights * (group.rows > group.cols),
                    (group.cols * group.order + group.rows, np.arange(size)),
                )
            )
            self._constraints.append(
                cp.reshape((entries + mirror) @ slack[0], (group.order,) * 2, order="F") >> 0
            )
        elif isinstance(group, cones.SecondOrder):
            self._constraints.append(cp.SOC(slack[:, 0], slack[:, 1:], axis=1) if size > 1 else slack >= 0)
        elif isinstance(group, cones.Power):
            self._constraints.append(cp.PowCone3D(slack[:, 0], slack[:, 1], slack[:, 2], group.alpha))
        else:
            self._constraints.append(cp.ExpCone(slack[:, 0], slack[:, 1], slack[:, 2]))
        standard = sp.eye_array(len(rows))
        if not isinstance(group, cones.Semidefinite):
            standard = group.in_units(self.scale.sizes).to_standard(dual=False)
        self._links.append((rows, standard @ self._excess(rows) + cp.vec(slack, order="C") == 0, standard))
        self._constraints.append(self._links[-1][1])

    def fits(self, instance: Instance, scale: Scale | None) -> bool:
        """Whether Parameters alone can turn this into the instance's subproblem, in units that still suit."""
        old, new = self.instance, instance
        same = (
            old.system.G is new.system.G
            and old.kinks == new.kinks
            and (old.phi is new.phi or _alike(old, new))
        )
        same = same and all(
            np.array_equal(getattr(old.rows, a), getattr(new.rows, a)) for a in ("cols", "coef", "fixes")
        )
        same = same and all(map(np.array_equal, _other_bounds(new), self._box))
        return same and (
            scale is None
            or abs(np.log10(scale.sizes / self.scale.sizes)[: new.system.N]).max() < _MOST_DECADES
        )

    def load(self, instance: Instance, task: Task) -> None:
        """Set every Parameter."""
        self.instance, self.polyhedron = instance, task.distance.polyhedron
        system, distance, n = instance.system, task.distance, len(task.x)
        sizes, energy = self._sizes[:n], self.scale.energy
        cost = system.p * task.phi
        cost[:n] += task.g
        cost *= self._sizes / energy
        e, w = (
            distance.e * sizes**2 / (task.c * energy),
            distance.w * self._slack_units**2 / (task.c * energy),
        )
        # The backend's tolerances are partly absolute, so bring the objective's curvature to about one.
        self._unit = unit = (
            float(np.median(np.concatenate([e[e > 0], w[w > 0]]))) if e.any() or w.any() else 1.0
        )
        self._unit = unit = max(unit, _LEAST_UNIT * abs(cost).max())
        self._cost.value, self._phi.value = cost / unit, task.phi / unit
        self._root.value = np.sqrt(e / unit)
        self._centre.value = self._root.value * task.x / sizes
        self._h.value = system.h / self._row_units if len(system.h) else np.zeros(1)
        for at, value, bound in zip(
            self._box, self._box_values, (system.lower, system.lower, system.upper), strict=True
        ):
            value.value = (bound[:n] / sizes)[at] if at.any() else np.zeros(1)
        if len(w):
            slacks = task.slacks / self._slack_units
            shrink, thick = 1 / np.maximum(slacks, 1.0), slacks > _THINNEST_SLACK
            far = slacks > _WIDEST_SLACK
            self._shrink.value, self._b.value = shrink, shrink * self.polyhedron.b / self._slack_units
            self._old.value = np.where(thick, slacks * shrink, 1.0)
            self._weight.value = (thick & ~far) * distance.mu * w / unit * slacks / shrink
            self._root_w.value = np.sqrt(w / unit * (1 + distance.mu * far))
            self._target.value = self._root_w.value * (self.polyhedron @ task.x) / self._slack_units

    def solve(
        self, instance: Instance, task: Task, solver: str, options: dict[str, Any]
    ) -> tuple[Array, Array] | None:
        """The answer (u, z) and the multipliers of A's rows, or None if the backend reports no answer."""
        self.load(instance, task)
        with quietly():
            # Clarabel's options would outlive a warm start, and it gains nothing from one.
            self.problem.solve(
                solver=solver, ignore_dpp=not self._dpp, **{"warm_start": solver != cp.CLARABEL, **options}
            )
        if self.problem.status not in SOLUTION_PRESENT or not np.isfinite(self._u.value).all():
            return None
        N, energy = len(self._sizes), self._unit * self.scale.energy
        y, forces = np.concatenate([self._u.value * self._sizes, np.zeros(len(self._row_units))]), np.zeros(0)
        for rows, constraint in self._duals:
            y[N + rows] = np.ravel(constraint.dual_value) * energy / self._row_units[rows]
        for rows, constraint, standard in self._links:
            y[N + rows] = standard.T @ np.ravel(constraint.dual_value) * energy / self._row_units[rows]
        if len(self.polyhedron.b):
            forces = np.ravel(self._slack_rows.dual_value) * self._shrink.value * energy / self._slack_units
            forces += task.distance.w / task.c * (self.polyhedron @ (y[: len(task.x)] - task.x))
            y[N:][instance.inequalities] = forces[: self.polyhedron.m]
        return y, forces


def _other_bounds(instance: Instance) -> tuple[Array, Array, Array]:
    """Where x is fixed, bounded below and bounded above by something other than a row of A."""
    n = instance.system.n
    lower, upper = instance.system.lower[:n], instance.system.upper[:n]
    low, high = instance.rows.bounds(n, ~instance.rows.fixes)
    return (lower == upper) & (low < high), (lower > low) & (lower < upper), (upper < high) & (lower < upper)


def _alike(old: Instance, new: Instance) -> bool:
    plain = not (old.phi.smooth or new.phi.smooth)
    return plain and all(
        np.array_equal(getattr(old.phi, a), getattr(new.phi, a)) for a in ("low", "high", "kappa")
    )
