"""Compiles a checked model to arrays, and compiles again only what a changed Parameter touches."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import leaf_value, store, store_cone_dual
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Value
from cvxvi.errors import ModelError
from cvxvi.model import noise, pins
from cvxvi.model.audit import Audit
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.declaration import Declaration, bad_number
from cvxvi.model.instance import Instance
from cvxvi.model.keys import Piece
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Compiled, Lowering
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData, Rows, is_affine


class Model:
    def __init__(self, declaration: Declaration, players: Sequence[Sequence[Piece]] | None = None) -> None:
        self.declaration, self.layout, self._kinds = declaration, Layout(declaration.variables), Kinds()
        self._players = None if players is None else [self._indices(pieces) for pieces in players]
        constraints = [*declaration.constraints, *declaration.attributes]
        self._conic = [c for c in constraints if not is_affine(c, self._kinds)]
        self._rows = Rows([c for c in constraints if is_affine(c, self._kinds)], self.layout, self._kinds)
        self._F = Compiled(self.layout, self._kinds, self.lower_F, factored=True)
        self._in_phi = {id(parameter) for parameter in tree.parameters([declaration.phi])}
        self._in_cones = {id(parameter) for parameter in tree.parameters(self._conic)}
        self._in_rows = {id(parameter) for parameter in tree.parameters(self._rows.constraints)}
        self._finite = {
            id(parameter)
            for parameter in tree.parameters([*declaration.F.values(), declaration.phi, *self._conic])
        }
        self._values: dict[int, Any] = {}
        self._stale: set[int] = set()
        self._instance: Instance | None = None

    def instance(self) -> Instance:
        """The arrays at the Parameters' current values."""
        self._read_parameters()
        changed, last = self._stale, self._instance
        if last is not None and not changed:
            return last
        are_rows_kept = not changed & self._in_rows
        rows = last.rows if last and are_rows_kept else noise.reconciled(self._rows.data(changed))
        if last is None or changed & self._in_phi:
            self._whole_phi = self._phi(poles=True)
        instance = self._assemble(rows, self._whole_phi)
        if not instance.conflict and (pinned := self._pinned_phi(instance)) is not None:
            instance = self._assemble(rows, pinned)
        if (
            not instance.conflict
            and not _has_finite_slope(instance)
            and not instance.find_conflict_with_pole()
        ):
            self._whole_phi = self._phi(poles=False)
            instance = self._assemble(rows, self._whole_phi)
        self._instance, self._stale = instance, set()
        return instance

    def _assemble(self, rows: RowData, phi: Phi) -> Instance:
        changed, last = self._stale, self._instance
        if last and phi.conic is last.phi.conic and not changed & self._in_cones:
            cone = last.cone
        else:
            cone = ConeForm(self.layout, phi.conic, self._conic) if phi.conic or self._conic else None
        instance = Instance(self.layout, self._F.tape(changed), self._rows, rows, phi, cone, last)
        instance.players = self._players
        instance.is_rewritten = len(self.declaration.visible) < len(self.declaration.variables)
        return instance

    def _pinned_phi(self, instance: Instance) -> Phi | None:
        system, n = instance.system, self.layout.n
        if instance.phi.domain is None:
            return None
        found = pins.find(
            instance.phi, instance.rows, system.lower[:n], system.upper[:n], system.default_point()[:n]
        )
        return None if found is None else instance.phi.pinned(found)

    def parameter_values(self) -> list[Any]:
        """Copies of those that the last instance was built from."""
        return [self._values[id(parameter)] for parameter in self.declaration.parameters]

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.declaration, self._kinds)

    def write(self, values: dict[int, Any]) -> None:
        """Give each variable and constraint the value, or None, that stands under its id."""
        self.layout.write([values[block.variable.id] for block in self.layout.blocks])
        for constraint in self.declaration.constraints:
            dual = values[constraint.id]
            if dual is None:
                for variable in constraint.dual_variables:
                    store(variable, None)
            elif is_affine(constraint, self._kinds):
                store(constraint.dual_variables[0], dual.copy() if dual.ndim else dual[()])
            else:
                store_cone_dual(constraint, dual)
                values[constraint.id] = copy.deepcopy(constraint.dual_value)

    def _indices(self, pieces: Sequence[Piece]) -> np.ndarray:
        found = [self.layout[variable].indices(entries) for variable, entries in pieces]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def _phi(self, poles: bool) -> Phi:
        return Phi(self.declaration.phi, self.layout, self._kinds, poles)

    def _read_parameters(self) -> None:
        for parameter in self.declaration.parameters:
            if (value := leaf_value(parameter)) is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value.")
            old = self._values.get(id(parameter))
            if old is None or not mx.equal(old, value):
                if fault := bad_number(value, id(parameter) in self._finite):
                    raise ModelError(f"The Parameter {parameter.name()} holds {fault}.")
                self._values[id(parameter)] = value.copy() if hasattr(value, "copy") else value
                self._stale.add(id(parameter))

    def lower_F(self, lowering: Lowering) -> Value:
        parts = []
        blocks, zero = self.layout.blocks, cp.Constant(0.0)
        values = lowering.each([self.declaration.F.get(block.variable, zero) for block in blocks])
        for block, value in zip(blocks, values, strict=True):
            value = value.spread(block.variable.size)
            parts.append(value if block.basis is None else value.transform(mx.sparse(block.basis.T)))
        return parts[0] if len(parts) == 1 else lowering.graph.stack(parts)


def _has_finite_slope(instance: Instance) -> bool:
    """Whether phi's smooth terms have one inside the bounds. If not, only their cone form can serve."""
    phi = instance.phi
    if phi.domain is None or phi.gradient is None:
        return True
    return bool(np.isfinite(phi.gradient(instance.system.default_point()[: instance.layout.n])).all())
