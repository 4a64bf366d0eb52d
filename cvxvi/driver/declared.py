"""A run solves a compiled, rewritten model. This turns what it reports into terms of the declared one."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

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
from cvxvi.result import Result


def hide_unknowns(declaration: Declaration, plain: Reformulation, result: Result) -> None:
    """Turn a result of the plain problem into one of the declared problem."""
    if all(variable.id in result._values for variable in plain.declaration.variables):  # not another's
        result._values = plain.declared_values(result._values, declaration)


def in_visible_terms(declaration: Declaration, model: Model, callback: Any) -> Any:
    """The callback, shown only the declared variables."""
    if not callable(callback) or len(declaration.visible) == len(model.declaration.variables):
        return callback
    visible = model.layout.indices(declaration.visible)
    return lambda iterate: callback(replace(iterate, x=iterate.x[visible]))


def audit(model: Model, instance: Instance, result: Result, y: Array) -> None:
    """Raise a SolverError if the answer solves the compiled model but not the one that was declared."""
    if fault := model.audit.fault(instance, y, result._values):
        result.status = cp.SOLVER_ERROR
        result.message = fault
        error = SolverError(result.message)
        error.result = result
        raise error


def blame_constraints(declaration: Declaration, result: Result, options: Options, began: float) -> None:
    """If constraints with `given` conflict, their multipliers run off. That is `infeasible`."""
    idle = dict.fromkeys(declaration.variables, 0)
    relaxed = Model(Declaration(idle, 0, necessary_constraints(declaration)))
    silent = replace(options, accelerate=True, max_iters=1, verbose=False, callback=None)
    with contextlib.suppress(SolverError), quietly():
        guess = Guess(np.full(relaxed.layout.n, np.nan))
        found, _ = solve(relaxed.instance(), silent, guess, SolveCache(), began)
        if found.status == cp.INFEASIBLE:
            result.status, result.message = found.status, found.message
            if options.verbose:
                print(f"{result.status}, since the constraints are the cause: {result.message}")
