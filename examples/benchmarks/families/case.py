"""A problem in its natural units, and the ways to hand it to cvxvi that must not change the answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

import cvxvi


@dataclass
class Case:
    kind: str
    n: int
    F: Callable[[cp.Expression], cp.Expression]
    constraints: Callable[[cp.Expression], list[cp.Constraint]] = lambda x: []
    phi: Callable[[cp.Expression], cp.Expression | float] = lambda x: 0.0
    nonneg: bool = False
    right: tuple[str, ...] = ("optimal",)
    solution: np.ndarray | None = None
    error: Callable[[np.ndarray], float] = lambda x: np.inf  # of a point that is called optimal
    unique: bool = True
    ray: np.ndarray | None = None  # d with C + d in C and <F(x), d> + phi(x + d) - phi(x) < 0 all over C


def entrywise(solution: np.ndarray, sizes: np.ndarray | float = 1.0) -> Callable[[np.ndarray], float]:
    """The largest error of an entry relative to itself, or to its natural size where it should be zero."""
    return lambda x: float(np.max(abs(x - solution) / np.where(solution != 0, abs(solution), sizes)))


class Bystander(NamedTuple):
    """An unrelated block, whose solution is of one size and whose F is of another."""

    size: float
    map_scale: float
    n: int = 1
    bounded: bool = False


@dataclass
class Posed:
    problem: cvxvi.Problem
    x: cp.Expression  # in the natural units
    error: Callable[[], float]  # of the variables' values, the bystanders' included


def pose(
    case: Case, units: np.ndarray | float = 1.0, map_scale: float = 1.0, bystanders: Sequence[Bystander] = ()
) -> Posed:
    """The variable is x / units, and F and phi are multiplied by `map_scale`."""
    variable = cp.Variable(case.n, nonneg=case.nonneg, name="x")
    x = variable if np.all(units == 1) else cp.multiply(units, variable)
    F, answers = {variable: cp.multiply(map_scale * units, case.F(x))}, {}
    for block in bystanders:
        z, target = cp.Variable(block.n, nonneg=block.bounded), np.linspace(1, 2, block.n)
        F[z], answers[z] = block.map_scale * (z / block.size - target), block.size * target

    def error() -> float:
        errors = [entrywise(answer)(z.value) for z, answer in answers.items()]
        return float(np.max([case.error(x.value), *errors]))

    return Posed(cvxvi.Problem(F, map_scale * case.phi(x), case.constraints(x)), x, error)


def monotone_matrix(rng: np.random.Generator, n: int) -> np.ndarray:
    """Strongly monotone, unsymmetric and well conditioned."""
    B, S = rng.normal(size=(2, n, n)) / np.sqrt(n)
    return B @ B.T + 0.5 * np.eye(n) + S - S.T
