"""F as a function of arrays, with the best Jacobian that can be afforded."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape

_MOST_DIFFERENCES = 4e6  # entries in a finite-difference Jacobian, beyond which only products are formed
_WIDTH = 3e-8  # of a difference, relative to x: about the square root of the rounding unit
_LEAST_ENTRY = 1e-12  # a smaller entry of x starts with the width of this one, and then widens
_WIDENING, _MOST_WIDENINGS = 1e4, 5  # together they carry that width up to `_WIDEST`
_WIDEST = 1e3  # times the entry, or times one: a wider secant says nothing about the slope
_CLEAR_OF_ROUNDING = 1e-10  # a change in F of this share has six good digits
_PROBES = 4  # random products that estimate the size of a row, to within a factor of about two
_EVALUATIONS_PER_ITERATION, _MOST_COST = 4, 21  # for `jacobian_cost`


class Map(Protocol):
    is_affine: bool

    def __call__(self, x: Array) -> Array: ...

    def jacobian(self, x: Array) -> Jacobian: ...


class Operator:
    """Counts evaluations, and differences the parts that have no Jacobian without leaving the bounds.

    `check_time` may raise, to end a long run of differences.
    """

    def __init__(
        self, tape: Tape, lower: Array, upper: Array, check_time: Callable[[], None] = lambda: None
    ) -> None:
        self.tape, self.lower, self.upper, self._check_time = tape, lower, upper, check_time
        self.is_affine = tape.is_affine
        self.evaluations = 0
        self._hidden, self._fixed = tape.external_columns(), np.flatnonzero(lower == upper)
        # In iterations of a method, roughly.
        self.jacobian_cost = min(1 + len(self._hidden) // _EVALUATIONS_PER_ITERATION, _MOST_COST)
        self._last: tuple[Array, Jacobian] | None = None

    def __call__(self, x: Array) -> Array:
        self.evaluations += 1
        value = self.tape(x)
        if len(self._fixed):  # a fixed entry's own F plays no part, so it need not have a value
            value[self._fixed] = np.nan_to_num(value[self._fixed], posinf=0.0, neginf=0.0)
        return value

    def jacobian(self, x: Array) -> Jacobian:
        if self._last is None or not (self.is_affine or np.array_equal(x, self._last[0])):
            jacobian = self.tape.jacobian(x)
            if len(self._hidden) * len(x) > _MOST_DIFFERENCES:
                jacobian = self._matrix_free(x, jacobian)
            elif len(self._hidden):
                jacobian = self._differenced(x, jacobian)
            self._last = x.copy(), jacobian
        return self._last[1]

    def _differenced(self, x: Array, known: Jacobian) -> Jacobian:
        self._check_time()
        value, columns = self(x), np.zeros((len(self._hidden), len(x)))
        for column, j in zip(columns, self._hidden, strict=True):
            self._check_time()
            column[:] = self._column(x, value, j)
        rest = np.ones(len(x))
        rest[self._hidden] = 0.0
        rows, cols, values = mx.triplets(columns)
        found = mx.from_triplets(cols, self._hidden[rows], values, (len(x), len(x)))
        factors = [(left, mx.scaled(right, cols=rest)) for left, right in known.factors]
        return Jacobian(
            mx.best_format(mx.total([mx.scaled(known.matrix, cols=rest), found], found.shape)), factors
        )

    def _column(self, x: Array, value: Array, j: int) -> Array:
        """Widen the difference until it stands clear of rounding, since x[j] may be far below its unit."""
        width, column = _WIDTH * max(abs(x[j]), _LEAST_ENTRY) if x[j] else _WIDTH, np.zeros(len(x))
        widest = _WIDEST * max(abs(x[j]), 1.0)
        for _ in range(_MOST_WIDENINGS):
            moved = x.copy()
            forward = self.upper[j] - x[j] >= min(width, x[j] - self.lower[j])
            moved[j] = min(x[j] + width, self.upper[j]) if forward else max(x[j] - width, self.lower[j])
            change = self(moved) - value
            if moved[j] == x[j] or not np.isfinite(change).all():
                break
            column = change / (moved[j] - x[j])
            clear = abs(change) > _CLEAR_OF_ROUNDING * abs(value)
            width *= _WIDENING
            if (clear.any() and (clear[j] or change[j] == 0)) or width > widest:
                break
        return column

    def _matrix_free(self, x: Array, known: Jacobian) -> Jacobian:
        value = self(x)
        typical = abs(x) + (abs(x).mean() or 1.0)

        def product(vector: Array) -> Array:
            self._check_time()
            result = np.zeros(len(x))
            if not vector.any():
                return result
            step = vector * (width := _WIDTH / abs(vector / typical).max())
            fits = (x + step >= self.lower) & (x + step <= self.upper)
            for sign, part in ((1.0, step * fits), (-1.0, step * ~fits)):
                if part.any():
                    result += sign * (self(np.clip(x + sign * part, self.lower, self.upper)) - value)
            return np.nan_to_num(result / width, posinf=0.0, neginf=0.0)

        probes = typical * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(x)))
        missing = np.sqrt(np.mean([(product(probe) - known @ probe) ** 2 for probe in probes], axis=0))
        stand_in = mx.total(
            [known.matrix, sp.diags_array(missing / typical, format="csr")], known.matrix.shape
        )
        return Jacobian(stand_in, known.factors, product)


@dataclass
class Affine:
    """x ↦ value + slope (x - base)."""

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
        return Affine(
            Jacobian(mx.best_format(mx.Gather(np.arange(len(base)), slopes, len(base)))), base, value
        )
