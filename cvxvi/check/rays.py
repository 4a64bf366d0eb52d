"""Evidence for a ray where interval arithmetic cannot bound the force: in outside functions, and in phi."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.autodiff.terms import UNDERFLOW, terms_of
from cvxvi.check.certificates import Relaxation, is_certificate
from cvxvi.check.term_sizes import tapes
from cvxvi.kkt.system import System

_PER_DECADE = 12  # samples of a ray, so neighbours differ by a fifth
_NEAREST, _FARTHEST = -15, 30  # decades of the ray's largest entry
_FARTHEST_ASLANT = 9  # farther along a ray that follows no axis, the rounding of x itself moves F
_SPREADS = (0.0, 0.1, 1.0, 10.0, 1e3)  # of the rays' starts, relative to the point of C
_PAIRS = 100  # of random points at which an outside function must look monotone
_DOUBT = 1e-6  # the share of its terms by which a slope may waver through rounding, and still have settled


def frozen(system: System, moving: Array, value_of: Callable[[Tape], Array]) -> System | None:
    """The system with a constant for each map that is monotone or opaque in the moving entries, if there is
    one.

    Any other nonlinear term can hide a root between two samples, so it is left to interval arithmetic.
    """
    (F, *smooth), p, result = tapes(system), system.p.copy(), system
    if terms_of(F).is_external[moving].any() and np.all(
        (terms_of(F).is_external | ~terms_of(F).is_nonlinear)[moving]
    ):
        p[: system.n] += value_of(F)
        result = replace(result, F=system.constraints_only().F)
    if smooth and terms_of(smooth[0]).is_nonlinear[moving].any():
        p[: system.n] += value_of(smooth[0])
        result = replace(result, smooth=None)
    return None if result is system else replace(result, p=p)


def supports(system: System, start: Array, weights: Array) -> bool:
    """Whether the weights are a certificate once each such map is replaced by its limit along the ray.

    A monotone map's push along a ray only weakens, so its limit bounds it. The gradient of phi is monotone by
    the DCP rules. An outside function has to show that it is, at every sample.
    """
    direction = weights[: system.n]
    if not direction.any() or not _looks_monotone(system, start):
        return False
    along = direction / (direction @ direction)
    limits = frozen(
        system, direction != 0, lambda tape: along * _highest_limit(system, tape, start, direction)
    )
    return (
        limits is not None
        and np.isfinite(limits.p).all()
        and is_certificate(Relaxation.of_conditions(limits), weights)
    )


def _highest_limit(system: System, tape: Tape, start: Array, direction: Array) -> float:
    """The highest limit of ⟨tape, direction⟩ along a few parallel rays; infinite if one has none."""
    rng, moving, limits = np.random.default_rng(0), direction != 0, []
    farthest = _FARTHEST if moving.sum() == 1 else _FARTHEST_ASLANT
    lengths = np.logspace(_NEAREST, farthest, (farthest - _NEAREST) * _PER_DECADE) / abs(direction).max()
    for spread in _SPREADS if terms_of(tape).is_external.any() else _SPREADS[:1]:
        origin = _inside(system, start + spread * (1 + abs(start)) * rng.normal(size=len(start)))
        values = np.array([tape(_inside(system, origin + length * direction))[moving] for length in lengths])
        slopes, doubt = values @ direction[moving], _DOUBT * abs(values) @ abs(direction[moving]) + UNDERFLOW
        never_falls = np.all(np.diff(slopes) >= -doubt[1:])
        if not (never_falls and slopes[-1] - slopes[-_PER_DECADE] <= doubt[-1]):
            return np.inf
        limits.append(slopes[-1] + doubt[-1])
    return max(limits)


def _looks_monotone(system: System, start: Array) -> bool:
    rng, F = np.random.default_rng(0), tapes(system)[0]
    for spread in np.geomspace(
        1 / _SPREADS[-1], _SPREADS[-1], _PAIRS if terms_of(F).is_external.any() else 0
    ):
        a, b = _inside(system, start + spread * (1 + abs(start)) * rng.normal(size=(2, len(start))))
        Fa, Fb = F(a), F(b)
        if (Fa - Fb) @ (a - b) < -_DOUBT * (abs(Fa) + abs(Fb)) @ abs(a - b):
            return False
    return True


def _inside(system: System, x: Array) -> Array:
    return np.clip(x, system.lower[: system.n], system.upper[: system.n])
