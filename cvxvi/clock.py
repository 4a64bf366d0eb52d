"""The time limit of a solve. Long loops call `Clock.check`, which ends them when the time is up."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field

from cvxvi import progress


class TimeLimitReached(Exception):
    """Internal: the time limit came in the middle of a step."""


@dataclass(frozen=True)
class Clock:
    """A limit in seconds, counted from the `time.perf_counter()` reading `began`."""

    limit: float = math.inf
    began: float = field(default_factory=lambda: time.perf_counter())

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def seconds_left(self) -> float:
        return self.limit - self.elapsed

    def check(self) -> None:
        """Raise `TimeLimitReached` if the time is up. Also keeps the line of progress current."""
        progress.refresh()
        if self.seconds_left <= 0:
            raise TimeLimitReached
