"""A row of the table, and the clocks."""

from __future__ import annotations

import gc
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cvxvi

BUDGET = 20  # seconds, after which a piece of work is not repeated


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    check: str


class Measure(NamedTuple):
    seconds: float
    megabytes: float | None  # the peak, imports included
    error: float

    def peak(self) -> str:
        return "memory is not measured here" if self.megabytes is None else f"peak {self.megabytes:.0f} MB"


def timed(work: Callable[[], Any], repeats: int = 5, least: int = 1) -> tuple[float, Any]:
    """The median time of up to `repeats` runs, after one to warm up, and the last answer.

    A first run that uses up the whole budget stands alone, unless `least` asks for more.
    """
    times = []
    while len(times) < least or (len(times) <= repeats and sum(times) < BUDGET):
        gc.collect()  # or the last run's memory would count towards this one's
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:] or times)), answer


def solved(problem: cvxvi.Problem, **options: Any) -> np.ndarray:
    if (status := problem.solve(**options).status) != "optimal":
        raise RuntimeError(f"cvxvi ended as {status}")
    return np.concatenate([np.ravel(variable.value) for variable in problem.F])


def in_fresh_process(model: str, size: int) -> Measure:
    """Solves one of large.py's models in a new interpreter."""
    root = Path(cvxvi.__file__).resolve().parents[1]
    path = os.pathsep.join([str(root), str(Path(__file__).resolve().parents[1])])
    command = [sys.executable, "-P", "-m", "speed.fresh", model, str(size)]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError((done.stderr.strip() or f"exit status {done.returncode}").splitlines()[-1])
    return Measure(*json.loads(done.stdout.splitlines()[-1]))
