"""Algorithm 3.1: the interior proximal method with a line search, which needs no Lipschitz constant."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from scipy.optimize import brentq

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.proximal import method
from cvxvi.proximal.method import Method, Minimiser, Oracle, Schedule, Step

_LEAST_CHANGE = 0.01  # of an adaptive step in one iteration, so that one poor search does not stall the run
_MOST_CHANGE = 2.0  # likewise, after a search that passed at once
_MOST_TURN = 3.0  # c times F's slope. Beyond it a rotation's cut nearly points at the solution
_LEAST_LAMBDA = 1e-12  # z is then x, to rounding
_SLOW_LAMBDA = 1e-3  # below this the search at least halves, so that a beta near one still ends
_OVERSHOOT = 0.25  # an inexact cut that goes no farther keeps half the drop in distance
_SHORTFALL = 0.2  # and one that leaves no more than this share of the excess has removed most of it
_GROWTH, _MOST_GROWTHS = 4, 20  # of the cut's multiplier: twelve decades in which to find a bracket
_EXACT = 1e-13  # the relative tolerance on that multiplier when the iterates are to be the paper's
_ROUGH = 1e-2  # and when they are not, since the two shares above then end the search
_TINY = 1e-300  # stands for zero in a denominator


class _Separation(NamedTuple):
    """Step 2's point z = x + λ(y - x), F there, and by how much y is the better of the two."""

    lam: float
    z: Array
    Fz: Array
    excess: float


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
        method.check_range("mu", self.mu, 1.0)
        method.check_range("beta", self.beta, 1.0)
        if self.step is not None and not callable(self.step):
            method.check_range("step", self.step)
        if not callable(self.gamma):
            method.check_range("gamma", self.gamma, 2.0)
        if self.projection not in ("cut", "paper"):
            raise ValueError(f'projection must be "cut" or "paper", but is {self.projection!r}.')

    @property
    def _adaptive(self) -> bool:
        return self.step is None

    def _iterates(self, oracle: Oracle, x: Array, Fx: Array, first: int) -> Iterator[Step]:
        # Step 0.
        D, metric = oracle.distance(self.mu, not self._adaptive), oracle.metric(not self._adaptive)
        next_c, multiplier = method.FIRST_STEP, 0.0  # the last cut's multiplier is a guess at the next

        def steps_1_to_3(x: Array, Fx: Array, k: int, c: float) -> Step:
            nonlocal next_c, multiplier
            y = oracle.prox(x, Fx, c, D)  # Step 1, (3.1)
            found = self._search(oracle, x, y.x, D(y.x, x) / (2 * c))  # Step 2
            if found is None:  # y is x, to rounding
                return Step(y.x, oracle.F(y.x), c, y.full)
            next_c = self._next_step(c, x, Fx, found, metric)
            # x only creeps up on a face that y lands on, so an adaptive run may end on y.
            trial = y if self._adaptive else None
            if self.projection == "cut":  # Step 3, on to a smaller set than the paper's
                guess = multiplier or found.lam * c
                new, multiplier = _project_on_cut(oracle, x, found, metric, guess, exact=not self._adaptive)
                return Step(new.x, oracle.F(new.x), c, new.full, trial)
            g = found.Fz + oracle.subgradient(found.z)  # Step 3 as printed
            if not g.any():
                return Step(found.z, found.Fz, c, y.full)
            gamma = method.scheduled("gamma", self.gamma, k, 2.0)
            delta = gamma * found.lam * found.excess / ((1 - found.lam) * (g @ (g / metric)))
            new = oracle.project(x, g, delta, metric, phi=False)
            return Step(new.x, oracle.F(new.x), c, y.full, trial)

        for k in itertools.count(first):
            c = next_c if self.step is None else method.scheduled("step", self.step, k)
            step = method.with_smaller_steps(functools.partial(steps_1_to_3, x, Fx, k), c)
            yield step
            x, Fx = step.x, step.F

    def _next_step(self, c: float, x: Array, Fx: Array, found: _Separation, metric: Array) -> float:
        """Longer after a search that passed at once, and shorter after a long one."""
        by_search = c * (
            _MOST_CHANGE if found.lam == self.beta else max(found.lam / self.beta, _LEAST_CHANGE)
        )
        # The search passes at any c when F is a rotation, so F's local slope limits the step too.
        slope = math.sqrt(((found.Fz - Fx) ** 2 @ (1 / metric)) / max((found.z - x) ** 2 @ metric, _TINY))
        by_slope = max(_MOST_TURN / max(slope, _TINY), c / _MOST_CHANGE)
        return min(by_search, by_slope, method.LARGEST_STEP)

    def _search(self, oracle: Oracle, x: Array, y: Array, margin: float) -> _Separation | None:
        """The first λ = βⁿ that passes (3.2), with y - z for its y - x."""
        lam, phi_y = self.beta, oracle.phi(y)
        while margin > 0 and lam > _LEAST_LAMBDA:
            z = x + lam * (y - x)
            try:
                Fz = oracle.F(z)
                excess = float(Fz @ (z - y)) + oracle.phi(z) - phi_y
            except StepRejected:
                excess = math.nan
            if excess >= margin:
                return _Separation(lam, z, Fz, excess)
            lam *= self.beta if lam > _SLOW_LAMBDA else min(self.beta, 0.5)
        return None


def _project_on_cut(
    oracle: Oracle, x: Array, found: _Separation, metric: Array, t: float, exact: bool
) -> tuple[Minimiser, float]:
    """Project x onto {u in C: ⟨F(z), u - z⟩ + phi(u) - phi(z) <= 0}, and return the cut's multiplier too.

    The set is too thin near a solution for a conic solver. So this searches for the multiplier t: for each t
    the nearest point u is a plain prox, and the cut's value there falls as t grows. The squared distance to
    any solution drops by ‖u - x‖² + 2t·value, so a value near zero is enough unless `exact` is asked for.
    """
    z, Fz, phi_z = found.z, found.Fz, oracle.phi(found.z)
    nearest = functools.cache(lambda t: oracle.project(x, Fz, t, metric, phi=True))
    at_x = float(Fz @ (x - z)) + oracle.phi(x) - phi_z

    def cut(t: float) -> float:
        if t == 0:
            return at_x
        u = nearest(t).x
        value = float(Fz @ (u - z)) + oracle.phi(u) - phi_z
        is_near_enough = -_OVERSHOOT * (metric @ (u - x) ** 2) / t <= value <= _SHORTFALL * at_x
        return 0.0 if is_near_enough and not exact else value

    low = 0.0
    for _ in range(_MOST_GROWTHS if at_x > 0 else 0):
        if cut(t) <= 0:
            t = brentq(cut, low, t, xtol=_TINY, rtol=_EXACT if exact else _ROUGH, disp=False) or t
            break
        low, t = t, _GROWTH * t
    return nearest(t), t
