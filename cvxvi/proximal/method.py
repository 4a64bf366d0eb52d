"""What the paper's two algorithms share.

A method is any callable `(vi, x)` that yields iterates. The driver tests each iterate and ends the run, so a
method has no stopping rule. The paper's rule, y = x, would pass at any x once the step is small.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from numpy.typing import ArrayLike

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.proximal.extrapolation import Extrapolation
from cvxvi.proximal.vi import VI

Method = Callable[[VI, Array], Iterable[ArrayLike]]
_Outcome = TypeVar("_Outcome")


@dataclass(frozen=True)
class StepSettings:
    """The step c of both algorithms. An adaptive step is in scaled variables."""

    first: float = 1.0
    # With a larger step, D is lost in the subproblem's tolerance.
    largest: float = 1e6
    # One iteration multiplies the step by at most this, since F may only be flat along the last move.
    max_change: float = 2.0
    # The j-th retry of a rejected step divides it by 2ʲ, which comes to 1e-14 in all.
    retries: int = 9


STEP_SETTINGS = StepSettings()


class Algorithm(ABC):
    """A built-in method. Unlike a user's, it can go on from an extrapolated point."""

    mu: float
    # Whether a run with an adaptive step may end on the trial point y.
    may_end_on_trial_point: ClassVar[bool] = False

    @property
    @abstractmethod
    def is_adaptive(self) -> bool:
        """Whether it chooses its own step. It then works in scaled variables."""

    @abstractmethod
    def __call__(self, vi: VI, x: Array, extrapolation: Extrapolation | None = None) -> Iterator[Array]:
        """The iterates that follow x."""


def with_smaller_steps(iteration: Callable[[float], _Outcome], c: float) -> _Outcome:
    """Take the iteration with the step c. If F is not finite at its end, or the backend fails, shrink c."""
    for retry in range(1, STEP_SETTINGS.retries + 1):
        try:
            return iteration(c)
        except StepRejected:
            c /= 2**retry
    try:
        return iteration(c)
    except StepRejected as rejection:
        raise StepRejected(f"{rejection}, however small the step") from None
