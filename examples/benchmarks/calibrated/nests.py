"""Many CES functions at once, in calibrated share form."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


def summing(groups: np.ndarray, count: int) -> sp.csr_array:
    """The matrix that adds up entries by group."""
    return sp.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), (count, len(groups)))


@dataclass
class Nests:
    """Purchase k is of `good[k]` by `nest[k]`, and has `share[k]` of that nest's cost at the benchmark.

    Both methods take each purchase's price over its benchmark. They return each nest's unit cost, and
    the quantity of each purchase for one unit, both valued at the benchmark.
    """

    nest: np.ndarray
    good: np.ndarray
    share: np.ndarray
    elasticity: np.ndarray  # of each nest: 0 is Leontief, and 1 is Cobb-Douglas

    def __post_init__(self) -> None:
        self.share = self.share / np.bincount(self.nest, self.share)[self.nest]

    def expressions(self, prices: cp.Expression) -> tuple[cp.Expression, cp.Expression]:
        mean = summing(self.nest, len(self.elasticity)) @ sp.diags_array(self.share)
        logs, exponent, cobb_douglas = cp.log(prices), 1 - self.elasticity, self.elasticity == 1
        power_mean = cp.log(mean @ cp.exp(cp.multiply(exponent[self.nest], logs))) / (exponent + cobb_douglas)
        log_cost = power_mean + cp.multiply(1.0 * cobb_douglas, mean @ logs)
        response = cp.exp(cp.multiply(self.elasticity[self.nest], log_cost[self.nest] - logs))
        return cp.exp(log_cost), cp.multiply(self.share, response)

    def numbers(self, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        exponent = np.where(self.elasticity == 1, 1, 1 - self.elasticity)
        ces = np.bincount(self.nest, self.share * prices ** exponent[self.nest]) ** (1 / exponent)
        cobb_douglas = np.exp(np.bincount(self.nest, self.share * np.log(prices)))
        cost = np.where(self.elasticity == 1, cobb_douglas, ces)
        return cost, self.share * (cost[self.nest] / prices) ** self.elasticity[self.nest]
