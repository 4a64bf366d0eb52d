"""The picture of a run."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cvxvi.result import Result

_LEAST = 1e-17  # where a residual of zero is drawn


def plot_history(result: Result) -> Any:
    try:
        import matplotlib.pyplot as plt
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError(
            "result.plot() needs Matplotlib. Install it with: pip install matplotlib"
        ) from error
    figure, (top, bottom) = plt.subplots(2, sharex=True, height_ratios=[2, 1], layout="constrained")
    history = result.history
    marker = "." if len(history) < 80 else ""
    top.set(yscale="log", ylabel="residual", title=f"{result.status}, residual {result.residual:.1e}")
    top.plot(
        [entry.k for entry in history], [max(entry.residual, _LEAST) for entry in history], marker=marker
    )
    if newton := [entry for entry in history if entry.kind == "newton"]:
        label = f"after Newton steps ({result.newton_steps} in all)"
        top.plot(
            [entry.k for entry in newton], [max(entry.residual, _LEAST) for entry in newton], "o", label=label
        )
        top.legend()
    if steps := [entry for entry in history if entry.step]:
        sizes = [entry.step for entry in steps]
        bottom.semilogy([entry.k for entry in steps], sizes, marker=marker)
        bottom.set_ylim(min(sizes) / 10, max(sizes) * 10)
    else:
        bottom.text(
            0.5, 0.5, "no proximal step was needed", ha="center", va="center", transform=bottom.transAxes
        )
        bottom.set_yticks([])
    bottom.set(xlabel="iteration", ylabel="step c")
    bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
