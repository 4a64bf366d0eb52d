"""Derivatives at one solution: those of its own face or, at a tie, the limits of its neighbours'."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff.matrices import Array, Matrix, equal
from cvxvi.driver.cache import SolveCache
from cvxvi.errors import ModelError, stacklevel
from cvxvi.model.layout import Layout, entry_name
from cvxvi.model.model import Model
from cvxvi.model.reformulation import Reformulation
from cvxvi.sensitivity.placements import refusals
from cvxvi.sensitivity.sites import Locator, Site, Solution
from cvxvi.sensitivity.slopes import Output, Slope

_DISTANCE = 1e-5  # to a neighbour, in natural units. Extrapolation leaves an error of its square
_RETRY = 100  # so much nearer if another kink lies between, or farther if the neighbour is too hard to solve
_CLEARANCE = 10  # times as far as a neighbour, the next kink should lie
_CONTINUOUS = 1e-2  # the share by which a neighbour's slope may differ from the secant to it
_SAME = 1e-6  # the share by which the slopes on the two sides may differ where there is no kink
_MOST_KEPT = 8  # compiled outputs, slopes and neighbours, for a caller who asks again
_MOST_NAMES, _WIDTH = 4, 80  # in a message, and the characters of each


@dataclass
class Derivative:
    """A weighted sum of slopes."""

    terms: list[tuple[float, Slope]]

    @property
    def size(self) -> int:
        """About how many numbers a product holds at once, for each column."""
        site = self.terms[0][1].site
        return len(site.at) + len(site.face.units)

    def forward(self, changes: Array) -> Array:
        return np.sum([weight * slope.forward(changes) for weight, slope in self.terms], axis=0)

    def reverse(self, weights: Array) -> Array:
        return np.sum([weight * slope.reverse(weights) for weight, slope in self.terms], axis=0)


class Sensitivities:
    """Those of one model's solutions. They share what is compiled, and nothing is until one is asked for."""

    def __init__(self, plain: Reformulation, model: Model, memory: SolveCache) -> None:
        self._reformulation, self._model, self._cache = plain, model, memory
        self._last: Sensitivity | None = None

    @cached_property
    def _locator(self) -> Locator:
        return Locator(self._model, self._cache)

    def at(self, solution: Solution) -> Sensitivity:
        return Sensitivity(self._reformulation, self._locator, solution)

    def current(self, solution: Solution | None, status: str | None) -> Sensitivity:
        """At the last solve's solution, which must still be that of the Parameters' values."""
        if solution is None:
            ending = "was cut short" if status == cp.OPTIMAL else f"ended with status {status}"
            reason = "the problem has not been solved" if status is None else f"the last solve {ending}"
            raise ModelError(f"There is no solution to differentiate, since {reason}. Call solve() first.")
        for parameter, value in solution.values:
            if (now := leaf_value(parameter)) is None or not equal(value, now):
                raise ModelError(
                    f"The Parameter {parameter.name()} has changed since the last solve. Call solve() again."
                )
        if self._last is None or self._last.solution is not solution:
            self._last = self.at(solution)
        return self._last


