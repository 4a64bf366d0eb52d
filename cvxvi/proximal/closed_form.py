"""The subproblem on a box with a separable phi: one monotone scalar equation for each coordinate.

The orthant with phi = 0 is Section 4's formula, applied once. Kinks are tried first, which leaves a piece
on which the equation is smooth. There the same formula is a Newton step that treats the nearer bound's
entropy exactly and linearises the rest.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.instance import Instance
from cvxvi.model.phi import Phi
from cvxvi.proximal.distance import Polyhedron, slack_after
from cvxvi.proximal.task import Task

_MOST_KINKS = 20  # on one coordinate. Each costs a pass over all coordinates
_MOST_STEPS, _PLAIN_STEPS = 200, 12  # after the plain steps every second one bisects, which ensures an end
_SETTLED = 1e-10  # the relative step after which the next one, its square, is below rounding
_ROUNDING = 1e-15  # the share of its terms below which the equation's value is noise
_LEAN = 16  # a bisection toward an end at zero divides by this, since a root beside a pole may be tiny


@dataclass
class _Kinks:
    """Rows of phi that share no coordinate. Row i adds `coef * clip((coef y - h) / kappa, low, high)`."""

    rows: Array
    cols: Array
    coef: Array
    h: Array
    low: Array
    high: Array
    kappa: Array

    def z(self, y: Array, side: float | Array) -> Array:
        """The multipliers, as limits from the given side where y is on a corner."""
        beyond = (y[self.cols] - self.h / self.coef) * self.coef
        sharp = np.where((beyond > 0) | ((beyond == 0) & (side * self.coef > 0)), self.high, self.low)
        return np.where(self.kappa > 0, np.clip(beyond / self.kappa, self.low, self.high), sharp)

    def corners(self) -> list[Array]:
        ends = [self.low, self.high] if self.kappa.any() else [self.low]
        return [(self.h + self.kappa * end) / self.coef for end in ends]


class ClosedForm:
    def __init__(self, instance: Instance, polyhedron: Polyhedron) -> None:
        self._phi, self._system, self._polyhedron = instance.phi, instance.system, polyhedron
        self._ends = instance.rows.bounds(polyhedron.n, ~instance.rows.fixes)
        phi, self._layers = instance.phi, []
        rows, cols, coef = mx.triplets(phi.G)
        rows, cols, coef = rows[coef != 0], cols[coef != 0], coef[coef != 0]
        self._idle = np.where(
            phi.kappa > 0,
            np.clip(-phi.h / phi.kappa, phi.low, phi.high),
            np.where(phi.h < 0, phi.high, phi.low),
        )
        while len(rows):
            first = np.unique(cols, return_index=True)[1]
            at = rows[first]
            self._layers.append(
                _Kinks(at, cols[first], coef[first], phi.h[at], phi.low[at], phi.high[at], phi.kappa[at])
            )
            rows, cols, coef = (np.delete(part, first) for part in (rows, cols, coef))

    @staticmethod
    def applies(instance: Instance, polyhedron: Polyhedron) -> bool:
        if len(instance.rows.h) or instance.cone is not None or not instance.phi.is_separable:
            return False
        lower, upper = instance.rows.bounds(polyhedron.n, ~instance.rows.fixes)
        tightest = np.where(polyhedron.coef < 0, lower[polyhedron.cols], upper[polyhedron.cols])
        few = mx.column_counts(instance.phi.G).max() <= _MOST_KINKS
        return bool(few and np.all(polyhedron.b / polyhedron.coef == tightest))

    def solve(self, task: Task) -> Array:
        equation = _Equation(
            task, self._ends, self._phi if task.phi else None, self._layers if task.phi else []
        )
        n = self._polyhedron.n
        low, high = self._system.lower[:n].copy(), self._system.upper[:n].copy()
        for layer in equation.layers:
            for corner in layer.corners():
                y = np.clip(task.x, low, high)
                y[layer.cols] = np.clip(corner, low[layer.cols], high[layer.cols])
                on = np.zeros(n, dtype=bool)
                on[layer.cols] = y[layer.cols] == corner
                low, high = (
                    np.where(on & (equation(y, -1) <= 0), y, low),
                    np.where(on & (equation(y, 1) >= 0), y, high),
                )
        y = equation.root(low, high)
        z = self._idle.copy()
        for layer in equation.layers:
            z[layer.rows] = layer.z(y, -1)
        if equation.layers:  # on a corner, the multipliers rise from their left limits to close the equation
            lack = np.nan_to_num(np.maximum(-equation(y, -1), 0.0))
            for layer in equation.layers:
                rise = np.minimum(lack[layer.cols], layer.coef * (layer.z(y, 1) - z[layer.rows]))
                z[layer.rows] += rise / layer.coef
                lack[layer.cols] -= rise
        return np.concatenate([y, np.clip(z, self._phi.low, self._phi.high)])


class _Equation:
    """The derivative of the subproblem's objective, coordinate by coordinate."""

    def __init__(self, task: Task, ends: tuple[Array, Array], phi: Phi | None, layers: list[_Kinks]) -> None:
        p, distance = task.distance.polyhedron, task.distance
        self.x, self.mu, self.layers = task.x, distance.mu, layers
        self.g = task.g if phi is None else task.g + phi.linear
        self.smooth = None if phi is None else phi.gradient
        self.sides = []  # the sign that points inward, the bound, its weight and x's slack
        for sign, end in zip((1.0, -1.0), ends, strict=True):
            weight = np.bincount(p.cols, distance.w * p.coef**2 * (sign * p.coef < 0), p.n) / task.c
            self.sides.append(
                (sign, end, weight, np.where(weight > 0, np.maximum(sign * (task.x - end), 0), 0.0))
            )
        self.metric = distance.e / task.c + self.sides[0][2] + self.sides[1][2]

    def _entropy(self, y: Array, side: int) -> tuple[Array, Array]:
        sign, end, weight, slack = self.sides[side]
        knee, room, ratio = self.mu * weight * slack, sign * (y - end), sign * (y - self.x) / slack
        logarithm = np.where(ratio > -0.5, np.log1p(ratio), np.log(room / slack))
        return np.where(knee > 0, sign * knee * logarithm, 0.0), np.where(knee > 0, knee / room, 0.0)

    def _rest(self, y: Array, side: float | Array) -> Array:
        value = self.g + self.metric * (y - self.x)
        for layer in self.layers:
            value[layer.cols] += layer.coef * layer.z(
                y, side[layer.cols] if isinstance(side, np.ndarray) else side
            )
        return value if self.smooth is None else value + self.smooth(y)

    def __call__(self, y: Array, side: float) -> Array:
        return self._rest(y, side) + self._entropy(y, 0)[0] + self._entropy(y, 1)[0]

    def root(self, low: Array, high: Array) -> Array:
        """The root, or the nearer end, in an interval with no corner inside."""
        y, slope = np.clip(self.x, low, high), self.metric.copy()
        for layer in self.layers:
            z = layer.z(_between(low, high, y), 1)
            slope[layer.cols] += np.where(
                (z > layer.low) & (z < layer.high), layer.coef**2 / layer.kappa, 0.0
            )
        exact = self.smooth is None and not np.any(self.sides[0][3] * self.sides[1][3])
        side, first, last = np.where(y <= low, 1.0, -1.0), low, high
        for count in range(_MOST_STEPS):
            rest = self._rest(y, side)
            bend = slope if self.smooth is None else slope + self.smooth.jacobian(y).diagonal()
            (below, below_bend), (above, above_bend) = self._entropy(y, 0), self._entropy(y, 1)
            near_lower = (self.sides[1][3] == 0) | (
                (self.sides[0][3] > 0) & (y - self.sides[0][1] < self.sides[1][1] - y)
            )
            value = rest + np.where(near_lower, above, below)
            guess = self._step(y, value, bend + np.where(near_lower, above_bend, below_bend), near_lower)
            guess = np.clip(guess, first, last)
            if exact:
                return guess
            total = rest + below + above
            low, high = np.where(total < 0, y, low), np.where(total > 0, y, high)
            noise = _ROUNDING * (abs(self.g) + self.metric * (abs(self.x) + abs(y)))
            close = (abs(guess - y) <= _SETTLED * abs(y)) | (abs(total) <= noise)
            settled = (close & np.isfinite(rest)) | (high - low <= 2 * np.finfo(float).eps * abs(y))
            if settled.all():
                return np.where(np.isfinite(guess), guess, y)
            tried = ((guess == low) & (low > first)) | ((guess == high) & (high < last))
            poor = (
                ~((guess >= low) & (guess <= high))
                | tried
                | ~np.isfinite(rest)
                | (count > _PLAIN_STEPS and count % 2 == 0)
            )
            y = np.where(settled, y, np.where(poor, _between(low, high, guess), guess))
            side = np.where(y <= first, 1.0, -1.0)
        return y

    def _step(self, y: Array, value: Array, bend: Array, near_lower: Array) -> Array:
        """Solve value + bend (t - y) + (the nearer bound's entropy at t) = 0 for t."""
        sign, end, weight, slack = (np.where(near_lower, a, b) for a, b in zip(*self.sides, strict=True))
        plain, ratio = y - value / bend, self.mu * weight / bend
        after, change, _ = slack_after(slack, sign * (self.x - plain), ratio)
        bent = np.where(after < slack / 2, end + sign * after, self.x + sign * change)
        return np.where(slack * ratio > 0, bent, plain)


def _between(low: Array, high: Array, guess: Array) -> Array:
    """A bisection point. It leans toward zero when an end is there, since roots near poles can be tiny."""
    middle = np.where(low == 0, high / _LEAN, np.where(high == 0, low / _LEAN, (low + high) / 2))
    outward = np.where(np.isfinite(low), low + 1 + abs(low), high - 1 - abs(high))
    return np.where(np.isfinite(middle), middle, np.where((guess > low) & (guess < high), guess, outward))
