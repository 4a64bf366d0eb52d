"""Algorithm 3.1: the interior proximal method with a line search, which needs no Lipschitz constant."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import ClassVar, NamedTuple

from scipy.optimize import brentq

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.proximal.arguments import Schedule, check_range, check_schedule, scheduled
from cvxvi.proximal.distance import DEFAULT_MU
from cvxvi.proximal.extragradient import Extragradient
from cvxvi.proximal.extrapolation import Extrapolation
from cvxvi.proximal.method import STEP_SETTINGS, Algorithm, with_smaller_steps
from cvxvi.proximal.vi import VI
from cvxvi.tolerances import TINY


@dataclass(frozen=True)
class LineSearchSettings:
    """The numbers of the adaptive step, of the search for λ, and of the projection onto the cut."""

    # One iteration multiplies c by at least this, so that one poor search does not stall the run.
    min_change: float = 0.01
    # The largest c times F's local slope. Beyond it, if F is skew-symmetric, the separating hyperplane nearly
    # passes through x.
    max_step_times_slope: float = 3.0
    # Below this λ, z equals x to rounding.
    min_lambda: float = 1e-12
    # A search may fail by rounding if its margin is below this share of the terms that it compares.
    negligible_margin: float = 1e-8
    # Below this λ each trial at least halves it, so that the search ends even if β is near 1.
    halving_lambda: float = 1e-3
    # An inexact projection may pass the cut by this share of ‖u - x‖²/t, which keeps half the exact gain.
    overshoot: float = 0.25
    # It may also stop short of the cut by this share of the cut's value at x.
    shortfall: float = 0.2
    # The cut's multiplier t grows by this factor until it is bracketed, through twelve decades at most.
    growth: float = 4
    max_growths: int = 20
    # The relative tolerances on t of the exact projection, and of the inexact one.
    exact_tolerance: float = 1e-13
    inexact_tolerance: float = 1e-2


_SETTINGS = LineSearchSettings()


class _UnreliablePhi(Exception):
    """φ's formula gives NaN or noise at the iterates, as it can on the boundary of its domain."""


class _Separation(NamedTuple):
    """Step 2's point z = x + λ(y - x), F(z), and the value ⟨F(z), z - y⟩ + φ(z) - φ(y)."""

    lam: float
    z: Array
    Fz: Array
    value: float


class _Move(NamedTuple):
    """One iteration with the step c. `next_c` and `multiplier` are the next iteration's first guesses."""

    c: float
    y: Array
    x_next: Array
    next_c: float
    multiplier: float


