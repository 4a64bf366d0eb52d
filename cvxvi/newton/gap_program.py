"""The linearised problem as one convex program: minimise the complementarity gap over the feasible points.

For r(w) = Kw + q on a cone W, the program is to minimise ⟨w, r(w)⟩ subject to w in W and r(w) in W*. It is
convex if K is monotone, and its value is zero exactly at a solution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.programs import Answer, Program
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System

_MAX_FILL = 1e7  # the entries that multiplying out the low-rank factors of K may add


@dataclass
class GapProgram:
    """The KKT residual is `K @ w + q`. All data are in scaled variables."""

    system: System
    K: Matrix
    q: Array
    lower: Array
    upper: Array
    cones: list[ConeGroup]

    @staticmethod
    def at(system: System, K: Linearization, point: Point, scale: Scale) -> GapProgram | None:
        """The program of the linearisation at the point, or None if K cannot be written out."""
        explicit = K.explicit()
        fill = sum(mx.column_counts(left) @ mx.row_counts(right) for left, right in explicit.factors)
        if K.J.product is not None or min(fill, system.size**2) > _MAX_FILL:
            return None
        matrix = sum((left @ right for left, right in explicit.factors), explicit.matrix)
        scaled = mx.scaled(mx.best_format(matrix), 1 / scale.rows, scale.columns)
        return GapProgram(
            system,
            K=scaled,
            q=point.kkt_residual / scale.rows - scaled @ (point.w / scale.columns),
            lower=system.lower / scale.columns,
            upper=system.upper / scale.columns,
            cones=[cones.scaled(scale.columns) for cones in system.cones],
        )

    def regularised(self, centre: Array) -> GapProgram:
        """With the proximal term u - centre added, after which there is a solution whenever C has a point."""
        weights = np.where(np.arange(len(centre)) < self.system.N, 1.0, 0.0)
        return replace(self, K=mx.best_format(self.K + sp.diags_array(weights)), q=self.q - weights * centre)

    def solve(self, seconds: float) -> Answer:
        """The answer's x starts with w.

        A coordinate with two bounds gets a further variable y >= max(0, -r), the multiplier of its upper
        bound. Its share of the gap is (w - lower)(r + y) + (upper - w)y = (w - lower)r + (upper - lower)y.
        """
        size = self.system.size
        has_lower = np.isfinite(self.lower)
        has_upper = np.isfinite(self.upper)
        two_sided = np.flatnonzero(has_lower & has_upper & (self.lower < self.upper))
        program = self._constraints(two_sided)
        bound = np.select([has_lower, has_upper], [self.lower, self.upper], default=0.0)
        linear = np.concatenate([self.q - self.K.T @ bound, (self.upper - self.lower)[two_sided]])
        return program.solve(mx.total([self.K, mx.transposed(self.K)], (size, size)), linear, seconds)

    def _constraints(self, two_sided: Array) -> Program:
        """w lies in W, and each entry of the KKT residual has the sign that its bounds allow."""
        size = self.system.size
        has_lower = np.isfinite(self.lower)
        has_upper = np.isfinite(self.upper)
        free = np.flatnonzero(~has_lower & ~has_upper & ~self.system.in_cones)
        only_lower = np.flatnonzero(has_lower & ~has_upper)
        only_upper = np.flatnonzero(has_upper & ~has_lower)

        program = Program(size + len(two_sided))
        program.zero(self.K[free], self.q[free])
        program.nonneg(self.K[only_lower], self.q[only_lower])
        program.nonneg(-self.K[only_upper], -self.q[only_upper])
        for cones in self.cones:
            index = cones.index.ravel()
            program.conic(self.K[index], self.q[index], cones)
        for cones in self.cones:
            index = cones.index.ravel()
            program.conic(program.identity_rows(index), np.zeros(len(index)), cones, dual=True)
        if len(two_sided):
            y = program.identity_rows(np.arange(size, program.width))
            program.nonneg(mx.padded(self.K[two_sided], *y.shape) + mx.sparse(y), self.q[two_sided])
            program.nonneg(y, np.zeros(len(two_sided)))
        program.box(self.lower, self.upper)
        return program
