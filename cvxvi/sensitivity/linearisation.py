"""A solution, linearised: lifted, polished, and with its reduced KKT system factored."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.cache import SolveCache
from cvxvi.errors import ModelError
from cvxvi.kkt.system import Point
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.layout import Layout
from cvxvi.model.model import Model
from cvxvi.model.rows import is_affine
from cvxvi.sensitivity.differences import DifferencedOperator, inexact_differences_error
from cvxvi.sensitivity.duals import DualMap
from cvxvi.sensitivity.lifted_model import LiftedModel, PolishedPoint, scale_at_solution
from cvxvi.sensitivity.lifting import Lifting, finite_indices, ids_with_parameters, without_infinities
from cvxvi.sensitivity.multiple_roots import allow_for_multiple_roots
from cvxvi.sensitivity.parameter_values import (
    ParameterLayout,
    ParameterValues,
    free_entries,
    parameters_at,
    perturbed,
    require_unchanged,
)
from cvxvi.sensitivity.reduced_system import ReducedSystem

# Polishing that moves a point farther than this, in scaled variables, has found another solution.
_MAX_POLISH_MOVE = 0.1


@dataclass(frozen=True, eq=False)
class Solution:
    """The Parameters' values, and the solver's primal-dual vector there."""

    values: ParameterValues
    w: Array


class LinearisedSolution:
    """A solution of the lifted model, with all that derivatives there share.

    Attributes:
        values: Those of the Parameters.
        instance: The lifted model at those values.
        reduced: The factored KKT system.
        argument: The solution and the Parameters, as the argument of the lifted model's F.
        partials: [∂F/∂x, ∂F/∂p] there.
        is_smooth: False if F or the gradient of phi may have a kink there.
        dual_map: Gives the variables and duals in terms of w and the KKT residual.
    """

    def __init__(self, lifted: LiftedModel, values: ParameterValues, polished: PolishedPoint) -> None:
        self.lifted = lifted
        self.values = values
        with parameters_at(values):
            self.instance = lifted.model.instance()
            point = self.instance.system.at(polished.w)
            self.reduced = _reduce(self.instance, point, polished.residual, lifted.model.declaration)
            self.argument = lifted.F.argument(self.reduced.point_on_bounds()[: len(point.x)])
            self.partials = lifted.F.tape.chain(self.argument)
        phi_gradient = self.instance.phi.gradient
        is_phi_smooth = phi_gradient is None or phi_gradient.chain(point.x).is_smooth
        self.is_smooth = self.partials.is_smooth and is_phi_smooth
        self.dual_map = DualMap(self.instance, self.reduced.active_set)

    def is_near(self, x: Array) -> bool:
        """Whether this is still the solution x, in each entry that is locally unique."""
        reduced = self.reduced
        n = len(x)
        allowed = _MAX_POLISH_MOVE * np.maximum(abs(x), reduced.solver_scale.columns[:n])
        return not np.any(reduced.is_unique[:n] & (abs(reduced.point.x[:n] - x) > allowed))

    def neighbour(self, wrt: ParameterLayout, step: Array, tol: float) -> LinearisedSolution | None:
        """The solution after a step in the Parameters of `wrt`. None if Newton steps do not reach `tol`."""
        with parameters_at(self.values):
            entries = np.concatenate(
                [free_entries(part, leaf_value(part.variable)) for part in wrt.subvectors]
            )
        values = [(parameter, value) for parameter, value in self.values if parameter not in wrt]
        values += [(parameter, part.unpack(entries + step)) for parameter, part in wrt.items()]
        with parameters_at(values):
            polished = self.lifted.polish(self.reduced.point.w)
        if polished is None or polished.residual > tol:
            return None
        return LinearisedSolution(self.lifted, values, polished)


class Lineariser:
    """Linearises solutions of one plain model, and keeps the lifted models that this requires."""

    def __init__(self, model: Model, cache: SolveCache) -> None:
        self._model = model
        self._cache = cache
        self._lifted_models: dict[Hashable, LiftedModel] = {}
        constraints = [*model.declaration.constraints, *model.declaration.attributes]
        parametric = ids_with_parameters(constraints)
        kinds = Kinds()
        self._parametric_rows = [c for c in constraints if id(c) in parametric and is_affine(c, kinds)]

    def linearise(self, solution: Solution) -> LinearisedSolution:
        """Atoms with a domain are first taken as smooth. If that fails, they go to their cone forms."""
        with parameters_at(solution.values):
            require_unchanged(solution.values)  # A CallbackParam cannot be given its old value.
            plain = self._model.instance()
            point = plain.system.at(solution.w)
            finite_entries = self._finite_entries(plain)
            fixed_values = _values_fixed_at_poles(plain, point.x)
        values = [(parameter, without_infinities(value)) for parameter, value in solution.values]
        for smooth_on_domain in (True, False):
            lifted = self._lifted_model(finite_entries, smooth_on_domain, fixed_values)
            with parameters_at(values):
                polished = lifted.lift_solution(plain, point)
            if polished is not None:
                linearised = LinearisedSolution(lifted, values, polished)
                if linearised.is_near(point.x):
                    return linearised
        raise ModelError(
            "The solution cannot be differentiated, since Newton steps from it do not make it exact. "
            "Solve with a smaller tol."
        )

    def parameters_that_move_poles(self, solution: Solution) -> dict[int, str]:
        """By the id of each Parameter that moves the bounds of an entry fixed at a pole, the entry's name."""
        in_rows = {id(parameter) for parameter in tree.parameters(self._parametric_rows)}
        found: dict[int, str] = {}
        if not in_rows:
            return found
        n = self._model.layout.n
        with parameters_at(solution.values):
            fixed_values = _values_fixed_at_poles(self._model.instance(), solution.w[:n])
            is_fixed = np.isfinite(fixed_values)
            for parameter, value in solution.values:
                if id(parameter) not in in_rows or not is_fixed.any():
                    continue
                for sign in _admissible_signs(parameter):
                    with parameters_at([(parameter, perturbed(value, sign))]):
                        system = self._model.instance().system
                    has_moved = (system.lower[:n] != fixed_values) | (system.upper[:n] != fixed_values)
                    moved = np.flatnonzero(is_fixed & has_moved)
                    if len(moved):
                        found[id(parameter)] = self._model.layout.name(moved[0])
        return found

    def _lifted_model(
        self, finite_entries: dict[int, Array], smooth_on_domain: bool, fixed_values: Array
    ) -> LiftedModel:
        finite_key = tuple((constraint, entries.tobytes()) for constraint, entries in finite_entries.items())
        key = (finite_key, smooth_on_domain, fixed_values.tobytes())
        if key not in self._lifted_models:
            fixings = _fixings(self._model.layout, fixed_values)
            lifting = Lifting(self._model.declaration, finite_entries, smooth_on_domain, fixings)
            self._lifted_models[key] = LiftedModel(lifting, self._model, self._cache)
        return self._lifted_models[key]

    def _finite_entries(self, plain: Instance) -> dict[int, Array]:
        """By the id of each affine constraint with a Parameter, its entries that have finite bounds."""
        rows = plain.rows
        if len(rows.general) + len(rows.single) == rows.count:  # No row was left out.
            return {}
        return {id(constraint): finite_indices(constraint.expr) for constraint in self._parametric_rows}


