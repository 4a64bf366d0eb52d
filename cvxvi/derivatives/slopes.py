"""The derivative of some expressions in some Parameters, on the face of one site."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import substitute_each
from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.derivatives.face import Motion
from cvxvi.derivatives.inverse import generic
from cvxvi.derivatives.partials import Factored, Promoted, kinked, parameters_at
from cvxvi.derivatives.sites import Site
from cvxvi.model.hidden import Hidden
from cvxvi.model.layout import Layout

_VANISHES = 1e-6  # a sum that is this share of its terms is zero, if need be in single precision
_WIDTH = 6e-6  # of a central difference, in natural units: the cube root of the rounding unit
_TRIAL, _LINEAR = 1e-4, 1e-2  # F is linear enough if over that step its slopes change by this share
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
    """A change in the Parameters of `wrt` is a column of its free entries.

    Attributes:
        value: Of the output.
        units: The output's natural size.
    """

    def __init__(self, site: Site, output: Output, wrt: Layout) -> None:
        self.site, self._face, self._wrt, self._tape = site, site.face, wrt, output.promoted.tape
        self._into_F, self._into_output = site.lifted.F.selection(wrt), output.promoted.selection(wrt)
        self._of_F = site.partials.times(self._into_F)
        reading, point = site.reader.matrix(output.leaves), site.face.point
        self._reading = mx.padded(reading, output.promoted.layout.n, reading.shape[1])
        with parameters_at(site.values):
            self._at = output.promoted.point(reading @ np.concatenate([point.w, point.force]))
        self.value, self._of_output = self._tape(self._at), self._partials()
        self.units = abs(self._of_output) @ (abs(self._reading) @ self._face.units)

    def _partials(self) -> Factored:
        """An atom with no rule for its derivative, such as an eigenvalue, is differenced."""
        exact, hidden = Factored.of(self._tape.jacobian(self._at)), self._tape.hidden_columns()
        if not len(hidden):
            return exact
        sizes = np.maximum(abs(self._at), abs(self._reading) @ self._face.units)
        widths, columns = _WIDTH * np.where(sizes > 0, sizes, abs(self._at).max() or 1.0), []
        for j in hidden:
            step = np.where(np.arange(len(widths)) == j, widths, 0.0)
            columns.append((self._tape(self._at + step) - self._tape(self._at - step)) / (2 * widths[j]))
        others = exact.times(sp.diags_array(~np.isin(np.arange(len(widths)), hidden) * 1.0))
        differenced = np.column_stack(columns), sp.eye_array(len(widths), format="csr")[hidden]
        return Factored(others.matrix, [*others.factors, differenced])

    def forward(self, changes: Array) -> Array:
        motion = self._face.response(self._of_F @ changes)
        return self._of_output @ (self._reading @ motion.both + self._into_output @ changes)

    def reverse(self, weights: Array) -> Array:
        pull = self._of_output.T @ weights
        return self._of_F.T @ self._face.adjoint(Motion(self._reading.T @ pull)) + self._into_output.T @ pull

    def drift(self) -> tuple[Array, Array]:
        """How the output moves within the set of solutions, and how much of that may be rounding."""
        terms = abs(self._of_output) @ (abs(self._reading) @ self._face.drift_units)
        return self._of_output @ (self._reading @ self._face.drift), _VANISHES * terms

    def unbalanced(self, change: Array | None = None) -> Array:
        """The entries of the Parameters, or of this one change, that the face cannot follow."""
        n = self.site.instance.system.n
        imbalance = self._of_F.T @ self._face.balance[:n]
        allowed = _VANISHES * (abs(self._of_F).T @ self._face.balance_units[:n])
        if change is None:
            return abs(imbalance) > allowed
        return (abs(imbalance * change) > allowed * abs(change)) & (
            abs(imbalance @ change) > allowed @ abs(change)
        )

    def direct_terms(self, change: Array) -> Array:
        return abs(self._of_output) @ abs(self._into_output @ change)

    def normalised(self, change: Array) -> float:
        """The multiple of a change that moves a force or a Parameter by its natural size."""
        moves = abs(self._of_F @ change) / self._face.scale.forces[: self.site.instance.system.n]
        largest = max(moves.max(), (abs(change) / self._parameter_units).max())
        return 1 / largest if largest else 1.0

    @cached_property
    def _parameter_units(self) -> Array:
        """For each entry, the change that moves a force by its natural size, as long as F stays linear."""
        site, n = self.site, self.site.instance.system.n
        forces, tape, own = self._face.scale.forces[:n], site.lifted.F.tape, self._values()
        sizes = np.concatenate([np.full(b.size, abs(own[b.span]).max() or 1.0) for b in self._wrt.blocks])
        effects = abs(self._of_F).T @ (1 / forces)
        units = np.where(effects > 0, 1 / effects, sizes)
        if np.all(units <= sizes):
            return units
        change, aside = _TRIAL * units * generic(len(units)), site.at.copy()
        aside[:n] = self._inside(aside[:n] + _TRIAL * self._face.units[:n] * abs(generic(n, seed=1)))
        miss = tape(aside + self._into_F @ change) - tape(aside) - self._of_F @ change
        is_linear = np.all(abs(miss) <= _LINEAR * (abs(self._of_F) @ abs(change) + _TRIAL * forces))
        return units if is_linear else np.minimum(units, sizes)

    def generic_change(self) -> Array:
        """It points into the Parameters' own signs and, otherwise, loosens the inequalities."""
        layout, own = self.site.instance.layout, self._values()
        is_slack, change = np.zeros(layout.n), generic(self._wrt.n)
        for block in layout.blocks:
            is_slack[block.span] = isinstance(block.variable, Hidden) and block.variable.is_nonneg()
        signs = np.sign(self._of_F.T @ is_slack)
        for block in self._wrt.blocks:
            if sign := block.variable.is_nonneg() - block.variable.is_nonpos():
                signs[block.span] = np.where(own[block.span] == 0, sign, signs[block.span])
        return self._parameter_units * np.where(signs == 0, change, signs * abs(change))

    def obstacles(self, change: Array) -> list[str]:
        """Names the ties and kinks that a change of natural size meets."""
        site, face, n = self.site, self._face, self.site.instance.system.n
        name = site.instance.condition_name
        if self.unbalanced(change).any():
            involved = np.flatnonzero(abs(face.balance) > _VANISHES * face.balance_units)
            return [name(index) for index in [*np.flatnonzero(face.ties), *involved][:_MOST_OBSTACLES]]
        motion = face.response((self._of_F @ change)[:, None]).both[:, 0]
        found = [name(index) for index in face.pushed(motion)[:_MOST_OBSTACLES]]

        def force(t: float) -> Array:
            at = site.at + t * self._into_F @ change
            at[:n] = self._inside(at[:n] + t * motion[:n])
            smooth = site.instance.system.smooth
            return site.lifted.F.tape(at) + (0.0 if smooth is None else smooth(at[:n]))

        if not (site.lifted.F.tape.is_affine and site.instance.system.is_affine):
            J, move = (
                site.jacobian,
                np.where(face.at_lower | face.at_upper, 0.0, face.units[: len(face.ties)])[:n],
            )
            slope = J @ motion[:n] + self._of_F @ change
            slope_terms = abs(J) @ np.maximum(abs(motion[:n]), _VANISHES * move) + abs(self._of_F) @ abs(
                change
            )
            terms = abs(site.partials) @ abs(site.at) + abs(J) @ abs(site.at[:n])
            kinks = np.flatnonzero(kinked(force, slope, slope_terms, terms))
            found += [f"the condition of {name(index)}" for index in kinks[:_MOST_OBSTACLES]]
        if not self._tape.is_affine:
            step, partials = self._reading @ motion + self._into_output @ change, self._of_output
            terms = abs(partials) @ abs(self._at)
            if kinked(
                lambda t: self._tape(self._at + t * step), partials @ step, abs(partials) @ abs(step), terms
            ).any():
                found.append("the expression that is differentiated")
        return found

    def _inside(self, x: Array) -> Array:
        system = self.site.instance.system
        return np.clip(x, system.lower[: len(x)], system.upper[: len(x)])

    def _values(self) -> Array:
        """The Parameters' own."""
        in_F, in_output = self._into_F.T @ self.site.at, self._into_output.T @ self._at
        return np.where(in_F != 0, in_F, in_output)
