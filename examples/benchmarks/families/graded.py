"""One solution, whose entries span up to twelve orders of magnitude. Each is well determined by the data."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from families.case import Case, entrywise, monotone_matrix


def scaled(rng: np.random.Generator) -> Case:
    """A complementarity problem with the grading multiplied into its data."""
    n, decades = int(rng.choice([2, 3, 5, 13, 30])), rng.uniform(4, 12)
    sizes = 10 ** (decades * (rng.permutation(np.linspace(0, 1, n)) - rng.random()))
    M, cubic = monotone_matrix(rng, n), rng.choice([0, 0.1])
    z = rng.uniform(0.5, 2, n) * (rng.random(n) < 0.7)
    q = rng.uniform(0.5, 2, n) * (z == 0) - M @ z - cubic * z**3

    def F(x: cp.Expression) -> cp.Expression:
        affine = (M / np.outer(sizes, sizes)) @ x + q / sizes
        return affine + cp.multiply(cubic / sizes, (x / sizes) ** 3) if cubic else affine

    kind = f"scaled {'cubic' if cubic else 'affine'}, {decades:.0f} decades"
    return Case(kind, n, F, nonneg=True, solution=sizes * z, error=entrywise(sizes * z, sizes))


def chain(rng: np.random.Generator) -> Case:
    """Each stage passes a fraction to the next. The matrix is of size one, and shows no grading."""
    n, decades = int(rng.choice([13, 30, 60])), rng.uniform(4, 12)
    fraction = 10 ** (-decades / (n - 1))
    M = np.eye(n) - fraction * np.eye(n, k=-1)
    solution, source = fraction ** np.arange(n), np.eye(n)[0]
    kind, nonneg = f"chain, {decades:.0f} decades", bool(rng.integers(2))
    return Case(
        kind, n, lambda x: M @ x - source, nonneg=nonneg, solution=solution, error=entrywise(solution)
    )


def saving(rng: np.random.Generator) -> Case:
    """Consumption, capital and present-value prices of a saver with log utility."""
    years, decades = int(rng.choice([2, 5, 20, 60])), rng.uniform(4, 12)
    interest = 10.0 ** min(decades / (years - 1), 3)
    prices, consumption = interest ** -np.arange(years), rng.uniform(0.5, 2, years)
    capital = np.r_[rng.uniform(0.5, 2, years - 1) / interest, 0]
    carry = interest * np.eye(years, k=-1)
    income, weight = consumption + capital - carry @ capital, prices * consumption

    def F(x: cp.Expression) -> cp.Expression:
        c, k, p = x[:years], x[years : 2 * years], x[2 * years :]
        return cp.hstack([p - weight / c, p - carry.T @ p, income + carry @ k - c - k])

    solution = np.r_[consumption, capital, prices]
    kind = f"saving, {-np.log10(prices[-1]):.0f} decades"
    return Case(kind, 3 * years, F, nonneg=True, solution=solution, error=entrywise(solution))


def shares(rng: np.random.Generator) -> Case:
    """Logit shares on the simplex."""
    n, decades = int(rng.choice([2, 3, 5, 13])), rng.uniform(4, 12)
    solution = 10 ** (-decades * rng.permutation(np.linspace(0, 1, n)))
    solution /= solution.sum()
    crowding = rng.integers(2) * monotone_matrix(rng, n)
    cost = rng.normal() - np.log(solution) - crowding @ solution
    return Case(
        f"shares, {decades:.0f} decades",
        n,
        lambda x: cp.log(x) + crowding @ x + cost,
        lambda x: [cp.sum(x) == 1],
        nonneg=True,
        solution=solution,
        error=entrywise(solution),
    )


def markets(rng: np.random.Generator) -> Case:
    """Excess supply of goods from dirt cheap to precious, with isoelastic demand."""
    n, decades = int(rng.choice([2, 3, 5, 13])), rng.uniform(4, 12)
    prices = 10 ** (decades * (rng.permutation(np.linspace(0, 1, n)) - rng.random()))
    elasticity, supply = float(rng.choice([0.5, 1, 2])), rng.uniform(0.5, 2, n)

    def F(p: cp.Expression) -> cp.Expression:
        return supply - cp.multiply(supply * prices**elasticity, p**-elasticity)

    return Case(
        f"markets, {decades:.0f} decades", n, F, nonneg=True, solution=prices, error=entrywise(prices)
    )


KINDS = (scaled, chain, saving, shares, markets)
