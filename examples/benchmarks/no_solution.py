"""Small models that have no solution. Each must end by itself, and none may be called optimal.

    python examples/benchmarks/no_solution.py [NAME ...] [--method-alone]

Each model has under ten variables, and its docstring says why it has no solution. The options are the
defaults, or `accelerate=False` with --method-alone.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

import cvxvi
from cvxvi import Problem

ALLOWED_SECONDS = 10
MODELS: dict[str, Callable[[], Problem]] = {}
RETURNS = np.array([[1, 1.2, 1.1], [1, 1.05, 0.9], [1, 1.1, 1.2]])  # the second asset always beats the first


def model(build: Callable[[], Problem]) -> Callable[[], Problem]:
    MODELS[build.__name__] = build
    return build


@model
def conflicting_rows() -> Problem:
    """Three shares of at least 0.4 cannot add up to 1."""
    x = cp.Variable(3)
    return Problem(x, constraints=[x >= 0.4, cp.sum(x) == 1])


@model
def disjoint_balls() -> Problem:
    """Two unit balls whose centres are 3 apart have no common point."""
    x = cp.Variable(2)
    return Problem(x, constraints=[cp.norm(x) <= 1, cp.norm(x - np.array([3, 0])) <= 1])


@model
def weakly_infeasible_cone() -> Problem:
    """‖(x, 1)‖ <= x fails for every x, but by less and less."""
    x = cp.Variable()
    return Problem({x: x}, constraints=[cp.norm(cp.hstack([x, 1])) <= x])


@model
def weakly_infeasible_matrix() -> Problem:
    """A semidefinite matrix with a zero on its diagonal has no 1 in that row."""
    X = cp.Variable((2, 2), PSD=True)
    return Problem({X: X}, constraints=[X[0, 0] == 0, X[0, 1] == 1])


@model
def unbounded_linear_program() -> Problem:
    """The cost falls along (1, 1)."""
    x = cp.Variable(2, nonneg=True)
    return Problem({x: np.array([-1.0, 0.5])}, constraints=[x[0] - x[1] <= 1])


@model
def inconsistent_equations() -> Problem:
    """x + y cannot be both 1 and 2."""
    x = cp.Variable(2)
    return Problem(np.ones((2, 2)) @ x - np.array([1, 2]))


@model
def indefinite_complementarity() -> Problem:
    """F₁ + F₂ = -x₁ - x₂ - 2 is negative on the orthant."""
    x = cp.Variable(2, nonneg=True)
    return Problem(np.array([[1, -2], [-2, 1]]) @ x - 1)


@model
def no_real_root() -> Problem:
    """x² + 1 is positive."""
    x = cp.Variable()
    return Problem(x**2 + 1)


@model
def circle_and_distant_line() -> Problem:
    """The line x + y = 3 misses the unit circle."""
    x = cp.Variable(2)
    return Problem([cp.sum_squares(x) - 1, cp.sum(x) - 3])


@model
def periodic() -> Problem:
    """Each entry of F is at least 0.5."""
    x = cp.Variable(2)
    return Problem({x: lambda v: np.sin(v[::-1]) + 1.5})


@model
def vanishing_exponential() -> Problem:
    """exp(x) tends to zero and stays positive."""
    x = cp.Variable()
    return Problem(cp.exp(x))


@model
def vanishing_gaussian() -> Problem:
    """exp(-x²) is positive, and tends to zero on both sides."""
    x = cp.Variable(2)
    return Problem([cp.exp(-(x[0] ** 2)), x[1] - x[0]])


@model
def jump() -> Problem:
    """F jumps from -0.5 to 1.5 without a zero."""
    x = cp.Variable(1)
    return Problem({x: lambda v: np.where(v < 1, -0.5, 1.5)})


@model
def jump_in_a_rotation() -> Problem:
    """F is a rotation, plus a jump that steps over its only root."""
    x = cp.Variable(2, bounds=[-3, 3])
    return Problem({x: lambda v: np.array([v[1], -v[0]]) + 0.1 * v + np.where(v < 0, -0.5, 0.5)})


@model
def pole() -> Problem:
    """1/x changes its sign at a pole, and has no root."""
    x = cp.Variable(2)
    return Problem([1 / (x[0] - 2), x[1] - 1])


@model
def arbitrage_with_log_utility() -> Problem:
    """Borrowing the first asset to buy the second raises the return in each state."""
    w = cp.Variable(3)
    return Problem({w: 0}, -cp.sum(cp.log(RETURNS @ w)), [cp.sum(w) == 1])


@model
def arbitrage_with_exponential_utility() -> Problem:
    """The same trade lowers the loss toward a limit that it never reaches."""
    w = cp.Variable(3)
    return Problem({w: 0}, cp.sum(cp.exp(-RETURNS @ w)), [cp.sum(w) == 1])


@model
def separable_logistic_regression() -> Problem:
    """The classes are separable, so the likelihood rises with the length of the coefficients."""
    signed_points = np.array([[1, 2], [2, 1], [1, -0.5], [0.5, 1.0]])
    beta = cp.Variable(2)
    return Problem({beta: 0}, cp.sum(cp.logistic(-signed_points @ beta)))


@model
def unattained_on_a_hyperbola() -> Problem:
    """Over xy >= 1, x tends to zero and stays positive."""
    x = cp.Variable(2)
    return Problem({x: np.array([1.0, 0.0])}, constraints=[cp.inv_pos(x[1]) <= x[0]])


@model
def unbounded_on_a_parabola() -> Problem:
    """Over y >= x², -x falls without end, but along no ray."""
    x = cp.Variable(2)
    return Problem({x: np.array([-1.0, 0.0])}, constraints=[cp.square(x[0]) <= x[1]])


@model
def unbounded_log_determinant() -> Problem:
    """A singular sample covariance lets the Gaussian likelihood rise without end."""
    X = cp.Variable((2, 2), symmetric=True)
    return Problem({X: np.ones((2, 2))}, -cp.log_det(X))


@model
def unbounded_geometric_mean() -> Problem:
    """The second input is free, so output rises without end."""
    x = cp.Variable(2)
    return Problem({x: np.array([1.0, 0.0])}, -cp.geo_mean(x), [x[0] <= 1])


@model
def free_good() -> Problem:
    """A consumer with logarithmic utility always wants more of a good that costs nothing."""
    c = cp.Variable(2, nonneg=True)
    return cvxvi.nash({c: cp.Maximize(cp.sum(cp.log(c)))}, [c[0] <= 1])


@model
def demand_above_supply() -> Problem:
    """Demand is above 2 at any price, and supply is below 1."""
    p = cp.Variable(nonneg=True)
    return Problem(p / (1 + p) - 2 - 1 / (1 + p))


@model
def good_with_no_endowment() -> Problem:
    """Cobb-Douglas demand for the third good is positive at any prices, and there is none of it."""
    p = cp.Variable(2, nonneg=True)
    income = 1 + p[0]
    return Problem(np.array([1.0, 0.0]) - income / 3 / p)


@model
def inelastic_monopoly() -> Problem:
    """With an elasticity of 1/2, a higher price always brings more profit."""
    p = cp.Variable(bounds=[1, np.inf])
    return cvxvi.nash({p: cp.Maximize((p - 1) * cvxvi.power(p, -0.5))})


@model
def arms_race() -> Problem:
    """Each player wants one more than the other."""
    a = cp.Variable(nonneg=True)
    b = cp.Variable(nonneg=True)
    return cvxvi.nash({a: (a - b - 1) ** 2, b: (b - a - 1) ** 2})


@model
def explosive_complements() -> Problem:
    """Each player wants the exponential of the other's choice, which exceeds that choice."""
    a = cp.Variable()
    b = cp.Variable()
    return cvxvi.nash({a: (a - cp.exp(b)) ** 2, b: (b - cp.exp(a)) ** 2})


