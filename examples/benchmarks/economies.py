"""Solves seeded, calibrated economies after a policy shock: from the benchmark point, and with no start.

    python examples/benchmarks/economies.py [COUNT | FIRST:END] [--most UNKNOWNS] [--start benchmark|none]
    python examples/benchmarks/economies.py --apart --most 600

Three seeds in four give a trade model of about 50 to 5,000 unknowns, and the fourth a growth model of
10 to 400 years. An answer is right if each condition holds in NumPy to 1e-6 of its benchmark flows. Any
other optimal is false, and so is infeasible or unbounded. --apart solves the economies by SciPy alone,
which shows that they have solutions.
"""

from __future__ import annotations

import argparse
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from calibrated.economy import Economy
from calibrated.growth import Growth
from calibrated.trade import Trade
from planted import ACCURACY, PROMISES, seed_range


class Outcome(NamedTuple):
    grade: str  # right, lesser or false
    what: str
    newton_steps: int = 0
    warned: bool = False


def economy(seed: int) -> Economy:
    rng = np.random.default_rng([seed, 4])
    if seed % 4 == 3:
        return Growth(rng, int(rng.choice([10, 25, 50, 100, 200, 300, 400])))
    return Trade(rng, round(50 * 100 ** rng.random()))


def attempt(model: Economy, from_benchmark: bool, **options: Any) -> Outcome:
    problem, x = model.problem()
    start = {x[name]: value for name, value in model.benchmark.items()} if from_benchmark else None
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = problem.solve(x0=start, **options)
    except Exception as error:  # one crash must not end the run
        return Outcome("lesser", f"{type(error).__name__}: {str(error)[:80]}")
    if result.status != "optimal":
        return Outcome("false" if result.status in PROMISES else "lesser", result.status)
    residual = model.residual({name: variable.value for name, variable in x.items()})
    grade = "right" if residual <= ACCURACY else "false"
    return Outcome(grade, f"optimal with residual {residual:.1e}", result.newton_steps, bool(caught))


def report(models: dict[int, Economy], starts: list[str], time_limit: float) -> None:
    rows = []
    for start in starts:
        began, outcomes = time.perf_counter(), []
        for seed, model in models.items():
            outcomes.append(found := attempt(model, start == "benchmark", time_limit=time_limit))
            if found.grade != "right":
                about = f"{model.description}, {model.unknowns} unknowns"
                print(f"{found.grade}: seed {seed}, start {start}: {found.what} ({about})", flush=True)
        right = [found for found in outcomes if found.grade == "right"]
        steps = np.median([found.newton_steps for found in right]) if right else np.nan
        false, warned = (
            sum(found.grade == "false" for found in outcomes),
            sum(found.warned for found in right),
        )
        seconds = time.perf_counter() - began
        rows.append(
            f"| {start} | {len(right)} of {len(models)} | {steps:g} | {false} | {warned} | {seconds:.0f} |"
        )
    print("\n| Start | Solved | Median Newton steps | False | Solved with a warning | Seconds |")
    print("|---|---|---|---|---|---|", *rows, sep="\n")


def report_apart(models: dict[int, Economy]) -> None:
    solved = 0
    for seed, model in models.items():
        if (residual := model.residual(model.solve_apart())) <= ACCURACY:
            solved += 1
        else:
            print(f"seed {seed}: residual {residual:.1e} ({model.description})", flush=True)
    print(f"SciPy solved {solved} of {len(models)}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="?", type=seed_range, default=range(300), help="COUNT or FIRST:END")
    parser.add_argument(
        "--most", type=float, default=np.inf, metavar="UNKNOWNS", help="skip larger economies"
    )
    parser.add_argument("--start", choices=["benchmark", "none"], help="both by default")
    parser.add_argument("--time-limit", type=float, default=60, metavar="SECONDS")
    parser.add_argument("--apart", action="store_true")
    args = parser.parse_args()
    models = {seed: model for seed in args.seeds if (model := economy(seed)).unknowns <= args.most}
    if args.apart:
        report_apart(models)
    else:
        report(models, [args.start] if args.start else ["benchmark", "none"], args.time_limit)


if __name__ == "__main__":
    main()
