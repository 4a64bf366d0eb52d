"""The CVXPY solver that takes the subproblems: whether it can, and the options that it gets."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from cvxvi.adapter.guards import deep_recursion
from cvxvi.adapter.solvers import (
    ALL_CONES,
    cones_needed_by,
    objection_to_option,
    quadratic_solvers,
    with_rational_powers,
)
from cvxvi.adapter.text import show
from cvxvi.clock import Clock
from cvxvi.errors import SolverError
from cvxvi.model.cone_form import Cloner
from cvxvi.model.instance import Instance
from cvxvi.proximal.squares import Squares

SolverOptions = dict[str, Any]


def _clarabel(tolerance: float) -> SolverOptions:
    return {"tol_gap_abs": tolerance, "tol_gap_rel": tolerance, "tol_feas": tolerance}


def _ecos(tolerance: float) -> SolverOptions:
    return {"abstol": tolerance, "reltol": tolerance, "feastol": tolerance}


def _eps(tolerance: float) -> SolverOptions:
    return {"eps_abs": tolerance, "eps_rel": tolerance}


_CAUTIOUS_CLARABEL = {"max_step_fraction": 0.8, "equilibrate_enable": False}

# Each set of options is tried when the one before gives no good answer. Other solvers get their defaults.
# An answer that will be refined need only be near enough for Newton steps, and Clarabel's last digits can
# take ten times as long as its first four.
_OPTIONS_BEFORE_REFINEMENT: dict[str, list[SolverOptions]] = {
    cp.CLARABEL: [
        {**_clarabel(1e-5), "iterative_refinement_enable": False},
        {},
        _clarabel(1e-11),
        _CAUTIOUS_CLARABEL,
    ],
    cp.SCS: [{**_eps(1e-7), "max_iters": 2000}, {**_eps(1e-9), "max_iters": 20_000, "warm_start": False}],
    cp.OSQP: [{}, {**_eps(1e-9), "max_iter": 100_000, "warm_start": False}],
}
# With cones in φ or C, Newton steps converge only from very near, and each costs as much as the backend.
_OPTIONS_BEFORE_CONIC_REFINEMENT: dict[str, list[SolverOptions]] = {
    cp.CLARABEL: [_clarabel(1e-11), {}, _CAUTIOUS_CLARABEL],
    cp.SCS: [{**_eps(1e-9), "max_iters": 500}, {**_eps(1e-9), "max_iters": 20_000, "warm_start": False}],
    cp.ECOS: [_ecos(1e-11), {}],
}
# The error in y is about the square root of the duality gap, so an answer that stands alone needs a tiny gap.
_OPTIONS_WITHOUT_REFINEMENT: dict[str, list[SolverOptions]] = {
    cp.CLARABEL: [_clarabel(1e-12), {**_clarabel(1e-10), **_CAUTIOUS_CLARABEL}, {}],
    cp.SCS: [{**_eps(1e-9), "max_iters": 20_000}, {**_eps(1e-7), "warm_start": False}],
    cp.ECOS: [_ecos(1e-12), {}],
    cp.OSQP: [{**_eps(1e-10), "max_iter": 100_000}, {**_eps(1e-7), "max_iter": 100_000, "warm_start": False}],
}
_TIME_LIMIT_OPTIONS = {  # ECOS has none.
    cp.CLARABEL: "time_limit",
    cp.SCS: "time_limit_secs",
    cp.OSQP: "time_limit",
    cp.HIGHS: "time_limit",
    cp.COPT: "TimeLimit",
    cp.GUROBI: "TimeLimit",
}
_LEAST_SECONDS = 1e-3  # SCS reads a limit of zero as no limit.
# These start at once and need no licence, so the user's options are tried on a tiny problem first.
_TRIED_SOLVERS = (cp.CLARABEL, cp.SCS, cp.ECOS, cp.OSQP, cp.HIGHS)
_PRINTING_OPTIONS = ("verbose", "solver_verbose")  # These are CVXPY's own, and their trial would print.
_accepted_options: set[tuple[str, str, str]] = set()  # the solver, name and value of each that passed


@dataclass(frozen=True)
class Backend:
    """The user's choice of solver.

    Attributes:
        name: CVXPY's name for the solver.
        named: Whether the user named it, so that it must solve every subproblem of the method.
        options: The user's options, which override those above.
        refine: Whether Newton steps refine its answers. If not, nothing else solves any subproblem.
    """

    name: str = cp.CLARABEL
    named: bool = False
    options: SolverOptions = field(default_factory=dict)
    refine: bool = True

    @staticmethod
    def choose(solver: object, options: object, refine: bool = True) -> Backend:
        """The backend for the arguments `solver`, `solver_opts` and `refine` of a solve."""
        if options is not None and not isinstance(options, Mapping):
            raise ValueError(f"solver_opts must be a dict of the backend's options, but is {options!r}.")
        if refine not in (True, False):
            raise ValueError(f"refine must be True or False, but is {refine!r}.")
        name = cp.CLARABEL if solver is None else str(solver).upper()
        if name not in quadratic_solvers():
            reason = "takes no quadratic objective" if name in cp.installed_solvers() else "is not installed"
            raise SolverError(
                f"The solver {solver} {reason}, so it cannot take the proximal subproblem. "
                f"Installed solvers that can: {_solvers_with('exponential')}. "
                f"With mu=0: {_solvers_with()}."
            )
        return Backend(name, solver is not None, _checked(name, options or {}), refine)

    @property
    def cones(self) -> frozenset[str]:
        return quadratic_solvers()[self.name]

    def require_entropy(self, mu: float) -> None:
        """Raise a SolverError if D has an entropy term and the solver has no cone for it."""
        if mu > 0 and "exponential" not in self.cones:
            raise SolverError(
                f"The solver {self.name} has no exponential cone, which the entropy term of the distance "
                f"needs at mu = {mu:g}. Leave that term out with solve(method=cvxvi.Extragradient(mu=0)), "
                "or in your own method with vi.prox(..., mu=0). Or name an installed solver that has the "
                f"cone: {_solvers_with('exponential')}."
            )

    def require_cones(self, instance: Instance) -> None:
        """Raise a SolverError if φ or C needs a cone that the solver lacks."""
        if self.cones == ALL_CONES:
            return
        for cone, term in _needed_cones(instance):
            if cone not in self.cones:
                raise SolverError(
                    f"The solver {self.name} has no {cone} cone, which the proximal subproblem needs for "
                    f"{term}. Installed solvers that have one: {_solvers_with(cone)}."
                )

    def attempts(self, clock: Clock, has_cones: bool = False) -> Iterator[SolverOptions]:
        """The sets of options to try in turn. Each has the time then left, if the solver takes a limit."""
        if not self.refine:
            table = _OPTIONS_WITHOUT_REFINEMENT
        elif has_cones and self.name in _OPTIONS_BEFORE_CONIC_REFINEMENT:
            table = _OPTIONS_BEFORE_CONIC_REFINEMENT
        else:
            table = _OPTIONS_BEFORE_REFINEMENT
        for defaults in table.get(self.name, [{}]):
            if "eps" in self.options:  # This is CVXPY's one name for both of SCS's tolerances.
                defaults = {key: value for key, value in defaults.items() if not key.startswith("eps_")}
            yield {**defaults, **self.options, **self._time_limit(clock.seconds_left)}

    def _time_limit(self, seconds: float) -> SolverOptions:
        if not math.isfinite(seconds):
            return {}
        seconds = max(seconds, _LEAST_SECONDS)
        if self.name == cp.MOSEK:
            of_user = self.options.get("mosek_params", {})
            return {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds, **of_user}}
        if self.name not in _TIME_LIMIT_OPTIONS:
            return {}
        key = _TIME_LIMIT_OPTIONS[self.name]
        return {key: min(seconds, self.options.get(key) or seconds)}


def _solvers_with(*cones: str) -> str:
    return ", ".join(name for name, own in quadratic_solvers().items() if own.issuperset(cones))


def _checked(solver: str, options: Mapping[str, Any]) -> SolverOptions:
    """A copy of the options. Raises a ValueError if the solver refuses one."""
    for name, value in options.items():
        trial = solver, name, repr(value)
        if solver not in _TRIED_SOLVERS or name in _PRINTING_OPTIONS or trial in _accepted_options:
            continue
        objection = objection_to_option(solver, name, value)
        if objection:
            raise ValueError(f"solver_opts has {name}={value!r}, which {solver} does not take: {objection}")
        _accepted_options.add(trial)
    return dict(options)


def _needed_cones(instance: Instance) -> Iterator[tuple[str, str]]:
    """Each cone that a solver must have, with a part of the model that needs it.

    Second-order cones can stand for power cones.
    """
    cloner = Cloner(instance.layout, cp.Variable(instance.layout.n))
    for weights, atom in instance.phi.smooth:
        with deep_recursion([atom]):
            cones = cones_needed_by(with_rational_powers(cloner.total([(weights, atom)])))
        for cone in cones:
            yield cone, show(atom)
    for group in instance.system.cones:
        if Squares.of(instance.system, group) is None:
            cone = "second-order" if group.name == "power" else group.name
            yield cone, instance.condition_name(int(group.index[0, 0]))
