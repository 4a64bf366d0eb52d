"""A run solves a compiled, rewritten model. This relates what it finds to the declared one."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxvi.adapter.guards import quietly
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.options import Options
from cvxvi.driver.solve import solve
from cvxvi.driver.start import Guess
from cvxvi.errors import SolverError
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.model import Model
from cvxvi.model.reformulation import Reformulation, necessary_constraints
from cvxvi.result import Iterate, Result


def in_visible_terms(
    declaration: Declaration, model: Model, callback: Callable[[Iterate], object] | None
) -> Callable[[Iterate], object] | None:
    """The callback, shown only the declared variables."""
    if not callable(callback) or len(declaration.visible) == len(model.declaration.variables):
        return callback
    visible = model.layout.indices(declaration.visible)
    return lambda iterate: callback(replace(iterate, x=iterate.x[visible]))


def audit(model: Model, instance: Instance, result: Result, w: Array) -> None:
    """Raise a SolverError if the answer solves the compiled model but not the one that was declared."""
    fault = model.audit.fault(instance, w, result._values)
    if fault:
        result.status = cp.SOLVER_ERROR
        result.message = fault
        error = SolverError(fault)
        error.result = result
        raise error


def check_for_infeasibility(
    declaration: Declaration, reformulation: Reformulation, result: Result, options: Options, began: float
) -> None:
    """Change `unbounded` to `infeasible` if the declared constraints and the costs' domains conflict.

    The multipliers of domains and of constraints with `given` are variables of the compiled model. So a
    conflict among those shows there as a ray.
    """
    zero_F = dict.fromkeys(declaration.variables, 0)
    feasibility = Model(Declaration(zero_F, 0, necessary_constraints(declaration, reformulation.domains)))
    # One iteration is the least that allows Newton steps and the search for a certificate, which come first.
    silent = replace(options, accelerate=True, max_iters=1, verbose=False, callback=None)
    with contextlib.suppress(SolverError), quietly():
        guess = Guess(np.full(feasibility.layout.n, np.nan))
        found, _ = solve(feasibility.instance(), silent, guess, SolveCache(), began)
        if found.status == cp.INFEASIBLE:
            result.status = found.status
            result.message = found.message
            if options.verbose:
                print(f"{result.status}, since the constraints are the cause: {result.message}")
