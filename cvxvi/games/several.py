"""Several equilibria of one problem."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.guards import quietly
from cvxvi.adapter.text import show
from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.games.game import Game
from cvxvi.games.roots import Roots
from cvxvi.kkt import scaling
from cvxvi.newton import starts as default_starts
from cvxvi.problem import Problem
from cvxvi.result import Result

_MOST_UNKNOWNS = 100  # for which thousands of dense factorisations take only seconds
_FACES = 400  # for each start, when F is affine and all the work goes into faces
_CURVED_FACES, _CURVED_CANDIDATES = (
    30,
    4,
)  # for each start otherwise, and how many of their solutions are tried
_MOST_RUNS = 4  # from one start, each with the last one's solution deflated
_SPREAD = 1.5  # of the logarithm of a start's distance from a bound: two decades either way are in reach
_SAME = 1e-6  # solutions this near, as a share of their size, are one
_NEAR = 1e-2  # and so are those this near if all between them solves too, as around a multiple root
_ITERATIONS = 50  # of the method, from each start. A start that Newton steps cannot use is seldom worth more
_NO_GAIN = 1e-6  # of the terms of a player's cost


def equilibria(problem: Problem, *, starts: Any = 40, seed: int = 0, **solve_args: Any) -> list[Result]:
    """Search for solutions, and return an `optimal` Result for each that differs in F's keys.

    It does not promise them all. In a game, a solution at which some player could gain is left out. The
    variables end with the first one's values, or with their old ones if none is found.

    Args:
        problem: A problem or a game.
        starts: How many random starts to search from, or a list of starts in the form of `x0`.
        seed: Of the random starts.
        **solve_args: Passed to each `solve`, one of which confirms every solution.
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"equilibria needs a cvxvi.Problem, but got {show(problem)}.")
    inspect.signature(problem.solve).bind(**solve_args)
    is_count = isinstance(starts, numbers.Integral)
    if starts < 0 if is_count else isinstance(starts, Mapping | str) or not isinstance(starts, Iterable):
        raise ValueError(
            f"starts must be a whole number, 0 or more, or a list of starts, but is {show(starts)}."
        )
    before = problem._snapshot()
    try:
        with quietly(), np.errstate(all="ignore"):
            search = _Search(problem, solve_args, np.random.default_rng(seed))
            search.run(starts if is_count else 0, [] if is_count else list(starts))
        if search.results:
            before = search.first
        return search.results
    finally:
        problem._restore(before)


class _Search:
    """`known` holds the primal-dual vector of each solution, those that are no equilibria included."""

    def __init__(self, problem: Problem, solve_args: dict[str, Any], rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        self._options: dict[str, Any] = (
            {"max_iters": _ITERATIONS} if solve_args.get("accelerate", True) else {}
        )
        self._options |= {
            name: value for name, value in solve_args.items() if name not in ("x0", "warm_start")
        }
        self._own_start = problem._guess(solve_args.get("x0"), solve_args.get("warm_start", True))
        self._system = system = problem._instance().system
        self._keys = problem._model.layout.indices(problem._keys())
        origin = default_starts.default(system)
        scale = scaling.from_data(system, origin) if origin.is_finite else scaling.from_constraints(system)
        self._sizes, self._forces = scale.columns, scale.rows
        self.known: list[Array] = []
        self.results: list[Result] = []
        self.first: Any = None

    def run(self, count: int, listed: list[Any]) -> None:
        problem, system = self._problem, self._system
        guesses = [problem._guess(x0, warm_start=False) for x0 in listed]
        for guess in guesses or [self._own_start]:
            self._confirm(guess)
        if not self.known and problem.status in (cp.INFEASIBLE, cp.UNBOUNDED):
            return
        if (
            system.cones
            or system.size > _MOST_UNKNOWNS
            or system.F.jacobian(system.default_point()[: system.n]).product
        ):
            for _ in range(count):
                self._confirm(Guess(self._random_start()[: system.n]))
            return
        roots = Roots(system, self._sizes, self._forces, self._keys)
        if system.is_affine and count:
            for w in roots.of_linearisation(system.default_point(), _FACES * count, self._rng):
                self._offer(w)
        for _ in range(0 if system.is_affine else count):
            start = self._random_start()
            candidates = list(roots.of_linearisation(start, _CURVED_FACES, self._rng))
            for index in self._rng.permutation(len(candidates))[:_CURVED_CANDIDATES]:
                self._offer(roots.newton(candidates[index], []))
            self._offer(roots.newton(start, []))
            for _ in range(_MOST_RUNS):
                if not self._offer(roots.newton(start, self.known)):
                    break

    def _random_start(self) -> Array:
        """At any scale, from a bound or from zero, or else uniform between two bounds."""
        system, rng = self._system, self._rng
        lower, upper = system.lower, system.upper
        distances = self._sizes * np.exp(_SPREAD * (rng.normal() + rng.normal(size=system.size) / 2))
        free = rng.choice([-1.0, 1.0], system.size) * distances
        one_sided = np.where(
            np.isfinite(lower), lower + distances, np.where(np.isfinite(upper), upper - distances, free)
        )
        between = lower + (upper - lower) * rng.random(system.size)
        is_uniform = (rng.random() < 0.5) | (one_sided > upper)  # a wide box needs both kinds
        return np.where(np.isfinite(upper - lower) & is_uniform, between, one_sided)

    def _offer(self, w: Array | None) -> bool:
        n = self._system.n
        return w is not None and self._is_new(w) and self._confirm(Guess(w[:n], w[n:]))

    def _confirm(self, guess: Guess) -> bool:
        """Solve from the guess, and say whether that gives a new solution."""
        problem = self._problem
        try:
            result = problem.solve(x0=guess, **self._options)
        except SolverError:
            return False
        if result.status != cp.OPTIMAL or (w := problem._last) is None or not self._is_new(w):
            return False
        self.known.append(w)
        if not isinstance(problem, Game) or problem._deviations().are_negligible(_NO_GAIN):
            self.results.append(result)
            self.first = self.first or problem._snapshot()
        return True

    def _is_new(self, w: Array) -> bool:
        keys = self._keys
        others = np.reshape(self.known, (len(self.known), len(w)))
        sizes = np.maximum(abs(others[:, keys]) + abs(w[keys]), _NEAR * self._sizes[keys])
        distances = (abs(others[:, keys] - w[keys]) / sizes).max(axis=1, initial=0.0)
        if (distances < _SAME).any():
            return False
        tol = self._options.get("tol", 1e-8)
        middles = (self._system.at((other + w) / 2) for other in others[distances < _NEAR])
        return not any(optimality.errors(self._system, middle).residual <= tol for middle in middles)
