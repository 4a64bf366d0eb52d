"""Anderson acceleration of the paper's algorithms, with the safeguard that keeps them convergent.

After an iteration from x to x⁺, the next one starts at x⁺ + e, a point of C that Anderson's method suggests.
The j-th such e is no longer than B/j², so the lengths have a finite sum. An iteration never increases the
distance to a solution, so the starts are quasi-Fejér monotone, and the paper's proofs go through.
docs/method.md gives the argument. The other rules here only serve speed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.kkt.scaling import Scale
from cvxvi.linalg.anderson import Anderson
from cvxvi.model.instance import Instance
from cvxvi.proximal import refinement
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.vi import VI


@dataclass(frozen=True)
class ExtrapolationSettings:
    """The numbers of Anderson acceleration. Slacks are in scaled variables."""

    # The number of past iterations to combine. Ill-conditioned problems and games need a long memory.
    memory: int = 40
    # On a large model the memory is shortened to this many entries of x.
    max_entries: float = 1e7
    # B, in units of the first move. It is so large that only a run that goes wrong meets it.
    length_bound: float = 1e6
    # An extrapolated start is given up if the residual from it has grown by this factor.
    max_growth: float = 2.0
    # A new step changes the map, which clears the memory. A scheduled change of this share does not count.
    step_tolerance: float = 0.01
    # So an adaptive step is held, unless the method would multiply it by at least the first factor,
    # or by less than the second.
    step_increase: float = 2.0
    step_decrease: float = 0.25
    # After a decrease, the step does not increase for this many iterations.
    step_hold: int = 40
    # A constraint with a smaller slack is active. A new active set changes the map too.
    active_slack: float = 1e-7


SETTINGS = ExtrapolationSettings()


class _Fallback(NamedTuple):
    """The plain iterate that an extrapolated start replaced, with its step, and its move divided by that."""

    x: Array
    c: float
    residual: float


class Extrapolation:
    """Chooses where each iteration of one run starts, and with which step."""

    def __init__(self, vi: VI, instance: Instance, distance: Distance, scale: Scale) -> None:
        polyhedron = distance.polyhedron
        self._vi = vi
        self._instance = instance
        self._polyhedron = polyhedron
        self._sizes = scale.columns
        self._slack_sizes = np.sqrt(polyhedron.squared_entries @ scale.columns[: polyhedron.n] ** 2)
        self._weights = np.sqrt(distance.diagonal)
        self._anderson = Anderson(int(np.clip(SETTINGS.max_entries / polyhedron.n, 1, SETTINGS.memory)))
        self._step = 0.0
        self._since_decrease = math.inf  # iterations since the step last decreased
        self._active_set = np.zeros(0, dtype=bool)
        self._fallback: _Fallback | None = None
        self._length_bound = 0.0  # B
        self._count = 0  # j

    def next_start(
        self, x: Array, image: Array, x_next: Array, c: float, next_c: float
    ) -> tuple[Array, float]:
        """The start and the step of the next iteration.

        Args:
            x: The start of the last iteration.
            image: T(x), for a piecewise smooth map T whose fixed points are the solutions.
            x_next: The plain iterate x⁺.
            c: The step of the last iteration.
            next_c: The step that the method would take next.
        """
        residual = self._weights * (image - x)
        length = float(np.linalg.norm(residual))
        if not self._length_bound:
            self._length_bound = SETTINGS.length_bound * length
        fallback = self._fallback
        self._fallback = None
        if fallback is not None and length / c > SETTINGS.max_growth * fallback.residual:
            self._anderson.reset()
            return fallback.x, fallback.c
        self._forget_if_map_changed(c)
        next_c = self._held_step(c, next_c)
        suggested = self._anderson.extrapolate(image, residual)
        if suggested is image:
            return x_next, next_c
        start = self._safeguarded(suggested, x_next)
        if start is None:
            self._anderson.reset()
            return x_next, next_c
        self._fallback = _Fallback(x_next, c, length / c)
        return start, next_c

    def _forget_if_map_changed(self, c: float) -> None:
        active_set = self._find_active_set()
        has_new_step = abs(c - self._step) > SETTINGS.step_tolerance * c
        if has_new_step or not np.array_equal(active_set, self._active_set):
            self._anderson.reset()
        self._since_decrease = 0 if c < self._step else self._since_decrease + 1
        self._step = c
        self._active_set = active_set

    def _held_step(self, c: float, proposed: float) -> float:
        may_increase = self._since_decrease >= SETTINGS.step_hold
        if proposed < SETTINGS.step_decrease * c or (may_increase and proposed >= SETTINGS.step_increase * c):
            return proposed
        return c

    def _find_active_set(self) -> Array:
        """Which variables and multipliers of the last subproblem lie on a bound, and which rows are tight."""
        system = self._instance.system
        w = self._vi.last_answer
        is_active = np.minimum(w - system.lower, system.upper - w) <= SETTINGS.active_slack * self._sizes
        # The multiplier of a row of A includes D's derivative, so it is not zero when the row is slack.
        is_tight = self._polyhedron.slacks(w[: system.n]) <= SETTINGS.active_slack * self._slack_sizes
        is_active[system.N :][self._instance.inequalities] = is_tight[: self._polyhedron.general_count]
        return is_active

    def _safeguarded(self, suggested: Array, x_next: Array) -> Array | None:
        """The suggestion, moved into C and to within B/j² of x⁺. None if F or φ is not finite there."""
        try:
            start = self._into_C(suggested)
            self._count += 1
            allowed = self._length_bound / self._count**2
            length = np.linalg.norm(self._weights * (start - x_next))
            if length > allowed:
                start = x_next + allowed / length * (start - x_next)
            self._vi.F(start)
        except StepRejected:
            return None
        return start if math.isfinite(self._vi.phi(start)) else None

    def _into_C(self, x: Array) -> Array:
        """x is an affine combination of points of C, so it already meets the equalities."""
        instance = self._instance
        n = len(x)
        is_polyhedral = instance.cone is None or not instance.cone.constraints
        is_box = is_polyhedral and not len(instance.rows.h)
        meets_rows = np.all(self._polyhedron.slacks(x) >= -refinement.SETTINGS.tolerance * self._slack_sizes)
        if is_box or (is_polyhedral and meets_rows):
            return np.clip(x, instance.system.lower[:n], instance.system.upper[:n])
        return self._vi.projected_step(x, np.zeros(n), 1.0, includes_phi=False)
