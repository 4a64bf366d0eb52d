"""Runs a method for the driver: checks what it yields, and adds multipliers for the status check."""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxvi.adapter.text import show
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import ModelError
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.cvxpy_problem import CvxpyProblems
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.extragradient import Extragradient
from cvxvi.proximal.extrapolation import Extrapolation
from cvxvi.proximal.linesearch import LineSearch
from cvxvi.proximal.method import Algorithm, Method
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.subproblem import Subproblem
from cvxvi.proximal.vi import VI

_ALGORITHMS: dict[str, Algorithm] = {"extragradient": Extragradient(), "linesearch": LineSearch()}
# A natural residual below this share of the least so far is progress, and not the approach to a wrong limit.
_PROGRESS = 0.999


@dataclass
class Step:
    """An iterate, and what the driver needs to test it.

    Attributes:
        x: The iterate as the method gave it.
        w: A primal-dual vector whose x is the iterate, clipped to the bounds.
        F: F at that x.
        c: The step of the method's last subproblem.
        kind: The name of the method that made it.
        trial: Another primal-dual vector, on which the run may end if it passes.
    """

    x: Array
    w: Array
    F: Array
    c: float
    kind: str
    trial: Array | None = None


def as_method(method: object) -> Method:
    """The method that the first argument of `solve` stands for."""
    if isinstance(method, str) and method.lower() in _ALGORITHMS:
        return _ALGORITHMS[method.lower()]
    is_bare_class = isinstance(method, type) and issubclass(method, Algorithm)
    if not callable(method) or is_bare_class:
        raise ValueError(
            'method must be "extragradient", "linesearch", cvxvi.Extragradient(...), cvxvi.LineSearch(...) '
            f"or a generator function of (vi, x), but is {method!r}. Name a backend with solver=."
        )
    try:
        inspect.signature(method).bind("vi", "x")
    except TypeError as error:
        raise ValueError(f"The method {name_of(method)} must take two arguments, (vi, x): {error}.") from None
    return method


def name_of(method: object) -> str:
    """What the history and messages call the method."""
    if isinstance(method, partial):
        return name_of(method.func)
    return getattr(method, "__name__", type(method).__name__.lower())


def is_adaptive(method: Method) -> bool:
    """Whether the method works in scaled variables, and may be restarted when the scaling changes."""
    return isinstance(method, Algorithm) and method.is_adaptive


def steps(
    method: Method,
    prox: Prox,
    F: Operator,
    start: Point,
    scale: Scale,
    clock: Clock,
    *,
    first_iteration: int,
    extrapolates: bool,
) -> Iterator[Step]:
    """The method's iterates from `start`. Only a user's method can run out of them."""
    vi = VI(prox, F, start, scale, is_adaptive(method), clock)
    vi.first_iteration = first_iteration
    vi.method_name = name_of(method)
    if not isinstance(method, Algorithm):
        yield from _steps_of_user(method, vi, start.x, _Multipliers(prox, scale, clock))
        return
    extrapolation = Extrapolation(vi, prox.instance, vi.D(method.mu), scale) if extrapolates else None
    has_trial = method.is_adaptive and method.may_end_on_trial_point
    for x in method(vi, start.x, extrapolation):
        w = np.concatenate([x, vi.last_answer_with_phi[len(x) :]])
        yield Step(x, w, vi.F(x), vi.last_step, vi.method_name, vi.last_answer if has_trial else None)


def _steps_of_user(method: Method, vi: VI, start: Array, multipliers: _Multipliers) -> Iterator[Step]:
    name = vi.method_name
    iterates = method(vi, start.copy())
    if not isinstance(iterates, Iterable) or isinstance(iterates, np.ndarray):
        raise ModelError(f"The method {name} must yield its iterates, but it returned {show(iterates)}.")
    system = multipliers.system
    k = 0
    for k, iterate in enumerate(iterates, start=1):
        x = vi.vector(iterate, f"The iterate {k} that the method {name} yielded")
        inside = np.clip(x, system.lower[: system.n], system.upper[: system.n])
        F = vi.F(inside)
        yield Step(x, multipliers.complete(inside, F, vi.last_answer_with_phi), F, vi.last_step, name)
    if k == 0:
        raise ModelError(f"The method {name} ended before it yielded an iterate.")


class _Multipliers:
    """Finds auxiliaries and multipliers for the iterates of a user's method.

    Those of its last subproblem usually converge to the model's. But it may scale F, or only project. So
    whenever they fail to lower the natural residual, they are taken from a proximal step at the iterate
    itself. That step belongs to the status check, so it is not counted and does not go to a named backend.
    """

    def __init__(self, prox: Prox, scale: Scale, clock: Clock) -> None:
        self.system = prox.instance.system
        self._prox = Prox(prox.instance, Backend(), CvxpyProblems(), clock)
        self._scale = scale
        self._distance = Distance.euclidean(prox.polyhedron, scale.metric[: self.system.n])
        self._least_residual = np.inf

    def complete(self, x: Array, F: Array, last_answer: Array) -> Array:
        """A primal-dual vector that starts with x."""
        if self.system.size == len(x):
            return x
        w = np.concatenate([x, last_answer[len(x) :]])
        residual = self._natural_residual(w, F)
        if not residual < _PROGRESS * self._least_residual:
            answer = self._prox.solve_auxiliary(Subproblem(x, F, 1.0, self._distance), self._scale)
            other = np.concatenate([x, answer[len(x) :]])
            other_residual = self._natural_residual(other, F)
            if not residual <= other_residual:
                w, residual = other, other_residual
        self._least_residual = min(self._least_residual, residual)
        return w

    def _natural_residual(self, w: Array, F: Array) -> float:
        scale = self._scale.admissible(self.system)
        return float(np.linalg.norm(scaling.natural_residual(self.system, self.system.at(w, F), scale)))
