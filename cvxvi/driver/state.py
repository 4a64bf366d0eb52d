"""Where a run stands. The stages read this and write to it."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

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
    """The proximal method in mid-run.

    Attributes:
        steps: The iterates to come.
        point: The last iterate.
        step_scale: The scaling in which the method takes its steps.
        K: The Jacobian of the KKT residual at a recent iterate, for estimates of the residual.
        scale: The scaling at that iterate.
        linearized_at: The x of that iterate.
        last_move: The scaled distance from the iterate before.
    """

    steps: Iterator[Step]
    point: Point
    step_scale: Scale
    K: Linearization
    scale: Scale
    linearized_at: Array
    last_move: float = 0.0


@dataclass(frozen=True)
class Round:
    """What the method had reached at the end of one round of iterations.

    Attributes:
        x: The last iterate.
        size: The largest entry of its w, in the data's scaling.
        distance: The scaled distance from the x of the round before.
        path_length: The sum of the scaled lengths of the round's moves.
        residual: That of the run's best point.
        least_merit: The least 2-norm of the natural residual of any iterate so far.
        merit_fall: How far the logarithm of that fell in this round.
    """

    x: Array
    size: float
    distance: float
    path_length: float
    residual: float
    least_merit: float
    merit_fall: float


@dataclass
class State:
    """What a run has found so far.

    Attributes:
        stage: The name of the stage that is running.
        best: The best point. It lies in C, or it passes.
        best_record: Its position in the history.
        method: The proximal method, once it has begun.
        iterations: Its iterations so far.
        next_review: The iteration at which its current round ends.
        least_merit: The least 2-norm of the natural residual of any of its iterates.
        path_length: The sum of the scaled lengths of its moves in this round.
        unmoved: The number of iterations in a row that have left x as it was.
        rounds: Its finished rounds.
        idle_rounds: How many of the last of them gained nothing.
        failure: Why the method cannot go on. The other stages of its round are still tried.
        newton_diverged: Whether the last Newton steps ended on a point too large to be checked.
        iterate_to_probe: An iterate along which no ray has been sought yet.
        newton_point_to_probe: The same for the point at which failed Newton steps ended.
        has_tried_relaxation: Whether the certificate that depends on the model alone has been sought.
        refusal: The message of the last stage that did not fit in memory.
        ending: Why the run ended, unless it goes on or a point has passed.
    """

    stage: str = ""
    best: Candidate | None = None
    best_record: int = 0
    method: MethodState | None = None
    iterations: int = 0
    next_review: int = 0
    least_merit: float = math.inf
    path_length: float = 0.0
    unmoved: int = 0
    rounds: list[Round] = field(default_factory=list)
    idle_rounds: int = 0
    failure: str = ""
    newton_diverged: bool = False
    iterate_to_probe: Point | None = None
    newton_point_to_probe: Point | None = None
    has_tried_relaxation: bool = False
    refusal: str = ""
    ending: Ending | None = None

    @property
    def residual(self) -> float:
        """That of the best point."""
        return math.inf if self.best is None else self.best.residual
