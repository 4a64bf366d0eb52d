"""The stages that try to finish with Newton steps. They never change the method's own iterates."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cvxvi.driver.run import Run
from cvxvi.driver.state import STOPPED_BY_CALLBACK, State
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.newton import attempt, fischer_burmeister, multipliers, semismooth, starts
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search

_POLISHING_STEPS = 4  # from a point that passes, quadratic convergence needs no more


@contextmanager
def newton_search(run: Run, state: State, data_scale: Scale | None = None) -> Iterator[Search]:
    """A new search for one stage. When the stage ends, its best point replaces the run's if it is better."""
    run.monitor.say(state.stage)
    search = Search(
        run.system, data_scale or run.data_scale, run.options.tol, run.clock, run.monitor.count_newton_step
    )
    yield search
    state.newton_point_to_probe = search.last_point or state.newton_point_to_probe
    _keep_if_better(run, state, search.best)


def from_given_start(run: Run, state: State) -> None:
    """Start from x0 or the last solution. Multipliers that are not known are estimated first."""
    with newton_search(run, state) as search:
        if run.start.has_multipliers:
            search.linear = run.cache.linear_solver(run.instance)
        point = run.start.clipped or run.start.feasible
        scale = run.scale_at(point)
        if not run.start.has_multipliers and run.system.size > run.system.n:
            point = multipliers.estimate(search, point, scale)
            scale = search.consider(point, scaling.from_point(run.system, point, scale)).scale
        attempt.run(search, point, scale, warm=True)


def from_iterate(run: Run, state: State) -> None:
    assert state.method is not None
    with newton_search(run, state) as search:
        attempt.run(search, state.method.point, run.scale_at(state.method.point), warm=True)


def from_default_start(run: Run, state: State) -> None:
    with newton_search(run, state) as search:
        attempt.run(search, run.start.origin, run.data_scale, warm=False)


def from_corner(run: Run, state: State) -> None:
    """Start from the point within the bounds that is nearest to zero.

    The default start lies one unit inside the bounds, which spoils the scaling if the solution is far smaller
    than that. Here the data alone set the scaling.
    """
    system = run.system
    corner = system.at(np.clip(0.0, system.lower, system.upper))
    scale = scaling.from_data(system, corner)
    with newton_search(run, state, scale) as search:
        attempt.run(search, corner, scale, warm=False)


def by_fallback_methods(run: Run, state: State) -> None:
    with newton_search(run, state) as search:
        attempt.fallback_methods(search, run.start.origin, run.data_scale)


def regularised_from_given_start(run: Run, state: State) -> None:
    with newton_search(run, state) as search:
        point = run.start.clipped or run.start.feasible
        fischer_burmeister.run(search, point, run.data_scale, regularised=True)


def from_restarts(run: Run, state: State) -> None:
    with newton_search(run, state) as search:
        for point in starts.restarts(run.system, seed=0):
            attempt.run(search, point, scaling.from_data(run.system, point), warm=True)
            if search.is_finished:
                return


def polish(run: Run, state: State) -> None:
    """Take a few semismooth steps from a point that passes, and stop at the first that gains nothing."""
    assert state.best is not None
    with newton_search(run, state) as search:
        search.best = state.best
        semismooth.run(search, state.best.point, state.best.scale, _POLISHING_STEPS, patience=0)


def _keep_if_better(run: Run, state: State, found: Candidate | None) -> None:
    objection = _objection_to(run, state, found)
    if found is None or objection:
        run.monitor.say(f"Newton point dropped: {objection}")
        return
    if found.residual <= run.options.tol:
        run.monitor.say("Newton point kept: it solves the problem")
    else:
        run.monitor.say("Newton point kept: it is the best point of C so far")
    state.best = found
    state.best_record = len(run.monitor.history)
    if run.monitor.record(found.residual, 0.0, "newton", lambda: found.point.x):
        state.ending = STOPPED_BY_CALLBACK


def _objection_to(run: Run, state: State, found: Candidate | None) -> str:
    """Why the point does not replace the best so far. Empty if it does."""
    if found is None:
        return "the steps came near no solution"
    is_tie = found.residual == state.residual and found.residual < 1  # the merit ranks residuals of 1
    if is_tie or not run.is_improvement(found, state.best):
        return f"its residual {found.residual:.1e} is no gain"
    if found.residual > run.options.tol and not run.is_in_C(found.point):
        return "it lies outside C"
    return ""
