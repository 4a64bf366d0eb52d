"""Monotone problems built around a known solution.

Choose x, an active set, multipliers and a subgradient of phi; then shift a monotone map so that the
optimality conditions hold there. The result is handed to cvxvi in random units, and checked in the
original ones by NumPy and CVXPY alone.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

import cvxvi

OPERATORS = ("strong", "singular", "skew", "zero", "arctan", "cubic")
PHIS = ("none", "l1", "hinge", "huber", "variation", "max", "norm", "squares", "log_sum_exp")
SETS = ("free", "orthant", "box", "rows", "equalities", "ball")


@dataclass
class Recipe:
    seed: int
    n: int
    operator: str
    phi: str
    region: str
    degenerate: bool  # some active constraints have a zero multiplier
    redundant: bool  # some rows are repeated or implied
    shapes: bool  # x is split over a matrix, a vector and a scalar variable
    map_decades: int  # F and phi are multiplied by 10 to this power
    spread: int  # each row and coordinate gets a unit of up to this many decades from one

    @staticmethod
    def random(seed: int) -> Recipe:
        rng = np.random.default_rng([seed, 1])
        kinds = [str(rng.choice(options)) for options in (OPERATORS, PHIS, SETS)]
        flags = [bool(flag) for flag in rng.random(3) < 0.5]
        decades, spread = int(rng.integers(-9, 10)), int(rng.choice([0, 0, 2, 4]))
        return Recipe(seed, int(rng.choice([1, 2, 3, 5, 8, 13, 30])), *kinds, *flags, decades, spread)


@dataclass
class Planted:
    problem: cvxvi.Problem
    x: cp.Expression  # in the original units
    solution: np.ndarray
    unique: bool
    F: Callable[[np.ndarray], np.ndarray]
    phi: Callable[[np.ndarray], float]
    violation: Callable[[np.ndarray], float]
    best_reply: Callable[[np.ndarray], float]

    def error(self) -> float:
        """The distance to the planted point if it is the only solution, and otherwise a gap."""
        x = np.ravel(self.x.value)
        size = 1 + abs(x).max()
        if self.unique:
            return float(abs(x - self.solution).max() / (1 + abs(self.solution).max()))
        return max(self.violation(x) / size, self.best_reply(x) / (size + abs(self.F(x)).max()))


def plant(recipe: Recipe) -> Planted:
    rng, n = np.random.default_rng(recipe.seed), recipe.n
    star = np.round(rng.normal(0, 2, n), 1) * (rng.random(n) < 0.7)
    if recipe.region == "orthant":
        star = abs(star)
    region, normal = _region(recipe, rng, star)
    phi, subgradient = _phi(recipe.phi, rng, star)
    M, bend, bend_expression = _operator(recipe.operator, rng, n)
    q = -(M @ star + bend(star) + subgradient + normal)

    units, map_scale = 10 ** rng.uniform(-recipe.spread, recipe.spread, n), 10.0**recipe.map_decades
    shapes = [(2, 2), (n - 5,), ()] if recipe.shapes and n > 5 else [(n,)] if n > 1 else [()]
    variables = [cp.Variable(shape) for shape in shapes]
    x = cp.multiply(units, cp.hstack([cp.vec(variable, order="F") for variable in variables]))
    flat = cp.multiply(map_scale * units, M @ x + bend_expression(x) + q)
    ends = np.cumsum([variable.size for variable in variables])
    F = {
        v: cp.reshape(flat[end - v.size : end], v.shape, order="F")
        for v, end in zip(variables, ends, strict=True)
    }
    problem = cvxvi.Problem(F, map_scale * phi(x), region(x, recipe.spread))

    def value(x: np.ndarray) -> np.ndarray:
        return M @ x + bend(x) + q

    def violation(x: np.ndarray) -> float:
        return max((np.max(c.violation()) for c in region(cp.Constant(x), 0)), default=0.0)

    def best_reply(x: np.ndarray) -> float:
        """How much the defining inequality fails by, over the points of C within 1 of x."""
        y = cp.Variable(n)
        reply = cp.Problem(cp.Minimize(value(x) @ (y - x) + phi(y)), [*region(y, 0), cp.abs(y - x) <= 1])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(phi(cp.Constant(x)).value - reply.solve(cp.CLARABEL))

    unique = recipe.operator in ("strong", "arctan")
    return Planted(
        problem, x, star, unique, value, lambda x: phi(cp.Constant(x)).value, violation, best_reply
    )


def _operator(kind: str, rng: np.random.Generator, n: int) -> tuple[np.ndarray, Any, Any]:
    B, S = rng.normal(size=(n, max(1, n // 3))), rng.normal(size=(n, n))
    M = {
        "strong": B @ B.T + 0.2 * np.eye(n) + S - S.T,
        "singular": B @ B.T,
        "zero": np.zeros((n, n)),
    }.get(kind, S - S.T)
    if kind == "arctan":
        return M, np.arctan, cvxvi.arctan
    if kind == "cubic":
        return M, lambda x: 0.1 * x**3, lambda x: 0.1 * x**3
    return M, lambda x: 0.0, lambda x: 0.0


def _phi(kind: str, rng: np.random.Generator, star: np.ndarray) -> tuple[Any, np.ndarray]:
    """phi, and a subgradient at the solution that lies inside the subdifferential at kinks."""
    n, share = len(star), rng.uniform(0.05, 0.95, len(star))
    signs = np.where(star != 0, np.sign(star), 2 * share - 1)
    if kind == "l1":
        return cp.norm1, signs
    if kind == "hinge":
        return lambda x: cp.sum(cp.pos(x)), (signs + 1) / 2
    if kind == "huber":
        return lambda x: cp.sum(cp.huber(x, 1.5)), 2 * np.clip(star, -1.5, 1.5)
    if kind == "variation" and n > 1:
        D = np.diff(np.eye(n), axis=0)
        return cp.tv, D.T @ np.where(D @ star != 0, np.sign(D @ star), 2 * share[1:] - 1)
    if kind == "max":
        return cp.max, share * (star == star.max()) / (share @ (star == star.max()))
    if kind == "norm":
        centre = star if share[0] < 0.3 else star + rng.normal(size=n)
        away = star - centre if share[0] >= 0.3 else signs + 0.1
        return lambda x: cp.norm(x - centre), away / np.linalg.norm(away) * (1.0 if share[0] >= 0.3 else 0.5)
    if kind == "squares":
        B = rng.normal(size=(max(1, n // 2), n))
        return lambda x: cp.sum_squares(B @ x), 2 * B.T @ B @ star
    if kind == "log_sum_exp":
        return cp.log_sum_exp, np.exp(star) / np.exp(star).sum()
    return lambda x: cp.Constant(0.0), np.zeros(n)


def _region(recipe: Recipe, rng: np.random.Generator, star: np.ndarray) -> tuple[Any, np.ndarray]:
    """A function from x to C's constraints, and a normal to C at the solution."""
    n, kind = len(star), recipe.region
    eye = np.eye(n)
    A = {"orthant": -eye, "box": np.vstack([eye, -eye])}.get(kind, np.zeros((0, n)))
    if kind in ("rows", "equalities"):
        A = rng.normal(size=(rng.integers(1, 2 * n + 1), n))
    slack = star if kind == "orthant" else rng.uniform(0.1, 3, len(A)) * (rng.random(len(A)) < 0.6)
    if recipe.redundant and len(A):
        A, slack = np.vstack([A, A[:1], A[:1] + A[-1:]]), np.r_[slack, slack[0], slack[0] + slack[-1]]
    multipliers = (
        rng.uniform(0.1, 3, len(A)) * (slack == 0) * (rng.random(len(A)) < (0.5 if recipe.degenerate else 1))
    )
    E = rng.normal(size=(max(1, n // 3) if kind == "equalities" else 0, n))
    if recipe.redundant and len(E):
        E = np.vstack([E, 2 * E[:1]])
    offset, decades = rng.normal(size=n), rng.uniform(-1, 1, len(A))
    normal = A.T @ multipliers + E.T @ rng.normal(size=len(E))
    if kind == "ball" and not recipe.degenerate:
        normal = normal + offset

    def constraints(x: cp.Expression, spread: int) -> list[cp.Constraint]:
        units = 10 ** (spread * decades)
        found = [(units[:, None] * A) @ x <= units * (A @ star + slack)] if len(A) else []
        found += [E @ x == E @ star] if len(E) else []
        return found + ([cp.norm(x - (star - offset)) <= np.linalg.norm(offset)] if kind == "ball" else [])

    return constraints, normal
