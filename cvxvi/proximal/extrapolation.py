"""Anderson acceleration of the paper's algorithms, with the safeguard that keeps them convergent.

After an iteration from x to x⁺, the next one starts at x⁺ + e, a point of C that Anderson's method suggests.
The j-th such e is no longer than B/j², so the lengths have a finite sum. An iteration never increases the
distance to a solution, so the starts are quasi-Fejér monotone, and the paper's proofs go through.
docs/method.md gives the argument. The other rules here only serve speed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.errors import StepRejected
from cvxvi.kkt.scaling import Scale
from cvxvi.linalg.anderson import Anderson
from cvxvi.proximal.distance import Distance
from cvxvi.proximal.prox import Prox
from cvxvi.proximal.vi import VI


@dataclass
class ExtrapolationSettings:
    memory: int = 40
    max_entries: float = 2e7
    first_bound: float = 1e6
    max_growth: float = 2.0
    same_step: float = 0.01
    step_trend: float = 8.0
    activity: float = 1e-7
    infeasibility: float = 1e-12
    reg: float = 1e-14
    ratio: bool = False
    jump: bool = False


SETTINGS = ExtrapolationSettings()


class _Fallback(NamedTuple):
    x: Array
    c: float
    residual: float


class Extrapolation:
    def __init__(self, vi: VI, prox: Prox, distance: Distance, scale: Scale) -> None:
        self._vi = vi
        self._instance = prox.instance
        self._polyhedron = prox.polyhedron
        self._scale = scale
        n = prox.polyhedron.n
        self._anderson = Anderson(int(np.clip(SETTINGS.max_entries / n, 1, SETTINGS.memory)), SETTINGS.reg)
        self._weights = np.sqrt(distance.diagonal)
        self._slack_sizes = np.sqrt(prox.polyhedron.squared_entries @ scale.columns[:n] ** 2)
        self._step = 0.0
        self._trend = 1.0
        self._active = np.zeros(0, dtype=bool)
        self._fallback = None
        self._bound = 0.0
        self._count = 0

    def next_start(self, x, image, x_next, c, next_c):
        residual = self._weights * (image - x)
        norm = float(np.linalg.norm(residual))
        self._bound = self._bound or SETTINGS.first_bound * norm
        fallback, self._fallback = self._fallback, None
        if fallback is not None and norm / c > SETTINGS.max_growth * fallback.residual:
            self._anderson.reset()
            return fallback.x, fallback.c
        active = self._active_set()
        if abs(c - self._step) > SETTINGS.same_step * c or not np.array_equal(active, self._active):
            self._anderson.reset()
        self._step, self._active = c, active
        change = next_c / c
        self._trend = self._trend * change if change >= 2 else 1.0
        held = c
        if self._trend >= SETTINGS.step_trend:
            held = c * self._trend if SETTINGS.jump else next_c
            if SETTINGS.jump:
                self._trend = 1.0
        if change < 1 / 4:
            held = next_c
        point = self._anderson.extrapolate(image, residual)
        if point is image:
            return x_next, held
        try:
            point = self._into_C(x_next, point)
            self._count += 1
            length = np.linalg.norm(self._weights * (point - x_next))
            if length > self._bound / self._count**2:
                point = x_next + (point - x_next) * (self._bound / self._count**2 / length)
            self._vi.F(point)
        except StepRejected:
            self._anderson.reset()
            return x_next, held
        if not np.isfinite(self._vi.phi(point)):
            self._anderson.reset()
            return x_next, held
        self._fallback = _Fallback(x_next, c, norm / c)
        return point, held

    def _active_set(self):
        system = self._instance.system
        w = self._vi.last_answer
        near = SETTINGS.activity * self._scale.columns
        at_bound = (w - system.lower <= near) | (system.upper - w <= near)
        general = self._polyhedron.general_count
        at_bound[system.N :][self._instance.inequalities] = (
            self._polyhedron.slacks(w[: system.n])[:general]
            <= SETTINGS.activity * self._slack_sizes[:general]
        )
        return at_bound

    def _into_C(self, x_next, point):
        system, n = self._instance.system, len(point)
        lower, upper = system.lower[:n], system.upper[:n]
        has_cones = self._instance.cone is not None and self._instance.cone.constraints
        clipped = np.clip(point, lower, upper)
        if not has_cones:
            if not len(self._instance.rows.h):
                return clipped
            slacks = self._polyhedron.slacks(point)
            bad = slacks < -SETTINGS.infeasibility * self._slack_sizes
            if not bad.any():
                return clipped
            if SETTINGS.ratio:
                old = np.maximum(self._polyhedron.slacks(x_next), 0)
                t = (old[bad] / (old - slacks)[bad]).min()
                return np.clip(x_next + t * (point - x_next), lower, upper)
        return self._vi.projected_step(point, np.zeros(n), 1.0, includes_phi=False)
