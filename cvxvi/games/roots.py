"""Many solutions of a small complementarity problem over a box, as candidates for a solver to confirm.

Starts alone miss the solutions that repel Newton's method, and deflation alone those far from its path. So
each start is used twice. Its linearised problem is solved from many faces of the box at once, and those
solutions and the start itself then begin Newton runs from which all known solutions are deflated.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import System
from cvxvi.newton.fischer_burmeister import box_equations

_PIVOTS = 8  # active-set steps from each face. Later ones mostly cycle
_RIDGE = 1e-11  # keeps the equations of a degenerate face solvable, in units in which entries are about one
_SOLVED = 1e-7  # a candidate need only be near enough for the solver to finish
_BATCH_ENTRIES = 2_000_000  # of the matrices that are factorised in one call: 16 MB
_MOST_STEPS, _HALVINGS = 40, 8  # of a Newton run, and of one of its steps
_CONVERGED = 1e-10  # the merit that ends a run: well within the distance at which two roots are the same


class Roots:
    """Coordinates are measured in `sizes`, and forces in `forces`. Roots differ in the coordinates `keys`."""

    def __init__(self, system: System, sizes: Array, forces: Array, keys: Array) -> None:
        self._system, self._sizes, self._forces, self._keys = system, sizes, forces, keys
        self._lower, self._upper = system.lower / sizes, system.upper / sizes

    def _force(self, v: Array) -> Array:
        return self._system.at(self._unscaled(v)).kkt_residual / self._forces

    def _slopes(self, v: Array) -> Array:
        return (
            self._system.linearize(self._unscaled(v)).explicit().dense() * self._sizes / self._forces[:, None]
        )

    def _unscaled(self, v: Array) -> Array:
        return np.clip(v * self._sizes, self._system.lower, self._system.upper)

    def of_linearisation(self, w: Array, faces: int, rng: np.random.Generator) -> Iterator[Array]:
        """Solutions of the problem linearised at w, by active-set steps from so many random faces."""
        v, lower, upper = w / self._sizes, self._lower, self._upper
        K = self._slopes(v)
        offset, eye = self._force(v) - K @ v, np.eye(len(v))
        if not np.isfinite(offset).all():
            return
        # A face has -1 for a coordinate on its lower bound, 1 on its upper one, and 0 for a free one.
        is_held = rng.random((faces, len(v))) < rng.random((faces, 1))
        sides = np.where(
            np.isinf(upper), -1, np.where(np.isinf(lower), 1, rng.choice([-1, 1], is_held.shape))
        )
        waiting = (sides * (is_held & (np.isfinite(lower) | np.isfinite(upper)) | (lower == upper))).astype(
            np.int8
        )
        seen: set[bytes] = set()
        for _ in range(_PIVOTS):
            fresh = {key: face for face in waiting if (key := face.tobytes()) not in seen}
            seen.update(fresh)
            if not fresh:
                return
            following = []
            for batch in np.array_split(
                np.array(list(fresh.values())), 1 + len(fresh) * K.size // _BATCH_ENTRIES
            ):
                matrices = np.where((batch == 0)[:, :, None], K + _RIDGE * eye, eye)
                targets = np.where(batch == 0, -offset, np.where(batch < 0, lower, upper))
                points = _solve_each(matrices, targets)
                pushed = points - (points @ K.T + offset)
                is_solved = (abs(points - np.clip(pushed, lower, upper)) < _SOLVED).all(axis=1)
                yield from self._unscaled(points[is_solved])
                following.append(np.where(pushed <= lower, -1, pushed >= upper).astype(np.int8))
            waiting = np.concatenate(following)

    def newton(self, w: Array, known: list[Array]) -> Array | None:
        """A root other than the known ones, by Newton steps on the deflated Fischer-Burmeister equations."""
        v = w / self._sizes
        others = np.reshape(known, (len(known), len(w)))[:, self._keys] / self._sizes[self._keys]
        values, by_value, by_force = self._equations(v)
        for _ in range(_MOST_STEPS):
            if not (merit := np.linalg.norm(values)) > _CONVERGED:
                return self._unscaled(v) if merit <= _CONVERGED else None
            H = np.diag(by_value + _RIDGE) + by_force[:, None] * self._slopes(v)
            step = _solve_each(H[None], -values[None])[0]
            factor, log_slope = _deflation(v[self._keys] - others)
            step /= 1 - log_slope @ step[self._keys]  # the Newton step of the deflated equations
            if not np.isfinite(step).all():
                return None
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = np.clip(v + length * step, self._lower, self._upper)
                values, by_value, by_force = self._equations(trial)
                if np.linalg.norm(values) * _deflation(trial[self._keys] - others)[0] < merit * factor:
                    break
            else:
                return None
            v = trial
        return None

    def _equations(self, v: Array) -> tuple[Array, Array, Array]:
        return box_equations(v - self._lower, self._upper - v, self._force(v))


def _deflation(offsets: Array) -> tuple[float, Array]:
    """The product of 1 + 1/d² over the distances d to the known roots, and the slope of its logarithm."""
    squares = np.sum(offsets**2, axis=1)
    return float(np.prod(1 + 1 / squares)), (-2 / (squares * (1 + squares))) @ offsets


def _solve_each(matrices: Array, targets: Array) -> Array:
    try:
        return np.linalg.solve(matrices, targets[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:  # one is exactly singular in spite of the ridge
        if len(targets) == 1:
            return np.full(targets.shape, np.nan)
        half = len(targets) // 2
        return np.concatenate(
            [_solve_each(matrices[at], targets[at]) for at in (slice(half), slice(half, None))]
        )
