"""Where a run begins."""

from __future__ import annotations

import contextlib
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.driver.oracle import ModelOracle
from cvxvi.errors import Breakdown, ModelError
from cvxvi.evidence import feasibility
from cvxvi.kkt.system import Point
from cvxvi.model.instance import Instance


@dataclass
class Guess:
    """`x` has NaN where nothing is known. `rest` is an earlier solve's auxiliaries and multipliers."""

    x: Array
    rest: Array | None = None


class Start:
    def __init__(self, instance: Instance, guess: Guess, deadline: float) -> None:
        self._instance, self._system, self._guess, self._deadline = instance, instance.system, guess, deadline
        self.is_given = not np.isnan(guess.x).all()
        self.is_warm = guess.rest is not None and len(guess.rest) == self._system.size - self._system.n

    @cached_property
    def centre(self) -> Array:
        """Raises `Infeasible` if C is empty."""
        u = feasibility.centre(self._instance, max(self._deadline - time.perf_counter(), 1.0))
        return np.pad(u, (0, self._system.size - len(u)))

    @cached_property
    def _anchor(self) -> Array:
        """Steps on cones are dear, so a curved F is first linearised where C suggests, in C's own units."""
        system, cone = self._system, self._instance.cone
        if system.cones and cone is not None and cone.constraints and not system.is_affine:
            with contextlib.suppress(Breakdown):
                return self.centre
        return system.anchor()

    @cached_property
    def rough(self) -> Point | None:
        """The guess inside its bounds, which is all that Newton steps need. None if F is not finite there."""
        point = self._system.at(self._filled(self._anchor))
        return point if point.is_finite else None

    def origin(self) -> Point | None:
        """A point that does not depend on the guess, unless F calls a function that may not like it."""
        if not self.is_given or self._instance.F.tape.calls_out:
            return self.rough
        point = self._system.at(self._anchor)
        return point if point.is_finite else self.rough

    def feasible(self, oracle: ModelOracle) -> Point:
        """The guess moved into C, and on toward the centre if F is not finite there."""
        system, y = self._system, self.centre
        if self.is_given:
            wanted, y = np.where(np.isnan(self._guess.x), y[: system.n], self._guess.x), self._filled(y)
            y[: system.n] = self.nearest(oracle, wanted)
        if self.rough is not None and np.array_equal(y, self.rough.y):
            return self.rough
        for share in (0.0, 1e-2, 0.5, 1.0) if self.is_given else (0.0,):
            point = system.at(np.clip(y + share * (self.centre - y), system.lower, system.upper))
            if point.is_finite:
                return point
        name = self._instance.layout.name(int(np.argmin(np.isfinite(point.force[: system.n]))))
        if system.is_affine:
            raise ModelError(
                f"The entry of F or of phi's slope for {name} is not finite. Look for a division by zero."
            )
        rng = np.random.default_rng(0)
        for spread in (0.0, 0.5, 0.5, 3.0, 30.0, -3.0):  # the centre may be a pole by symmetry
            y[: system.n] = self.nearest(oracle, self.centre[: system.n] + 1 + spread * rng.random(system.n))
            if (trial := system.at((y + self.centre) / 2)).is_finite:
                return trial
        raise Breakdown(
            f"the entry of F for {name} is NaN or infinite at the start and at every other point tried"
        )

    def nearest(self, oracle: ModelOracle, x: Array) -> Array:
        """The projection onto C."""
        instance, system, n = self._instance, self._system, self._system.n
        clipped = np.clip(x, system.lower[:n], system.upper[:n])
        if instance.cone is None and (not len(instance.rows.h) or np.array_equal(x, clipped)):
            excess = instance.rows.G @ clipped - instance.rows.h
            excess[: instance.rows.equalities] = abs(excess[: instance.rows.equalities])
            if np.all(excess <= 1e-14 * (abs(instance.rows.G) @ abs(clipped))):
                return clipped
        return oracle.project(x, np.zeros(n), 1.0, oracle.uniform_metric(), phi=False).x

    def _filled(self, default: Array) -> Array:
        system, y = self._system, default.copy()
        y[: system.n] = np.where(np.isnan(self._guess.x), y[: system.n], self._guess.x)
        if self.is_warm:
            y[system.n :] = self._guess.rest
        return np.clip(y, system.lower, system.upper)
