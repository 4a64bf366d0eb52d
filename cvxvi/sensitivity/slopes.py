"""The derivative of some expressions in some Parameters, on the face of one site."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import substitute_each
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.layout import Layout
from cvxvi.sensitivity.differences import Differences, too_inexact
from cvxvi.sensitivity.face import Motion
from cvxvi.sensitivity.inverse import generic
from cvxvi.sensitivity.partials import Factored, Promoted, kinked, parameters_at
from cvxvi.sensitivity.sites import Site

_VANISHES = 1e-6  # a sum that is this share of its terms is zero, if need be in single precision
_TRIAL, _LINEAR = 1e-4, 1e-2  # F is linear enough if over that step its slopes change by this share
_MOST_MOTION = 100  # natural sizes, by which a step may move an ill-conditioned solution
_MOST_OBSTACLES = 4  # that a message names


class Output:
    """Expressions of variables, duals and Parameters, compiled, and laid end to end by columns."""

    def __init__(
        self, expressions: Sequence[cp.Expression], stand_ins: Sequence[Mapping[int, cp.Expression]]
    ) -> None:
        self.expressions, roots = expressions, list(expressions)
        for swaps in stand_ins:
            roots = substitute_each(roots, dict(swaps))
        self.leaves = tree.variables(roots)
        self.promoted = Promoted(
            self.leaves, roots, lambda lowering: lowering.graph.stack(lowering.each(roots))
        )


class Slope:
    """A change in the Parameters of `wrt` is a column of its free entries. `value` is the output's."""

    def __init__(self, site: Site, output: Output, wrt: Layout) -> None:
        self.site, self._face, self._wrt, self._tape = site, site.face, wrt, output.promoted.tape
        self._into_F, self._into_output = site.lifted.F.selection(wrt), output.promoted.selection(wrt)
        self._of_F = site.partials.times(self._into_F)
        reading, point = site.reader.matrix(output.leaves), site.face.point
        self._reading = mx.padded(reading, output.promoted.layout.n, reading.shape[1])
        with parameters_at(site.values):
            self._at = output.promoted.point(reading @ np.concatenate([point.w, point.kkt_residual]))
        self.value, self._of_output = self._tape(self._at), self._partials(output)
        self._n, self._is_smooth = site.instance.system.n, self._tape.chain(self._at).is_smooth

    def _partials(self, output: Output) -> Factored:
        """An atom with no rule for its derivative, such as an eigenvalue, is differenced."""
        if not len(self._tape.external_columns()):
            return Factored.of(self._tape.jacobian(self._at))
        unlimited = np.full(len(self._at), np.inf)
        differences = Differences(self._tape, self._at, -unlimited, unlimited)
        if len(differences.doubtful(np.maximum(abs(self._at), abs(self._reading) @ self._face.units))):
            raise too_inexact(output.expressions, "")
        return Factored.of(differences.jacobian)

    def forward(self, changes: Array) -> Array:
        motion = self._face.response(self._of_F @ changes)
        return self._of_output @ (self._reading @ motion.both + self._into_output @ changes)

    def reverse(self, weights: Array) -> Array:
        pull = self._of_output.T @ weights
        on_F = self._face.adjoint(Motion(self._reading.T @ pull))
        return self._of_F.T @ on_F + self._into_output.T @ pull

    @cached_property
    def units(self) -> Array:
        """The output's natural size."""
        return abs(self._of_output) @ (abs(self._reading) @ self._face.units)

    @cached_property
    def drift(self) -> tuple[Array, Array]:
        """How the output moves within the set of solutions, and how much of that may be rounding."""
        if not self._face.drift.any():
            return np.zeros(len(self.value)), np.zeros(len(self.value))
        terms = abs(self._of_output) @ (abs(self._reading) @ self._face.drift_units)
        return self._of_output @ (self._reading @ self._face.drift), _VANISHES * terms

    @cached_property
    def _imbalance(self) -> tuple[Array, Array]:
        """For each entry of the Parameters, the force that the face leaves unmet, and its rounding."""
        face = self._face
        if not face.balance.any():
            return np.zeros(self._wrt.n), np.zeros(self._wrt.n)
        terms = abs(self._of_F).T @ face.balance_units[: self._n]
        return self._of_F.T @ face.balance[: self._n], _VANISHES * terms

    @property
    def is_unbalanced(self) -> Array:
        """Marks the entries of the Parameters that the face cannot follow."""
        return abs(self._imbalance[0]) > self._imbalance[1]

    def can_follow(self, change: Array) -> bool:
        return bool(abs(self._imbalance[0] @ change) <= self._imbalance[1] @ abs(change))

    @cached_property
    def is_regular(self) -> bool:
        """Whether no change at all can meet an obstacle."""
        is_smooth = self.site.is_smooth and self._is_smooth
        return is_smooth and not (self._face.ties.any() or self.is_unbalanced.any())

    def terms(self, change: Array) -> Array:
        """The size that the output's slope along a change of natural size has, if it is not zero."""
        return self.units + abs(self._of_output) @ abs(self._into_output @ change)

    def normalised(self, change: Array) -> Array:
        """The multiple of a change that moves a force or a Parameter by its natural size."""
        moves = abs(self._of_F @ change) / self._face.scale.rows[: self._n]
        largest = max(moves.max(), (abs(change) / self._parameter_units).max())
        if self.can_follow(change):
            largest = max(largest, (abs(self._motion(change)) / self._face.units).max() / _MOST_MOTION)
        return change / (largest or 1.0)

    @cached_property
    def _parameter_units(self) -> Array:
        """For each entry, the change that moves a force by its natural size, as long as F stays linear."""
        n, forces, tape = self._n, self._face.scale.rows[: self._n], self.site.lifted.F.tape
        effects = abs(self._of_F).T @ (1 / forces)
        sizes, units = np.zeros(self._wrt.n), np.where(effects > 0, 1 / effects, 0.0)
        for block in self._wrt.blocks:
            sizes[block.span], own = abs(self._values[block.span]).max() or 1.0, np.zeros(self._wrt.n)
            own[block.span] = units[block.span]  # so far, each entry's effect is shared among its forces
            units[block.span] /= min((abs(self._of_F) @ own / forces).max(), 1.0) or 1.0
        units = np.where(effects > 0, units, sizes)
        if np.all(units <= sizes):
            return units
        change, aside = _TRIAL * units * generic(len(units)), self.site.at.copy()
        aside[:n] = self._inside(aside[:n] + _TRIAL * self._face.units[:n] * abs(generic(n, seed=1)))
        miss = tape(aside + self._into_F @ change) - tape(aside) - self._of_F @ change
        is_linear = np.all(abs(miss) <= _LINEAR * (abs(self._of_F) @ abs(change) + _TRIAL * forces))
        return units if is_linear else np.minimum(units, sizes)

    @cached_property
    def generic_step(self) -> Array:
        """Of natural size. It keeps the Parameters' own signs and, otherwise, loosens the inequalities."""
        is_slack, change = np.zeros(self._n), generic(self._wrt.n)
        for block in self.site.instance.layout.blocks:
            is_slack[block.span] = isinstance(block.variable, HiddenVariable) and block.variable.is_nonneg()
        signs = np.sign(self._of_F.T @ is_slack)
        for block in self._wrt.blocks:
            if sign := block.variable.is_nonneg() - block.variable.is_nonpos():
                signs[block.span] = np.where(self._values[block.span] == 0, sign, signs[block.span])
        return self.normalised(self._parameter_units * np.where(signs == 0, change, signs * abs(change)))

    def obstacles(self, step: Array) -> list[str]:
        """Names some of the ties and kinks that a change of natural size meets."""
        face, name = self._face, self.site.instance.condition_name
        if not self.can_follow(step):
            involved = np.flatnonzero(abs(face.balance) > _VANISHES * face.balance_units)
            return [name(index) for index in [*np.flatnonzero(face.ties), *involved][:_MOST_OBSTACLES]]
        motion = self._motion(step)
        found = [name(index) for index in face.pushed(motion)[:_MOST_OBSTACLES]]
        if not self.site.is_smooth:
            kinks = np.flatnonzero(self._kinks_of_F(step, motion[: self._n]))
            found += [f"the condition of {name(index)}" for index in kinks[:_MOST_OBSTACLES]]
        if not self._is_smooth and self._kinks_of_output(step, motion).any():
            found.append("the expression that is differentiated")
        return found

    def room(self, step: Array) -> float:
        """The multiple of the step at which the next kink lies, as far as the face can tell."""
        return self._face.room(self._motion(step)) if self.can_follow(step) else np.inf

    def _motion(self, change: Array) -> Array:
        return self._face.response((self._of_F @ change)[:, None]).both[:, 0]

    def _kinks_of_F(self, step: Array, dx: Array) -> Array:
        site, n, face = self.site, self._n, self._face
        smooth, J = site.instance.system.smooth, site.jacobian

        def force(t: float) -> Array:
            at = site.at + t * (self._into_F @ step)
            at[:n] = self._inside(face.point.x + t * dx)
            return site.lifted.F.tape(at) + (0.0 if smooth is None else smooth(at[:n]))

        noise = np.where((face.at_lower | face.at_upper)[:n], 0.0, _VANISHES * face.units[:n])
        slope_terms = abs(J) @ np.maximum(abs(dx), noise) + abs(self._of_F) @ abs(step)
        terms = abs(site.partials) @ abs(site.at) + abs(J) @ abs(site.at[:n])
        return kinked(force, J @ dx + self._of_F @ step, slope_terms, terms)

    def _kinks_of_output(self, step: Array, motion: Array) -> Array:
        move, partials = self._reading @ motion + self._into_output @ step, self._of_output
        slope_terms, terms = abs(partials) @ abs(move), abs(partials) @ abs(self._at)
        return kinked(lambda t: self._tape(self._at + t * move), partials @ move, slope_terms, terms)

    def _inside(self, x: Array) -> Array:
        system = self.site.instance.system
        return np.clip(x, system.lower[: len(x)], system.upper[: len(x)])

    @cached_property
    def _values(self) -> Array:
        """The Parameters' own."""
        in_F, in_output = self._into_F.T @ self.site.at, self._into_output.T @ self._at
        return np.where(in_F != 0, in_F, in_output)
