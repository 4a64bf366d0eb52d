"""What CVXPY's solvers can do, and how they end."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import scs
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC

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


class Interruptible(cp.Problem):
    """SCS and ECOS catch Ctrl-C themselves. CVXPY would report a failure, which a run recovers from."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        name = chain.solver.name()
        if (name == cp.SCS and solution["info"]["status_val"] == scs.SIGINT) or (
            name == cp.ECOS and solution["info"]["exitFlag"] == _ECOS_SIGINT
        ):
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
