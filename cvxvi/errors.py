"""The exceptions and the warning that users can catch."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

import cvxpy as cp

if TYPE_CHECKING:
    from cvxvi.result import Result


class ModelError(ValueError):
    """The model is not one that cvxvi can solve. The message prints the offending expression."""


class SolverError(cp.SolverError):
    """A run failed. `result` holds the best point that it reached, or None if it reached none."""

    result: Result | None = None


class NonMonotoneWarning(UserWarning):
    """Two points of C show that F is not monotone, so convergence is not guaranteed."""


class Breakdown(Exception):
    """Internal: an iteration cannot go on. The driver turns it into a status or a SolverError."""


class StepRejected(Breakdown):
    """Internal: a trial step failed, and a smaller one may not."""


def stacklevel() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    frame, level = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(
        os.path.dirname(__file__) + os.sep
    ):
        frame, level = frame.f_back, level + 1
    return level
