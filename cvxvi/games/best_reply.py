"""One player's best reply, when everything that it does not control is constant."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.solvers import SOLUTION_PRESENT
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff import terms
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.reverse import gradient
from cvxvi.autodiff.tape import Tape
from cvxvi.clock import Clock
from cvxvi.driver.feasible_set import FeasibleSet
from cvxvi.errors import SolverError
from cvxvi.games.conditions import optimality_conditions
from cvxvi.games.players import read_players
from cvxvi.linalg.curvature import negative_curvature_direction
from cvxvi.model.argument_intervals import argument_intervals, has_assumed_sign
from cvxvi.model.declaration import Declaration
from cvxvi.model.hidden import inner, total
from cvxvi.model.instance import Instance
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering
from cvxvi.model.written_costs import WrittenCosts
from cvxvi.problem import Problem
from cvxvi.result import Result
from cvxvi.tolerances import ROUNDING

Values = dict[cp.Variable, Array]


@dataclass(frozen=True)
class ReplySettings:
    # A default solve meets constraints to this relative accuracy, so a smaller move may only restore them.
    least_move: float = 1e-8
    # These fractions of a move are tested for a gain that rounding cannot explain.
    move_fractions: tuple[float, ...] = (1.0, 1e-4, 1e-8, 1e-12, 1e-16)
    # This limits each solve, which only has to show a gain and need not converge.
    descent_iterations: int = 100
    # Lanczos's method is exact with at most this many variables. With more, the extreme eigenvalues converge
    # first.
    lanczos_steps: int = 50

    # The penalty on moving grows by this factor from one solve to the next, to show where the gain tends.
    penalty_growth: float = 100.0
    # The gain diverges if each increment is at least this times the last. For a logarithm, successive
    # increments agree to within 0.1%.
    divergent_ratio: float = 0.99
    # These multiples of a point lie beyond any best reply that the search could have missed.
    ray_lengths: tuple[float, float] = (1e15, 1e30)

    # Samples lie at this many distances from the present point, from the least to the greatest multiple of
    # its size. They lie along this many coordinate axes, and as many random lines.
    sample_distances: int = 21
    least_distance: float = 1e-2
    greatest_distance: float = 1e3
    line_count: int = 8
    # Each projection of a sample on the feasible set takes a solve.
    max_projections: int = 40
    # This many of the best samples start a local search.
    local_searches: int = 3


SETTINGS = ReplySettings()

# `infeasible` can only come from rounding, where the constraints leave the player no room to move.
_FINISHED = (cp.OPTIMAL, cp.INFEASIBLE)


class BestReply(NamedTuple):
    """The outcome of the search.

    Attributes:
        gain: The present cost minus the least one found.
        cost_size: The size of the present cost's terms.
        has_negative_curvature: Whether the cost was seen to be non-convex.
        failure: Why the search from the present point did not finish, or "".
    """

    gain: float
    cost_size: float
    has_negative_curvature: bool
    failure: str


class _UnauditedProblem(Problem):
    """The audit is skipped, since the present point meets shared constraints only to a solver's accuracy."""

    def __init__(self, declaration: Declaration) -> None:
        self._declare(declaration)
        self._instance().conflict.clear()

    def _audit(self, instance: Instance, result: Result, y: Array) -> None:
        pass


