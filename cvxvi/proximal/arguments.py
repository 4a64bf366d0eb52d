"""Checks on the numbers that users give to a method."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable

from cvxvi.errors import ModelError

Schedule = float | Callable[[int], float]  # a number, or a function of the iteration k


def check_range(
    name: str,
    value: object,
    below: float = math.inf,
    *,
    allows_zero: bool = False,
    error: type[ValueError] = ValueError,
) -> None:
    """Raise `error` unless the value is a number in (0, below), or is zero and that is allowed."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if 0 < float(value) < below or (allows_zero and value == 0):
            return
    wanted = "a positive number" if below == math.inf else f"a number in (0, {below:g})"
    if allows_zero:
        wanted += ", or 0"
    raise error(f"{name} must be {wanted}, but is {value!r}.")


def check_schedule(name: str, schedule: Schedule | None, below: float = math.inf) -> None:
    """Check a number now. The values of a function are checked by `scheduled`."""
    if schedule is not None and not callable(schedule):
        check_range(name, schedule, below)


def scheduled(name: str, schedule: Schedule, k: int, below: float = math.inf) -> float:
    """The value at iteration k. A bad one is a `ModelError`, since it is no failure of the run."""
    if not callable(schedule):
        return float(schedule)
    value = schedule(k)
    check_range(f"{name}({k})", value, below, error=ModelError)
    return float(value)
