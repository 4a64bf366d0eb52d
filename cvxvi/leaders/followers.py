"""Solves the followers' problem: lifted during the search, and as the user wrote it at the end."""

from __future__ import annotations

import numpy as np

from cvxvi.adapter.guards import quietly
from cvxvi.adapter.values import as_array, set_parameter
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.start import Guess
from cvxvi.errors import SolverError
from cvxvi.leaders.mpec import Mpec
from cvxvi.leaders.point import LeaderPoint, TypicalSizes
from cvxvi.leaders.settings import SETTINGS
from cvxvi.result import Result
from cvxvi.sensitivity.lifted_model import solve_quietly
from cvxvi.sensitivity.parameter_values import parameters_at


class Followers:
    def __init__(self, mpec: Mpec, sizes: TypicalSizes) -> None:
        self._mpec = mpec
        self._sizes = sizes
        self._compiled = mpec.compiled
        self._cache = SolveCache()

    def reply(self, v: Array) -> LeaderPoint | None:
        """An equilibrium at the Parameters of v, sought from its w, where NaN stands for no guess.

        None if Newton steps find none, or if the leader's functions are undefined there.
        """
        w, p = np.split(v, [self._mpec.pairs])
        x, rest = np.split(w, [self._compiled.model.layout.n])
        guess = Guess(x, None if np.isnan(w).any() else rest)
        seconds = max(self._mpec.clock.seconds_left, 0.0)
        with parameters_at(self._compiled.values_of(p)):
            found = solve_quietly(self._compiled.model, self._cache, guess, 1, seconds)
        self._mpec.clock.check()
        return (
            None if found is None else LeaderPoint.at(self._mpec, self._sizes, np.concatenate([found.w, p]))
        )

    def confirm(self, point: LeaderPoint) -> Result | None:
        """Set the Parameters, and solve the user's own problem from the point, with the usual status check.

        None unless that ends `optimal`, and the leader's expressions then have the values that the search
        saw. The caller restores what this has written.
        """
        for parameter, value in self._compiled.values_of(point.parameters):
            set_parameter(parameter, parameter.project(value))
        try:
            with quietly():
                result = self._compiled.leader.followers.solve(x0=self._plain_guess(point))
        except SolverError:
            return None
        if result.status != "optimal":
            return None
        values = np.concatenate([as_array(f.value).ravel(order="F") for f in self._compiled.functions])
        errors = (values - point.values[self._mpec.pairs :]) / point.rows[self._mpec.pairs :]
        return result if np.all(abs(errors) <= SETTINGS.active) else None

    def _plain_guess(self, point: LeaderPoint) -> Guess:
        """The point in the coordinates of the model before lifting.

        With its multipliers it passes the status check as it is. So the followers keep the reply, and the
        duals, that the leader chose among several.
        """
        w = point.v[: self._mpec.pairs]
        lifted = self._compiled.model.instance()
        plain = self._compiled.leader.followers._instance()
        x = w[: plain.system.n]
        auxiliaries = w[lifted.system.n : lifted.system.N]
        other_multipliers = w[lifted.system.N + lifted.kinks.start :]
        duals = {id(c): np.ravel(dual, order="F") for c, dual in lifted.duals(lifted.system.at(w))}
        for constraint, entries, multiplier in self._compiled.lifting.lifted_constraints:
            duals[id(constraint)] = np.zeros(constraint.size)
            duals[id(constraint)][entries] = w[lifted.layout[multiplier].span]
        row_duals = [duals.get(id(c), np.zeros(c.size)) for c in plain.row_constraints]
        row_multipliers = np.concatenate([np.zeros(0), *row_duals])[plain.rows.general]
        rest = np.concatenate([auxiliaries, row_multipliers, other_multipliers])
        # The multipliers of kinks and cones carry over only if the lifting left those parts as they were.
        is_complete = len(x) + len(rest) == plain.system.size and len(x) + len(auxiliaries) == plain.system.N
        return Guess(x, rest if is_complete else None)
