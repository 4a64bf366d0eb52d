"""F as a function of arrays. The parts that have no Jacobian get one by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape


@dataclass(frozen=True)
class DifferenceSettings:
    """Forward differences of an external function.

    Attributes:
        max_entries: With more entries than this, only products with the Jacobian are formed.
        relative_step: The step as a share of the entry of x: about the square root of the rounding unit.
        min_entry: A smaller entry of x starts with the step of this one.
        min_change: A step grows until it changes F by this share, so that the change has six good digits.
        step_growth, max_trials: Together they carry the smallest step up to the largest.
        max_step: Times the entry, or times one. A longer secant says nothing about the derivative.
        probes: So many random products estimate the size of a row to within a factor of about two.
        evaluations_per_iteration: The evaluations of F that cost as much as one iteration of a method.
        max_cost: The most iterations that a Jacobian is taken to cost.
    """

    max_entries: float = 4e6
    relative_step: float = 3e-8
    min_entry: float = 1e-12
    min_change: float = 1e-10
    step_growth: float = 1e4
    max_trials: int = 5
    max_step: float = 1e3
    probes: int = 4
    evaluations_per_iteration: int = 4
    max_cost: int = 21


SETTINGS = DifferenceSettings()


class Map(Protocol):
    """A function of x with a Jacobian."""

    is_affine: bool

    def __call__(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> Jacobian: ...


class Operator:
    """A tape as a `Map` that counts its evaluations. Its finite differences stay within the bounds.

    If the tape is square, entry j of its value is taken to be the condition of x[j].

    Attributes:
        jacobian_cost: About how many iterations of a method cost as much as one Jacobian.
    """

    def __init__(
        self, tape: Tape, lower: Array, upper: Array, check_time: Callable[[], None] = lambda: None
    ) -> None:
        """`check_time` may raise, to end a long run of differences."""
        self.tape = tape
        self.lower = lower
        self.upper = upper
        self.is_affine = tape.is_affine
        self.evaluations = 0
        self._check_time = check_time
        self._differenced = tape.external_columns() if tape.has_external_function else np.zeros(0, int)
        self._is_square = tape.size == tape.n
        self._fixed = (lower == upper).nonzero()[0] if self._is_square else np.zeros(0, int)
        self._last: tuple[Array, Jacobian] | None = None
        cost = 1 + len(self._differenced) // SETTINGS.evaluations_per_iteration
        self.jacobian_cost = min(cost, SETTINGS.max_cost)

    def __call__(self, x: Array) -> Array:
        self.evaluations += 1
        value = self.tape(x)
        if len(self._fixed):  # a fixed entry's own F plays no part, so it need not have a value
            value[self._fixed] = np.nan_to_num(value[self._fixed], posinf=0.0, neginf=0.0)
        return value

    def jacobian(self, x: Array) -> Jacobian:
        if self._last is None or not (self.is_affine or np.array_equal(x, self._last[0])):
            jacobian = self.tape.jacobian(x)
            if self._is_square and len(self._differenced) * len(x) > SETTINGS.max_entries:
                jacobian = self._matrix_free(x, jacobian)
            elif len(self._differenced):
                jacobian = self._with_differences(x, jacobian)
            self._last = x.copy(), jacobian
        return self._last[1]

    def _with_differences(self, x: Array, known: Jacobian) -> Jacobian:
        """Replace the columns that an external function reads by differences of the whole of F."""
        self._check_time()
        value = self(x)
        columns = np.zeros((len(self._differenced), len(value)))
        for column, j in zip(columns, self._differenced, strict=True):
            self._check_time()
            column[:] = self._column(x, value, j)
        which, rows, values = mx.triplets(columns)
        differences = mx.from_triplets(rows, self._differenced[which], values, known.shape)
        is_known = np.ones(len(x))
        is_known[self._differenced] = 0.0
        return (known.scaled(cols=is_known) + Jacobian(differences)).in_best_format()

    def _column(self, x: Array, value: Array, j: int) -> Array:
        """The step grows until F changes by more than rounding, as x[j] may be far below its usual size."""
        size = max(abs(x[j]), SETTINGS.min_entry) if x[j] else 1.0
        step = SETTINGS.relative_step * size
        max_step = SETTINGS.max_step * max(abs(x[j]), 1.0)
        column = np.zeros(len(value))
        for _ in range(SETTINGS.max_trials):
            moved = x.copy()
            has_room_above = self.upper[j] - x[j] >= min(step, x[j] - self.lower[j])
            moved[j] = min(x[j] + step, self.upper[j]) if has_room_above else max(x[j] - step, self.lower[j])
            change = self(moved) - value
            if moved[j] == x[j] or not np.isfinite(change).all():
                break
            column = change / (moved[j] - x[j])
            is_significant = abs(change) > SETTINGS.min_change * abs(value)
            has_accurate_diagonal = not self._is_square or is_significant[j] or change[j] == 0
            step *= SETTINGS.step_growth
            if (is_significant.any() and has_accurate_diagonal) or step > max_step:
                break
        return column

    def _matrix_free(self, x: Array, known: Jacobian) -> Jacobian:
        """Products by directional differences. A diagonal of the right size replaces the unknown entries."""
        value = self(x)
        typical = abs(x) + (abs(x).mean() or 1.0)

        def product(vector: Array) -> Array:
            self._check_time()
            change = np.zeros(len(x))
            if not vector.any():
                return change
            length = SETTINGS.relative_step / abs(vector / typical).max()
            step = length * vector
            # The entries whose step would leave the bounds take a backward difference.
            is_inside = (x + step >= self.lower) & (x + step <= self.upper)
            for sign, part in ((1.0, np.where(is_inside, step, 0.0)), (-1.0, np.where(is_inside, 0.0, step))):
                if part.any():
                    change += sign * (self(np.clip(x + sign * part, self.lower, self.upper)) - value)
            return np.nan_to_num(change / length, posinf=0.0, neginf=0.0)

        probes = typical * np.random.default_rng(0).choice([-1.0, 1.0], (SETTINGS.probes, len(x)))
        unknown_sizes = np.sqrt(np.mean([(product(probe) - known @ probe) ** 2 for probe in probes], axis=0))
        diagonal = mx.sparse(mx.Gather.diagonal(unknown_sizes / typical))
        return Jacobian((known + Jacobian(diagonal)).matrix, known.factors, product)


@dataclass
class Affine:
    """The map x ↦ value + slope @ (x - base)."""

    slope: Jacobian
    base: Array
    value: Array
    is_affine: bool = True

    def __call__(self, x: Array) -> Array:
        return self.value + self.slope @ (x - self.base)

    def jacobian(self, x: Array) -> Jacobian:
        return self.slope

    @staticmethod
    def diagonal(slopes: Array, base: Array, value: Array) -> Affine:
        """The map whose slope is diag(slopes)."""
        return Affine(Jacobian(mx.best_format(mx.Gather.diagonal(slopes))), base, value)
