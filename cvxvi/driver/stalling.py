"""Decides whether a run is getting nowhere, and says why."""

from __future__ import annotations

from dataclasses import dataclass

from cvxvi.driver.run import INACCURATE, Run
from cvxvi.driver.state import Ending, Reason, State
from cvxvi.kkt.system import Point


@dataclass(frozen=True)
class StallSettings:
    """When a run is given up. A size is the largest entry of w in the data's scaling.

    Attributes:
        gain: A residual below this share of the last one is progress.
        patience: The iterations without progress that are allowed, beyond as many as it took to get there.
        newton_patience: The iterations after which Newton steps that gain nothing end a nearly solved run.
        most_unmoved: The iterations that may leave x as it is. An adaptive step grows a millionfold in them.
        running_off: Iterates of this size are worth a search for a certificate.
        overflowing: Where F is not finite at this size, it has overflowed.
        diverged: This size is beyond any solution that could be checked, and short of overflow.
    """

    gain: float = 0.95
    patience: int = 200
    newton_patience: int = 10
    most_unmoved: int = 20
    running_off: float = 1e3
    overflowing: float = 1e8
    diverged: float = 1e60


SETTINGS = StallSettings()


def failure_of_method(run: Run, state: State) -> str:
    """Why the method should take no more iterations. Empty if it may."""
    assert state.method is not None
    if not _scaled_size(run, state.method.point) < SETTINGS.diverged:
        return "the iterates diverged"
    if state.residual < SETTINGS.gain * state.last_gain[0]:
        state.last_gain = (state.residual, state.iterations)
    residual, gained_at = state.last_gain
    is_idle = residual < INACCURATE and state.iterations > 2 * gained_at + SETTINGS.patience
    return "progress stalled" if is_idle or state.method.unmoved > SETTINGS.most_unmoved else ""


def end_if_stalled(run: Run, state: State) -> None:
    """End the run if the method has failed, or if Newton steps can add no digit to a near solution."""
    if state.failure:
        state.ending = Ending(Reason.FAILED, state.failure)
    elif run.options.uses_newton and state.residual < INACCURATE and not state.newton_gained:
        if state.iterations > SETTINGS.newton_patience:
            state.ending = Ending(Reason.FAILED, "progress stalled")


def is_running_off(run: Run, state: State) -> bool:
    return state.method is not None and _scaled_size(run, state.method.point) > SETTINGS.running_off


def may_have_overflowed(run: Run, point: Point) -> bool:
    return _scaled_size(run, point) > SETTINGS.overflowing


def _scaled_size(run: Run, point: Point) -> float:
    return float(abs(point.w / run.data_scale.columns).max())
