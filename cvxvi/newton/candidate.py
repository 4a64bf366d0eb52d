"""From a search's point to a candidate for the verdict, which asks for exact bounds and exact zeros."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.kkt import scaling
from cvxvi.kkt.cones import SecondOrder
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System

# An entry is tried at zero, or on its bound, when its distance in natural units is below the root of the
# point's own error, kept within this range. Entries that vanish fall like that error, and the others stay
# put.
_VANISHED, _NEAR = 1e-7, 1e-2
_NOISY = 100  # times the size that the data suggest. A larger entry has run off instead
_APEX = 0.7  # the share of the tolerance that setting a radius to zero may use up
# A zero can leave the next row with nothing but noise. After so many, all such entries go at once.
_ROUNDS = 4
_BISECTIONS = 48  # of a logarithm that spans a hundred decades, which leaves twelve digits


@dataclass(frozen=True)
class Candidate:
    """A point, its residual by the verdict, and natural units near it."""

    point: Point
    residual: float
    scale: Scale
    has_diverged: bool = False
    against_data: float = 0.0


def round_to_candidate(
    system: System, point: Point, scale: Scale, data: Scale, tol: float, K: Linearization | None = None
) -> Candidate:
    """The best of the point and its neighbours with nearly active bounds and nearly zero entries made exact.

    A residual above `tol` may be an estimate, from the derivative K at a nearby point.
    """
    if not point.is_finite:
        return Candidate(point, 1.0, scale)
    is_exact, K = K is None, K or system.linearize(point.w)
    sizes = np.maximum(scale.columns, data.columns)
    wide = Scale(sizes, np.maximum(scale.objective, data.objective), scale.blocks).admissible(system)
    error = abs(scaling.natural_residual(system, point, wide)).max()
    reach = np.clip(np.sqrt(error), _VANISHED, _NEAR) * sizes

    best = Candidate(point, np.inf, scale)
    trial = _moved(system, point, _onto_bounds(system, point, scale, reach))
    if system.cones:
        trial = _moved(system, trial, _onto_apexes(system, trial, K, reach, tol))
    for round in range(_ROUNDS + 1):
        errors = optimality.errors(system, trial, K)
        if errors.residual <= tol and not (system.is_affine or is_exact and trial.F is point.F):
            errors = optimality.errors(system, trial)
        if errors.residual < best.residual or errors.has_diverged and best.residual == 1:
            best = Candidate(trial, errors.residual, scale, errors.has_diverged, errors.against_data)
        # An entry that is lost in its own condition's rounding has taken its size from that noise.
        is_small = (abs(trial.w) < reach) | errors.is_blind & (abs(trial.w) < _NOISY * data.columns)
        vanished = (trial.w != 0) & is_small & (system.lower <= 0) & (system.upper >= 0)
        if round < _ROUNDS - 1:
            failing = (errors.relative > tol) * 1.0
            vanished &= K.abs_rmatvec(failing) + failing > 0
        if best.residual <= tol or not vanished.any():
            break
        trial = _moved(system, trial, np.where(vanished, 0.0, trial.w))
    if best.residual > tol and not system.is_affine:
        if (settled := _beside_poles(system, trial, errors.relative > tol, reach)) is not None:
            errors = optimality.errors(system, settled)
            best = min(best, Candidate(settled, errors.residual, scale), key=lambda found: found.residual)
    return best


def _beside_poles(system: System, point: Point, fails: Array, reach: Array) -> Point | None:
    """If all that fails is entries of x beside bounds on which F has no value, settle each by bisection.

    A logit share may be exp(-100), and Newton steps gain only a digit or two on such an entry.
    """
    sides = np.where(point.w - system.lower < system.upper - point.w, 1.0, -1.0)
    bound = np.where(sides > 0, system.lower, system.upper)
    is_beside = (abs(point.w - bound) < reach) & (np.arange(system.size) < system.n)
    if np.any(fails & ~is_beside) or system.at(np.where(fails, bound, point.w)).is_finite:
        return None
    hair = np.where(sides > 0, *system.inner_bounds)
    near, far = abs(hair - bound), reach  # the gap lies between these
    has_turned = np.zeros(system.size, dtype=bool)
    for _ in range(_BISECTIONS):
        gaps = np.sqrt(near * far)
        presses = sides * system.at(np.where(fails, bound + sides * gaps, point.w)).kkt_residual > 0
        near, far, has_turned = (
            np.where(presses, near, gaps),
            np.where(presses, gaps, far),
            has_turned | ~presses,
        )
    return system.at(np.where(fails, np.where(has_turned, bound + sides * far, hair), point.w))


def _onto_bounds(system: System, point: Point, scale: Scale, reach: Array) -> Array:
    bound = np.where(point.kkt_residual > 0, system.lower, system.upper)
    gaps = abs(point.w - bound)
    return np.where((gaps < reach) & (gaps * scale.metric < abs(point.kkt_residual)), bound, point.w)


def _onto_apexes(system: System, point: Point, K: Linearization, reach: Array, tol: float) -> Array:
    """Set t to zero in each |x| <= t whose x cancels to within the tolerance, and keep the larger radii."""
    terms, is_apex = K.abs_matvec(abs(point.w)), np.zeros(system.size)
    for cones in system.cones:
        if isinstance(cones, SecondOrder) and not cones.rotated:
            own = terms[cones.index]
            is_apex[cones.index[:, 0]] = own[:, 0] < _APEX * tol * own.max(axis=1)
    is_radius = (K.abs_rmatvec(is_apex) > 0) & (system.lower <= 0) & (system.upper >= 0)
    return np.where(is_radius & (abs(point.w) < reach), 0.0, point.w)


def _moved(system: System, point: Point, w: Array) -> Point:
    """The point at w, or the old one if F has no value there."""
    if np.array_equal(w, point.w):
        return point
    moved = system.at(w, point.F if np.array_equal(w[: system.n], point.x) else None)
    return moved if moved.is_finite else point
