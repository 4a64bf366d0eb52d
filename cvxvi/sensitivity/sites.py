"""Carries a solution over to the lifted model, makes it exact there, and finds its neighbours."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat
from cvxvi.adapter.guards import quietly
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.tape import Tape
from cvxvi.autodiff.terms import terms_of
from cvxvi.check import optimality
from cvxvi.driver.cache import SolveCache
from cvxvi.driver.options import Options
from cvxvi.driver.solve import solve
from cvxvi.driver.start import Guess
from cvxvi.errors import ModelError, SolverError
from cvxvi.kkt import scaling
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import Point, System
from cvxvi.model.declaration import Declaration
from cvxvi.model.instance import Instance
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import value_of
from cvxvi.model.model import Model
from cvxvi.model.rows import is_affine
from cvxvi.sensitivity.differences import Accurate, too_inexact
from cvxvi.sensitivity.duals import Reader
from cvxvi.sensitivity.face import Face
from cvxvi.sensitivity.inverse import generic
from cvxvi.sensitivity.lifting import Lifting, parametric, without_infinities
from cvxvi.sensitivity.partials import Factored, Promoted, nudged, packed, parameters_at, spread

Values = Sequence[tuple[cp.Parameter, Any]]

_ROUNDING = 4e-16  # the share of its terms by which a computed force may be wrong
_EXACT = 1e-12  # a point with this residual needs no polish
_TOL = 1e-9  # of a polish. Newton steps go on well past it, where they can
_USABLE = 1e-6  # with a larger residual, the face cannot be told
_MOST_ITERATIONS = 100  # of the method, where multipliers are unknown. Otherwise Newton steps must do
_LOST = 1e-10  # a point with this share of the data's energy is zero, but for the solver's noise
_STAYS = 0.1  # in natural units: a polish that moves a point farther has found another solution


@dataclass(frozen=True, eq=False)
class Solution:
    """The Parameters' values, and the solver's primal-dual vector there."""

    values: Values
    w: Array


class Site:
    """A solution of the lifted model, with its face and F's partial derivatives."""

    def __init__(self, lifted: Lifted, values: Values, w: Array, residual: float) -> None:
        self.lifted, self.values = lifted, values
        with parameters_at(values):
            self.instance = instance = lifted.model.instance()
            point = instance.system.at(w)
            self.face = _face(instance, point, residual, lifted.model.declaration)
            self.jacobian = Factored.of(self.face.linearization.J)
            self.at = lifted.F.point(self.face.on_bounds()[: len(point.x)])
            self.partials = lifted.F.tape.chain(self.at)
        phi = instance.phi.gradient
        self.is_smooth = self.partials.is_smooth and (phi is None or phi.chain(point.x).is_smooth)
        self.reader = Reader(instance, self.face)

    def is_near(self, x: Array) -> bool:
        """Whether this is still the solution x, wherever that is isolated."""
        face, own = self.face, slice(len(x))
        is_isolated = abs(face.drift[own]) <= _USABLE * face.drift_units[own]
        reach = _STAYS * np.maximum(abs(x), face.natural.columns[own])
        return not np.any(is_isolated & (abs(face.point.x[own] - x) > reach))

    def moved(self, wrt: Layout, step: Array, tol: float) -> Site | None:
        """The solution once the Parameters have taken the step. None if there is none nearby."""
        with parameters_at(self.values):
            moved = step + np.concatenate([packed(block, leaf_value(block.variable)) for block in wrt.blocks])
        values = [(parameter, value) for parameter, value in self.values if parameter not in wrt]
        values += [(block.variable, block.unpack(moved)) for block in wrt.blocks]
        w, n = self.face.point.w, self.instance.system.n
        with parameters_at(values):
            found = self.lifted.solved(Guess(w[:n], w[n:]))
        return None if found is None or found[1] > tol else Site(self.lifted, values, *found)


