"""The lifted model, compiled, and a solution of the plain model carried over to it."""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter.guards import quietly
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.check import optimality
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.options import Options
from cvxvi.driver.solve import solve
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.model.instance import Instance
from cvxvi.model.model import Model
from cvxvi.sensitivity.inverse import NEGLIGIBLE
from cvxvi.sensitivity.lifting import Lifting
from cvxvi.sensitivity.parameter_tape import ParameterTape
from cvxvi.sensitivity.parameter_values import gradient_in_all_entries, parameters_at


@dataclass(frozen=True)
class PolishSettings:
    """How accurate a solution must be before it is differentiated."""

    # A point with this residual needs no polishing.
    exact_residual: float = 1e-12
    # This is the tolerance of the polishing solve. Its Newton steps go well below it where they can.
    tol: float = 1e-9
    # The proximal method takes at most this many iterations while some multipliers are unknown.
    multiplier_iterations: int = 100
    # A block counts as zero below this share of the data's objective scale.
    negligible_scale: float = 1e-10


SETTINGS = PolishSettings()


class PolishedPoint(NamedTuple):
    """A primal-dual vector of the lifted model, and its residual."""

    w: Array
    residual: float


class _ProximalModel(NamedTuple):
    """The lifted model with F = diag(weight) x - shift, and those two Parameters of each variable."""

    model: Model
    cache: SolveCache
    coefficients: dict[cp.Variable, tuple[cp.Parameter, cp.Parameter]]


class LiftedModel:
    """It serves every solution of the plain model, whatever the Parameters' values.

    Attributes:
        model: The lifted model as the solver takes it. It is the plain one if the lifting changed nothing.
        F: Its F, as a function of the variables and the Parameters.
    """

    def __init__(self, lifting: Lifting, plain: Model, plain_cache: SolveCache) -> None:
        declaration = lifting.declaration
        self.lifting = lifting
        self._is_plain = declaration is plain.declaration
        self.model = plain if self._is_plain else Model(declaration)
        self._cache = plain_cache if self._is_plain else SolveCache()
        entries = list(declaration.F.values())
        self.F = ParameterTape(declaration.variables, entries, self.model.lower_F, as_chain=True)

    def polish(self, w: Array) -> PolishedPoint | None:
        """The solution that Newton steps reach from w, at the Parameters' present values, or None."""
        n = self.model.layout.n
        return solve_quietly(self.model, self._cache, Guess(w[:n], w[n:]), max_iters=1)

    def lift_solution(self, plain: Instance, point: Point) -> PolishedPoint | None:
        """A solution of the plain model as a polished one of this model, or None if polishing fails."""
        w = self._known_coordinates(plain, point)
        system = self.model.instance().system
        if np.isnan(w).any():
            completed = self._find_hidden_variables(
                w, point, scale_at_solution(plain.system, point, plain.tape)
            )
            if completed is None:
                return None
            w = completed.w
        lifted_point = system.at(w)
        if not lifted_point.is_finite:
            return None
        errors = optimality.errors(system, lifted_point)
        unpolished = PolishedPoint(w, errors.residual)
        is_usable = errors.residual <= NEGLIGIBLE
        # Where large terms cancel, the residual can be large although Newton steps have nothing to gain.
        is_rounding = abs(lifted_point.kkt_residual) <= SETTINGS.exact_residual * errors.terms
        is_converged = not system.cones and np.all(system.active_bounds(lifted_point) | is_rounding)
        if errors.residual <= SETTINGS.exact_residual or (is_usable and is_converged):
            return unpolished
        polished = self.polish(w)
        return unpolished if polished is None and is_usable else polished

    def _known_coordinates(self, plain: Instance, point: Point) -> Array:
        """The point in the lifted model's coordinates, with NaN for what the plain model does not tell."""
        if self._is_plain:
            return point.w
        instance = self.model.instance()
        system = instance.system
        duals = {id(constraint): np.ravel(dual, order="F") for constraint, dual in plain.duals(point)}
        w = np.full(system.size, 0.0 if self.lifting.adds_only_multipliers else np.nan)
        w[: plain.system.n] = point.x
        for constraint, entries, multiplier in self.lifting.lifted_constraints:
            w[instance.layout[multiplier].span] = duals[id(constraint)][entries]

        row_duals = [duals.get(id(c), np.zeros(c.size)) for c in instance.row_constraints]
        end_of_rows = system.N + instance.kinks.start
        w[system.N : end_of_rows] = np.concatenate([np.zeros(0), *row_duals])[instance.rows.general]

        # The multipliers of kinks and cones carry over if the lifting left those parts as they were.
        auxiliaries = point.w[plain.system.n : plain.system.N]
        other_multipliers = point.w[plain.system.N + plain.kinks.start :]
        if len(other_multipliers) == system.size - end_of_rows and len(auxiliaries) == system.N - system.n:
            w[system.n : system.N] = auxiliaries
            w[end_of_rows:] = other_multipliers
        else:
            w[end_of_rows:] = np.nan
        return np.clip(w, system.lower, system.upper)

    def _find_hidden_variables(self, w: Array, point: Point, scale: Scale) -> PolishedPoint | None:
        """Solve with F replaced by F(x*) + M (x - x*), where x* is the known solution and M the metric.

        That map is strongly monotone, so x stays at x* whatever F itself is like.
        """
        model, cache, coefficients = self._proximal_model
        weights = scale.metric[: len(point.x)]
        shifts = weights * point.x - point.F
        values = []
        for variable, parameters in coefficients.items():
            subvector = model.layout[variable]
            for parameter, vector in zip(parameters, (weights, shifts), strict=True):
                entries = gradient_in_all_entries(subvector, vector[subvector.span])
                values.append((parameter, entries.reshape(parameter.shape, order="F")))
        with parameters_at(values):
            return solve_quietly(model, cache, Guess(w[: model.layout.n]), SETTINGS.multiplier_iterations)

    @cached_property
    def _proximal_model(self) -> _ProximalModel:
        variables = self.lifting.plain.variables
        coefficients = {x: (cp.Parameter(x.shape), cp.Parameter(x.shape)) for x in variables}
        F = {x: cp.multiply(weight, x) - shift for x, (weight, shift) in coefficients.items()}
        return _ProximalModel(Model(self.lifting.with_F(F)), SolveCache(), coefficients)


