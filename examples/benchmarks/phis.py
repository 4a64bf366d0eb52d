"""One model under many phi, through both algorithms and several backends.

    python examples/benchmarks/phis.py [--routes ROUTE,...] [PHI ...]

Every answer is checked by one proximal step in plain CVXPY. A cell gives the subproblems, then the time for
each in milliseconds, and a "!" if the status or the check fails.
"""

from __future__ import annotations

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import workloads

import cvxvi

K = np.random.default_rng(7).normal(size=(6, 9))
CENTRE = np.linspace(0.1, 0.7, 9)


def square(x: cp.Variable) -> cp.Expression:
    return cp.reshape(x, (3, 3), order="F")


def symmetric(x: cp.Variable) -> cp.Expression:
    return (square(x) + square(x).T) / 2


PHIS: dict[str, Callable[[cp.Variable], cp.Expression]] = {
    **workloads.PHIS,
    # Piecewise linear
    "norm_inf": lambda x: 2 * cp.norm_inf(K @ x),
    "max": lambda x: 3 * cp.max(x),
    "hinge": lambda x: cp.sum(cp.pos(1 - K @ x)),
    "sum_largest": lambda x: cp.sum_largest(x, 3),
    "dotsort": lambda x: cp.dotsort(x, np.linspace(0, 2, 9)),
    # Quadratic
    "sum_squares": lambda x: cp.sum_squares(K @ x) / 4,
    "quad_form": lambda x: cp.quad_form(x, K.T @ K / 4 + np.eye(9)),
    "squared_norm1": lambda x: cp.square(cp.norm1(x - CENTRE)) / 4,
    # Second-order cones
    "group_lasso": lambda x: cp.mixed_norm(square(x), 2, 1),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0] + 0.1),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x + 0.1)) / 10,
    "sqrt": lambda x: -cp.sum(cp.sqrt(x)),
    "harmonic_mean": lambda x: -2 * cp.harmonic_mean(x),
    # Power cones
    "norm3": lambda x: 2 * cp.pnorm(x - CENTRE, 3, approx=False),
    # Exponential cones
    "log": lambda x: -cp.sum(cp.log(x)) / 5,
    "exp": lambda x: cp.sum(cp.exp(K @ x / 2)),
    "logistic": lambda x: cp.sum(cp.logistic(K @ x)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, CENTRE)),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x[:4], x[4:8] + 0.1)),
    # Semidefinite cones
    "lambda_max": lambda x: 2 * cp.lambda_max(symmetric(x)),
    "sigma_max": lambda x: 2 * cp.sigma_max(square(x)),
    "tr_inv": lambda x: cp.tr_inv(symmetric(x)) / 10,
}

BACKENDS: dict[str, dict[str, Any]] = {
    "clarabel": {"solver": "CLARABEL"},
    "scs": {"solver": "SCS"},
    "unnamed": {},
    "unrefined": {"solver": "CLARABEL", "refine": False, "tol": 1e-4},
    "anderson": {"accelerate": "anderson"},
}
METHODS = {"2.4": "extragradient", "3.1": "linesearch"}
ROUTES = {
    f"{algorithm}-{backend}": {"method": method, "accelerate": False, **arguments}
    for algorithm, method in METHODS.items()
    for backend, arguments in BACKENDS.items()
}
TIME_LIMIT = 60  # seconds for one run
CHECK_ACCURACY = 1e-5  # of the independent check itself


class Run(NamedTuple):
    is_right: bool
    subproblems: int
    milliseconds: float  # for each subproblem, with all the other work of the run

    def __str__(self) -> str:
        return f"{self.subproblems} × {self.milliseconds:.1f}{'' if self.is_right else ' !'}"


def run(phi: str, route: str) -> Run:
    model = workloads.under(PHIS[phi])
    arguments = ROUTES[route]
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            result = model.problem.solve(time_limit=TIME_LIMIT, **arguments)
        except cvxvi.SolverError as error:
            result = error.result
        seconds = time.process_time() - began
        allowed_error = max(CHECK_ACCURACY, 100 * arguments.get("tol", 0))
        is_right = result.status == "optimal" and model.error() < allowed_error
    return Run(is_right, result.subproblems, 1000 * seconds / max(result.subproblems, 1))


def summarise(runs: dict[str, dict[str, Run]]) -> None:
    for route, by_phi in runs.items():
        line = f"{route}: {sum(found.is_right for found in by_phi.values())} of {len(by_phi)} right"
        if "norm2" in by_phi:
            costs = {phi: found.milliseconds / by_phi["norm2"].milliseconds for phi, found in by_phi.items()}
            worst = max(costs, key=costs.get)
            line += f"; the slowest subproblem costs {costs[worst]:.1f} times the 2-norm's ({worst})"
        plain = runs.get(route.replace("anderson", "unnamed"))
        if route.endswith("anderson") and plain:
            shares = [found.subproblems / plain[phi].subproblems for phi, found in by_phi.items()]
            line += (
                f"; {np.median(shares):.2f} of the plain subproblems in the median, {max(shares):.2f} at most"
            )
        print(line)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--routes", default=",".join(ROUTES), help=f"any of {', '.join(ROUTES)}")
    parser.add_argument("phis", nargs="*", metavar="PHI", help=f"any of {', '.join(PHIS)}; all by default")
    arguments = parser.parse_args()
    routes = arguments.routes.split(",")
    if unknown := (set(routes) - set(ROUTES)) | (set(arguments.phis) - set(PHIS)):
        parser.error(f"no such route or phi: {', '.join(sorted(unknown))}")
    sys.stdout.reconfigure(encoding="utf-8")
    print(f"| phi | {' | '.join(routes)} |\n|---|{'---|' * len(routes)}")
    runs: dict[str, dict[str, Run]] = {route: {} for route in routes}
    for phi in arguments.phis or PHIS:
        for route in routes:
            runs[route][phi] = run(phi, route)
        print(f"| {phi} | {' | '.join(str(runs[route][phi]) for route in routes)} |", flush=True)
    print()
    summarise(runs)


if __name__ == "__main__":
    main()
