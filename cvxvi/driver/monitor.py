"""The record of a run: its history, its callback, and the table that `verbose` prints."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxvi import progress
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.driver.options import Options
from cvxvi.proximal.prox import Prox
from cvxvi.result import Iterate, Record

_FIRST_LINES = 20  # iterates that are all printed
_SECONDS_BETWEEN_LINES = 0.5  # after those


class CallbackFailed(Exception):
    """Carries the callback's own exception out of the run, as its cause."""


class Monitor:
    def __init__(self, options: Options, clock: Clock, prox: Prox) -> None:
        self._options = options
        self._clock = clock
        self._prox = prox
        self._printed_at = -math.inf  # the time of the last record that was printed
        self.history: list[Record] = []
        self.newton_steps = 0

    def open(self) -> None:
        """Print the table's header."""
        if self._options.verbose:
            print(f"{'iter':>6}  {'residual':>9}  {'step':>9}  {'time (s)':>9}  kind")

    def record(self, residual: float, step: float, kind: str, x: Callable[[], Array]) -> bool:
        """Add an iterate to the history, and return whether the callback asks to stop.

        `x` is called only if there is a callback, since it may cost a projection.
        """
        entry = Record(len(self.history), residual, step, kind, self._clock.elapsed, self._prox.count)
        self.history.append(entry)
        is_due = entry.k <= _FIRST_LINES or entry.time > self._printed_at + _SECONDS_BETWEEN_LINES
        if self._options.verbose and (is_due or kind == "newton"):
            self._print(entry)
        if self._options.callback is None:
            return False
        iterate = Iterate(entry.k, x().copy(), residual, step)
        try:
            answer = self._options.callback(iterate)
        except Exception as error:
            raise CallbackFailed from error
        return _is_true(answer)

    def correct(self, k: int, residual: float) -> None:
        """Replace the estimated residual of iterate k by a measured one."""
        self.history[k] = replace(self.history[k], residual=residual)

    def count_newton_step(self, kind: str, merit: float) -> None:
        self.newton_steps += 1
        progress.refresh()
        if self._options.verbose:
            self.say(f"Newton step {self.newton_steps} ({kind}), from merit {merit:.2e}")

    def say(self, text: str) -> None:
        """Print a remark in the last column of the table."""
        if self._options.verbose:
            print(f"{'':28}  {self._clock.elapsed:9.3f}  {text}", flush=True)

    def close(self, message: str) -> None:
        """Print the last iterate, unless it has been printed, and then the message."""
        if not self._options.verbose:
            return
        if self.history and self.history[-1].time > self._printed_at:
            self._print(self.history[-1])
        print(message, flush=True)

    def _print(self, entry: Record) -> None:
        step = f"{entry.step:9.3g}" if entry.step else " " * 9
        print(f"{entry.k:6d}  {entry.residual:9.2e}  {step}  {entry.time:9.3f}  {entry.kind}", flush=True)
        self._printed_at = entry.time


def _is_true(answer: object) -> bool:
    """Only a boolean stops a run, so that a callback may return the value of a call such as `file.write`."""
    is_boolean_scalar = getattr(answer, "dtype", None) == np.bool_ and getattr(answer, "shape", None) == ()
    return answer is True or (is_boolean_scalar and bool(answer))
