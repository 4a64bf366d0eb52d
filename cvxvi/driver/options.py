"""The arguments of `solve`, checked."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cvxvi.proximal.backend import Backend
from cvxvi.proximal.extragradient import Extragradient
from cvxvi.proximal.linesearch import LineSearch
from cvxvi.proximal.method import Method, check_range
from cvxvi.result import Iterate

_METHODS = {"extragradient": Extragradient, "linesearch": LineSearch}


@dataclass
class Options:
    method: Method
    accelerate: bool
    backend: Backend
    tol: float
    max_iters: int
    time_limit: float | None
    verbose: bool
    callback: Callable[[Iterate], Any] | None

    @staticmethod
    def of(method: Any, solver: Any, solver_opts: Any, **rest: Any) -> Options:
        return Options(_as_method(method), backend=Backend.choose(solver, solver_opts), **rest)

    def __post_init__(self) -> None:
        check_range("tol", self.tol)
        if not isinstance(self.max_iters, numbers.Real) or not self.max_iters >= 0 or self.max_iters % 1 > 0:
            raise ValueError(f"max_iters must be a whole number, 0 or more, but is {self.max_iters!r}.")
        if self.time_limit is not None and not (
            isinstance(self.time_limit, numbers.Real) and self.time_limit >= 0
        ):
            raise ValueError(f"time_limit must be None or a number of seconds, but is {self.time_limit!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ValueError(f"callback must be a function of one iterate, but is {self.callback!r}.")


def _as_method(method: Any) -> Method:
    if isinstance(method, Method):
        return method
    if isinstance(method, str) and method.lower() in _METHODS:
        return _METHODS[method.lower()]()
    raise ValueError(
        'method must be "extragradient", "linesearch", cvxvi.Extragradient(...) or cvxvi.LineSearch(...), '
        f"but is {method!r}. Name a backend with solver=."
    )
