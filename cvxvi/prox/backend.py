"""Which CVXPY solvers can take the subproblem, and the options that each gets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxvi.adapter.solvers import solvers_with
from cvxvi.errors import SolverError

# An answer is refined afterwards, so these only need to bring it within reach of Newton steps. Each set
# is tried when the one before fails. Clarabel's last digits can take ten times as long as the first eight.
_OPTIONS: dict[str, tuple[dict[str, Any], ...]] = {
    cp.CLARABEL: (
        {},
        {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
        {"max_step_fraction": 0.8, "equilibrate_enable": False},
    ),
    cp.SCS: (
        {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 2000},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20000, "warm_start": False},
    ),
}


@dataclass
class Backend:
    name: str
    named: bool
    options: dict[str, Any]

    @staticmethod
    def choose(solver: Any, options: Any) -> Backend:
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"solver_opts must be a dict of the backend's options, but is {options!r}.")
        if solver is None:
            return Backend(cp.CLARABEL, False, dict(options or {}))
        name, suitable = str(solver).upper(), solvers_with("exponential")
        if name not in suitable:
            reason = "has no exponential cone" if name in cp.installed_solvers() else "is not installed"
            raise SolverError(
                f"The solver {solver} {reason}, so it cannot take the proximal subproblem. "
                f"Installed solvers that can: {', '.join(suitable)}."
            )
        return Backend(name, True, dict(options or {}))

    def attempts(self) -> list[dict[str, Any]]:
        attempts = []
        for defaults in _OPTIONS.get(self.name, ({},)):
            if "eps" in self.options:  # CVXPY's one name for both of SCS's tolerances
                defaults = {key: value for key, value in defaults.items() if not key.startswith("eps_")}
            attempts.append({**defaults, **self.options})
        return attempts
