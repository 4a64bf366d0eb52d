"""The search for several equilibria of one problem."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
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
from cvxvi.games.roots import RootFinder
from cvxvi.kkt import scaling
from cvxvi.newton.starts import default as default_start
from cvxvi.problem import Problem
from cvxvi.result import Result


@dataclass(frozen=True)
class EquilibriaSettings:
    # Up to this many unknowns and multipliers, thousands of dense factorisations take only seconds.
    max_dense_size: int = 100
    # The number of random faces of the box for each start. If F is affine, only faces are searched.
    affine_faces: int = 400
    nonlinear_faces: int = 30
    # If F is nonlinear, this many solutions of each linearised problem start a Newton run.
    linearised_starts: int = 4
    # Newton runs from one start, each with the last run's solution deflated too.
    max_deflated_runs: int = 4
    # The standard deviation of the logarithm of a start's distance from a bound. It spans about four decades.
    log_spread: float = 1.5
    # Two solutions within this relative distance count as the same.
    same_distance: float = 1e-6
    # Within this distance they count as the same if their midpoint is a solution too, as near a multiple
    # root.
    near_distance: float = 1e-2
    # The method's iterations from each start. A start that Newton steps cannot use is seldom worth more.
    max_iters: int = 50
    # A gain below this, relative to the terms of the player's cost, counts as none.
    gain_tolerance: float = 1e-6


SETTINGS = EquilibriaSettings()


def equilibria(
    problem: Problem, *, starts: int | Iterable[Any] = 40, seed: int = 0, **solve_args: Any
) -> list[Result]:
    """Search for distinct solutions of a problem or a game.

    Two solutions are distinct if they differ in a key of F, or in a player's variable. The search does not
    promise to find them all. In a game it leaves out any solution at which some player could gain.

    Args:
        problem: A `Problem` or a game.
        starts: How many random starts to search from, or a list of starts in the form of `x0`.
        seed: The seed of the random starts.
        **solve_args: The arguments of `solve`, which confirms every solution.

    Returns:
        An `optimal` Result for each solution. The variables are left with the first one's values, or with
        their old ones if the list is empty.

    Example:
        >>> x = cp.Variable(bounds=[0, 1])
        >>> results = cvxvi.equilibria(cvxvi.Problem(0.5 - x))
        >>> sorted(round(float(result[x]), 6) for result in results)
        [0.0, 0.5, 1.0]
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"equilibria needs a cvxvi.Problem, but got {show(problem)}.")
    inspect.signature(problem.solve).bind(**solve_args)  # An unknown argument raises a TypeError.
    count, listed = _read_starts(starts)
    final_state = problem._snapshot()
    try:
        with quietly(), np.errstate(all="ignore"):
            search = _Search(problem, solve_args, np.random.default_rng(seed))
            search.run(count, listed)
        if search.first_state is not None:
            final_state = search.first_state
        return search.results
    finally:
        problem._restore(final_state)


def _read_starts(starts: object) -> tuple[int, list[Any]]:
    """The number of random starts, and the user's own starts."""
    if isinstance(starts, numbers.Integral) and int(starts) >= 0:
        return int(starts), []
    if isinstance(starts, Iterable) and not isinstance(starts, Mapping | str):
        return 0, list(starts)
    raise ValueError(f"starts must be a whole number, 0 or more, or a list of starts, but is {show(starts)}.")


