"""Certificates for maps that interval arithmetic cannot bound: a `cvxvi.function`, and phi's gradient.

If a map M is monotone, ⟨M(x + td), d⟩ does not fall as t grows, so its limit bounds it from above. That limit
is estimated from samples along the ray. With it in place of the map, `is_certificate` decides as usual.
Phi's gradient is monotone by the DCP rules. A `cvxvi.function` must look monotone at every sample, which is
evidence and not proof.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.check.certificates import Relaxation, is_certificate
from cvxvi.check.term_sizes import tapes
from cvxvi.kkt.system import System
from cvxvi.tolerances import UNDERFLOW


@dataclass(frozen=True)
class SamplingSettings:
    samples_per_decade: int = 12  # so that neighbouring steps differ by a fifth
    # The steps along a ray run between these powers of ten, in the ray's largest entry.
    first_decade: int = -15
    last_decade: int = 30
    last_decade_if_oblique: int = 9  # farther along a ray that follows no axis, the rounding of x moves F
    # A `cvxvi.function` is sampled on parallel rays. Their origins are this far from the point of C, relative
    # to its size.
    spreads: tuple[float, ...] = (0.0, 0.1, 1.0, 10.0, 1e3)
    monotonicity_pairs: int = 100  # of random points, at which a `cvxvi.function` must look monotone
    tolerance: float = 1e-6  # the share of its terms by which rounding may change an inner product


SETTINGS = SamplingSettings()


def with_constant_maps(system: System, is_moving: Array, value_of: Callable[[Tape], Array]) -> System | None:
    """The system with the constant `value_of(tape)` in place of each map that has to be sampled, if any has.

    Only the entries of x that move along the ray matter. If F has a nonlinear formula in one of them, it is
    left to interval arithmetic, because it could have a root between two samples.
    """
    F, *gradients = tapes(system)
    is_external = F.is_external[is_moving]
    has_nonlinear_formula = F.is_nonlinear[is_moving] & ~is_external
    p = system.p.copy()
    result = system
    if is_external.any() and not has_nonlinear_formula.any():
        p[: system.n] += value_of(F)
        result = replace(result, F=system.constraints_only().F)
    if gradients and gradients[0].is_nonlinear[is_moving].any():
        p[: system.n] += value_of(gradients[0])
        result = replace(result, smooth=None)
    return None if result is system else replace(result, p=p)


def is_certificate_by_samples(system: System, start: Array, weights: Array) -> bool:
    """Whether the weights are a certificate when each sampled map is replaced by its limit from `start`."""
    direction = weights[: system.n]
    if not direction.any() or not _looks_monotone(system, start):
        return False

    def constant_with_same_limit(tape: Tape) -> Array:
        return direction / (direction @ direction) * _highest_limit(system, tape, start, direction)

    at_limit = with_constant_maps(system, direction != 0, constant_with_same_limit)
    if at_limit is None or not np.isfinite(at_limit.p).all():
        return False
    return is_certificate(Relaxation.of_conditions(at_limit), weights)


def _highest_limit(system: System, tape: Tape, start: Array, direction: Array) -> float:
    """The highest limit of ⟨tape(x), direction⟩ along a few parallel rays. It is ∞ if one shows no limit."""
    rng = np.random.default_rng(0)
    is_moving = direction != 0
    last_decade = SETTINGS.last_decade if is_moving.sum() == 1 else SETTINGS.last_decade_if_oblique
    count = (last_decade - SETTINGS.first_decade) * SETTINGS.samples_per_decade
    steps = np.logspace(SETTINGS.first_decade, last_decade, count) / abs(direction).max()
    spreads = SETTINGS.spreads if tape.is_external.any() else (0.0,)
    limits = []
    for spread in spreads:
        origin = _random_point(system, start, spread, rng)
        values = np.array(
            [tape(_clip_to_box(system, origin + step * direction))[is_moving] for step in steps]
        )
        products = values @ direction[is_moving]
        rounding = SETTINGS.tolerance * abs(values) @ abs(direction[is_moving]) + UNDERFLOW
        never_falls = np.all(np.diff(products) >= -rounding[1:])
        has_converged = products[-1] - products[-SETTINGS.samples_per_decade] <= rounding[-1]
        if not (never_falls and has_converged):
            return np.inf
        limits.append(products[-1] + rounding[-1])
    return max(limits)


def _looks_monotone(system: System, start: Array) -> bool:
    """Whether ⟨F(a) - F(b), a - b⟩ >= 0 at random pairs. Only an F with a `cvxvi.function` is tested."""
    F = tapes(system)[0]
    if not F.is_external.any():
        return True
    rng = np.random.default_rng(0)
    widest = max(SETTINGS.spreads)
    for spread in np.geomspace(1 / widest, widest, SETTINGS.monotonicity_pairs):
        a = _random_point(system, start, spread, rng)
        b = _random_point(system, start, spread, rng)
        F_a = F(a)
        F_b = F(b)
        if (F_a - F_b) @ (a - b) < -SETTINGS.tolerance * (abs(F_a) + abs(F_b)) @ abs(a - b):
            return False
    return True


def _random_point(system: System, centre: Array, spread: float, rng: np.random.Generator) -> Array:
    return _clip_to_box(system, centre + spread * (1 + abs(centre)) * rng.normal(size=len(centre)))


def _clip_to_box(system: System, x: Array) -> Array:
    return np.clip(x, system.lower[: system.n], system.upper[: system.n])
