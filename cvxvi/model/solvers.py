"""What CVXPY's solvers can do."""

from __future__ import annotations

import cvxpy as cp
from cvxpy.reductions.solvers.defines import INSTALLED_SOLVERS, SOLVER_MAP_CONIC


def exponential_cone_solvers() -> list[str]:
    conic = [name for name in INSTALLED_SOLVERS if name in SOLVER_MAP_CONIC]
    return sorted(name for name in conic if cp.ExpCone in SOLVER_MAP_CONIC[name].SUPPORTED_CONSTRAINTS)
