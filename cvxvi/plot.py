"""Pictures of runs. Matplotlib is optional, so it is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

from cvxvi.tolerances import EPSILON

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from cvxvi.result import Record, Result

_MAX_MARKERS = 80  # A longer history is drawn as a line alone.
_LINE_STYLES = ("-", "--", "-.", ":")  # They keep runs with equal iterates visible.


def plot_history(result: Result) -> Figure:
    """The residual and the step of one run, by iteration."""
    figure, (top, bottom) = _pyplot().subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
    history = result.history
    top.set(yscale="log", ylabel="residual", title=f"{result.status}, residual {result.residual:.1e}")
    top.plot([record.k for record in history], _residuals(history), marker=_marker(history))
    from_newton = [record for record in history if record.kind == "newton"]
    if from_newton:
        label = f"after Newton steps ({result.newton_steps} in all)"
        top.plot([record.k for record in from_newton], _residuals(from_newton), "o", label=label)
        top.legend()
    _plot_steps(bottom, history)
    return figure


def plot_comparison(results: Mapping[str, Result]) -> Figure:
    """The residual of each run against its subproblems, and against time."""
    figure, (left, right) = _pyplot().subplots(1, 2, sharey=True, figsize=(10, 3.6), layout="constrained")
    marker = _marker(max((result.history for result in results.values()), key=len))
    lines = []
    for index, result in enumerate(results.values()):
        history = result.history
        style = _LINE_STYLES[index % len(_LINE_STYLES)] + marker
        lines += left.plot([record.subproblems for record in history], _residuals(history), style)
        right.plot([record.time for record in history], _residuals(history), style)
    left.set(yscale="log", ylabel="residual", xlabel="subproblems")
    left.locator_params(axis="x", integer=True)
    right.set(xlabel="time (s)")
    for line, label in zip(lines, results, strict=True):
        line.set_label(label)
    # Matplotlib would read the text between two dollar signs as a formula.
    labels = [label.replace("$", r"\$") for label in results]
    right.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return figure


def _plot_steps(axes: Axes, history: Sequence[Record]) -> None:
    with_step = [record for record in history if record.step]
    if with_step:
        steps = [record.step for record in with_step]
        axes.semilogy([record.k for record in with_step], steps, marker=_marker(history))
        axes.set_ylim(min(steps) / 10, max(steps) * 10)
    else:
        axes.text(0.5, 0.5, "no proximal step was needed", ha="center", va="center", transform=axes.transAxes)
        axes.set_yticks([])
    axes.set(xlabel="iteration", ylabel="step c")
    axes.locator_params(axis="x", integer=True)


def _residuals(history: Sequence[Record]) -> list[float]:
    """A logarithmic axis has no zero, so a residual of zero is drawn just below rounding."""
    return [max(record.residual, EPSILON / 10) for record in history]


def _marker(history: Sequence[Record]) -> str:
    return "." if len(history) < _MAX_MARKERS else ""


def _pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("plot() needs Matplotlib. Install it with: pip install matplotlib") from error
    return matplotlib.pyplot
