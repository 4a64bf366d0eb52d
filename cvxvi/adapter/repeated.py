"""A CVXPY problem that is solved again and again, with new values of its Parameters.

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

_PLAIN_DATA = (cp.CLARABEL, cp.SCS)  # these take CVXPY's P, c, A and b as they are


class Repeated(Interruptible):
    """Its variables and Parameters must be plain: no attribute of theirs may call for a reduction."""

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
        cache, known = self._cache, self._data_map
        key = cache.make_key(solver, gp, ignore_dpp, (solver_opts or {}).get("use_quad_obj"))
        if known is not None and known.program is cache.param_prog and key == cache.key:
            return known.apply(solver_opts)
        found = super().get_problem_data(
            solver, gp, enforce_dpp, ignore_dpp, verbose, canon_backend, solver_opts
        )
        if cache.param_prog is not None and solver in _PLAIN_DATA:
            self._data_map = _DataMap(*found)
        return found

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
        self._value, self._status, self._solution = solution.opt_val, solution.status, solution


class _DataMap:
    """The numbers of c, the objective's constant, A, b and P, as one matrix times the Parameters."""

    def __init__(self, data: dict[str, Any], chain: Any, inverse_data: list[Any]) -> None:
        self._data, self._chain, self._inverse_data = data, chain, inverse_data
        self.program = program = data[cp.settings.PARAM_PROB]
        self._columns = [(p, program.param_id_to_col[p.id]) for p in program.parameters]
        maps, self._A, self._P = [program.q], None, None
        if (index := program.reduced_A.problem_data_index) is not None:
            rows, starts, (height, width) = index  # of [-A, b]
            count, both = starts[-2], sp.csr_array(program.reduced_A.reduced_mat)
            self._A = sp.csc_array((np.zeros(count), rows[:count], starts[:-1]), (height, width - 1))
            self._b_rows = rows[count:]
            maps += [-both[:count], both[count:]]
        if program.P is not None:
            rows, starts, shape = program.reduced_P.problem_data_index
            self._P = sp.csc_array((np.zeros(len(rows)), rows, starts), shape)
            maps.append(program.reduced_P.reduced_mat)
        self._matrix = sp.vstack(maps, format="csr")
        self._ends = np.cumsum([part.shape[0] for part in maps])[:-1]

    def apply(self, options: dict[str, Any] | None) -> tuple[dict[str, Any], Any, list[Any]]:
        values = np.ones(self._matrix.shape[1])  # the last one multiplies the constants
        for parameter, column in self._columns:
            values[column : column + parameter.size] = np.ravel(parameter.value, order="F")
        objective, *parts = np.split(self._matrix @ values, self._ends)
        data = {**self._data, cp.settings.C: objective[:-1]}
        if self._A is not None:
            data[cp.settings.A], data[cp.settings.B] = _filled(self._A, parts[0]), np.zeros(self._A.shape[0])
            data[cp.settings.B][self._b_rows] = parts[1]
        if self._P is not None:
            data[cp.settings.P] = _filled(self._P, parts[-1])
        last = copy.copy(self._inverse_data[-1])
        last.inverse_data = {**last.inverse_data, cp.settings.OFFSET: objective[-1]}
        last.solver_options = options
        return data, self._chain, [*self._inverse_data[:-1], last]


def _filled(pattern: Any, numbers: np.ndarray) -> Any:
    matrix = copy.copy(pattern)
    matrix.data = numbers
    return matrix
