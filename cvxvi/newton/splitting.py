"""Douglas-Rachford splitting, for cones on which an interior-point step is too costly.

A solution has 0 ∈ r(w) + N(w), where r is the KKT residual and N the normal cone of W. For a positive
diagonal R, one iteration treats the two parts in turn (Lions and Mercier, 1979):

    w = Π(v),    r(y) + R (y - (2w - v)) = 0,    v ← v + α (y - w).

So it needs one projection, and one solve with K + R, whose factors serve many iterations. It forms no
derivative of a projection. It converges if K is monotone, and Anderson extrapolation speeds it up.

The iterations come in rounds. After each, r is linearised anew and the variables are scaled anew. Semismooth
steps then try to finish, as far as they cost no more than the iterations did.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.kkt import scaling
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg.anderson import Anderson
from cvxvi.newton import josephy
from cvxvi.newton.search import Search
from cvxvi.tolerances import ROUNDING, TINY


@dataclass(frozen=True)
class SplittingSettings:
    """The error is `scaling.residual_norm`. R is the metric, times the weight below on some coordinates."""

    step_length: float = 1.5  # α. Any value in (0, 2) converges
    memory: int = 10  # of the Anderson extrapolation
    # On a coordinate without bounds. It is small, so that the linear solve nearly meets that equation.
    unbounded_weight: float = 1e-4

    round_length: int = 25  # iterations, which together cost more than the new factors that follow them
    # After so many rounds, the run ends unless their second half has divided the error by `min_gain`.
    # A sublinear rate, as on a problem with no solution, gains a factor of 2 at most.
    min_rounds: int = 16
    min_gain: float = 3.0
    brief_iterations: int = 125  # they cost about a third of a gap program with sparse factors

    newton_below: float = 1e-2  # the error from which semismooth steps may converge
    newton_cost: float = 10.0  # a sparse semismooth step takes about as long as this many iterations
    costly_newton_step: float = 100.0  # in iterations. A semidefinite cone of order 20 costs about this much
    near: float = 1e-4  # the error up to which another method's answer is worth finishing
    check_below: float = 1e-7  # the error from which the status check may pass
    final_share: float = 1e-2  # of the tolerance. A smaller residual needs no further round

    # A Jacobian with more entries, and more in each row, is costly to factor. A diagonal is tried first.
    many_entries: int = 50_000
    many_entries_per_row: int = 30
    # That diagonal is this share of the Jacobian's norm, which this many power iterations estimate.
    diagonal_share: float = 0.75
    power_iterations: int = 4


SETTINGS = SplittingSettings()


def _newton_step_cost(system: System) -> float:
    """The time of a semismooth step, in iterations. The dense derivative of a semidefinite cone dominates."""
    return SETTINGS.newton_cost + sum(cones.dense_entries() for cones in system.cones) / system.size


def has_costly_cones(system: System) -> bool:
    """Whether a few Newton steps would take longer than a typical run of the splitting."""
    return _newton_step_cost(system) > SETTINGS.costly_newton_step


def run(search: Search, point: Point, scale: Scale, max_iterations: float = np.inf) -> None:
    """Iterate from the point, and offer the points that come close to `search`."""
    system = search.system
    K = system.linearize(point.w)
    if is_costly_to_factor(K.J):
        _run_rounds(search, _Splitting(system, point, scale, factors_J=False), np.inf)
    if not search.is_finished and K.J.product is None:
        _run_rounds(search, _Splitting(system, point, scale, factors_J=True), max_iterations)


def run_briefly(search: Search, point: Point, scale: Scale) -> None:
    """Iterate only for as long as that is clearly cheaper than a gap program."""
    run(search, point, scale, SETTINGS.brief_iterations)


def resume(search: Search, point: Point, scale: Scale) -> None:
    """Iterate from where other steps have ended, if that is near a solution.

    Without strict complementarity, semismooth steps may fail from any distance. The splitting does not.
    """
    system = search.system
    last = search.last_point
    if last is None or search.has_diverged:
        return
    # In a point's own scaling, a point far out along a ray would look near.
    if scaling.residual_norm(system, last, search.data_scale.admissible(system)) < SETTINGS.near:
        run(search, last, scaling.from_point(system, last, scale))


def is_costly_to_factor(J: Jacobian) -> bool:
    """Whether the Jacobian is large and dense, or known only by its products."""
    most_entries = max(SETTINGS.many_entries, SETTINGS.many_entries_per_row * J.shape[0])
    return J.product is not None or mx.entries(J.matrix).size > most_entries


def _run_rounds(search: Search, splitting: _Splitting, max_iterations: float) -> None:
    system = search.system
    errors: list[float] = []  # after each round
    iterations = 0
    last_newton = 0
    while iterations < max_iterations and search.clock.seconds_left > 0:
        if not splitting.run_round(search.clock):
            return
        iterations += SETTINGS.round_length
        point = search.last_point = splitting.point
        error = scaling.residual_norm(system, point, splitting.scale)
        errors.append(error)
        search.report("splitting", error)
        has_stalled = _has_stalled(errors)
        if error < SETTINGS.check_below or has_stalled:
            had_passed = search.is_finished
            search.consider(point, splitting.scale)
            # One more round is run after a point has passed, since it adds digits cheaply.
            if had_passed or search.residual <= SETTINGS.final_share * search.tol or search.has_diverged:
                return
        if error < SETTINGS.newton_below and iterations - last_newton >= 2 * _newton_step_cost(system):
            last_newton = iterations
            josephy.finish(search, point, splitting.scale)
            if search.is_finished:
                return
        if has_stalled:
            return
        splitting.rescale()


def _has_stalled(errors: list[float]) -> bool:
    """Whether the error has reached rounding, or the second half of the rounds has gained too little."""
    half = len(errors) // 2
    if half and errors[-2] < ROUNDING:
        return True
    return len(errors) >= SETTINGS.min_rounds and SETTINGS.min_gain * min(errors[half:]) > errors[half - 1]


class _Splitting:
    """The state of the iteration.

    If `factors_J` is false, a diagonal D stands for J in the linear solve, and J - D multiplies the previous
    y. That needs only products with J, but converges only if J is well conditioned or nearly symmetric.

    Attributes:
        point: Where r is linearised. After a round it is the last w, or the end of a damped step towards it.
    """

    def __init__(self, system: System, point: Point, scale: Scale, factors_J: bool) -> None:
        self.point = point
        self.scale = scale.admissible(system)
        self._system = system
        self._factors_J = factors_J
        is_unbounded = np.isinf(system.lower) & np.isinf(system.upper) & ~system.in_cones
        self._weights = np.where(is_unbounded, SETTINGS.unbounded_weight, 1.0)
        self._linear = LinearSolver()
        # The last w, and the slack R (w - v) that is complementary to it.
        self._w = point.w
        self._slack = np.where(is_unbounded, 0.0, point.kkt_residual)
        self._factor()

    def _factor(self) -> None:
        """Factor K + R at the point, and start the iteration again from the last w and its slack."""
        system = self._system
        n = system.n
        K = self._K = system.linearize(self.point.w)
        self._R = self._weights * self.scale.metric
        self._state = self._w - self._slack / self._R
        squared_norm_weights = self._R / self.scale.objective
        if not self._factors_J:
            self._D = _dominating_diagonal(K.J, self.scale.metric[:n])
            K = Linearization(Jacobian(mx.Gather.diagonal(self._D)), K.G, K.kappa, K.cones)
            self._state = np.concatenate([self._state, self._w[:n]])
            squared_norm_weights = np.concatenate([squared_norm_weights, self._D / self.scale.objective[:n]])
        self._norm_weights = np.sqrt(squared_norm_weights)
        self._solve = self._linear.factor(K, self._R, system.lower < system.upper, self.scale, accuracy=1.0)

    def _step(self, state: Array) -> Array:
        """The change that one iteration makes. The state is v and, unless J is factored, the last y's x."""
        system = self._system
        n = system.n
        v = state[: system.size]
        self._w = system.project(v, self.scale.columns)
        self._slack = self._R * (self._w - v)
        # Solve for y - point, which keeps the solve's error small near a solution.
        rhs = self._R * (self._w - self.point.w) + self._slack - self.point.kkt_residual
        if self._factors_J:
            return SETTINGS.step_length * (self.point.w + self._solve(rhs) - self._w)
        last_x = state[system.size :]
        x_change = last_x - self.point.x
        rhs[:n] -= self._K.J @ x_change - self._D * x_change
        y = self.point.w + self._solve(rhs)
        return np.concatenate([SETTINGS.step_length * (y - self._w), y[:n] - last_x])

    def run_round(self, clock: Clock) -> bool:
        """Iterate, and then move the point towards the last w. Return whether that was possible."""
        anderson = Anderson(SETTINGS.memory)
        last_norm = np.inf
        plain_state = None  # the result of the last iteration, if it was then extrapolated
        for _ in range(SETTINGS.round_length):
            if clock.seconds_left <= 0:
                break
            step = self._step(self._state)
            weighted_step = self._norm_weights * step
            norm = float(np.linalg.norm(weighted_step))
            # The steps of the plain iteration never grow. An extrapolation after which they do is undone.
            if plain_state is not None and not norm <= last_norm:
                self._state = plain_state
                plain_state = None
                anderson.reset()
                continue
            if not np.isfinite(norm):
                return False
            last_norm = norm
            image = self._state + step
            self._state = anderson.extrapolate(image, weighted_step)
            plain_state = None if self._state is image else image
        moved = josephy.step_towards(self._system, self._K, self.point, self._w, self.scale)
        if moved is None:
            return False
        self.point = moved.point
        return True

    def rescale(self) -> None:
        """Scale the variables for the new point."""
        self.scale = scaling.from_point(self._system, self.point, self.scale).admissible(self._system)
        self._factor()


def _dominating_diagonal(J: Jacobian, metric: Array) -> Array:
    """A multiple of the metric that is about as large as J."""
    root = np.sqrt(metric)
    vector = np.random.default_rng(0).normal(size=len(metric))
    for _ in range(SETTINGS.power_iterations):
        vector /= np.linalg.norm(vector) + TINY
        vector = J @ (vector / root) / root
    return SETTINGS.diagonal_share * np.linalg.norm(vector) * metric
