"""What one solve leaves for the next. It saves work, and the status check reads none of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt import scaling
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.model.instance import Instance
from cvxvi.newton.candidate import Candidate
from cvxvi.newton.pivoting import Basis
from cvxvi.proximal.cvxpy_problem import CvxpyProblems


@dataclass(frozen=True)
class CacheSettings:
    """How much may change before a cached result is computed again."""

    # A scaling is good only to a factor of about two. It is kept while each entry of the KKT residual at the
    # default start changes by at most the first share of itself plus the second share of its row's scale.
    relative_change: float = 0.3
    scaled_change: float = 1e-3
    # Negative curvature is not sought again while the scaled move in x has at most this root mean square and
    # this largest entry. An entry that just leaves its bound moves by one.
    mean_move: float = 0.2
    largest_move: float = 2.0


SETTINGS = CacheSettings()


@dataclass(frozen=True)
class LastSolution:
    """A point that passed, a scaling that suits it, and its active set as `newton/pivoting.py` states one."""

    point: Point
    scale: Scale
    sides: Array


@dataclass(frozen=True)
class Factorisation:
    """A basis of the matrix K in the given scaling."""

    K: Linearization
    scale: Scale
    basis: Basis


class SolveCache:
    def __init__(self) -> None:
        self.subproblems = CvxpyProblems()
        self.solution: LastSolution | None = None
        self.factorisation: Factorisation | None = None
        self._scale: tuple[Instance, Point, Scale] | None = None
        self._monotone_at: tuple[Instance, Array] | None = None
        self._linear_solver: tuple[Instance, LinearSolver] | None = None

    def linear_solver(self, instance: Instance) -> LinearSolver:
        """A solver for a re-solve. If only constants have changed, it has the last order and factors."""
        last_instance, solver = self._linear_solver or (instance, LinearSolver())
        if not instance.differs_only_in_offsets(last_instance):
            solver.discard_factors()
            solver = LinearSolver()
        solver = solver.for_next_solve()
        self._linear_solver = (instance, solver)
        return solver

    def data_scale(self, instance: Instance, system: System, origin: Point) -> Scale:
        """The scaling that the data suggest, given the default start `origin`."""
        if self._scale is not None:
            old_instance, old_origin, scale = self._scale
            if instance.differs_only_in_offsets(old_instance) and np.array_equal(origin.w, old_origin.w):
                old = old_origin.kkt_residual
                allowed = SETTINGS.relative_change * abs(old) + SETTINGS.scaled_change * scale.rows
                if np.all(abs(origin.kkt_residual - old) <= allowed):
                    return scale
        scale = scaling.from_data(system, origin)
        self._scale = (instance, origin, scale)
        return scale

    def note_monotone(self, instance: Instance, at: Candidate) -> None:
        self._monotone_at = (instance, at.point.x)

    def seemed_monotone(self, instance: Instance, at: Candidate) -> bool:
        """Whether F's Jacobian showed no negative curvature at about this point."""
        if self._monotone_at is None:
            return False
        old_instance, old_x = self._monotone_at
        if not instance.differs_only_in_offsets(old_instance):
            return False
        if instance.tape.is_affine:
            return True
        moves = abs(at.point.x - old_x) / at.scale.columns[: len(old_x)]
        return bool(moves.max() <= SETTINGS.largest_move and np.mean(moves**2) <= SETTINGS.mean_move**2)
