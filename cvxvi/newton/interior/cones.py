"""What the interior-point method asks of a cone, and the answers of bounds and of second-order cones.

A `Cone` stands for all the cones of one kind, and lasts for a whole run. A `Pair` is its gaps g and duals d
at one iterate. To add a kind, write one subclass of each, and list it in `cones_of` and `applies`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.jordan import Algebra, NesterovTodd, Orthant
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.search import Search
from cvxvi.newton.second_order import ConeMatrix, ConicSolver


@dataclass
class BarrierTerms:
    """What is added to K: a diagonal, and on the second-order cones the inverse of a matrix S."""

    diagonal: Array
    S: ConeMatrix | None = None


class Values(NamedTuple):
    """The gaps and duals of a `Cone`, in the model's units."""

    gaps: Array
    duals: Array


class PairStep(NamedTuple):
    """The steps of a pair's `g` and `d`, and the length at which one of them would leave the cone."""

    g: Array
    d: Array
    max_length: float


class Cone(ABC):
    """All the cones of one kind.

    Attributes:
        algebra: Their Jordan product and eigenvalues.
        coordinates: One coordinate of w for each cone, which gives its block.
    """

    algebra: Algebra | Orthant
    coordinates: Array

    @abstractmethod
    def gaps(self, w: Array) -> Array:
        """Aw - b."""

    @abstractmethod
    def adjoint(self, duals: Array) -> Array:
        """Aᵀ duals."""

    @abstractmethod
    def pair(self, values: Values, scale: Scale) -> Pair: ...

    @abstractmethod
    def add_penalty(self, w: Array, scale: Scale, terms: BarrierTerms) -> Array:
        """For the start: add the Hessian of half the squared scaled gaps to `terms`. Return the gradient."""

    @abstractmethod
    def scaled_eigenvalues(self, w: Array, scale: Scale) -> tuple[Array, Array]:
        """For the start: the largest and the least eigenvalue of each cone's scaled gap."""

    @abstractmethod
    def move_inside(self, w: Array, margins: Array, scale: Scale) -> Array:
        """For the start: a point near w whose scaled gaps have no eigenvalue below `margins`."""

    @abstractmethod
    def first_duals(self, point: Point, margins: Array, dual_margins: Array, scale: Scale) -> Array:
        """For the start: duals that account for the KKT residual where they can, moved inside the cone."""


class Pair(ABC):
    """The gaps and duals of a `Cone` at one iterate, and the linearisation of g ∘ d = target there.

    Attributes:
        g, d: The gaps and duals in the scaling that linearises the product, as is each `PairStep`.
        floor: For each cone, the least g·d that rounding allows.
        is_counted: For each cone, whether it is above its floor, and so counts towards μ.
        is_inside: False if rounding has put a gap or a dual on the boundary.
    """

    cone: Cone
    values: Values
    g: Array
    d: Array
    floor: Array
    is_counted: Array
    is_inside: bool

    @abstractmethod
    def add_barrier(self, terms: BarrierTerms) -> None:
        """Add AᵀHA, where the linearised product gives d + Δd = `duals_for(target)` - H Δg."""

    @abstractmethod
    def duals_for(self, target: Array) -> Array:
        """The duals, in the model's units, that meet the linearised product if the gaps stay as they are."""

    @abstractmethod
    def step(self, w_step: Array, target: Array) -> PairStep:
        """Δg = AΔw, and the Δd that meets the linearised product."""

    @abstractmethod
    def advance(
        self, step: PairStep, w_step: Array, length: float, new_adjoint: Callable[[], Array]
    ) -> Values:
        """The values after a step. `new_adjoint` computes Aᵀ(d + Δd) without using Δd."""


def applies(system: System) -> bool:
    """Whether the method can treat every cone of the system."""
    return ConicSolver.applies(system)


def cones_of(search: Search) -> list[Cone]:
    """One `Cone` for each kind that the system has."""
    cones: list[Cone] = [Bounds(search.system)]
    if search.system.cones:
        cones.append(SecondOrderCones(search.conic, search.system.size))
    return [cone for cone in cones if len(cone.coordinates)]


