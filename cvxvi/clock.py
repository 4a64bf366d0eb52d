"""The time that a solve may take."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field


class TimeLimitReached(Exception):
    """Internal: the time limit came in the middle of a step."""


@dataclass(frozen=True)
class Clock:
    limit: float = math.inf
    began: float = field(default_factory=lambda: time.perf_counter())

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def seconds_left(self) -> float:
        return self.limit - self.elapsed

    def check(self) -> None:
        if self.seconds_left <= 0:
            raise TimeLimitReached
