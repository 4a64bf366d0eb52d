"""`bilevel`: check the leader's problem, search, confirm the best point with the followers, and write it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxvi.adapter import tree
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, copy_of, leaf_value, overwrite
from cvxvi.clock import Clock, TimeLimitReached
from cvxvi.driver.options import check_time_limit
from cvxvi.errors import SolverError, stacklevel
from cvxvi.leaders.compilation import CompiledLeader
from cvxvi.leaders.declaration import LeaderDeclaration
from cvxvi.leaders.first_best import FirstBest
from cvxvi.leaders.mpec import Mpec
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.search import LeaderSearch
from cvxvi.leaders.starts import read_starts
from cvxvi.listing.report import Report, Section
from cvxvi.problem import Problem
from cvxvi.progress import Progress
from cvxvi.proximal.arguments import check_range
from cvxvi.result import Result


class Bilevel:
    """A leader's problem, as `cvxvi.bilevel` returns it.

    Attributes:
        status: The status of the last solve, or None before the first.
        value: The objective at the last solve's point, or None if it gave none.
    """

    def __init__(self, declaration: LeaderDeclaration) -> None:
        self._leader = declaration
        self.status: str | None = None
        self.value: float | None = None

    def solve(
        self,
        *,
        starts: int | Iterable[Mapping[cp.Parameter, ArrayLike] | ArrayLike] | None = None,
        seed: int = 0,
        tol: float = 1e-6,
        time_limit: float | None = None,
        verbose: bool = False,
    ) -> Result:
        """Search from several starts, and write the best point to the Parameters, variables and duals.

        The status is `optimal` if the followers' point passes their usual check, the leader's constraints
        hold, and no feasible direction improves the objective. That is a local optimum to first order.

        Args:
            starts: How many starts to try, or a list of them, each as {parameter: value}. The Parameters'
                own values, if set, are the first. The default is 10 for a small problem and 3 otherwise.
            seed: Fixes the random starts.
            tol: The rate of improvement, in scaled variables, below which a point is a local optimum.
            time_limit: The most seconds for the search.
            verbose: Whether to print where each start leads.

        Returns:
            The followers' `Result` at the best point, with the leader's status, message and residual.

        Raises:
            ModelError: If a Parameter cannot be chosen, or one that is not chosen has no value.
            SolverError: If no feasible point is found, or the objective has no optimum. The Parameters and
                the variables then keep their values.

        Example:
            >>> price, x = cp.Parameter(nonneg=True), cp.Variable(nonneg=True)
            >>> buyer = cvxvi.nash({x: cp.Maximize(10 * x - x**2 / 2 - price * x)})
            >>> result = cvxvi.bilevel(cp.Maximize(price * x), [price], buyer).solve()
            >>> print(result.status, result[price].round(4))
            optimal 5.0
        """
        check_range("tol", tol)
        check_time_limit(time_limit)
        rng = np.random.default_rng(seed)
        clock = Clock(math.inf if time_limit is None else time_limit)
        followers = self._leader.followers
        snapshot = followers._snapshot()
        own_values = [(parameter, leaf_value(parameter)) for parameter in self._leader.parameters]
        self.value = None
        try:
            with np.errstate(all="ignore"):
                result = self._solve(starts, rng, tol, clock, verbose)
        except SolverError as error:
            self.status = cp.SOLVER_ERROR
            error.result = self._without_point(cp.SOLVER_ERROR, str(error))
            raise
        finally:
            if self.value is None:
                followers._restore(snapshot)
                for parameter, value in own_values:
                    overwrite(parameter, value)
        self.status = result.status
        result.solve_time = clock.elapsed
        parameters = [*tree.parameters(self._leader.expressions), *followers.parameters()]
        values = {parameter.id: copy_of(leaf_value(parameter)) for parameter in parameters}
        result._parameters = result._parameters | values
        if result.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            warnings.warn(f"{result.status}: {result.message}", stacklevel=stacklevel())
        return result

    def _solve(
        self, starts: object, rng: np.random.Generator, tol: float, clock: Clock, verbose: bool
    ) -> Result:
        compiled = CompiledLeader(self._leader)
        if crossed := compiled.crossed_bound():
            return self._without_point(
                cp.INFEASIBLE, f"The leader's bounds on {crossed} contradict each other."
            )
        mpec = Mpec(compiled)
        given, more = read_starts(mpec, starts)
        search = LeaderSearch(mpec, tol, verbose)
        is_complete = True
        mpec.clock = clock
        try:
            with Progress(lambda: _describe_progress(search), shown=False if verbose else None):
                search.run(given, more, rng)
        except TimeLimitReached:
            is_complete = False
        mpec.clock = replace(clock, limit=math.inf)
        points = search.ranked()
        diverged = [point for point in points if point.residual > tol and search.has_diverged(point)]
        if len(diverged) == len(points):  # Far enough out, any violation is small beside its terms.
            points = []
        for point in points:
            if point in diverged:
                raise self._divergence(point)
            confirmed = search.followers.confirm(point)
            if confirmed is not None:
                self.value = float(as_array(self._leader.objective.value).item())
                status, message = _conclusion(point.residual, tol, is_complete)
                return replace(
                    confirmed,
                    status=status,
                    message=message,
                    residual=point.residual,
                    iterations=len(search.history),
                    history=search.history,
                    _outline=None,
                    _report=_with_choices(confirmed.report(), compiled, point),
                )
        if not is_complete:
            return self._without_point(
                cp.USER_LIMIT, "The time limit was reached before a feasible point was found."
            )
        return self._without_point(cp.INFEASIBLE, _proof_of_infeasibility(mpec))

    def _without_point(self, status: str, message: str) -> Result:
        followers = self._leader.followers
        return Result(status, message, _values=followers._no_values(), _duals=followers._dual_positions)

    def _divergence(self, point: LeaderPoint) -> SolverError:
        index = int(np.argmax(point.growth))
        compiled = point.mpec.compiled
        if index < point.mpec.pairs:
            name = compiled.model.layout.name(index)
        else:
            name = compiled.layout.name(index - point.mpec.pairs)
        return SolverError(
            f"The leader's objective was still improving when {name} reached {point.v[index]:.1e}, so it may "
            f"have no optimum. Give the leader a constraint that bounds {name}."
        )

    def __str__(self) -> str:
        leader = self._leader
        names = ", ".join(parameter.name() for parameter in leader.parameters)
        lines = [
            f"choose    {names}",
            f"to {'maximise' if leader.maximises else 'minimise'} {show(leader.objective)}",
        ]
        lines += [f"  with {show(constraint)}" for constraint in leader.constraints]
        return "\n".join([*lines, "while the followers", str(leader.followers)])

    def __repr__(self) -> str:
        names = ", ".join(parameter.name() for parameter in self._leader.parameters)
        return f"Bilevel({names}; status={self.status!r}, value={self.value!r})"


def _conclusion(residual: float, tol: float, is_complete: bool) -> tuple[str, str]:
    """The status and the message for a feasible point."""
    if residual <= tol:
        message = "The point is a local optimum to first order, and the followers are at an equilibrium."
        if is_complete:
            return cp.OPTIMAL, f"{message} It is the best found, but a better one may lie elsewhere."
        return cp.OPTIMAL, f"{message} The time limit ended the search for a better one."
    if not is_complete:
        return cp.USER_LIMIT, "The time limit was reached. The point is feasible, and the best found so far."
    return cp.OPTIMAL_INACCURATE, (
        f"The point is feasible and the best found, but its first-order residual is {residual:.1e}, above "
        f"tol = {tol:g}. The followers' reply may jump there, or a derivative may not exist."
    )


def _with_choices(report: Report, compiled: CompiledLeader, point: LeaderPoint) -> Report:
    """The followers' report, after rows for the leader's Parameters. Those have no marginal or error."""
    sections = []
    for parameter, part in compiled.layout.items():
        columns = [
            part.unpack(p).ravel(order="F") for p in (compiled.lower, point.parameters, compiled.upper)
        ]
        unknown = np.full(parameter.size, np.nan)
        name = parameter.label or parameter.name()
        sections.append(Section(name, parameter.shape, np.column_stack([*columns, unknown, unknown])))
    return Report([*sections, *report._sections])


def _proof_of_infeasibility(mpec: Mpec) -> str:
    """The message for a problem whose convex constraints conflict. For any other, raise a `SolverError`."""
    proof = FirstBest(mpec).infeasibility()
    if proof is None:
        raise SolverError(
            "No start led to Parameters at which the followers have an equilibrium that meets the leader's "
            "constraints. That does not prove that there are none. Give the Parameters values at which "
            "the followers' own solve() succeeds, or ask for more starts."
        )
    return f"No Parameters let the followers' constraints and the leader's hold together. {proof.message}"


def _describe_progress(search: LeaderSearch) -> str:
    text = f"cvxvi: {search.mpec.clock.elapsed:.0f} s, {len(search.history)} descents"
    if not search.points:
        return text
    best = min(point.objective for point in search.points)
    return f"{text}, best objective {-best if search.mpec.compiled.leader.maximises else best:.8g}"


def bilevel(
    objective: cp.Minimize | cp.Maximize | cp.Expression,
    parameters: Iterable[cp.Parameter] | cp.Parameter,
    equilibrium: Problem,
    constraints: Iterable[cp.Constraint] | cp.Constraint = (),
) -> Bilevel:
    """The problem of a leader who chooses Parameters p, knowing that an equilibrium x will follow.

        minimise f(x, p)  over p and x,  subject to the constraints,  and x solves `equilibrium` at p.

    The leader must leave the followers an equilibrium. Where they have several, it gets the one that it likes
    best.

    Args:
        objective: `cp.Minimize(cost)`, `cp.Maximize(profit)`, or a cost. It may read the Parameters, the
            followers' variables and their constraints' `dual_variables`, and need not be convex.
        parameters: The Parameters that the leader chooses. Their attributes, such as `nonneg`, bind it.
        equilibrium: A `Problem` or a game that reads them.
        constraints: The leader's own. They may read all that the objective may, and need not be convex.

    Returns:
        An object with `solve()`, `status` and `value`.

    Raises:
        ModelError: If an expression reads a variable that is not the followers', or a Parameter is not
            continuous.

    Example:
        A tax on two Cournot firms, for the most revenue.

        >>> tax, q = cp.Parameter(nonneg=True), cp.Variable(2, nonneg=True)
        >>> market = cvxvi.nash({q[i]: cp.Maximize((12 - cp.sum(q) - tax) * q[i]) for i in range(2)})
        >>> policy = cvxvi.bilevel(cp.Maximize(tax * cp.sum(q)), [tax], market)
        >>> print(policy.solve().status, round(policy.value, 4), q.value.round(4))
        optimal 24.0 [2. 2.]
    """
    return Bilevel(LeaderDeclaration(objective, parameters, equilibrium, constraints))
