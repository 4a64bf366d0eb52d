"""The optimality conditions, linearised on the face that a solution lies on.

When the forces change by q, the solution moves by dw, and the forces in all by df = K dw + q. A coordinate
that a bound holds has dw = 0, a free one has df = 0, and a cone's have a mixture of the two. At a tie, on a
bound with zero force, either may happen: the face holds it, and `pushed` says whether that matters.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Linearization, Point, System
from cvxvi.linalg import dense
from cvxvi.linalg.sparse import lifted
from cvxvi.sensitivity import cones
from cvxvi.sensitivity.inverse import Inverse
from cvxvi.sensitivity.partials import Factored

_ROUNDING = 1e-14  # the relative error of a point that is as good as floating point allows
_DIFFERENCED = 1e-8  # the relative error of a Jacobian by differences
_SINGULAR = 100  # times the error: a smaller singular value is zero
_TIED, _MOST_TIED = 1e4, 1e-7  # times the error, and at most: a smaller share of a gap or a force is zero
_NOISE = 0.1  # of that tolerance: a smaller share of a natural size is zero, whatever its own terms are
_STEEP = 1e-4  # x times the slope of log x is over this share of log x, for any x in floating point
_PUSHED = 1e-9  # a change of this share of the largest, in natural units, is more than rounding
_MOVED = 1e-6  # an entry of a null vector, in equilibrated units, that is more than rounding
_UNSETTLED = 0.1  # a slope changes by over half itself in the Newton step at a multiple root of any order
_TALL = 3  # with more rows than this for each variable, a dense K would be mostly zeros
_RELEASE_ROUNDS = 6  # each holds the ties that the last would have pushed through their bounds


@dataclass
class Motion:
    """A change in w, followed by the change in the forces. There is a column for each cause."""

    both: Array

    @property
    def w(self) -> Array:
        return self.both[: len(self.both) // 2]

    @property
    def kkt_residual(self) -> Array:
        return self.both[len(self.both) // 2 :]


class Face:
    """`is_exact` says that F's Jacobian is not from differences.

    Attributes:
        at_lower, at_upper: The coordinates that a bound holds.
        ties: Those of them with no force, and the coordinates of cones at a tie.
        natural, scale: The solver's scale, and the one in which the face is linearised.
        units: The natural size of each coordinate, and then of each force.
        drift: A generic motion that needs no cause, so one within the set of solutions, or zeros.
        balance: Generic weights under which the free coordinates' forces cancel, whatever the motion. A
            change in F has a response only if it cancels too.
        drift_units, balance_units: The size that an entry of those has when it is not rounding.
    """

    def __init__(self, system: System, point: Point, scale: Scale, residual: float, is_exact: bool) -> None:
        self.system, self.point, self.natural = system, point, scale.admissible(system)
        # The verdict's residual is far stricter than this one where large terms cancel.
        error = max(
            min(residual, abs(scaling.natural_residual(system, point, self.natural)).max()), _ROUNDING
        )
        self._shift = _SINGULAR * (error if is_exact else max(error, _DIFFERENCED))
        self._tolerance = min(_TIED * error, _MOST_TIED)
        self._noise = _NOISE * self._tolerance
        self.linearization = system.linearize(point.w)
        self._K = _explicit(self.linearization)
        self._terms = self.linearization.abs_matvec(abs(point.w)) + abs(point.kkt_residual)
        self._gap = np.minimum(point.w - system.lower, system.upper - point.w)
        self.scale = self._near_poles()
        self.units = np.concatenate([self.scale.columns, self.scale.rows])
        self._settle()

    def _settle(self) -> None:
        self._classify()
        self._matrix = self._equations()
        self._kept: Array = np.array([-1])
        self._release_false_ties()
        self._factor(np.zeros(self.system.size, dtype=bool))

    def allow_for(self, uncertainty: Array) -> None:
        """Make K singular if it is so to within the solution's accuracy, given that of the forces.

        Near a multiple root K is regular only because the point is not exact. It then changes by a large
        share of itself over the Newton step, which is Kantorovich's test. First single slopes that do so are
        taken as zero, and then singular values.
        """
        system, K = self.system, self.linearization
        if (bend := self._bend(step := self._newton_step(uncertainty))) is None:
            return
        change, _ = bend
        slopes = mx.sparse(K.J.matrix)
        if (is_lost := (change > _UNSETTLED * abs(slopes)).multiply(slopes != 0)).count_nonzero():
            J = Jacobian(mx.best_format(slopes - slopes.multiply(is_lost)), K.J.factors)
            self.linearization = replace(K, J=J)
            self._K = _explicit(self.linearization)
            self._settle()
            bend = self._bend(step := self._newton_step(uncertainty))
        if bend is None:
            return
        push = np.pad(bend[1], (0, system.size - system.n))
        inverse, free = self._inverse, self._free
        units = self._widened(inverse.cols) * self.scale.columns
        length, correction = (abs(move[free] / units[free]).max() for move in (step, self._newton_step(push)))
        if correction > _UNSETTLED * length:
            image = self._widened(inverse.rows) * push / self.scale.rows
            self._shift = max(self._shift, _SINGULAR * abs(image).max() / length)
            self._settle()

    def _newton_step(self, force: Array) -> Array:
        """Away from the root of these forces, and with no part along the set of solutions."""
        rhs = np.zeros(len(self._kept))
        rhs[: len(self._free)] = np.where(self.system.in_cones, 0.0, force / self.scale.rows)[self._free]
        return self.scale.columns * self._widened(self._inverse.regular_solve(rhs))

    def _bend(self, step: Array) -> tuple[Matrix, Array] | None:
        """How F's slopes change over the step, and their product with it. None if by next to nothing.

        It is the less of the changes over two steps in turn, since a kink spoils only one of those.
        """
        system, w, dx = self.system, self.point.w, step[: self.system.n]
        if not (dx.any() and np.isfinite(step).all()):
            return None
        last, changes, pushes = system.linearize(w).J, [], []
        for multiple in (1, 2):
            J = system.linearize(np.clip(w + multiple * step, system.lower, system.upper)).J
            changes.append(abs(mx.sparse(J.matrix) - mx.sparse(last.matrix)))
            pushes.append(J @ dx - last @ dx)
            if np.all(abs(pushes[-1]) <= _ROUNDING * (abs(Factored.of(last)) @ abs(dx))):
                return None
            last = J
        return changes[0].minimum(changes[1]), np.where(abs(pushes[0]) < abs(pushes[1]), *pushes)

    def _near_poles(self) -> Scale:
        """The natural scale, but for an entry such as a tiny probability, which its own condition holds."""
        system, point, K, natural = self.system, self.point, self.linearization, self.natural
        gap, terms = self._gap, self._terms
        own = abs(K.diagonal()) * gap
        is_steep = (own > _STEEP * terms) & (gap < _STEEP * natural.columns)
        if system.is_affine or not is_steep.any():
            return natural
        step = np.where(is_steep, np.where(point.w - system.lower == gap, gap, -gap), 0.0)
        bend = system.at(point.w + step).kkt_residual - point.kkt_residual - K @ step
        is_steep &= abs(bend) > _STEEP * own  # or else the entry and its terms are all rounding noise
        sizes = np.where(is_steep, gap, natural.columns)
        return Scale(sizes, np.where(is_steep, gap * terms, natural.objective), natural.blocks)

    def _classify(self) -> None:
        """A gap or a force is zero if its own conditions, or the whole block's, would not notice it."""
        system, w, force = self.system, self.point.w, self.point.kkt_residual
        near, tolerance = scaling.local(system, self.point, self.scale), self._tolerance
        terms, gap = self._terms, self._gap
        is_held = gap <= np.maximum(tolerance * near.columns, self._noise * self.scale.columns)
        # An entry a hair from a pole is on its bound, unless its own slope holds it, as that of log x does.
        is_held |= system.active_bounds(self.point) & (
            abs(self.linearization.diagonal()) * gap < _ROUNDING * terms
        )
        has_no_force = abs(force) <= np.maximum(tolerance * terms, self._noise * self.scale.rows)
        self.at_lower = is_held & (w - system.lower <= system.upper - w)
        is_pinned = system.lower == system.upper
        self.at_lower[is_pinned] = force[is_pinned] >= 0
        self.at_upper = is_held & ~self.at_lower
        self.ties = is_held & has_no_force & ~is_pinned

    def _equations(self) -> Matrix:
        """The equations of free coordinates and cones in natural units, with unknowns for K's factors."""
        system, sizes, forces = self.system, self.scale.columns, self.scale.rows
        K = Jacobian(
            mx.scaled(self._K.matrix, 1 / forces, sizes),
            [(mx.scaled(left, 1 / forces), mx.scaled(right, cols=sizes)) for left, right in self._K.factors],
        )
        if not system.cones:
            return lifted(K) if K.factors else K.matrix
        K.matrix, identity = mx.sparse(K.matrix), sp.eye_array(system.size, format="csr")
        slope, factors = sp.diags_array(~system.in_cones * 1.0, format="csr"), []
        for group in system.cones:
            at, rows = group.index, identity[group.index.ravel()]
            z, s = self.point.w[at] / sizes[at], self.point.kkt_residual[at] / forces[at]
            own, is_tied = cones.linearised(group.scaled(sizes), z, s, self._tolerance, self._noise)
            self.ties[at[is_tied]] = True
            slope = slope + rows.T @ _cleaned(own.matrix) @ rows
            factors += [(rows.T @ left, right @ rows @ (K.matrix - identity)) for left, right in own.factors]
        return lifted(Jacobian(mx.sparse(slope @ K.matrix + _cleaned(identity - slope)), K.factors + factors))

    def _release_false_ties(self) -> None:
        """Free the ties that other solutions leave, such as an unused path that could take some flow."""
        candidates = self.ties & ~self.system.in_cones
        inward = self.at_lower * 1.0 - self.at_upper
        for _ in range(_RELEASE_ROUNDS):
            if not candidates.any():
                break
            self._factor(candidates)
            move = np.zeros(self._matrix.shape[0])
            move[: len(inward)] = inward * candidates
            move[self._kept] = self._inverse.null_part(move[self._kept])
            entering = inward * candidates * move[: len(inward)]
            if entering.min() >= -_MOVED:
                released = entering > _MOVED
                self.ties &= ~released
                self.at_lower, self.at_upper = self.at_lower & ~released, self.at_upper & ~released
                break
            candidates &= entering > _MOVED

    def _factor(self, also_free: Array) -> None:
        size = self.system.size
        self._free = np.flatnonzero(~(self.at_lower | self.at_upper) | also_free)
        kept = np.concatenate([self._free, np.arange(size, self._matrix.shape[0])])
        if np.array_equal(kept, self._kept):
            return
        self._kept, self._inverse = kept, Inverse(self._matrix[kept][:, kept], self._shift)
        inverse, sizes = self._inverse, self.scale.columns
        drift, units = sizes * self._widened(inverse.null), sizes * self._widened(inverse.cols)
        self.drift = np.concatenate([drift, self._K @ drift])
        self.drift_units = np.concatenate([units, abs(self._K) @ units])
        self.balance = self._widened(inverse.left_null) / self.scale.rows
        self.balance_units = self._widened(inverse.rows) / self.scale.rows

    def _widened(self, kept: Array) -> Array:
        whole = np.zeros((self.system.size, *kept.shape[1:]))
        whole[self._free] = kept[: len(self._free)]
        return whole

    def _solve(self, rhs: Array, transposed: bool) -> Array:
        padded = np.zeros((len(self._kept), rhs.shape[1]))
        padded[: len(self._free)] = rhs[self._free]
        return self._widened(self._inverse.solve(padded, transposed))

    def response(self, change: Array) -> Motion:
        """The motion that each column of changes in F causes."""
        q = np.zeros((self.system.size, change.shape[1]))
        q[: self.system.n] = change
        dw = -self.scale.columns[:, None] * self._solve(q / self.scale.rows[:, None], False)
        return Motion(np.vstack([dw, self._K @ dw + q]))

    def adjoint(self, weights: Motion) -> Array:
        """The transpose of `response`."""
        pull = self.scale.columns[:, None] * (weights.w + self._K.T @ weights.kkt_residual)
        return (weights.kkt_residual - self._solve(pull, True) / self.scale.rows[:, None])[: self.system.n]

    def on_bounds(self) -> Array:
        """The point, with each held coordinate that is a hair from its bound put on it."""
        system = self.system
        is_near = system.active_bounds(self.point)
        w = np.where(is_near & self.at_lower, system.lower, self.point.w)
        return np.where(is_near & self.at_upper, system.upper, w)

    def room(self, motion: Array) -> float:
        """How far the motion may go, either way, before anything but a tie reaches or leaves a bound."""
        is_held, (dw, dforce) = self.at_lower | self.at_upper, abs(motion).reshape(2, -1)
        rooms = np.where(is_held, abs(self.point.kkt_residual) / dforce, self._gap / dw)
        return float(rooms[~self.ties & (rooms > 0)].min(initial=np.inf))

    def pushed(self, motion: Array) -> Array:
        """The ties that feel a motion, so that it is not the same on both sides."""
        natural = abs(motion) / self.units
        felt = natural.reshape(2, -1).max(axis=0) > _PUSHED * natural.max(initial=0.0)
        return np.flatnonzero(self.ties & felt)


def _explicit(K: Linearization) -> Factored:
    if not dense.suits(K) or len(K.kappa) > _TALL * K.N or K.N > K.n:
        return Factored.of(K.explicit())
    G = mx.dense(K.G.matrix)
    return Factored(np.block([[K.J.dense(), G.T], [-G, np.diag(K.kappa)]]), [])


def _cleaned(slope: Matrix) -> Matrix:
    """Equilibration would blow up a row that holds nothing but rounding."""
    slope = mx.sparse(slope).copy()
    slope.data[abs(slope.data) < _ROUNDING] = 0.0
    slope.eliminate_zeros()
    return slope
