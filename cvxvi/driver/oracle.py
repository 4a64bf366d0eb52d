"""The compiled model, behind the interface that the algorithms use."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.errors import Rejected
from cvxvi.kkt.operator import Affine
from cvxvi.kkt.residual import Gauge
from cvxvi.methods.base import Minimiser
from cvxvi.newton import burst
from cvxvi.newton.search import Search
from cvxvi.prox.distance import Distance, natural_metric
from cvxvi.prox.prox import Prox
from cvxvi.prox.task import Task


class ModelOracle:
    def __init__(self, prox: Prox) -> None:
        self._prox, self._instance, self._n = prox, prox.instance, prox.instance.system.n

    def F(self, x: Array) -> Array:
        self._prox.checkpoint()
        value = self._instance.F(x)
        if not np.isfinite(value).all():
            name = self._instance.layout.name(int(np.argmin(np.isfinite(value))))
            raise Rejected(f"the entry of F for {name} is NaN or infinite at every trial point")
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
        origin = held.at(np.clip(0.0, lower, upper))
        search = Search(Gauge(held, origin, self._prox.scale), 1e-9)
        burst.run(search, search.offer(origin), warm=False)
        if search.best is None or search.residual > 1e-5:
            raise Rejected("no subgradient of phi was found")
        return search.best.point.force[: self._n]

    def distance(self, mu: float, as_written: bool) -> Distance:
        if as_written:
            return Distance.as_written(self._prox.polyhedron, mu)
        return Distance.balanced(self._prox.polyhedron, mu, self._prox.scale)

    def metric(self, as_written: bool) -> Array:
        return np.ones(self._n) if as_written else natural_metric(self._prox.scale, self._n)

    def uniform_metric(self) -> Array:
        """The plain Euclidean norm, at a strength that suits the model's forces."""
        return np.full(self._n, np.median(self.metric(as_written=False)))

    def prox(self, x: Array, g: Array, c: float, D: Distance) -> Minimiser:
        full = self._prox(Task(x, g, c, D))
        return Minimiser(full[: self._n], full)

    def project(self, x: Array, g: Array, t: float, metric: Array, phi: bool) -> Minimiser:
        full = self._prox(
            Task(x, g, t, Distance.euclidean(self._prox.polyhedron, metric), phi), projection=True
        )
        return Minimiser(full[: self._n], full)
