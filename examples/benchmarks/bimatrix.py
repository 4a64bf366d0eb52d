"""Compares cvxvi.equilibria with support enumeration, on seeded bimatrix games of 2×2 to 6×6.

    python examples/benchmarks/bimatrix.py [COUNT | FIRST:END]

The payoffs are normal, so no game is degenerate, and enumeration finds every equilibrium. A result is false
if it is none of those, or one that another result already gave.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from planted import seed_range

import cvxvi

SAME = 1e-6  # the most by which a probability may differ from the enumerated one


class Count(NamedTuple):
    enumerated: int
    found: int
    false: int


def payoffs(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(2, *rng.integers(2, 7, size=2)))


def levelling_mix(rival_payoffs: np.ndarray, replies: list[int], support: list[int]) -> np.ndarray | None:
    """The mix of the columns in `support` against which the rows `replies` are the best, if there is one."""
    k = len(support)
    equations = np.block([[rival_payoffs[np.ix_(replies, support)], -np.ones((k, 1))], [np.ones(k), 0]])
    *shares, level = np.linalg.solve(equations, np.r_[np.zeros(k), 1])
    mix = np.zeros(rival_payoffs.shape[1])
    mix[support] = shares
    return mix if min(shares) > 0 and (np.delete(rival_payoffs @ mix, replies) <= level).all() else None


def enumerate_supports(A: np.ndarray, B: np.ndarray) -> Iterator[np.ndarray]:
    for k in range(1, min(A.shape) + 1):
        supports = (map(list, itertools.combinations(range(n), k)) for n in A.shape)
        for rows, columns in itertools.product(*supports):
            x, y = levelling_mix(B.T, columns, rows), levelling_mix(A, rows, columns)
            if x is not None and y is not None:
                yield np.r_[x, y]


def search(A: np.ndarray, B: np.ndarray) -> list[np.ndarray]:
    x, y = (cp.Variable(n, nonneg=True) for n in A.shape)
    players = {x: cp.Maximize(x @ A @ y), y: cp.Maximize(x @ B @ y)}
    results = cvxvi.equilibria(cvxvi.nash(players, [cp.sum(x) == 1, cp.sum(y) == 1]))
    return [np.r_[result[x], result[y]] for result in results]


def compare(exact: list[np.ndarray], results: list[np.ndarray]) -> Count:
    found = sum(any(abs(result - known).max() < SAME for result in results) for known in exact)
    return Count(len(exact), found, len(results) - found)


def run(seed: int) -> Count:
    A, B = payoffs(seed)
    return compare(list(enumerate_supports(A, B)), search(A, B))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("seeds", nargs="?", type=seed_range, default="100", metavar="COUNT | FIRST:END")
    seeds, began = parser.parse_args().seeds, time.perf_counter()
    counts = {seed: run(seed) for seed in seeds}
    for seed, count in counts.items():
        if count.false or count.found < count.enumerated:
            print(f"seed {seed}: {count}")
    total, seconds = Count(*map(sum, zip(*counts.values(), strict=True))), time.perf_counter() - began
    print(
        f"{len(counts)} games: found {total.found} of {total.enumerated} equilibria, and {total.false} false "
        f"ones, in {seconds / len(counts):.2f} s a game"
    )


if __name__ == "__main__":
    main()
