"""The phase that looks for a certificate that C is empty, or that the problem has no solution."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np

from cvxvi.autodiff.graph import TooDense
from cvxvi.autodiff.matrices import Array
from cvxvi.check import rays
from cvxvi.check.certificates import Relaxation, is_certificate
from cvxvi.driver.state import Ending, Reason, Run, State
from cvxvi.kkt.system import Point
from cvxvi.newton import farkas

_RUNNING = 1e-3  # a coordinate that has drifted this share of the most is taken to be running off
_FAR = 1e9  # in natural units: where a force that levels off has reached its limit


def certify(run: Run, state: State) -> State:
    centre = run.feasible_set.centre
    has_centre = centre is not None and run.feasible_set.contains(centre)
    ending = _ray(run, state, centre) if centre is not None and has_centre else None
    # A ray needs a point of C, and one that lies far along the ray may only seem to keep the constraints.
    if (ending is not None or not has_centre) and (weights := run.feasible_set.certificate) is not None:
        ending = Ending(Reason.EMPTY, certificate=weights)
    return replace(state, ending=ending, certificate_is_due=False, has_sought_proof=True)


def is_in_doubt(run: Run, state: State) -> bool:
    """Whether the best point passes only beside terms that outweigh its data, as far along a ray."""
    return state.best is not None and state.best.against_data > run.options.tol and not state.has_doubted


def doubt(run: Run, state: State) -> State:
    """A point passes within a tolerance and a certificate to rounding, so the certificate prevails."""
    assert state.best is not None
    return certify(run, replace(state, last_point=state.best.point, has_doubted=True))


def _ray(run: Run, state: State, centre: Array) -> Ending | None:
    n = run.system.n
    if run.feasible_set.is_plainly_bounded:
        return None
    with contextlib.suppress(TooDense):
        if not state.has_sought_proof:
            run.monitor.say("Looking for a certificate that there is no solution")
            relaxation = Relaxation.of_conditions(run.system)
            weights = farkas.least_violation(
                relaxation, partial(is_certificate, relaxation), run.clock
            ).weights
            if weights is not None and weights[:n].any():
                return Ending(Reason.RAY, certificate=weights)
        for latest in (None if state.method is None else state.method.point, state.last_point):
            if latest is not None and (weights := _sampled_ray(run, centre[:n], latest)) is not None:
                return Ending(Reason.RAY, _premise(run, weights), weights)
    return None


def _sampled_ray(run: Run, centre: Array, latest: Point) -> Array | None:
    """Freeze the maps that intervals cannot bound at their values far along the run's drift."""
    system, n, sizes = run.system, run.system.n, run.data_scale.columns[: run.system.n]
    drift = (latest.x - centre) / sizes
    drift[np.isfinite(np.where(drift > 0, system.upper[:n], system.lower[:n]))] = 0.0
    if system.is_affine or not 1 < (most := abs(drift).max()) < np.inf:
        return None
    running = abs(drift) > _RUNNING * most
    far = np.where(running, centre + drift * sizes * (_FAR / most), latest.x)
    frozen = rays.frozen(system, running, lambda tape: np.where(running, tape(far), 0.0))
    if frozen is None or not np.isfinite(frozen.p).all():
        return None
    relaxation = Relaxation.of_conditions(frozen)
    relaxation.least[:n][~running] = relaxation.most[:n][~running] = 0.0
    weights = farkas.least_violation(relaxation, partial(is_certificate, relaxation), run.clock).weights
    return weights if weights is not None and rays.supports(system, centre, weights) else None


def _premise(run: Run, weights: Array) -> str:
    return ", if F is monotone as it is at every sample" if run.instance.tape.has_external_function else ""
