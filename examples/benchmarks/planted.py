"""Solves seeded problems whose right status is known, and counts right, lesser and false statuses.

    python examples/benchmarks/planted.py [COUNT | FIRST:END] [--family NAME ...] [--time-limit SECONDS]

The families take turns by seed, and a family and a seed fix a problem. A status is false if it is
optimal, infeasible or unbounded and that is untrue; optimal is untrue at a point with an error over 1e-6.
Any other miss, an exception included, is lesser. The checks share no code with cvxvi.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from families import fading, graded, nonmonotone, unsolvable
from families.case import Bystander, Case, pose
from families.monotone import OPERATORS, PHIS, SETS, Recipe, plant

import cvxvi

__all__ = ["FAMILIES", "OPERATORS", "PHIS", "SETS", "Recipe", "case", "grade", "plant", "trial", "outcome"]

ACCURACY = 1e-6  # a hundred times the default tol, which leaves room for the problems' conditioning
PROMISES = ("optimal", "infeasible", "unbounded")
KINDS: dict[str, tuple[Callable[[np.random.Generator], Case], ...]] = {
    "affine-ray": (unsolvable.affine_ray,),
    "nonlinear-ray": (*[unsolvable.nonlinear_ray] * 5, unsolvable.vanishing_ray),
    "empty": (unsolvable.empty,),
    "fading": fading.KINDS,
    "graded": graded.KINDS,
    "nonmonotone": nonmonotone.KINDS,
}
FAMILIES = ("monotone", *KINDS, "bystander")


class Trial(NamedTuple):
    problem: cvxvi.Problem
    right: tuple[str, ...]
    error: Callable[[], float]
    description: str


def case(family: str, seed: int) -> Case:
    """A problem of one of KINDS' families, in its natural units."""
    rng = np.random.default_rng([seed, 2])
    return KINDS[family][rng.integers(len(KINDS[family]))](rng)


def trial(family: str, seed: int) -> Trial:
    """The problem as cvxvi gets it. Half have their variables, and half their F, in other units."""
    if family == "monotone":
        planted = plant(recipe := Recipe.random(seed))
        return Trial(planted.problem, ("optimal",), planted.error, str(recipe))
    rng, bystanders = np.random.default_rng([seed, 3]), []
    if family == "bystander":
        family = str(rng.choice(list(KINDS)))
        size = 10.0 ** int(rng.integers(-12, 13))
        map_scale = [1.0, size, 10.0 ** int(rng.integers(-12, 13))][rng.integers(3)]
        bystanders = [Bystander(size, map_scale, int(rng.choice([1, 3])), bool(rng.integers(2)))]
    natural = case(family, seed)
    unit, map_scale = (10.0 ** int(rng.integers(-6, 7) * rng.integers(2)) for _ in range(2))
    spread = int(rng.choice([0, 0, 0, 2]))
    posed = pose(natural, unit * 10 ** rng.uniform(-spread, spread, natural.n), map_scale, bystanders)
    description = f"{natural.kind}; n {natural.n}, unit {unit:g}, spread {spread}, map_scale {map_scale:g}"
    return Trial(posed.problem, natural.right, posed.error, ", ".join([description, *map(str, bystanders)]))


def grade(trial: Trial, **options: Any) -> tuple[str, str]:
    """Right, lesser or false, and what happened."""
    try:
        with warnings.catch_warnings(action="ignore"):
            status = trial.problem.solve(**options).status
    except Exception as error:  # one crash must not end a run of thousands
        return "lesser", f"{type(error).__name__}: {str(error)[:80]}"
    if status not in trial.right:
        return "false" if status in PROMISES else "lesser", f"{status}, not {trial.right[0]}"
    if status == "optimal" and not (error := trial.error()) <= ACCURACY:
        return "false", f"optimal with error {error:.1e}"
    return "right", status


def outcome(recipe: Recipe, **options: Any) -> str:
    """For a monotone recipe: "solved", "falsely optimal", another status, or the name of an exception."""
    planted = plant(recipe)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", cvxvi.NonMonotoneWarning)
            status = planted.problem.solve(**options).status
    except (cvxvi.SolverError, cvxvi.NonMonotoneWarning) as error:
        return type(error).__name__
    if status == "optimal":
        return "solved" if planted.error() <= ACCURACY else "falsely optimal"
    return status


def seed_range(text: str) -> range:
    return range(*map(int, text.split(":")))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="?", type=seed_range, default=range(2000), help="COUNT or FIRST:END")
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--time-limit", type=float, default=10, metavar="SECONDS")
    args = parser.parse_args()
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    seconds: dict[str, float] = defaultdict(float)
    for seed in args.seeds:
        family, began = args.family[seed % len(args.family)], time.perf_counter()
        found, what = grade(posed := trial(family, seed), time_limit=args.time_limit)
        counts[family][found] += 1
        seconds[family] += time.perf_counter() - began
        if found != "right":
            print(f"{found}: {family} {seed}: {what} ({posed.description})", flush=True)
    counts["all"], seconds["all"] = sum(counts.values(), Counter()), sum(seconds.values())
    print("\n| Family | Right | Lesser | False | Seconds |\n|---|---|---|---|---|")
    for family, count in counts.items():
        print(
            f"| {family} | {count['right']} | {count['lesser']} | {count['false']} | {seconds[family]:.0f} |"
        )


if __name__ == "__main__":
    main()
