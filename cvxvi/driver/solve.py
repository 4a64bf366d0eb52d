"""The driver's one entry."""

from __future__ import annotations

import cvxpy as cp

from cvxvi.calculus.matrices import Array
from cvxvi.driver import outcome
from cvxvi.driver.memory import Memory
from cvxvi.driver.options import Options
from cvxvi.driver.run import Run
from cvxvi.driver.start import Guess
from cvxvi.model.instance import Instance
from cvxvi.result import Result


def solve(
    instance: Instance, options: Options, guess: Guess, memory: Memory, began: float
) -> tuple[Result, Array | None]:
    """The result, and the primal-dual vector behind it if it has one."""
    run = Run(instance, options, guess, memory, began)
    result = outcome.conclude(run, began)
    best = run.progress.best if result.status in cp.settings.SOLUTION_PRESENT else None
    return result, None if best is None else best.point.y
