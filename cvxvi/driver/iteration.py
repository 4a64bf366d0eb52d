"""The stages that record the start and that run the proximal method, such as Algorithm 2.4 or 3.1."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.driver import stalling
from cvxvi.driver.run import Run
from cvxvi.driver.state import STOPPED_BY_CALLBACK, Ending, MethodState, Reason, State
from cvxvi.errors import Breakdown, StepRejected
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.proximal.steps import Step, is_adaptive, name_of, steps


@dataclass(frozen=True)
class IterationSettings:
    """When the method's rounds end, when it is rescaled, and when its Jacobian is renewed."""

    # A round that ends at iteration k is followed by one that ends at 2k + 3, so that the stages between the
    # rounds take a bounded share of the time.
    first_round: int = 5
    last_rescaling: int = 3000  # The convergence proof applies to the iterations after this one.
    # An adaptive step makes up for a drift of the metric's logarithms, unless they spread by more than the
    # first of these, or one moves by more than the second.
    uneven_drift: float = 2.0
    even_drift: float = 6.0
    large_move: float = 0.2  # A relative change of this size in an entry of x renews the Jacobian.
    jacobian_lifetime: int = 10  # So do this many iterations, since a derivative may jump.


SETTINGS = IterationSettings()


def record_start(run: Run, state: State) -> None:
    """Measure the start. Newton steps need no point of C, so none is sought while they come first."""
    options = run.options
    start = run.start
    if run.instance.conflict:  # Two bounds cross, or a row reads 0 <= -1. That is its own certificate.
        state.ending = Ending(Reason.INFEASIBLE)
        return
    newton_comes_first = options.uses_newton and not options.backend.named
    if newton_comes_first:
        point = start.clipped or start.feasible
        candidate = run.assess_quickly(point)
    else:
        point = start.feasible
        candidate = run.assess(point)
    u = candidate.point.w[: run.system.N]
    if candidate.residual <= options.tol or run.feasible_set.contains(u, quick=newton_comes_first):
        state.best = _unrounded_unless_solved(run, candidate, point)
    state.round_end = 1 if options.backend.named else SETTINGS.first_round

    def x_for_callback() -> Array:
        if point is start.clipped and start.in_C is not None:
            return start.in_C[: run.system.n]
        return point.x

    if run.monitor.record(candidate.residual, 0.0, "start", x_for_callback):
        state.ending = STOPPED_BY_CALLBACK


def run_round(run: Run, state: State) -> None:
    """Run one round of the method. It ends early at a limit, or when a point passes."""
    options = run.options
    while state.iterations < state.round_end:
        if state.iterations >= options.max_iters:
            message = f"The limit of {options.max_iters} iterations was reached"
            state.ending = Ending(Reason.ITERATION_LIMIT, message)
            return
        run.clock.check()
        _iterate(run, state)
        if state.ending is not None or state.residual <= options.tol:
            return
    state.round_end = 2 * state.round_end + 3
    _rescale_if_outgrown(run, state)


def _iterate(run: Run, state: State) -> None:
    """Take one iteration, and keep its point if it is the best so far."""
    if state.method is None:
        start = run.start.feasible
        state.method = _start_method(run, start, run.scale_at(start), state.iterations)
    method = state.method
    try:
        step = next(method.steps)
    except StopIteration:
        message = f"The method {name_of(run.options.method)} ended after {state.iterations} iterations"
        state.ending = Ending(Reason.ITERATION_LIMIT, message)
        return
    except StepRejected:
        if stalling.scaled_size(run, method.point) > stalling.SETTINGS.far:
            raise Breakdown("the iterates diverged") from None
        raise
    previous = method.point
    point = run.system.at(step.w, step.F)
    _move_to(run, method, point, state.iterations)
    candidate = _assess_step(run, method, step)
    state.iterations += 1
    state.iterate_to_probe = point
    if run.is_improvement(candidate, state.best):
        state.best = candidate
        state.best_record = len(run.monitor.history)
    x = candidate.point.x if candidate.residual <= run.options.tol else step.x
    if run.monitor.record(candidate.residual, step.c, step.kind, lambda: x):
        state.ending = STOPPED_BY_CALLBACK
    elif state.residual > run.options.tol:
        stalling.observe_iterate(run, state, point, previous)


def _start_method(run: Run, point: Point, scale: Scale, iterations: int) -> MethodState:
    options = run.options
    iterates = steps(
        options.method,
        run.prox,
        run.F,
        point,
        scale,
        run.clock,
        first_iteration=iterations,
        extrapolates=options.uses_anderson,
    )
    K = run.system.linearize(point.w)
    return MethodState(iterates, point, step_scale=scale, K=K, scale=scale, linearized_at=point.x)


def _move_to(run: Run, method: MethodState, point: Point, iterations: int) -> None:
    """Make the point the last iterate. A Jacobian that costs m values of F serves at least m iterations."""
    method.point = point
    period = run.F.jacobian_cost
    has_moved = np.any(abs(point.x - method.linearized_at) > SETTINGS.large_move * abs(point.x))
    if not has_moved:
        period *= SETTINGS.jacobian_lifetime
    if point.is_finite and iterations % period == 0:
        method.K = run.system.linearize(point.w)
        method.scale = run.scale_at(point)
        method.linearized_at = point.x


def _assess_step(run: Run, method: MethodState, step: Step) -> Candidate:
    """The iterate as a candidate, or the step's trial point if only that passes."""
    tol = run.options.tol

    def assess(point: Point) -> Candidate:
        return round_to_candidate(run.system, point, method.scale, run.data_scale, tol, method.K)

    candidate = assess(method.point)
    if step.trial is not None and candidate.residual > tol:
        trial = assess(run.system.at(step.trial))
        if trial.residual <= tol:
            return trial
    return _unrounded_unless_solved(run, candidate, method.point)


def _unrounded_unless_solved(run: Run, candidate: Candidate, point: Point) -> Candidate:
    """Short of a solution, x stays the method's own, since rounding it could take it out of C.

    The residual is still the rounded point's. `last_point.py` reconciles the two if the run ends here.
    """
    if candidate.residual <= run.options.tol or np.array_equal(candidate.point.x, point.x):
        return candidate
    return replace(candidate, point=point)


def _rescale_if_outgrown(run: Run, state: State) -> None:
    """Restart an adaptive method at its last iterate if the scaling there is far from the one it uses."""
    method = state.method
    if method is None or not is_adaptive(run.options.method) or state.iterations >= SETTINGS.last_rescaling:
        return
    drift = np.log(method.scale.metric / method.step_scale.metric)[: run.system.n]
    if np.ptp(drift) > SETTINGS.uneven_drift or abs(drift).max() > SETTINGS.even_drift:
        state.method = _start_method(run, method.point, method.scale, state.iterations)