class Bounds(Cone):
    """The finite bounds of the coordinates that are not fixed. Their gaps are w - lower and upper - w."""

    def __init__(self, system: System) -> None:
        self._system = system
        is_free = system.lower < system.upper
        lower = np.flatnonzero(np.isfinite(system.lower) & is_free)
        upper = np.flatnonzero(np.isfinite(system.upper) & is_free)
        self.algebra = Orthant()
        self.coordinates = np.concatenate([lower, upper])
        self.signs = np.repeat([1.0, -1.0], [len(lower), len(upper)])
        self._values = np.concatenate([system.lower[lower], system.upper[upper]])

    def gaps(self, w: Array) -> Array:
        return self.signs * (w[self.coordinates] - self._values)

    def sum_by_coordinate(self, values: Array) -> Array:
        return np.bincount(self.coordinates, values, self._system.size)

    def adjoint(self, duals: Array) -> Array:
        return self.sum_by_coordinate(self.signs * duals)

    def pair(self, values: Values, scale: Scale) -> Pair:
        return _BoundPair(self, values)

    def add_penalty(self, w: Array, scale: Scale, terms: BarrierTerms) -> Array:
        gaps = self.gaps(w)
        is_near = gaps <= SETTINGS.near_bound * scale.columns[self.coordinates]
        # A coordinate whose bounds are all far off is held where it is.
        weights = self.sum_by_coordinate(is_near.astype(float))
        weights[self.coordinates] = np.maximum(weights[self.coordinates], 1.0)
        terms.diagonal += scale.metric * weights
        if not self._system.is_affine:  # F may have a pole on the bound, so the start is not drawn towards it
            return np.zeros(len(w))
        return scale.metric * self.adjoint(np.where(is_near, gaps, 0.0))

    def scaled_eigenvalues(self, w: Array, scale: Scale) -> tuple[Array, Array]:
        gaps = self.gaps(w) / scale.columns[self.coordinates]
        return gaps, gaps

    def move_inside(self, w: Array, margins: Array, scale: Scale) -> Array:
        lower = self._system.lower
        upper = self._system.upper
        margins = np.minimum(margins * scale.columns, (upper - lower) / 2)
        return np.minimum(np.maximum(w, lower + margins), upper - margins)

    def first_duals(self, point: Point, margins: Array, dual_margins: Array, scale: Scale) -> Array:
        at = self.coordinates
        nearness = np.minimum((margins * scale.columns)[at] / self.gaps(point.w), 1.0)
        estimates = np.maximum(self.signs * point.kkt_residual[at], 0.0)
        shifts = (dual_margins * scale.rows)[at]
        return estimates * nearness + shifts * np.minimum(SETTINGS.far_margins * nearness, 1.0)


class _BoundPair(Pair):
    """The linearised product is d Δg + g Δd = target - g d, which needs no scaling. So H = d / g."""

    cone: Bounds

    def __init__(self, cone: Bounds, values: Values) -> None:
        self.cone = cone
        self.values = values
        self.g = values.gaps
        self.d = values.duals
        self.floor = np.zeros(len(self.g))
        self.is_counted = np.ones(len(self.g), dtype=bool)
        self.is_inside = True

    def add_barrier(self, terms: BarrierTerms) -> None:
        terms.diagonal += self.cone.sum_by_coordinate(self.d / self.g)

    def duals_for(self, target: Array) -> Array:
        return target / self.g

    def step(self, w_step: Array, target: Array) -> PairStep:
        g_step = self.cone.signs * w_step[self.cone.coordinates]
        d_step = (target - self.d * g_step) / self.g - self.d
        fastest_decrease = -min((g_step / self.g).min(), (d_step / self.d).min())
        return PairStep(g_step, d_step, np.inf if fastest_decrease <= 0 else 1 / fastest_decrease)

    def advance(
        self, step: PairStep, w_step: Array, length: float, new_adjoint: Callable[[], Array]
    ) -> Values:
        return Values(self.g + length * step.g, self.d + length * step.d)


