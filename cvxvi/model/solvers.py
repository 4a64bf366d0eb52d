"""What CVXPY's solvers can do."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import scs
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC


def exponential_cone_solvers() -> list[str]:
    conic = [name for name in INSTALLED_SOLVERS if name in SOLVER_MAP_CONIC]
    return sorted(name for name in conic if cp.ExpCone in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS)


class Interruptible(cp.Problem):
    """SCS catches Ctrl-C itself, and CVXPY would report that as a failure, which a run recovers from."""

    def unpack_results(self, solution: Any, chain: Any, inverse_data: Any) -> None:
        if chain.solver.name() == cp.SCS and solution["info"]["status_val"] == scs.SIGINT:
            raise KeyboardInterrupt
        super().unpack_results(solution, chain, inverse_data)
