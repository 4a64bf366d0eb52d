"""Which bounds are active at a computed solution, and which of those are only weakly active."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.tolerances import ROUNDING


@dataclass(frozen=True)
class ActiveSetSettings:
    """When a slack or a multiplier counts as zero."""

    # The tolerance is this multiple of the point's relative error, and no more than the maximum.
    error_factor: float = 1e4
    max_tolerance: float = 1e-7
    # A scaled value below this share of the tolerance is zero, however small its own terms are. A step of the
    # tolerance over this share is clearly not zero.
    margin: float = 0.1
    # x times the derivative of log x exceeds this share of |log x|, for every x in floating point.
    pole_share: float = 1e-4


SETTINGS = ActiveSetSettings()


@dataclass(frozen=True)
class ZeroTolerances:
    """A value is zero if it is below `relative` times its own terms, or below `absolute` once scaled."""

    relative: float
    absolute: float

    @staticmethod
    def for_error(error: float) -> ZeroTolerances:
        relative = min(SETTINGS.error_factor * error, SETTINGS.max_tolerance)
        return ZeroTolerances(relative, SETTINGS.margin * relative)


@dataclass
class ActiveSet:
    """Boolean masks over the primal-dual vector w.

    Attributes:
        at_lower, at_upper: The coordinates that lie on that bound.
        weakly_active: Those of them whose KKT residual is zero too, and the coordinates of each cone at which
            strict complementarity fails. Messages to users call this a tie.
    """

    at_lower: Array
    at_upper: Array
    weakly_active: Array

    @property
    def active(self) -> Array:
        return self.at_lower | self.at_upper

    @property
    def inward(self) -> Array:
        """For each coordinate, the sign of a move away from its active bound, or zero if it has none."""
        return np.select([self.at_lower, self.at_upper], [1.0, -1.0])

    def release(self, mask: Array) -> None:
        """Treat these coordinates as free."""
        self.at_lower = self.at_lower & ~mask
        self.at_upper = self.at_upper & ~mask
        self.weakly_active = self.weakly_active & ~mask


def distance_to_bounds(system: System, point: Point) -> Array:
    return np.minimum(point.w - system.lower, system.upper - point.w)


def term_sizes(K: Linearization, point: Point) -> Array:
    """The sum of the absolute values of the terms in each entry of the KKT residual."""
    return K.abs_matvec(abs(point.w)) + abs(point.kkt_residual)


def identify_active_set(
    system: System, point: Point, K: Linearization, scale: Scale, zero: ZeroTolerances
) -> ActiveSet:
    """The active bounds. The caller marks the cones that are weakly active."""
    distance = distance_to_bounds(system, point)
    terms = term_sizes(system.linearize(point.w), point)
    local_scale = scaling.local(system, point, scale)
    active = distance <= np.maximum(zero.relative * local_scale.columns, zero.absolute * scale.columns)
    # An entry very near a bound at which F is infinite counts as on it, unless the derivative of its own
    # condition is significant over that distance, as for log x.
    has_negligible_derivative = abs(K.diagonal()) * distance < ROUNDING * terms
    active |= system.active_bounds(point) & has_negligible_derivative

    is_fixed = system.lower == system.upper
    at_lower = active & (point.w - system.lower <= system.upper - point.w)
    at_lower[is_fixed] = point.kkt_residual[is_fixed] >= 0
    has_zero_residual = abs(point.kkt_residual) <= np.maximum(
        zero.relative * terms, zero.absolute * scale.rows
    )
    return ActiveSet(at_lower, active & ~at_lower, active & has_zero_residual & ~is_fixed)


def linearise_cones(cones: ConeGroup, z: Array, s: Array, zero: ZeroTolerances) -> tuple[Jacobian, Array]:
    """The derivative D of the projection Π onto the dual cone at z - s, and which cones are weakly active.

    Each row of the multipliers z and the slacks s belongs to one cone. They are complementary exactly if
    z = Π(z - s). Where strict complementarity fails, Π has a kink there, and D is the limit from the side on
    which the parts of z that are zero stay zero.
    """
    length = np.linalg.norm(z - s, axis=1, keepdims=True)
    point = np.divide(z - s, length, out=np.zeros(z.shape), where=length > zero.absolute)
    step = zero.relative * cones.interior_point()
    is_at_kink = cones.dual_projection_piece(point + step) != cones.dual_projection_piece(point - step)
    clear_step = step / SETTINGS.margin
    return cones.dual_projection_derivative(
        np.where(is_at_kink[:, None], point - clear_step, point)
    ), is_at_kink


def rescaled_near_poles(system: System, point: Point, scale: Scale) -> Scale:
    """The scale, with each entry near a pole measured by its distance from its bound.

    A tiny probability under entropy is such an entry. It is free, and must not be taken for zero.
    """
    if system.is_affine:
        return scale
    K = system.linearize(point.w)
    distance = distance_to_bounds(system, point)
    terms = term_sizes(K, point)
    own_term = abs(K.diagonal()) * distance
    share = SETTINGS.pole_share
    is_near_pole = (own_term > share * terms) & (distance < share * scale.columns)
    if not is_near_pole.any():
        return scale
    # Near a pole, doubling the distance shows curvature. If it shows none, the entry is rounding error.
    inward = np.where(point.w - system.lower == distance, distance, -distance)
    step = np.where(is_near_pole, inward, 0.0)
    remainder = system.at(point.w + step).kkt_residual - point.kkt_residual - K @ step
    is_near_pole &= abs(remainder) > share * own_term
    columns = np.where(is_near_pole, distance, scale.columns)
    return Scale(columns, np.where(is_near_pole, distance * terms, scale.objective), scale.blocks)
