"""Second-order cones that only stand for squares in φ, as in `cp.square(cp.norm1(x))`.

CVXPY's cone form writes such a square as an auxiliary t with a cost, and a rotated cone |r|² <= 2ab in which
a is constant and b grows with t. A solver for quadratic programs has no cones, so it gets the square back.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.system import System


@dataclass
class Squares:
    """The terms `weights * |r|²`, one for each cone of a group.

    The slacks h - Gu are a on `constant_rows`, b on `epigraph_rows` and r on `argument_rows`.
    The auxiliaries t are u on `epigraph_columns`, and db/dt is `slopes`.
    """

    constant_rows: Array
    epigraph_rows: Array
    argument_rows: Array
    epigraph_columns: Array
    slopes: Array
    weights: Array

    @staticmethod
    def of(system: System, group: ConeGroup) -> Squares | None:
        """None unless every cone of the group stands for a square, whose t appears nowhere else."""
        if not len(group.rotated_heads()):
            return None
        G = mx.sparse(system.G.matrix)
        rows = group.index - system.N
        row_counts = mx.row_counts(G)
        is_first_constant = row_counts[rows[:, 0]] == 0
        constant_rows = np.where(is_first_constant, rows[:, 0], rows[:, 1])
        epigraph_rows = np.where(is_first_constant, rows[:, 1], rows[:, 0])
        if row_counts[constant_rows].any() or np.any(row_counts[epigraph_rows] != 1):
            return None
        _, columns, entries = mx.triplets(G[epigraph_rows])
        slopes = -entries
        a = system.h[constant_rows]
        is_epigraph = (columns >= system.n) & (mx.column_counts(G)[columns] == 1) & (slopes > 0)
        if not np.all(is_epigraph & (a > 0) & (system.p[columns] >= 0)):
            return None
        weights = system.p[columns] / (2 * a * slopes)
        return Squares(constant_rows, epigraph_rows, rows[:, 2:], columns, slopes, weights)

    def complete(self, system: System, u: Array, z: Array, includes_phi: bool) -> None:
        """Write t into u, and the cones' multipliers into z, from the cones' optimality conditions."""
        slacks = system.h - mx.matvec(system.G.matrix, u)
        a = slacks[self.constant_rows]
        r = slacks[self.argument_rows]
        b = (r**2).sum(axis=1) / (2 * a)
        u[self.epigraph_columns] = (b - system.h[self.epigraph_rows]) / self.slopes
        if includes_phi:
            z[self.constant_rows] = 2 * self.weights * b
            z[self.epigraph_rows] = 2 * self.weights * a
            z[self.argument_rows] = -2 * self.weights[:, None] * r
