"""Semidefinite and exponential cones, beside a conic solver on the optimisation twin of each model."""

from __future__ import annotations

import multiprocessing
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cvxpy as cp
import workloads

from speed.fresh import peak_megabytes
from speed.timing import Row, solved, timed

SCS = {"solver": cp.SCS, "eps": 1e-9}
CLARABEL = {"solver": cp.CLARABEL}
MAX_ERROR = 1e-7  # by each workload's own check, which does not use cvxvi


def beside_twin(name: str, size: int, options: dict[str, Any], repeats: int = 5) -> Row:
    def peer() -> str:
        twin = getattr(workloads, name)(size).twin
        with warnings.catch_warnings(action="ignore"):
            twin.solve(**options)
        return twin.status

    # A new interpreter makes the peak memory that of this model alone.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        ours, error, megabytes = pool.submit(_measure, name, size, repeats).result()
    if not error < MAX_ERROR:
        raise RuntimeError(f"the answer has the error {error:.0e}")
    theirs, status = timed(peer, repeats)
    memory = "" if megabytes is None else f"; peak {megabytes:.0f} MB"
    beside = "its twin, SCS at eps = 1e-9" if options == SCS else "its twin, Clarabel"
    return Row(f"{name}({size:,})", beside, ours, theirs, f"error {error:.0e}{memory}; peer {status}")


def _measure(name: str, size: int, repeats: int) -> tuple[float, float, float | None]:
    def work() -> Callable[[], float]:
        model = getattr(workloads, name)(size)
        solved(model.problem)
        return model.error

    seconds, error = timed(work, repeats)
    return seconds, float(error()), peak_megabytes()
