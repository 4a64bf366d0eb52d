"""Where a run begins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.driver.feasible_set import FeasibleSet
from cvxvi.errors import Breakdown, ModelError
from cvxvi.kkt.system import Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton import starts

_TOWARD_CENTRE = (0.0, 1e-2, 0.5, 1.0)  # shares of the way, tried in turn when the start lies on a pole
_SPREADS = (0.0, 0.5, 0.5, 3.0, 30.0, -3.0)  # of random moves off a centre that is a pole by symmetry


@dataclass
class Guess:
    """`x` has NaN where nothing is known. `rest` is an earlier solve's auxiliaries and multipliers."""

    x: Array
    rest: Array | None = None


class Start:
    def __init__(self, instance: Instance, system: System, guess: Guess, region: FeasibleSet) -> None:
        self._instance, self._system, self._guess, self._region = instance, system, guess, region
        self._is_known = ~np.isnan(guess.x)
        self.is_given = bool(self._is_known.any())
        self.has_multipliers = guess.rest is not None and len(guess.rest) == system.size - system.n

    @cached_property
    def _default(self) -> Point:
        """Steps on cones are dear, so a curved F is first linearised where C suggests, in C's own units."""
        system, cone = self._system, self._instance.cone
        if system.cones and cone is not None and cone.constraints and not system.is_affine:
            if (centre := self._region.centre) is not None:
                return system.at(np.pad(centre, (0, system.size - system.N)))
        return starts.default(system)

    @cached_property
    def clipped(self) -> Point | None:
        """The guess inside its bounds, which is all that Newton steps need. None if F is not finite there."""
        system = self._system
        if self.is_given:
            is_whole = self._is_known.all() and (self.has_multipliers or system.N == system.n)
            point = system.at(self._filled(system.default_point() if is_whole else self._default.w))
        else:
            point = self._default
        return point if point.is_finite else None

    @cached_property
    def origin(self) -> Point:
        """A point that does not depend on the guess, unless F calls a function that may not like it."""
        if self.is_given and not self._instance.tape.has_external_function:
            point = self._system.at(self._system.default_point()) if self.has_multipliers else self._default
            if point.is_finite:
                return point
        return self.clipped or self.feasible

    @cached_property
    def in_C(self) -> Array | None:
        """The guess moved into C, as a vector w, without a look at F. None if no point of C is found."""
        system, n = self._system, self._system.n
        if self._is_known.all() and (u := self._region.nearest(self._guess.x)) is not None:
            if self._region.contains(u):
                return self._with_multipliers(u)
        if (centre := self._region.centre) is None:
            return None
        if self.is_given:
            moved = self._region.nearest(np.where(self._is_known, self._guess.x, centre[:n]))
            return self._with_multipliers(centre if moved is None else moved)
        if self.clipped is not None and np.array_equal(centre, system.default_point()[: system.N]):
            if self._region.contains(self.clipped.w[: system.N]):
                return self.clipped.w
        return self._with_multipliers(centre)

    @cached_property
    def feasible(self) -> Point:
        """That point, moved on toward the centre if F is not finite there.

        Raises `Breakdown` if there is none.
        """
        system, n, w = self._system, self._system.n, self.in_C
        if w is None:
            raise Breakdown("no point of C was found, and no proof that there is none")
        if self.clipped is not None and np.array_equal(w, self.clipped.w):
            return self.clipped
        if (point := system.at(w)).is_finite:
            return point
        centre = w if self._region.centre is None else self._with_multipliers(self._region.centre)
        for share in _TOWARD_CENTRE[1:] if self.is_given else ():
            if (point := system.at(np.clip(w + share * (centre - w), system.lower, system.upper))).is_finite:
                return point
        name = self._instance.layout.name(int(np.argmin(np.isfinite(point.kkt_residual[:n]))))
        if system.is_affine:
            raise ModelError(
                f"The entry of F or of phi's slope for {name} is not finite. Look for a division by zero."
            )
        rng = np.random.default_rng(0)
        for spread in _SPREADS:
            u = self._region.nearest(centre[:n] + 1 + spread * rng.random(n))
            if u is not None and (point := system.at((self._with_multipliers(u) + centre) / 2)).is_finite:
                return point
        for point in starts.restarts(system, seed=0):
            if self._region.contains(point.w[: system.N]):
                return point
        raise Breakdown(
            f"the entry of F for {name} is NaN or infinite at the start and at every other point tried"
        )

    def _with_multipliers(self, u: Array) -> Array:
        system = self._system
        w = self._filled(np.zeros(system.size))
        w[: system.N] = u
        return w

    def _filled(self, default: Array) -> Array:
        system, w = self._system, default.copy()
        w[: system.n] = np.where(self._is_known, self._guess.x, w[: system.n])
        if self.has_multipliers:
            w[system.n :] = self._guess.rest
        return np.clip(w, system.lower, system.upper)
