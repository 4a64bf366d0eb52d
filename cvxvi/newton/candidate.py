"""Rounding a search's point to a candidate for the status check.

The check counts a bound as active only if it is met exactly, and a condition whose terms should all vanish
passes only if they do. Iterates merely approach such points. So nearly active bounds and nearly zero entries
are made exact here. Every rounded point goes through the check, so rounding cannot cause a false status.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System


@dataclass(frozen=True)
class RoundingSettings:
    # An entry is rounded if its scaled distance is below the square root of the point's natural residual,
    # kept between these limits. Entries that vanish at the solution fall like that residual, and the others
    # stay away, so the square root separates them (Facchinei, Fischer and Kanzow, 1998).
    min_radius: float = 1e-7
    max_radius: float = 1e-2
    # An entry whose condition cannot be checked is tried at zero, if it is below this many times the size
    # that the data suggest. A larger one is diverging.
    max_uncheckable_size: float = 100
    apex_share_of_tol: float = 0.7  # the share of the tolerance that setting a cone's radius to zero may use
    # A new zero can leave a neighbouring condition with only tiny terms. So zeros spread from the failing
    # conditions for this many rounds, and then all tiny entries are set to zero at once.
    spreading_rounds: int = 3
    bisections: int = 48  # of a logarithm that spans a hundred decades, which leaves twelve digits


SETTINGS = RoundingSettings()


@dataclass(frozen=True)
class Candidate:
    """A point, its residual by the status check, and a scaling that suits it. See `optimality.Errors`."""

    point: Point
    residual: float
    scale: Scale
    has_diverged: bool = False
    against_data: float = 0.0
    errors: Array | None = None  # of each condition

    @staticmethod
    def of(point: Point, errors: optimality.Errors, scale: Scale) -> Candidate:
        """The candidate for a point that the status check has measured."""
        return Candidate(
            point, errors.residual, scale, errors.has_diverged, errors.against_data, errors.relative
        )


def round_to_candidate(
    system: System, point: Point, scale: Scale, data: Scale, tol: float, K: Linearization | None = None
) -> Candidate:
    """The best of several roundings of the point. `data` is the scaling that the model's data suggest.

    If K is given, from a nearby point, a residual above `tol` may be an estimate. One below `tol` is exact.
    """
    if not point.is_finite:
        return Candidate(point, 1.0, scale)
    is_own_derivative = K is None
    if K is None:
        K = system.linearize(point.w)
    radius = _rounding_radius(system, point, scale, data)
    trial = _moved(system, point, _onto_bounds(system, point, scale, radius))
    if system.cones:
        trial = _moved(system, trial, _onto_cone_faces(system, trial, K, radius, tol))

    best = Candidate(point, np.inf, scale)
    # Check the first trial, one after each spreading round, and one with all tiny entries at zero.
    for rounds_done in range(SETTINGS.spreading_rounds + 2):
        errors = optimality.errors(system, trial, K)
        is_exact = system.is_affine or (is_own_derivative and trial.F is point.F)
        if errors.residual <= tol and not is_exact:
            errors = optimality.errors(system, trial)
        if errors.residual < best.residual or (errors.has_diverged and best.residual == 1):
            best = Candidate.of(trial, errors, scale)
        if best.residual <= tol:
            return best
        is_moderate = abs(trial.w) < SETTINGS.max_uncheckable_size * data.columns
        is_tiny = (abs(trial.w) < radius) | (errors.is_uncheckable & is_moderate)
        vanishes = is_tiny & (trial.w != 0) & _may_be_zero(system)
        fails = _failing_conditions(system, errors, tol)
        if rounds_done < SETTINGS.spreading_rounds:
            vanishes &= fails | (K.abs_rmatvec(fails.astype(float)) > 0)
        if not vanishes.any():
            break
        trial = _moved(system, trial, np.where(vanishes, 0.0, trial.w))

    bisected = None if system.is_affine else _bisect_beside_poles(system, trial, fails, radius)
    if bisected is not None:
        errors = optimality.errors(system, bisected)
        if errors.residual < best.residual:
            return Candidate.of(bisected, errors, scale)
    return best


def _rounding_radius(system: System, point: Point, scale: Scale, data: Scale) -> Array:
    """How far each coordinate may be moved."""
    sizes = np.maximum(scale.columns, data.columns)
    larger_scale = Scale(sizes, np.maximum(scale.objective, data.objective), scale.blocks).admissible(system)
    error = scaling.residual_norm(system, point, larger_scale)
    return np.clip(np.sqrt(error), SETTINGS.min_radius, SETTINGS.max_radius) * sizes


def _failing_conditions(system: System, errors: optimality.Errors, tol: float) -> Array:
    """A cone fails as a whole, whichever of its entries shows the error."""
    fails = errors.relative > tol
    for cones in system.cones:
        fails[cones.index] = fails[cones.index].any(axis=1, keepdims=True)
    return fails


def _may_be_zero(system: System) -> Array:
    return (system.lower <= 0) & (system.upper >= 0)


def _onto_bounds(system: System, point: Point, scale: Scale, radius: Array) -> Array:
    """Put a coordinate on a near bound if, in scaled variables, its distance is less than its multiplier."""
    bound = np.where(point.kkt_residual > 0, system.lower, system.upper)
    distance = abs(point.w - bound)
    is_active = (distance < radius) & (distance * scale.metric < abs(point.kkt_residual))
    return np.where(is_active, bound, point.w)


def _onto_cone_faces(system: System, point: Point, K: Linearization, radius: Array, tol: float) -> Array:
    """Set to zero the tiny variables in each slack that belongs at zero.

    That is the t of a cone |x| <= t if it is below the tolerance, relative to the terms of x. It is also the
    argument of a logarithm or a power if it is negative.
    """
    terms = K.abs_matvec(abs(point.w))
    belongs_at_zero = np.zeros(system.size)
    for cones in system.cones:
        index = cones.index
        radii = cones.radius_indices()
        if len(radii):
            belongs_at_zero[radii] = terms[radii] < SETTINGS.apex_share_of_tol * tol * terms[index].max(
                axis=1
            )
        if cones.has_tiny_entries:
            belongs_at_zero[index] = cones.bounding_entries() & (point.kkt_residual[index] < 0)
    is_read = K.abs_rmatvec(belongs_at_zero) > 0
    return np.where(is_read & _may_be_zero(system) & (abs(point.w) < radius), 0.0, point.w)


def _bisect_beside_poles(system: System, point: Point, fails: Array, radius: Array) -> Point | None:
    """If only entries of x fail, each near a bound on which F is undefined, find each by bisection.

    A logit share may be exp(-100), and a Newton step gains only a digit or two on such an entry. The
    bisection is on the logarithm of the distance from the bound.
    """
    is_nearer_lower = point.w - system.lower < system.upper - point.w
    bound = np.where(is_nearer_lower, system.lower, system.upper)
    inward = np.where(is_nearer_lower, 1.0, -1.0)
    is_near_bound = (abs(point.w - bound) < radius) & (np.arange(system.size) < system.n)

    def with_failing_entries(values: Array) -> Point:
        return system.at(np.where(fails, values, point.w))

    if np.any(fails & ~is_near_bound) or with_failing_entries(bound).is_finite:
        return None
    inner_bound = np.where(is_nearer_lower, *system.inner_bounds)
    near = abs(inner_bound - bound)
    far = radius
    has_changed_sign = np.zeros(system.size, dtype=bool)
    for _ in range(SETTINGS.bisections):
        middle = np.sqrt(near * far)
        root_is_nearer = inward * with_failing_entries(bound + inward * middle).kkt_residual > 0
        near = np.where(root_is_nearer, near, middle)
        far = np.where(root_is_nearer, middle, far)
        has_changed_sign |= ~root_is_nearer
    return with_failing_entries(np.where(has_changed_sign, bound + inward * far, inner_bound))


def _moved(system: System, point: Point, w: Array) -> Point:
    """The point at w, or the old point if F is undefined at w."""
    if np.array_equal(w, point.w):
        return point
    has_same_x = np.array_equal(w[: system.n], point.x)
    moved = system.at(w, point.F if has_same_x else None)
    return moved if moved.is_finite else point
