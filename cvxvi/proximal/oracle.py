"""The compiled model, behind the interface that the algorithms use."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import StepRejected
from cvxvi.kkt.operator import Affine, Operator
from cvxvi.kkt.scaling import Scale
from cvxvi.newton import attempt
from cvxvi.newton.search import Search
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.method import Minimiser
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.task import Task

_EXACT, _USABLE = 1e-9, 1e-5  # the residuals of a subgradient that is sought, and that still separates


class ModelOracle:
    def __init__(self, prox: Prox, F: Operator, units: Scale, clock: Clock) -> None:
        self._prox, self._F, self._units, self._clock = prox, F, units, clock
        self._instance, self._n = prox.instance, prox.instance.system.n

    def F(self, x: Array) -> Array:
        self._clock.check()
        value = self._F(x)
        if not np.isfinite(value).all():
            name = self._instance.layout.name(int(np.argmin(np.isfinite(value))))
            raise StepRejected(f"the entry of F for {name} is NaN or infinite at every trial point")
        return value

    def phi(self, x: Array) -> float:
        return self._instance.phi(x)

    def subgradient(self, x: Array) -> Array:
        if (found := self._instance.phi.subgradient(x)) is not None:
            return found
        # With x held fixed and F left out, the force that holds it is a subgradient.
        system, zeros = self._instance.system, np.zeros(self._n)
        lower, upper = system.lower.copy(), system.upper.copy()
        lower[: self._n] = upper[: self._n] = x
        rows = slice(system.N, system.N + self._instance.kinks.start)
        lower[rows] = upper[rows] = 0.0
        held = replace(system, F=Affine.diagonal(zeros, x, zeros), lower=lower, upper=upper)
        search = Search(held, self._units, _EXACT, self._clock)
        attempt.run(search, held.at(np.clip(0.0, lower, upper)), self._units, warm=False)
        if search.best is None or search.residual > _USABLE:
            raise StepRejected("no subgradient of phi was found")
        return search.best.point.kkt_residual[: self._n]

    def distance(self, mu: float, as_written: bool) -> Distance:
        if as_written:
            return Distance.as_written(self._prox.polyhedron, mu)
        return Distance.balanced(self._prox.polyhedron, mu, self._units)

    def metric(self, as_written: bool) -> Array:
        return np.ones(self._n) if as_written else self._units.metric[: self._n]

    def prox(self, x: Array, g: Array, c: float, D: Distance) -> Minimiser:
        full = self._prox(Task(x, g, c, D), self._units)
        return Minimiser(full[: self._n], full)

    def project(self, x: Array, g: Array, t: float, metric: Array, phi: bool) -> Minimiser:
        full = self._prox(
            Task(x, g, t, Distance.euclidean(self._prox.polyhedron, metric), phi),
            self._units,
            projection=True,
        )
        return Minimiser(full[: self._n], full)
