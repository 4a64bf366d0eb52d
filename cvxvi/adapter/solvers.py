"""What CVXPY's solvers can take, and one call of a solver that Ctrl-C can stop."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import scs
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL, dims_to_solver_cones
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC, SOLVER_MAP_QP

from cvxvi.adapter import tree
from cvxvi.adapter.guards import quietly
from cvxvi.adapter.rewriting import Rewriter, with_children
from cvxvi.kkt.programs import solve_interruptibly

SOLUTION_PRESENT = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_ECOS_INTERRUPTED = -4  # its exit flag after Ctrl-C
_CONE_OF_CONSTRAINT = {
    "SOC": "second-order",
    "ExpCone": "exponential",
    "PowCone3D": "power",
    "PSD": "semidefinite",
    "SvecPSD": "semidefinite",
}
ALL_CONES = frozenset(_CONE_OF_CONSTRAINT.values())


@functools.cache
def quadratic_solvers() -> dict[str, frozenset[str]]:
    """The installed solvers that can minimise a convex quadratic, each with the names of its cones."""
    solvers = {}
    for name in sorted(INSTALLED_SOLVERS):
        kinds = SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS if name in SOLVER_MAP_CONIC else []
        cones = {_CONE_OF_CONSTRAINT[kind.__name__] for kind in kinds if kind.__name__ in _CONE_OF_CONSTRAINT}
        if "semidefinite" in cones:  # CVXPY can write a second-order cone as a semidefinite one.
            cones.add("second-order")
        if name in SOLVER_MAP_QP or "second-order" in cones:
            solvers[name] = frozenset(cones)
    return solvers


def cones_needed_by(objective: cp.Expression) -> list[str]:
    """The cones that CVXPY uses to minimise a convex expression. Squares need none."""
    with quietly():
        data, _, _ = cp.Problem(cp.Minimize(objective)).get_problem_data(cp.SCS, ignore_dpp=True)
    dims = data["dims"]
    counts = {"second-order": dims.soc, "exponential": dims.exp, "power": dims.p3d, "semidefinite": dims.psd}
    return [cone for cone, count in counts.items() if count]


def with_rational_powers(expression: cp.Expression) -> cp.Expression:
    """The expression with CVXPY's default form of each power, which needs only second-order cones.

    CVXPY rounds the exponent to a fraction whose denominator is at most 1024.
    """

    def rule(node: tree.Node, parts: list[Any]) -> Any:
        if tree.atom_name(node) != "Power":
            return with_children(node, parts)
        base, exponent = parts[0], float(parts[1].value)
        is_even = exponent > 2 and exponent % 2 == 0
        # The default form of most even powers is defined only for a base that is not negative.
        return cp.power(cp.abs(base) if is_even else base, exponent)

    return Rewriter(rule)(expression)


def rational_power_cones(points: cp.Variable, alpha: np.ndarray) -> list[cp.Constraint]:
    """|c| <= a^α b^(1-α) for each row (a, b, c) of `points`, by second-order cones with α rounded."""
    # There is a constraint for each row, since `cp.geo_mean` has no axis in CVXPY 1.9.0.
    return [
        cp.abs(points[row, 2]) <= cp.geo_mean(points[row, :2], [weight, 1 - weight])
        for row, weight in enumerate(np.broadcast_to(np.ravel(alpha), points.shape[0]))
    ]


def objection_to_option(solver: str, name: str, value: Any) -> str:
    """Why the solver refuses the option, or "" if it takes it. No solver lists its options, so try one."""
    x = cp.Variable()
    try:
        call = Interruptible(cp.Minimize(x), [x >= 0]).call(solver, {"ignore_dpp": True, name: value})
    except (TypeError, ValueError, OverflowError) as error:
        return str(error)
    # CVXPY wraps OSQP's complaint. Any other failure means that the option was taken.
    is_complaint = call.error is not None and isinstance(call.error.__context__, TypeError | ValueError)
    return str(call.error) if is_complaint else ""


@dataclass
class Call:
    """How one call of a solver ended. `seconds` leaves out CVXPY's compilation."""

    status: str = cp.SOLVER_ERROR
    iterations: int = 0
    seconds: float = 0.0
    error: cp.SolverError | None = None

    @property
    def is_solved(self) -> bool:
        """Whether the solver reports a solution, accurate or not."""
        return self.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class Interruptible(cp.Problem):
    """A problem whose solves end with `KeyboardInterrupt` soon after Ctrl-C, and report their work."""

    _call = Call()

    def call(self, solver: str, options: dict[str, Any]) -> Call:
        """Solve, without warnings. A solver's failure is returned and not raised."""
        self._call = Call()
        try:
            with quietly():
                self.solve(solver=solver, **options)
        except cp.SolverError as error:
            self._call.error = error
        else:
            self._call.status = self.status
        return self._call

    def get_problem_data(self, *arguments: Any, **options: Any) -> Any:
        data, chain, inverse_data = super().get_problem_data(*arguments, **options)
        if chain.solver.name() == cp.CLARABEL:
            chain.solver = _InterruptibleClarabel()
        return data, chain, inverse_data

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        # SCS and ECOS catch Ctrl-C themselves. CVXPY would report a failure, which a run recovers from.
        name = chain.solver.name()
        if name == cp.SCS and solution["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt
        if name == cp.ECOS and solution["info"]["exitFlag"] == _ECOS_INTERRUPTED:
            raise KeyboardInterrupt
        self._call = Call(seconds=self._solve_time or 0.0)
        try:
            super().unpack_results(solution, chain, inverse_data)
        except cp.SolverError:
            statistics = chain.solver.invert(solution, inverse_data[-1]).attr
            self._call.iterations = int(statistics.get(cp.settings.NUM_ITERS) or 0)
            raise
        self._call.iterations = int(self.solver_stats.num_iters or 0)


class _InterruptibleClarabel(CLARABEL):
    """CVXPY's interface to Clarabel, with the callback that lets Python handle Ctrl-C.

    It never reuses the last solver, which would keep that call's options, and saves little.
    """

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Any:
        q = data[cp.settings.C]
        P = data.get(cp.settings.P, sp.csc_array((len(q), len(q))))
        cones = dims_to_solver_cones(data[self.DIMS])
        settings = self.parse_solver_opts(verbose, solver_opts)
        # Clarabel takes the upper triangle of P itself.
        solver = clarabel.DefaultSolver(
            P.tocsc(), q, data[cp.settings.A], data[cp.settings.B], cones, settings
        )
        return solve_interruptibly(solver)
