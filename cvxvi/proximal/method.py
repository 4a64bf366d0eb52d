"""What an algorithm is given, what it yields, and the checks on its settings."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError, StepRejected
from cvxvi.proximal.distance import Distance

Schedule = float | Callable[[int], float]
_Outcome = TypeVar("_Outcome")

FIRST_STEP = 1.0  # of an adaptive method, which works in natural units
LARGEST_STEP = 1e6  # beyond it, D is lost in a subproblem's tolerance
_RETRIES = 9  # of a rejected step. Each shrinks it by a further half, which comes to 1e-14 in all


@dataclass
class Minimiser:
    """A subproblem's answer. `full` is x and then the auxiliaries and multipliers, for the driver."""

    x: Array
    full: Array


@dataclass
class Step:
    """A new iterate, F there, the step c that led to it, and multipliers to judge it with.

    `trial` is another point of C that the run may end on, if it passes.
    """

    x: Array
    F: Array
    c: float
    full: Array
    trial: Minimiser | None = None


class Oracle(Protocol):
    """The problem, as an algorithm sees it. `F`, `prox` and `project` may raise `StepRejected`."""

    def F(self, x: Array) -> Array: ...

    def phi(self, x: Array) -> float: ...

    def subgradient(self, x: Array) -> Array: ...

    def distance(self, mu: float, as_written: bool) -> Distance:
        """D for the user's own A and b, or else in natural units."""

    def metric(self, as_written: bool) -> Array:
        """The weights of the Euclidean norm: ones, or else natural units."""

    def prox(self, x: Array, g: Array, c: float, D: Distance) -> Minimiser:
        """argmin over y in C of ⟨g, y⟩ + phi(y) + D(y, x) / c."""

    def project(self, x: Array, g: Array, t: float, metric: Array, phi: bool) -> Minimiser:
        """argmin over u in C of ½‖u - x‖² + t⟨g, u⟩, plus t phi(u) if asked."""


class Method(ABC):
    @property
    @abstractmethod
    def _adaptive(self) -> bool: ...

    @abstractmethod
    def _iterates(self, oracle: Oracle, x: Array, Fx: Array, first: int) -> Iterator[Step]:
        """The iterates that follow x, whose own index is `first`."""


def with_smaller_steps(attempt: Callable[[float], _Outcome], c: float) -> _Outcome:
    """Take a step of c or, if that meets a pole of F or defeats the backend, a smaller one."""
    for shrink in 0.5 ** np.arange(1, _RETRIES + 1):
        try:
            return attempt(c)
        except StepRejected:
            c *= float(shrink)
    return attempt(c)


def scheduled(name: str, schedule: Schedule, k: int, below: float = np.inf) -> float:
    if not callable(schedule):
        return float(schedule)
    value = schedule(k)
    try:
        check_range(f"{name}({k})", value, below)
    except ValueError as error:  # the user's mistake, and no failure of the run
        raise ModelError(*error.args) from None
    return float(value)


def check_range(name: str, value: Any, below: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < below:
        wanted = "a positive number" if below == np.inf else f"a number in (0, {below:g})"
        raise ValueError(f"{name} must be {wanted}, but is {value!r}.")