class Lifted:
    """A lifted model, compiled. It serves every solution, whatever the Parameters' values."""

    def __init__(self, lifting: Lifting, plain: Model, memory: SolveCache) -> None:
        self.lifting, declaration = lifting, lifting.declaration
        self.is_plain = declaration is plain.declaration
        self.model, self.memory = (plain, memory) if self.is_plain else (Model(declaration), SolveCache())
        self.F = Promoted(
            declaration.variables, list(declaration.F.values()), self.model.lower_F, as_chain=True
        )
        self.outputs: dict[tuple[int, ...], Any] = {}

    def solved(self, guess: Guess) -> tuple[Array, float] | None:
        return _solved(self.model, self.memory, guess, 1)

    def exact(self, plain: Instance, point: Point) -> tuple[Array, float] | None:
        """The plain model's solution as one of this model, polished, and its residual."""
        w, system = self._carried(plain, point), self.model.instance().system
        if np.isnan(w).any():
            if (found := self._completed(w, point, _scale(plain.system, point, plain.tape))) is None:
                return None
            w = found[0]
        if not (here := system.at(w)).is_finite:
            return None
        errors = optimality.errors(system, here)
        is_met = system.active_bounds(here) | (abs(here.kkt_residual) <= _EXACT * errors.terms)
        if (residual := errors.residual) <= _EXACT or (
            residual <= _USABLE and not system.cones and is_met.all()
        ):
            return w, residual
        polished = self.solved(Guess(w[: system.n], w[system.n :]))
        return (w, residual) if polished is None and residual <= _USABLE else polished

    def _carried(self, plain: Instance, point: Point) -> Array:
        """The point in the lifted model's coordinates, with NaN for what the plain model does not tell."""
        if self.is_plain:
            return point.w
        instance, duals = self.model.instance(), {id(c): dual for c, dual in plain.duals(point)}
        system, old = instance.system, plain.system
        w = np.full(system.size, 0.0 if self.lifting.is_explicit else np.nan)
        w[: old.n] = point.x
        for constraint, kept, multiplier in self.lifting.multipliers:
            w[instance.layout[multiplier].span] = np.ravel(duals[id(constraint)], order="F")[kept]
        z, old_z = w[system.N :], point.w[old.N :]
        rows = [np.ravel(duals.get(id(c), np.zeros(c.size)), order="F") for c in instance.row_constraints]
        z[: instance.kinks.start] = np.concatenate([np.zeros(0), *rows])[instance.rows.general]
        if (
            len(z) - instance.kinks.start == len(old_z) - plain.kinks.start
            and system.N - system.n == old.N - old.n
        ):
            z[instance.kinks.start :], w[system.n : system.N] = (
                old_z[plain.kinks.start :],
                point.w[old.n : old.N],
            )
        else:
            z[instance.kinks.start :] = np.nan
        return np.clip(w, system.lower, system.upper)

    def _completed(self, w: Array, point: Point, scale: Scale) -> tuple[Array, float] | None:
        """Finds the unknown multipliers with F replaced by a spring, which keeps x where it is."""
        model, memory, springs = self._anchored
        stiffness, values = scale.metric[: len(point.x)], []
        for variable, (rate, pull) in springs.items():
            block = model.layout[variable]
            rates, pulls = stiffness[block.span], (stiffness * point.x - point.F)[block.span]
            values += [
                (p, spread(block, v).reshape(p.shape, order="F")) for p, v in ((rate, rates), (pull, pulls))
            ]
        with parameters_at(values):
            return _solved(model, memory, Guess(w[: model.layout.n]), _MOST_ITERATIONS)

    @cached_property
    def _anchored(self) -> tuple[Model, SolveCache, dict[cp.Variable, tuple[cp.Parameter, cp.Parameter]]]:
        springs = {v: (cp.Parameter(v.shape), cp.Parameter(v.shape)) for v in self.lifting.plain.variables}
        F = {variable: cp.multiply(rate, variable) - pull for variable, (rate, pull) in springs.items()}
        return Model(self.lifting.with_F(F)), SolveCache(), springs


class Locator:
    """Finds the site of each solution of one model."""

    def __init__(self, model: Model, memory: SolveCache) -> None:
        self._model, self._cache, self._lifted = model, memory, dict[Any, Lifted]()
        constraints, kinds = [*model.declaration.constraints, *model.declaration.attributes], Kinds()
        holders = parametric(constraints)
        self._rows = [c for c in constraints if id(c) in holders and is_affine(c, kinds)]

    def site(self, solution: Solution) -> Site:
        with parameters_at(solution.values):
            plain = self._model.instance()
            point, finite = plain.system.at(solution.w), self._finite_entries(plain)
            pins = _pins(plain, point.x)
        values = [(parameter, without_infinities(value)) for parameter, value in solution.values]
        for poles in (True, False):
            key = poles, pins.tobytes(), tuple((which, kept.tobytes()) for which, kept in finite.items())
            if key not in self._lifted:
                lifting = Lifting(self._model.declaration, finite, poles, self._holding(pins))
                self._lifted[key] = Lifted(lifting, self._model, self._cache)
            with parameters_at(values):
                found = self._lifted[key].exact(plain, point)
            if found is not None and (site := Site(self._lifted[key], values, *found)).is_near(point.x):
                return site
        raise ModelError(
            "The solution cannot be differentiated, since Newton steps from it do not make it exact. "
            "Solve with a smaller tol."
        )

    def _holding(self, pins: Array) -> list[cp.Constraint]:
        constraints = []
        for block in self._model.layout.blocks:
            if len(at := np.flatnonzero(block.unpack(np.isfinite(pins) * 1.0).ravel(order="F"))):
                values = block.unpack(np.nan_to_num(pins)).ravel(order="F")
                constraints.append(flat(block.variable)[at] == values[at])
        return constraints

    def unpinning(self, solution: Solution) -> dict[int, str]:
        """By the id of each Parameter with which a pinned entry could move, the name of that entry."""
        found: dict[int, str] = {}
        x, in_rows = solution.w[: self._model.layout.n], set(map(id, tree.parameters(self._rows)))
        with parameters_at(solution.values):
            if not in_rows or np.isnan(pins := _pins(self._model.instance(), x)).all():
                return found
            for parameter, value in solution.values:
                sides = [1] * (not parameter.is_nonpos()) + [-1] * (not parameter.is_nonneg())
                for side in sides if id(parameter) in in_rows else ():
                    with parameters_at([(parameter, nudged(value, side))]):
                        instance = self._model.instance()
                    lower, upper = instance.system.lower[: len(x)], instance.system.upper[: len(x)]
                    if len(moved := np.flatnonzero(np.isfinite(pins) & ((lower != pins) | (upper != pins)))):
                        found[id(parameter)] = instance.layout.name(moved[0])
        return found

    def _finite_entries(self, plain: Instance) -> dict[int, Array]:
        """For each affine constraint with a Parameter and an infinite bound, its other entries."""
        rows, finite = plain.rows, {}
        if len(rows.general) + len(rows.single) < rows.count:
            for constraint in self._rows:
                origin = {id(v): np.zeros(v.shape) for v in tree.variables([constraint])}
                if not (is_finite := np.isfinite(value_of(constraint.expr, origin))).all():
                    finite[id(constraint)] = np.flatnonzero(is_finite.ravel(order="F"))
        return finite


