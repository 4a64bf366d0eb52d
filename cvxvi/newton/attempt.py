"""The kinds of Newton step that are tried from one start: one table without cones, and one with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.kkt import curvature, scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.newton import fischer_burmeister, interior, jacobi, josephy, semismooth, splitting
from cvxvi.newton.search import Search


@dataclass(frozen=True)
class AttemptSettings:
    """The sizes at which one kind of step becomes cheaper than another."""

    semismooth_steps: int = 30  # More would cost as much as a whole run of interior-point steps.
    few_inequalities: float = 0.1  # for each variable, up to which C is nearly a box
    small_conic: int = 4000  # entries of K and the cones, up to which Clarabel beats the overhead of NumPy
    medium_conic: int = 3000  # coordinates, up to which a sparse gap program is faster than the splitting
    small_box: int = 20_000  # entries of K, up to which a Josephy-Newton step is cheap


SETTINGS = AttemptSettings()


@dataclass
class _Attempt:
    """A start, and the facts about it that choose the kinds of step. Each is computed when first needed."""

    search: Search
    point: Point
    scale: Scale
    is_warm: bool

    @property
    def system(self) -> System:
        return self.search.system

    @cached_property
    def is_nonmonotone(self) -> bool:
        return has_negative_curvature(self.system, self.point, self.scale)

    @cached_property
    def entries(self) -> float:
        """The number of entries of K."""
        return float(self.system.linearize(self.point.w).counts.sum())

    @property
    def is_nearly_separable(self) -> bool:
        """Without multipliers, the active set can be guessed only if C is nearly a box and diag(K) > 0."""
        system = self.system
        is_inequality = np.isinf(system.upper[system.N :]) & np.isfinite(system.lower[system.N :])
        if is_inequality.sum() > SETTINGS.few_inequalities * system.N:
            return False
        return bool(np.all(system.linearize(self.point.w).diagonal()[: system.N] > 0))

    @property
    def is_small_box(self) -> bool:
        return self.entries <= SETTINGS.small_box

    @property
    def is_small_with_cones(self) -> bool:
        """Whether the system is small, and has a Jacobian that can be written out."""
        if self.system.linearize(self.point.w).J.product is not None:
            return False
        cone_entries = sum(cones.dense_entries() for cones in self.system.cones)
        return self.entries + cone_entries <= SETTINGS.small_conic

    @property
    def has_costly_cones(self) -> bool:
        return splitting.has_costly_cones(self.system)

    @property
    def has_sparse_cones(self) -> bool:
        """Whether the system is not small, and has cones that leave its gap program sparse."""
        return not self.is_small_with_cones and not self.has_costly_cones

    @property
    def is_large(self) -> bool:
        J = self.system.linearize(self.point.w).J
        return self.system.size > SETTINGS.medium_conic or splitting.is_costly_to_factor(J)


@dataclass(frozen=True)
class _Kind:
    """A kind of Newton step, and when it is tried. A fallback waits for `fallback_methods`."""

    run: Callable[[Search, Point, Scale], None]
    when: Callable[[_Attempt], bool] = lambda at: True
    is_fallback: bool = False


def _semismooth(search: Search, point: Point, scale: Scale) -> None:
    semismooth.run(search, point, scale, SETTINGS.semismooth_steps, patience=2)


def _semismooth_near_solution(search: Search, point: Point, scale: Scale) -> None:
    """Scale each nonlinear condition by its own terms.

    In a shared scaling, a small variable may seem to belong on its bound, and then so do its neighbours.
    """
    if not search.system.is_affine:
        scale = scaling.local(search.system, point, scale)
    _semismooth(search, point, scale)


_WITHOUT_CONES = (
    _Kind(jacobi.run, lambda at: jacobi.may_suffice(at.system, at.point, at.search.linear)),
    _Kind(_semismooth_near_solution, lambda at: at.is_warm),
    _Kind(_semismooth, lambda at: not at.is_warm and at.is_nearly_separable),
    # Interior-point steps forget the start, which matters where there may be several solutions.
    _Kind(fischer_burmeister.run, lambda at: at.is_warm and at.is_nonmonotone),
    _Kind(interior.run),
    _Kind(josephy.run, lambda at: not at.is_nonmonotone and at.is_small_box, is_fallback=True),
    _Kind(
        fischer_burmeister.run,
        lambda at: at.is_nonmonotone or (at.is_small_box and not at.system.is_affine),
        is_fallback=True,
    ),
)

_WITH_CONES = (
    _Kind(_semismooth_near_solution, lambda at: at.is_warm and not at.has_costly_cones),
    _Kind(josephy.run, lambda at: at.is_small_with_cones),
    _Kind(interior.run, lambda at: interior.applies(at.system)),
    _Kind(splitting.run_briefly, lambda at: at.has_sparse_cones and at.is_large),
    _Kind(josephy.run, lambda at: at.has_sparse_cones),
    _Kind(splitting.resume, lambda at: not at.has_costly_cones),
    _Kind(splitting.run, lambda at: at.has_costly_cones),
    _Kind(josephy.run, lambda at: at.has_costly_cones, is_fallback=True),
)


def run(search: Search, point: Point, scale: Scale, warm: bool) -> None:
    """Leave the best point found in `search`. `warm` says that the point may lie near a solution."""
    _try_in_order(_Attempt(search, point, scale, warm), is_fallback=False)


def fallback_methods(search: Search, point: Point, scale: Scale) -> None:
    """Try what is left from a point at which `run` has failed."""
    _try_in_order(_Attempt(search, point, scale, is_warm=False), is_fallback=True)


def has_negative_curvature(system: System, point: Point, scale: Scale) -> bool:
    """Whether F's Jacobian shows that F is not monotone near the point."""
    return curvature.negative_direction(system, system.F.jacobian(point.x), scale) is not None


def _try_in_order(attempt: _Attempt, is_fallback: bool) -> None:
    """Stop as soon as a point passes or the time is up."""
    for kind in _WITH_CONES if attempt.system.cones else _WITHOUT_CONES:
        if attempt.search.is_finished:
            return
        if kind.is_fallback == is_fallback and kind.when(attempt):
            kind.run(attempt.search, attempt.point, attempt.scale)