class SecondOrderCones(Cone):
    """Second-order cones, which in this KKT system constrain multipliers z.

    So A selects z and g = z. The dual d of that gap is the slack of the user's constraint.
    """

    algebra: Algebra

    def __init__(self, solver: ConicSolver, size: int) -> None:
        self.solver = solver
        self.algebra = solver.algebra
        self.index = solver.index
        self.coordinates = self.index[self.algebra.heads]
        self._size = size

    def gaps(self, w: Array) -> Array:
        return w[self.index]

    def adjoint(self, duals: Array) -> Array:
        result = np.zeros(self._size)
        result[self.index] = duals
        return result

    def pair(self, values: Values, scale: Scale) -> Pair:
        return _SecondOrderPair(self, values, scale)

    def add_penalty(self, w: Array, scale: Scale, terms: BarrierTerms) -> Array:
        count = self.algebra.count
        terms.S = ConeMatrix(self.solver.frame(np.ones(len(self.index))), np.ones(2 * count), np.ones(count))
        return scale.metric * self.adjoint(self.gaps(w))

    def scaled_eigenvalues(self, w: Array, scale: Scale) -> tuple[Array, Array]:
        return self.algebra.eigenvalues(self.solver.rotate((w / scale.columns)[self.index]))

    def move_inside(self, w: Array, margins: Array, scale: Scale) -> Array:
        moved = w.copy()
        moved[self.index] = self._shift_inside(w, scale.columns, margins)
        return moved

    def first_duals(self, point: Point, margins: Array, dual_margins: Array, scale: Scale) -> Array:
        return self._shift_inside(point.kkt_residual, scale.rows, dual_margins)

    def _shift_inside(self, vector: Array, units: Array, margins: Array) -> Array:
        """The vector's entries in the cones, plus the multiple of e that gives each cone its margin."""
        scaled = self.solver.rotate((vector / units)[self.index])
        shortfall = np.maximum(margins[self.coordinates] - self.algebra.eigenvalues(scaled)[1], 0.0)
        return units[self.index] * self.solver.rotate(scaled + self.algebra.times_identity(shortfall))


class _SecondOrderPair(Pair):
    """With Nesterov and Todd's W, the linearised product is λ ∘ (W Δg + W⁻¹ Δd) = target - λ ∘ λ.

    So `g` and `d` are both λ, and H = W². Here W is that matrix, as in `kkt/jordan.py`, and not the set. It
    acts on scaled variables, with rotated cones made standard.
    """

    cone: SecondOrderCones

    def __init__(self, cone: SecondOrderCones, values: Values, scale: Scale) -> None:
        algebra = cone.algebra
        self.cone = cone
        self.values = values
        self._root_metric = np.sqrt(scale.metric[cone.index])
        scaled_gaps = cone.solver.rotate(values.gaps * self._root_metric)
        scaled_duals = cone.solver.rotate(values.duals / self._root_metric)
        self._W = NesterovTodd.of(algebra, scaled_gaps, scaled_duals)
        self.g = self.d = self._W.scaled_point
        # Where the active faces never become clear, as in the total variation of an image, the path is
        # followed to its end. A cone that has come down to its rounding error stays there while others go on.
        self.floor = SETTINGS.product_floor * scaled_gaps[algebra.heads] * scaled_duals[algebra.heads]
        self.is_counted = algebra.dot(self.g, self.d) > SETTINGS.floor_margin * self.floor
        self.is_inside = bool(np.all(self._W.determinant > 0))

    def add_barrier(self, terms: BarrierTerms) -> None:
        # S = (W² + δ)⁻¹. W² has the eigenvectors of its scaling point, with the eigenvalues η²ρ² and η²/ρ²,
        # where ρ is that point's larger eigenvalue. In all other directions it is η².
        W = self._W
        rho = self.cone.algebra.eigenvalues(W.w)[0]
        special = np.concatenate([W.eta * rho, W.eta / rho]) ** 2
        delta = SETTINGS.cone_regularisation
        terms.S = ConeMatrix(self.cone.solver.frame(W.w), 1 / (special + delta), 1 / (W.eta**2 + delta))

    def duals_for(self, target: Array) -> Array:
        return self._root_metric * self.cone.solver.rotate(self._W @ self._W.divide(target))

    def step(self, w_step: Array, target: Array) -> PairStep:
        W = self._W
        g_step = W @ self.cone.solver.rotate(w_step[self.cone.index] * self._root_metric)
        d_step = W.divide(target) - self.d - g_step
        return PairStep(g_step, d_step, min(W.max_length(g_step), W.max_length(d_step)))

    def advance(
        self, step: PairStep, w_step: Array, length: float, new_adjoint: Callable[[], Array]
    ) -> Values:
        # The slacks come from the KKT equations, since W would magnify the rounding error in `step.d`.
        gap_step = w_step[self.cone.index]
        slacks = (
            new_adjoint()[self.cone.index] + SETTINGS.cone_regularisation * self._root_metric**2 * gap_step
        )
        gaps, duals = self.values
        return Values(gaps + length * gap_step, duals + length * (slacks - duals))
