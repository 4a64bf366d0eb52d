"""One proximal subproblem, as data."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from cvxvi.autodiff.matrices import Array
from cvxvi.proximal.distance import Distance


@dataclass
class Task:
    """Minimise ⟨g, y⟩ + phi(y) + distance(y, x) / c over y in C. Without `phi`, only its domain counts.

    An answer is a vector (u, z) laid out as in the model's own optimality conditions.
    """

    x: Array
    g: Array
    c: float
    distance: Distance
    phi: bool = True

    @cached_property
    def slacks(self) -> Array:
        return self.distance.polyhedron.slacks(self.x)
