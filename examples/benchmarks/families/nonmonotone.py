"""Problems that have a solution, though F is not monotone."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from families.case import Case, entrywise, monotone_matrix


def _complementary(rng: np.random.Generator, n: int) -> tuple[np.ndarray, np.ndarray]:
    positive = rng.random(n) < 0.6
    return rng.uniform(0.5, 2, n) * positive, rng.uniform(0.5, 2, n) * ~positive


def p_matrix(rng: np.random.Generator) -> Case:
    """A linear complementarity problem with one solution: the matrix is a shuffled triangle."""
    n = int(rng.choice([2, 3, 5, 8]))
    M = np.eye(n) + np.triu(rng.normal(size=(n, n)) / n, 1)
    M[0, -1], order = rng.choice([-1, 1]) * rng.uniform(3, 8), rng.permutation(n)
    M, (x, slack) = M[np.ix_(order, order)], _complementary(rng, n)
    return Case("P-matrix", n, lambda y: M @ (y - x) + slack, nonneg=True, solution=x, error=entrywise(x))


def weighted(rng: np.random.Generator) -> Case:
    """A strongly monotone complementarity problem, with each condition times a positive function."""
    n = int(rng.choice([2, 3, 5, 13, 30]))
    M, (x, slack), weights = monotone_matrix(rng, n), _complementary(rng, n), 10 ** rng.uniform(-2, 2, n)
    other = rng.permutation(n)

    def F(y: cp.Expression) -> cp.Expression:
        return cp.multiply(cp.multiply(weights, 1 + y[other] ** 2), M @ (y - x) + slack)

    return Case("weighted", n, F, nonneg=True, solution=x, error=entrywise(x))


def shuffled(rng: np.random.Generator) -> Case:
    """Strongly monotone equations, in any order and with any signs."""
    n = int(rng.choice([2, 3, 5, 13, 30]))
    M, x = monotone_matrix(rng, n), rng.uniform(0.5, 2, n) * rng.choice([-1, 1], n)
    mix = np.eye(n)[rng.permutation(n)] * rng.choice([-1, 1], n)
    return Case(
        "shuffled", n, lambda y: mix @ (M @ (y - x) + 0.1 * (y**3 - x**3)), solution=x, error=entrywise(x)
    )


def turning(rng: np.random.Generator) -> Case:
    """F falls for a long way, as if there were no solution, and then turns up."""
    n = int(rng.choice([1, 2, 3]))
    x = 10 ** rng.uniform(0.5, 5, n)

    def F(y: cp.Expression) -> cp.Expression:
        return cp.multiply(1 + y, (y / x) ** 2 - 1)

    return Case("turning", n, F, nonneg=True, solution=x, error=entrywise(x))


def indefinite(rng: np.random.Generator) -> Case:
    """Any matrix and a quadratic term, on a box. There may be many solutions."""
    n = int(rng.choice([1, 2, 3, 5, 8]))
    M, bend = rng.normal(size=(n, n)), rng.normal(size=n) * rng.integers(2)
    x = np.clip(rng.normal(size=n), -1, 1)
    q = -np.sign(x) * (abs(x) == 1) * rng.uniform(0.5, 2, n) - M @ x - bend * x**2
    return Case(
        "indefinite",
        n,
        lambda y: M @ y + cp.multiply(bend, y**2) + q,
        lambda y: [y >= -1, y <= 1],
        solution=x,
        error=lambda y: float(abs(y - np.clip(y - (M @ y + bend * y**2 + q), -1, 1)).max()),
        unique=False,
    )


KINDS = (p_matrix, weighted, shuffled, turning, indefinite)
