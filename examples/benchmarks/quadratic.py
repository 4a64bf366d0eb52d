"""Maros and Mészáros's convex quadratic programs as variational inequalities, in three variants.

    python examples/benchmarks/quadratic.py FOLDER [NAME ...] [--variant NAME ...] [--time-limit SECONDS]

FOLDER holds .mat files from github.com/qpsolvers/maros_meszaros_qpbenchmark, each of which is
min x'Px/2 + q'x + r with l <= Ax <= u. Its objectives.csv, if there is one, has the columns name and
objective, with the published values. Without it, Clarabel's objective stands in.

    quadratic   F = Px + q, against the published objective and Clarabel's time through CVXPY
    linear      F = q, against the status and objective of HiGHS
    skew        F = (P + S)x + q with S' = -S, where HiGHS decides whether a solution exists

In each, an optimal point and its duals must also meet the optimality conditions in NumPy. The total times
cover the programs that cvxvi gets right.
"""

from __future__ import annotations

import argparse
import csv
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from planted import ACCURACY, PROMISES
from scipy.io import loadmat
from scipy.optimize import linprog

import cvxvi

VARIANTS = ("quadratic", "linear", "skew")
OBJECTIVE_ACCURACY = 1e-5  # some published values have no more digits that are right
INFINITY = 1e19  # the files write 1e20, and some round it down


class Program(NamedTuple):
    """F = Mx + q on Gx <= h, Ex = e."""

    M: sp.csr_array
    q: np.ndarray
    constant: float
    G: sp.csr_array
    h: np.ndarray
    E: sp.csr_array
    e: np.ndarray

    def constraints(self, x: cp.Variable) -> dict[str, cp.Constraint]:
        rows = {"G": self.G @ x <= self.h} if len(self.h) else {}
        return rows | ({"E": self.E @ x == self.e} if len(self.e) else {})

    def objective(self, x: np.ndarray) -> float:
        return float(x @ self.M @ x / 2 + self.q @ x + self.constant)

    def error(self, x: np.ndarray, on_G: np.ndarray, on_E: np.ndarray) -> float:
        """The worst optimality condition. The duals are in no denominator, so huge ones excuse nothing."""
        slack, Fx = self.h - self.G @ x, self.M @ x + self.q
        Fx_size = 1 + abs(self.M @ x).max() + abs(self.q).max()
        misses = [
            -slack / (1 + abs(self.G) @ abs(x)),
            abs(self.E @ x - self.e) / (1 + abs(self.E) @ abs(x)),
            -on_G / Fx_size,
            abs(Fx + self.G.T @ on_G + self.E.T @ on_E) / Fx_size,
            [abs(on_G) @ abs(slack) / (1 + abs(x @ self.M @ x) + abs(self.q) @ abs(x))],
        ]
        return float(np.concatenate(misses).max())


class Reference(NamedTuple):
    status: str | None  # None if the peer could not tell
    objective: float = np.nan
    seconds: float = np.nan


class Outcome(NamedTuple):
    grade: str  # right, lesser, false, or unchecked
    what: str
    seconds: float
    warned: bool


def load(path: Path, variant: str = "quadratic") -> Program:
    data = loadmat(path, spmatrix=False)
    P, A = (sp.csr_array(data[key], dtype=float) for key in "PA")
    q, r, lower, upper = (data[key].astype(float).ravel() for key in "qrlu")
    equal = lower == upper
    above, below = ~equal & (lower > -INFINITY), ~equal & (upper < INFINITY)
    if variant == "linear":
        P = sp.csr_array(P.shape)
    elif variant == "skew":
        band = np.random.default_rng(0).normal(size=len(q) - 1) * np.median(abs(P.data))
        P = sp.csr_array(P + sp.diags_array([band, -band], offsets=[1, -1]))
    G, h = sp.vstack([-A[above], A[below]], format="csr"), np.r_[-lower[above], upper[below]]
    return Program(P, q, r[0], G, h, A[equal], upper[equal])


def clarabel(program: Program, time_limit: float) -> Reference:
    began, x = time.perf_counter(), cp.Variable(len(program.q))
    cost = cp.quad_form(x, program.M, assume_PSD=True) / 2 + program.q @ x + program.constant
    problem = cp.Problem(cp.Minimize(cost), list(program.constraints(x).values()))
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.CLARABEL, time_limit=time_limit)
    except cp.SolverError:
        pass
    objective = problem.value if problem.status == "optimal" else np.nan
    return Reference("optimal", objective, time.perf_counter() - began)  # the whole set has solutions


def highs(program: Program, time_limit: float) -> Reference:
    began, (_, q, constant, G, h, E, e) = time.perf_counter(), program
    for method, presolve in (("highs", True), ("highs", False), ("highs-ipm", False)):
        options = {"time_limit": time_limit, "presolve": presolve}
        found = linprog(q, G, h, E, e, (None, None), method=method, options=options)
        if found.status != 4:  # numerical trouble
            break
    status = {0: "optimal", 2: "infeasible", 3: "unbounded"}.get(found.status)
    return Reference(status, found.fun + constant if found.success else np.nan, time.perf_counter() - began)


