"""Where a run stands. The stages read this and write to it."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point
from cvxvi.newton.candidate import Candidate
from cvxvi.proximal.steps import Step


class Reason(enum.Enum):
    """Why a run ended, other than by a point that passes."""

    INFEASIBLE = enum.auto()  # C is proved empty
    UNBOUNDED = enum.auto()  # a ray proves that there is no solution
    ITERATION_LIMIT = enum.auto()
    TIME_LIMIT = enum.auto()
    CALLBACK = enum.auto()
    FAILED = enum.auto()


@dataclass(frozen=True)
class Ending:
    """Why a run ended. `detail` goes into the message, and `certificate` has a weight for each condition."""

    reason: Reason
    detail: str = ""
    certificate: Array | None = None


STOPPED_BY_CALLBACK = Ending(Reason.CALLBACK, "The callback stopped the run")


@dataclass
class MethodState:
    """The proximal method in mid-run."""

    steps: Iterator[Step]  # the iterates to come
    point: Point  # the last iterate
    step_scale: Scale  # the scaling in which the method takes its steps
    # The residual is estimated from the Jacobian and the scaling at a recent iterate, whose x is the third.
    K: Linearization
    scale: Scale
    linearized_at: Array


@dataclass
class Round:
    """Where the run stood at the end of one round of the method, and what that round had changed."""

    x: Array  # the last iterate
    size: float  # the largest entry of its w, in the data's scaling
    residual: float  # the least that the best point has had at the end of a round
    least_merit: float
    distance: float = 0.0  # the scaled distance from the x of the round before
    merit_fall: float = 0.0  # the fall in the logarithm of the least merit
    is_idle: bool = False  # whether the round gained nothing


@dataclass
class State:
    """What a run has found so far."""

    stage: str = ""  # the name of the stage that is running
    best: Candidate | None = None  # It lies in C, or it passes.
    best_record: int = 0  # its position in the history
    ending: Ending | None = None  # None while the run goes on, and after a point has passed
    refusal: str = ""  # the message of the last stage that did not fit in memory

    method: MethodState | None = None
    iterations: int = 0
    round_end: int = 0  # the iteration at which the current round ends
    last_round: Round | None = None
    least_merit: float = math.inf  # of any of the method's iterates
    path_length: float = 0.0  # the sum of the scaled lengths of the current round's moves

    # What the search for a ray has not tried yet: the model's own data, and the drift toward each point.
    has_tried_relaxation: bool = False
    iterate_to_probe: Point | None = None
    newton_point_to_probe: Point | None = None  # where failed Newton steps ended

    @property
    def residual(self) -> float:
        """That of the best point."""
        return math.inf if self.best is None else self.best.residual
