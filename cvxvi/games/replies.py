"""One player's best reply."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.solvers import SOLUTION_PRESENT
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.autodiff.terms import terms_of
from cvxvi.clock import Clock
from cvxvi.driver.feasible_set import FeasibleSet
from cvxvi.errors import SolverError
from cvxvi.games import players
from cvxvi.games.conditions import conditions
from cvxvi.games.curvature import curves_down
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import Lowering
from cvxvi.problem import Problem
from cvxvi.result import Result

Values = dict[cp.Variable, Array]

_ROUNDING = 1e-14  # of a cost's terms: a difference of two costs is no more accurate than this
_UNMOVED = 1e-8  # a default solve meets constraints to this share, so a smaller move may only mend that
_DISTANCES = np.geomspace(1e-2, 1e3, 21)  # of the samples from the present point, in units of its size
_SHARES = np.geomspace(1, 1e-16, 5)  # of a move, at which its gain is tested
_MOST_AXES, _RANDOM_LINES = 8, 8  # along which samples are taken
_MOST_PROJECTIONS = 40  # each is a solve
_LOCAL_SEARCHES = 3  # from the best samples
_DESCENT_ITERATIONS = 100  # a descent only has to show a gain, and need not converge
_FIRST_ITERATIONS = 1  # Newton steps find most best replies at once. The rest are sought under friction
_FINISHED = cp.OPTIMAL, cp.INFEASIBLE  # the latter by rounding: there is no room to move
_MORE_FRICTION = 100.0  # from one solve to the next, in the series that shows where the gain tends
_UNDIMINISHED = 0.99  # of the last increment. Those of a logarithm are equal, to a tenth of a percent
_MULTIPLES = 1e15, 1e30  # of a point: beyond any best reply that the search could have missed
_NOTHING = 1e-30  # in any cost's units, but more than the root of a hair


class Found(NamedTuple):
    """`doubt` says why the search from the present point did not finish, if it did not."""

    gain: float
    terms: float  # the size of what the present cost is made of
    curves_down: bool
    doubt: str


class _Alone(Problem):
    """One player's problem, the others fixed. The present point is feasible, so a conflict is rounding."""

    def __init__(self, declaration: Declaration) -> None:
        self._declare(declaration)
        self._instance().conflict.clear()

    def _audit(self, instance: Instance, result: Result, y: np.ndarray) -> None:
        """The others' values meet shared constraints only to the solver's accuracy, which is no fault."""