@model
def moving_floor() -> Problem:
    """Each variable must exceed the other by 1."""
    a = cp.Variable()
    b = cp.Variable()
    return cvxvi.nash({a: a**2, b: b**2}, [a >= cvxvi.given(b) + 1, b >= cvxvi.given(a) + 1])


@model
def matching_with_unequal_margins() -> Problem:
    """The scalings of a 2 by 2 table cannot give row sums of 2 and column sums of 3."""
    u = cp.Variable(2)
    v = cp.Variable(2)
    return Problem({u: cp.exp(u) * cp.sum(cp.exp(v)) - 1, v: cp.exp(v) * cp.sum(cp.exp(u)) - 1.5})


def run(name: str, **options: Any) -> tuple[cvxvi.Result, float]:
    """The result, also of a run that raises, and the CPU seconds."""
    problem = MODELS[name]()
    began = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        try:
            result = problem.solve(**options)
        except cvxvi.SolverError as error:
            assert error.result is not None
            result = error.result
    return result, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(MODELS), metavar="NAME")
    parser.add_argument("--method-alone", action="store_true")
    args = parser.parse_args()
    print("| Model | Status | Iterations | Newton steps | Seconds |\n|---|---|---|---|---|")
    ended = 0
    for name in args.names:
        result, seconds = run(name, accelerate=not args.method_alone, time_limit=6 * ALLOWED_SECONDS)
        if result.status not in (cp.OPTIMAL, cp.USER_LIMIT) and seconds <= ALLOWED_SECONDS:
            ended += 1
        cells = [name.replace("_", " "), result.status, result.iterations, result.newton_steps]
        print(f"| {' | '.join(map(str, cells))} | {seconds:.2f} |", flush=True)
    print(f"\n{ended} of {len(args.names)} ended within {ALLOWED_SECONDS} s, and not as optimal.")


if __name__ == "__main__":
    main()
