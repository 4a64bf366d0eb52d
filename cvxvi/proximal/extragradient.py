"""Algorithm 2.4: the interior proximal extragradient method."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.proximal import method
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.method import Method, Oracle, Schedule, Step

_MARGIN = 0.95  # Lemma 2.6 needs the ratio below a bound, and its gain vanishes at the bound itself
_AIM = 0.75  # the next step aims at this share of the allowed ratio, so that few are rejected
_LEAST_CHANGE = 0.05  # of the step in one trial: a ratio from far away says little about F near x
_MOST_CHANGE = 2.0  # likewise: a small ratio may only mean that F is flat along the last move
_MOST_TRIALS = 60  # they take the step far below rounding
_STRICT = 0.99  # Theorem 2.7's inequalities are strict


def _steps_1_and_2(oracle: Oracle, D: Distance, x: Array, Fx: Array, c: float) -> _Move:
    y = oracle.prox(x, Fx, c, D).x  # Step 1, (2.12)
    Fy = oracle.F(y)
    new = oracle.prox(x, Fy, c, D)  # Step 2
    return _Move(x, Fx, y, Fy, Step(new.x, oracle.F(new.x), c, new.full))


@dataclass
class _Move:
    """One iteration: from x, by way of the trial point y, to the next iterate."""

    x: Array
    Fx: Array
    y: Array
    Fy: Array
    step: Step

    def lipschitz_ratio(self, D: Distance) -> float:
        """Lemma 2.6 uses the Lipschitz constant only to bound this."""
        correction = self.step.x - self.y
        lengths = D.norm(self.x - self.y) * D.norm(correction)
        return self.step.c * float((self.Fx - self.Fy) @ correction) / lengths if lengths > 0 else 0.0


@dataclass(frozen=True)
class Extragradient(Method):
    """Algorithm 2.4.

    Args:
        step: The step c, as a number or a function of k. None adapts it.
        mu: The weight of the entropy term in D. Below 0.2 unless a step is given.
        lipschitz: F's Lipschitz constant, from which to derive a step that Theorem 2.7 covers.
    """

    step: Schedule | None = None
    mu: float = 0.01
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        method.check_range("mu", self.mu, 0.2 if self.step is None else 1.0)
        if self.step is not None and self.lipschitz is not None:
            raise ValueError("Give step or lipschitz, not both: lipschitz only serves to derive a step.")
        if self.step is not None and not callable(self.step):
            method.check_range("step", self.step)
        if self.lipschitz is not None:
            method.check_range("lipschitz", self.lipschitz)

    @property
    def _adaptive(self) -> bool:
        return self.step is None and self.lipschitz is None

    def _iterates(self, oracle: Oracle, x: Array, Fx: Array, first: int) -> Iterator[Step]:
        # Step 0.
        D = oracle.distance(self.mu, as_written=not self._adaptive)
        schedule = self.step if self.lipschitz is None else self._theorem_step(D, self.lipschitz)
        next_c = method.FIRST_STEP
        for k in itertools.count(first):
            iteration = functools.partial(_steps_1_and_2, oracle, D, x, Fx)
            if schedule is None:
                move, next_c = self._backtrack(iteration, D, next_c)
            else:
                move = method.with_smaller_steps(iteration, method.scheduled("step", schedule, k))
            yield move.step
            # Step 3. The driver has tested for the end, on a residual that does not depend on c.
            x, Fx = move.step.x, move.step.F

    def _backtrack(self, iteration: Callable[[float], _Move], D: Distance, c: float) -> tuple[_Move, float]:
        """The first move that Lemma 2.6 covers, and the step to try next."""
        allowed = _MARGIN * math.sqrt((1 - 3 * self.mu) * (1 - 5 * self.mu))
        for _ in range(_MOST_TRIALS):
            move = method.with_smaller_steps(iteration, c)
            ratio = move.lipschitz_ratio(D)
            change = _AIM * allowed / ratio if ratio > 0 else _MOST_CHANGE
            c = min(move.step.c * min(max(change, _LEAST_CHANGE), _MOST_CHANGE), method.LARGEST_STEP)
            if ratio <= allowed:
                return move, c
        raise StepRejected("no step is small enough, so F may be discontinuous")

    def _theorem_step(self, D: Distance, lipschitz: float) -> float:
        """Theorem 2.7 asks for c‖Ā⁻¹‖² < 1 - 3μ and c L²‖Ā⁻¹‖² < 1 - 5μ. 1/σ_min(A) stands for ‖Ā⁻¹‖."""
        return _STRICT * D.least_stretch() ** 2 * min(1 - 3 * self.mu, (1 - 5 * self.mu) / lipschitz**2)
