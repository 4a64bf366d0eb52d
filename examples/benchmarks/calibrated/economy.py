"""What the economies share: the complementarity problem, its residual, and a solver to compare with."""

from __future__ import annotations

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np
from scipy.optimize import root

import cvxvi

Values = dict[str, np.ndarray]


class Economy(ABC):
    """Levels and prices are nonnegative, and each has its own condition. The accounts are free variables.

    Each condition is written twice: in CVXPY for the solver, and in NumPy for the check.
    `shock` goes from 0, the benchmark's policy, to 1, the new one.
    """

    description: str
    benchmark: Values
    sizes: Values  # of the variables, which may be zero at the benchmark
    accounts: tuple[str, ...]
    numeraire: str  # the first entry of this price is one
    pairing: np.ndarray  # which accounting equation each free variable gets
    signs: np.ndarray  # and which of its sides is on the left

    @abstractmethod
    def expressions(self, x: dict[str, cp.Expression], shock: float) -> dict[str, cp.Expression]:
        """Each variable's condition, in the model's own units."""

    @abstractmethod
    def imbalances(self, x: Values, shock: float) -> Values:
        """Each variable's condition, relative to its flows at the benchmark."""

    @property
    def unknowns(self) -> int:
        return sum(map(len, self.benchmark.values()))

    def shuffle(self, rng: np.random.Generator) -> None:
        count = sum(len(self.benchmark[name]) for name in self.accounts)
        self.pairing, self.signs = rng.permutation(count), rng.choice([-1.0, 1.0], count)

    def problem(self, shock: float = 1.0) -> tuple[cvxvi.Problem, dict[str, cp.Variable]]:
        x = {
            name: cp.Variable(len(value), nonneg=name not in self.accounts, name=name)
            for name, value in self.benchmark.items()
        }
        F = self.expressions(x, shock)
        equations = cp.multiply(self.signs, cp.hstack([F[name] for name in self.accounts])[self.pairing])
        start = 0
        for name in self.accounts:
            F[name], start = equations[start : start + x[name].size], start + x[name].size
        return cvxvi.Problem({x[name]: F[name] for name in x}, constraints=[x[self.numeraire][0] == 1]), x

    def residual(self, x: Values, shock: float = 1.0) -> float:
        """The worst condition. The numeraire's market is among them: Walras's law must clear it."""
        with np.errstate(all="ignore"):
            imbalances = self.imbalances(x, shock)
        misses = [
            imbalance if name in self.accounts else np.minimum(imbalance, x[name] / self.sizes[name])
            for name, imbalance in imbalances.items()
        ]
        return float(abs(np.concatenate([*misses, [x[self.numeraire][0] - 1]])).max())

    def solve_apart(self, stages: int = 4) -> Values:
        """MINPACK on the Fischer-Burmeister equations, phasing the shock in. It is dense, and so is slow."""
        ends = np.cumsum([len(value) for value in self.benchmark.values()])

        def unpack(z: np.ndarray) -> Values:
            parts = zip(self.benchmark, np.split(z, ends[:-1]), strict=True)
            return {name: part * self.sizes[name] for name, part in parts}

        def equations(z: np.ndarray, shock: float) -> np.ndarray:
            found = self.imbalances(x := unpack(z), shock)
            for name in set(x) - set(self.accounts):
                level = x[name] / self.sizes[name]
                found[name] = level + found[name] - np.hypot(level, found[name])
            found[self.numeraire][0] = x[self.numeraire][0] - 1
            return np.concatenate([found[name] for name in x])

        z = np.concatenate([value / self.sizes[name] for name, value in self.benchmark.items()])
        for shock in np.arange(1, stages + 1) / stages:
            with np.errstate(all="ignore"):
                z = root(equations, z, (shock,), tol=1e-12, options={"eps": 1e-12, "factor": 0.1}).x
                z[abs(z) < 1e-9] = 0  # MINPACK's differences are relative, and fail at rounding noise
        return unpack(z)
