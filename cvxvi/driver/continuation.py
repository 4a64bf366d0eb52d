"""The stage that continues from the last solution after a change of Parameters, by pivoting.

It is Josephy's Newton method: each step solves the linearised problem exactly, here by `newton/pivoting.py`.
So an affine problem takes one step. The scaling, the active set and, while the Jacobian is the same, the
factors are those of the last solve. A point counts only if it passes the status check. If none does, the
later stages run as they would have without this one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.driver import acceleration
from cvxvi.driver.cache import Factorisation, LastSolution
from cvxvi.driver.run import Run
from cvxvi.driver.state import State
from cvxvi.kkt.system import Point
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.pivoting import AT_LOWER, AT_UPPER, FREE, Basis
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class ContinuationSettings:
    """The merit of a point is the largest scaled entry of the KKT residual that its active set forbids.

    Attributes:
        max_order: A larger KKT matrix is solved sooner by the later stages, which use its sparsity.
        max_nonlinear_order: The limit is lower where each step must invert a new basis.
        max_size: F is not evaluated at a larger scaled w. The steps have diverged, or the scaling is stale.
        max_steps: Newton's method converges in fewer steps, or the change was too large for it.
        max_increases: The steps end when so many have failed to lower the least merit.
        final_merit: At this merit further steps add no digits, so the point goes to the status check.
        chord_merit: Below this merit, the factors of the previous step are accurate enough for the next.
        max_pivots: After so many updates, a basis is factored again to remove their rounding errors.
    """

    max_order: int = 150
    max_nonlinear_order: int = 75
    max_size: float = 1e5
    max_steps: int = 12
    max_increases: int = 2
    final_merit: float = 1e-12
    chord_merit: float = 1e-7
    max_pivots: int = 200


SETTINGS = ContinuationSettings()


def applies(run: Run, state: State) -> bool:
    """The run starts at the last solution, and the problem is small and has no cones."""
    system = run.system
    last = run.cache.solution
    if last is None or run.guess.rest is None or run.instance.conflict:
        return False
    max_order = SETTINGS.max_order if system.is_affine else SETTINGS.max_nonlinear_order
    if system.cones or not len(last.point.w) == system.size <= max_order:
        return False
    return np.array_equal(np.concatenate([run.guess.x, run.guess.rest]), last.point.w)


def from_last_solution(run: Run, state: State) -> None:
    last = run.cache.solution
    assert last is not None
    with acceleration.newton_search(run, state, last.scale) as search:
        found = _Continuation(run, search, last).solve()
        if found is not None:
            search.best, run.cache.solution = found


class _Continuation:
    """The steps of one re-solve. `_w` and `_sides` are the current point and its active set."""

    def __init__(self, run: Run, search: Search, last: LastSolution) -> None:
        self._system = run.system
        self._cache = run.cache
        self._search = search
        self._scale = last.scale
        self._w = last.point.w
        self._sides = last.sides
        self._scaled_lower = run.system.lower / last.scale.columns
        self._scaled_upper = run.system.upper / last.scale.columns

    def solve(self) -> tuple[Candidate, LastSolution] | None:
        """A point that passes the status check, and what the next re-solve needs of it."""
        is_fixed = self._scaled_lower == self._scaled_upper
        least_merit = np.inf
        increases = 0
        for step in range(SETTINGS.max_steps):
            w = self._on_active_bounds()
            start = w / self._scale.columns
            if not abs(start).max() < SETTINGS.max_size:
                return None
            point = self._system.at(w)
            residual = point.kkt_residual / self._scale.rows
            # The path starts from the residual with the signs that the active set allows.
            allowed = np.where(is_fixed, residual, self._sides * abs(residual))
            violation = residual - allowed
            merit = abs(violation).max()
            if not merit < np.inf or self._search.is_finished:
                return None

            has_stalled = not merit < least_merit
            if merit <= SETTINGS.final_merit or (has_stalled and merit <= SETTINGS.chord_merit):
                candidate = self._check(point, may_round=has_stalled)
                if candidate.residual <= self._search.tol:
                    return candidate, LastSolution(candidate.point, self._scale, self._sides.copy())
            if has_stalled:
                increases += 1
                if increases > SETTINGS.max_increases:
                    return None
            least_merit = min(least_merit, merit)

            self._search.report("pivoting", merit)
            factorisation = self._factorise(point, is_chord_step=step > 0 and merit <= SETTINGS.chord_merit)
            if factorisation.basis.is_singular:
                if not self._release_rows():
                    return None
                least_merit = np.inf
            elif not self._follow_path(factorisation, start, allowed, violation):
                return None
        return None

    def _on_active_bounds(self) -> Array:
        """w within the bounds, and exactly on the active ones, which may have moved since w was found."""
        system = self._system
        lower = np.where(self._sides == AT_UPPER, system.upper, system.lower)
        upper = np.where(self._sides == AT_LOWER, system.lower, system.upper)
        return np.minimum(np.maximum(self._w, lower), upper)

    def _check(self, point: Point, may_round: bool) -> Candidate:
        """Run the status check. A point that steps cannot improve may have rounding errors for zeros."""
        if may_round:
            return self._search.assess(point, self._scale)
        return Candidate.of(point, optimality.errors(self._system, point), self._scale)

    def _factorise(self, point: Point, is_chord_step: bool) -> Factorisation:
        """The cached factors if they still serve, or else new ones.

        They leave the cache until their path is complete, since an interrupted path makes them useless.
        """
        cached = self._cache.factorisation
        self._cache.factorisation = None
        if cached is not None and is_chord_step:
            return cached
        K = self._system.linearize(point.w)
        scale = self._scale
        if cached is not None and cached.K is K and cached.scale is scale:
            if cached.basis.pivots < SETTINGS.max_pivots and (cached.basis.sides == self._sides).all():
                return cached
        return Factorisation(K, scale, Basis(K.dense() * scale.columns / scale.rows[:, None], self._sides))

    def _release_rows(self) -> bool:
        """Make all inequalities inactive, since the active ones may be dependent. Returns whether any was."""
        is_released = (self._sides == FREE) & np.isfinite(self._system.lower)
        is_released[: self._system.N] = False
        self._sides = np.where(is_released, AT_LOWER, self._sides)
        return bool(is_released.any())

    def _follow_path(
        self, factorisation: Factorisation, start: Array, allowed: Array, violation: Array
    ) -> bool:
        """Move to the solution of the linearised problem. Returns whether the path reached one."""
        basis = factorisation.basis
        end = basis.follow_path(start, allowed, violation, self._scaled_lower, self._scaled_upper)
        if end is None:
            return False
        self._cache.factorisation = factorisation
        self._w = end * self._scale.columns
        self._sides = basis.sides
        return True


def remember_solution(run: Run, state: State) -> None:
    """Keep the point for the next solve, with the bounds that are active at it."""
    best = state.best
    last = run.cache.solution
    if best is None or best.residual > run.options.tol:
        run.cache.solution = None
        return
    if last is not None and last.point is best.point:  # Pivoting found it, and knows its active set.
        return
    system = run.system
    w = best.point.w
    sides = np.where(w <= system.lower, AT_LOWER, np.where(w >= system.upper, AT_UPPER, FREE))
    run.cache.solution = LastSolution(best.point, best.scale, sides)
