"""The stage that continues from the last solution after a change of Parameters, by pivoting.

Each step solves the linearised problem by `newton/pivoting.py`, so an affine problem takes one step. Unlike
the steps of `newton/josephy.py`, which start far away, these are exact, undamped and not rescaled.

The scaling, the active set and, while the Jacobian is the same, the factors are those of the last solve.
If no point passes the status check, the later stages run as they would have without this one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.check import optimality
from cvxvi.driver import iteration, newton_stages
from cvxvi.driver.cache import Factorisation, LastSolution
from cvxvi.driver.run import Run
from cvxvi.driver.state import State
from cvxvi.kkt.system import Point
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.pivoting import AT_LOWER, AT_UPPER, FREE, Basis
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class ContinuationSettings:
    """The violation at a point is the largest scaled entry of the KKT residual that its active set forbids.

    Attributes:
        max_order: A larger KKT matrix is solved sooner by the later stages, which use its sparsity.
        max_nonlinear_order: The limit is lower where each step must invert a new basis.
        max_size: F is not evaluated at a larger scaled w. The steps have diverged, or the scaling is stale.
        max_steps: Newton's method converges in fewer steps, or the change was too large for it.
        final_violation: Further steps add no digits, so the point goes to the status check.
        small_violation: The factors of the previous step are accurate enough for the next. A step that
            gains nothing from here has met rounding errors.
    """

    max_order: int = 150
    max_nonlinear_order: int = 75
    max_size: float = 1e5
    max_steps: int = 12
    final_violation: float = 1e-12
    small_violation: float = 1e-7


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
    """Measuring the start would nearly double the time, so it is done only for a callback."""
    last = run.cache.solution
    assert last is not None
    if run.options.callback is not None:
        iteration.record_start(run, state)
        if state.ending is not None:
            return
    with newton_stages.newton_search(run, state, last.scale) as search:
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

    def solve(self) -> tuple[Candidate, LastSolution] | None:
        """A point that passes the status check, and what the next re-solve needs of it."""
        scaled_lower = self._system.lower / self._scale.columns
        scaled_upper = self._system.upper / self._scale.columns
        is_fixed = scaled_lower == scaled_upper
        previous = np.inf
        for step in range(SETTINGS.max_steps):
            w = self._on_active_bounds()
            start = w / self._scale.columns
            if not abs(start).max() < SETTINGS.max_size:
                return None
            point = self._system.at(w)
            residual = point.kkt_residual / self._scale.rows
            # The path starts from the residual with the signs that the active set allows.
            allowed = np.where(is_fixed, residual, self._sides * abs(residual))
            forbidden = residual - allowed
            violation = abs(forbidden).max()
            if not violation < np.inf or self._search.is_finished:
                return None

            has_stalled = previous <= violation <= SETTINGS.small_violation
            if has_stalled or violation <= SETTINGS.final_violation:
                candidate = self._check(point, may_round=has_stalled)
                if candidate.residual <= self._search.tol:
                    return candidate, LastSolution(candidate.point, self._scale, self._sides.copy())
            previous = violation

            self._search.report("pivoting", violation)
            factorisation = self._factorise(point, step, violation)
            basis = factorisation.basis
            if basis.is_singular:
                if not self._release_rows():
                    return None
                continue
            end = basis.follow_path(start, allowed, forbidden, scaled_lower, scaled_upper)
            if end is None:
                return None
            self._cache.factorisation = factorisation
            self._w = end * self._scale.columns
            self._sides = basis.sides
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

    def _factorise(self, point: Point, step: int, violation: float) -> Factorisation:
        """The cached factors if they still serve, or else new ones.

        They leave the cache until their path is complete, since an interrupted path makes them useless.
        An affine problem needs a second step only when the pivots' rounding errors have spoilt its factors.
        """
        cached = self._cache.factorisation
        self._cache.factorisation = None
        is_chord_step = step > 0 and violation <= SETTINGS.small_violation and not self._system.is_affine
        if cached is not None and is_chord_step:
            return cached
        K = self._system.linearize(point.w)
        scale = self._scale
        if step == 0 and cached is not None and cached.K is K and cached.scale is scale:
            if (cached.basis.sides == self._sides).all():
                return cached
        return Factorisation(K, scale, Basis(K.dense() * scale.columns / scale.rows[:, None], self._sides))

    def _release_rows(self) -> bool:
        """Make all inequalities inactive, since the active ones may be dependent. Returns whether any was."""
        is_released = (self._sides == FREE) & np.isfinite(self._system.lower)
        is_released[: self._system.N] = False
        self._sides = np.where(is_released, AT_LOWER, self._sides)
        return bool(is_released.any())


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
