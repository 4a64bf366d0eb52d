"""The derivative of some expressions in some Parameters, with the active set held fixed.

For an output y(v, p) of the variables and duals v and the Parameters p, the chain rule is

    dy = ∂y/∂v R S ∂F/∂p dp + ∂y/∂p dp,

where S solves the reduced KKT system for (dw, dr), and R reads dv from that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.rewriting import substitute_each
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.sensitivity.differences import Differences, inexact_differences_error
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.sensitivity.linearisation import LinearisedSolution
from cvxvi.sensitivity.parameter_tape import ParameterTape
from cvxvi.sensitivity.parameter_values import ParameterLayout, parameters_at


class Output:
    """Expressions of variables, duals and Parameters, compiled, and laid end to end by columns.

    Each mapping in `replacements` takes the ids of duals to what stands for them in a rewritten model.
    """

    def __init__(
        self, expressions: Sequence[cp.Expression], replacements: Sequence[Mapping[int, cp.Expression]]
    ) -> None:
        self.expressions = expressions
        roots = list(expressions)
        for by_id in replacements:
            roots = substitute_each(roots, dict(by_id))
        self.leaves = tree.variables(roots)
        self.function = ParameterTape(self.leaves, roots)


class Inexact(NamedTuple):
    """A computed vector, and for each entry the size below which it counts as zero."""

    value: Array
    tolerance: Array

    @property
    def is_nonzero(self) -> Array:
        return abs(self.value) > self.tolerance

    def has_nonzero_product(self, weights: Array) -> bool:
        return bool(abs(weights @ self.value) > abs(weights) @ self.tolerance)


class LocalDerivative:
    """A linear map from changes in the free entries of the Parameters in `wrt` to changes in the output.

    Attributes:
        value: The output at the solution.
        argument: The argument of the output's tape there.
        output_partials: [∂y/∂v, ∂y/∂p].
        F_in_parameters: ∂F/∂p.
        F_embedding, output_embedding: The maps from dp to changes in the arguments of the two tapes.
        is_output_smooth: False if the output may have a kink at the solution.
    """

    def __init__(self, solution: LinearisedSolution, output: Output, wrt: ParameterLayout) -> None:
        self.solution = solution
        self.output = output
        self.wrt = wrt
        self._reduced = solution.reduced
        self.F_embedding = solution.lifted.F.embedding(wrt)
        self.output_embedding = output.function.embedding(wrt)
        self.F_in_parameters = solution.partials.times(self.F_embedding)
        read = solution.dual_map.matrix(output.leaves)
        self._read = mx.padded(read, output.function.layout.n, read.shape[1])
        point = self._reduced.point
        with parameters_at(solution.values):
            self.argument = output.function.argument(read @ np.concatenate([point.w, point.kkt_residual]))
        self.value = output.function.tape(self.argument)
        self.output_partials = self._output_partials()
        self.is_output_smooth = output.function.tape.chain(self.argument).is_smooth

    def forward(self, changes: Array) -> Array:
        """dy for each column dp."""
        return self.output_partials @ self.argument_change(changes, self.solution_change(changes))

    def reverse(self, weights: Array) -> Array:
        """The gradient in p of weights·y, for each column of weights."""
        on_argument = self.output_partials.T @ weights
        on_F = self._reduced.solve_adjoint(self._read.T @ on_argument)
        return self.F_in_parameters.T @ on_F + self.output_embedding.T @ on_argument

    def along(self, dp: Array) -> Array:
        """dy for one vector dp."""
        return self.forward(dp[:, None])[:, 0]

    def solution_change(self, changes: Array) -> Array:
        """(dw, dr) for each column dp."""
        return self._reduced.solve(self.F_in_parameters @ changes)

    def argument_change(self, dp: Array, solution_change: Array) -> Array:
        """(dv, dp), the change in the argument of the output's tape."""
        return self._read @ solution_change + self.output_embedding @ dp

    def typical_size(self, dp: Array) -> Array:
        """The size that dy has unless it is zero, for a dp that moves the solution by its own scale."""
        return self._output_scale + abs(self.output_partials) @ abs(self.output_embedding @ dp)

    @cached_property
    def null_change(self) -> Inexact:
        """How the output changes within the set of solutions. Where that is nonzero, it is not unique."""
        reduced = self._reduced
        if not reduced.null_change.any():
            return Inexact(np.zeros(len(self.value)), np.zeros(len(self.value)))
        terms = abs(self.output_partials) @ (abs(self._read) @ reduced.null_change_scale)
        return Inexact(self.output_partials @ (self._read @ reduced.null_change), NEGLIGIBLE * terms)

    @cached_property
    def inconsistency(self) -> Inexact:
        """A vector c such that the reduced system has a solution for dp only if c·dp = 0."""
        reduced = self._reduced
        if not reduced.left_null.any():
            return Inexact(np.zeros(self.wrt.n), np.zeros(self.wrt.n))
        n = reduced.system.n
        terms = abs(self.F_in_parameters).T @ reduced.left_null_scale[:n]
        return Inexact(self.F_in_parameters.T @ reduced.left_null[:n], NEGLIGIBLE * terms)

    def is_consistent(self, dp: Array) -> bool:
        """Whether the reduced system has a solution for dp."""
        return not self.inconsistency.has_nonzero_product(dp)

    @cached_property
    def is_regular(self) -> bool:
        """Whether this map is the derivative in every direction."""
        is_smooth = self.solution.is_smooth and self.is_output_smooth
        is_strictly_complementary = not self._reduced.active_set.weakly_active.any()
        return is_smooth and is_strictly_complementary and not self.inconsistency.is_nonzero.any()

    @cached_property
    def _output_scale(self) -> Array:
        return abs(self.output_partials) @ (abs(self._read) @ self._reduced.change_scale)

    def _output_partials(self) -> Jacobian:
        """An atom with no rule for its derivative, such as an eigenvalue, is differenced."""
        tape = self.output.function.tape
        if not len(tape.external_columns()):
            return tape.jacobian(self.argument)
        infinite = np.full(len(self.argument), np.inf)
        differences = Differences(tape, self.argument, -infinite, infinite)
        moves = np.maximum(abs(self.argument), abs(self._read) @ self._reduced.change_scale)
        if len(differences.inexact_columns(moves)):
            raise inexact_differences_error(self.output.expressions, "")
        return differences.jacobian
