"""The experiment in Section 4 of the paper: F(x) = d·arctan(x) + Mx + q on x >= 0, from x = 1.

The paper's M and d are random and it gives no q, so its Table 1 cannot be reproduced. This prints the
same table for seeded data, and then runs both algorithms on to convergence.
"""

from __future__ import annotations

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

import cvxvi


def data(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    A = rng.uniform(-1, 3, (n, n))
    return A.T @ A, rng.uniform(0, 1, n), 3 * n * rng.uniform(-1, 1, n)


def model(M: np.ndarray, d: np.ndarray, q: Any) -> cvxvi.Problem:
    x = cp.Variable(len(d), name="x")
    return cvxvi.Problem({x: M @ x + q + cp.multiply(d, cvxvi.arctan(x))}, constraints=[x >= 0])


def error(M: np.ndarray, d: np.ndarray, q: np.ndarray, x: np.ndarray) -> float:
    """max |min(x, F(x))|, which is zero just at the solution."""
    return float(abs(np.minimum(x, M @ x + q + d * np.arctan(x))).max())


def main() -> None:
    M, d, q = data(n := 7)
    problem, printed = model(M, d, q), cvxvi.Extragradient(step=0.01, mu=0.01)

    def row(iterate: Any) -> None:
        print(f"{iterate.k:3d}" + "".join(f"{value:9.4f}" for value in iterate.x))

    print("Algorithm 2.4 with c = 0.01 and mu = 0.01, each subproblem solved by Clarabel")
    print("  k" + "".join(f"{f'x{i + 1}':>9}" for i in range(n)))
    with warnings.catch_warnings(action="ignore"):  # it is meant to stop early
        problem.solve(printed, accelerate=False, solver="CLARABEL", x0=np.ones(n), max_iters=11, callback=row)

    print(f"\n{'':32}{'status':10}{'iterations':>10}{'max|min(x, F)|':>16}")
    for name, method in {
        "Algorithm 2.4, c = 0.01": printed,
        "Algorithm 2.4, adaptive": cvxvi.Extragradient(),
        "Algorithm 3.1, adaptive": cvxvi.LineSearch(),
    }.items():
        result = problem.solve(method, accelerate=False, x0=np.ones(n))
        x = problem.variables()[0].value
        print(f"{name:32}{result.status:10}{result.iterations:10d}{error(M, d, q, x):16.1e}")
    print("\nsolution" + "".join(f"{value:9.4f}" for value in x))


if __name__ == "__main__":
    main()
