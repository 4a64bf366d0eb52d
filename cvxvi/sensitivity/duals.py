"""CVXPY's variables and duals as linear functions of w and the KKT residual r, on one active set."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.values import store_cone_dual
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.errors import ModelError
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.instance import Instance
from cvxvi.sensitivity.active_set import ActiveSet
from cvxvi.sensitivity.inverse import NEGLIGIBLE, generic_vector


class DualMap:
    """The rows of the map are those of x, then the duals of affine constraints, then the duals of cones."""

    def __init__(self, instance: Instance, active_set: ActiveSet) -> None:
        self._instance = instance
        self._active_set = active_set
        self._size = instance.system.size
        self._first_cone_row = instance.layout.n + instance.rows.count
        duals = [constraint.dual_variables[0] for constraint in instance.row_constraints]
        if instance.cone is not None:
            duals += [dual for constraint in instance.cone.constraints for dual in constraint.dual_variables]
        ends = instance.layout.n + np.cumsum([dual.size for dual in duals], dtype=int)
        self._rows_of_dual = {
            id(dual): np.arange(end - dual.size, end) for dual, end in zip(duals, ends, strict=True)
        }

    def matrix(self, leaves: Sequence[cp.Variable]) -> Sparse:
        """The map from the stacked vector (w, r) to the free entries of these variables and duals."""
        layout = self._instance.layout
        rows = [layout.indices([leaf]) if leaf in layout else self._rows_of_dual[id(leaf)] for leaf in leaves]
        wanted = np.concatenate([np.zeros(0, dtype=int), *rows])
        last_row = wanted.max(initial=0)
        if last_row < layout.n:
            return mx.sparse(mx.Gather(wanted, np.ones(len(wanted)), 2 * self._size))
        parts = [sp.eye_array(layout.n, 2 * self._size, format="csr"), self._affine_duals]
        if last_row >= self._first_cone_row:
            parts.append(self._cone_duals)
        return mx.sparse(sp.vstack(parts, format="csr"))[wanted]

    @cached_property
    def _affine_duals(self) -> Sparse:
        """A general row's dual is an entry of w. An active bound's dual is a multiple of an entry of r."""
        rows = self._instance.rows
        system = self._instance.system
        n = system.n
        inward = self._active_set.inward[:n]
        no_multipliers = np.zeros(len(rows.general))
        unit_duals = rows.multipliers(no_multipliers, inward.copy(), system.lower[:n], system.upper[:n])
        coefficients = np.concatenate(
            [np.ones(len(rows.general)), unit_duals[rows.single] * inward[rows.cols]]
        )
        entries = np.concatenate([rows.general, rows.single])
        sources = np.concatenate([system.N + np.arange(len(rows.general)), self._size + rows.cols])
        return sp.csr_array((coefficients, (entries, sources)), shape=(rows.count, 2 * self._size))

    @cached_property
    def _cone_duals(self) -> Sparse:
        """CVXPY's map from the cones' multipliers z to their duals, recovered by probing it.

        If a dual entry is c z[j], then z = (1, 1, ...) gives c, and z = (0, 1, 2, ...) gives c j. Only the
        first two entries of a rotated cone mix two multipliers, so the second of them is probed separately.
        """
        cone = self._instance.cone
        assert cone is not None
        count = len(cone.h)
        is_second = np.zeros(count, dtype=bool)
        for group in cone.cones:
            is_second[group.rotated_heads() + 1] = True
        probe = generic_vector(count)
        expected = _duals_from_cvxpy(cone, probe)
        matrix = sp.csr_array((len(expected), count))
        for is_probed in (is_second, ~is_second):
            coefficients = _duals_from_cvxpy(cone, np.where(is_probed, 1.0, 0.0))
            weighted = _duals_from_cvxpy(cone, np.where(is_probed, np.arange(count, dtype=float), 0.0))
            entries = np.flatnonzero(coefficients)
            sources = np.clip(np.rint(weighted[entries] / coefficients[entries]).astype(int), 0, count - 1)
            part = sp.csr_array((coefficients[entries], (entries, sources)), shape=matrix.shape)
            matrix = mx.sparse(matrix + part)
        if not np.allclose(matrix @ probe, expected, NEGLIGIBLE, NEGLIGIBLE):
            raise ModelError(
                "CVXPY builds the duals of this model's cones in a way that cannot be differentiated."
            )
        return mx.sparse(matrix @ sp.eye_array(count, 2 * self._size, k=self._size - count))


def _duals_from_cvxpy(cone: ConeForm, z: Array) -> Array:
    """The dual values, laid end to end, that the cones' multipliers z give. The model is left as it is."""
    parts = []
    for constraint, dual in cone.duals(z):
        scratch = copy.copy(constraint)
        scratch.dual_variables = [cp.Variable(variable.shape) for variable in constraint.dual_variables]
        store_cone_dual(scratch, dual)
        parts += [np.ravel(variable.value, order="F") for variable in scratch.dual_variables]
    return np.concatenate(parts)
