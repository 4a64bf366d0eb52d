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
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.newton.pivoting import AT_LOWER, AT_UPPER, FREE, Basis
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class ContinuationSettings:
    """The merit of a point is the largest scaled entry of the KKT residual that its active set forbids.

    Attributes:
        max_order: A larger KKT matrix is solved sooner by the later stages, which use its sparsity.
        max_steps: Newton's method converges in fewer steps, or the change was too large for it.
        max_increases: The steps end when so many have failed to lower the least merit.
        final_merit: At this merit further steps add no digits, so the point goes to the status check.
        chord_merit: Below this merit, the factors of the previous step are accurate enough for the next.
        max_pivots: After so many updates, a basis is factored again to remove their rounding errors.
    """

    max_order: int = 200
    max_steps: int = 12
    max_increases: int = 2
    final_merit: float = 1e-13
    chord_merit: float = 1e-7
    max_pivots: int = 200


SETTINGS = ContinuationSettings()


def applies(run: Run, state: State) -> bool:
    """The run starts at the last solution, and the problem is small and has no cones."""
    system = run.system
    last = run.cache.solution
    if last is None or run.guess.rest is None or run.instance.conflict:
        return False
    if system.cones or not len(last.point.w) == system.size <= SETTINGS.max_order:
        return False
    return bool((np.concatenate([run.guess.x, run.guess.rest]) == last.point.w).all())


def from_last_solution(run: Run, state: State) -> None:
    last = run.cache.solution
    assert last is not None
    with acceleration.newton_search(run, state, last.scale) as search:
        _take_steps(run, search, last.point.w, last.sides)


def _take_steps(run: Run, search: Search, w: Array, sides: Array) -> None:
    """Set the best point of the search, if the steps reach one that passes."""
    system = run.system
    scale = search.data_scale
    lower = system.lower / scale.columns
    upper = system.upper / scale.columns
    is_fixed = lower == upper
    least_merit = np.inf
    increases = 0
    for step in range(SETTINGS.max_steps):
        point = system.at(_on_active_bounds(system, w, sides))
        residual = point.kkt_residual / scale.rows
        # The path starts from the residual with the signs that the active set allows.
        allowed = np.where(is_fixed, residual, sides * abs(residual))
        violation = residual - allowed
        merit = abs(violation).max()
        if not merit < np.inf or search.is_finished:
            return
        has_stalled = not merit < least_merit
        if merit <= SETTINGS.final_merit or (has_stalled and merit <= SETTINGS.chord_merit):
            candidate = _checked(search, point)
            if candidate.residual <= search.tol:
                search.best = candidate
                run.cache.solution = LastSolution(candidate.point, scale, sides.copy())
            return
        if has_stalled:
            increases += 1
            if increases > SETTINGS.max_increases:
                return
        least_merit = min(least_merit, merit)

        search.report("pivoting", merit)
        is_chord_step = step > 0 and merit <= SETTINGS.chord_merit
        factorisation = _factorisation(run, point, scale, sides, is_chord_step)
        if factorisation is None:
            return
        scaled_w = factorisation.basis.follow_path(point.w / scale.columns, allowed, violation, lower, upper)
        if scaled_w is None:
            return
        run.cache.factorisation = factorisation
        w = scaled_w * scale.columns
        sides = factorisation.basis.sides


def _on_active_bounds(system: System, w: Array, sides: Array) -> Array:
    """w within the bounds, and exactly on those that are active. The bounds may have moved since it was found."""
    inside = np.minimum(np.maximum(w, system.lower), system.upper)
    return np.where(sides == FREE, inside, np.where(sides == AT_LOWER, system.lower, system.upper))


def _factorisation(
    run: Run, point: Point, scale: Scale, sides: Array, is_chord_step: bool
) -> Factorisation | None:
    """The cached factors if they still serve, or else new ones. None if the active set is singular.

    The factors leave the cache, since an interrupted path would leave them in no usable state.
    """
    cached = run.cache.factorisation
    run.cache.factorisation = None
    if cached is not None and is_chord_step:
        return cached
    K = run.system.linearize(point.w)
    if cached is not None and cached.K is K and cached.scale is scale:
        if cached.basis.pivots < SETTINGS.max_pivots and (cached.basis.sides == sides).all():
            return cached
    basis = Basis(K.dense() * scale.columns / scale.rows[:, None], sides)
    return None if basis.is_singular else Factorisation(K, scale, basis)


def _checked(search: Search, point: Point) -> Candidate:
    """Run the status check. A point that fails may have rounding errors where it should have zeros."""
    errors = optimality.errors(search.system, point)
    if errors.residual <= search.tol:
        return Candidate(point, errors.residual, search.data_scale, errors.has_diverged, errors.against_data)
    return search.assess(point, search.data_scale)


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
