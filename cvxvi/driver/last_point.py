"""The point that a run returns when none has passed, with a residual that is true of it.

The history gives an iterate the residual of its rounding, in which the nearly active bounds are made exact.
The iterate itself may have a residual near 1, if only because an entry of 1e-9 should be 0. And its rounding
may lie outside C. So this module looks for a point of C that has about the residual in the history.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from cvxvi.check import optimality
from cvxvi.clock import TimeLimitReached
from cvxvi.driver.run import Run
from cvxvi.errors import StepRejected
from cvxvi.kkt.system import Point
from cvxvi.newton.candidate import Candidate
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.cvxpy_problem import CvxpyProblems
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.subproblem import Subproblem

_AGREEMENT = 2.0  # a point is returned as it is if its residual is within this factor of the history's


def point_of_C(run: Run, best: Candidate | None) -> Candidate | None:
    """The best point if it lies in C. Otherwise its projection, or the start's, or the centre of C."""
    if best is not None and run.is_in_C(best.point):
        return best
    system = run.system
    feasible_set = run.feasible_set
    x = run.guess.x if best is None else best.point.x
    u = None
    if not np.isnan(x).any():
        with contextlib.suppress(TimeLimitReached):
            u = feasible_set.nearest(x)
    with contextlib.suppress(TimeLimitReached):
        if u is None or not feasible_set.contains(u):
            u = feasible_set.centre
        if u is None or not feasible_set.contains(u):
            return None
        multipliers = np.zeros(system.size - system.N) if best is None else best.point.w[system.N :]
        point = system.at(np.clip(np.concatenate([u, multipliers]), system.lower, system.upper))
        if best is not None:
            return replace(best, point=point)
        if run.F.jacobian_cost > 1:  # there is no time for a Jacobian by differences
            return Candidate(point, np.inf, feasible_set.scale)
        return replace(run.assess(point), point=point)
    return None


def with_true_residual(run: Run, best: Candidate) -> Candidate:
    """The point, or a neighbour in C with a much smaller residual. It is infinite if the time is up."""
    measured = replace(best, residual=np.inf, errors=None)
    if best.residual == np.inf:
        return measured
    with contextlib.suppress(TimeLimitReached, StepRejected, MemoryError):
        run.clock.check()
        measured = _measure(run, best, best.point)
        if measured.residual <= _AGREEMENT * best.residual:
            return measured
        rounded = run.assess(best.point)
        if not run.is_in_C(rounded.point):
            rounded = _moved_into_C(run, rounded)
        # Only the closing stages may accept a point that passes beside its own terms but not beside the data.
        needs_ray_check = rounded.residual <= run.options.tol < rounded.against_data
        if rounded.residual < measured.residual and run.is_in_C(rounded.point) and not needs_ray_check:
            return rounded
    return measured


def _measure(run: Run, near: Candidate, point: Point) -> Candidate:
    return Candidate.of(point, optimality.errors(run.system, point), near.scale)


def _moved_into_C(run: Run, rounded: Candidate) -> Candidate:
    """Restore the constraints that rounding has broken, and keep the active set.

    This is a proximal step whose linear term is F less the error in each entry's optimality condition. So x
    would be its exact answer if x met the constraints, and it moves only as far as they require.
    """
    system = run.system
    n = system.n
    point = rounded.point
    errors = np.where(system.active_bounds(point), 0.0, point.kkt_residual)[:n]
    prox = Prox(run.instance, Backend(), CvxpyProblems(), run.clock)
    distance = Distance.euclidean(prox.polyhedron, rounded.scale.metric[:n])
    moved = system.at(
        prox.solve_auxiliary(Subproblem(point.x, point.F - errors, 1.0, distance), rounded.scale)
    )
    rounded_again = run.assess(moved)
    return rounded_again if run.is_in_C(rounded_again.point) else _measure(run, rounded, moved)
