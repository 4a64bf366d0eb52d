"""What a run is given, and how it measures and compares points."""

from __future__ import annotations

from functools import cached_property

from cvxvi.check import optimality
from cvxvi.clock import Clock
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.feasible_set import FeasibleSet
from cvxvi.driver.monitor import Monitor
from cvxvi.driver.options import Options
from cvxvi.driver.start import Guess, Start
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point
from cvxvi.model.instance import Instance
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.proximal.prox import Prox

INACCURATE = 1e-4  # a residual below this, but above the tolerance, is called `optimal_inaccurate`
_WORTH_ROUNDING = 1e-6  # with a larger merit and residual, Newton steps find the active set sooner


class Run:
    """The inputs of one solve, and the tools that its stages share.

    Attributes:
        F: The instance's F, which here counts its evaluations and checks the clock.
        system: The instance's KKT system, with that F.
    """

    def __init__(
        self, instance: Instance, options: Options, guess: Guess, cache: SolveCache, clock: Clock
    ) -> None:
        self.instance = instance
        self.options = options
        self.guess = guess
        self.cache = cache
        self.clock = clock
        self.F = Operator(instance.tape, instance.F.lower, instance.F.upper, clock.check)
        self.system = instance.system.with_data(self.F, instance.system.h)
        self.system.share_linearization(instance.system)
        self.feasible_set = FeasibleSet(instance, clock)
        self.start = Start(instance, self.system, guess, self.feasible_set)
        self.prox = Prox(instance, options.backend, cache.subproblems, clock)
        self.monitor = Monitor(options, clock, self.prox)

    @cached_property
    def data_scale(self) -> Scale:
        """The scaling that the model's data suggest."""
        return self.cache.data_scale(self.instance, self.system, self.start.origin)

    def scale_at(self, point: Point) -> Scale:
        """The scaling that suits the point."""
        return scaling.from_point(self.system, point, self.data_scale)

    def is_in_C(self, point: Point) -> bool:
        return self.feasible_set.contains(point.w[: self.system.N])

    def assess(self, point: Point) -> Candidate:
        """Round the point onto its nearly active bounds, and measure its residual."""
        return round_to_candidate(self.system, point, self.scale_at(point), self.data_scale, self.options.tol)

    def assess_quickly(self, point: Point) -> Candidate:
        """As `assess`, but a point far from any solution is neither rounded nor given its own scaling."""
        if self.merit(point) > _WORTH_ROUNDING:
            errors = optimality.errors(self.system, point)
            if errors.residual > max(_WORTH_ROUNDING, self.options.tol):
                return Candidate.of(point, errors, self.data_scale)
        return self.assess(point)

    def merit(self, point: Point) -> float:
        """The largest entry of the natural residual w - Π(w - KKT residual), in the data's scaling."""
        return float(abs(scaling.natural_residual(self.system, point, self._merit_scale)).max())

    def is_improvement(self, new: Candidate, old: Candidate | None) -> bool:
        """Compare by the residual near a solution. Far from one it is close to 1, so the merit decides."""
        if old is None:
            return True
        if min(old.residual, new.residual) < INACCURATE:
            return new.residual <= old.residual
        return self.merit(new.point) < self.merit(old.point)

    @cached_property
    def _merit_scale(self) -> Scale:
        return self.data_scale.admissible(self.system)
