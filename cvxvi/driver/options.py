"""The arguments of `solve`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from cvxvi.proximal.arguments import check_range
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.method import Algorithm, Method
from cvxvi.proximal.steps import as_method, name_of
from cvxvi.result import Iterate


@dataclass
class Options:
    """`Problem.solve` documents each field."""

    method: Method
    accelerate: bool | Literal["anderson"]
    backend: Backend
    tol: float
    max_iters: int
    time_limit: float | None
    verbose: bool
    callback: Callable[[Iterate], object] | None

    @staticmethod
    def of(
        method: object,
        solver: str | None,
        solver_opts: Mapping[str, Any] | None,
        refine: bool = True,
        **rest: Any,
    ) -> Options:
        """The options from the arguments as the user gave them."""
        return Options(as_method(method), backend=Backend.choose(solver, solver_opts, refine), **rest)

    def __post_init__(self) -> None:
        check_range("tol", self.tol)
        if isinstance(self.accelerate, str) and self.accelerate != "anderson":
            raise ValueError(f'accelerate must be True, False or "anderson", but is {self.accelerate!r}.')
        if isinstance(self.method, Algorithm):
            self.backend.require_entropy(self.method.mu)
        elif self.accelerate == "anderson":
            raise ValueError(
                f'accelerate="anderson" serves only the two built-in methods, since {name_of(self.method)} '
                "keeps its own state and cannot go on from another point. Pass accelerate=False."
            )
        if not _is_nonnegative(self.max_iters) or self.max_iters % 1 > 0:
            raise ValueError(f"max_iters must be a whole number, 0 or more, but is {self.max_iters!r}.")
        check_time_limit(self.time_limit)
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one iterate, but is {self.callback!r}.")

    @property
    def uses_newton(self) -> bool:
        """Whether Newton steps are taken on the model. `max_iters=0` asks for no step of any kind."""
        return bool(self.accelerate) and self.accelerate != "anderson" and self.max_iters > 0

    @property
    def uses_anderson(self) -> bool:
        """Whether a built-in method's iterates are extrapolated."""
        return bool(self.accelerate)


def check_time_limit(time_limit: object) -> None:
    if time_limit is not None and not _is_nonnegative(time_limit):
        raise ValueError(f"time_limit must be None or a number of seconds, but is {time_limit!r}.")


def _is_nonnegative(value: object) -> bool:
    return isinstance(value, numbers.Real) and float(value) >= 0
