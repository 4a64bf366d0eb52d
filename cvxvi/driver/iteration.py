"""The phases that open a run and take one iteration of the paper's method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.driver.state import INACCURATE, Ending, Method, Reason, Run, State
from cvxvi.errors import Breakdown, StepRejected
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.proximal.method import Step
from cvxvi.proximal.oracle import ModelOracle

STOPPED = Ending(Reason.LIMIT, "The callback stopped the run")

_FIRST_REVIEW = 5  # iterations. Reviews then come twice as far apart each time, so they cost a bounded share
_FIRST_CERTIFICATE = 10  # iterations, before which the method alone has shown no drift
_LAST_NEW_UNITS = 3000  # iterations. The convergence proof applies to the rest of the run
# In the logarithms of the metric: more than an adaptive step makes up for.
_UNEVEN_SHIFT, _EVEN_SHIFT = 2.0, 6.0
_MOVED = 0.2  # a change in x of this share renews the Jacobian behind the residual's estimate
_STALE = 10  # iterations after which it is renewed anyway, since a slope may jump
_GAIN = 0.95  # a residual below this share of the last one is progress
_PATIENCE = 200  # iterations without progress, beyond as many again as it took to get there
_MOST_UNMOVED = 20  # iterations, in which an adaptive step has grown a million times
_DIVERGED = 1e60  # in natural units: beyond any solution that could be checked, and short of overflow
_FAR = 1e8  # in natural units. An F that is not finite out here has overflowed


def begin(run: Run, state: State) -> State:
    """Record the start. Newton steps need no point of C, so while they come first none is sought."""
    options, start = run.options, run.start
    if run.instance.conflict:
        return replace(state, ending=Ending(Reason.EMPTY))
    newton_first = options.accelerate and not options.backend.named and options.max_iters > 0
    point = start.rough if newton_first and start.rough is not None else start.feasible
    candidate = run.glance(point) if newton_first else run.assess(point)
    is_in_C = candidate.residual <= options.tol or run.feasible_set.contains(
        candidate.point.w[: run.system.N]
    )

    def shown() -> Array:
        return point.x if start.in_C is None or point is not start.rough else start.in_C[: len(point.x)]

    stop = run.monitor.record(candidate.residual, 0.0, "start", shown)
    return replace(
        state,
        best=_unless_rough(run, candidate, point) if is_in_C else None,
        newton_is_due=newton_first and candidate.residual > 0,
        next_review=1 if options.backend.named else _FIRST_REVIEW,
        ending=STOPPED if stop else None,
    )


def iterate(run: Run, state: State) -> State:
    options, method = run.options, state.method or _first(run)
    try:
        step = next(method.steps)
    except StepRejected:
        if abs(method.point.w / run.data_scale.columns).max() > _FAR:
            raise Breakdown("the iterates diverged") from None
        raise
    point = run.system.at(np.concatenate([step.x, step.full[len(step.x) :]]), step.F)
    method, iterations = _advanced(run, method, point, state.iterations), state.iterations + 1
    candidate = _assess(run, method, step)
    stop = run.monitor.record(
        candidate.residual, step.c, type(options.method).__name__.lower(), lambda: candidate.point.x
    )
    state = replace(state, method=method, iterations=iterations, best=run.better(state.best, candidate))
    if state.residual < _GAIN * state.last_gain[0]:
        state = replace(state, last_gain=(state.residual, iterations))
    if stop:
        return replace(state, ending=STOPPED)
    if state.residual <= options.tol:  # a few Newton steps add the last digits
        return replace(state, newton_is_due=options.accelerate and state.residual > 0)
    if failure := _failure(run, state, method):
        return replace(state, failure=failure, certificate_is_due=True, newton_is_due=options.accelerate)
    return _review(run, state, method) if iterations >= state.next_review else state


def _first(run: Run) -> Method:
    point = run.start.feasible
    return _restarted(run, point, scaling.from_point(run.system, point, run.data_scale), 0)


def _restarted(run: Run, point: Point, units: Scale, iterations: int) -> Method:
    oracle = ModelOracle(run.prox, run.F, units, run.clock)
    steps = run.options.method._iterates(oracle, point.x, point.F, iterations)
    return Method(steps, point, units, run.system.linearize(point.w), units, point.x)


def _advanced(run: Run, method: Method, point: Point, iterations: int) -> Method:
    """A Jacobian can cost many iterations, so it is renewed after a move, and no more often than that."""
    unmoved = method.unmoved + 1 if np.array_equal(point.x, method.point.x) else 0
    method = replace(method, point=point, unmoved=unmoved)
    has_moved = np.any(abs(point.x - method.linearized_at) > _MOVED * abs(point.x))
    if not point.is_finite or iterations % (run.F.jacobian_cost * (1 if has_moved else _STALE)):
        return method
    K, scale = run.system.linearize(point.w), scaling.from_point(run.system, point, run.data_scale)
    return replace(method, K=K, scale=scale, linearized_at=point.x)


def _assess(run: Run, method: Method, step: Step) -> Candidate:
    """The iterate as a candidate, or the step's trial point if that solves the problem."""
    tol = run.options.tol
    candidate = round_to_candidate(run.system, method.point, method.scale, run.data_scale, tol, method.K)
    if step.trial is not None and candidate.residual > tol:
        trial = round_to_candidate(
            run.system, run.system.at(step.trial.full), method.scale, run.data_scale, tol, method.K
        )
        if trial.residual <= tol:
            return trial
    return _unless_rough(run, candidate, method.point)


def _unless_rough(run: Run, candidate: Candidate, point: Point) -> Candidate:
    """Short of a solution, x stays the method's own. Rounding it could take it out of C."""
    if candidate.residual <= run.options.tol or candidate.point.F is point.F:
        return candidate
    return replace(candidate, point=point)


def _failure(run: Run, state: State, method: Method) -> str:
    if not abs(method.point.w / run.data_scale.columns).max() < _DIVERGED:
        return "the iterates diverged"
    residual, gained_at = state.last_gain
    is_idle = residual < INACCURATE and state.iterations > 2 * gained_at + _PATIENCE
    return "progress stalled" if is_idle or method.unmoved > _MOST_UNMOVED else ""


def _review(run: Run, state: State, method: Method) -> State:
    """Call for Newton steps and a certificate, and take up new units if the iterates outgrew the old."""
    if run.options.method._adaptive and state.iterations < _LAST_NEW_UNITS:
        shift = np.log(method.scale.metric / method.units.metric)[: run.system.n]
        if np.ptp(shift) > _UNEVEN_SHIFT or abs(shift).max() > _EVEN_SHIFT:
            method = _restarted(run, method.point, method.scale, state.iterations)
    return replace(
        state,
        method=method,
        next_review=2 * state.next_review + 3,
        newton_is_due=run.options.accelerate,
        certificate_is_due=state.iterations > _FIRST_CERTIFICATE and state.residual > INACCURATE,
    )
