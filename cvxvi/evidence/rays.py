"""A ray of C along which F and phi keep pushing, so that there is no solution."""

from __future__ import annotations

import numpy as np

from cvxvi.calculus.matrices import Array
from cvxvi.kkt.fading import out_of_range, own_force
from cvxvi.kkt.programs import Linearized
from cvxvi.kkt.residual import Gauge
from cvxvi.kkt.system import Point, System

_FAR = 1e9  # in natural units


def find(gauge: Gauge, start: Point, latest: Point, seconds: float) -> Array | None:
    """A direction in x, given that C is not empty and that a run went from `start` to `latest`.

    For an affine force the direction is a Farkas certificate that the optimality conditions have no
    solution. Otherwise it is such a certificate for the linearisation far along the run's drift, and the
    force is checked to keep its sign along it, which rules out a solution if F is monotone.
    """
    system, scale = gauge.system, gauge.data.conformed(gauge.system)
    base = gauge.origin if system.is_affine else _far_along(system, start, latest, scale.sizes)
    if base is None:
        return None
    K = system.linearize(base.y)
    if (linearized := Linearized.at(system, K, base, scale)) is None:
        return None
    if not system.is_affine:  # what is left of a slope this far out would pass for a solution farther still
        linearized.K.data[abs(linearized.K.data) < 1e-13] = 0.0
        # A push that dies away is too weak for a certificate. Its true sign is checked along the ray.
        drift = (base.y - start.y)[: system.n] * (base.x != latest.x)
        faint = np.flatnonzero(
            (drift != 0) & (abs(own_force(system, base)) < 1e-6 * scale.forces[: system.n])
        )
        linearized.q[faint] = -np.sign(drift[faint])
    program, (free, low, high, _) = linearized.feasibility()
    answer = program.solve(seconds=seconds)
    if not answer.infeasible or program.excluded_radius(answer) < 1e6:
        return None
    ray = np.zeros(system.size)
    ray[free], ray[low], ray[high] = answer.duals[0], answer.duals[1], -answer.duals[2]
    for cones, duals in zip(linearized.cones, answer.duals[3:], strict=False):
        ray[cones.index.ravel()] = cones.to_standard(False).T @ duals
    ray /= abs(ray).max()
    ray = np.where(abs(ray) < 1e-7, 0.0, ray) * scale.sizes
    if not (direction := ray[: system.n]).any():
        return None
    if system.is_affine and direction @ (K.J @ direction) > 1e-6 * abs(direction) @ K.magnitudes.times(
        abs(direction)
    ):
        return None  # F rises along it, which a true certificate forbids: the units were off
    for length in () if system.is_affine else 10.0 ** np.arange(9, 100, 3):
        point = system.at(np.clip(base.y + length * ray, system.lower, system.upper))
        slope = point.force[ray != 0] @ ray[ray != 0]
        if abs(slope) < 1e-14 * abs(ray) @ K.reach(abs(point.y)) and length > _FAR:
            break  # rounding hides the sign from here on
        if not slope < 0:
            return direction if _dies_away(system, start, point, ray) else None
    return direction


def _dies_away(system: System, start: Point, far: Point, ray: Array) -> bool:
    """Whether F and phi push along the ray until their force is too small to represent."""
    moving = np.flatnonzero(ray[: system.n])
    if own_force(system, far)[moving].any() or not out_of_range(system, far.x):
        return False
    along = (np.clip(start.y + t * ray, system.lower, system.upper) for t in np.geomspace(1e-9, _FAR, 200))
    slopes = np.array([own_force(system, system.at(y))[moving] @ ray[moving] for y in along])
    return bool(slopes[0] < 0 and np.all(slopes <= 0))


def _far_along(system: System, start: Point, latest: Point, sizes: Array) -> Point | None:
    """Carry on those coordinates that have drifted most."""
    drift = (latest.y - start.y) / sizes
    drift[np.isfinite(np.where(drift > 0, system.upper, system.lower))] = 0.0
    if not (most := abs(drift).max()) > 1:
        return None
    running = abs(drift) > 1e-3 * most
    point = system.at(np.where(running, start.y + drift * sizes * (_FAR / most), latest.y))
    return point if point.is_finite else None
