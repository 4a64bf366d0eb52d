"""The record of a run: its history, its best point, the callback and the live table."""

from __future__ import annotations

import time

from cvxvi.driver.options import Options
from cvxvi.kkt.residual import Measured
from cvxvi.result import Iterate, Record


class Stop(Exception):
    """A limit or the callback ends the run. The message says which."""


class CallbackFailed(Exception):
    """Carries the callback's own exception out of the run."""


class Progress:
    def __init__(self, options: Options, began: float) -> None:
        self._options, self._began = options, began
        self.deadline = began + (float("inf") if options.time_limit is None else options.time_limit)
        self.history: list[Record] = []
        self.best: Measured | None = None
        self.latest: Measured | None = None
        self._printed = -float("inf")

    @property
    def residual(self) -> float:
        return float("inf") if self.best is None else self.best.residual

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.perf_counter()

    def check_time(self) -> None:
        if time.perf_counter() >= self.deadline:
            raise Stop(f"The time limit of {self._options.time_limit:g} s was reached")

    def record(self, measured: Measured, step: float, kind: str, eligible: bool = True) -> None:
        """Note an iterate. One that may lie outside C is not `eligible` to be returned."""
        entry = Record(len(self.history), measured.residual, step, kind, time.perf_counter() - self._began)
        self.history.append(entry)
        self.latest = measured
        if eligible and measured.residual <= self.residual:
            self.best = measured
        if self._options.verbose and (entry.k <= 20 or kind == "newton" or entry.time > self._printed + 0.5):
            self._print(entry)
        if self._options.callback is not None:
            try:
                answer = self._options.callback(
                    Iterate(entry.k, measured.point.x.copy(), entry.residual, step)
                )
            except Exception as error:
                raise CallbackFailed from error
            if answer is True or (getattr(answer, "dtype", None) == "bool" and answer.shape == () and answer):
                raise Stop("The callback stopped the run")

    def close(self, message: str) -> None:
        if self._options.verbose:
            if self.history and self.history[-1].time > self._printed:
                self._print(self.history[-1])
            print(message, flush=True)

    def _print(self, entry: Record) -> None:
        if entry.k == 0:
            print(f"{'iter':>6}  {'residual':>9}  {'step':>9}  {'time (s)':>9}  kind")
        step = f"{entry.step:9.3g}" if entry.step else " " * 9
        print(f"{entry.k:6d}  {entry.residual:9.2e}  {step}  {entry.time:9.3f}  {entry.kind}", flush=True)
        self._printed = entry.time
