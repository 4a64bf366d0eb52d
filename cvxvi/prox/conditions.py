"""The subproblem's own optimality conditions, on which Newton steps refine an answer to full accuracy.

The entropy term is too steep near a bound for Newton steps on the slack. So each row of A gets a free
multiplier, its whole force, and Section 4's closed form gives the slack as a gentle function of that.
"""

from __future__ import annotations

import numpy as np

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.residual import Gauge, Measured, Yardstick
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Coupling, Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton import burst, semismooth
from cvxvi.newton.linear import LinearSolver
from cvxvi.newton.search import Search
from cvxvi.prox.distance import Polyhedron, slack_after
from cvxvi.prox.task import Task

ACCURATE = 1e-10


class Conditions:
    """An answer here is the model's (u, z), followed by a multiplier for each bound among A's rows."""

    def __init__(self, instance: Instance, polyhedron: Polyhedron) -> None:
        self._instance, self._polyhedron, system = instance, polyhedron, instance.system
        m, p = len(system.h), polyhedron
        self._G = Coupling(mx.pile([system.G.matrix, mx.Gather(p.cols, p.coef, system.N)], system.N))
        self._rows = np.concatenate([np.arange(m)[instance.inequalities], m + np.arange(len(p.cols))])
        self._linear = {True: LinearSolver(), False: LinearSolver()}
        low, high = instance.rows.bounds(p.n, ~instance.rows.fixes)
        lower, upper = system.lower[: p.n], system.upper[: p.n]
        # A bound that is a row need not hold twice, unless phi's gradient has no value beyond it.
        twice = np.zeros(p.n, dtype=bool)
        if instance.phi.domain is not None:
            twice[instance.phi.domain.cols] = True
        self._lower = np.concatenate([system.lower, np.zeros(len(p.cols))])
        self._upper = np.concatenate([system.upper, np.full(len(p.cols), np.inf)])
        self._lower[: p.n] = np.where(twice | (lower > low), lower, -np.inf)
        self._upper[: p.n] = np.where(twice | (upper < high), upper, np.inf)
        self._lower[system.N + self._rows] = -np.inf

    def _system(self, task: Task) -> System:
        model, p, distance = self._instance.system, self._polyhedron, task.distance
        image = p @ task.x
        far = task.slacks > 1e3 * abs(image)  # such a row is written about x, to avoid cancellation
        if distance.w.any():
            G, lower, upper = self._G, self._lower.copy(), self._upper.copy()
            h, kappa = np.concatenate([model.h, p.b[p.m :]]), np.pad(model.kappa, (0, len(p.cols)))
            h[self._rows] = np.where(far, image, p.b)
        else:
            G, lower, upper, h, kappa = model.G, model.lower.copy(), model.upper.copy(), model.h, model.kappa
        if not task.phi:
            lower[model.N :][self._instance.kinks] = upper[model.N :][self._instance.kinks] = 0.0

        def give(z: Array) -> tuple[Array, Array]:
            value, slope, softness = np.zeros(len(z)), np.zeros(len(z)), task.c / distance.w
            slack, change, share = slack_after(task.slacks, softness * z[self._rows], distance.mu)
            value[self._rows], slope[self._rows] = -np.where(far, change, slack), softness * share
            return value, slope

        smooth = model.smooth if task.phi else None
        giving = give if distance.w.any() else None
        pull = Affine.diagonal(distance.e / task.c, task.x, task.g)
        return System(p.n, pull, smooth, model.p * task.phi, G, h, kappa, lower, upper, model.cones, giving)

    def extended(self, y: Array, forces: Array) -> Array:
        return np.concatenate([y, forces[self._polyhedron.m :]])

    def refine(self, task: Task, y: Array, scale: Scale, persist: bool = False) -> tuple[Array, float]:
        """The best answer that Newton steps reach from y, with its residual."""
        system, p = self._system(task), self._polyhedron
        sizes = np.concatenate([scale.sizes, scale.forces[p.cols] / abs(p.coef)])[: system.size]
        # The subproblem's forces are the model's plus those of D, which grow as the step shrinks.
        stiffness = task.distance.e + (p.matrix**2).T @ task.distance.w
        boost = max(1.0, float(np.median(stiffness * sizes[: p.n] ** 2)) / (task.c * scale.energy))
        sizes[system.N :] *= boost
        scale = Scale(sizes, boost * scale.energy).conformed(system)
        point = system.at(system.project(y[: system.size], scale.sizes))
        if not point.is_finite:
            y = y[: system.size].copy()
            y[: p.n] = task.x + 0.99 * (np.clip(y[: p.n], system.lower[: p.n], system.upper[: p.n]) - task.x)
            point = system.at(system.project(y, scale.sizes))
        search = Search(_FixedGauge(system, point, scale), ACCURATE, linear=self._linear[system.give is None])
        if point.is_finite:
            start = search.offer(point)
            if start.residual > 1e-15:
                semismooth.run(search, point, scale, most=15, patience=2)
            if persist and not search.is_over and system.give is None:
                burst.run(search, start, warm=False)
        found = y[: system.size] if search.best is None else search.best.point.y
        return np.pad(found, (0, len(self._lower) - len(found))), search.residual


class _FixedGauge(Gauge):
    """A subproblem is solved in the model's units, so it needs none of its own."""

    def measure(self, point: Point, guess: Scale | None = None) -> Measured:
        system, scale = self.system, self.data
        lengths = abs(point.y) + 1e-2 * scale.sizes
        forces = system.linearize(point.y).reach(lengths, symmetric=False) + 1e-2 * scale.forces
        forces[: system.n] += abs(point.F)
        forces += abs(np.concatenate([system.p, system.h]))
        return Yardstick(system, point.y, scale, lengths, forces).measure(point)
