"""Algorithm 3.1: the interior proximal method with a line search, which needs no Lipschitz constant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

from scipy.optimize import brentq

from cvxvi.calculus.matrices import Array
from cvxvi.errors import Rejected
from cvxvi.methods import base
from cvxvi.methods.base import Method, Minimiser, Oracle, Schedule, Step

_LEAST_CHANGE, _MOST_CHANGE = 0.01, 2.0  # of an adaptive step, from one iteration to the next
_MOST_TURN = (
    3.0  # c times F's slope. Beyond it a rotation's cut is nearly parallel to the way to the solution
)
_LEAST_LAMBDA = 1e-12  # z is then x, to rounding
_SLOW_LAMBDA = 1e-3  # below this the search at least halves, so that a beta near one still ends
_OVERSHOOT, _SHORTFALL = (
    0.25,
    0.2,
)  # an inexact cut keeps half the drop in distance, and removes most of the excess
_GROWTH, _MOST_GROWTHS = 4, 20  # of the cut's multiplier, in the search for a bracket
_EXACT, _ROUGH = 1e-13, 1e-2  # relative tolerances on that multiplier
_TINY = 1e-300


@dataclass(frozen=True)
class LineSearch(Method):
    """Algorithm 3.1.

    Args:
        step: The step c, as a number or a function of k. None adapts it.
        mu: The weight of the entropy term in D.
        beta: The factor by which the search shortens its trial, in (0, 1).
        gamma: The relaxation of the paper's Step 3, in (0, 2), as a number or a function of k.
        projection: "cut" projects onto the part of C that the search leaves. "paper" is Step 3 as printed.
    """

    step: Schedule | None = None
    mu: float = 0.01
    beta: float = 0.5
    gamma: Schedule = 1.0
    projection: str = "cut"

    def __post_init__(self) -> None:
        base.check_range("mu", self.mu, 1.0)
        base.check_range("beta", self.beta, 1.0)
        if self.step is not None and not callable(self.step):
            base.check_range("step", self.step)
        if not callable(self.gamma):
            base.check_range("gamma", self.gamma, 2.0)
        if self.projection not in ("cut", "paper"):
            raise ValueError(f'projection must be "cut" or "paper", but is {self.projection!r}.')

    @property
    def _adaptive(self) -> bool:
        return self.step is None

    def _iterates(self, oracle: Oracle, x: Array, Fx: Array, k: int) -> Iterator[Step]:
        # Step 0.
        D, metric = oracle.distance(self.mu, not self._adaptive), oracle.metric(not self._adaptive)
        c, t = 1.0, 0.0

        def steps_1_to_3(x: Array, Fx: Array, k: int, trial: float) -> Step:
            nonlocal c, t
            y = oracle.prox(x, Fx, trial, D)  # Step 1, (3.1)
            found = self._search(oracle, x, y.x, D(y.x, x) / (2 * trial))  # Step 2
            if found is None:  # y is x, to rounding
                return Step(y.x, oracle.F(y.x), trial, y.full)
            lam, z, Fz, excess = found
            # The search passes at any c when F is a rotation, so F's local slope limits the next c too.
            slope = math.sqrt(((Fz - Fx) ** 2 @ (1 / metric)) / max((z - x) ** 2 @ metric, _TINY))
            c = trial * (_MOST_CHANGE if lam == self.beta else max(lam / self.beta, _LEAST_CHANGE))
            c = min(c, max(_MOST_TURN / max(slope, _TINY), trial / 2), base.LARGEST_STEP)
            # x only creeps up on a face that y lands on, so an adaptive run may end on y.
            offer = y if self._adaptive else None
            if self.projection == "cut":  # Step 3
                new, t = _project_on_cut(oracle, x, z, Fz, metric, t or lam * trial, exact=not self._adaptive)
                return Step(new.x, oracle.F(new.x), trial, new.full, offer)
            g = Fz + oracle.subgradient(z)
            if not g.any():
                return Step(z, Fz, trial, y.full)
            delta = (
                base.scheduled("gamma", self.gamma, k, 2.0) * lam * excess / ((1 - lam) * (g @ (g / metric)))
            )
            new = oracle.project(x, g, delta, metric, phi=False)
            return Step(new.x, oracle.F(new.x), trial, y.full, offer)

        for index in itertools.count(k):
            first = c if self.step is None else base.scheduled("step", self.step, index)
            step = base.with_smaller_steps(functools.partial(steps_1_to_3, x, Fx, index), first)
            x, Fx = step.x, step.F
            yield step

    def _search(
        self, oracle: Oracle, x: Array, y: Array, margin: float
    ) -> tuple[float, Array, Array, float] | None:
        """The first λ = βⁿ that passes (3.2), with y - z for its y - x; and z, F(z) and the excess."""
        lam, phi_y = self.beta, oracle.phi(y)
        while margin > 0 and lam > _LEAST_LAMBDA:
            z = x + lam * (y - x)
            try:
                Fz = oracle.F(z)
                excess = float(Fz @ (z - y)) + oracle.phi(z) - phi_y
            except Rejected:
                excess = math.nan
            if excess >= margin:
                return lam, z, Fz, excess
            lam *= self.beta if lam > _SLOW_LAMBDA else min(self.beta, 0.5)
        return None


def _project_on_cut(
    oracle: Oracle, x: Array, z: Array, Fz: Array, metric: Array, t: float, exact: bool
) -> tuple[Minimiser, float]:
    """Project x onto {u in C: ⟨F(z), u - z⟩ + phi(u) - phi(z) <= 0}, and give the cut's multiplier too.

    The set is too thin near a solution for a conic solver. So this searches for the multiplier t: for each t
    the nearest point u is a plain prox, and the cut's value there falls as t grows. The squared distance to
    any solution drops by ‖u - x‖² + 2t·value, so a value near zero is enough unless `exact` is asked for.
    """
    phi_z = oracle.phi(z)
    nearest = functools.cache(lambda t: oracle.project(x, Fz, t, metric, phi=True))
    at_x = float(Fz @ (x - z)) + oracle.phi(x) - phi_z

    def cut(t: float) -> float:
        if t == 0:
            return at_x
        u = nearest(t).x
        value = float(Fz @ (u - z)) + oracle.phi(u) - phi_z
        return (
            0.0
            if not exact and -_OVERSHOOT * (metric @ (u - x) ** 2) / t <= value <= _SHORTFALL * at_x
            else value
        )

    low = 0.0
    for _ in range(_MOST_GROWTHS if at_x > 0 else 0):
        if cut(t) <= 0:
            t = brentq(cut, low, t, xtol=_TINY, rtol=_EXACT if exact else _ROUGH, disp=False) or t
            break
        low, t = t, _GROWTH * t
    return nearest(t), t