def existence(program: Program, time_limit: float) -> Reference:
    """A monotone affine problem has a solution just when some x in C has duals of the right signs."""
    M, q, _, G, h, E, e = program
    if (status := highs(program._replace(q=0 * q), time_limit).status) != "optimal":
        return Reference(status)
    duals = len(h) + len(e)
    rows = sp.hstack([G, sp.csr_array((len(h), duals))])
    equalities = sp.vstack([sp.hstack([E, sp.csr_array((len(e), duals))]), sp.hstack([M, G.T, E.T])])
    bounds = [(None, None)] * len(q) + [(0, None)] * len(h) + [(None, None)] * len(e)
    nothing, options = np.zeros(len(bounds)), {"time_limit": time_limit}
    found = linprog(nothing, rows, h, equalities, np.r_[e, -q], bounds, options=options)
    return Reference({0: "optimal", 2: "unbounded"}.get(found.status))


def attempt(program: Program, reference: Reference, **options: Any) -> Outcome:
    began, x = time.perf_counter(), cp.Variable(len(program.q))
    constraints, F = program.constraints(x), program.M @ x + program.q if program.M.nnz else program.q
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            status = cvxvi.Problem({x: F}, constraints=list(constraints.values())).solve(**options).status
    except Exception as error:  # one crash must not end the run
        return Outcome(
            "lesser", f"{type(error).__name__}: {str(error)[:60]}", time.perf_counter() - began, False
        )
    seconds = time.perf_counter() - began
    duals = [constraints[key].dual_value if key in constraints else np.zeros(0) for key in "GE"]
    return Outcome(*grade(program, reference, status, x.value, duals), seconds, bool(caught))


def grade(
    program: Program, reference: Reference, status: str, x: np.ndarray, duals: list[np.ndarray]
) -> tuple[str, str]:
    if status not in PROMISES:
        return "lesser", status
    if reference.status not in (None, status):
        return "false", f"{status}, not {reference.status}"
    if status != "optimal":
        return "right" if reference.status else "unchecked", status
    error, largest = program.error(x, *duals), abs(np.concatenate(duals)).max(initial=0)
    off = abs(program.objective(x) - reference.objective) / max(1, abs(reference.objective))
    what = f"optimal, conditions {error:.0e}, duals up to {largest:.0e}"
    what += "" if np.isnan(off) else f", objective off by {off:.0e}"
    return "right" if error <= ACCURACY and not off > OBJECTIVE_ACCURACY else "false", what


def published(folder: Path) -> dict[str, float]:
    if not (path := folder / "objectives.csv").exists():
        return {}
    with path.open(encoding="utf-8-sig", newline="") as file:
        return {row["name"]: float(row["objective"]) for row in csv.DictReader(file)}


def run(variant: str, paths: list[Path], objectives: dict[str, float], time_limit: float) -> str:
    """Prints a line for each program, and returns the variant's row of the table."""
    peer = {"quadratic": clarabel, "linear": highs, "skew": existence}[variant]
    counts, ours, theirs = Counter(), 0.0, 0.0
    for path in paths:
        reference = peer(program := load(path, variant), time_limit)
        if variant == "quadratic":
            reference = reference._replace(objective=objectives.get(path.stem, reference.objective))
        found = attempt(program, reference, time_limit=time_limit)
        counts.update([found.grade] + ["warned"] * (found.warned and found.grade == "right"))
        if found.grade == "right":
            ours, theirs = ours + found.seconds, theirs + reference.seconds
        times = f"{found.seconds:6.2f} s" + (f" (peer {reference.seconds:.2f})" if variant != "skew" else "")
        print(f"{variant:10}{path.stem:10}{found.grade:10}{times}  {found.what}", flush=True)
    cells = [counts[key] for key in ("right", "lesser", "false", "unchecked", "warned")]
    cells += [f"{ours:.1f}", "" if np.isnan(theirs) else f"{theirs:.1f}"]
    return f"| {variant} | {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="all in the folder by default")
    parser.add_argument("--variant", nargs="+", choices=VARIANTS, default=VARIANTS)
    parser.add_argument("--time-limit", type=float, default=30, metavar="SECONDS")
    args = parser.parse_args()
    paths = [args.folder / f"{name}.mat" for name in args.names] or sorted(args.folder.glob("*.mat"))
    if not paths or (absent := [path.name for path in paths if not path.exists()]):
        parser.error(f"{args.folder} has no {', '.join(absent) if paths else '.mat files'}")
    rows = [run(variant, paths, published(args.folder), args.time_limit) for variant in args.variant]
    print("\n| Variant | Right | Lesser | False | Unchecked | Right, with a warning | cvxvi (s) | Peer (s) |")
    print("|---|---|---|---|---|---|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
