"""Many solutions of a small complementarity problem over a box, as candidates for a solver to confirm.

Random starts alone miss the solutions that repel Newton's method, and deflation alone misses those far from
its path. So each start is used twice. Its linearised problem is solved from many faces of the box at once.
Those solutions and the start itself then begin Newton runs in which the known solutions are deflated
(Farrell, Croci and Surowiec 2020).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import System
from cvxvi.newton.fischer_burmeister import box_equations

# A face of the box gives each coordinate one of these. Each is the sign that the residual may have there.
_AT_LOWER = 1
_FREE = 0
_AT_UPPER = -1


@dataclass(frozen=True)
class RootSettings:
    """Tolerances are in scaled variables, in which the Jacobian's entries are about one."""

    # Active-set steps from each face. Later ones mostly cycle.
    active_set_steps: int = 8
    # This keeps the equations of a degenerate face solvable.
    regularisation: float = 1e-11
    # A solution of the linearised problem need only be near enough for the solver to finish.
    face_tolerance: float = 1e-7
    # The matrices that are factorised in one call hold about this many entries, which is 16 MB.
    batch_entries: int = 2_000_000
    # A run that converges needs far fewer Newton steps, and far fewer halvings of each.
    max_newton_steps: int = 40
    max_halvings: int = 8
    # A run ends when the merit function is below this. Its error is then far less than the distance at which
    # two solutions count as the same.
    merit_tolerance: float = 1e-10


SETTINGS = RootSettings()


class RootFinder:
    """Finds candidate solutions. It works in the scaled variables v = w / scale.columns.

    Args:
        keys: The coordinates in which two solutions must differ to be distinct.
    """

    def __init__(self, system: System, scale: Scale, keys: Array) -> None:
        self._system = system
        self._column_scale = scale.columns
        self._row_scale = scale.rows
        self._keys = keys
        self._lower = system.lower / scale.columns
        self._upper = system.upper / scale.columns

    def solve_linearisation(self, w: Array, face_count: int, rng: np.random.Generator) -> Iterator[Array]:
        """Solutions of the problem linearised at w, by active-set steps from random faces."""
        v = w / self._column_scale
        K = self._jacobian(v)
        offset = self._residual(v) - K @ v
        if not np.isfinite(offset).all():
            return
        faces = self._random_faces(face_count, rng)
        seen: set[bytes] = set()
        for _ in range(SETTINGS.active_set_steps):
            new_faces = {face.tobytes(): face for face in faces if face.tobytes() not in seen}
            if not new_faces:
                return
            seen.update(new_faces)
            batch_count = 1 + len(new_faces) * K.size // SETTINGS.batch_entries
            next_faces = []
            for batch in np.array_split(np.array(list(new_faces.values())), batch_count):
                points = self._solve_on_faces(K, offset, batch)
                steps = points - (points @ K.T + offset)
                natural_residuals = points - np.clip(steps, self._lower, self._upper)
                yield from self._unscaled(
                    points[(abs(natural_residuals) < SETTINGS.face_tolerance).all(axis=1)]
                )
                next_faces.append(_faces(steps <= self._lower, steps >= self._upper))
            faces = np.concatenate(next_faces)

    def _random_faces(self, count: int, rng: np.random.Generator) -> Array:
        """Each face has its own probability that a coordinate is on a bound."""
        lower = self._lower
        upper = self._upper
        is_on_bound = rng.random((count, len(lower))) < rng.random((count, 1))
        is_on_bound = (is_on_bound & (np.isfinite(lower) | np.isfinite(upper))) | (lower == upper)
        prefers_lower = rng.choice([True, False], is_on_bound.shape)
        takes_lower = np.isinf(upper) | (np.isfinite(lower) & prefers_lower)
        return _faces(is_on_bound & takes_lower, is_on_bound & ~takes_lower)

    def _solve_on_faces(self, K: Array, offset: Array, faces: Array) -> Array:
        """For each face, the point on it at which Kv + offset vanishes in the free coordinates."""
        identity = np.eye(len(K))
        is_free = faces == _FREE
        matrices = np.where(is_free[:, :, None], K + SETTINGS.regularisation * identity, identity)
        bounds = np.where(faces == _AT_LOWER, self._lower, self._upper)
        return _solve_each(matrices, np.where(is_free, -offset, bounds))

    def deflated_newton(self, w: Array, known: list[Array]) -> Array | None:
        """A solution other than the known ones, by Newton steps on deflated Fischer-Burmeister equations."""
        keys = self._keys
        v = w / self._column_scale
        deflated = np.reshape(known, (len(known), len(w)))[:, keys] / self._column_scale[keys]
        values, by_variable, by_residual = self._equations(v)
        for _ in range(SETTINGS.max_newton_steps):
            merit = np.linalg.norm(values)
            if merit <= SETTINGS.merit_tolerance:
                return self._unscaled(v)
            H = np.diag(by_variable + SETTINGS.regularisation) + by_residual[:, None] * self._jacobian(v)
            step = _solve_each(H[None], -values[None])[0]
            # Deflation only rescales the Newton step, by the Sherman-Morrison formula.
            factor, log_gradient = _deflation(v[keys] - deflated)
            step /= 1 - log_gradient @ step[keys]
            if not np.isfinite(step).all():
                return None
            for length in 0.5 ** np.arange(SETTINGS.max_halvings):
                trial = np.clip(v + length * step, self._lower, self._upper)
                values, by_variable, by_residual = self._equations(trial)
                trial_factor, _ = _deflation(trial[keys] - deflated)
                if trial_factor * np.linalg.norm(values) < factor * merit:
                    break
            else:
                return None
            v = trial
        return None

    def _equations(self, v: Array) -> tuple[Array, Array, Array]:
        return box_equations(v - self._lower, self._upper - v, self._residual(v))

    def _residual(self, v: Array) -> Array:
        return self._system.at(self._unscaled(v)).kkt_residual / self._row_scale

    def _jacobian(self, v: Array) -> Array:
        K = self._system.linearize(self._unscaled(v)).explicit().dense()
        return K * self._column_scale / self._row_scale[:, None]

    def _unscaled(self, v: Array) -> Array:
        return np.clip(v * self._column_scale, self._system.lower, self._system.upper)


def _faces(is_at_lower: Array, is_at_upper: Array) -> Array:
    return np.select([is_at_lower, is_at_upper], [_AT_LOWER, _AT_UPPER], _FREE).astype(np.int8)


def _deflation(offsets: Array) -> tuple[float, Array]:
    """The product of 1 + 1/d² over the distances d to the known solutions, and its logarithm's gradient."""
    squares = np.sum(offsets**2, axis=1)
    return float(np.prod(1 + 1 / squares)), (-2 / (squares * (1 + squares))) @ offsets


def _solve_each(matrices: Array, right_sides: Array) -> Array:
    """Solve a stack of linear systems. A singular one gives NaN."""
    try:
        return np.linalg.solve(matrices, right_sides[:, :, None])[:, :, 0]
    except np.linalg.LinAlgError:  # NumPy does not say which is singular, so bisect.
        if len(right_sides) == 1:
            return np.full(right_sides.shape, np.nan)
        half = len(right_sides) // 2
        first = _solve_each(matrices[:half], right_sides[:half])
        return np.concatenate([first, _solve_each(matrices[half:], right_sides[half:])])
