"""The stages that look for a certificate that C is empty, or that the problem has no solution."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.graph import TooDense
from cvxvi.autodiff.matrices import Array
from cvxvi.check import rays
from cvxvi.check.certificates import Relaxation
from cvxvi.driver.run import Run
from cvxvi.driver.state import Ending, Reason, State
from cvxvi.kkt.system import Point
from cvxvi.newton import farkas, semismooth
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class RaySettings:
    """How a ray is guessed from the drift of a run, or ruled out.

    Attributes:
        least_drift: A coordinate that has drifted this share of the largest drift belongs to the ray.
        distance: The scaled distance along the ray at which an F that levels off has reached its limit.
        newton_steps: The Newton steps that may show that no ray exists. One doubles the digits of a point.
    """

    least_drift: float = 1e-3
    distance: float = 1e9
    newton_steps: int = 2


SETTINGS = RaySettings()


def certify(run: Run, state: State) -> None:
    """End the run if a certificate is found. Nothing that an earlier call has tried is tried again."""
    feasible_set = run.feasible_set
    centre = feasible_set.centre
    if centre is not None and feasible_set.contains(centre):
        with contextlib.suppress(TooDense):
            ray = _find_ray(run, state, centre[: run.system.n])
            if ray is None:
                return
            # A point that lies far along a ray may only seem to be in C, so an empty C is ruled out first.
            state.ending = ray if feasible_set.certificate is None else _infeasible(feasible_set.certificate)
    elif feasible_set.certificate is not None:
        state.ending = _infeasible(feasible_set.certificate)


def certify_against_best(run: Run, state: State) -> None:
    """A point passes within a tolerance and a certificate holds to rounding, so a certificate prevails."""
    assert state.best is not None
    if run.options.uses_newton or not _has_accurate_neighbour(run, state.best):
        state.newton_point_to_probe = state.best.point
        certify(run, state)


def _has_accurate_neighbour(run: Run, best: Candidate) -> bool:
    """Whether Newton steps lead to a point that passes beside the data too, which rules out a ray.

    The method stops as soon as it passes, so it often misses that stricter test by a small factor. These
    steps cost far less than a search for a certificate. Their point is not used.
    """
    search = Search(run.system, run.data_scale, run.options.tol, run.clock)
    semismooth.run(search, best.point, best.scale, SETTINGS.newton_steps, patience=0)
    found = search.best
    return found is not None and max(found.residual, found.against_data) <= run.options.tol


def _infeasible(weights: Array) -> Ending:
    return Ending(Reason.INFEASIBLE, certificate=weights)


def _find_ray(run: Run, state: State, centre: Array) -> Ending | None:
    """Try the linear relaxation of the KKT conditions, and then the directions in which the run drifted."""
    if run.feasible_set.is_plainly_bounded:
        return None
    if not state.has_tried_relaxation:
        state.has_tried_relaxation = True
        run.monitor.say("Looking for a certificate that there is no solution")
        weights = farkas.find_certificate(Relaxation.of_conditions(run.system), run.clock).weights
        if weights is not None and weights[: run.system.n].any():
            return Ending(Reason.UNBOUNDED, certificate=weights)
    points = [state.iterate_to_probe, state.newton_point_to_probe]
    state.iterate_to_probe = None
    state.newton_point_to_probe = None
    for point in points:
        weights = None if point is None else _ray_along_drift(run, centre, point)
        if weights is not None:
            is_sampled = run.instance.tape.has_external_function
            premise = ", if F is monotone as it is at every sample" if is_sampled else ""
            return Ending(Reason.UNBOUNDED, premise, weights)
    return None


def _ray_along_drift(run: Run, centre: Array, point: Point) -> Array | None:
    """Seek a ray among the coordinates that have drifted from the centre to the point.

    The nonlinear terms, which intervals could not bound, are replaced by their values far along the drift.
    That only suggests the ray, which `rays.is_certificate_by_samples` then checks against the true F.
    """
    system = run.system
    if system.is_affine:
        return None
    n = system.n
    sizes = run.data_scale.columns[:n]
    drift = (point.x - centre) / sizes
    bound_ahead = np.where(drift > 0, system.upper[:n], system.lower[:n])
    drift[np.isfinite(bound_ahead)] = 0.0
    largest = abs(drift).max()
    if not 1 < largest < np.inf:
        return None
    on_ray = abs(drift) > SETTINGS.least_drift * largest
    far_point = np.where(on_ray, centre + drift * sizes * (SETTINGS.distance / largest), point.x)
    at_limit = rays.with_constant_maps(system, on_ray, lambda tape: np.where(on_ray, tape(far_point), 0.0))
    if at_limit is None or not np.isfinite(at_limit.p).all():
        return None
    relaxation = Relaxation.of_conditions(at_limit)
    relaxation.weight_lower[:n][~on_ray] = 0.0
    relaxation.weight_upper[:n][~on_ray] = 0.0
    weights = farkas.find_certificate(relaxation, run.clock).weights
    if weights is None or not rays.is_certificate_by_samples(system, centre, weights):
        return None
    return weights
