"""The arguments of `solve`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from cvxvi.proximal.backend import Backend
from cvxvi.proximal.extragradient import Extragradient
from cvxvi.proximal.linesearch import LineSearch
from cvxvi.proximal.method import Method, check_range
from cvxvi.result import Iterate

_METHODS = {"extragradient": Extragradient, "linesearch": LineSearch}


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
    refine: bool = True

    @staticmethod
    def of(method: object, solver: str | None, solver_opts: Mapping[str, Any] | None, **rest: Any) -> Options:
        """The options from the arguments as the user gave them."""
        return Options(_as_method(method), backend=Backend.choose(solver, solver_opts), **rest)

    def __post_init__(self) -> None:
        check_range("tol", self.tol)
        if isinstance(self.accelerate, str) and self.accelerate != "anderson":
            raise ValueError(f'accelerate must be True, False or "anderson", but is {self.accelerate!r}.')
        if not _is_nonnegative(self.max_iters) or self.max_iters % 1 > 0:
            raise ValueError(f"max_iters must be a whole number, 0 or more, but is {self.max_iters!r}.")
        if self.time_limit is not None and not _is_nonnegative(self.time_limit):
            raise ValueError(f"time_limit must be None or a number of seconds, but is {self.time_limit!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one iterate, but is {self.callback!r}.")

    @property
    def uses_newton(self) -> bool:
        """Whether Newton steps are taken on the model. `max_iters=0` asks for no step of any kind."""
        return bool(self.accelerate) and self.accelerate != "anderson" and self.max_iters > 0

    @property
    def uses_anderson(self) -> bool:
        """Whether the method's iterates are extrapolated."""
        return bool(self.accelerate)


def _is_nonnegative(value: object) -> bool:
    return isinstance(value, numbers.Real) and float(value) >= 0


def _as_method(method: object) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in _METHODS:
        return _METHODS[method.lower()]()
    raise ValueError(
        'method must be "extragradient", "linesearch", cvxvi.Extragradient(...) or cvxvi.LineSearch(...), '
        f"but is {method!r}. Name a backend with solver=."
    )
