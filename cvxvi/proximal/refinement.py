"""The subproblem's own optimality conditions, on which Newton steps refine an answer to full accuracy.

The entropy term is too steep near a bound for Newton steps on the slack. So each row of A gets a free
multiplier, its whole force, and Section 4's closed form gives the slack as a gentle function of that.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.kkt import scaling
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.linalg.solver import LinearSolver
from cvxvi.model.instance import Instance
from cvxvi.newton import attempt, semismooth
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search
from cvxvi.proximal import kinks
from cvxvi.proximal.distance import Distance, Polyhedron, slack_after
from cvxvi.proximal.task import Task

ACCURATE = 1e-10  # two digits beyond the default tolerance of a solve
_EXACT = 1e-12  # a smaller residual counts as zero, and so ends the steps
_MOST_STEPS = 15  # from a near answer. More would cost as much as the backend
_FAR = 1e3  # a slack this many times its row's value would lose that value's last digits
_INSIDE = 0.99  # an answer on a pole of phi's gradient keeps this share of its move
_FLOOR = 1e-2  # in a subproblem's residual, each entry counts as at least this share of its natural size


class Conditions:
    """An answer here is the model's (u, z), followed by a multiplier for each bound among A's rows."""

    def __init__(self, instance: Instance, polyhedron: Polyhedron, clock: Clock) -> None:
        self._clock = clock
        self._instance, self._polyhedron, system = instance, polyhedron, instance.system
        m, p = len(system.h), polyhedron
        self._G = ConstraintMatrix(
            mx.vstack([system.G.matrix, mx.Gather(p.cols, p.coef, system.N)], system.N)
        )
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
        is_held = (self._lower == self._upper)[p.cols]  # by an equality, so its bound needs no multiplier
        self._lower[system.size :][is_held] = self._upper[system.size :][is_held] = 0.0
        self._kappa = np.concatenate([system.kappa, np.zeros(len(p.cols))])
        self._slopes = kinks.multiplier_range(instance)
        self._last_scale: tuple[Scale, Distance, float, Scale] | None = None

    def _system(self, task: Task) -> System:
        model, p, distance = self._instance.system, self._polyhedron, task.distance
        if distance.w.any():
            dual_term = _Softening(task, self._rows)
            G, lower, upper, kappa = self._G, self._lower.copy(), self._upper.copy(), self._kappa
            h = np.concatenate([model.h, p.b[p.m :]])
            h[self._rows] = dual_term.rhs
        else:
            dual_term, h, kappa = None, model.h, model.kappa
            G, lower, upper = model.G, model.lower.copy(), model.upper.copy()
        at = self._instance.kinks
        lower[model.N :][at], upper[model.N :][at] = self._slopes if task.phi else (0.0, 0.0)
        smooth, pull = (
            model.smooth if task.phi else None,
            Affine.diagonal(distance.e / task.c, task.x, task.g),
        )
        return System(
            p.n, pull, smooth, model.p * task.phi, G, h, kappa, lower, upper, model.cones, dual_term
        )

    def refine(self, task: Task, w: Array, scale: Scale, persist: bool = False) -> tuple[Array, float]:
        """The best answer that Newton steps reach from w, with its residual."""
        system, p = self._system(task), self._polyhedron
        w, scale = w[: system.size], self._own_scale(task, system, scale)
        point = system.at(system.project(w, scale.columns))
        if not point.is_finite:
            x = task.x + _INSIDE * (np.clip(w[: p.n], system.lower[: p.n], system.upper[: p.n]) - task.x)
            point = system.at(system.project(np.concatenate([x, w[p.n :]]), scale.columns))
        linear = self._linear[system.dual_term is None]
        search = _SubproblemSearch(system, scale, ACCURATE, self._clock, linear=linear)
        if point.is_finite:
            semismooth.run(search, point, scale, _MOST_STEPS, patience=2)
            if not search.is_finished:
                search.consider(point, scale)
            if persist and not search.is_finished and system.dual_term is None:
                attempt.run(search, point, scale, warm=False)
        found = w if search.best is None else search.best.point.w
        return np.concatenate([found, np.zeros(len(self._lower) - len(found))]), search.residual

    def _own_scale(self, task: Task, system: System, scale: Scale) -> Scale:
        """The subproblem's forces are the model's plus those of D, which grow as the step shrinks."""
        p, distance = self._polyhedron, task.distance
        if (last := self._last_scale) and last[0] is scale and last[1] is distance and last[2] == task.c:
            return last[3]
        sizes, energy, labels = (
            np.concatenate([of_model, of_bounds])[: system.size]
            for of_model, of_bounds in [
                (scale.columns, scale.rows[p.cols] / abs(p.coef)),
                (scale.objective, scale.objective[p.cols]),
                (scale.blocks.labels, scale.blocks.labels[p.cols]),
            ]
        )
        stiffness = (distance.e + p.squares.T @ distance.w) / task.c
        boost = max(1.0, float(np.median(stiffness / scale.metric[: p.n])))
        sizes[system.N :] *= boost
        self._last_scale = (
            scale,
            distance,
            task.c,
            Scale(sizes, boost * energy, Blocks(labels)).admissible(system),
        )
        return self._last_scale[3]


class _Softening:
    """What the multipliers of A's rows add to those rows' forces, and its derivative: minus the slacks."""

    def __init__(self, task: Task, rows: Array) -> None:
        self._task, self._rows, self._softness = task, rows, task.c / task.distance.w
        image = task.distance.polyhedron @ task.x
        self._is_far = task.slacks > _FAR * abs(image)  # such a row is written about x, to avoid cancellation
        self.rhs = np.where(self._is_far, image, task.distance.polyhedron.b)
        self._last: tuple[bytes, tuple[Array, Array]] | None = None  # a force and its Jacobian ask in turn

    def __call__(self, z: Array) -> tuple[Array, Array]:
        forces, task = z[self._rows], self._task
        if self._last is None or self._last[0] != forces.tobytes():
            slack, change, share = slack_after(task.slacks, self._softness * forces, task.distance.mu)
            value, slope = np.zeros((2, len(z)))
            value[self._rows], slope[self._rows] = (
                -np.where(self._is_far, change, slack),
                self._softness * share,
            )
            self._last = forces.tobytes(), (value, slope)
        return self._last[1]


class _SubproblemSearch(Search):
    """A subproblem only steers the method, so it is judged in natural units and needs no verdict."""

    def assess(self, point: Point, scale: Scale) -> Candidate:
        system, units = self.system, self.data_scale
        if not point.is_finite:
            return Candidate(point, np.inf, units)
        lengths = abs(point.w) + _FLOOR * units.columns
        terms = system.linearize(point.w).abs_matvec(lengths) + _FLOOR * units.rows
        terms += abs(np.concatenate([system.p, system.h]))
        terms[: system.n] += abs(point.F)
        gaps = np.where(point.kkt_residual > 0, point.w - system.lower, system.upper - point.w)
        errors = np.minimum(abs(point.kkt_residual) / terms, abs(gaps) / lengths)
        if system.cones:
            miss = abs(scaling.natural_residual(system, point, units))
            relative = miss * np.maximum(units.columns / lengths, units.rows / terms)
            errors = np.where(system.in_cones, np.minimum(relative, 1.0), errors)
        residual = float(errors.max())
        return Candidate(point, 0.0 if residual < _EXACT else residual, units)
