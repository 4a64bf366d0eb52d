"""The optimality conditions at a point, sorted by the variable or constraint that each belongs to.

Few results are ever asked for them. So a solve keeps only the arrays of the status check, and they are sorted
when a report first needs them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Point, just_inside
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.instance import Instance
from cvxvi.model.layout import Layout


class Entries(NamedTuple):
    """For each column-major entry of a variable or a constraint. A constraint has only errors.

    A constraint that is not linear has one error, the largest of those of its cones.
    """

    error: Array
    lower: Array | None = None
    upper: Array | None = None
    marginal: Array | None = None


class Conditions:
    """The `Entries` of each variable and constraint of the compiled model, by its `id` attribute."""

    def __init__(self, compute: Callable[[], dict[int, Entries]]) -> None:
        self._compute = compute

    @cached_property
    def by_id(self) -> dict[int, Entries]:
        return self._compute()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays, and not the compiled model from which they come."""
        return Conditions, (partial(dict, self.by_id),)

    @staticmethod
    def at(instance: Instance, point: Point, errors: Array, is_solution: bool) -> Conditions:
        """The conditions at a point, given the error of each. The instance's matrices are not kept alive."""
        system = instance.system
        layout = instance.layout
        bounds = (system.lower, system.upper)
        linear = instance.row_constraints
        general = instance.rows.general
        cone = instance.cone
        n = system.n
        N = system.N
        first_cone_row = N + instance.kinks.stop

        def compute() -> dict[int, Entries]:
            found = _of_variables(layout, point, bounds, errors, is_solution)
            found |= _of_linear_constraints(linear, general, errors[N : N + len(general)])
            if cone is not None:
                found |= _of_cone_constraints(cone, n, errors[n:N], errors[first_cone_row:])
            return found

        return Conditions(compute)

    def of_member(self, pairs: Sequence[tuple[int, int]], member: int, count: int) -> Conditions:
        """Those of one of `count` models that were solved as one. Each pair is an id and its stacked id."""

        def part(array: Array | None) -> Any:
            return None if array is None else array.reshape(count, -1)[member]

        return Conditions(lambda: {own: Entries(*map(part, self.by_id[stacked])) for own, stacked in pairs})


def _of_variables(
    layout: Layout, point: Point, bounds: tuple[Array, Array], errors: Array, is_solution: bool
) -> dict[int, Entries]:
    lower, upper = bounds
    marginals = point.kkt_residual
    if is_solution:  # Between the bounds, what is left of the KKT residual is an error and no multiplier.
        is_between = (just_inside(lower, 1.0) < point.w) & (point.w < just_inside(upper, -1.0))
        marginals = np.where(is_between, 0.0, marginals)
    found = {}
    for subvector in layout.subvectors:
        # Two entries of a symmetric matrix share one unknown. The zeros of a sparse one have none.
        indices, shares = subvector.indices_and_shares()
        is_unknown = shares > 0
        found[subvector.variable.id] = Entries(
            error=np.where(is_unknown, errors[indices], 0.0),
            lower=np.where(is_unknown, lower[indices], 0.0),
            upper=np.where(is_unknown, upper[indices], 0.0),
            marginal=np.where(is_unknown, shares * marginals[indices], np.nan),
        )
    return found


def _of_linear_constraints(
    constraints: Sequence[cp.Constraint], general: Array, row_errors: Array
) -> dict[int, Entries]:
    """The entries `general` became rows. The others are bounds, which every point meets exactly."""
    ends = np.cumsum([0, *(constraint.size for constraint in constraints)])
    errors = np.zeros(ends[-1])
    errors[general] = row_errors
    return {c.id: Entries(errors[ends[k] : ends[k + 1]]) for k, c in enumerate(constraints)}


def _of_cone_constraints(
    cone: ConeForm, n: int, auxiliary_errors: Array, row_errors: Array
) -> dict[int, Entries]:
    owners = [cone.owner_of_column(n + k) for k in range(len(auxiliary_errors))]
    owners += [cone.owner_of_row(row) for row in range(len(row_errors))]
    largest = dict.fromkeys((constraint.id for constraint in cone.constraints), 0.0)
    for owner, error in zip(owners, np.concatenate([auxiliary_errors, row_errors]), strict=True):
        if owner is not None:
            largest[owner.id] = np.maximum(largest[owner.id], error)
    return {key: Entries(np.array([error])) for key, error in largest.items()}
