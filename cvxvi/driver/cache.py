"""What one solve leaves for the next. It saves work, and no verdict reads it."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton.candidate import Candidate
from cvxvi.proximal.prox import SubproblemCache

# A scale is good to a factor of two or so. It is kept while no force has changed by more than this share of
# itself, plus that share of its natural size.
_SAME_FORCE, _SAME_FORCE_FLOOR = 0.3, 1e-3
# A Jacobian's curvature is not looked at again while the mean move and the largest, in natural units, are
# within these. An entry that only leaves its bound has moved by one.
_SAME_PLACE, _FARTHEST = 0.2, 2.0


class SolveCache:
    def __init__(self) -> None:
        self.subproblems = SubproblemCache()
        self._scale: tuple[Instance, Point, Scale] | None = None
        self._monotone: tuple[Instance, Array] | None = None

    def data_scale(self, instance: Instance, system: System, origin: Point) -> Scale:
        if self._scale is not None and instance.differs_only_in_offsets(self._scale[0]):
            _, old, scale = self._scale
            allowed = _SAME_FORCE * abs(old.kkt_residual) + _SAME_FORCE_FLOOR * scale.rows
            if np.array_equal(origin.w, old.w) and np.all(
                abs(origin.kkt_residual - old.kkt_residual) <= allowed
            ):
                return scale
        self._scale = instance, origin, scaling.from_data(system, origin)
        return self._scale[2]

    def note_monotone(self, instance: Instance, at: Candidate) -> None:
        self._monotone = instance, at.point.x

    def seemed_monotone(self, instance: Instance, at: Candidate) -> bool:
        """Whether F's Jacobian showed no negative curvature at about this point."""
        if self._monotone is None or not instance.differs_only_in_offsets(self._monotone[0]):
            return False
        x = at.point.x
        moves = abs(x - self._monotone[1]) / at.scale.columns[: len(x)]
        near = moves.max() <= _FARTHEST and np.mean(moves**2) <= _SAME_PLACE**2
        return instance.tape.is_affine or bool(near)
