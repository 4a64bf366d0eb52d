"""The subproblems that each algorithm needs with and without Anderson acceleration, where it is slow.

    python examples/benchmarks/anderson.py [--seeds 5] [--max-iters 10000] [--methods NAME,...] [MODEL ...]

Each answer is checked without cvxvi. A plain run that meets the limit counts with what it had used by then.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial

import numpy as np
import workloads

import cvxvi

MODELS = {
    "section4": partial(workloads.section4, 120),
    "conditioned": partial(workloads.conditioned, 1e4),
    "matrix_game": partial(workloads.matrix_game, 30),
    "paths": partial(workloads.paths, 40),
}
ALLOWED_ERROR = 1e-5


def run(model: str, seed: int, method: str, accelerate: bool | str, max_iters: int) -> tuple[int, bool]:
    """The subproblems, and whether the run ended on a right answer."""
    case = MODELS[model](seed)
    with warnings.catch_warnings(action="ignore"):
        try:
            result = case.problem.solve(method, accelerate=accelerate, x0=case.start, max_iters=max_iters)
        except cvxvi.SolverError as error:
            result = error.result
    return result.subproblems, result.status == "optimal" and case.error() < ALLOWED_ERROR


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--max-iters", type=int, default=10_000)
    parser.add_argument("--methods", default="extragradient,linesearch")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"any of {', '.join(MODELS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"no such model: {', '.join(sorted(unknown))}")
    print("| Model | Method | Plain: median | Right | Anderson: median | Most | Right | Ratio of medians |")
    print("|---" * 8 + "|")
    for method in arguments.methods.split(","):
        for model in arguments.models or MODELS:
            seeds = range(arguments.seeds)
            plain = np.array([run(model, seed, method, False, arguments.max_iters) for seed in seeds])
            fast = np.array([run(model, seed, method, "anderson", arguments.max_iters) for seed in seeds])
            plain_median = np.median(plain[:, 0])
            fast_median = np.median(fast[:, 0])
            print(
                f"| {model} | {method} | {plain_median:.0f} | {plain[:, 1].sum()} | {fast_median:.0f} "
                f"| {fast[:, 0].max()} | {fast[:, 1].sum()} | {fast_median / plain_median:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
