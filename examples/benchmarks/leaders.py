"""Solves seeded bilevel problems, and compares each with its global optimum, found by enumeration.

    python examples/benchmarks/leaders.py [COUNT | FIRST:END]

The leader picks x in a box. The follower minimises ½yᵀQy + (q + Rx)ᵀy subject to Ay + Bx <= b, where Q is
zero, singular or definite. The leader's cost is linear or convex quadratic, and some leaders have a
constraint on both x and y. On each active set of the follower this is a convex program, which Clarabel
solves. An `optimal` is false if the point is infeasible, if y is no best reply, or if a nearby point is
better. The checks share no code with cvxvi.
"""

from __future__ import annotations

import argparse
import itertools
import time
import warnings
from collections import Counter
from dataclasses import dataclass

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxvi

WIDTH = 10.0  # of the leader's box
ACCURACY = 1e-6  # of a constraint or a cost, for data of size one
NEARBY = 1e-3  # the half-width of the box in which a better point counts as nearby


@dataclass
class Case:
    """The leader minimises ½|Lu|² + cᵀu over u = (x, y), subject to Gu <= g. A has rows for y >= 0."""

    Q: np.ndarray
    q: np.ndarray
    R: np.ndarray
    A: np.ndarray
    B: np.ndarray
    b: np.ndarray
    L: np.ndarray
    c: np.ndarray
    G: np.ndarray
    g: np.ndarray

    def cost(self, u: np.ndarray) -> float:
        return float(np.sum((self.L @ u) ** 2) / 2 + self.c @ u)


def generate(seed: int) -> tuple[Case, float]:
    """The first problem from this seed that has a feasible point, and its least cost."""
    rng = np.random.default_rng(seed)
    while True:
        case = draw(rng)
        best = enumerated(case)
        if best < np.inf:
            return case, best


def draw(rng: np.random.Generator) -> Case:
    leaders = rng.integers(1, 5)
    followers = rng.integers(1, 5)
    rows = rng.integers(2, 6)
    size = leaders + followers
    factor = rng.normal(size=(rng.choice([0, 0, followers - 1, followers, followers]), followers))
    inside = rng.uniform(0, WIDTH, size)  # a point that meets the follower's constraints
    general = rng.normal(size=(rows, size))
    general[0, leaders:] = rng.uniform(0.2, 1, followers)  # this row bounds y
    if rng.random() < 0.5:  # whole numbers make ties and replies that are not unique
        general = np.ceil(2 * general)
    b = np.ceil(general @ inside + rng.uniform(0, 5, rows))
    L = rng.normal(size=(rng.choice([0, size]), size))
    G = rng.normal(size=(rng.choice([0, 0, 1]), size))
    return Case(
        Q=factor.T @ factor,
        q=np.round(5 * rng.normal(size=followers)),
        R=rng.normal(size=(followers, leaders)) * rng.integers(2),
        A=np.vstack([general[:, leaders:], -np.eye(followers)]),
        B=np.vstack([general[:, :leaders], np.zeros((followers, leaders))]),
        b=np.concatenate([b, np.zeros(followers)]),
        L=L,
        c=rng.normal(size=size) - L.T @ L @ rng.uniform(0, WIDTH, size),
        G=G,
        g=G @ inside + rng.uniform(0, 5, len(G)),
    )


