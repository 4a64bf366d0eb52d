"""What a run is given, and where it stands."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

from cvxvi.autodiff.matrices import Array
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
from cvxvi.kkt.system import Linearization, Point
from cvxvi.model.instance import Instance
from cvxvi.newton.candidate import Candidate, round_to_candidate
from cvxvi.proximal.method import Step
from cvxvi.proximal.prox import Prox

_FAR = 1e-6  # from a larger merit, Newton steps are a better guide to the zeros than rounding is
INACCURATE = 1e-4  # the largest residual that is called `optimal_inaccurate`


class Run:
    """The givens of one solve.

    `system` is the instance's, with an F that counts evaluations and minds the clock.
    """

    def __init__(
        self, instance: Instance, options: Options, guess: Guess, memory: SolveCache, clock: Clock
    ) -> None:
        self.instance, self.options, self.guess, self.memory, self.clock = (
            instance,
            options,
            guess,
            memory,
            clock,
        )
        self.F = Operator(instance.tape, instance.F.lower, instance.F.upper, clock.check)
        self.system = replace(instance.system, F=self.F)
        self.system.share_linearization(instance.system)
        self.monitor, self.feasible_set = Monitor(options, clock), FeasibleSet(instance, clock)
        self.start = Start(instance, self.system, guess, self.feasible_set)
        self.prox = Prox(instance, options.backend, memory.subproblems, clock)

    @cached_property
    def data_scale(self) -> Scale:
        """The natural units that the model's data suggest."""
        return self.memory.data_scale(self.instance, self.system, self.start.origin)

    def assess(self, point: Point) -> Candidate:
        scale = scaling.from_point(self.system, point, self.data_scale)
        return round_to_candidate(self.system, point, scale, self.data_scale, self.options.tol)

    def glance(self, point: Point) -> Candidate:
        """As `assess`, but a point far from any solution is taken as it is, in the data's units."""
        if self.merit(point) > _FAR and (residual := optimality.errors(self.system, point).residual) > max(
            _FAR, self.options.tol
        ):
            return Candidate(point, residual, self.data_scale)
        return self.assess(point)

    def merit(self, point: Point) -> float:
        """The natural residual's norm. Far from a solution it ranks points, which the residual cannot."""
        return float(abs(scaling.natural_residual(self.system, point, self._conformed)).max())

    def better(self, old: Candidate | None, new: Candidate) -> Candidate:
        if old is None or min(old.residual, new.residual) < INACCURATE:
            return new if old is None or new.residual <= old.residual else old
        return new if self.merit(new.point) < self.merit(old.point) else old

    @cached_property
    def _conformed(self) -> Scale:
        return self.data_scale.admissible(self.system)


class Reason(enum.Enum):
    """Why a run ended."""

    SOLVED = enum.auto()
    EMPTY = enum.auto()  # with a certificate
    RAY = enum.auto()  # likewise
    LIMIT = enum.auto()
    FAILED = enum.auto()


@dataclass(frozen=True)
class Ending:
    reason: Reason
    detail: str = ""
    certificate: Array | None = None


@dataclass(frozen=True)
class Method:
    """The paper's method in mid-run: its iterates, the last of them, and the units that it steps in."""

    steps: Iterator[Step]
    point: Point
    units: Scale
    K: Linearization  # at a recent iterate, for estimates of the residual
    scale: Scale  # likewise
    linearized_at: Array
    unmoved: int = 0  # iterations in a row that left x as it was


@dataclass(frozen=True)
class State:
    """`best` lies in C, or all but solves the problem."""

    best: Candidate | None = None
    method: Method | None = None
    iterations: int = 0
    attempts: int = 0  # at Newton steps
    newton_is_due: bool = False
    certificate_is_due: bool = False
    has_sought_proof: bool = False  # of the kind that depends on the model alone
    has_doubted: bool = False  # a point that passed has been set against a certificate
    next_review: int = 0  # the iteration after which other things are tried again
    last_point: Point | None = None  # where failed Newton steps ended up
    last_gain: tuple[float, int] = (math.inf, 0)  # the residual and the iteration of the last real gain
    failure: str = ""  # why the method cannot go on
    ending: Ending | None = None

    @property
    def residual(self) -> float:
        return math.inf if self.best is None else self.best.residual