class _Search:
    """One call of `equilibria`.

    Attributes:
        results: The equilibria found so far.
        first_state: What the solve of the first of them wrote to the problem.
    """

    def __init__(self, problem: Problem, solve_args: dict[str, Any], rng: np.random.Generator) -> None:
        self.results: list[Result] = []
        self.first_state: Any = None
        self._problem = problem
        self._rng = rng
        self._options = {
            name: value for name, value in solve_args.items() if name not in ("x0", "warm_start")
        }
        if solve_args.get("accelerate", True) is True:
            self._options.setdefault("max_iters", SETTINGS.max_iters)
        self._tol = solve_args.get("tol", inspect.signature(problem.solve).parameters["tol"].default)
        self._own_start = problem._guess(solve_args.get("x0"), solve_args.get("warm_start", True))
        self._system = problem._instance().system
        self._keys = problem._model.layout.indices(problem._keys())
        origin = default_start(self._system)
        if origin.is_finite:
            self._scale = scaling.from_data(self._system, origin)
        else:
            self._scale = scaling.from_constraints(self._system)
        self._known: list[Array] = []  # Each solution's primal-dual vector, even if it is no equilibrium.

    def run(self, count: int, listed: list[Any]) -> None:
        problem = self._problem
        system = self._system
        guesses = [problem._guess(x0, warm_start=False) for x0 in listed]
        for guess in guesses or [self._own_start]:
            self._confirm(guess)
        if not count or (not self._known and problem.status in (cp.INFEASIBLE, cp.UNBOUNDED)):
            return
        if not self._suits_root_finder():
            for _ in range(count):
                self._confirm(Guess(self._random_start()[: system.n]))
            return
        finder = RootFinder(system, self._scale, self._keys)
        if system.is_affine:
            for w in finder.solve_linearisation(
                system.default_point(), SETTINGS.affine_faces * count, self._rng
            ):
                self._offer(w)
        else:
            for _ in range(count):
                self._search_from(self._random_start(), finder)

    def _suits_root_finder(self) -> bool:
        """The root finder needs a small box-constrained problem, and a Jacobian that is a matrix."""
        system = self._system
        if system.cones or system.size > SETTINGS.max_dense_size:
            return False
        return system.F.jacobian(system.default_point()[: system.n]).product is None

    def _search_from(self, start: Array, finder: RootFinder) -> None:
        candidates = list(finder.solve_linearisation(start, SETTINGS.nonlinear_faces, self._rng))
        for index in self._rng.permutation(len(candidates))[: SETTINGS.linearised_starts]:
            self._offer(finder.deflated_newton(candidates[index], []))
        self._offer(finder.deflated_newton(start, []))
        for _ in range(SETTINGS.max_deflated_runs):
            if not self._offer(finder.deflated_newton(start, self._known)):
                break

    def _random_start(self) -> Array:
        """A point at a log-normal distance from a bound or from zero, or else uniform between two bounds."""
        rng = self._rng
        lower = self._system.lower
        upper = self._system.upper
        size = len(lower)
        distances = self._scale.columns * np.exp(
            SETTINGS.log_spread * (rng.normal() + rng.normal(size=size) / 2)
        )
        from_zero = rng.choice([-1.0, 1.0], size) * distances
        from_bound = np.select(
            [np.isfinite(lower), np.isfinite(upper)], [lower + distances, upper - distances], from_zero
        )
        uniform = lower + (upper - lower) * rng.random(size)
        is_uniform = (rng.random() < 0.5) | (from_bound > upper)  # A wide box needs both kinds of start.
        return np.where(np.isfinite(upper - lower) & is_uniform, uniform, from_bound)

    def _offer(self, w: Array | None) -> bool:
        """Whether the candidate leads to a new solution."""
        n = self._system.n
        return w is not None and self._is_new(w) and self._confirm(Guess(w[:n], w[n:]))

    def _confirm(self, guess: Guess) -> bool:
        """Solve from the guess, and say whether that gives a new solution."""
        problem = self._problem
        try:
            result = problem.solve(x0=guess, **self._options)
        except SolverError:
            return False
        w = problem._last
        if result.status != cp.OPTIMAL or w is None or not self._is_new(w):
            return False
        self._known.append(w)
        if not isinstance(problem, Game) or problem._deviations().are_negligible(SETTINGS.gain_tolerance):
            self.results.append(result)
            if self.first_state is None:
                self.first_state = problem._snapshot()
        return True

    def _is_new(self, w: Array) -> bool:
        keys = self._keys
        known = np.reshape(self._known, (len(self._known), len(w)))
        least_sizes = SETTINGS.near_distance * self._scale.columns[keys]
        sizes = np.maximum(abs(known[:, keys]) + abs(w[keys]), least_sizes)
        distances = (abs(known[:, keys] - w[keys]) / sizes).max(axis=1, initial=0.0)
        if (distances < SETTINGS.same_distance).any():
            return False
        midpoints = (self._system.at((other + w) / 2) for other in known[distances < SETTINGS.near_distance])
        return not any(
            optimality.errors(self._system, midpoint).residual <= self._tol for midpoint in midpoints
        )
