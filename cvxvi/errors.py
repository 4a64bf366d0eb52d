"""The exceptions and the warning that users can catch, and the internal ones that the driver handles."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING

import cvxpy as cp

if TYPE_CHECKING:
    from cvxvi.result import Result

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class ModelError(ValueError):
    """The model, or a request about it, is not one that cvxvi can handle.

    The message names the cause and prints the offending expression. The variables keep their values.

    Example:
        >>> x = cp.Variable(2)
        >>> try:
        ...     cvxvi.Problem({x: x}, phi=cp.sum(cp.sqrt(x)))
        ... except cvxvi.ModelError as error:
        ...     print("convex" in str(error))
        True
    """


class SolverError(cp.SolverError):
    """A run found neither a solution nor a proof that there is none.

    The message says why the run ended, and which optimality conditions are furthest from holding. The
    variables keep their values.

    Attributes:
        result: The best point that the run reached, as a `Result` with the status "solver_error".

    Example:
        This F jumps over zero, so there is no solution, and no certificate of that either.

        >>> x = cp.Variable()
        >>> try:
        ...     cvxvi.Problem({x: lambda v: np.where(v < 0, -1.0, 1.0)}).solve(accelerate=False)
        ... except cvxvi.SolverError as error:
        ...     print(error.result.status, x.value)
        solver_error None
    """

    result: Result | None = None


class NonMonotoneWarning(UserWarning):
    """F is not monotone: ⟨F(u) - F(v), u - v⟩ < 0 at two points u and v, which the message gives.

    The convergence proofs need a monotone F. The warning comes when a run ends without a solution, or when
    the cause looks like a wrong sign, such as a profit where a cost belongs.

    Example:
        >>> import warnings
        >>> x = cp.Variable(bounds=[0, 3])
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always")
        ...     result = cvxvi.Problem({x: 1 - x}).solve()
        >>> caught[0].category.__name__
        'NonMonotoneWarning'
    """


class TooLarge(ModelError, MemoryError):
    """Some work cannot fit in memory. The message gives its size, and says what to do.

    A solve goes on with the stages that do fit. It raises this only if it cannot do without that work.
    """


class Breakdown(Exception):
    """Internal: an iteration cannot go on. The driver turns it into a status or a SolverError."""


class StepRejected(Breakdown):
    """Internal: a trial step failed, and a smaller one may succeed."""


def stacklevel() -> int:
    """The `stacklevel` at which a warning points to the user's own line."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame = frame.f_back
        level += 1
    return level
