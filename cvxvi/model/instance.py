"""The model at given Parameter values: its optimality conditions, and the way back to its constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter.text import show
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.kkt.operator import Operator
from cvxvi.kkt.system import ConstraintMatrix, Point, System
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.layout import Layout, entry_name
from cvxvi.model.phi import Phi
from cvxvi.model.rows import COMPUTED_ZERO, RowData, Rows

_CROSSED = 1e-13  # bounds that cross by a smaller share are equal but for rounding
_MOST_ENTRIES, _WIDTH = 4, 120  # the entries and characters of a constraint that a message shows


class Instance:
    """The rows of G are, in order: equalities, `inequalities`, phi's `kinks`, and the cone form's rows.

    `conflict` names constraints that contradict each other on their face, if there are any. In a game,
    `players` holds the indices in x of each player's own variables, for the players whose Hessians are
    blocks of F's Jacobian. `is_rewritten` says that x has hidden variables, so F is not the user's own.
    """

    def __init__(
        self,
        layout: Layout,
        F: Tape,
        source: Rows,
        rows: RowData,
        phi: Phi,
        cone: ConeForm | None,
        last: Instance | None,
    ) -> None:
        self.layout, self.rows, self.phi, self.cone, self._source = layout, rows, phi, cone, source
        self.tape, self.row_constraints = F, source.constraints
        self.players: list[Array] | None = None
        self.is_rewritten = False
        n, N = layout.n, layout.n if cone is None else len(cone.p)
        self.inequalities = slice(rows.equalities, len(rows.h))
        self.kinks = slice(len(rows.h), len(rows.h) + len(phi.h))
        lower, upper = rows.bounds(n)
        if phi.domain is not None:
            low, high = phi.domain.bounds(n)
            lower, upper = np.maximum(lower, low), np.minimum(upper, high)
        rounding = np.where((lower == 0) | (upper == 0), COMPUTED_ZERO, _CROSSED * (abs(lower) + abs(upper)))
        self.conflict = self._conflict(lower, upper, lower - upper > rounding)
        upper = np.maximum(lower, upper)
        if phi.pins is not None:
            lower, upper = (np.where(np.isnan(phi.pins), end, phi.pins) for end in (lower, upper))

        m = self.kinks.stop + (0 if cone is None else len(cone.h))
        low, high, kappa, p = np.full(N + m, -np.inf), np.full(N + m, np.inf), np.zeros(m), np.zeros(N)
        low[:n], high[:n], p[:n] = lower, upper, phi.linear
        low[N:][self.inequalities] = 0.0
        low[N:][self.kinks], high[N:][self.kinks], kappa[self.kinks] = phi.low, phi.high, phi.kappa
        blocks, h, cones = [rows.G, phi.G], [rows.h, phi.h], []
        if cone is not None:
            start = N + self.kinks.stop
            low[start + cone.zeros : start + cone.zeros + cone.nonnegatives] = 0.0
            cones = [replace(group, index=group.index + start) for group in cone.cones]
            blocks, h, p = [*blocks, cone.G], [*h, cone.h], p + cone.p
        if last is not None and last.cone is cone and last.rows.G is rows.G and mx.equal(last.phi.G, phi.G):
            G = last.system.G
        else:
            G = ConstraintMatrix(mx.vstack(blocks, N))
        self.F = Operator(F, lower, upper)
        self.system: System = System(
            n, self.F, phi.gradient, p, G, np.concatenate(h), kappa, low, high, cones
        )
        if last is not None and F.inputs_only_shift and self.differs_only_in_offsets(last):
            self.system.share_linearization(last.system)

    def differs_only_in_offsets(self, other: Instance) -> bool:
        same = self.F.tape is other.F.tape and self.system.G is other.system.G and self.phi is other.phi
        return same and not self.F.tape.has_external_function  # an outside function may have changed unseen

    def find_conflict_with_pole(self) -> bool:
        """Whether the bounds pin an entry on an open end of phi's domain, as x <= 0 does with -log(x)."""
        assert self.phi.domain is not None
        n = self.system.n
        x, lower, upper = self.system.default_point()[:n], self.system.lower[:n], self.system.upper[:n]
        low, high = self.phi.domain.bounds(n)
        pinned = (lower == upper) & ((x == low) | (x == high))
        if pinned.any() and self.phi(x) == np.inf:
            own = self._conflict(lower, upper, pinned)
            self.conflict = list(dict.fromkeys([*own, "the domain of phi"]))
        return bool(self.conflict)

    def condition_name(self, index: int) -> str:
        """What coordinate `index` of the primal-dual vector stands for, in the user's terms."""
        n, N = self.layout.n, self.layout.n if self.cone is None else len(self.cone.p)
        if index < n:
            return self.layout.name(index)
        row = index - N
        if 0 <= row < self.kinks.start:
            constraint, entry = self._source.origin(self.rows.general[row])
            where = f" (at {entry_name(entry, constraint.shape)})" if constraint.size > 1 else ""
            return show(constraint, _WIDTH) + where
        if 0 <= row < self.kinks.stop or self.cone is None:
            return "phi"
        owner = self.cone.owner_of_column(index) if row < 0 else self.cone.owner_of_row(row - self.kinks.stop)
        return "phi" if owner is None else show(owner, _WIDTH)

    def no_values(self) -> dict[int, Any]:
        """None for the id of each variable and constraint."""
        constraints = [*self._source.constraints, *(self.cone.constraints if self.cone else ())]
        return dict.fromkeys(
            item.id for item in [*(block.variable for block in self.layout.blocks), *constraints]
        )

    def duals(self, point: Point, is_solution: bool = True) -> list[tuple[cp.Constraint, Any]]:
        """Each constraint with its multiplier, in CVXPY's signs.

        At a solution, a force on an entry that is off its bounds is only the residual, and no multiplier.
        """
        n, N = self.system.n, self.system.N
        push = np.where(self.system.active_bounds(point) | (not is_solution), point.kkt_residual, 0.0)[:n]
        return self._duals(point.w[N:], push, self.system.lower[:n], self.system.upper[:n])

    def culprits(self, z: Array, push: Array) -> list[str]:
        """Name what takes part in a Farkas certificate with row weights z and bound weights `push`."""
        n = self.system.n
        names = _names(self._duals(z, push, self.system.lower[:n], self.system.upper[:n]))
        if push.any() or (self.phi.conic and z[self.kinks.stop :].any()):
            names.append("the domain of phi")
        return names

    def _duals(self, z: Array, push: Array, lower: Array, upper: Array) -> list[tuple[cp.Constraint, Any]]:
        found = self._source.split(self.rows.multipliers(z[: self.kinks.start], push, lower, upper))
        if self.cone is not None and self.cone.constraints:
            found += self.cone.duals(z[self.kinks.stop :])
        return found

    def _conflict(self, lower: Array, upper: Array, at_fault: Array) -> list[str]:
        weights, domain = np.zeros(self.rows.count), self.phi.domain
        weights[self.rows.impossible[:1]] = 1.0
        outside = domain is not None and len(domain.impossible) > 0
        crossed = np.flatnonzero(at_fault)
        for sign in (1.0, -1.0) if len(crossed) and not weights.any() else ():
            push = np.zeros(len(lower))
            push[crossed[0]] = sign
            weights += abs(self.rows.multipliers(np.zeros(len(self.rows.h)), push, lower, upper))
            outside |= bool(push.any())
        names = _names(self._source.split(weights)) if weights.any() else []
        return [*names, "the domain of phi"] if outside else names


def _names(weights: list[tuple[cp.Constraint, Any]]) -> list[str]:
    names = []
    for constraint, weight in weights:
        used = np.flatnonzero(np.ravel(weight, order="F"))
        if len(used):
            where = ""
            if np.shape(weight) == constraint.shape and len(used) < np.size(weight):
                entries = ", ".join(entry_name(entry, constraint.shape) for entry in used[:_MOST_ENTRIES])
                where = f" (at {entries}{', ...' if len(used) > _MOST_ENTRIES else ''})"
            names.append(show(constraint, _WIDTH) + where)
    return names
