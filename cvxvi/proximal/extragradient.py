"""Algorithm 2.4: the interior proximal extragradient method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.proximal.arguments import Schedule, check_range, check_schedule, scheduled
from cvxvi.proximal.distance import DEFAULT_MU, Distance
from cvxvi.proximal.extrapolation import Extrapolation
from cvxvi.proximal.method import STEP_SETTINGS, Algorithm, with_smaller_steps
from cvxvi.proximal.vi import VI


@dataclass(frozen=True)
class ExtragradientSettings:
    """The rules for the step c. Lemma 2.6 needs `_lipschitz_ratio` below √((1 - 3μ)(1 - 5μ))."""

    # A step is accepted up to this share of that bound, since the lemma's gain vanishes at the bound.
    accepted_share: float = 0.95
    # The next step aims at this share of what is accepted, so that few steps are rejected.
    target_share: float = 0.75
    # One trial multiplies c by at least this, since a ratio from far away says little about F near x.
    min_change: float = 0.05
    # So many trials take c far below rounding.
    max_trials: int = 60
    # The step from a Lipschitz constant is this share of Theorem 2.7's bound, which is strict.
    theorem_share: float = 0.99


_SETTINGS = ExtragradientSettings()


class _Move(NamedTuple):
    """One iteration with the step c: from x, through the trial point y, to x⁺."""

    c: float
    x: Array
    Fx: Array
    y: Array
    Fy: Array
    x_next: Array


@dataclass(frozen=True)
class Extragradient(Algorithm):
    """Algorithm 2.4: y = prox(x, F(x), c), and then x⁺ = prox(x, F(y), c).

    Here prox(x, g, c) minimises ⟨g, y⟩ + φ(y) + D(y, x)/c over y in C. The iterates converge for a monotone
    F if c is small enough, which the adaptive step ensures.

    Args:
        step: The step c, as a number or a function of the iteration k. None adapts it.
        mu: The weight μ of the entropy term in D. It must be below 0.2, or below 1 if a step is given.
            With 0, D is ½‖A(y - x)‖², and the backend needs no exponential cone.
        lipschitz: F's Lipschitz constant, from which to derive a step that Theorem 2.7 covers.

    Returns:
        A method to pass to `Problem.solve`.

    Example:
        >>> x = cp.Variable(2, nonneg=True)
        >>> problem = cvxvi.Problem([x[0] + x[1] - 3, x[1] - x[0] - 1])
        >>> result = problem.solve(cvxvi.Extragradient(step=0.3), accelerate=False)
        >>> result.status, x.value.round(4)
        ('optimal', array([1., 2.]))
    """

    step: Schedule | None = None
    mu: float = DEFAULT_MU
    lipschitz: float | None = None

    def __post_init__(self) -> None:
        check_range("mu", self.mu, 0.2 if self.step is None else 1.0, allows_zero=True)
        if self.step is not None and self.lipschitz is not None:
            raise ValueError("Give step or lipschitz, not both: lipschitz only serves to derive a step.")
        check_schedule("step", self.step)
        if self.lipschitz is not None:
            check_range("lipschitz", self.lipschitz)

    @property
    def is_adaptive(self) -> bool:
        return self.step is None and self.lipschitz is None

    def __call__(self, vi: VI, x: Array, extrapolation: Extrapolation | None = None) -> Iterator[Array]:
        D = vi.D(self.mu)
        schedule = self.step if self.lipschitz is None else self._theorem_step(D, self.lipschitz)
        c = STEP_SETTINGS.first
        for k in itertools.count(vi.first_iteration):
            iteration = partial(self._iteration, vi, x, vi.F(x))
            if schedule is None:
                move, c = self._backtrack(iteration, D, c)
            else:
                move = with_smaller_steps(iteration, scheduled("step", schedule, k))
            yield move.x_next
            if extrapolation is None:
                x = move.x_next
            else:
                x, c = extrapolation.next_start(x, move.x_next, move.x_next, move.c, c)

    def _iteration(self, vi: VI, x: Array, Fx: Array, c: float) -> _Move:
        y = vi.prox(x, Fx, c, self.mu)  # Step 1, (2.12)
        Fy = vi.F(y)
        x_next = vi.prox(x, Fy, c, self.mu)  # Step 2
        vi.F(x_next)  # This rejects a step that ends on a pole.
        return _Move(c, x, Fx, y, Fy, x_next)

    def _backtrack(self, iteration: Callable[[float], _Move], D: Distance, c: float) -> tuple[_Move, float]:
        """The first move that Lemma 2.6 covers, and the step to try next."""
        accepted = _SETTINGS.accepted_share * math.sqrt((1 - 3 * self.mu) * (1 - 5 * self.mu))
        for _ in range(_SETTINGS.max_trials):
            move = with_smaller_steps(iteration, c)
            ratio = _lipschitz_ratio(move, D)
            change = _SETTINGS.target_share * accepted / ratio if ratio > 0 else math.inf
            change = min(max(change, _SETTINGS.min_change), STEP_SETTINGS.max_change)
            c = min(move.c * change, STEP_SETTINGS.largest)
            if ratio <= accepted:
                return move, c
        raise StepRejected("no step is small enough, so F may be discontinuous")

    def _theorem_step(self, D: Distance, lipschitz: float) -> float:
        """Theorem 2.7 asks for c‖Ā⁻¹‖² < 1 - 3μ and c L²‖Ā⁻¹‖² < 1 - 5μ. 1/σ_min(A) stands for ‖Ā⁻¹‖."""
        bound = min(1 - 3 * self.mu, (1 - 5 * self.mu) / lipschitz**2)
        return _SETTINGS.theorem_share * D.smallest_singular_value() ** 2 * bound


def _lipschitz_ratio(move: _Move, D: Distance) -> float:
    """c⟨F(x) - F(y), x⁺ - y⟩ / (‖A(x - y)‖ ‖A(x⁺ - y)‖). Lemma 2.6 uses L only to bound this, in (2.19)."""
    correction = move.x_next - move.y
    lengths = D.norm(move.x - move.y) * D.norm(correction)
    return move.c * float((move.Fx - move.Fy) @ correction) / lengths if lengths > 0 else 0.0
