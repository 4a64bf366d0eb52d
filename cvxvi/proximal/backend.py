"""Which CVXPY solvers can take the subproblem, and the options that each gets."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import SECOND_ORDER_EXPONENTS
from cvxvi.adapter.solvers import fault_of_option, solvers_with
from cvxvi.adapter.text import show
from cvxvi.clock import Clock
from cvxvi.errors import SolverError
from cvxvi.kkt import cones
from cvxvi.model.instance import Instance

# An answer is refined afterwards, so these only need to bring it within reach of Newton steps. Each set
# is tried when the one before fails. Clarabel's last digits can take ten times as long as the first four.
_OPTIONS: dict[str, tuple[dict[str, Any], ...]] = {
    cp.CLARABEL: (
        {"tol_gap_abs": 1e-5, "tol_gap_rel": 1e-5, "tol_feas": 1e-5, "iterative_refinement_enable": False},
        {},
        {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11},
        {"max_step_fraction": 0.8, "equilibrate_enable": False},
    ),
    cp.SCS: (
        {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iters": 2000},
        {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20000, "warm_start": False},
    ),
}
_TIME_LIMITS = {cp.CLARABEL: "time_limit", cp.SCS: "time_limit_secs", cp.COPT: "TimeLimit"}  # ECOS has none
_LEAST_SECONDS = 1e-3  # SCS reads a limit of zero as no limit
_CHECKED = (cp.CLARABEL, cp.SCS, cp.ECOS)  # these start at once and need no licence, so a trial is free
_PRINTING = ("verbose", "solver_verbose")  # CVXPY's own options, whose trial would print
_accepted: set[tuple[str, str, str]] = set()  # the solver, name and value of each option that passed a trial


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
            return Backend(cp.CLARABEL, False, _checked(cp.CLARABEL, options or {}))
        name, suitable = str(solver).upper(), solvers_with("exponential")
        if name not in suitable:
            reason = "has no exponential cone" if name in cp.installed_solvers() else "is not installed"
            raise SolverError(
                f"The solver {solver} {reason}, so it cannot take the proximal subproblem. "
                f"Installed solvers that can: {', '.join(suitable)}."
            )
        return Backend(name, True, _checked(name, options or {}))

    def require_cones(self, instance: Instance) -> None:
        """Raise a SolverError if the model's subproblem has a cone that this backend lacks."""
        if self.name in (cp.CLARABEL, cp.SCS):  # they have all
            return
        for cone, term in _special_cones(instance).items():
            if self.name not in (suitable := solvers_with(cone)):
                others = ", ".join(name for name in suitable if name in solvers_with("exponential"))
                raise SolverError(
                    f"The solver {self.name} has no {cone} cone, which the proximal subproblem needs for "
                    f"{term}. Installed solvers that have one: {others}."
                )

    def attempts(self, clock: Clock) -> Iterator[dict[str, Any]]:
        """The sets of options to try in turn. Each has the time then left, if the backend takes a limit."""
        for defaults in _OPTIONS.get(self.name, ({},)):
            if "eps" in self.options:  # CVXPY's one name for both of SCS's tolerances
                defaults = {key: value for key, value in defaults.items() if not key.startswith("eps_")}
            yield {**defaults, **self.options, **self._time_limit(clock.seconds_left)}

    def _time_limit(self, seconds: float) -> dict[str, Any]:
        if not math.isfinite(seconds):
            return {}
        seconds = max(seconds, _LEAST_SECONDS)
        if self.name == cp.MOSEK:
            own = self.options.get("mosek_params", {})
            return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds, **own}}
        if (key := _TIME_LIMITS.get(self.name)) is None:
            return {}
        return {key: min(seconds, self.options.get(key) or seconds)}


def _checked(solver: str, options: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in options.items() if solver in _CHECKED else ():
        if name not in _PRINTING and (trial := (solver, name, repr(value))) not in _accepted:
            if fault := fault_of_option(solver, name, value):
                raise ValueError(f"solver_opts has {name}={value!r}, which {solver} does not take: {fault}")
            _accepted.add(trial)
    return dict(options)


def _special_cones(instance: Instance) -> dict[str, str]:
    """The cones that some backends lack, each with a part of the model that needs it."""
    found = {}
    for node in tree.walk(atom for _, atom in instance.phi.smooth):
        if tree.exponent(node) not in (None, *SECOND_ORDER_EXPONENTS) and tree.variables([node]):
            found["power"] = show(node)
    for group in instance.system.cones:
        if isinstance(group, cones.Power | cones.Semidefinite):
            cone = "power" if isinstance(group, cones.Power) else "semidefinite"
            found[cone] = instance.condition_name(int(group.index[0, 0]))
    return found
