"""The subproblem outside a run: to look at, and to evaluate the gap function (2.6)."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxvi.adapter.solvers import ALL_CONES
from cvxvi.autodiff.matrices import Array
from cvxvi.clock import Clock
from cvxvi.errors import ModelError, SolverError, StepRejected
from cvxvi.kkt import scaling
from cvxvi.kkt.operator import Affine
from cvxvi.model.instance import Instance
from cvxvi.proximal.backend import Backend
from cvxvi.proximal.cvxpy_problem import CvxpyProblems, Form
from cvxvi.proximal.distance import DEFAULT_MU, Distance, Polyhedron
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.subproblem import Subproblem

_BOUND_TOLERANCE = 1e-7  # A value from another solver may miss a bound by this share of its largest entry.


def subproblem(instance: Instance, problems: CvxpyProblems) -> cp.Problem:
    """The last one solved, if it fits the model. Otherwise a new one, set for a step with F = 0."""
    polyhedron = Polyhedron(instance)
    if problems.latest is not None and problems.latest.fits(instance, polyhedron):
        return problems.latest.problem
    scale = scaling.from_constraints(instance.system)
    distance = Distance.scaled(polyhedron, DEFAULT_MU, scale)
    x = instance.system.default_point()[: polyhedron.n]
    problems.latest = problems.get(instance, polyhedron, scale, Form.of(distance, ALL_CONES))
    problems.latest.load(instance, Subproblem(x, np.zeros(len(x)), 1.0, distance))
    return problems.latest.problem


def gap(instance: Instance, problems: CvxpyProblems, x: Array, mu: float) -> float:
    """The minimum over y in C of ⟨F(x), y - x⟩ + φ(y) - φ(x) + D(y, x)."""
    system = instance.system
    n = system.n
    point = system.at(np.clip(np.pad(x, (0, system.size - n)), system.lower, system.upper))
    is_outside = abs(point.x - x) > _BOUND_TOLERANCE * abs(x).max()
    if is_outside.any():
        name = instance.layout.name(int(is_outside.argmax()))
        raise ModelError(f"The gap is defined on C, but {name} is outside its bounds.")
    x = point.x
    prox = Prox(instance, Backend(), problems, Clock())
    distance = Distance.unscaled(prox.polyhedron, mu)

    # The scaling must suit the subproblem, whose curvature is that of D and not that of F.
    linearised = replace(system, F=Affine.diagonal(distance.diagonal, x, np.nan_to_num(point.F)))
    origin = linearised.at(np.concatenate([system.default_point()[: system.N], point.w[system.N :]]))
    scale = scaling.from_data(linearised, origin) if origin.is_finite else scaling.from_constraints(system)
    try:
        y = prox.solve(Subproblem(x, point.F, 1.0, distance), scale)[:n]
    except StepRejected as error:
        raise SolverError(f"The gap could not be computed: {error}.") from None
    return float(point.F @ (y - x)) + instance.phi(y) - instance.phi(x) + distance(y, x)
