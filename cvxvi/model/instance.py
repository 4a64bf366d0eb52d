"""The model at given Parameter values: its optimality conditions, and the way back to its constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.text import TEXT, show
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.layout import Layout, entry_name
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData, Rows
from cvxvi.tolerances import COMPUTED_ZERO, ROUNDING

_DOMAIN = "the domain of phi"
# A lower bound may exceed the upper one by this relative error, since each is a quotient of computed sums.
_CROSSED_BOUNDS = 10 * ROUNDING

Duals = list[tuple[cp.Constraint, Any]]


class Instance:
    """One model as arrays. `system` holds its optimality conditions.

    The rows of the system's G are, in order: the affine equalities, the affine `inequalities`, phi's `kinks`,
    and the rows of the cone form.

    Args:
        last: The instance at the Parameters' previous values. What has not changed is shared with it.

    Attributes:
        conflict: The names of constraints that contradict each other as they stand, such as x >= 1, x <= 0.
        players: In a game, the indices in x of each player's own variables, for the players whose Hessians
            are blocks of F's Jacobian.
        is_rewritten: Whether x has hidden variables, so that F is not the user's own.
        has_constraints: Whether there are any beside the variables' attributes, which report no duals.
    """

    def __init__(
        self,
        layout: Layout,
        F: Tape,
        compiled_rows: Rows,
        rows: RowData,
        phi: Phi,
        cone: ConeForm | None,
        last: Instance | None,
    ) -> None:
        self.layout = layout
        self.tape = F
        self.rows = rows
        self.phi = phi
        self.cone = cone
        self._compiled_rows = compiled_rows
        self.row_constraints = compiled_rows.constraints
        self.players: list[Array] | None = None
        self.is_rewritten = False
        self.has_constraints = True
        self.inequalities = slice(rows.equalities, len(rows.h))
        self.kinks = slice(len(rows.h), len(rows.h) + len(phi.h))
        self.conflict: list[str] = []
        h = np.concatenate([rows.h, phi.h] if cone is None else [rows.h, phi.h, cone.h])

        if last is not None and self._has_same_box(last):
            self.F: Operator = Operator(F, last.F.lower, last.F.upper)
            self.system: System = last.system.with_data(self.F, h)
        else:
            lower, upper, self.conflict = self._bounds()
            self.F = Operator(F, lower, upper)
            self.system = self._new_system(h, self._constraint_matrix(last))
        if last is not None and F.inputs_only_shift and self.differs_only_in_offsets(last):
            self.system.share_linearization(last.system)

    def differs_only_in_offsets(self, other: Instance) -> bool:
        """Whether the two have the same tape, matrix G and phi. A user's function may change unseen."""
        is_same = self.tape is other.tape and self.system.G is other.system.G and self.phi is other.phi
        return is_same and not self.tape.has_external_function

    def conflict_with_open_domain(self) -> list[str]:
        """The constraints that fix an entry where phi is infinite, as x <= 0 does with -log(x)."""
        assert self.phi.domain is not None
        n = self.layout.n
        x = self.system.default_point()[:n]
        lower = self.F.lower
        upper = self.F.upper
        domain_lower, domain_upper = self.phi.domain.bounds(n)
        is_on_boundary = (lower == upper) & ((x == domain_lower) | (x == domain_upper))
        if not is_on_boundary.any() or self.phi(x) != np.inf:
            return []
        return list(dict.fromkeys([*self._conflict(lower, upper, is_on_boundary), _DOMAIN]))

    def condition_name(self, index: int) -> str:
        """What coordinate `index` of the primal-dual vector stands for, in the user's terms."""
        if index < self.layout.n:
            return self.layout.name(index)
        row = index - self.system.N
        if 0 <= row < self.kinks.start:
            constraint, entry = self._compiled_rows.origin(self.rows.general[row])
            where = f" (at {entry_name(entry, constraint.shape)})" if constraint.size > 1 else ""
            return show(constraint, TEXT.short_width) + where
        if 0 <= row < self.kinks.stop or self.cone is None:
            return "phi"
        owner = self.cone.owner_of_column(index) if row < 0 else self.cone.owner_of_row(row - self.kinks.stop)
        return "phi" if owner is None else show(owner, TEXT.short_width)

    def no_values(self) -> dict[int, Any]:
        """None for the id of each variable and constraint."""
        variables = [variable.id for variable in self.layout.variables]
        conic = [] if self.cone is None else self.cone.constraints
        return dict.fromkeys([*variables, *(constraint.id for constraint in [*self.row_constraints, *conic])])

    def duals(self, point: Point, is_solution: bool = True) -> Duals:
        """Each constraint with its multiplier, in CVXPY's signs.

        At a solution, the KKT residual of an entry that is off its bounds is an error, and no multiplier.
        """
        marginals = point.kkt_residual.copy()
        if is_solution:
            marginals[~self.system.active_bounds(point)] = 0.0
        return self._duals(point.w[self.system.N :], marginals[: self.layout.n])

    def culprits(self, z: Array, marginals: Array) -> list[str]:
        """Name the constraints in a Farkas certificate with weights z on rows and `marginals` on bounds."""
        names = _names(self._duals(z, marginals))
        # `_duals` has left in `marginals` only the bounds that no constraint states.
        if marginals.any() or (self.phi.conic and z[self.kinks.stop :].any()):
            names.append(_DOMAIN)
        return names

    def _has_same_box(self, last: Instance) -> bool:
        """Whether the system differs from the last one at most in F and h."""
        has_conflict = bool(last.conflict) or len(self.rows.impossible) > 0
        is_same = self.phi is last.phi and self.cone is last.cone and self.rows.has_same_bounds(last.rows)
        return is_same and not has_conflict

    def _bounds(self) -> tuple[Array, Array, list[str]]:
        """The bounds on x from the constraints and phi's domain, and the names of any that conflict."""
        lower, upper = self.rows.bounds(self.layout.n)
        if self.phi.domain is not None:
            domain_lower, domain_upper = self.phi.domain.bounds(self.layout.n)
            lower = np.maximum(lower, domain_lower)
            upper = np.minimum(upper, domain_upper)
        relative_rounding = _CROSSED_BOUNDS * (abs(lower) + abs(upper))
        rounding = np.where((lower == 0) | (upper == 0), COMPUTED_ZERO, relative_rounding)
        conflict = self._conflict(lower, upper, lower - upper > rounding)
        upper = np.maximum(lower, upper)
        fixed = self.phi.fixed_values
        if fixed is not None:
            lower = np.where(np.isnan(fixed), lower, fixed)
            upper = np.where(np.isnan(fixed), upper, fixed)
        return lower, upper, conflict

    def _constraint_matrix(self, last: Instance | None) -> ConstraintMatrix:
        is_same = last is not None and last.cone is self.cone and last.rows.G is self.rows.G
        if last is not None and is_same and mx.equal(last.phi.G, self.phi.G):
            return last.system.G
        if self.cone is None:
            return ConstraintMatrix(mx.vstack([self.rows.G, self.phi.G], self.layout.n))
        return ConstraintMatrix(mx.vstack([self.rows.G, self.phi.G, self.cone.G], len(self.cone.p)))

    def _new_system(self, h: Array, G: ConstraintMatrix) -> System:
        """The optimality conditions. W is the box [lower, upper], over (u, z), times the dual cones."""
        phi = self.phi
        n = self.layout.n
        m, N = G.matrix.shape
        lower = np.full(N + m, -np.inf)
        upper = np.full(N + m, np.inf)
        lower[:n] = self.F.lower
        upper[:n] = self.F.upper
        lower[N:][self.inequalities] = 0.0
        lower[N:][self.kinks] = phi.low
        upper[N:][self.kinks] = phi.high
        kappa = np.zeros(m)
        kappa[self.kinks] = phi.kappa
        p = np.zeros(N)
        p[:n] = phi.linear
        cones = []
        if self.cone is not None:
            start = N + self.kinks.stop
            first_nonnegative = start + self.cone.zeros
            lower[first_nonnegative : first_nonnegative + self.cone.nonnegatives] = 0.0
            cones = [replace(group, index=group.index + start) for group in self.cone.cones]
            p += self.cone.p
        return System(n, self.F, phi.gradient, p, G, h, kappa, lower, upper, cones)

    def _duals(self, z: Array, marginals: Array) -> Duals:
        multipliers = self.rows.multipliers(z[: self.kinks.start], marginals, self.F.lower, self.F.upper)
        duals: Duals = self._compiled_rows.split(multipliers)
        if self.cone is not None and self.cone.constraints:
            duals += self.cone.duals(z[self.kinks.stop :])
        return duals

    def _conflict(self, lower: Array, upper: Array, is_at_fault: Array) -> list[str]:
        """Name an impossible entry, or else the two bounds of the first entry of x that is at fault."""
        domain = self.phi.domain
        involves_domain = domain is not None and len(domain.impossible) > 0
        weights = np.zeros(self.rows.count)
        if len(self.rows.impossible):
            weights[self.rows.impossible[0]] = 1.0
        elif is_at_fault.any():
            for sign in (1.0, -1.0):
                marginals = np.zeros(len(lower))
                marginals[np.argmax(is_at_fault)] = sign
                weights += abs(self.rows.multipliers(np.zeros(len(self.rows.h)), marginals, lower, upper))
                involves_domain |= bool(marginals.any())  # No constraint states this bound.
        names = _names(self._compiled_rows.split(weights)) if weights.any() else []
        return [*names, _DOMAIN] if involves_domain else names


def _names(weights: Duals) -> list[str]:
    """The text of each constraint that has a weight, with the entries if only some have one."""
    names = []
    for constraint, weight in weights:
        used = np.flatnonzero(np.ravel(weight, order="F"))
        if not len(used):
            continue
        name = show(constraint, TEXT.short_width)
        if np.shape(weight) == constraint.shape and len(used) < np.size(weight):
            entries = [entry_name(entry, constraint.shape) for entry in used[: TEXT.max_named]]
            if len(used) > TEXT.max_named:
                entries.append("...")
            name += f" (at {', '.join(entries)})"
        names.append(name)
    return names