def scale_at_solution(system: System, point: Point, F: Tape) -> Scale:
    """The point's own scale, or the data's in a block where the point is zero but for rounding."""
    K = system.linearize(point.w)
    reference = point
    if not F.has_external_function:  # An external function may fail at the origin.
        origin = system.at(np.clip(0.0, system.lower, system.upper))
        if origin.is_finite:
            reference = origin
    data_scale = scaling.from_data(system, reference)
    scale = scaling.from_point(system, point, data_scale, K)
    is_negligible = scale.objective < SETTINGS.negligible_scale * data_scale.objective
    if not is_negligible.any():
        return scale
    return scaling.from_point(
        system, point, data_scale, K, np.where(is_negligible, data_scale.objective, 0.0)
    )


def solve_quietly(
    model: Model, cache: SolveCache, guess: Guess, max_iters: int, time_limit: float | None = None
) -> PolishedPoint | None:
    """A solution at the Parameters' present values, or None. It warns of nothing, and writes nothing."""
    options = Options.of(
        "extragradient", None, None, accelerate=True, tol=SETTINGS.tol, max_iters=max_iters,
        time_limit=time_limit, verbose=False, callback=None,
    )  # fmt: skip
    try:
        with quietly():
            result, w = solve(model.instance(), options, guess, cache, time.perf_counter())
    except (SolverError, ModelError):
        return None
    if w is None or not result.residual <= NEGLIGIBLE:
        return None
    return PolishedPoint(w, result.residual)
