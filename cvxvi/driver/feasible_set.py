"""Points of C: a central one, the nearest one, a test for one, or a certificate that there is none."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.check.certificates import Relaxation
from cvxvi.check.cones import cone_errors
from cvxvi.check.term_sizes import ROUNDING, held_to_constant
from cvxvi.clock import Clock
from cvxvi.errors import StepRejected
from cvxvi.kkt import scaling
from cvxvi.kkt.programs import Program
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance
from cvxvi.model.rows import COMPUTED_ZERO
from cvxvi.newton import farkas
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.prox import Prox, SubproblemCache
from cvxvi.proximal.task import Task

_INSIDE = 1e-9  # the share of its terms by which a point of C may break a constraint
_INSIDE_BY_CONSTANT = 1e-8  # and of the verdict's cap on those terms, as at the default tolerance
# In that test, each entry counts as at least this share of its block's largest, in natural units.
_FLOOR = 1e-3
_REMOTE = 1e6  # in natural units. A solver that ends farther out has run off, and may have lost the data


class FeasibleSet:
    """Everything here depends on the constraints alone, so asking for it does not change a run."""

    def __init__(self, instance: Instance, clock: Clock) -> None:
        self._instance, self._system, self._clock = instance, instance.system, clock
        self._is_hard = np.ones(len(self._system.h), dtype=bool)
        self._is_hard[instance.kinks] = False

    @cached_property
    def scale(self) -> Scale:
        return scaling.from_constraints(self._system)

    @cached_property
    def centre(self) -> Array | None:
        """A point u, in the relative interior of C and of phi's domain if that can be had.

        None if none is found.
        """
        for u in self._anchor, self._analytic_centre, lambda: self._least_violation.v:
            if (found := u()) is not None and self.contains(found):
                return found
            if found is None and u == self._analytic_centre and self.certificate is not None:
                return None
        return None if self.certificate is not None else self._least_violation.v

    @property
    def certificate(self) -> Array | None:
        """Weights on the conditions that prove C empty."""
        return self._least_violation.weights

    @property
    def is_plainly_bounded(self) -> bool:
        """Whether each side of each entry of x has a bound, or a row that the other bounds turn into one."""
        system, N = self._system, self._system.N
        is_open = np.isinf([system.lower[:N], system.upper[:N]])  # below, and above
        rows, cols, values = mx.triplets(system.G.matrix)
        is_row, rises = self._is_hard & ~system.in_cones[N:], (values > 0).astype(int)
        for side, holds in ((rises, is_row), (1 - rises, is_row & np.isinf(system.lower[N:]))):
            leaks = np.bincount(rows, is_open[1 - side, cols] & (values != 0), len(is_row))
            closes = (holds & (leaks == 0))[rows] & (values != 0)
            is_open[side[closes], cols[closes]] = False
        return not is_open[:, : system.n].any()

    def contains(self, u: Array) -> bool:
        system, N = self._system, self._system.N
        if not self._is_hard.any():
            return True
        slacks = system.h - mx.matvec(system.G.matrix, u)
        is_equality = np.isinf(system.lower[N:])
        excess = np.where(is_equality, abs(slacks), -slacks) * (self._is_hard & ~system.in_cones[N:])
        terms = abs(system.h) + system.G.absolute.times(abs(u))
        most = _INSIDE_BY_CONSTANT * held_to_constant(terms, abs(system.h), is_broken_row=True)
        are_in_cones = (np.array_equal(c.project(own := slacks[c.index - N]), own) for c in system.cones)
        if np.all(excess <= np.minimum(_INSIDE * terms, most)) and all(are_in_cones):
            return True
        sizes = self.scale.columns[:N]
        largest = np.minimum(self.scale.blocks.max(abs(u) / sizes, slice(N))[:N], 1.0)
        floor = system.G.absolute.times(_FLOOR * largest * sizes + COMPUTED_ZERO / _INSIDE)
        terms += floor
        if np.any(excess > most + _INSIDE * floor):
            return False
        for cones in system.cones:
            at = cones.index - N
            excess[at] = terms[at] * cone_errors(
                cones, 0 * slacks[at], slacks[at], cones.admissible_bound(terms[at])
            )
        return bool(np.all(excess <= _INSIDE * terms))

    def nearest(self, x: Array) -> Array | None:
        """The u whose x is the Euclidean projection onto C, or None if it is not found."""
        system, n = self._system, self._system.n
        clipped = np.clip(x, system.lower[:n], system.upper[:n])
        if (
            system.N == n
            and (not self._is_hard.any() or np.array_equal(x, clipped))
            and self.contains(clipped)
        ):
            return clipped
        prox = Prox(self._instance, Backend.choose(None, None), self._cache, self._clock)
        metric = np.full(n, np.median(self.scale.metric[:n]))
        task = Task(x, np.zeros(n), 1.0, Distance.euclidean(prox.polyhedron, metric), phi=False)
        try:
            return prox(task, self.scale, projection=True)[: system.N]
        except StepRejected:
            return None

    @cached_property
    def _cache(self) -> SubproblemCache:
        return SubproblemCache()

    def _anchor(self) -> Array | None:
        system, N = self._system, self._system.N
        u = system.default_point()[:N]
        slacks = system.h - system.G.matrix @ u
        is_inside = np.where(np.isinf(system.lower[N:]), slacks == 0, slacks > 0)
        return u if not system.cones and is_inside[self._is_hard].all() else None

    def _analytic_centre(self) -> Array | None:
        """With no objective, an interior-point solver ends near the centre."""
        system, N, scale = self._system, self._system.N, self.scale
        sizes, units = scale.columns[:N], scale.rows[N:]
        G, h = mx.scaled(mx.sparse(system.G.matrix), -1 / units, sizes), system.h / units
        is_row, is_equality = self._is_hard & ~system.in_cones[N:], np.isinf(system.lower[N:])
        program = Program(N)
        program.zero(G[is_row & is_equality], h[is_row & is_equality])
        program.nonneg(G[is_row & ~is_equality], h[is_row & ~is_equality])
        for cones in system.cones:
            at = cones.index.ravel() - N
            program.conic(G[at], h[at], cones.scaled(scale.columns))
        program.box(system.lower[:N] / sizes, system.upper[:N] / sizes)
        answer = program.solve(seconds=self._clock.seconds_left)
        if answer.infeasible or not abs(answer.x).max() < _REMOTE:
            return None
        return np.clip(answer.x * sizes, system.lower[:N], system.upper[:N])

    @cached_property
    def _least_violation(self) -> farkas.LeastViolation:
        relaxation = Relaxation.of_constraints(self._system)
        found = farkas.find_certificate(relaxation, self._clock)
        if found.weights is not None and found.v is not None and self._is_noise(found.weights, found.v):
            return farkas.LeastViolation(None, found.v)
        return found

    def _is_noise(self, weights: Array, u: Array) -> bool:
        """Whether the constraints conflict only in the last digits of the data, which nobody means."""
        system, z = self._system, weights[self._system.N :]
        shortfall = z @ (mx.matvec(system.G.matrix, u) - system.h)
        sizes = self.scale.columns[: system.N]
        typical = self.scale.blocks.max(abs(u) / sizes, slice(system.N))[: system.N] * sizes
        return bool(shortfall <= abs(z) @ system.G.absolute.times(ROUNDING * typical + COMPUTED_ZERO))
