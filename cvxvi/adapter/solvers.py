"""What CVXPY's solvers can do, and how they end."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import scs
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC

from cvxvi.adapter.guards import quietly

SOLUTION_PRESENT = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
_ECOS_SIGINT = -4
_CONES = {
    "second-order": ("SOC",),
    "exponential": ("ExpCone",),
    "power": ("PowCone3D",),
    "semidefinite": ("PSD", "SvecPSD"),
}


def solvers_with(cone: str) -> list[str]:
    """The installed solvers that have the second-order, exponential, power or semidefinite cone."""
    return sorted(
        name
        for name in INSTALLED_SOLVERS
        if name in SOLVER_MAP_CONIC
        and any(kind.__name__ in _CONES[cone] for kind in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS)
    )


def fault_of_option(solver: str, name: str, value: Any) -> str:
    """Why the solver refuses the option, or "" if it takes it. No solver lists its options, so try one."""
    x = cp.Variable()
    trial = Interruptible(cp.Minimize(x), [x >= 0])
    try:
        with quietly():
            trial.solve(solver=solver, ignore_dpp=True, **{name: value})
    except (TypeError, ValueError, OverflowError) as error:
        return str(error)
    except cp.SolverError:  # the option was taken, and made the solver fail
        pass
    return ""


class Interruptible(cp.Problem):
    """SCS and ECOS catch Ctrl-C themselves. CVXPY would report a failure, which a run recovers from."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        name = chain.solver.name()
        if (name == cp.SCS and solution["info"]["status_val"] == scs.SIGINT) or (
            name == cp.ECOS and solution["info"]["exitFlag"] == _ECOS_SIGINT
        ):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
