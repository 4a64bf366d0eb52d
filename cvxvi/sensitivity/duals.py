"""Variables and duals as linear functions of w and its forces, on one face."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.values import store_cone_dual
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.errors import ModelError
from cvxvi.kkt.cones import SecondOrder
from cvxvi.model.instance import Instance
from cvxvi.sensitivity.face import Face
from cvxvi.sensitivity.inverse import generic

_AGREES = 1e-9  # the share to which a matrix found by probes must repeat CVXPY's own duals


class Reader:
    def __init__(self, instance: Instance, face: Face) -> None:
        self._instance, self._face, self._size = instance, face, instance.system.size
        self._cone_duals = _spans(
            [dual for c in (instance.cone.constraints if instance.cone else ()) for dual in c.dual_variables]
        )
        self._row_duals = _spans([constraint.dual_variables[0] for constraint in instance.row_constraints])

    def matrix(self, leaves: Sequence[cp.Variable]) -> Matrix:
        """The map from w and its forces to the free entries of these variables and duals."""
        layout, rows = self._instance.layout, self._instance.rows
        parts, spans = [sp.eye_array(layout.n, 2 * self._size, format="csr")], [np.zeros(0, dtype=int)]
        for leaf in leaves:
            if leaf in layout:
                spans.append(layout.indices([leaf]))
            elif id(leaf) in self._row_duals:
                spans.append(layout.n + self._row_duals[id(leaf)])
            else:
                spans.append(layout.n + rows.count + self._cone_duals[id(leaf)])
        wanted = np.concatenate(spans)
        if wanted.max(initial=0) >= layout.n:
            parts.append(self._of_rows)
        if wanted.max(initial=0) >= layout.n + rows.count:
            parts.append(self._of_cones)
        return (sp.vstack(parts, format="csr") if len(parts) > 1 else parts[0])[wanted]

    @cached_property
    def _of_rows(self) -> Matrix:
        """A row's dual is its multiplier. That of a bound is the force that it resists."""
        rows, system, face = self._instance.rows, self._instance.system, self._face
        side = (face.at_lower * 1.0 - face.at_upper)[: system.n]
        limits = system.lower[: system.n], system.upper[: system.n]
        per_force = (
            rows.multipliers(np.zeros(len(rows.general)), side.copy(), *limits)[rows.single] * side[rows.cols]
        )
        entries = np.concatenate([rows.general, rows.single])
        sources = np.concatenate([system.N + np.arange(len(rows.general)), self._size + rows.cols])
        weights = np.concatenate([np.ones(len(rows.general)), per_force])
        return sp.csr_array((weights, (entries, sources)), shape=(rows.count, 2 * self._size))

    @cached_property
    def _of_cones(self) -> Matrix:
        """CVXPY maps multipliers to duals, and two probes show which one each entry of a dual reads.

        Only the heads of a rotated cone read two, so the second heads are probed apart.
        """
        cone = self._instance.cone
        assert cone is not None
        count, first = len(cone.h), self._size - len(cone.h)
        is_second, numbers, found = np.zeros(count, dtype=bool), np.arange(count), []
        for group in cone.cones:
            if isinstance(group, SecondOrder) and group.rotated:
                is_second[group.index[:, 1]] = True
        for marks in (is_second, ~is_second):
            weights, numbered = self._duals(marks * 1.0), self._duals(marks * numbers * 1.0)
            entries = np.flatnonzero(weights)
            found.append(
                (weights[entries], entries, np.rint(numbered[entries] / weights[entries]).astype(int))
            )
        weights, entries, sources = map(np.concatenate, zip(*found, strict=True))
        expected = self._duals(probe := generic(count))
        matrix = sp.csr_array(
            (weights, (entries, first + np.clip(sources, 0, count - 1))),
            shape=(len(expected), 2 * self._size),
        )
        if not np.allclose(matrix[:, first : self._size] @ probe, expected, _AGREES, _AGREES):
            raise ModelError(
                "CVXPY builds the duals of this model's cones in a way that cannot be differentiated."
            )
        return matrix

    def _duals(self, z: Array) -> Array:
        assert self._instance.cone is not None
        parts = []
        for constraint, dual in self._instance.cone.duals(z):
            twin = copy.copy(constraint)
            twin.dual_variables = [cp.Variable(variable.shape) for variable in constraint.dual_variables]
            store_cone_dual(twin, dual)
            parts += [np.ravel(variable.value, order="F") for variable in twin.dual_variables]
        return np.concatenate(parts)


def _spans(duals: list[cp.Variable]) -> dict[int, Array]:
    """By each one's id, where its entries stand when all are laid end to end."""
    ends = np.cumsum([dual.size for dual in duals], dtype=int)
    return {id(dual): np.arange(end - dual.size, end) for dual, end in zip(duals, ends, strict=True)}
