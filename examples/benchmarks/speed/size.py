"""The large models, beside Clarabel on their twins and beside smaller copies of themselves."""

from __future__ import annotations

import warnings

import cvxpy as cp
import large

from speed.timing import Row, in_fresh_process, solved, timed

SIZES = {
    "obstacle": 300,
    "obstacle3": 30,
    "market": 2000,
    "charging": 1000,
    "cournot": 2000,
    "spatial": 300,
    "groups": 100_000,
    "image": 100,
}
GROWING = ("charging", "cournot", "market", "groups")


def twin(name: str, size: int) -> Row:
    def own() -> large.Model:
        solved((model := getattr(large, name)(size)).problem())
        return model

    def peer() -> str:
        with warnings.catch_warnings(action="ignore"):
            (problem := getattr(large, name)(size).twin()).solve(cp.CLARABEL)
        return problem.status

    (ours, model), (theirs, status) = timed(own), timed(peer)
    return Row(
        f"{name}({size:,})", "its twin, Clarabel", ours, theirs, f"error {model.check():.0e}; peer {status}"
    )


def tenfold(name: str, size: int) -> Row:
    small, big = in_fresh_process(name, size), in_fresh_process(name, 10 * size)
    check = f"error {big.error:.0e}; {big.peak()}"
    if big.megabytes is not None:
        check += f", {big.megabytes / small.megabytes:.1f}× as much"
    return Row(f"{name}({10 * size:,})", f"itself at {size:,}", big.seconds, small.seconds, check)
