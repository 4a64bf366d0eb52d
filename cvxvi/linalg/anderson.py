"""Anderson extrapolation of a fixed-point iteration x ← T(x).

Given images T(xᵢ) and residuals rᵢ = T(xᵢ) - xᵢ, it finds the weights α, with Σ αᵢ = 1, that minimise
‖Σ αᵢ rᵢ‖, and returns Σ αᵢ T(xᵢ). For an affine T and unlimited memory this is equivalent to GMRES. For any
other T it need not converge, so each caller adds a safeguard.
"""

from __future__ import annotations

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.tolerances import ROUNDING


class Anderson:
    """The differences between consecutive images and residuals, and the latter's Gram matrix.

    Args:
        memory: How many differences to keep.
        regularisation: The weight of a Tikhonov term, in a least-squares problem with unit columns.
    """

    def __init__(self, memory: int, regularisation: float = ROUNDING) -> None:
        self._memory = memory
        self._regularisation = regularisation
        self._image_changes = np.zeros((0, 0))
        self._residual_changes = np.zeros((0, 0))
        self._gram = np.zeros((memory, memory))
        self._count = 0  # The number of differences since the last reset
        self._last: tuple[Array, Array] | None = None

    def reset(self) -> None:
        """Discard the stored differences, as is needed when T changes."""
        self._count = 0
        self._last = None

    def extrapolate(self, image: Array, residual: Array) -> Array:
        """The next point, which is `image` itself until a difference has been stored.

        Args:
            image: T(x). It is kept, so it must not be changed afterwards.
            residual: T(x) - x, weighted so that its Euclidean norm is the one to minimise. It is kept too.
        """
        if self._last is not None:
            self._remember(image - self._last[0], residual - self._last[1])
        self._last = image, residual
        used = min(self._count, self._memory)
        if used == 0:
            return image
        gram = self._gram[:used, :used] + self._regularisation * np.eye(used)
        try:
            weights = np.linalg.solve(gram, self._residual_changes[:used] @ residual)
        except np.linalg.LinAlgError:
            self.reset()
            return image
        return image - weights @ self._image_changes[:used]

    def _remember(self, image_change: Array, residual_change: Array) -> None:
        """Overwrite the oldest difference."""
        length = np.linalg.norm(residual_change)
        if not 0 < length < np.inf:
            return
        if not len(self._image_changes):
            self._image_changes = np.empty((self._memory, len(image_change)))
            self._residual_changes = np.empty((self._memory, len(residual_change)))
        row = self._count % self._memory
        self._count += 1
        used = min(self._count, self._memory)
        self._image_changes[row] = image_change / length
        self._residual_changes[row] = residual_change / length
        products = self._residual_changes[:used] @ self._residual_changes[row]
        self._gram[row, :used] = products
        self._gram[:used, row] = products
