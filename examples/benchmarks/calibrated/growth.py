"""Ramsey's growth model in present-value prices, calibrated to a balanced path.

Investment cannot be undone. The capital left at the end is what makes the last year's investment grow
as output does. Over 400 years, prices fall by up to twelve orders of magnitude.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from calibrated.economy import Economy, Values


class Growth(Economy):
    accounts = ("revenue", "income", "bequest")
    numeraire = "price"

    def __init__(self, rng: np.random.Generator, years: int) -> None:
        interest, growth = rng.uniform(0.03, 0.07), rng.uniform(0, 0.025)
        self.decay, self.capital_share = rng.uniform(0.04, 0.1), rng.uniform(0.25, 0.45)
        self.substitution = float(rng.choice([0.5, 0.8, 1.25]))  # between capital and labour
        self.smoothing = float(rng.choice([0.25, 0.5, 0.8]))  # the elasticity between years
        self.rental = interest + self.decay

        self.discount = (1 + interest) ** -np.arange(years)
        output = 10 ** rng.uniform(0, 3) * (1 + growth) ** np.arange(years)
        capital = self.capital_share * output / self.rental
        investment = (growth + self.decay) * capital
        self.labour, self.consumption = (1 - self.capital_share) * output, output - investment
        self.wealth = self.discount @ self.consumption
        self.benchmark = {
            "output": output,
            "investment": investment,
            "capital": capital,
            **dict.fromkeys(("price", "wage", "rent"), self.discount),
            "capital_price": np.r_[1 + interest, self.discount],  # at the start of each year, and at the end
            "revenue": np.zeros(years),
            "income": np.array([self.wealth]),
            "bequest": (1 + growth) * capital[-1:],
        }
        self.sizes = self.benchmark | {"revenue": self.discount * output}

        announced = np.arange(years) >= rng.integers(0, years // 3)
        reforms = rng.permutation([1, *rng.integers(2, size=2)])
        self.tax = reforms[0] * rng.uniform(0.05, 0.4) * announced  # on capital, and handed back
        self.gain = reforms[1] * rng.uniform(-0.1, 0.15) * announced  # in productivity
        self.windfall = reforms[2] * rng.uniform(-0.4, 0.5)  # in the first capital stock
        self.shuffle(rng)
        self.description = f"growth over {years} years"

    def expressions(self, x: dict[str, cp.Expression], shock: float) -> dict[str, cp.Expression]:
        share, sigma, theta, times = self.capital_share, self.substitution, self.smoothing, cp.multiply
        Y, invested, K, p, pk = (
            x[name] for name in ("output", "investment", "capital", "price", "capital_price")
        )
        tax, productivity = shock * self.tax, 1 + shock * self.gain
        first = (1 + shock * self.windfall) * self.benchmark["capital"][:1]

        def power(base: cp.Expression, exponent: float) -> cp.Expression:
            return cp.power(base, exponent, approx=False)

        wage, rent, price = (
            x["wage"] / self.discount,
            times((1 + tax) / self.discount, x["rent"]),
            p / self.discount,
        )
        cost = power(share * power(rent, 1 - sigma) + (1 - share) * power(wage, 1 - sigma), 1 / (1 - sigma))
        outlay = (self.discount * self.consumption) @ power(price, 1 - theta)
        consumed = times(self.consumption, power(price, -theta)) * (x["income"][0] / outlay)
        earned = self.labour @ x["wage"] + cp.sum(x["revenue"]) + first * pk[0]
        return {
            "output": times(self.discount / productivity, cost) - p,
            "investment": p - pk[1:],
            "capital": pk[:-1] - self.rental * x["rent"] - (1 - self.decay) * pk[1:],
            "price": Y - invested - consumed,
            "wage": self.labour - times((1 - share) / productivity, times(Y, power(cost / wage, sigma))),
            "rent": self.rental * K - times(share / productivity, times(Y, power(cost / rent, sigma))),
            "capital_price": cp.hstack([first, (1 - self.decay) * K + invested])
            - cp.hstack([K, x["bequest"]]),
            "revenue": x["revenue"] - times(tax * self.rental, times(x["rent"], K)),
            "income": x["income"] - earned + pk[-1] * x["bequest"],
            "bequest": invested[-1:] / invested[-2] - Y[-1] / Y[-2],
        }

    def imbalances(self, x: Values, shock: float) -> Values:
        share, sigma, theta, base = self.capital_share, self.substitution, self.smoothing, self.benchmark
        Y, invested, K, p, pk = (
            x[name] for name in ("output", "investment", "capital", "price", "capital_price")
        )
        tax, productivity = shock * self.tax, 1 + shock * self.gain
        first = (1 + shock * self.windfall) * base["capital"][0]

        wage, rent = x["wage"] / self.discount, (1 + tax) * x["rent"] / self.discount
        cost = (share * rent ** (1 - sigma) + (1 - share) * wage ** (1 - sigma)) ** (1 / (1 - sigma))
        wanted = self.consumption * (self.discount / p) ** theta
        consumed = wanted * x["income"] / (p @ wanted)
        earned = self.labour @ x["wage"] + x["revenue"].sum() + first * pk[0] - pk[-1] * x["bequest"]
        carried = np.append(first, (1 - self.decay) * K + invested) - np.append(K, x["bequest"])
        return {
            "output": cost / productivity - p / self.discount,
            "investment": (p - pk[1:]) / self.discount,
            "capital": (pk[:-1] - self.rental * x["rent"] - (1 - self.decay) * pk[1:]) / self.discount,
            "price": (Y - invested - consumed) / base["output"],
            "wage": 1 - (1 - share) * Y / productivity * (cost / wage) ** sigma / self.labour,
            "rent": (K - share * Y / productivity * (cost / rent) ** sigma / self.rental) / base["capital"],
            "capital_price": carried / np.append(base["capital"], base["bequest"]),
            "revenue": (x["revenue"] - tax * self.rental * x["rent"] * K) / self.sizes["revenue"],
            "income": (x["income"] - earned) / self.wealth,
            "bequest": invested[-1:] / invested[-2] - Y[-1] / Y[-2],
        }
