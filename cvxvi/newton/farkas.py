"""The search for a Farkas certificate.

If the linear conditions `matrix @ v + offset` of a relaxation cannot all hold, their violation at the v that
minimises its norm is a certificate. That least-squares problem is solved by Newton steps, as a KKT system
whose multipliers are the violations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check.certificates import Relaxation, is_certificate
from cvxvi.clock import Clock
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.newton import attempt
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.search import Search
from cvxvi.tolerances import ROUNDING


@dataclass(frozen=True)
class FarkasSettings:
    """Both numbers are in scaled variables.

    Attributes:
        cutoffs: Weights below each of these shares of the largest are set to zero in turn, until the rest
            pass the check. An interior-point method leaves no exact zeros.
        open_end_margin: A term that never reaches zero, such as exp(x), is kept this far from it.
    """

    cutoffs: tuple[float, ...] = (1e-4, 1e-7, 1e-10, 1e-13)
    open_end_margin: float = 1e-4


SETTINGS = FarkasSettings()


@dataclass
class LeastViolation:
    """The weights of a certificate if one was found, and the v that comes nearest to the conditions."""

    weights: Array | None
    v: Array | None


def find_certificate(relaxation: Relaxation, clock: Clock) -> LeastViolation:
    """Minimise the sum of the squared scaled violations, until they pass as a certificate."""
    if not np.any(relaxation.weight_lower < relaxation.weight_upper):
        return LeastViolation(None, np.clip(0.0, relaxation.lower, relaxation.upper))
    system = _system_of(relaxation)
    scale = scaling.from_constraints(system)
    found = _minimise_violation(relaxation, system, scale, clock)
    has_open_end = relaxation.nonzero & ((relaxation.lower == 0) | (relaxation.upper == 0))
    if found.weights is None and has_open_end.any():
        found = _minimise_violation(relaxation, _without_open_ends(relaxation, system, scale), scale, clock)
    return found


def _system_of(relaxation: Relaxation) -> System:
    """The KKT system in w = (v, weights), with a row for each condition that may have a weight."""
    width = relaxation.matrix.shape[1]
    may_have_weight = relaxation.weight_lower < relaxation.weight_upper
    rows = np.flatnonzero(may_have_weight)
    index_in_w = width + np.cumsum(may_have_weight) - 1
    weight_cones = [replace(group, index=index_in_w[group.index]) for group in relaxation.weight_cones]
    zeros = np.zeros(width)
    return System(
        n=width,
        F=Affine.diagonal(zeros, zeros, zeros),
        smooth=None,
        p=zeros,
        G=ConstraintMatrix(mx.best_format(-relaxation.matrix[rows])),
        h=relaxation.offset[rows],
        kappa=np.zeros(len(rows)),
        lower=np.concatenate([relaxation.lower, relaxation.weight_lower[rows]]),
        upper=np.concatenate([relaxation.upper, relaxation.weight_upper[rows]]),
        cones=[*relaxation.variable_cones, *weight_cones],
    )


def _without_open_ends(relaxation: Relaxation, system: System, scale: Scale) -> System:
    """Move each bound at zero inward, for the terms that never reach it."""
    margins = np.zeros(system.size)
    margins[: system.n] = np.where(
        relaxation.nonzero, SETTINGS.open_end_margin * scale.columns[: system.n], 0
    )
    lower = np.where(system.lower == 0, margins, system.lower)
    upper = np.where(system.upper == 0, -margins, system.upper)
    return replace(system, lower=np.minimum(lower, upper), upper=upper)


def _minimise_violation(relaxation: Relaxation, system: System, scale: Scale, clock: Clock) -> LeastViolation:
    # With κ > 0, each row reads violation = κ weight, which makes this a least-squares problem.
    system = replace(system, kappa=scale.metric[system.n :])
    search = _CertificateSearch(relaxation, system, scale, clock)
    origin = system.at(np.clip(0.0, system.lower, system.upper))
    attempt.run(search, origin, scale, warm=False)
    attempt.fallback_methods(search, origin, scale)
    return LeastViolation(search.weights, None if search.best is None else search.best.point.x)


class _CertificateSearch(Search):
    """A search that ends at the first point whose multipliers are a certificate."""

    def __init__(self, relaxation: Relaxation, system: System, scale: Scale, clock: Clock) -> None:
        super().__init__(system, scale, ROUNDING, clock)
        self._relaxation = relaxation
        self.weights: Array | None = None

    def assess(self, point: Point, scale: Scale) -> Candidate:
        if self.weights is None:
            self.weights = self._certificate_at(point)
        if self.weights is None:
            return super().assess(point, scale)
        return Candidate(point, 0.0, scale)

    def _certificate_at(self, point: Point) -> Array | None:
        relaxation = self._relaxation
        n = self.system.n
        multipliers = point.w[n:]
        sizes = abs(multipliers / self.data_scale.columns[n:])
        if not sizes.max() > ROUNDING:
            return None
        # A certificate in any one block will do, and the weights of the others may still be rounding errors.
        labels = self.data_scale.blocks.labels[n:]
        in_block = labels == labels[np.argmax(sizes)]
        weights = np.zeros(len(relaxation.weight_lower))
        for cutoff in SETTINGS.cutoffs:
            is_kept = in_block & (sizes > cutoff * sizes.max())
            weights[relaxation.weight_lower < relaxation.weight_upper] = np.where(is_kept, multipliers, 0.0)
            if is_certificate(relaxation, weights):
                return weights
        return None
