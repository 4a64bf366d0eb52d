"""What a solve gives back."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

_SLICES = ("index", "special_index", "transpose", "reshape")


@dataclass(frozen=True)
class Iterate:
    """What a callback receives. `x` holds the variables' entries, in the order of F's keys and by columns."""

    k: int
    x: np.ndarray
    residual: float
    step: float


@dataclass(frozen=True)
class Record:
    """One line of history. `step` is the c that led to the iterate, and 0 for the start and Newton points."""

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
    """The outcome of one solve. `result[x]` is a variable's value, and `result[constraint]` its dual.

    Attributes:
        status: One of CVXPY's status strings.
        message: The reason for the status.
        residual: How far the returned point is from the optimality conditions, relative to their terms.
        iterations: Iterations of Algorithm 2.4 or 3.1.
        newton_steps: Linear systems or linearised problems solved for acceleration.
        subproblems: Proximal subproblems solved.
        f_evals: Evaluations of F.
        solve_time: Seconds, compilation included.
        history: A record with `k`, `residual`, `step`, `kind` and `time` for each iterate.
        error: The exception of a scenario that failed in a sweep, and otherwise None.
        backend: What the backend did, or None if no subproblem went to one.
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
    _values: dict[int, Any] = field(default_factory=dict)

    def __getitem__(self, key: cp.Expression | cp.Constraint) -> Any:
        if isinstance(key, cp.Expression) and type(key).__name__ in _SLICES:
            whole = self[key.args[0]]
            return None if whole is None else np.reshape(key.numeric([whole]), key.shape, order="F")
        if not isinstance(key, cp.Variable | cp.Constraint) or key.id not in self._values:
            raise KeyError(f"{key!r} is not a Variable or Constraint object of the problem that was solved.")
        value = self._values[key.id]
        return value.copy() if isinstance(value, np.ndarray) else value

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, residual={self.residual:.1e}, iterations={self.iterations}, "
            f"newton_steps={self.newton_steps}, solve_time={self.solve_time:.3g})"
        )

    def __str__(self) -> str:
        rows = {
            "status": self.status,
            "message": self.message,
            "residual": f"{self.residual:.1e}",
            "iterations": self.iterations,
            "newton_steps": self.newton_steps,
            "subproblems": self.subproblems,
            "f_evals": self.f_evals,
            "solve_time": f"{self.solve_time:.3g} s",
        }
        if self.backend is not None:
            rows["backend"] = self.backend
        return "\n".join(f"{name:<13}{value}" for name, value in rows.items())

    def plot(self) -> Any:
        """Draw the residual and the step by iteration, and return the Matplotlib figure."""
        from cvxvi.plot import plot_history

        return plot_history(self)
