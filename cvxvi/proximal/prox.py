"""Solves proximal subproblems by the fastest route that the user's choice of backend allows."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import StepRejected
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.closed_form import ClosedForm
from cvxvi.proximal.distance import Polyhedron
from cvxvi.proximal.refinement import ACCURATE, Conditions
from cvxvi.proximal.subproblem import Subproblem
from cvxvi.proximal.task import Task

_USABLE = 1e-4  # the residual at which an answer that cannot be refined still steers the method
_GOOD = 1e-7  # the residual below which the backend is not asked again with tighter options


class SubproblemCache:
    """Keeps the CVXPY problem from one solve to the next."""

    def __init__(self) -> None:
        self.current: Subproblem | None = None

    def get(self, instance: Instance, polyhedron: Polyhedron, scale: Scale) -> Subproblem:
        scale = scale.uniform()
        if self.current is None or not self.current.fits(instance, scale):
            self.current = Subproblem(instance, polyhedron, scale.admissible(instance.system))
        return self.current


class Prox:
    """`count` is the number of subproblems solved, and `fault` the backend's last exception."""

    def __init__(self, instance: Instance, backend: Backend, cache: SubproblemCache, clock: Clock) -> None:
        self.instance, self.backend, self._cache, self._clock = instance, backend, cache, clock
        self.count = 0
        self.fault: BaseException | None = None
        self._last: dict[tuple[bool, bool], Array] = {}
        self._fitted: tuple[Scale, Subproblem] | None = None

    @cached_property
    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.instance)

    @cached_property
    def _closed_form(self) -> ClosedForm | None:
        applies = ClosedForm.applies(self.instance, self.polyhedron)
        return ClosedForm(self.instance, self.polyhedron) if applies else None

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.instance, self.polyhedron, self._clock)

    def __call__(self, task: Task, scale: Scale, projection: bool = False) -> Array:
        """The answer (u, z), inside the bounds. A named backend solves every task but the projections.

        Raises:
            StepRejected: If no usable answer is found. A smaller step may have one.
        """
        self._clock.check()
        if not np.isfinite(task.g).all():
            raise StepRejected("F is not finite")
        self.count += not projection
        system, free_choice = self.instance.system, projection or not self.backend.named
        if free_choice and self._closed_form is not None:
            return self._closed_form.solve(task)
        key, residual = (projection, task.phi), np.inf
        if free_choice and (projection or key in self._last):
            start = self._last.get(
                key, np.pad(task.x, (0, system.size + len(self.polyhedron.cols) - system.n))
            )
            w, residual = self._conditions.refine(task, start, scale, persist=projection)
        if residual > ACCURATE:
            w = self._through_backend(task, scale)
        self._last[key] = w
        return system.project(w[: system.size], scale.admissible(system).columns)

    def _through_backend(self, task: Task, scale: Scale) -> Array:
        if self._fitted is None or self._fitted[0] is not scale:
            self._fitted = scale, self._cache.get(self.instance, self.polyhedron, scale)
        subproblem = self._fitted[1]
        best, least, reason = None, np.inf, ""
        for options in self.backend.attempts(self._clock):
            try:
                answer = subproblem.solve(self.instance, task, self.backend.name, options)
            except cp.SolverError as error:
                answer, self.fault, reason = None, error, f"failed on a subproblem ({error})"
            else:
                reason = f"ended a subproblem as {subproblem.problem.status}, with no usable answer"
            self._clock.check()
            if answer is not None:
                w, residual = self._conditions.refine(task, answer, scale)
                if residual < least:
                    best, least = w, residual
            if least < _GOOD:
                break
            self._clock.check()
        if best is None or least > _USABLE:
            raise StepRejected(f"{self.backend.name} {reason}")
        return best
