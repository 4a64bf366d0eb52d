"""The search for a certificate: where conditions cannot all hold, their least-squares violation is one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check.certificates import Relaxation
from cvxvi.check.term_sizes import ROUNDING
from cvxvi.clock import Clock
from cvxvi.kkt import scaling
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.newton import attempt
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search

# Weights below these shares of the largest, in natural units, are tried at zero: first as many as may be.
_CUTS = (1e-4, 1e-7, 1e-10, 1e-13)
_OPEN_END = 1e-4  # a term that never reaches zero is kept this far from it, in natural units


@dataclass
class Found:
    """Weights that passed the check, or else the v that comes nearest to meeting the conditions."""

    weights: Array | None
    v: Array | None


def least_violation(relaxation: Relaxation, check: Callable[[Array], bool], clock: Clock) -> Found:
    """Minimise the sum of the squared violations, in natural units, until `check` accepts them as weights."""
    found = _solve(relaxation, check, clock, open_ends=False)
    has_open_ends = np.any(relaxation.nonzero & ((relaxation.lower == 0) | (relaxation.upper == 0)))
    return (
        _solve(relaxation, check, clock, open_ends=True) if has_open_ends and found.weights is None else found
    )


def _solve(relaxation: Relaxation, check: Callable[[Array], bool], clock: Clock, open_ends: bool) -> Found:
    r, width = relaxation, relaxation.matrix.shape[1]
    rows, zeros = np.flatnonzero(r.least < r.most), np.zeros(width)
    place = width + np.cumsum(r.least < r.most) - 1
    cones: list[ConeGroup] = [*r.own_cones, *(replace(group, index=place[group.index]) for group in r.cones)]
    system = System(
        width, Affine.diagonal(zeros, zeros, zeros), None, zeros, ConstraintMatrix(mx.best_format(-r.matrix[rows])),
        r.offset[rows], np.zeros(len(rows)), np.concatenate([r.lower, r.least[rows]]),
        np.concatenate([r.upper, r.most[rows]]), cones,
    )  # fmt: skip
    scale = scaling.from_constraints(system)
    if open_ends:
        inward = np.pad(r.nonzero * _OPEN_END * scale.columns[:width], (0, len(rows)))
        lower, upper = (
            system.lower + inward * (system.lower == 0),
            system.upper - inward * (system.upper == 0),
        )
        system = replace(system, lower=np.minimum(lower, upper), upper=upper)
    system = replace(system, kappa=scale.metric[width:])

    def accepted(point: Point) -> Array | None:
        weights, shares = np.zeros(len(r.least)), abs(point.w / scale.columns)[width:]
        # Any one block that has a certificate will do, and the others' weights may still be noise.
        labels = scale.blocks.labels[width:]
        in_block = labels == labels[np.argmax(shares)]
        for cut in _CUTS if shares.max() > ROUNDING else ():
            weights[rows] = np.where(in_block & (shares > cut * shares.max()), point.w[width:], 0.0)
            if check(weights):
                return weights
        return None

    found: list[Array] = []

    class ForCertificate(Search):
        def assess(self, point: Point, near: Scale) -> Candidate:
            if (weights := accepted(point)) is None:
                return super().assess(point, near)
            found.append(weights)
            return Candidate(point, 0.0, near)

    if not len(rows):
        return Found(None, np.clip(0.0, r.lower, r.upper))
    search = ForCertificate(system, scale, ROUNDING, clock)
    origin = system.at(np.clip(0.0, system.lower, system.upper))
    attempt.run(search, origin, scale, warm=False)
    attempt.fallback_methods(search, origin, scale)
    return Found(found[0] if found else None, None if search.best is None else search.best.point.w[:width])