def quadratic_program(
    P: np.ndarray, c: np.ndarray, equalities: list[tuple], inequalities: list[tuple]
) -> float:
    """The least value of ½uᵀPu + cᵀu, or infinity. Each constraint is a matrix and a right-hand side."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    matrices, sides = zip(*equalities, *inequalities, strict=True)
    matrix = sp.csc_matrix(np.vstack(matrices))
    zeros = sum(len(side) for _, side in equalities)
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(matrix.shape[0] - zeros)]
    upper = sp.csc_matrix(np.triu(P))
    answer = clarabel.DefaultSolver(upper, c, matrix, np.concatenate(sides), cones, settings).solve()
    return answer.obj_val if str(answer.status) == "Solved" else np.inf


def enumerated(case: Case, near: np.ndarray | None = None) -> float:
    """The leader's least cost over all active sets, within a small box around `near` if that is given."""
    rows, followers = case.A.shape
    leaders = case.B.shape[1]
    size = leaders + followers
    select = np.eye(size + rows)  # the unknowns are x, y and the follower's multipliers
    primal = np.hstack([case.B, case.A]) @ select[:size]
    stationarity = np.hstack([case.R, case.Q, case.A.T]), -case.q
    common = [(select[:leaders], np.full(leaders, WIDTH)), (-select[:leaders], np.zeros(leaders))]
    common.append((case.G @ select[:size], case.g))
    if near is not None:
        common += [(select[:size], near + NEARBY), (-select[:size], NEARBY - near)]
    L = case.L @ select[:size]
    best = np.inf
    for marks in itertools.product([True, False], repeat=rows):
        active = np.array(marks)
        if active.sum() > followers:  # some multiplier has at most this many positive entries
            continue
        multipliers = select[size:]
        equalities = [stationarity, (primal[active], case.b[active])]
        equalities.append((multipliers[~active], np.zeros(rows - active.sum())))
        inequalities = [(primal[~active], case.b[~active]), (-multipliers[active], np.zeros(active.sum()))]
        value = quadratic_program(L.T @ L, case.c @ select[:size], equalities, inequalities + common)
        best = min(best, value)
    return best


def solve(case: Case) -> tuple[str, np.ndarray | None]:
    x = cp.Parameter(case.B.shape[1])
    y = cp.Variable(len(case.q))
    follower = cvxvi.Problem({y: case.Q @ y + case.q + case.R @ x}, 0, [case.A @ y + case.B @ x <= case.b])
    u = cp.hstack([x, y])
    cost = case.c @ u + (cp.sum_squares(case.L @ u) / 2 if len(case.L) else 0)
    constraints = [x >= 0, x <= WIDTH]
    if len(case.G):
        constraints.append(case.G @ u <= case.g)
    try:
        with warnings.catch_warnings(action="ignore"):
            status = cvxvi.bilevel(cp.Minimize(cost), [x], follower, constraints).solve().status
    except cvxvi.SolverError:
        return "solver_error", None
    return status, u.value


def fault(case: Case, u: np.ndarray) -> str:
    """Why the point is no local optimum, or nothing."""
    x, y = np.split(u, [case.B.shape[1]])
    room = case.b - case.B @ x
    if np.concatenate([-x, x - WIDTH, case.A @ y - room, case.G @ u - case.g]).max() > ACCURACY:
        return "infeasible"
    gradient = case.Q @ y + case.q + case.R @ x
    room = np.maximum(room, case.A @ y)
    least = quadratic_program(np.zeros_like(case.Q), gradient, [], [(case.A, room)])
    if gradient @ y > least + ACCURACY * (1 + abs(gradient) @ abs(y)):
        return "no best reply"
    if enumerated(case, near=u) < case.cost(u) - ACCURACY:
        return "a nearby point is better"
    return ""


def grade(seed: int) -> tuple[str, str, float]:
    """One of global, local, lesser and false; the details; and the seconds that the solve took."""
    case, best = generate(seed)
    began = time.process_time()
    status, u = solve(case)
    seconds = time.process_time() - began
    if status != "optimal":
        return ("false" if status in ("infeasible", "unbounded") else "lesser"), status, seconds
    if reason := fault(case, u):
        return "false", reason, seconds
    is_global = case.cost(u) <= best + ACCURACY * (1 + abs(best))
    return ("global" if is_global else "local"), f"{case.cost(u):.6g} against {best:.6g}", seconds


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="?", default="200", help="COUNT or FIRST:END")
    counts: Counter[str] = Counter()
    times = []
    for seed in range(*map(int, parser.parse_args().seeds.split(":"))):
        found, detail, seconds = grade(seed)
        counts[found] += 1
        times.append(seconds)
        if found != "global":
            print(f"{found}: seed {seed}: {detail} ({seconds:.2f} s)", flush=True)
    print(", ".join(f"{counts[name]} {name}" for name in ("global", "local", "lesser", "false")))
    print(f"Seconds: median {np.median(times):.2f}, most {max(times):.2f}")


if __name__ == "__main__":
    main()