class Reply:
    """`noise` is the marginal cost of each entry that cannot be told from zero."""

    def __init__(
        self, cost: cp.Expression, constraints: list[cp.Constraint], start: Values, noise: Values
    ) -> None:
        self._cost, self._start, self._noise = cost, start, noise
        self._problem = _Alone(conditions(*players.read({tuple(start): cost}), constraints).declaration)
        self._instance = self._problem._instance()
        self._layout = layout = self._instance.layout
        self._tape = Tape(Lowering(layout, Kinds(), inputs=False)(cost))
        self._x, self._slopes = self._flat(start), self._flat(noise)
        self.now = self._cost_at(self._x)
        self._terms = terms_of(self._tape).sizes(self._tape, self._off_poles(self._x))[1][0]

    def search(self) -> Found:
        problem: Problem = self._problem
        first = self._solve(problem, self._start, max_iters=_FIRST_ITERATIONS)
        if is_astray := first.status not in _FINISHED:
            problem = self._with_friction(1.0)
            first = self._solve(problem, self._start)
        points = self._points([first])
        stationary = [self._start, *map(self._shaped, points)]
        is_dcp = _is_convex(self._cost)
        has_negative_curvature = not is_dcp and any(
            curves_down(self._instance, point) for point in stationary
        )
        is_unfinished = first.status not in _FINISHED
        if first.status == cp.UNBOUNDED or (is_unfinished and any(map(self._gains_by_scaling, points))):
            return Found(np.inf, self._terms, has_negative_curvature, "")
        gains = [self._without_friction(points[0])] if is_astray and first.status == cp.OPTIMAL else []
        if np.inf not in gains and not (
            is_dcp or (self._instance.tape.is_affine and not has_negative_curvature)
        ):
            points += self._wider_search(problem)
        gain = max([*gains, *map(self._gain, points)], default=0.0)
        return Found(gain, self._terms, has_negative_curvature, first.message if is_unfinished else "")

    def _gains_by_scaling(self, x: Array) -> bool:
        """Whether ever larger multiples of x are feasible and gain ever more, as under constant returns."""
        rows, cone = self._instance.rows, self._instance.cone
        if cone is not None and cone.constraints:
            return False
        far, farther = (self._x + multiple * x for multiple in _MULTIPLES)
        (lower, upper), excess = rows.bounds(len(x)), rows.G @ x
        excess[: rows.equalities] = abs(excess[: rows.equalities])
        if np.any(excess > _ROUNDING * (abs(rows.G) @ abs(x))) or np.any(
            (farther < lower) | (farther > upper)
        ):
            return False
        less, gain = (self.now - self._cost_at(point) for point in (far, farther))
        terms = terms_of(self._tape).sizes(self._tape, farther)[1][0]
        return bool(gain > 2 * less > 0 and gain > _UNMOVED * terms)

    def _without_friction(self, x: Array) -> float:
        """The limit of the gain as friction vanishes, where x is the best reply under the least friction.

        If the player would run off, as under log(a) or a / (a + 1), the gain's increments form about a
        geometric series. Its sum may be infinite, but a best reply that is merely remote looks the same.
        """
        if not (gain := self._gain(x)):
            return gain
        held = [self._solve(self._with_friction(_MORE_FRICTION**power), self._start) for power in (1, 2)]
        if any(result.status != cp.OPTIMAL for result in held):
            return gain
        less, least = map(self._gain, self._points(held))
        if not gain - less > _ROUNDING * (self._terms + gain):
            return gain
        last, before = gain - less, less - least
        if last < _UNDIMINISHED * before:
            return gain + last**2 / (before - last)
        remote = self._solve(self._problem, self._shaped(x), max_iters=_FIRST_ITERATIONS)
        return self._gain(self._points([remote])[0]) if remote.status == cp.OPTIMAL else np.inf

    def _gain(self, x: Array) -> float:
        """Zero if rounding, in the point, the cost or its slopes, accounts for it."""
        if np.all(abs(x - self._x) <= _UNMOVED * abs(self._x)):
            return 0.0
        gain = self.now - self._cost_at(x)
        if not 0 < gain < np.inf:
            return gain if gain > 0 else 0.0
        # Over a long move the slopes' noise could account for anything, so a part of it may show the gain.
        moves = (share * (x - self._x) for share in _SHARES)
        return float(gain) if any(map(self._is_clear_gain, moves)) else 0.0

    def _is_clear_gain(self, move: Array) -> bool:
        rounding = _ROUNDING * self._terms + self._slopes @ abs(move)
        return bool(self.now - self._cost_at(self._x + move) > rounding)

    def _with_friction(self, times: float) -> Problem:
        """A slope of 1e-16 along a ray makes the problem unbounded. A charge for each move stops that."""
        declaration = self._problem._declaration
        charges = [cp.sum(cp.multiply(times * self._noise[v], cp.abs(v - x))) for v, x in self._start.items()]
        return _Alone(
            Declaration(declaration.F, declaration.phi + cp.sum(cp.hstack(charges)), declaration.constraints)
        )

    def _wider_search(self, problem: Problem) -> list[Array]:
        """Samples of the feasible set, near and far, and local searches from the best of them.

        Newton steps stop on a maximum too, so where they gain nothing the method alone goes downhill.
        """
        samples = sorted(self._feasible_samples(), key=self._cost_at)
        found = samples[:1]
        for x in _spread_out(samples, _LOCAL_SEARCHES):
            points = self._points([self._solve(problem, self._shaped(x))])
            if not points or self._cost_at(points[0]) > self._cost_at(x) and x is samples[0]:
                options = {"accelerate": False, "max_iters": _DESCENT_ITERATIONS}
                points += self._points([self._solve(problem, self._shaped(x), **options)])
            found += points
        return found

    def _feasible_samples(self) -> Iterator[Array]:
        system, rng = self._instance.system, np.random.default_rng(0)
        n, x = system.n, self._x
        sizes = abs(x) + (abs(x).mean() or 1.0)
        axes = [np.arange(n) == axis for axis in rng.permutation(n)[:_MOST_AXES]]
        lines = [*axes, *([x / sizes, *rng.normal(size=(_RANDOM_LINES, n))] if n > 1 else [])]
        moves = [
            side * distance * sizes * line for line in lines for side in (1, -1) for distance in _DISTANCES
        ]
        shrunk = [share * x for share in np.linspace(0, 1, len(_DISTANCES), endpoint=False)]
        samples = np.unique(np.clip([*(x + moves), *shrunk], system.lower[:n], system.upper[:n]), axis=0)
        region, outside = FeasibleSet(self._instance, Clock()), []
        for sample in samples:
            if system.N == n and region.contains(sample):
                yield sample
            else:
                outside.append(sample)
        for index in rng.permutation(len(outside))[:_MOST_PROJECTIONS]:
            if (u := region.nearest(outside[index])) is not None and region.contains(u):
                yield u[:n]

    def _cost_at(self, x: Array) -> float:
        """Where it is NaN on a bound, as 0 log 0 is, its limit from inside. Infinite if there is none."""
        if np.isnan(cost := self._tape(x)[0]):
            inside = self._off_poles(x)
            cost, farther = self._tape(inside)[0], self._tape(2 * inside - x)[0]
            if not abs(farther - cost) <= _UNMOVED * abs(cost) + _NOTHING:
                return np.inf
        return float(cost)

    def _off_poles(self, x: Array) -> Array:
        lower, upper = (bound[: len(x)] for bound in self._instance.system.inner_bounds)
        return np.clip(x, lower, np.maximum(lower, upper)) if np.isnan(self._tape(x)[0]) else x

    def _solve(self, problem: Problem, start: Values, **options: Any) -> Result:
        try:
            return problem.solve(x0=start, warm_start=False, **{"max_iters": _DESCENT_ITERATIONS, **options})
        except SolverError as error:
            return error.result or Result(cp.SOLVER_ERROR, str(error))

    def _points(self, results: list[Result]) -> list[Array]:
        found = []
        for result in results:
            with contextlib.suppress(KeyError):
                if result.status in SOLUTION_PRESENT and all(result[v] is not None for v in self._start):
                    found.append(self._flat({variable: result[variable] for variable in self._start}))
        return found

    def _flat(self, values: Values) -> Array:
        x = np.zeros(self._layout.n)
        for variable, value in values.items():
            x[self._layout[variable].span] = self._layout[variable].pack(value)
        return x

    def _shaped(self, x: Array) -> Values:
        return {variable: self._layout[variable].unpack(x) for variable in self._start}


def _is_convex(cost: cp.Expression) -> bool:
    """By the DCP rules, but for powers such as x³ that are convex only where their base is positive."""
    with deep_recursion([cost]):
        powers = [node for node in tree.walk([cost]) if (p := tree.exponent(node)) and p % 2 == 1 != p]
        return cost.is_convex() and all(node.args[0].is_nonneg() for node in powers)


def _spread_out(samples: list[Array], count: int) -> list[Array]:
    """The best sample, and others at even steps through the better half."""
    return samples[: len(samples) // 2 + 1 : max(1, len(samples) // (2 * count))][:count]
