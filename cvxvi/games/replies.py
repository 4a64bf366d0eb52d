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
from cvxvi.calculus.matrices import Array
from cvxvi.calculus.tape import Tape
from cvxvi.calculus.terms import terms_of
from cvxvi.clock import Clock
from cvxvi.driver.region import Region
from cvxvi.errors import SolverError
from cvxvi.games import players
from cvxvi.games.conditions import conditions
from cvxvi.games.curvature import curves_down
from cvxvi.model.instance import Instance
from cvxvi.model.lowering import Lowering
from cvxvi.model.spec import Spec
from cvxvi.problem import Problem
from cvxvi.result import Result

Values = dict[cp.Variable, Array]

_ROUNDING = 1e-14  # of a cost's terms: a difference of two costs is no more accurate than this
_UNMOVED = 1e-8  # a default solve meets constraints to this share, so a smaller move may only mend that
_DISTANCES = np.geomspace(1e-2, 1e3, 21)  # of the samples from the present point, in units of its size
_MOST_AXES, _RANDOM_LINES = 8, 8  # along which samples are taken
_MOST_PROJECTIONS = 40  # each is a solve
_LOCAL_SEARCHES = 3  # from the best samples
_DESCENT_ITERATIONS = 100  # a descent only has to show a gain, and need not converge


class Found(NamedTuple):
    """`doubt` says why the search from the present point did not finish, if it did not."""

    gain: float
    terms: float  # the size of what the present cost is made of
    curves_down: bool
    doubt: str


class _Alone(Problem):
    """One player's problem, the others fixed. The present point is feasible, so a conflict is rounding."""

    def __init__(self, spec: Spec) -> None:
        self._declare(spec)
        self._instance().conflict.clear()

    def _audit(self, instance: Instance, result: Result, y: np.ndarray) -> None:
        """The others' values meet shared constraints only to the solver's accuracy, which is no fault."""


class Reply:
    """`noise` is the marginal cost of each entry that cannot be told from zero."""

    def __init__(
        self, cost: cp.Expression, constraints: list[cp.Constraint], start: Values, noise: Values
    ) -> None:
        self._cost, self._start, self._noise = cost, start, noise
        self._problem = _Alone(conditions(*players.read({tuple(start): cost}), constraints).spec)
        self._instance = self._problem._instance()
        self._layout = layout = self._instance.layout
        self._tape = Tape(Lowering(layout, Kinds(), inputs=False)(cost))
        self._x, self._slopes = self._flat(start), self._flat(noise)
        self._now = self._tape(self._x)[0]
        self._terms = terms_of(self._tape).sizes(self._tape, self._x)[1][0]

    def search(self) -> Found:
        first = self._solve(self._problem, self._start)
        if first.status == cp.UNBOUNDED or first.status == cp.SOLVER_ERROR:
            first = self._solve(self._with_friction(), self._start)
        points = self._points([first])
        stationary = [self._start, *map(self._shaped, points)]
        is_dcp = _is_convex(self._cost)
        is_bent = not is_dcp and any(curves_down(self._instance, point) for point in stationary)
        if first.status == cp.UNBOUNDED:
            return Found(np.inf, self._terms, is_bent, "")
        if not (is_dcp or (self._instance.tape.is_affine and not is_bent)):
            points += self._wider_search()
        is_finished = first.status in (cp.OPTIMAL, cp.INFEASIBLE)  # the latter by rounding: no room to move
        return Found(
            max(map(self._gain, points), default=0.0),
            self._terms,
            is_bent,
            "" if is_finished else first.message,
        )

    def _gain(self, x: Array) -> float:
        """Zero if rounding, in the point, the cost or its slopes, accounts for it."""
        if np.all(abs(x - self._x) <= _UNMOVED * abs(self._x)):
            return 0.0
        gain = self._now - self._tape(x)[0]
        if not 0 < gain < np.inf:
            return gain if gain > 0 else 0.0
        return float(gain) if gain > _ROUNDING * self._terms + self._slopes @ abs(x - self._x) else 0.0

    def _with_friction(self) -> Problem:
        """A slope of 1e-16 along a ray makes the problem unbounded. A charge for each move stops that."""
        spec = self._problem._spec
        charges = [cp.sum(cp.multiply(self._noise[v], cp.abs(v - x))) for v, x in self._start.items()]
        return _Alone(Spec(spec.F, spec.phi + cp.sum(cp.hstack(charges)), spec.constraints))

    def _wider_search(self) -> list[Array]:
        """Samples of the feasible set, near and far, and local searches from the best of them.

        Newton steps stop on a maximum too, so where they gain nothing the method alone goes downhill.
        """
        samples = sorted(self._feasible_samples(), key=self._cost_at)
        found = samples[:1]
        for x in _spread_out(samples, _LOCAL_SEARCHES):
            points = self._points([self._solve(self._problem, self._shaped(x))])
            if not points or self._cost_at(points[0]) > self._cost_at(x) and x is samples[0]:
                options = {"accelerate": False, "max_iters": _DESCENT_ITERATIONS}
                points += self._points([self._solve(self._problem, self._shaped(x), **options)])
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
        region, outside = Region(self._instance, Clock()), []
        for sample in samples:
            if system.N == n and region.contains(sample):
                yield sample
            else:
                outside.append(sample)
        for index in rng.permutation(len(outside))[:_MOST_PROJECTIONS]:
            if (u := region.nearest(outside[index])) is not None and region.contains(u):
                yield u[:n]

    def _cost_at(self, x: Array) -> float:
        return float(np.nan_to_num(self._tape(x)[0], nan=np.inf))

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
