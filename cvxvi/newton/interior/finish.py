"""The finish of the interior-point method.

An interior point lies on no bound, so it is never exact. Near the end of the path it shows which bounds are
active, and semismooth steps from it then reach a solution to rounding error. If they fail, the path is
followed further and they are tried again.
"""

from __future__ import annotations

from cvxvi.newton import semismooth
from cvxvi.newton.interior.iterate import Errors, Iterate
from cvxvi.newton.interior.settings import SETTINGS
from cvxvi.newton.search import Search


class Finish:
    """Decides when to try semismooth steps, and counts the tries that gain nothing."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._settings = SETTINGS.for_system(search.system)
        self._due_below = self._settings.finish_below
        self._futile_tries = 0

    def is_due(self, errors: Errors, predictor_length: float) -> bool:
        if predictor_length > self._settings.long_predictor:
            return errors.progress < self._due_below
        return errors.progress < self._due_below / self._settings.max_delay

    def attempt(self, iterate: Iterate, errors: Errors) -> None:
        """Take semismooth steps from the iterate until one fails to gain."""
        search = self._search
        self._due_below = errors.progress / SETTINGS.finish_gain
        residual_before = search.residual
        if errors.progress < SETTINGS.check_below:
            search.consider(iterate.point, iterate.scale)
        if errors.progress >= self._settings.finish_above:
            semismooth.run(
                search,
                iterate.point,
                iterate.scale,
                SETTINGS.finishing_steps,
                patience=0,
                damping=errors.largest,
                max_merit=SETTINGS.max_finishing_merit,
            )
        if residual_before / 2 < search.residual < SETTINGS.nearly_feasible:
            self._futile_tries += 1
        else:
            self._futile_tries = 0

    @property
    def is_futile(self) -> bool:
        """Whether the tries have stopped lowering a small residual, which is then due to rounding."""
        return self._futile_tries >= SETTINGS.max_futile_tries

    def last_attempt(self, iterate: Iterate) -> None:
        """At the end of the path, offer the iterate itself, and allow the steps from it one setback."""
        search = self._search
        if search.residual > search.tol:
            search.last_point = iterate.point
            search.consider(iterate.point, iterate.scale)
        if not search.is_finished:
            semismooth.run(search, iterate.point, iterate.scale, SETTINGS.finishing_steps, patience=1)
