"""The leader's problem as arrays: a mathematical program with equilibrium constraints (MPEC).

    minimise f(v)  over v = (w, p) within bounds,  subject to  c(v) >= 0 or c(v) = 0,  and  w ⟂ H(v).

p holds the leader's Parameters. w is the followers' primal-dual vector and H their KKT residual, as in
`kkt/system.py`. Each (wᵢ, Hᵢ) is a pair, and w ⟂ H says that every pair is in one of three states:

    wᵢ at its lower bound and Hᵢ >= 0,    Hᵢ = 0,    or wᵢ at its upper bound and Hᵢ <= 0.

A piece is a choice of state for each pair. In a cone, H is replaced by the natural residual w - Π(w - H),
which must be zero.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.clock import Clock
from cvxvi.kkt.operator import Affine, Operator
from cvxvi.kkt.system import System
from cvxvi.leaders.compilation import CompiledLeader
from cvxvi.leaders.optimisers import remembered
from cvxvi.model.hidden import HiddenVariable
from cvxvi.sensitivity.parameter_values import parameters_at

# Each state is the sign that H may have in it.
AT_LOWER = 1
INTERIOR = 0
AT_UPPER = -1


class Region(NamedTuple):
    """Bounds on v, and on the rows (H, c). A bound on a row is zero or infinite."""

    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array


class Mpec:
    """`values` stacks H, c and f.

    Attributes:
        clock: Each evaluation checks it. It has no limit until the search sets one.
        pairs: The length of w.
        size: The length of v.
        lower, upper: The bounds on v.
        is_equality: Marks the entries of c that must be zero.
        is_multiplier: Marks the entries of v that are neither Parameters nor variables that the user wrote.
        origin: A point within the bounds and near zero, which depends on the data alone.
    """

    def __init__(self, compiled: CompiledLeader) -> None:
        self.compiled = compiled
        self.clock = Clock()
        self.is_equality = compiled.is_equality
        p = inside_near_zero(compiled.lower, compiled.upper)
        system = self.system_at(p)
        self.pairs = system.size
        self.size = system.size + len(p)
        self.lower = np.concatenate([system.lower, compiled.lower])
        self.upper = np.concatenate([system.upper, np.maximum(compiled.lower, compiled.upper)])
        self.origin = np.concatenate([system.default_point(), p])
        self.is_multiplier = np.arange(self.size) < self.pairs
        for subvector in compiled.model.layout.subvectors:
            self.is_multiplier[subvector.span] = isinstance(subvector.variable, HiddenVariable)

        # The tape gives F, c and f. This system, whose own F is zero, gives the rest of H.
        zeros = np.zeros(system.n)
        self._system = replace(system, F=Affine.diagonal(zeros, zeros, zeros))
        self._height = self.pairs + len(self.is_equality) + 1
        tape_rows = np.concatenate([np.arange(system.n), np.arange(self.pairs, self._height)])
        self._tape_columns = np.concatenate(
            [np.arange(system.n), self.pairs + compiled.positions_in_p(compiled.tape)]
        )
        self._tape = Operator(
            compiled.tape.tape, self.lower[self._tape_columns], self.upper[self._tape_columns]
        )
        self._tape_placement = self._placement(tape_rows, self._tape_columns)
        self._system_placement = self._placement(np.arange(self.pairs), np.arange(self.pairs))
        self._constant_part = self._system_jacobian(self.origin) if self._system.is_affine else None
        compiled.require_no_hidden_reader(self.origin[self._tape_columns], p)
        self._smooth_values = remembered(self._evaluate)
        # One unit may be far too much for a Parameter, so p is moved off zero only if it must be.
        nearest = np.concatenate([system.default_point(), np.clip(0.0, self.lower, self.upper)[self.pairs :]])
        if np.isfinite(self.values(nearest)).all():
            self.origin = nearest

    def system_at(self, p: Array) -> System:
        """The followers' optimality conditions at these Parameters. Only their F depends on p."""
        with parameters_at(self.compiled.values_of(p)):
            return self.compiled.model.instance().system

    def values(self, v: Array) -> Array:
        values = self._smooth_values(v).copy()
        for cones in self._system.cones:
            w = v[cones.index]
            values[cones.index] = w - cones.project_dual(np.nan_to_num(w - values[cones.index]))
        return values

    def _evaluate(self, v: Array) -> Array:
        self.clock.check()
        outputs = self._tape.tape(v[self._tape_columns])
        n = self._system.n
        H = self._system.at(v[: self.pairs], outputs[:n]).kkt_residual
        return np.concatenate([H, outputs[n:]])

    def jacobian(self, v: Array) -> Jacobian:
        of_tape = _placed(self._tape.jacobian(v[self._tape_columns]), *self._tape_placement)
        jacobian = of_tape + (self._constant_part or self._system_jacobian(v))
        return self._with_natural_residuals(v, jacobian) if self._system.cones else jacobian

    def _system_jacobian(self, v: Array) -> Jacobian:
        K = self._system.linearize(v[: self.pairs]).explicit()
        return _placed(K.in_best_format(), *self._system_placement)

    def _with_natural_residuals(self, v: Array, jacobian: Jacobian) -> Jacobian:
        """The rows of a cone become (I - D) + D ∇H, where D is the derivative of the projection."""
        H = self._smooth_values(v)
        is_smooth_row = np.ones(self._height)
        parts = []
        for cones in self._system.cones:
            at = cones.index.ravel()
            is_smooth_row[at] = 0.0
            D = cones.dual_projection_derivative(np.nan_to_num(v[cones.index] - H[cones.index])).dense()
            into_rows, from_columns = self._placement(at, at)
            parts.append(_placed(Jacobian(np.eye(len(at)) - D), into_rows, from_columns))
            parts.append(jacobian.premultiplied(mx.matmul(mx.matmul(into_rows, D), mx.transposed(into_rows))))
        return Jacobian.total([jacobian.scaled(is_smooth_row), *parts], jacobian.shape)

    def _placement(self, rows: Array, columns: Array) -> tuple[Matrix, Matrix]:
        """The matrices L and R for which L A R has the block A in these rows and columns."""
        left = mx.transposed(mx.best_format(mx.Gather.selection(rows, self._height)))
        return left, mx.best_format(mx.Gather.selection(columns, self.size))

    def region_of(self, piece: Array) -> Region:
        lower = self.lower.copy()
        upper = self.upper.copy()
        at_lower = np.flatnonzero(piece == AT_LOWER)
        at_upper = np.flatnonzero(piece == AT_UPPER)
        upper[at_lower] = self.lower[at_lower]
        lower[at_upper] = self.upper[at_upper]
        return Region(lower, upper, *self._row_bounds(piece == AT_LOWER, piece == AT_UPPER))

    def relaxed_region(self) -> Region:
        """The smallest region that holds every piece."""
        has_lower = np.isfinite(self.lower[: self.pairs])
        has_upper = np.isfinite(self.upper[: self.pairs])
        return Region(self.lower, self.upper, *self._row_bounds(has_lower, has_upper))

    def _row_bounds(self, may_be_positive: Array, may_be_negative: Array) -> tuple[Array, Array]:
        is_fixed = (self.lower == self.upper)[: self.pairs]
        H_lower = np.where(may_be_negative | is_fixed, -np.inf, 0.0)
        H_upper = np.where(may_be_positive | is_fixed, np.inf, 0.0)
        c_lower = np.zeros(len(self.is_equality))
        c_upper = np.where(self.is_equality, 0.0, np.inf)
        return np.concatenate([H_lower, c_lower]), np.concatenate([H_upper, c_upper])


def inside_near_zero(lower: Array, upper: Array) -> Array:
    """The point nearest to zero that is one unit inside its bounds, or midway between nearer ones."""
    margin = np.minimum((upper - lower) / 2, 1.0)
    return np.clip(0.0, lower + margin, upper - margin)


def _placed(block: Jacobian, left: Matrix, right: Matrix) -> Jacobian:
    factors = [(mx.sparse(mx.matmul(left, U)), mx.sparse(mx.matmul(V, right))) for U, V in block.factors]
    return Jacobian(mx.matmul(mx.matmul(left, block.matrix), right), factors)
