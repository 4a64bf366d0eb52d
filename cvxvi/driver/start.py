"""The points at which a run may begin."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.driver.feasible_set import FeasibleSet
from cvxvi.errors import Breakdown, ModelError
from cvxvi.kkt.system import Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton import starts

_SHARES_TOWARD_CENTRE = (1e-2, 0.5, 1.0)  # of the way, tried in turn when F is not finite at the start
# The centre itself may be a pole by symmetry, as 0 is of 1/x and any x = y of 1/(x - y). A shift by 1 leaves
# the first kind. Random moves of these sizes, near and far and to either side, leave the second.
_RANDOM_MOVES = (0.0, 0.5, 0.5, 3.0, 30.0, -3.0)


@dataclass
class Guess:
    """What is known of the start.

    Attributes:
        x: The variables' entries, with NaN for those that are not known.
        rest: The rest of w, from an earlier solve at that x: auxiliary variables, then multipliers.
    """

    x: Array
    rest: Array | None = None


class Start:
    """Each point is computed when it is first needed, since a point of C may cost a convex program.

    Attributes:
        is_given: Whether the guess has any entry of x.
        has_multipliers: Whether it has the rest of w too.
    """

    def __init__(self, instance: Instance, system: System, guess: Guess, feasible_set: FeasibleSet) -> None:
        self._instance = instance
        self._system = system
        self._guess = guess
        self._feasible_set = feasible_set
        self._is_known = ~np.isnan(guess.x)
        self.is_given = bool(self._is_known.any())
        self.has_multipliers = guess.rest is not None and len(guess.rest) == system.size - system.n

    @cached_property
    def clipped(self) -> Point | None:
        """The guess within its bounds, which is all that Newton steps need. None if F is not finite there."""
        system = self._system
        if not self.is_given:
            point = self._default
        elif self._is_known.all() and (self.has_multipliers or system.N == system.n):
            point = system.at(self._overlay_guess(np.zeros(system.size)))
        else:
            point = system.at(self._overlay_guess(self._default.w))
        return point if point.is_finite else None

    @cached_property
    def origin(self) -> Point:
        """The default start, which does not depend on the guess.

        The guess is used instead if F is not finite there, or if F calls a user's function, which may have a
        value only near the guess.
        """
        if self.is_given and not self._instance.tape.has_external_function:
            point = self._system.at(self._system.default_point()) if self.has_multipliers else self._default
            if point.is_finite:
                return point
        return self.clipped or self.feasible

    @cached_property
    def in_C(self) -> Array | None:
        """The guess moved into C, as a vector w, whatever F is there. None if no point of C is found."""
        system = self._system
        feasible_set = self._feasible_set
        if self._is_known.all():
            u = feasible_set.nearest(self._guess.x)
            if u is not None and feasible_set.contains(u):
                return self._with_multipliers(u)
        centre = feasible_set.centre
        if centre is None:
            return None
        if self.is_given:
            u = feasible_set.nearest(np.where(self._is_known, self._guess.x, centre[: system.n]))
            return self._with_multipliers(centre if u is None else u)
        # The default start also allows for F, so it is preferred to a centre that the bounds alone gave.
        if self.clipped is not None and np.array_equal(centre, system.default_point()[: system.N]):
            if feasible_set.contains(self.clipped.w[: system.N]):
                return self.clipped.w
        return self._with_multipliers(centre)

    @cached_property
    def feasible(self) -> Point:
        """The point `in_C`, or another point of C if F is not finite there.

        Raises:
            Breakdown: If none is found.
            ModelError: If F is affine and not finite, so that its data are at fault.
        """
        system = self._system
        w = self.in_C
        if w is None:
            raise Breakdown("no point of C was found, and no proof that there is none")
        if self.clipped is not None and np.array_equal(w, self.clipped.w):
            return self.clipped
        first = system.at(w)
        if first.is_finite:
            return first
        name = self._instance.layout.name(int(np.argmin(np.isfinite(first.kkt_residual[: system.n]))))
        if system.is_affine:
            raise ModelError(
                f"The entry of F or of phi's gradient for {name} is not finite. Look for a division by zero."
            )
        for point in self._other_points_of_C(w):
            if point.is_finite:
                return point
        raise Breakdown(
            f"the entry of F for {name} is NaN or infinite at the start and at every other point tried"
        )

    def _other_points_of_C(self, w: Array) -> Iterator[Point]:
        """Points toward the centre, then random points near it, and then the restarts that lie in C."""
        system = self._system
        feasible_set = self._feasible_set
        centre = w if feasible_set.centre is None else self._with_multipliers(feasible_set.centre)
        if self.is_given:
            for share in _SHARES_TOWARD_CENTRE:
                yield system.at(np.clip(w + share * (centre - w), system.lower, system.upper))
        rng = np.random.default_rng(0)
        for size in _RANDOM_MOVES:
            u = feasible_set.nearest(centre[: system.n] + 1 + size * rng.random(system.n))
            if u is not None:
                yield system.at((self._with_multipliers(u) + centre) / 2)
        for point in starts.restarts(system, seed=0):
            if feasible_set.contains(point.w[: system.N]):
                yield point

    @cached_property
    def _default(self) -> Point:
        """Steps on cones are costly, so there a nonlinear F is first linearised at the centre of C."""
        system = self._system
        cone = self._instance.cone
        if system.cones and cone is not None and cone.constraints and not system.is_affine:
            centre = self._feasible_set.centre
            if centre is not None:
                return system.at(np.pad(centre, (0, system.size - system.N)))
        return starts.default(system)

    def _with_multipliers(self, u: Array) -> Array:
        """The vector w = (u, z), where z is the guess's or else zero."""
        w = self._overlay_guess(np.zeros(self._system.size))
        w[: self._system.N] = u
        return w

    def _overlay_guess(self, default: Array) -> Array:
        """The vector w that has the guess's entries where they are known, within the bounds."""
        system = self._system
        w = default.copy()
        w[: system.n] = np.where(self._is_known, self._guess.x, w[: system.n])
        if self.has_multipliers:
            w[system.n :] = self._guess.rest
        return np.clip(w, system.lower, system.upper)
