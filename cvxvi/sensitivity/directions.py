"""Directions of change in the Parameters: how long they should be, and which kinks they meet.

This is needed only at a solution that is not regular, where the derivative may depend on the direction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxvi.adapter.text import TEXT
from cvxvi.autodiff.matrices import Array
from cvxvi.model.hidden import HiddenVariable
from cvxvi.sensitivity.inverse import NEGLIGIBLE, generic_vector
from cvxvi.sensitivity.local_derivative import LocalDerivative
from cvxvi.tolerances import ROUNDING


@dataclass(frozen=True)
class DirectionSettings:
    """Lengths are in scaled variables."""

    # F counts as linear in a Parameter if, over `trial_step`, it departs from its tangent by at most the
    # share `linearity`.
    trial_step: float = 1e-4
    linearity: float = 1e-2
    # In an ill-conditioned model, a unit step may change the solution by at most this much.
    max_solution_change: float = 100
    # A derivative is compared with one-sided differences of two widths. The mismatch of a smooth function
    # falls with the width. At a kink, the narrow difference keeps at least `kink_ratio` of the wide one's.
    wide: float = 1e-5
    narrow: float = 1e-7
    kink_ratio: float = 0.3
    # The narrow difference may be off by this share of a derivative's terms.
    mismatch: float = 1e-5


SETTINGS = DirectionSettings()


class Directions:
    """A unit direction changes the KKT residual, or else a Parameter, by about its own scale."""

    def __init__(self, derivative: LocalDerivative) -> None:
        self._derivative = derivative
        self._solution = derivative.solution
        self._reduced = derivative.solution.reduced
        self._wrt = derivative.wrt
        self._n = self._reduced.system.n
        self._row_scale = self._reduced.scale.rows[: self._n]

    def normalised(self, dp: Array) -> Array:
        """The unit direction that is a multiple of dp."""
        change_in_F = abs(self._derivative.F_in_parameters @ dp) / self._row_scale
        length = max(change_in_F.max(), (abs(dp) / self._parameter_scale).max())
        if self._derivative.is_consistent(dp):
            change = abs(self._solution_change(dp)) / self._reduced.change_scale
            length = max(length, change.max() / SETTINGS.max_solution_change)
        return dp / (length or 1.0)

    @cached_property
    def generic(self) -> Array:
        """A unit direction that respects the Parameters' signs, and otherwise relaxes the inequalities."""
        is_slack = np.zeros(self._n)  # The entry of F for an inequality's multiplier is its slack.
        for subvector in self._solution.instance.layout.subvectors:
            is_slack[subvector.span] = (
                isinstance(subvector.variable, HiddenVariable) and subvector.variable.is_nonneg()
            )
        signs = np.sign(self._derivative.F_in_parameters.T @ is_slack)
        for subvector in self._wrt.subvectors:
            if subvector.variable.is_nonneg() != subvector.variable.is_nonpos():
                is_zero = self._parameter_values[subvector.span] == 0
                signs[subvector.span][is_zero] = 1.0 if subvector.variable.is_nonneg() else -1.0
        dp = generic_vector(self._wrt.n)
        return self.normalised(self._parameter_scale * np.where(signs == 0, dp, signs * abs(dp)))

    def kinks(self, direction: Array) -> list[str]:
        """The names of some conditions that keep the local derivative from holding along a unit direction."""
        reduced = self._reduced
        name = self._solution.instance.condition_name
        if not self._derivative.is_consistent(direction):
            weakly_active = np.flatnonzero(reduced.active_set.weakly_active)
            dependent = np.flatnonzero(abs(reduced.left_null) > NEGLIGIBLE * reduced.left_null_scale)
            return [name(index) for index in [*weakly_active, *dependent][: TEXT.max_named]]
        change = self._solution_change(direction)
        names = [name(index) for index in reduced.moved_weakly_active(change)[: TEXT.max_named]]
        if not self._solution.is_smooth:
            entries = np.flatnonzero(self._kinks_of_F(direction, change[: self._n]))
            names += [f"the condition of {name(index)}" for index in entries[: TEXT.max_named]]
        if not self._derivative.is_output_smooth and self._kinks_of_output(direction, change).any():
            names.append("the expression that is differentiated")
        return names

    def max_step(self, direction: Array) -> float:
        """The multiple of the direction at which the active set next changes, to first order."""
        if not self._derivative.is_consistent(direction):
            return np.inf
        return self._reduced.max_step(self._solution_change(direction))

    @cached_property
    def _parameter_scale(self) -> Array:
        """For each entry, the change that moves F by its scale, or its own size if F is nonlinear in it."""
        partials = abs(self._derivative.F_in_parameters)
        effects = partials.T @ (1 / self._row_scale)
        scale = np.where(effects > 0, 1 / effects, 0.0)
        sizes = np.zeros(self._wrt.n)
        for subvector in self._wrt.subvectors:
            sizes[subvector.span] = abs(self._parameter_values[subvector.span]).max() or 1.0
            # `effects` sums over the entries of F. Enlarge the change until some entry moves by its scale.
            own = np.zeros(self._wrt.n)
            own[subvector.span] = scale[subvector.span]
            scale[subvector.span] /= min((partials @ own / self._row_scale).max(), 1.0) or 1.0
        scale = np.where(effects > 0, scale, sizes)
        if np.all(scale <= sizes) or self._is_F_linear_along(scale * generic_vector(len(scale))):
            return scale
        return np.minimum(scale, sizes)

    def _is_F_linear_along(self, direction: Array) -> bool:
        """It is tried at a point near the solution, since a term such as p x vanishes where x = 0."""
        n = self._n
        F = self._solution.lifted.F.tape
        partials = self._derivative.F_in_parameters
        dp = SETTINGS.trial_step * direction
        argument = self._solution.argument.copy()
        dx = SETTINGS.trial_step * self._reduced.change_scale[:n] * abs(generic_vector(n, seed=1))
        argument[:n] = self._clipped(argument[:n] + dx)
        remainder = F(argument + self._derivative.F_embedding @ dp) - F(argument) - partials @ dp
        terms = abs(partials) @ abs(dp) + SETTINGS.trial_step * self._row_scale
        return bool(np.all(abs(remainder) <= SETTINGS.linearity * terms))

    @cached_property
    def _parameter_values(self) -> Array:
        derivative = self._derivative
        in_F = derivative.F_embedding.T @ self._solution.argument
        in_output = derivative.output_embedding.T @ derivative.argument
        return np.where(in_F != 0, in_F, in_output)

    def _solution_change(self, dp: Array) -> Array:
        return self._derivative.solution_change(dp[:, None])[:, 0]

    def _kinks_of_F(self, dp: Array, dx: Array) -> Array:
        solution = self._solution
        n = self._n
        phi_gradient = solution.instance.system.smooth
        J = self._reduced.system.linearize(self._reduced.point.w).J
        partials = self._derivative.F_in_parameters

        def F_along(t: float) -> Array:
            argument = solution.argument + t * (self._derivative.F_embedding @ dp)
            argument[:n] = self._clipped(self._reduced.point.x + t * dx)
            F = solution.lifted.F.tape(argument)
            return F if phi_gradient is None else F + phi_gradient(argument[:n])

        is_active = self._reduced.active_set.active[:n]
        dx_error = np.where(is_active, 0.0, NEGLIGIBLE * self._reduced.change_scale[:n])
        derivative_terms = abs(J) @ np.maximum(abs(dx), dx_error) + abs(partials) @ abs(dp)
        value_terms = abs(solution.partials) @ abs(solution.argument) + abs(J) @ abs(solution.argument[:n])
        return _has_kink(F_along, J @ dx + partials @ dp, derivative_terms, value_terms)

    def _kinks_of_output(self, dp: Array, solution_change: Array) -> Array:
        derivative = self._derivative
        partials = derivative.output_partials
        change = derivative.argument_change(dp, solution_change)

        def output_along(t: float) -> Array:
            return derivative.output.function.tape(derivative.argument + t * change)

        value_terms = abs(partials) @ abs(derivative.argument)
        return _has_kink(output_along, partials @ change, abs(partials) @ abs(change), value_terms)

    def _clipped(self, x: Array) -> Array:
        system = self._reduced.system
        return np.clip(x, system.lower[: self._n], system.upper[: self._n])


def _has_kink(
    f: Callable[[float], Array], derivative: Array, derivative_terms: Array, value_terms: Array
) -> Array:
    """Marks the entries of f(t) that do not have this derivative on both sides of t = 0."""
    value = f(0.0)
    allowed = SETTINGS.mismatch * derivative_terms + ROUNDING * (value_terms + abs(value)) / SETTINGS.narrow
    has_kink = np.zeros(len(derivative), dtype=bool)
    for sign in (1, -1):
        narrow = abs((f(sign * SETTINGS.narrow) - value) / (sign * SETTINGS.narrow) - derivative)
        if not np.all(narrow <= allowed):
            wide = abs((f(sign * SETTINGS.wide) - value) / (sign * SETTINGS.wide) - derivative)
            has_kink |= ~((narrow <= allowed) | (narrow < SETTINGS.kink_ratio * wide))
    return has_kink