class Sensitivity:
    def __init__(self, plain: Reformulation, locator: Locator, solution: Solution) -> None:
        self.solution, self._reformulation, self._locator = solution, plain, locator
        self._neighbours: dict[tuple[object, ...], Site | None] = {}
        self._slopes: dict[tuple[object, ...], tuple[Output, Slope]] = {}

    @cached_property
    def _site(self) -> Site:
        return self._locator.site(self.solution)

    @cached_property
    def _refusals(self) -> dict[int, str]:
        return refusals(self._site) | {
            which: f"it moves the limit that holds {name} where F or the slope of phi is infinite. Give that "
            "limit a Parameter of its own, or a little room."
            for which, name in self._locator.unpinning(self.solution).items()
        }

    def along(self, expressions: Sequence[cp.Expression], wrt: Layout, change: Array, required: int) -> Array:
        """The one-sided derivative, with NaN for what is not unique. The first `required` entries must be."""
        self._require_placed([block.variable for block in wrt.blocks if change[block.span].any()])
        output, slope = self._slope(expressions, wrt)
        is_loose = abs(slope.drift[0]) > slope.drift[1]
        self._require_unique(output, is_loose[:required])
        derivative = Derivative([(1.0, slope)])
        if not slope.is_regular and (obstacles := slope.obstacles(step := slope.normalised(change))):
            entries = sp.eye_array(len(is_loose), format="csr")
            if (limit := self._limit(slope, output, wrt, step, entries[~is_loose])) is None:
                is_loose[required:] = True  # several ties can hide that a dual is not unique, until it jumps
                limit = self._limit(slope, output, wrt, step, entries[~is_loose])
            if limit is None:
                raise _no_derivative(wrt, change != 0, obstacles)
            derivative = limit
        return np.where(is_loose, np.nan, derivative.forward(change[:, None])[:, 0])

    def derivative(
        self, expressions: Sequence[cp.Expression], wrt: Layout, weights: Array | None = None
    ) -> Derivative:
        """Of each entry of the expressions, or of their sum with these weights. Warns if it is one-sided."""
        self._require_placed([block.variable for block in wrt.blocks])
        output, slope = self._slope(expressions, wrt)
        drift, rounding = slope.drift
        if weights is None or abs(weights @ drift) > abs(weights) @ rounding:
            self._require_unique(output, (abs(drift) > rounding) & (weights is None or weights != 0))
        if slope.is_regular:
            return Derivative([(1.0, slope)])
        step, is_unbalanced = slope.generic_step, slope.is_unbalanced
        if not (obstacles := slope.obstacles(step * is_unbalanced if is_unbalanced.any() else step)):
            return Derivative([(1.0, slope)])

        view = sp.eye_array(len(drift), format="csr") if weights is None else sp.csr_array(weights[None])
        sides = [self._limit(slope, output, wrt, sign * step, view) for sign in (1, -1)]
        if not (found := [side for side in sides if side is not None]):
            raise _no_derivative(
                wrt, is_unbalanced if is_unbalanced.any() else self._culprits(slope, wrt, step), obstacles
            )
        rates = [view @ side.forward(step[:, None])[:, 0] for side in found]
        allowed = _SAME * (abs(view) @ slope.terms(step) + abs(rates[0]))
        if len(found) == 1 or np.any(abs(rates[0] - rates[-1]) > allowed):
            warnings.warn(
                f"There is no derivative here, because of a tie or a kink at {_listed(obstacles)}. "
                "This is the derivative on one face. problem.derivative() gives the one-sided one.",
                stacklevel=stacklevel(),
            )
        return found[0]

    def _require_unique(self, output: Output, is_loose: Array) -> None:
        if not is_loose.any():
            return
        ends = np.cumsum([expression.size for expression in output.expressions])
        owners = {
            id(dual): f"the dual of {show(constraint, _WIDTH)} "
            for constraint in [
                *self._reformulation.declaration.constraints,
                *(c for c, _ in self._reformulation.duals),
            ]
            for dual in constraint.dual_variables
        }
        names = []
        for index in np.flatnonzero(is_loose)[: _MOST_NAMES + 1]:
            which = int(np.searchsorted(ends, index, side="right"))
            expression = output.expressions[which]
            names.append(
                owners.get(id(expression), show(expression, _WIDTH))
                + entry_name(index - ends[which] + expression.size, expression.shape)
            )
        raise ModelError(
            f"The value of {_listed(names)} is not unique, or its conditions are singular, so it has no "
            "derivative. Ask problem.jacobian for what is unique, such as a total or a ratio, or add a "
            "condition that picks one solution."
        )

    def _culprits(self, slope: Slope, wrt: Layout, step: Array) -> Array:
        """The Parameters that meet an obstacle on their own."""
        marks = np.zeros(wrt.n, dtype=bool)
        for block in wrt.blocks:
            own = np.zeros(wrt.n)
            own[block.span] = step[block.span]
            marks[block.span] = bool(slope.obstacles(own))
        return marks if marks.any() else ~marks

    def _limit(
        self, here: Slope, output: Output, wrt: Layout, step: Array, view: Matrix
    ) -> Derivative | None:
        """The slopes at two neighbours, extrapolated. None unless they continue this solution."""
        size = abs(view) @ here.terms(step)
        distance = float(np.clip(here.room(step) / _CLEARANCE, _DISTANCE / _RETRY, _DISTANCE))
        for _ in range(2):
            slopes = []
            for t in (distance, 2 * distance):
                if (site := self._neighbour(wrt, step, t)) is None:
                    break
                slopes.append(Slope(site, output, wrt))
            if len(slopes) < 2:
                distance *= _RETRY
                continue
            near, far = (view @ slope.forward(step[:, None])[:, 0] for slope in slopes)
            secant = view @ (slopes[0].value - here.value) / distance
            # A slope that steepens toward here may be infinite here, which inflates the natural size.
            steepens = abs(near) > (1 + _CONTINUOUS) * abs(far)
            own = np.where(steepens, np.minimum(size, abs(view) @ slopes[0].terms(step)), size)
            agree = np.maximum(abs(secant - near), abs(far - near)) <= _CONTINUOUS * (own + abs(near))
            if agree.all() and slopes[0].can_follow(step):
                return Derivative([(2.0, slopes[0]), (-1.0, slopes[1])])
            distance /= _RETRY
        return None

    def _neighbour(self, wrt: Layout, step: Array, distance: float) -> Site | None:
        parameters = [block.variable for block in wrt.blocks]
        key = (*map(id, parameters), step.tobytes(), distance, self._outside(parameters))
        if key not in self._neighbours:
            _make_room(self._neighbours)
            self._neighbours[key] = self._site.moved(wrt, distance * step, _CONTINUOUS * distance)
        return self._neighbours[key]

    def _require_placed(self, parameters: list[cp.Parameter]) -> None:
        for parameter in parameters:
            if reason := self._refusals.get(id(parameter)):
                name = parameter.name()
                raise ModelError(f"There is no derivative in the Parameter {name}, since {reason}")

    def _slope(self, expressions: Sequence[cp.Expression], wrt: Layout) -> tuple[Output, Slope]:
        output = self._output(expressions)
        key = (id(output), self._outside(output.promoted.parameters), *(id(b.variable) for b in wrt.blocks))
        if key not in self._slopes:
            _make_room(self._slopes)
            self._slopes[key] = output, Slope(self._site, output, wrt)
        return self._slopes[key]

    def _outside(self, parameters: list[cp.Parameter]) -> bytes:
        """The values of those that are not the model's, and so may change without a new solve."""
        own = {id(parameter) for parameter, _ in self.solution.values}
        return b"".join(as_array(leaf_value(p)).tobytes() for p in parameters if id(p) not in own)

    def _output(self, expressions: Sequence[cp.Expression]) -> Output:
        lifted, key = self._site.lifted, tuple(map(id, expressions))
        if key not in lifted.outputs:
            _make_room(lifted.outputs)
            stand_ins = {
                id(dual): source
                for constraint, stand_in in self._reformulation.duals
                for dual, source in zip(
                    constraint.dual_variables,
                    [stand_in] if tree.is_a(stand_in, cp.Variable) else stand_in.dual_variables,
                    strict=True,
                )
            }
            lifted.outputs[key] = Output(expressions, [stand_ins, lifted.lifting.duals])
        return lifted.outputs[key]


def _make_room(cache: dict) -> None:
    if len(cache) >= _MOST_KEPT:
        del cache[next(iter(cache))]


def _listed(names: list[str]) -> str:
    names = list(dict.fromkeys(name.strip() for name in names))
    return ", ".join(names[:_MOST_NAMES]) + (", ..." if len(names) > _MOST_NAMES else "")


def _no_derivative(wrt: Layout, entries: Array, obstacles: list[str]) -> ModelError:
    names = [block.variable.name() for block in wrt.blocks if entries[block.span].any()]
    return ModelError(
        f"There is no derivative in the Parameter {_listed(names)}: with a small change in it the solution "
        f"jumps, vanishes, or has no finite slope. See {_listed(obstacles)}. If the Parameters must keep a "
        "balance, as supplies and demands do, give problem.derivative() a delta that keeps it."
    )
