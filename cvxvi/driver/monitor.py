"""The record of a run: its history, its callback and its live table. Nothing in a run reads it back."""

from __future__ import annotations

import math
from collections.abc import Callable

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.driver.options import Options
from cvxvi.result import Iterate, Record

_FIRST_LINES = 20  # iterates that are all printed
_SECONDS_BETWEEN_LINES = 0.5  # after those


class CallbackFailed(Exception):
    """Carries the callback's own exception out of the run."""


class Monitor:
    def __init__(self, options: Options, clock: Clock) -> None:
        self._options, self._clock = options, clock
        self.history: list[Record] = []
        self.newton_steps = 0
        self._printed = -math.inf

    def record(self, residual: float, step: float, kind: str, x: Callable[[], Array]) -> bool:
        """Note an iterate, and say whether the callback asks to stop. Only a callback needs x."""
        entry = Record(len(self.history), residual, step, kind, self._clock.elapsed)
        self.history.append(entry)
        if entry.k <= _FIRST_LINES or kind == "newton" or entry.time > self._printed + _SECONDS_BETWEEN_LINES:
            self._print(entry)
        if self._options.callback is None:
            return False
        iterate = Iterate(entry.k, x().copy(), residual, step)
        try:
            answer = self._options.callback(iterate)
        except Exception as error:
            raise CallbackFailed from error
        return answer is True or bool(
            getattr(answer, "dtype", None) == "bool" and answer.shape == () and answer
        )

    def newton_step(self, kind: str, merit: float) -> None:
        self.newton_steps += 1
        if self._options.verbose:
            self.say(f"Newton step {self.newton_steps} ({kind}), from merit {merit:.2e}")

    def say(self, text: str) -> None:
        if self._options.verbose:
            print(f"{'':28}  {self._clock.elapsed:9.3f}  {text}", flush=True)

    def close(self, message: str) -> None:
        if self._options.verbose:
            if self.history and self.history[-1].time > self._printed:
                self._print(self.history[-1])
            print(message, flush=True)

    def _print(self, entry: Record) -> None:
        if not self._options.verbose:
            return
        if entry.k == 0:
            print(f"{'iter':>6}  {'residual':>9}  {'step':>9}  {'time (s)':>9}  kind")
        step = f"{entry.step:9.3g}" if entry.step else " " * 9
        print(f"{entry.k:6d}  {entry.residual:9.2e}  {step}  {entry.time:9.3f}  {entry.kind}", flush=True)
        self._printed = entry.time
