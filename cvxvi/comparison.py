"""One problem, solved in several ways from the same start."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from cvxvi.adapter.text import show
from cvxvi.batches.scenarios import ResultLinker, failed_result
from cvxvi.errors import ModelError, SolverError
from cvxvi.plot import plot_comparison
from cvxvi.problem import Problem
from cvxvi.result import Result
from cvxvi.sweeps import check_solve_args
from cvxvi.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RUN_TITLES = [
    "run",
    "status",
    "residual",
    "iterations",
    "subproblems",
    "f_evals",
    "newton_steps",
    "time (s)",
]
_BACKEND_TITLES = ["backend", "calls", "failures", "its iterations", "its time (s)", "refinement_steps"]


class Comparison(Mapping[Any, Result]):
    """The `Result` of each run, by its label. It prints as a table."""

    def __init__(self, results: Mapping[Any, Result]) -> None:
        self._results = dict(results)

    def __getitem__(self, label: object) -> Result:
        return self._results[label]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def plot(self) -> Figure:
        """Draw each run's residual against its subproblems, and against time.

        Returns:
            A Matplotlib figure with those two panels.
        """
        return plot_comparison({str(label): result for label, result in self.items()})

    def _table(self) -> Table:
        has_backend = any(result.backend is not None for result in self.values())
        header = [*_RUN_TITLES, *_BACKEND_TITLES] if has_backend else _RUN_TITLES
        rows = []
        for label, result in self.items():
            cells = [str(label), *_run_cells(result), *_backend_cells(result)]
            rows.append(cells[: len(header)])
        failures = [
            f"{label}: {result.message}" for label, result in self.items() if result.error is not None
        ]
        return Table(header, rows, left=(0, 1, len(_RUN_TITLES)), note="\n".join(failures))


def _run_cells(result: Result) -> list[str]:
    counts = result.iterations, result.subproblems, result.f_evals, result.newton_steps
    return [result.status, f"{result.residual:.1e}", *map(str, counts), f"{result.solve_time:.3f}"]


def _backend_cells(result: Result) -> list[str]:
    backend = result.backend
    if backend is None:
        return [""] * len(_BACKEND_TITLES)
    counts = backend.calls, backend.failures, backend.iterations
    return [backend.name, *map(str, counts), f"{backend.solve_time:.3f}", str(backend.refinement_steps)]


def compare(problem: Problem, runs: Mapping[Any, Mapping[str, Any]], **solve_args: Any) -> Comparison:
    """Solve one problem with several methods, backends or settings.

    Every run starts from `x0`, or else from the default start, and compiles the problem afresh. So none
    gains from another, or from an earlier solve. The problem and its variables are left as they were.

    Args:
        problem: The problem.
        runs: Maps each label to that run's own arguments of `solve`.
        **solve_args: Arguments for every run, unless it has its own. With `warm_start=True`, the start is
            the variables' current values.

    Returns:
        A mapping from label to `Result`, which prints as a table and has `plot()`. A run that fails has the
        status "solver_error", and its exception as `error`.

    Raises:
        ValueError: If an argument is malformed. No run is made.

    Example:
        >>> x = cp.Variable(2, nonneg=True)
        >>> problem = cvxvi.Problem([x[0] + x[1] - 3, x[1] - x[0] - 1])
        >>> methods = {"2.4": {"method": "extragradient"}, "3.1": {"method": "linesearch"}}
        >>> runs = cvxvi.compare(problem, methods, accelerate=False)
        >>> runs["3.1"].status, runs["3.1"][x].round(4), x.value
        ('optimal', array([1., 2.]), None)
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"compare needs a cvxvi.Problem, but got {show(problem)}.")
    if not isinstance(runs, Mapping) or not runs:
        raise ModelError(
            f'runs must map labels to arguments, as {{"SCS": {{"solver": "SCS"}}}}, but is {show(runs)}.'
        )
    arguments = {label: _arguments_of(problem, label, own, solve_args) for label, own in runs.items()}
    return Comparison({label: _solve_afresh(problem, own) for label, own in arguments.items()})


def _arguments_of(problem: Problem, label: object, own: object, shared: Mapping[str, Any]) -> dict[str, Any]:
    """All the arguments of one run, checked."""
    if not isinstance(own, Mapping):
        raise ModelError(
            f'The run {label!r} must be a dict of arguments of solve, such as {{"method": ...}} or '
            f'{{"solver": ...}}, but is {show(own)}.'
        )
    arguments = {"warm_start": False, **shared, **own}
    try:
        check_solve_args(problem, arguments)
    except SolverError:  # A backend that is absent or unsuitable fails only its own run.
        pass
    except (TypeError, ValueError) as error:
        raise type(error)(f"In the run {label!r}: {error}") from None
    return arguments


def _solve_afresh(problem: Problem, arguments: Mapping[str, Any]) -> Result:
    # A copy shares the variables and constraints, but not the compiled model or what solves have cached.
    fresh = copy.copy(problem)
    fresh._last = None
    snapshot = problem._snapshot()
    try:
        return fresh.solve(**arguments)
    except Exception as error:
        return ResultLinker(fresh).link(failed_result(fresh, error), {})
    finally:
        problem._restore(snapshot)
