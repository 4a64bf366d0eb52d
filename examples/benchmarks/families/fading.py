"""One solution, and an F that is tiny or underflows far from it. A small F is then no sign of a solution."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from families.case import Case, entrywise


def _cap(rng: np.random.Generator, prices: np.ndarray) -> Callable[[cp.Expression], list[cp.Constraint]]:
    """Sometimes a ceiling that does not bind, as users write to be safe."""
    ceiling = prices.max() * 10 ** rng.uniform(0.3, 3)
    return (lambda p: [p <= ceiling]) if rng.random() < 0.3 else (lambda p: [])


def steep_demand(rng: np.random.Generator) -> Case:
    """Monopolists face demand exp(-p / markup), and charge their cost plus that markup."""
    n = int(rng.choice([1, 1, 2, 5]))
    markup = rng.uniform(0.3, 3, n)
    cost = markup * rng.uniform(0, 8, n) * (rng.random(n) < 0.7)
    prices = cost + markup

    def F(p: cp.Expression) -> cp.Expression:
        return cp.multiply(cp.exp(-p / markup), (p - cost) / markup - 1)

    return Case(
        "steep demand", n, F, _cap(rng, prices), nonneg=True, solution=prices, error=entrywise(prices)
    )


def logit_prices(rng: np.random.Generator) -> Case:
    """Firms with one product each and logit demand. There is one equilibrium, whose shares are chosen."""
    n, noise = int(rng.choice([1, 2, 3, 5, 10])), 10 ** rng.uniform(-1, 0)
    shares, cost = (0.05 / n + 0.9 * rng.dirichlet(np.ones(n + 1)))[:n], rng.uniform(0.5, 2, n)
    prices = cost + noise / (1 - shares)
    quality = prices + noise * np.log(shares / (1 - shares.sum()))

    def F(p: cp.Expression) -> cp.Expression:
        appeal = cp.exp((quality - p) / noise)
        share = appeal / (1 + cp.sum(appeal))
        return cp.multiply(share, cp.multiply(p - cost, 1 - share) / noise - 1)

    return Case(
        "logit prices", n, F, _cap(rng, prices), nonneg=True, solution=prices, error=entrywise(prices)
    )


def tail(rng: np.random.Generator) -> Case:
    """A monotone F whose zero is where a tail has fallen to between 0.1 and 1e-12."""
    n, level = (n := int(rng.choice([1, 2, 5]))), 10 ** -rng.uniform(1, 12, n)
    kind, demand, solution = [
        ("exp", lambda x: cp.exp(-x), -np.log(level)),
        ("logit", lambda x: 1 / (1 + cp.exp(x)), np.log(1 / level - 1)),
        ("power", lambda x: (1 + x) ** -3, level ** (-1 / 3) - 1),
    ][rng.integers(3)]
    nonneg = kind == "power" or bool(rng.integers(2))
    error = entrywise(solution)
    return Case(f"{kind} tail", n, lambda x: level - demand(x), nonneg=nonneg, solution=solution, error=error)


def well(rng: np.random.Generator) -> Case:
    """The slope of a well in a plain."""
    n = int(rng.choice([1, 2, 3]))
    centre = rng.uniform(0.3, 2.5, n)
    kind, depth = [
        ("Gaussian", lambda y: cp.exp(-cp.sum_squares(y) / 2)),
        ("Cauchy", lambda y: 1 / (1 + cp.sum_squares(y))),
    ][rng.integers(2)]

    def F(x: cp.Expression) -> cp.Expression:
        return depth(x - centre) * (x - centre)

    return Case(f"{kind} well", n, F, nonneg=bool(rng.integers(2)), solution=centre, error=entrywise(centre))


KINDS = (steep_demand, logit_prices, tail, well)
