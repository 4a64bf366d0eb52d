"""A CVXPY problem that is solved many times, with new values of its Parameters.

CVXPY compiles a DPP problem to a linear map from the Parameters to the solver's data. To apply that map, it
builds and slices a dozen sparse matrices, which on a small problem takes several times as long as the solver.
Here the same map is applied by one product, into matrices whose pattern is kept.
"""

from __future__ import annotations

import copy
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.solvers import SOLUTION_PRESENT, Interruptible
from cvxvi.adapter.text import formula

_SOLVERS_OF_PLAIN_DATA = (cp.CLARABEL, cp.SCS)  # These take CVXPY's P, c, A and b as they are.


class Repeated(Interruptible):
    """Its variables and Parameters must have no attribute for which CVXPY needs a reduction."""

    _data_map: _DataMap | None = None

    def get_problem_data(
        self,
        solver: Any,
        gp: bool = False,
        enforce_dpp: bool = False,
        ignore_dpp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_opts: dict[str, Any] | None = None,
    ) -> Any:
        cache, data_map = self._cache, self._data_map
        key = cache.make_key(solver, gp, ignore_dpp, (solver_opts or {}).get("use_quad_obj"))
        if data_map is not None and data_map.program is cache.param_prog and key == cache.key:
            return data_map.apply(solver_opts)
        compiled = super().get_problem_data(
            solver, gp, enforce_dpp, ignore_dpp, verbose, canon_backend, solver_opts
        )
        if cache.param_prog is not None and solver in _SOLVERS_OF_PLAIN_DATA:
            self._data_map = _DataMap(*compiled)
        return compiled

    def unpack(self, solution: Any) -> None:
        """As CVXPY's own, but it takes the objective's value from the solver, and does not evaluate it."""
        if solution.status not in SOLUTION_PRESENT:
            super().unpack(solution)
            return
        for variable in self.variables():
            variable.save_value(solution.primal_vars[variable.id])
        for constraint in self.constraints:
            if constraint.id in solution.dual_vars:
                constraint.save_dual_value(solution.dual_vars[constraint.id])
        self._value = solution.opt_val
        self._status = solution.status
        self._solution = solution

    def __str__(self) -> str:
        """A line for each term of the objective and for each constraint. CVXPY's own text lists all data."""
        objective = self.objective.args[0]
        terms = objective.args if isinstance(objective, cp.AddExpression) else [objective]
        lines = [f"minimize    {formula(terms[0])}"]
        for text in map(formula, terms[1:]):
            lines.append(f"          - {text[1:]}" if text.startswith("-") else f"          + {text}")
        constraints = "\n            ".join(map(formula, self.constraints))
        return "\n".join([*lines, f"subject to  {constraints}"])


class _DataMap:
    """The entries of c, the objective's constant, A, b and P, as one matrix times the Parameters."""

    def __init__(self, data: dict[str, Any], chain: Any, inverse_data: list[Any]) -> None:
        program = data[cp.settings.PARAM_PROB]
        self.program = program
        self._data = data
        self._chain = chain
        self._inverse_data = inverse_data
        self._columns = [
            (parameter, program.param_id_to_col[parameter.id]) for parameter in program.parameters
        ]
        self._A: sp.csc_array | None = None
        self._P: sp.csc_array | None = None
        maps = [program.q]
        if program.reduced_A.problem_data_index is not None:
            # CVXPY stores the matrix [-A, b] by columns, so the entries of b come last.
            rows, starts, (height, width) = program.reduced_A.problem_data_index
            entries_of_A = starts[-2]
            pattern = np.zeros(entries_of_A), rows[:entries_of_A], starts[:-1]
            self._A = sp.csc_array(pattern, (height, width - 1))
            self._rows_of_b = rows[entries_of_A:]
            to_entries = sp.csr_array(program.reduced_A.reduced_mat)
            maps += [-to_entries[:entries_of_A], to_entries[entries_of_A:]]
        if program.P is not None:
            rows, starts, shape = program.reduced_P.problem_data_index
            self._P = sp.csc_array((np.zeros(len(rows)), rows, starts), shape)
            maps.append(program.reduced_P.reduced_mat)
        self._matrix = sp.vstack(maps, format="csr")
        self._ends = np.cumsum([part.shape[0] for part in maps])[:-1]

    def apply(self, options: dict[str, Any] | None) -> tuple[dict[str, Any], Any, list[Any]]:
        """What `get_problem_data` returns, at the Parameters' current values."""
        values = np.ones(self._matrix.shape[1])  # The last entry multiplies the constants.
        for parameter, column in self._columns:
            values[column : column + parameter.size] = np.ravel(parameter.value, order="F")
        objective, *parts = np.split(self._matrix @ values, self._ends)
        data = {**self._data, cp.settings.C: objective[:-1]}
        if self._A is not None:
            data[cp.settings.A] = _with_entries(self._A, parts[0])
            data[cp.settings.B] = np.zeros(self._A.shape[0])
            data[cp.settings.B][self._rows_of_b] = parts[1]
        if self._P is not None:
            data[cp.settings.P] = _with_entries(self._P, parts[-1])
        of_solver = copy.copy(self._inverse_data[-1])
        of_solver.inverse_data = {**of_solver.inverse_data, cp.settings.OFFSET: objective[-1]}
        of_solver.solver_options = options
        return data, self._chain, [*self._inverse_data[:-1], of_solver]


def _with_entries(pattern: sp.csc_array, entries: np.ndarray) -> sp.csc_array:
    matrix = copy.copy(pattern)
    matrix.data = entries
    return matrix
