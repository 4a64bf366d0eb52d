"""What a solve gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.text import show
from cvxvi.listing.conditions import Conditions
from cvxvi.listing.outline import Outline
from cvxvi.listing.report import Report
from cvxvi.listing.values import DualPositions, SolvedValues
from cvxvi.plot import plot_history
from cvxvi.tables import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Iterate:
    """What a callback receives.

    Attributes:
        k: The iterate's position in the history. The start is 0.
        x: The entries of the problem's `variables()`, one variable after another and each by columns.
        residual: The residual of x once its nearly active bounds are made exact.
        step: The step c that led to x, or 0 for the start and for the point of some Newton steps.
    """

    k: int
    x: np.ndarray
    residual: float
    step: float


@dataclass(frozen=True)
class Record:
    """One iterate in the history. `k`, `residual` and `step` are as in `Iterate`.

    Attributes:
        kind: "start", "newton", or the name of the method.
        time: The seconds since the solve began.
        subproblems: The proximal subproblems solved so far.
    """

    k: int
    residual: float
    step: float
    kind: str
    time: float
    subproblems: int = 0


@dataclass
class BackendStatistics:
    """What a backend did in one solve.

    Attributes:
        name: CVXPY's name for the solver.
        calls: Its calls. A subproblem takes several if the first answer is poor.
        failures: The calls that it did not report as solved, accurately or not.
        iterations: Its own iterations, in all calls.
        solve_time: The seconds that it took, without CVXPY's compilation.
        refinement_steps: The Newton steps spent on its answers.
    """

    name: str
    calls: int = 0
    failures: int = 0
    iterations: int = 0
    solve_time: float = 0.0
    refinement_steps: int = 0

    def __str__(self) -> str:
        return (
            f"{self.name}: {self.calls} calls, {self.failures} failures, {self.iterations} iterations, "
            f"{self.solve_time:.3g} s, {self.refinement_steps} refinement steps"
        )


@dataclass(repr=False, eq=False)
class Result:
    """The outcome of one solve. Later solves and changes of Parameters leave it as it is.

    `result[e]` is the value of an expression, and `result[constraint]` is a dual. `result.report()` lists
    every entry. A result pickles, even if its problem does not.

    Attributes:
        status: One of CVXPY's status strings, such as "optimal".
        message: The reason for the status.
        residual: The largest error in an optimality condition at the returned point, relative to that
            condition's terms. It is infinite if there is no point.
        iterations: The iterations of the method, such as Algorithm 2.4 or 3.1.
        newton_steps: The linear systems or linearised problems solved by Newton steps on the model.
        subproblems: The proximal subproblems solved.
        f_evals: The evaluations of F.
        solve_time: The seconds that the solve took, compilation included.
        history: A record with `k`, `residual`, `step`, `kind`, `time` and `subproblems` for each iterate.
        error: The exception of a run that failed in a sweep or a comparison, and otherwise None.
        backend: What the backend did, or None if no subproblem went to one.

    Example:
        >>> x, cap = cp.Variable(2), cp.Parameter(value=1.0)
        >>> limit = cp.sum(x) <= cap
        >>> result = cvxvi.Problem(x - np.array([2, 3]), constraints=[limit]).solve()
        >>> print(result.status, result[x].round(6) + 0.0, result[limit].round(6))
        optimal [0. 1.] 2.0
    """

    status: str
    message: str
    residual: float = np.inf
    iterations: int = 0
    newton_steps: int = 0
    subproblems: int = 0
    f_evals: int = 0
    solve_time: float = 0.0
    history: list[Record] = field(default_factory=list)
    error: BaseException | None = None
    backend: BackendStatistics | None = None
    # These three are described in `SolvedValues`.
    _values: dict[int, Any] = field(default_factory=dict)
    _parameters: dict[int, Any] = field(default_factory=dict)
    _duals: DualPositions = field(default_factory=dict)
    # The report is made from the next two. A pickled result has the report itself, and not the outline.
    _conditions: Conditions | None = None
    _outline: Outline | None = None
    _report: Report | None = None

    def __getitem__(self, key: cp.Expression | cp.Constraint) -> Any:
        """The value of an expression, or the dual of a constraint, at the values of this solve.

        Args:
            key: A constraint of the problem, or any expression of its variables, dual variables and
                Parameters. It need not be convex, or part of the model.

        Returns:
            A new array of the key's shape. A cone whose `dual_value` is a list gives a list. If the solve
            gave no point, whatever reads a variable or a dual gives None.

        Raises:
            KeyError: If the key reads something that is not the problem's.

        Example:
            >>> x, price = cp.Variable(), cp.Parameter(value=6.0)
            >>> result = cvxvi.Problem(2 * x - price).solve()
            >>> price.value = 100.0
            >>> print(result[price * x - x**2].round(6))
            9.0
        """
        if isinstance(key, cp.Constraint):
            return self._solved_values().dual_of(key)
        if isinstance(key, cp.Expression):
            return self._solved_values().value_of(key)
        raise KeyError(f"A result takes a CVXPY expression or constraint, but got {show(key)}.")

    def report(self) -> Report:
        """The listing of the solve: a row for each entry of each variable, and then of each constraint.

        A row has `name`, `index`, `lower`, `value`, `upper`, `marginal` and `error`.

        For a variable, the limits are its tightest bounds. The marginal is F + ∂phi + the constraints'
        gradients times their duals: the multiplier of an active bound, positive at a lower one.

        For a comparison, the value is the side that reads variables, and the other side is the limit. If both
        read variables, the value is the left of `<=` or `==`. The marginal is the dual.

        The error is the entry's part in the `residual`. A number that does not apply is NaN.

        Returns:
            A `Report`. It prints as a table, can be looped over and indexed, and has `to_pandas()`.

        Example:
            >>> x = cp.Variable(2, name="x", nonneg=True)
            >>> budget = (cp.sum(x) <= 1).set_label("budget")
            >>> report = cvxvi.Problem(x - np.array([1, 4]), constraints=[budget]).solve().report()
            >>> for row in report:
            ...     print(row.name, row.index, round(row.value, 6), row.upper, round(row.marginal, 6))
            x (0,) 0.0 inf 2.0
            x (1,) 1.0 inf 0.0
            budget () 1.0 1.0 3.0
        """
        if self._outline is None:
            return Report([]) if self._report is None else self._report
        conditions = {} if self._conditions is None else self._conditions.by_id
        with np.errstate(all="ignore"):
            return self._outline.report(self._solved_values(), conditions)

    def plot(self) -> Figure:
        """Draw the residual and the step of each iterate. It needs Matplotlib.

        Returns:
            The figure, whose two axes hold the residuals and the steps.

        Example:
            >>> x = cp.Variable(2)
            >>> figure = cvxvi.Problem(x - 1).solve(accelerate=False).plot()
            >>> figure.axes[0].get_ylabel()
            'residual'
        """
        return plot_history(self)

    def __getstate__(self) -> dict[str, Any]:
        """The outline holds the model's expressions, which may not pickle."""
        if self._outline is None:
            return vars(self)
        return vars(self) | {"_report": self.report(), "_outline": None, "_conditions": None}

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, residual={self.residual:.1e}, iterations={self.iterations}, "
            f"newton_steps={self.newton_steps}, solve_time={self.solve_time:.3g})"
        )

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _solved_values(self) -> SolvedValues:
        return SolvedValues(self._values, self._parameters, self._duals)

    def _table(self) -> Table:
        rows = [
            ("status", self.status),
            ("message", self.message),
            ("residual", f"{self.residual:.1e}"),
            ("iterations", str(self.iterations)),
            ("newton_steps", str(self.newton_steps)),
            ("subproblems", str(self.subproblems)),
            ("f_evals", str(self.f_evals)),
            ("solve_time", f"{self.solve_time:.3g} s"),
        ]
        if self.backend is not None:
            rows.append(("backend", str(self.backend)))
        return Table((), rows, left=(0, 1))