class ReplyProblem:
    """Minimises the cost. Points are vectors x that hold the entries of the variables in `start`.

    Args:
        cost: The player's cost. Every gain is measured on it as it is written, and within its domain.
        constraints: The convex constraints.
        nonlinear_equalities: The equalities that define the player's nonlinear states.
        start: The variables' present values.
        marginal_noise: For each entry, the marginal cost that cannot be told from zero.
    """

    def __init__(
        self,
        cost: cp.Expression,
        constraints: list[cp.Constraint],
        nonlinear_equalities: list[cp.Constraint],
        start: Values,
        marginal_noise: Values,
    ) -> None:
        self._cost = cost
        self._constraints = constraints
        self._has_convex_constraints = not nonlinear_equalities
        self._layout = Layout(list(start))
        self._x = self._pack(start)
        self._marginal_noise = self._pack(marginal_noise)
        players, ownership = read_players({tuple(start): cost})
        all_constraints = [*constraints, *nonlinear_equalities]
        conditions = optimality_conditions(players, ownership, all_constraints, nonlinear_equalities)
        self._problem = _UnauditedProblem(conditions.declaration)

        kinds = Kinds()
        self._written_cost = WrittenCosts([cost], argument_intervals([cost]), kinds)
        self._lowered_cost = Lowering(self._layout, kinds, inputs=False)(cost)
        self._tape = Tape(self._lowered_cost)
        self._present_cost = self._cost_at(self._x)
        self._cost_size = self._term_size(self._x)

    def search(self) -> BestReply:
        problem: Problem = self._problem
        first = self._solve(problem, self._x, max_iters=1)  # Newton steps find most best replies at once.
        is_penalised = first.status not in _FINISHED
        if is_penalised:
            problem = self._with_l1_penalty(1.0)
            first = self._solve(problem, self._x)
        points = self._feasible_points(first)
        is_convex = self._has_convex_constraints and _is_known_convex(self._cost)
        is_curved_down = not is_convex and any(map(self._has_negative_curvature, [self._x, *points]))
        is_finished = first.status in _FINISHED
        if first.status == cp.UNBOUNDED or (not is_finished and any(map(self._is_unbounded_along, points))):
            return BestReply(np.inf, self._cost_size, is_curved_down, "")

        gains = [0.0]
        if is_penalised and first.status == cp.OPTIMAL:
            gains.append(self._limit_without_penalty(points[0]))
        is_convex_quadratic = self._problem._instance().tape.is_affine and not is_curved_down
        if not (is_convex or is_convex_quadratic or np.inf in gains):
            points += self._global_search(problem)
        gains += map(self._gain, points)
        return BestReply(max(gains), self._cost_size, is_curved_down, "" if is_finished else first.message)

    def _gain(self, x: Array) -> float:
        """The gain at x, or zero if rounding in the point, the cost or its gradient can explain it."""
        move = x - self._x
        if np.all(abs(move) <= SETTINGS.least_move * abs(self._x)):
            return 0.0
        gain = self._present_cost - self._cost_at(x)
        if not gain > 0:
            return 0.0
        # Over a long move, noise in the gradient could explain any gain. So parts of the move are tested too.
        partial_moves = (fraction * move for fraction in SETTINGS.move_fractions)
        return gain if gain == np.inf or any(map(self._is_clear_gain, partial_moves)) else 0.0

    def _is_clear_gain(self, move: Array) -> bool:
        noise = ROUNDING * self._cost_size + self._marginal_noise @ abs(move)
        return bool(self._present_cost - self._cost_at(self._x + move) > noise)

    def _with_l1_penalty(self, factor: float) -> Problem:
        """A marginal cost of -1e-16 along a ray makes the problem unbounded. A penalty on moves stops it."""
        weights = self._unpack(factor * self._marginal_noise)
        penalties = [inner(cp.Constant(weights[v]), cp.abs(v - x)) for v, x in self._unpack(self._x).items()]
        declared = self._problem._declaration
        phi = total([declared.phi, *penalties])
        return _UnauditedProblem(
            Declaration(
                declared.F, phi, declared.constraints, is_derived=True, imposed_by_F=declared.imposed_by_F
            )
        )

    def _limit_without_penalty(self, x: Array) -> float:
        """The limit of the gain as the penalty vanishes. x is the best reply under the least penalty.

        If the player has no best reply, as with log(a) or a / (a + 1), the gain's increments form roughly a
        geometric series. Its sum may be infinite, but a best reply that is merely remote looks the same.
        """
        gain = self._gain(x)
        if gain == 0:
            return gain
        lesser_gains = []
        for power in (1, 2):
            result = self._solve(self._with_l1_penalty(SETTINGS.penalty_growth**power), self._x)
            if result.status != cp.OPTIMAL:
                return gain
            lesser_gains.append(self._gain(self._feasible_points(result)[0]))
        last_increment = gain - lesser_gains[0]
        previous_increment = lesser_gains[0] - lesser_gains[1]
        if not last_increment > ROUNDING * (self._cost_size + gain):
            return gain
        if last_increment < SETTINGS.divergent_ratio * previous_increment:
            return gain + last_increment**2 / (previous_increment - last_increment)  # Aitken's extrapolation.
        remote = self._solve(self._problem, x, max_iters=1)
        return self._gain(self._feasible_points(remote)[0]) if remote.status == cp.OPTIMAL else np.inf

    def _is_unbounded_along(self, direction: Array) -> bool:
        """Whether the ray is feasible and the gain keeps growing along it, as under constant returns."""
        instance = self._feasible_instance
        if instance.cone is not None or not self._has_convex_constraints:
            return False
        rows = instance.rows
        far, farther = (self._x + length * direction for length in SETTINGS.ray_lengths)
        lower, upper = rows.bounds(len(direction))
        excess = rows.G @ direction
        excess[: rows.equalities] = abs(excess[: rows.equalities])
        leaves_rows = np.any(excess > ROUNDING * (mx.absolute(rows.G) @ abs(direction)))
        if leaves_rows or np.any((farther < lower) | (farther > upper)):
            return False
        far_gain = self._present_cost - self._cost_at(far)
        farther_gain = self._present_cost - self._cost_at(farther)
        is_above_noise = farther_gain > SETTINGS.least_move * self._term_size(farther)
        return bool(farther_gain > 2 * far_gain > 0 and is_above_noise)

    def _has_negative_curvature(self, x: Array) -> bool:
        """Whether the Hessian at x has negative curvature along the affine equalities."""
        if not self._has_convex_constraints:  # The cost's Hessian omits the curvature of the states.
            return False
        rows = self._feasible_instance.rows
        hessian = self._gradient_tape.jacobian(x)
        lower, upper = rows.bounds(len(x))
        diagonal = abs(hessian.diagonal())
        scaling = np.where(lower < upper, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), 0.0)
        equalities = mx.sparse(rows.G)[: rows.equalities]
        return negative_curvature_direction(hessian, scaling, equalities, SETTINGS.lanczos_steps) is not None

    def _global_search(self, problem: Problem) -> list[Array]:
        """The best of some samples near and far, and the ends of local searches from good samples."""
        samples = sorted(self._samples(), key=self._cost_at)
        # A sample need not satisfy the nonlinear equalities, so with those it serves only as a start.
        points = samples[:1] if self._has_convex_constraints else []
        stride = max(1, len(samples) // (2 * SETTINGS.local_searches))
        starts = samples[: len(samples) // 2 + 1 : stride][: SETTINGS.local_searches]
        for x in starts:
            ends = self._feasible_points(self._solve(problem, x))
            # Newton steps may converge to a maximum, whereas the proximal method lowers the cost.
            cost_rose = bool(ends) and x is samples[0] and self._cost_at(ends[0]) > self._cost_at(x)
            if self._has_convex_constraints and (cost_rose or not ends):
                ends += self._feasible_points(self._solve(problem, x, accelerate=False))
            points += ends
        return points

    def _samples(self) -> Iterator[Array]:
        """Points that satisfy the convex constraints."""
        system = self._feasible_instance.system
        n = system.n
        x = self._x
        rng = np.random.default_rng(0)
        sizes = abs(x) + (abs(x).mean() or 1.0)
        lines = [np.arange(n) == axis for axis in rng.permutation(n)[: SETTINGS.line_count]]
        if n > 1:
            lines += [x / sizes, *rng.normal(size=(SETTINGS.line_count, n))]
        distances = np.geomspace(
            SETTINGS.least_distance, SETTINGS.greatest_distance, SETTINGS.sample_distances
        )
        points = [x + step * sizes * line for line in lines for step in (*distances, *-distances)]
        points += [fraction * x for fraction in np.linspace(0, 1, len(distances), endpoint=False)]
        feasible_set = FeasibleSet(self._feasible_instance, Clock())
        outside = []
        for point in np.unique(np.clip(points, system.lower[:n], system.upper[:n]), axis=0):
            if system.N == n and feasible_set.contains(point):
                yield point
            else:
                outside.append(point)
        for index in rng.permutation(len(outside))[: SETTINGS.max_projections]:
            projection = feasible_set.nearest(outside[index])
            if projection is not None and feasible_set.contains(projection):
                yield projection[:n]

    @cached_property
    def _feasible_instance(self) -> Instance:
        """The convex constraints and the domain's bounds, compiled over x alone."""
        variables = self._layout.variables
        constraints = [*self._constraints, *self._problem._reformulation.domain_bounds]
        return _UnauditedProblem(Declaration(dict.fromkeys(variables, 0), 0, constraints))._instance()

    @cached_property
    def _gradient_tape(self) -> Tape:
        return Tape(gradient(self._lowered_cost, 0, self._layout.n))

    def _cost_at(self, x: Array) -> float:
        """The cost at x. It is infinite outside the cost's domain."""
        cost = self._written_cost(self._layout.unpack(x))[0]
        return np.inf if np.isnan(cost) else float(cost)

    def _term_size(self, x: Array) -> float:
        """The size of the cost's terms. Where the formula fails at the edge of a domain, that of the cost."""
        _, sizes = terms.sizes(self._tape, x)
        return float(sizes[0]) if np.isfinite(self._tape(x)[0] + sizes[0]) else abs(self._cost_at(x))

    def _solve(self, problem: Problem, x: Array, **options: Any) -> Result:
        options.setdefault("max_iters", SETTINGS.descent_iterations)
        try:
            return problem.solve(x0=self._unpack(x), warm_start=False, **options)
        except SolverError as error:
            return error.result or Result(cp.SOLVER_ERROR, str(error))

    def _feasible_points(self, result: Result) -> list[Array]:
        """The result's point, if it has a feasible one. Only a solution satisfies nonlinear equalities."""
        statuses = SOLUTION_PRESENT if self._has_convex_constraints else [cp.OPTIMAL]
        if result.status not in statuses:
            return []
        values = {part.variable: result[part.variable] for part in self._layout.subvectors}
        return [] if any(value is None for value in values.values()) else [self._pack(values)]

    def _pack(self, values: Values) -> Array:
        return np.concatenate([part.pack(values[part.variable]) for part in self._layout.subvectors])

    def _unpack(self, x: Array) -> Values:
        return {part.variable: part.unpack(x) for part in self._layout.subvectors}


def _is_known_convex(cost: cp.Expression) -> bool:
    """By the DCP rules, except that a power such as x³ counts only if its base is nonnegative."""
    with deep_recursion([cost]):
        return cost.is_convex() and not any(map(has_assumed_sign, tree.walk([cost])))
