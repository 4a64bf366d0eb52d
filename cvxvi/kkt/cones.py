"""The cones that are not boxes. Slacks lie in a cone K and multipliers in its dual K*."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix

_HALF = np.sqrt(0.5)
_TINY = 1e-300  # stands for zero in a denominator
_NO_UNIT = 1e-100  # the unit of an entry that has no terms; its square still exists
_DIFFERENCE = 1e-6  # the relative width of a central difference: about the cube root of the rounding unit
_MOST_WRITTEN_OUT = 60  # the slope of a larger second-order cone is kept as a diagonal plus rank two
_MOST_SPREAD = 7.0  # in the logarithms of a matrix's units: eigenvalues are accurate only in norm
_MOST_EXPONENT, _MOST_RATIO, _MOST_LOGIT = 300.0, 1e17, 128.0  # search ranges, inside which nothing overflows
# Of a bisection: NumPy's overhead, and a double's digits.
_POINTS_AT_ONCE, _MOST_BITS_AT_ONCE, _BITS = 1000, 6, 60


@dataclass
class ConeGroup(ABC):
    """Several cones of one kind and size. Each row of `index` lists the coordinates of one."""

    index: Array

    @abstractmethod
    def project(self, points: Array) -> Array:
        """Project each row onto K."""

    @abstractmethod
    def admissible_logs(self, logs: Array) -> Array:
        """The nearest logarithms of a diagonal scaling that maps K onto itself."""

    @abstractmethod
    def admissible_bound(self, terms: Array) -> Array:
        """A diagonal scaling that maps K onto itself, and is no smaller than `terms` and not much larger."""

    @abstractmethod
    def for_clarabel(self) -> list[Any]: ...

    def scaled(self, sizes: Array) -> ConeGroup:
        """The cones as they look when multipliers are measured in `sizes`, which must conform."""
        return self

    def to_standard(self, dual: bool) -> Matrix:
        """The map from K, or from K*, onto the cones of `for_clarabel`."""
        return sp.eye_array(self.index.size, format="csr")

    def project_dual(self, points: Array) -> Array:
        return self.project(points)

    def slope(self, points: Array) -> Jacobian:
        """The derivative of `project_dual`, here by central differences."""
        count, size = points.shape
        width = _DIFFERENCE * np.linalg.norm(points, axis=1, keepdims=True) + _NO_UNIT
        moves = np.concatenate([np.eye(size), -np.eye(size)])[:, None, :] * width
        moved = self.project_dual((points + moves).reshape(-1, size)).reshape(2, size, count, size)
        blocks = ((moved[0] - moved[1]) / (2 * width)).transpose(1, 0, 2)
        return Jacobian(_block_diagonal((blocks + blocks.transpose(0, 2, 1)) / 2))


@dataclass
class SecondOrder(ConeGroup):
    """t >= |x|, or when rotated 2ab >= |x|², which lets a and b have units of their own."""

    rotated: bool = False

    def _turn(self, points: Array) -> Array:
        if not self.rotated:
            return points
        a, b = points[:, :1], points[:, 1:2]
        return np.hstack([_HALF * (a + b), _HALF * (a - b), points[:, 2:]])

    def _spectrum(self, points: Array) -> tuple[Array, Array, Array, Array]:
        points = self._turn(points)
        t, norm = points[:, :1], np.linalg.norm(points[:, 1:], axis=1, keepdims=True)
        unit = points[:, 1:] / np.maximum(norm, _TINY)
        up, down = (self._turn(_HALF * np.hstack([np.ones_like(t), sign * unit])) for sign in (1, -1))
        return _HALF * (t + norm), _HALF * (t - norm), up, down

    def project(self, points: Array) -> Array:
        high, low, up, _ = self._spectrum(points)
        return np.where(low >= 0, points, np.maximum(high, 0) * up)

    def slope(self, points: Array) -> Jacobian:
        high, low, up, down = self._spectrum(points)
        rest = np.where(low >= 0, 1.0, np.maximum(high, 0) / np.maximum(high - low, _TINY))
        frame = np.stack([up, down], axis=2)
        weighted = frame * np.stack([(high > 0) - rest, (low >= 0) - rest], axis=2)
        size = points.shape[1]
        if size <= _MOST_WRITTEN_OUT:
            return Jacobian(_block_diagonal(rest[:, :, None] * np.eye(size) + weighted @ frame.mT))
        diagonal = sp.diags_array(np.repeat(rest, size), format="csr")
        return Jacobian(diagonal, [(_block_diagonal(weighted), _block_diagonal(frame.mT))])

    def admissible_logs(self, logs: Array) -> Array:
        if not self.rotated or logs.shape[1] < 3:
            return np.broadcast_to(np.median(logs, axis=1, keepdims=True), logs.shape)
        level = (logs[:, :1] + logs[:, 1:2] + logs[:, 2:].min(axis=1, keepdims=True)) / 3
        tilt = np.zeros(logs.shape[1])
        tilt[:2] = 0.5, -0.5
        return level + tilt * (logs[:, :1] - logs[:, 1:2])

    def admissible_bound(self, terms: Array) -> Array:
        if not self.rotated or terms.shape[1] < 3:
            return np.broadcast_to(np.maximum(terms.max(axis=1, keepdims=True), _NO_UNIT), terms.shape)
        a, b, rest = _cover_mean(terms[:, 0], terms[:, 1], terms[:, 2:].max(axis=1), np.full(len(terms), 0.5))
        return np.column_stack([a, b, np.repeat(rest[:, None], terms.shape[1] - 2, axis=1)])

    def for_clarabel(self) -> list[Any]:
        return [clarabel.SecondOrderConeT(self.index.shape[1])] * len(self.index)

    def to_standard(self, dual: bool) -> Matrix:
        count, size = self.index.shape
        if not self.rotated:
            return super().to_standard(dual)
        turn = sp.block_diag([_HALF * np.array([[1, 1], [1, -1]]), sp.eye_array(size - 2)])
        return sp.kron(sp.eye_array(count), turn, format="csr")


@dataclass
class Semidefinite(ConeGroup):
    """One matrix, as its lower triangle by columns with the off-diagonal entries times √2."""

    def __post_init__(self) -> None:
        self.order = int(np.sqrt(2 * self.index.shape[1]))
        self.cols, self.rows = np.triu_indices(self.order)
        self.weights = np.where(self.rows == self.cols, 1.0, np.sqrt(2))

    def _spectrum(self, points: Array) -> tuple[Array, Array]:
        matrix = np.zeros((self.order, self.order))
        matrix[self.rows, self.cols] = np.nan_to_num(points[0]) / self.weights
        return np.linalg.eigh(matrix)

    def project(self, points: Array) -> Array:
        values, vectors = self._spectrum(points)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
        return (matrix[self.rows, self.cols] * self.weights)[None]

    def slope(self, points: Array) -> Jacobian:
        values, vectors = self._spectrum(points)
        i, j = self.rows, self.cols
        share = (np.maximum(values[i], 0) + np.maximum(values[j], 0)) / (
            abs(values[i]) + abs(values[j]) + _TINY
        )
        frame = vectors[i][:, i] * vectors[j][:, j] + vectors[i][:, j] * vectors[j][:, i]
        frame *= np.outer(self.weights, self.weights) / 2
        return Jacobian((frame * share) @ frame.T)

    def admissible_logs(self, logs: Array) -> Array:
        diagonal = logs[0, self.rows == self.cols]
        middle = np.median(diagonal)
        diagonal = np.clip(diagonal, middle - _MOST_SPREAD, middle + _MOST_SPREAD)
        return ((diagonal[self.rows] + diagonal[self.cols]) / 2)[None]

    def admissible_bound(self, terms: Array) -> Array:
        diagonal = np.maximum(
            terms[0, self.rows == self.cols], max(terms.max() / np.exp(_MOST_SPREAD), _NO_UNIT)
        )
        units = np.sqrt(diagonal[self.rows] * diagonal[self.cols])
        return (units * max((terms[0] / units).max(), 1.0))[None]

    def for_clarabel(self) -> list[Any]:
        return [clarabel.PSDTriangleConeT(self.order)]

    def to_standard(self, dual: bool) -> Matrix:
        return super().to_standard(dual)[np.lexsort((self.cols, self.rows))]


@dataclass
class Exponential(ConeGroup):
    """y exp(x/y - shift) <= z. The shift is zero until z is given a unit of its own."""

    shift: Array = field(default_factory=lambda: np.zeros(1))

    def scaled(self, sizes: Array) -> ConeGroup:
        return Exponential(self.index, np.log(sizes[self.index[:, 0]] / sizes[self.index[:, 2]]))

    def project(self, points: Array) -> Array:
        # A point outside both K and its polar is a multiple of the ray (ρ, 1, exp ρ) plus a multiple of the
        # normal there. Both multiples are positive on an interval of ρ, in which the mismatch in z rises.
        (x, y, z), shift = points.T, np.resize(self.shift, len(points))
        low = np.maximum(np.where(x > 0, 1 - y / x, -np.inf), np.where(y < 0, x / y, -np.inf))
        high = np.minimum(np.where(x < 0, 1 - y / x, np.inf), np.where(y > 0, x / y, np.inf))

        def is_past(level: Array) -> Array:
            rho = np.sinh(level)
            grow = np.exp(np.minimum(np.maximum(rho - shift, -_MOST_EXPONENT), _MOST_EXPONENT))
            return ((rho - 1) * x + y) * grow - (x - rho * y) / grow > z * (rho * (rho - 1) + 1)

        rho = np.sinh(
            _first(is_past, *(np.arcsinh(np.clip(end, -_MOST_RATIO, _MOST_RATIO)) for end in (low, high)))
        )
        shrink = np.exp(-np.maximum(rho - shift, 0))
        ray = np.stack([rho * shrink, shrink, np.exp(np.minimum(rho - shift, 0))], axis=1)
        result = ray * (np.maximum((ray * points).sum(axis=1), 0) / (ray * ray).sum(axis=1))[:, None]
        corner = (x <= 0) & (y <= 0)
        result[corner] = np.stack([x, 0 * y, np.maximum(z, 0)], axis=1)[corner]
        result[(x > 0) & (x * np.exp(y / x - 1 + shift) <= -z)] = 0.0
        return np.where(((y > 0) & (y * np.exp(x / y - shift) <= z))[:, None], points, result)

    def project_dual(self, points: Array) -> Array:
        return points + self.project(-points)

    def admissible_logs(self, logs: Array) -> Array:
        shared = logs[:, :2].mean(axis=1)
        return np.stack([shared, shared, logs[:, 2]], axis=1)

    def admissible_bound(self, terms: Array) -> Array:
        shared = terms[:, :2].max(axis=1)
        return np.maximum(np.stack([shared, shared, terms[:, 2]], axis=1), _NO_UNIT)

    def for_clarabel(self) -> list[Any]:
        return [clarabel.ExponentialConeT()] * len(self.index)

    def to_standard(self, dual: bool) -> Matrix:
        shear = np.tile(np.eye(3), (len(self.index), 1, 1))
        if not dual:
            shear[:, 0, 1] = -self.shift
            return _block_diagonal(shear)
        shear[:, 1, 0] = self.shift
        return _block_diagonal(np.array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]) @ shear)


@dataclass
class Power(ConeGroup):
    """x^α y^(1-α) >= |z|."""

    alpha: Array

    def project(self, points: Array) -> Array:
        # The projection's |z| is a share of the point's own. Bisect on the logit of that share.
        x, y, z = points.T
        alpha = np.resize(self.alpha, len(points))

        def candidate(logit: Array) -> tuple[Array, Array, Array]:
            height = abs(z) / (1 + np.exp(-logit))
            pull = height * abs(z) / (1 + np.exp(logit))
            return _positive_root(x, alpha * pull), _positive_root(y, (1 - alpha) * pull), height

        def is_past(logit: Array) -> Array:
            a, b, height = candidate(logit)
            return a**alpha * b ** (1 - alpha) <= height

        a, b, height = candidate(_first(is_past, np.full(len(z), -_MOST_LOGIT), np.full(len(z), _MOST_LOGIT)))
        return np.stack([a, b, np.sign(z) * height], axis=1)

    def project_dual(self, points: Array) -> Array:
        return points + self.project(-points)

    def admissible_logs(self, logs: Array) -> Array:
        normal = np.stack([self.alpha, 1 - self.alpha, -np.ones(len(logs))], axis=1)
        return logs - normal * ((normal * logs).sum(axis=1) / (normal**2).sum(axis=1))[:, None]

    def admissible_bound(self, terms: Array) -> Array:
        return np.column_stack(_cover_mean(terms[:, 0], terms[:, 1], terms[:, 2], self.alpha))

    def for_clarabel(self) -> list[Any]:
        return [clarabel.PowerConeT(float(alpha)) for alpha in self.alpha]

    def to_standard(self, dual: bool) -> Matrix:
        if not dual:
            return super().to_standard(dual)
        factors = np.stack([1 / self.alpha, 1 / (1 - self.alpha), np.ones(len(self.alpha))], axis=1)
        return sp.diags_array(factors.ravel(), format="csr")


def _cover_mean(a: Array, b: Array, mean: Array, alpha: Array) -> tuple[Array, Array, Array]:
    """Units for a, b and their weighted geometric mean. A factor with no terms takes up any shortfall."""
    a, b = (np.where((a == 0) & (b == 0), mean, side) for side in (a, b))
    a = np.fmax(np.where(a == 0, (mean / b ** (1 - alpha)) ** (1 / alpha), a), _NO_UNIT)
    b = np.fmax(np.where(b == 0, (mean / a**alpha) ** (1 / (1 - alpha)), b), _NO_UNIT)
    own = a**alpha * b ** (1 - alpha)
    growth = np.maximum(mean / own, 1.0)
    return growth * a, growth * b, growth * own


def _first(is_past: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where a test turns true on each interval. With few intervals, many points of each are tried at once."""
    bits = int(np.clip(np.log2(_POINTS_AT_ONCE / len(low)), 1, _MOST_BITS_AT_ONCE))
    ticks, width = np.arange(1, 2**bits)[:, None], high - low
    for _ in range(_BITS // bits):
        width = width / 2**bits
        low = low + width * (len(ticks) - is_past(low + width * ticks).sum(axis=0))
    return low + width / 2


def _positive_root(b: Array, c: Array) -> Array:
    """The root t >= 0 of t² = bt + c, without cancellation."""
    big = (abs(b) + np.sqrt(b * b + 4 * c)) / 2
    return np.where(b >= 0, big, c / np.maximum(big, _TINY))


def _block_diagonal(blocks: Array) -> Matrix:
    count, rows, cols = blocks.shape
    layout = np.ascontiguousarray(blocks), np.arange(count), np.arange(count + 1)
    matrix = sp.csr_array(sp.bsr_array(layout, shape=(count * rows, count * cols)))
    matrix.eliminate_zeros()
    return matrix
