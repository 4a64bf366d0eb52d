"""Decides who solves each subproblem: the closed form, Newton steps from the last answer, or the backend."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxvi.adapter.solvers import SOLUTION_PRESENT, Call
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import StepRejected, TooLarge
from cvxvi.kkt.programs import require_memory_for_clarabel
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.closed_form import ClosedForm
from cvxvi.proximal.cvxpy_problem import CvxpyProblem, CvxpyProblems, Form
from cvxvi.proximal.distance import Polyhedron
from cvxvi.proximal.refinement import SETTINGS, Refined, Refinement
from cvxvi.proximal.subproblem import Subproblem
from cvxvi.result import BackendStatistics


class Prox:
    """Solves the subproblems of one run. Each answer is a vector (u, z) inside the model's box and cones.

    Attributes:
        count: The number of the method's subproblems so far.
        statistics: What the backend has done, or None before its first call.
        covered_failures: The answers that the refinement made from a failed call.
        error: The backend's last exception.
    """

    def __init__(self, instance: Instance, backend: Backend, problems: CvxpyProblems, clock: Clock) -> None:
        self.instance = instance
        self.count = 0
        self.statistics: BackendStatistics | None = None
        self.covered_failures = 0
        self.error: BaseException | None = None
        self._chosen_backend = backend
        self._problems = problems
        self._clock = clock
        self._last_answers: dict[tuple[bool, bool, bool], Array] = {}
        self._backend_residual = 0.0  # of the backend's last good answer, after refinement
        self._fitted: dict[Form, tuple[Scale, CvxpyProblem]] = {}

    @cached_property
    def polyhedron(self) -> Polyhedron:
        return Polyhedron(self.instance)

    def solve(self, subproblem: Subproblem, scale: Scale) -> Array:
        """Solve one of the method's subproblems. These are counted, and a named backend solves them all.

        Raises:
            StepRejected: If no usable answer is found. A smaller step may have one.
        """
        self._clock.check()
        self.count += 1
        return self._solve(subproblem, scale, is_auxiliary=False)

    def solve_auxiliary(self, subproblem: Subproblem, scale: Scale) -> Array:
        """Solve a projection that only supports the method, by the fastest route that `refine` allows."""
        self._clock.check()
        return self._solve(subproblem, scale, is_auxiliary=True)

    def _solve(self, subproblem: Subproblem, scale: Scale, is_auxiliary: bool) -> Array:
        if not np.isfinite(subproblem.g).all():
            raise StepRejected("F is not finite")
        backend, system = self._chosen_backend, self.instance.system
        may_bypass_backend = backend.refine and (is_auxiliary or not backend.named)
        if may_bypass_backend and self._closed_form is not None:
            return self._closed_form.solve(subproblem)
        kind = is_auxiliary, subproblem.includes_phi, subproblem.distance.reads_slacks
        w = None
        if may_bypass_backend:
            w = self._by_newton_steps(subproblem, scale, self._last_answers.get(kind), is_auxiliary)
        if w is None:
            w = self._by_backend(subproblem, scale, is_auxiliary)
        self._last_answers[kind] = w
        return system.project(w[: system.size], scale.admissible(system).columns)

    @cached_property
    def _closed_form(self) -> ClosedForm | None:
        return ClosedForm(self.instance) if ClosedForm.applies(self.instance, self.polyhedron) else None

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self.instance, self.polyhedron, self._clock)

    @cached_property
    def _backend(self) -> Backend:
        """The user's choice. If there is none and Clarabel would run out of memory, it is SCS."""
        backend = self._chosen_backend
        try:
            if backend.name == cp.CLARABEL:
                require_memory_for_clarabel(list(self.instance.system.cones))
        except TooLarge:
            if backend.named:
                raise
            return replace(backend, name=cp.SCS, options={})
        return backend

    def _by_newton_steps(
        self, subproblem: Subproblem, scale: Scale, start: Array | None, is_auxiliary: bool
    ) -> Array | None:
        """The answer, if Newton steps reach it from `start`. Only a projection can do without a start."""
        if start is None and not is_auxiliary:
            return None
        if start is None:
            start = np.pad(subproblem.x, (0, self._refinement.size - len(subproblem.x)))
        # On a degenerate subproblem, the backend's refined answer falls short of the tolerance too.
        tolerance = max(SETTINGS.tolerance, self._backend_residual)
        refined = self._refinement.refine(subproblem, start, scale, tolerance, globalised=is_auxiliary)
        return refined.w if refined.residual <= tolerance else None

    def _by_backend(self, subproblem: Subproblem, scale: Scale, is_auxiliary: bool) -> Array:
        """Call the backend with each set of options in turn, until an answer is good."""
        backend = self._backend
        problem = self._cvxpy_problem(subproblem, scale)
        if not is_auxiliary:
            self._problems.latest = problem
        problem.load(self.instance, subproblem)
        best = Refined(subproblem.x, np.inf, 0)
        is_best_from_failure = False
        for options in backend.attempts(self._clock, bool(self.instance.system.cones)):
            call = problem.problem.call(backend.name, {"ignore_dpp": not problem.uses_dpp, **options})
            statistics = self._record(call)
            self._clock.check()
            answer = problem.answer(self.instance, subproblem) if call.status in SOLUTION_PRESENT else None
            if answer is not None and backend.refine:
                refined = self._refine(subproblem, answer, scale)
                statistics.refinement_steps += refined.steps
                if refined.residual < best.residual:
                    best = refined
                    is_best_from_failure = not call.is_solved
            elif answer is not None and call.is_solved:
                return answer
            if best.residual < SETTINGS.good_residual:
                self._backend_residual = best.residual
                break
            self._clock.check()
        if best.residual > SETTINGS.usable_residual:
            if call.error is not None:
                raise StepRejected(f"{backend.name} failed on a subproblem ({call.error})")
            raise StepRejected(f"{backend.name} ended a subproblem as {call.status}, with no usable answer")
        if is_best_from_failure:
            self.covered_failures += 1
        return best.w

    def _refine(self, subproblem: Subproblem, answer: Array, scale: Scale) -> Refined:
        """Refine a backend's answer, which is accurate only relative to the model's largest block."""
        refined = self._refinement.refine(subproblem, answer, scale)
        if refined.residual < SETTINGS.good_residual or not np.ptp(scale.objective):
            return refined
        of_largest_block = scale.with_objective(np.full_like(scale.objective, scale.objective.max()))
        coarse = self._refinement.refine(subproblem, answer, of_largest_block)
        fine = self._refinement.refine(subproblem, coarse.w, scale)
        best = fine if fine.residual < refined.residual else refined
        return best._replace(steps=refined.steps + coarse.steps + fine.steps)

    def _cvxpy_problem(self, subproblem: Subproblem, scale: Scale) -> CvxpyProblem:
        self._backend.require_entropy(subproblem.distance.mu)
        form = Form.of(subproblem.distance, self._backend.cones)
        if form not in self._fitted or self._fitted[form][0] is not scale:
            self._fitted[form] = scale, self._problems.get(self.instance, self.polyhedron, scale, form)
        return self._fitted[form][1]

    def _record(self, call: Call) -> BackendStatistics:
        if self.statistics is None:
            self.statistics = BackendStatistics(self._backend.name)
        self.statistics.calls += 1
        self.statistics.iterations += call.iterations
        self.statistics.solve_time += call.seconds
        if not call.is_solved:
            self.statistics.failures += 1
        if call.error is not None:
            self.error = call.error
        return self.statistics

    def warning(self) -> str:
        """What to tell a user whose named backend failed on subproblems that the refinement then solved."""
        statistics = self.statistics
        if statistics is None or not (self.covered_failures and self._chosen_backend.named):
            return ""
        return (
            f"{statistics.name} failed in {statistics.failures} of its {statistics.calls} calls. The "
            f"refinement solved {self.covered_failures} subproblems in its place, so the iterates are "
            "unaffected. Check solver_opts, or pass refine=False to see what the backend does alone."
        )