@dataclass(frozen=True)
class LineSearch(Algorithm):
    """Algorithm 3.1, which converges for a monotone F that is only continuous.

    It takes y = prox(x, F(x), c), and tries z = x + λ(y - x) for λ = β, β², ... until

        ⟨F(z), y - z⟩ + φ(y) - φ(z) + D(y, x)/(2c) <= 0.

    Then it projects x onto the cut {u in C: ⟨F(z), u - z⟩ + φ(u) - φ(z) <= 0}, which holds every solution.
    If φ's formula fails at the iterates, as it can on the boundary of its domain, Algorithm 2.4 takes over.

    Args:
        step: The step c, as a number or a function of the iteration k. None adapts it.
        mu: The weight μ of the entropy term in D, below 1. With 0, the backend needs no exponential cone.
        beta: The factor β of the search, in (0, 1).
        gamma: The relaxation of the paper's Step 3, in (0, 2), as a number or a function of k.
        projection: "cut" is the projection above. "paper" is Step 3 as printed: a step along a subgradient,
            then a projection onto C. That is slow when the solution lies on a boundary or a kink.

    Returns:
        A method to pass to `Problem.solve`.

    Example:
        >>> x = cp.Variable(nonneg=True)
        >>> problem = cvxvi.Problem(cp.sqrt(x) - 2)
        >>> result = problem.solve(cvxvi.LineSearch(), accelerate=False)
        >>> result.status, round(float(x.value), 4)
        ('optimal', 4.0)
    """

    step: Schedule | None = None
    mu: float = DEFAULT_MU
    beta: float = 0.5
    gamma: Schedule = 1.0
    projection: str = "cut"

    # y lands on the solution's face, which x only approaches.
    may_end_on_trial_point: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range("mu", self.mu, 1.0, allows_zero=True)
        check_range("beta", self.beta, 1.0)
        check_schedule("step", self.step)
        if not callable(self.gamma):
            check_range("gamma", self.gamma, 2.0)
        if self.projection not in ("cut", "paper"):
            raise ValueError(f'projection must be "cut" or "paper", but is {self.projection!r}.')

    @property
    def is_adaptive(self) -> bool:
        return self.step is None

    def __call__(self, vi: VI, x: Array, extrapolation: Extrapolation | None = None) -> Iterator[Array]:
        c = STEP_SETTINGS.first
        multiplier = 0.0
        for k in itertools.count(vi.first_iteration):
            if self.step is not None:
                c = scheduled("step", self.step, k)
            try:
                move = with_smaller_steps(partial(self._iteration, vi, x, vi.F(x), k, multiplier), c)
            except _UnreliablePhi:
                break
            yield move.x_next
            multiplier = move.multiplier
            if extrapolation is None:
                x, c = move.x_next, move.next_c
            else:
                x, c = extrapolation.next_start(x, move.y, move.x_next, move.c, move.next_c)
        # Algorithm 2.4 reads no value of φ.
        vi.method_name = "extragradient"
        yield from Extragradient(mu=min(self.mu, DEFAULT_MU))(vi, x, extrapolation)

    def _iteration(self, vi: VI, x: Array, Fx: Array, k: int, multiplier: float, c: float) -> _Move:
        y = vi.prox(x, Fx, c, self.mu)  # Step 1, (3.1)
        separation = self._search(vi, x, y, vi.distance(y, x, self.mu) / (2 * c))  # Step 2
        if separation is None:  # y equals x to rounding.
            x_next, next_c = y, c
        else:
            next_c = self._next_step(c, x, Fx, separation, vi.metric)
            if self.projection == "cut":  # Step 3
                guess = multiplier or separation.lam * c
                x_next, multiplier = _project_on_cut(vi, x, separation, guess, is_exact=not self.is_adaptive)
            else:
                x_next = _step_3_as_printed(vi, x, separation, scheduled("gamma", self.gamma, k, 2.0))
        vi.F(x_next)  # This rejects a step that ends on a pole.
        return _Move(c, y, x_next, next_c, multiplier)

    def _search(self, vi: VI, x: Array, y: Array, margin: float) -> _Separation | None:
        """The first λ = βⁿ that passes (3.2), with y - z in place of its y - x."""
        lam = self.beta
        phi_y = vi.phi(y)
        while margin > 0 and lam > _SETTINGS.min_lambda:
            z = x + lam * (y - x)
            try:
                Fz = vi.F(z)
                value = float(Fz @ (z - y)) + vi.phi(z) - phi_y
            except StepRejected:
                value = math.nan
            if value >= margin:
                return _Separation(lam, z, Fz, value)
            lam *= self.beta if lam > _SETTINGS.halving_lambda else min(self.beta, 0.5)
        # With exact values the search ends, so only rounding error can excuse its failure.
        term_sizes = abs(phi_y) + abs(vi.F(x)) @ abs(y)
        if not math.isfinite(phi_y) or margin > _SETTINGS.negligible_margin * term_sizes:
            raise _UnreliablePhi
        return None

    def _next_step(self, c: float, x: Array, Fx: Array, separation: _Separation, metric: Array) -> float:
        """Longer after a search that passed at once, and shorter after a long one."""
        if separation.lam == self.beta:
            by_search = c * STEP_SETTINGS.max_change
        else:
            by_search = c * max(separation.lam / self.beta, _SETTINGS.min_change)
        # If F is a rotation the search passes at any c, so F's local slope limits the step too.
        change_in_F = (separation.Fz - Fx) ** 2 @ (1 / metric)
        change_in_x = (separation.z - x) ** 2 @ metric
        slope = math.sqrt(change_in_F / max(change_in_x, TINY))
        by_slope = max(_SETTINGS.max_step_times_slope / max(slope, TINY), c / STEP_SETTINGS.max_change)
        return min(by_search, by_slope, STEP_SETTINGS.largest)


def _step_3_as_printed(vi: VI, x: Array, separation: _Separation, gamma: float) -> Array:
    """The projection onto C of x - δg, where g is F(z) plus a subgradient of φ at z."""
    lam, z, Fz, value = separation
    g = Fz + vi.subgradient(z)
    if not g.any():
        return z
    delta = gamma * lam * value / ((1 - lam) * (g @ (g / vi.metric)))
    return vi.projected_step(x, g, delta, includes_phi=False)


def _project_on_cut(
    vi: VI, x: Array, separation: _Separation, t: float, is_exact: bool
) -> tuple[Array, float]:
    """Project x onto {u in C: h(u) <= 0}, where h(u) = ⟨F(z), u - z⟩ + φ(u) - φ(z). Return t as well.

    Near a solution that set is too thin for a conic solver. So this searches for the multiplier t of
    h(u) <= 0, from the guess given. For each t the minimiser u(t) of ½‖u - x‖² + t h(u) is a Euclidean prox,
    and h(u(t)) falls as t grows. The squared distance to any solution falls by ‖u - x‖² + 2t h(u), so
    an h(u) near zero is enough.
    """
    z, Fz = separation.z, separation.Fz
    phi_z = vi.phi(z)

    def h(u: Array) -> float:
        return float(Fz @ (u - z)) + vi.phi(u) - phi_z

    # Only the last minimiser is kept, so that the one returned is the one whose multipliers `vi` holds.
    @lru_cache(maxsize=1)
    def minimiser(t: float) -> Array:
        return vi.projected_step(x, Fz, t, includes_phi=True)

    @cache
    def violation(t: float) -> float:
        if t == 0:
            return h(x)
        u = minimiser(t)
        value = h(u)
        if not math.isfinite(value):
            raise _UnreliablePhi
        least = -_SETTINGS.overshoot * (vi.metric @ (u - x) ** 2) / t
        is_near_enough = least <= value <= _SETTINGS.shortfall * violation(0)
        return 0.0 if is_near_enough and not is_exact else value

    if not violation(0) > 0:  # x lies on the cut to rounding.
        return minimiser(t), t
    low = 0.0
    for _ in range(_SETTINGS.max_growths):
        if violation(t) <= 0:
            tolerance = _SETTINGS.exact_tolerance if is_exact else _SETTINGS.inexact_tolerance
            t = brentq(violation, low, t, xtol=TINY, rtol=tolerance, disp=False) or t
            break
        low = t
        t *= _SETTINGS.growth
    return minimiser(t), t
