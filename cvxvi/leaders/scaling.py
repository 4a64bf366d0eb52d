"""Typical sizes of the unknowns, which make the leader's search independent of the user's units."""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.leaders.mpec import Mpec
from cvxvi.leaders.settings import SETTINGS
from cvxvi.sensitivity.lifted_model import scale_at_solution


class TypicalSizes:
    """The sizes of w are the followers' own. The size of a Parameter is the change that moves H by its size.

    Attributes:
        reference: The sizes at the origin of the problem, which depend on the data alone.
    """

    def __init__(self, mpec: Mpec) -> None:
        self._mpec = mpec
        sizes = self._suggested(mpec.origin, mpec.jacobian(mpec.origin))
        self.reference = self._within_bounds(np.where(np.isfinite(sizes), sizes, 1.0))

    def at(self, v: Array, jacobian: Jacobian) -> Array:
        """The sizes at v. Near zero they stay above a share of the reference, or noise would set them."""
        sizes = self._suggested(v, jacobian)
        growth = max(1.0, float(np.max(abs(v) / self.reference)))
        sizes = np.clip(sizes, SETTINGS.least_size * self.reference, growth * self.reference)
        return self._within_bounds(np.maximum(sizes, abs(v)))

    def _suggested(self, v: Array, jacobian: Jacobian) -> Array:
        """Infinite for a Parameter that has no effect on H, and wherever the followers' F has no value."""
        mpec = self._mpec
        system = mpec.system_at(v[mpec.pairs :])
        point = system.at(v[: mpec.pairs])
        if not point.is_finite:
            return np.full(mpec.size, np.inf)
        scale = scale_at_solution(system, point, mpec.compiled.tape.tape)
        weights = np.zeros(jacobian.shape[0])
        weights[: mpec.pairs] = 1 / scale.rows
        effects = abs(jacobian).T @ weights
        conditions = np.maximum(jacobian.column_counts, 1.0)
        return np.concatenate([scale.columns, (conditions / effects)[mpec.pairs :]])

    def _within_bounds(self, sizes: Array) -> Array:
        widths = self._mpec.upper - self._mpec.lower
        return np.where(widths > 0, np.minimum(sizes, widths), sizes)
