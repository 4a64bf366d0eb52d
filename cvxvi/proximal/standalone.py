"""The subproblem outside a run: to look at, and to evaluate the gap function with."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import ModelError, SolverError, StepRejected
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Affine
from cvxvi.model.instance import Instance
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.distance import Distance, Polyhedron
from cvxvi.proximal.prox import Prox, SubproblemCache
from cvxvi.proximal.task import Task

_MU = 0.01  # the methods' default
_OUTSIDE = 1e-7  # the share of x by which a value from another solver may miss its bounds


def subproblem(instance: Instance, cache: SubproblemCache) -> cp.Problem:
    """The last one solved, if it fits the model. Otherwise a new one, set to take a step with F = 0."""
    if cache.current is not None and cache.current.fits(instance, None):
        return cache.current.problem
    polyhedron, scale = Polyhedron(instance), scaling.from_constraints(instance.system)
    found, x = cache.get(instance, polyhedron, scale), instance.system.default_point()[: polyhedron.n]
    found.load(instance, Task(x, np.zeros(len(x)), 1.0, Distance.balanced(polyhedron, _MU, scale)))
    return found.problem


def gap(instance: Instance, cache: SubproblemCache, x: Array, mu: float) -> float:
    """The paper's (2.6)."""
    system, n = instance.system, len(x)
    w = np.clip(np.pad(x, (0, system.size - n)), system.lower, system.upper)
    if (outside := abs(w[:n] - x) > _OUTSIDE * abs(x).max()).any():
        name = instance.layout.name(int(outside.argmax()))
        raise ModelError(f"The gap is defined on C, but {name} is outside its bounds.")
    prox, point, x = Prox(instance, Backend.choose(None, None), cache, Clock()), system.at(w), w[:n]
    D = Distance.as_written(prox.polyhedron, mu)
    # The units are the subproblem's own, whose stiffness is D's and not F's.
    stiffness = D.e + prox.polyhedron.squares.T @ D.w
    model = replace(system, F=Affine.diagonal(stiffness, x, np.nan_to_num(point.F)))
    origin = model.at(np.concatenate([system.default_point()[: system.N], w[system.N :]]))
    scale = scaling.from_data(model, origin) if origin.is_finite else scaling.from_constraints(system)
    try:
        y = prox(Task(x, point.F, 1.0, D), scale)[:n]
    except StepRejected as error:
        raise SolverError(f"The gap could not be computed: {error}.") from None
    return float(point.F @ (y - x)) + instance.phi(y) - instance.phi(x) + D(y, x)
