"""An iterate of the interior-point method, its distance from a solution, and its Newton matrix."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.iterative import LinearMap
from cvxvi.newton.interior.cones import BarrierTerms, Cone, Values
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.search import Search


class Errors(NamedTuple):
    """How far an iterate is from a solution, in scaled variables.

    Attributes:
        infeasibility: Its largest entry.
        largest: The larger of that and the largest μ.
        progress: The same until the iterate is nearly feasible, and then μ alone, since rounding may keep the
            infeasibility from falling further.
        rows: The row scales by which the infeasibility was measured.
    """

    infeasibility: float
    largest: float
    progress: float
    rows: Array


class Iterate:
    """A point with the gaps and duals of each kind of cone. Each array has an entry for each coordinate.

    Attributes:
        adjoint_duals: Aᵀd.
        infeasibility: r(w) - Aᵀd, and zero at a fixed coordinate.
        mu: The mean of g·d over the cones of the coordinate's block.
    """

    def __init__(
        self, system: System, cones: list[Cone], point: Point, values: list[Values], scale: Scale
    ) -> None:
        self.system = system
        self.point = point
        self.scale = scale
        self.pairs = pairs = [cone.pair(part, scale) for cone, part in zip(cones, values, strict=True)]
        self.is_free = system.lower < system.upper
        self.adjoint_duals = self.adjoint(part.duals for part in values)
        self.infeasibility = self.is_free * (point.kkt_residual - self.adjoint_duals)
        self._counts = np.maximum(self._block_sum(pair.is_counted for pair in pairs), 1)
        self.mu = self.mean(pair.cone.algebra.dot(pair.g, pair.d) for pair in pairs)

    def errors(self, least_objective: Array) -> Errors:
        """The errors, with the objective scale counted as at least `least_objective`."""
        scale = self.scale
        if np.any(scale.objective < least_objective):
            scale = scale.with_objective(np.maximum(scale.objective, least_objective))
        mu = (self.mu / scale.objective).max()
        infeasibility = abs(self.infeasibility / scale.rows).max()
        largest = max(infeasibility, mu)
        progress = mu if self.pairs and largest < SETTINGS.nearly_feasible else largest
        return Errors(infeasibility, largest, progress, scale.rows)

    def adjoint(self, duals: Iterable[Array]) -> Array:
        """Aᵀd, given the part of d for each pair."""
        total = np.zeros(len(self.is_free))
        for pair, part in zip(self.pairs, duals, strict=True):
            total += pair.cone.adjoint(part)
        return total

    def mean(self, products: Iterable[Array]) -> Array:
        """From each pair's values of g·d to, for each coordinate, its block's mean excess over the floor."""
        excess = (
            pair.is_counted * (part - pair.floor) for pair, part in zip(self.pairs, products, strict=True)
        )
        return self._block_sum(excess) / self._counts

    def _block_sum(self, values: Iterable[Array]) -> Array:
        total = np.zeros(len(self.is_free))
        for pair, part in zip(self.pairs, values, strict=True):
            total += self.scale.blocks.sum(part, pair.cone.coordinates)
        return total


class NewtonSolver:
    """Factors K + E + AᵀHA. What it learns about pivoting is not passed on to semismooth steps."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._linear = search.linear.fresh()
        self._is_free = search.system.lower < search.system.upper

    def factor(self, K: Linearization, terms: BarrierTerms, scale: Scale, accuracy: float = 0.0) -> LinearMap:
        if terms.S is None:
            return self._linear.factor(K, terms.diagonal, self._is_free, scale, accuracy)
        return self._search.conic.factor(K, terms.diagonal, terms.S, self._is_free, scale)

    def pivot(self) -> None:
        """From now on, use row exchanges in place of regularisation."""
        self._linear.pivot()
