"""Regions that trade, with intermediate goods, taxes and idle technologies.

A sector makes one good in one region, from Armington composites and value added. A composite blends the
home good with imports. Each region has labour, capital, a household, and a government that buys fixed
quantities and balances its budget by a lump sum. Trade deficits are fixed in the numeraire.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from calibrated.economy import Economy, Values
from calibrated.nests import Nests, summing


class Policy(NamedTuple):
    output_tax: np.ndarray  # by sector
    factor_tax: np.ndarray  # by purchase of a factor
    tariff: np.ndarray  # by purchase for a composite
    endowment: np.ndarray  # labour by region, then capital
    idle_cost: np.ndarray  # of each idle technology, over that of its sector's value added


class Trade(Economy):
    accounts = ("tax_paid", "revenue", "transfer", "income", "price_index")
    numeraire = "factor_price"

    def __init__(self, rng: np.random.Generator, unknowns: int) -> None:
        R = self.regions = int(rng.integers(2, min(12, np.sqrt(unknowns / 5)) + 1))
        goods = max(3, round((unknowns / R - 6) / 5.2))
        S = self.sectors = R * goods
        self.region = np.repeat(np.arange(R), goods)
        self.idle = rng.choice(S, max(1, S // 5), replace=False)
        self._draw_technology(rng, goods)
        self._calibrate(rng)
        self.new = self._draw_shock(rng)
        self.shuffle(rng)
        self.description = f"{R} regions, {goods} goods"

    def _draw_technology(self, rng: np.random.Generator, goods: int) -> None:
        R, S, region, sector = self.regions, self.sectors, self.region, np.arange(self.sectors)

        def nests(bought: np.ndarray, shares: np.ndarray, elasticities: list[float]) -> Nests:
            owners = np.repeat(np.arange(len(bought)), bought.shape[1])
            return Nests(owners, bought.ravel(), shares.ravel(), rng.choice(elasticities, len(bought)))

        def split(first: np.ndarray, others: int) -> np.ndarray:
            return np.c_[first, (1 - first)[:, None] * rng.dirichlet(np.ones(others), S)]

        inputs, partners = min(goods, 8), min(R - 1, 4)
        materials = goods * region[:, None] + rng.random((S, goods)).argsort()[:, :inputs]
        abroad = (region[:, None] + 1 + rng.random((S, R - 1)).argsort()[:, :partners]) % R
        sources = np.c_[sector, goods * abroad + sector[:, None] % goods]
        self.production = nests(
            np.c_[S + sector, materials], split(rng.uniform(0.3, 0.7, S), inputs), [0, 0.2, 0.5]
        )
        self.value_added = nests(
            np.c_[region, R + region], split(rng.uniform(0.3, 0.8, S), 1), [0.5, 0.8, 1, 1.5]
        )
        self.blend = nests(sources, split(rng.uniform(0.55, 0.95, S), partners), [1.5, 2, 4, 8])
        self.utility = nests(sector.reshape(R, goods), rng.lognormal(0, 1.2, S), [0.5, 1, 2])
        self.imported = self.blend.good != self.blend.nest

    def _calibrate(self, rng: np.random.Generator) -> None:
        """Choose taxes and final demand, and find the flows that balance each account at unit prices."""
        R, S, region = self.regions, self.sectors, self.region
        production, blend, factors = self.production, self.blend, self.value_added
        output_tax = rng.uniform(-0.03, 0.12, S)
        factor_tax = rng.uniform(0, 0.3, 2 * R)[factors.good]
        tariff = rng.uniform(0, 0.25, len(blend.good)) * self.imported

        used = production.share * (1 - output_tax)[production.nest]
        uses = sp.csc_array((used, (production.good, production.nest)), (2 * S, S))
        sources = sp.csc_array((blend.share / (1 + tariff), (blend.good, blend.nest)), (S, S))
        leontief = splu(sp.csc_matrix(sp.eye_array(S) - uses[:S] @ sources))
        public_share = rng.uniform(0, 0.5, S) * (rng.random(S) < 0.6)
        spending = 10 ** rng.uniform(0, 4) * rng.uniform(0.5, 2, R)
        for _ in range(8):  # bring spending toward income, so that deficits are of a realistic size
            private = spending[region] * self.utility.share
            self.public = public_share * private
            composite = leontief.solve(private + self.public)
            output = sources @ composite
            hired = (uses[S:] @ output)[factors.nest] * factors.share / (1 + factor_tax)
            shipped = composite[blend.nest] * blend.share / (1 + tariff)
            tax_paid = output_tax * output + np.bincount(factors.nest, factor_tax * hired)
            revenue = np.bincount(region, tax_paid + np.bincount(blend.nest, tariff * shipped))
            transfer = revenue - np.bincount(region, self.public)
            endowment, income = np.bincount(factors.good, hired), np.bincount(region, private)
            self.deficit = income - endowment[:R] - endowment[R:] - transfer
            spending = income - self.deficit

        self.old = Policy(output_tax, factor_tax, tariff, endowment, rng.uniform(1.02, 1.5, len(self.idle)))
        self.output, self.composite = output, composite
        self.benchmark = {
            **{name: np.ones(S) for name in ("output", "composite", "price", "composite_price")},
            "idle": np.zeros(len(self.idle)),
            "factor_price": np.ones(2 * R),
            "tax_paid": tax_paid,
            "revenue": revenue,
            "transfer": transfer,
            "income": income,
            "price_index": np.ones(R),
        }
        self.sizes = {name: np.ones(len(value)) for name, value in self.benchmark.items()}
        self.sizes |= {"tax_paid": output, "revenue": income, "transfer": income, "income": income}

    def _draw_shock(self, rng: np.random.Generator) -> Policy:
        """One to three reforms at once."""
        old, R = self.old, self.regions
        chosen = rng.random(self.sectors) < 0.3
        reforms = {
            "output_tax": old.output_tax + chosen * rng.uniform(0.05, 0.3, self.sectors),
            "factor_tax": old.factor_tax + rng.uniform(-0.1, 0.4, 2 * R)[self.value_added.good],
            "tariff": (old.tariff + rng.uniform(0.1, 0.5)) * self.imported * rng.integers(2),
            "endowment": old.endowment * rng.uniform(0.8, 1.3, 2 * R),
            "idle_cost": old.idle_cost * rng.uniform(0.6, 1, len(self.idle)),
        }
        return old._replace(
            **{name: reforms[name] for name in rng.permutation(list(reforms))[: rng.integers(1, 4)]}
        )

    def policy(self, shock: float) -> Policy:
        return Policy(*(old + shock * (new - old) for old, new in zip(self.old, self.new, strict=True)))

    def expressions(self, x: dict[str, cp.Expression], shock: float) -> dict[str, cp.Expression]:
        R, S, old, now, times = self.regions, self.sectors, self.old, self.policy(shock), cp.multiply
        production, blend, factors = self.production, self.blend, self.value_added
        p, pa, w, by_region = x["price"], x["composite_price"], x["factor_price"], summing(self.region, R)
        output, composite = times(self.output, x["output"]), times(self.composite, x["composite"])
        idle_output = times(self.output[self.idle], x["idle"])

        pva, per_va = factors.expressions(times((1 + now.factor_tax) / (1 + old.factor_tax), w[factors.good]))
        cost, per_output = production.expressions(cp.hstack([pa, pva])[production.good])
        blend_cost, per_composite = blend.expressions(
            times((1 + now.tariff) / (1 + old.tariff), p[blend.good])
        )
        living_cost, per_utility = self.utility.expressions(pa)

        used = summing(production.good, 2 * S) @ times(
            per_output, times(1 - old.output_tax, output)[production.nest]
        )
        value_added = used[S:] + summing(self.idle, S) @ times(now.idle_cost, idle_output)
        hired = times(per_va, value_added[factors.nest]) / (1 + old.factor_tax)
        shipped = times(per_composite, composite[blend.nest]) / (1 + old.tariff)
        consumed = times(per_utility, (x["income"] / living_cost)[self.region])
        factor_taxes = summing(factors.nest, S) @ times(now.factor_tax, times(w[factors.good], hired))
        tariffs = summing(blend.nest, S) @ times(now.tariff, times(p[blend.good], shipped))
        earned = times(now.endowment, w)
        return {
            "output": times(self.output, times(1 - old.output_tax, cost) - times(1 - now.output_tax, p)),
            "composite": times(self.composite, blend_cost - pa),
            "idle": times(self.output[self.idle], times(now.idle_cost, pva[self.idle]) - p[self.idle]),
            "price": output + summing(self.idle, S) @ idle_output - summing(blend.good, S) @ shipped,
            "composite_price": composite - used[:S] - consumed - self.public,
            "factor_price": now.endowment - summing(factors.good, 2 * R) @ hired,
            "tax_paid": x["tax_paid"] - times(now.output_tax, times(p, output)) - factor_taxes,
            "revenue": x["revenue"] - by_region @ (x["tax_paid"] + tariffs),
            "transfer": x["transfer"] + by_region @ times(self.public, pa) - x["revenue"],
            "income": x["income"] - earned[:R] - earned[R:] - x["transfer"] - self.deficit * w[0],
            "price_index": x["price_index"] - living_cost,
        }

    def imbalances(self, x: Values, shock: float) -> Values:
        R, S, old, now, total = self.regions, self.sectors, self.old, self.policy(shock), np.bincount
        production, blend, factors = self.production, self.blend, self.value_added
        p, pa, w, income = x["price"], x["composite_price"], x["factor_price"], self.benchmark["income"]
        output, composite = self.output * x["output"], self.composite * x["composite"]
        idle_output = self.output[self.idle] * x["idle"]

        pva, per_va = factors.numbers(w[factors.good] * (1 + now.factor_tax) / (1 + old.factor_tax))
        cost, per_output = production.numbers(np.concatenate([pa, pva])[production.good])
        blend_cost, per_composite = blend.numbers(p[blend.good] * (1 + now.tariff) / (1 + old.tariff))
        living_cost, per_utility = self.utility.numbers(pa)

        used = total(production.good, per_output * ((1 - old.output_tax) * output)[production.nest], 2 * S)
        value_added = used[S:] + total(self.idle, now.idle_cost * idle_output, S)
        hired = per_va * value_added[factors.nest] / (1 + old.factor_tax)
        shipped = per_composite * composite[blend.nest] / (1 + old.tariff)
        consumed = per_utility * (x["income"] / living_cost)[self.region]
        owed = now.output_tax * p * output + total(factors.nest, now.factor_tax * w[factors.good] * hired)
        tariffs = total(blend.nest, now.tariff * p[blend.good] * shipped)
        earned = (now.endowment * w).reshape(2, R).sum(axis=0)
        return {
            "output": (1 - old.output_tax) * cost - (1 - now.output_tax) * p,
            "composite": blend_cost - pa,
            "idle": now.idle_cost * pva[self.idle] - p[self.idle],
            "price": (output + total(self.idle, idle_output, S) - total(blend.good, shipped)) / self.output,
            "composite_price": (composite - used[:S] - consumed - self.public) / self.composite,
            "factor_price": (now.endowment - total(factors.good, hired)) / old.endowment,
            "tax_paid": (x["tax_paid"] - owed) / self.output,
            "revenue": (x["revenue"] - total(self.region, x["tax_paid"] + tariffs)) / income,
            "transfer": (x["transfer"] + total(self.region, self.public * pa) - x["revenue"]) / income,
            "income": (x["income"] - earned - x["transfer"] - self.deficit * w[0]) / income,
            "price_index": x["price_index"] - living_cost,
        }
