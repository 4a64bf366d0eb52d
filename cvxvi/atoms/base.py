"""The bases of this package's atoms."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxvi.adapter.tree import Atom


class EvaluatedAtom(Atom):
    """An atom that has a value but no curvature, so it belongs in F and not in phi or a constraint.

    Each subclass needs a record in `model/atom_table.py`, which gives its derivative.
    """

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[Any]:
        return [None] * len(values)


class ElementwiseAtom(EvaluatedAtom):
    """Each entry is one function of the same entry of each broadcast argument."""

    is_elementwise = True

    def shape_from_args(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(arg.shape for arg in self.args))
