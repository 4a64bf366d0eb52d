"""Algorithm 2.4: the interior proximal extragradient method."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from cvxvi.calculus.matrices import Array
from cvxvi.errors import Rejected
from cvxvi.methods import base
from cvxvi.methods.base import Method, Oracle, Schedule, Step
from cvxvi.prox.distance import Distance

_MARGIN = 0.95  # Lemma 2.6 needs the ratio below a bound, and its gain vanishes at the bound itself
_AIM = 0.75  # the next step aims at this share of the allowed ratio, so that few are rejected
_LEAST_CHANGE, _MOST_CHANGE = 0.05, 2.0  # of the step, from one trial to the next
_MOST_TRIALS = 60  # they take the step far below rounding
_STRICT = 0.99  # Theorem 2.7's inequalities are strict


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
        base.check_range("mu", self.mu, 0.2 if self.step is None else 1.0)
        if self.step is not None and self.lipschitz is not None:
            raise ValueError("Give step or lipschitz, not both: lipschitz only serves to derive a step.")
        if self.step is not None and not callable(self.step):
            base.check_range("step", self.step)
        if self.lipschitz is not None:
            base.check_range("lipschitz", self.lipschitz)

    @property
    def _adaptive(self) -> bool:
        return self.step is None and self.lipschitz is None

    def _iterates(self, oracle: Oracle, x: Array, Fx: Array, k: int) -> Iterator[Step]:
        # Step 0.
        D = oracle.distance(self.mu, as_written=not self._adaptive)
        schedule = self.step if self.lipschitz is None else self._theorem_step(D, self.lipschitz)
        c, allowed = 1.0, _MARGIN * math.sqrt(max((1 - 3 * self.mu) * (1 - 5 * self.mu), 0.0))

        def steps_1_and_2(x: Array, Fx: Array, trial: float) -> Step:
            nonlocal c
            for _ in range(_MOST_TRIALS):
                y = oracle.prox(x, Fx, trial, D).x  # Step 1, (2.12)
                Fy = oracle.F(y)
                new = oracle.prox(x, Fy, trial, D)  # Step 2
                # Lemma 2.6 uses the Lipschitz constant only to keep this ratio below `allowed`.
                lengths = D.norm(x - y) * D.norm(new.x - y)
                ratio = trial * float((Fx - Fy) @ (new.x - y)) / lengths if lengths > 0 else 0.0
                change = _AIM * allowed / ratio if ratio > 0 else _MOST_CHANGE
                c = min(trial * min(max(change, _LEAST_CHANGE), _MOST_CHANGE), base.LARGEST_STEP)
                if schedule is not None or ratio <= allowed:
                    return Step(new.x, oracle.F(new.x), trial, new.full)
                trial = c
            raise Rejected("no step is small enough, so F may be discontinuous")

        for index in itertools.count(k):  # Step 3
            first = c if schedule is None else base.scheduled("step", schedule, index)
            step = base.with_smaller_steps(functools.partial(steps_1_and_2, x, Fx), first)
            x, Fx = step.x, step.F
            yield step

    def _theorem_step(self, D: Distance, lipschitz: float) -> float:
        """Theorem 2.7 asks for c‖Ā⁻¹‖² < 1 - 3μ and c L²‖Ā⁻¹‖² < 1 - 5μ. 1/σ_min(A) stands for ‖Ā⁻¹‖."""
        return _STRICT * D.least_stretch() ** 2 * min(1 - 3 * self.mu, (1 - 5 * self.mu) / lipschitz**2)