def _pins(plain: Instance, x: Array) -> Array:
    """The value of each entry that C holds on a pole of F or of phi's slope, and NaN for the others."""
    lower, upper = plain.system.lower[: len(x)], plain.system.upper[: len(x)]
    pins = np.full(len(x), np.nan) if plain.phi.pins is None else plain.phi.pins
    if (is_fixed := lower == upper).any():
        return np.where(is_fixed & ~np.isfinite(plain.tape(x)), lower, pins)
    return pins


def _face(instance: Instance, point: Point, residual: float, declaration: Declaration) -> Face:
    system, accurate = instance.system, None
    if len(instance.tape.external_columns()):
        if system.linearize(point.w).J.product is not None:
            raise ModelError("F calls a large cvxvi.function that has no jac. Derivatives need one.")
        accurate = Accurate(instance.F)
        system = replace(system, F=accurate)
    face = Face(system, point, _scale(system, point, instance.tape), residual, accurate is None)
    if accurate is not None:
        can_move = ~(face.at_lower | face.at_upper) | face.ties
        if len(
            doubtful := accurate.differences(point.x).doubtful((can_move * face.scale.columns)[: system.n])
        ):
            raise too_inexact(declaration.F.values(), f" in {instance.condition_name(doubtful[0])}")
    if not system.is_affine:
        face.allow_for(_uncertainty(instance, point))
    return face


def _uncertainty(instance: Instance, point: Point) -> Array:
    """By how much each force may miss zero: what it does miss, and the rounding of its terms."""
    terms = instance.system.linearize(point.w).abs_matvec(abs(point.w))
    for tape in optimality.tapes(instance.system):
        terms[: len(point.x)] += terms_of(tape).sizes(tape, point.x)[1]
    rounding = _ROUNDING * np.nan_to_num(terms, posinf=0.0) * abs(generic(len(terms)))
    return (
        point.kkt_residual
        + np.where(point.kkt_residual == 0, np.sign(generic(len(terms))), np.sign(point.kkt_residual))
        * rounding
    )


def _scale(system: System, point: Point, F: Tape) -> Scale:
    """The point's own scale, unless that is lost in rounding, as it is where large forces hold x at zero."""
    K, origin = system.linearize(point.w), point
    if not F.has_external_function:  # an outside function may not like the origin
        origin = system.at(np.clip(0.0, system.lower, system.upper))
    data = scaling.from_data(system, origin if origin.is_finite else point)
    scale = scaling.from_point(system, point, data, K)
    if (is_lost := scale.objective < _LOST * data.objective).any():
        return scaling.from_point(system, point, data, K, least=is_lost * data.objective)
    return scale


def _solved(model: Model, memory: SolveCache, guess: Guess, max_iters: int) -> tuple[Array, float] | None:
    """A solution and its residual, or None."""
    options = Options.of(
        "extragradient", None, None, accelerate=True, tol=_TOL, max_iters=max_iters,
        time_limit=None, verbose=False, callback=None,
    )  # fmt: skip
    try:
        with quietly():
            result, w = solve(model.instance(), options, guess, memory, time.perf_counter())
    except (SolverError, ModelError):
        return None
    return (w, result.residual) if w is not None and result.residual <= _USABLE else None
