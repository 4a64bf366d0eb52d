"""The linearised complementarity condition of a cone, (I - D) dz + D ds = 0, in scaled variables.

The multiplier z and the slack s are complementary exactly if z = Π(z - s), for the projection Π onto the dual
cone. D is the derivative of Π at z - s. Where strict complementarity fails, Π has a kink there, and D is the
limit from the side on which the parts of z that are zero stay zero.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones import ConeGroup

_STEP_OFF_KINK = 10  # times the tolerance, which puts a point that is near a kink clearly on one side of it


def linearised(
    cones: ConeGroup, z: Array, s: Array, tolerance: float, noise: float
) -> tuple[Jacobian, Array]:
    """D, and for each cone whether z - s is at a kink. Each row of z and s belongs to one cone.

    A kink counts if it is within `tolerance` times |z - s|. If |z - s| is below `noise`, both count as zero.
    """
    length = np.linalg.norm(z - s, axis=1, keepdims=True)
    point = np.divide(z - s, length, out=np.zeros(z.shape), where=length > noise)
    step = tolerance * cones.interior_point()
    is_at_kink = cones.dual_projection_piece(point + step) != cones.dual_projection_piece(point - step)
    off_kink = np.where(is_at_kink[:, None], point - _STEP_OFF_KINK * step, point)
    return cones.dual_projection_derivative(off_kink), is_at_kink
