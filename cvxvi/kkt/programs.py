"""Cone programs that are built from arrays and handed to Clarabel directly, without CVXPY."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, field

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxvi import progress
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix, Operand
from cvxvi.kkt.cones import ConeGroup
from cvxvi.memory import require_memory

# A solution has about half as many digits as the duality gap, and Newton steps from it need four or five.
_TOLERANCE = 1e-11
_BYTES_PER_DENSE_ENTRY = 56  # Clarabel's peak memory, measured on semidefinite cones


@dataclass
class Answer:
    solved: bool
    infeasible: bool
    x: Array


@dataclass
class Program:
    """Minimise xᵀPx / 2 + qᵀx over `width` variables, subject to blocks `matrix @ x + offset` in cones."""

    width: int
    _height: int = 0
    _triplets: list[tuple[Array, Array, Array]] = field(default_factory=list)
    _offsets: list[Array] = field(default_factory=list)
    _clarabel_cones: list[object] = field(default_factory=list)
    _groups: list[ConeGroup] = field(default_factory=list)

    def zero(self, matrix: Operand, offset: Array) -> None:
        """Require `matrix @ x + offset == 0`."""
        self._add(matrix, offset, [clarabel.ZeroConeT(len(offset))])

    def nonneg(self, matrix: Operand, offset: Array) -> None:
        """Require `matrix @ x + offset >= 0`."""
        self._add(matrix, offset, [clarabel.NonnegativeConeT(len(offset))])

    def conic(self, matrix: Operand, offset: Array, cones: ConeGroup, dual: bool = False) -> None:
        """Require that `matrix @ x + offset` lies in the cones, or in their duals."""
        standard = cones.to_standard(dual)
        self._add(mx.product(standard, matrix), standard @ offset, cones.for_clarabel())
        self._groups.append(cones)

    def box(self, lower: Array, upper: Array) -> None:
        """Require that the first entries of x lie between the bounds, which may be infinite."""
        is_fixed = lower == upper
        self.zero(self.identity_rows(np.flatnonzero(is_fixed)), -lower[is_fixed])
        for sign, bound in ((1.0, lower), (-1.0, upper)):
            index = np.flatnonzero(np.isfinite(bound) & ~is_fixed)
            # A distant bound is scaled down, since Clarabel's tolerances are relative to the largest offset.
            coefficients = sign / np.maximum(abs(bound[index]), 1.0)
            self.nonneg(mx.Gather(index, coefficients, self.width), -coefficients * bound[index])

    def identity_rows(self, index: Array) -> mx.Gather:
        """The matrix that selects these entries of x."""
        return mx.Gather.selection(index, self.width)

    def _add(self, matrix: Operand, offset: Array, clarabel_cones: list[object]) -> None:
        rows, cols, values = mx.triplets(matrix)
        self._triplets.append((rows + self._height, cols, values))
        self._offsets.append(offset)
        self._height += len(offset)
        if len(offset):
            self._clarabel_cones += clarabel_cones

    def solve(
        self,
        P: Matrix | None = None,
        q: Array | None = None,
        seconds: float = np.inf,
        tolerance: float = _TOLERANCE,
    ) -> Answer:
        """Raises `TooLarge` if the cones cannot fit in memory. P and q are zero unless given."""
        require_memory_for_clarabel(self._groups)
        rows, cols, values = mx.triplets(np.zeros((0, 0)) if P is None else P)
        is_upper = rows <= cols
        upper_triangle = sp.csc_array(
            (values[is_upper], (rows[is_upper], cols[is_upper])), shape=(self.width, self.width)
        )
        q = np.zeros(self.width) if q is None else q
        rows, cols, values = map(np.concatenate, zip(*self._triplets, strict=True))
        A = sp.csc_array((-values, (rows, cols)), shape=(self._height, self.width))
        b = np.concatenate(self._offsets)
        if not all(np.isfinite(numbers).all() for numbers in (upper_triangle.data, q, A.data, b)):
            return Answer(solved=False, infeasible=False, x=np.full(self.width, np.nan))
        solver = clarabel.DefaultSolver(
            upper_triangle, q, A, b, self._clarabel_cones, _settings(seconds, tolerance)
        )
        solution = solve_interruptibly(solver)
        status = str(solution.status)  # the two endings also match Clarabel's "Almost..." statuses
        return Answer(status.endswith("Solved"), status.endswith("PrimalInfeasible"), np.array(solution.x))


def _settings(seconds: float, tolerance: float) -> clarabel.DefaultSettings:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.time_limit = max(seconds, 0.0)
    settings.presolve_enable = False
    settings.chordal_decomposition_enable = False
    for name in ("tol_feas", "tol_gap_abs", "tol_gap_rel", "tol_infeas_abs", "tol_infeas_rel"):
        setattr(settings, name, tolerance)
    return settings


def require_memory_for_clarabel(groups: list[ConeGroup]) -> None:
    """Raise `TooLarge` unless Clarabel has room for these cones. A failed allocation in it aborts Python."""
    if not groups:
        return
    largest = max(groups, key=lambda cones: cones.dense_entries())
    require_memory(
        _BYTES_PER_DENSE_ENTRY * sum(cones.dense_entries() for cones in groups),
        f"Clarabel's program with {largest.description}",
        'Pass solver="SCS", which needs far less memory, or split the cone into smaller ones.',
    )


def solve_interruptibly(solver: clarabel.DefaultSolver) -> clarabel.DefaultSolution:
    """`solver.solve()`, but Ctrl-C stops it after the current iteration, and the line of progress moves on.

    Python handles signals only while it runs Python code, which here is Clarabel's termination callback.
    Clarabel would print an exception from the callback and go on. So the callback resumes a generator that
    waits inside a `try`, and even an exception at its first instruction is caught.
    """
    caught: list[BaseException] = []

    def should_stop() -> Generator[bool, object, None]:
        try:
            while True:
                yield False
                progress.refresh()
        except GeneratorExit:
            raise
        except BaseException as error:
            caught.append(error)
        yield True

    callback = should_stop()
    next(callback)
    solver.set_termination_callback(callback.send)
    solution = solver.solve()
    if caught:
        raise caught[0]
    return solution