def _admissible_signs(parameter: cp.Parameter) -> list[int]:
    """The directions in which the Parameter can move from any value that it may have."""
    signs = []
    if not parameter.is_nonpos():
        signs.append(1)
    if not parameter.is_nonneg():
        signs.append(-1)
    return signs


def _values_fixed_at_poles(plain: Instance, x: Array) -> Array:
    """The value of each entry that C fixes at a pole of F or of phi's gradient, and NaN for the others."""
    lower = plain.system.lower[: len(x)]
    is_fixed = lower == plain.system.upper[: len(x)]
    values = np.full(len(x), np.nan) if plain.phi.fixed_values is None else plain.phi.fixed_values
    if is_fixed.any():
        return np.where(is_fixed & ~np.isfinite(plain.tape(x)), lower, values)
    return values


def _fixings(layout: Layout, fixed_values: Array) -> list[cp.Constraint]:
    """Equalities that give each entry of x its fixed value, if that is not NaN."""
    constraints = []
    for subvector in layout.subvectors:
        entries = np.flatnonzero(subvector.unpack(np.isfinite(fixed_values).astype(float)).ravel(order="F"))
        if len(entries):
            values = subvector.unpack(np.nan_to_num(fixed_values)).ravel(order="F")
            constraints.append(flat(subvector.variable)[entries] == values[entries])
    return constraints


def _reduce(instance: Instance, point: Point, residual: float, declaration: Declaration) -> ReducedSystem:
    """The reduced system. A function without a Jacobian is differenced more accurately than in the solve."""
    system = instance.system
    differenced = None
    if len(instance.tape.external_columns()):
        if system.linearize(point.w).J.product is not None:
            raise ModelError("F calls a large cvxvi.function that has no jac. Derivatives need one.")
        differenced = DifferencedOperator(instance.F)
        system = replace(system, F=differenced)
    scale = scale_at_solution(system, point, instance.tape)
    reduced = ReducedSystem(system, point, scale, residual, has_exact_jacobian=differenced is None)
    if differenced is not None:
        can_move = ~reduced.active_set.active | reduced.active_set.weakly_active
        moves = np.where(can_move, reduced.scale.columns, 0.0)[: system.n]
        inexact = differenced.differences(point.x).inexact_columns(moves)
        if len(inexact):
            where = f" in {instance.condition_name(inexact[0])}"
            raise inexact_differences_error(declaration.F.values(), where)
    if not system.is_affine:
        allow_for_multiple_roots(reduced)
    return reduced
