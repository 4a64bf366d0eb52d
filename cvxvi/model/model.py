"""Compiles a checked model to arrays, and compiles again only what a changed Parameter touches."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import copy_of, leaf_value, store, store_cone_dual
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Graph, Value
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model import presolve
from cvxvi.model.audit import Audit
from cvxvi.model.compiled import Compiled
from cvxvi.model.cone_form import ConeForm
from cvxvi.model.declaration import Declaration, bad_number
from cvxvi.model.hidden import HiddenVariable
from cvxvi.model.instance import Instance
from cvxvi.model.keys import Piece
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData, Rows, is_affine


class Model:
    """The compiler of one declaration.

    A model has four parts that are compiled apart: F, the affine constraints, phi, and the cone form of what
    is left. Each is kept until one of its own Parameters changes.

    Args:
        declaration: A model without `given` in phi or the constraints.
        players: In a game, the entries of the variables that each player chooses.
    """

    def __init__(self, declaration: Declaration, players: Sequence[Sequence[Piece]] | None = None) -> None:
        self.declaration = declaration
        self.layout = Layout(declaration.variables)
        self._kinds = kinds = Kinds()
        if any(isinstance(v, HiddenVariable) and v.equals is not None for v in declaration.variables):
            players = []  # With slack variables, F's Jacobian holds only a part of each cost's Hessian.
        self._players = None if players is None else [self._indices(pieces) for pieces in players]

        constraints = [*declaration.constraints, *declaration.attributes]
        self._conic = [constraint for constraint in constraints if not is_affine(constraint, kinds)]
        self._rows = Rows([c for c in constraints if is_affine(c, kinds)], self.layout, kinds)
        zero = cp.Constant(0.0)
        self._F_entries = [declaration.F.get(variable, zero) for variable in declaration.variables]
        self._F = Compiled(self.layout, kinds, self._F_entries, self._stack_F, factored=True)

        # The ids of the Parameters in each part. Only those of affine constraints may be infinite.
        self._in_phi = _parameter_ids([declaration.phi])
        self._in_cones = _parameter_ids(self._conic)
        self._in_rows = _parameter_ids(self._rows.constraints)
        self._must_be_finite = _parameter_ids(self._F_entries) | self._in_phi | self._in_cones

        self._values: dict[int, Any] = {}
        self._changed: set[int] = set()  # The Parameters that differ from those of `_instance`.
        self._phi: Phi | None = None
        self._instance: Instance | None = None

    def instance(self) -> Instance:
        """The arrays at the Parameters' current values."""
        self._read_parameters()
        last = self._instance
        if last is not None and not self._changed:
            return last
        if last is None or self._changed & self._in_rows:
            rows = presolve.without_rounding_conflicts(self._rows.data(self._changed))
        else:
            rows = last.rows
        if self._phi is None or self._changed & self._in_phi:
            self._phi = Phi(self.declaration.phi, self.layout, self._kinds)
        instance = self._assemble(rows, self._phi)
        if instance.phi.domain is not None and not instance.conflict:
            instance = self._with_finite_gradient(instance)
        self._instance = instance
        self._changed = set()
        return instance

    def parameter_values(self) -> list[Any]:
        """Copies of the values that the last instance was built from."""
        return [self._values[id(parameter)] for parameter in self.declaration.parameters]

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.declaration, self._kinds)

    def write(self, values: dict[int, Any]) -> None:
        """Give each variable and constraint the value, or None, that stands under its id.

        A cone's dual comes in flat, and is replaced in `values` by the form that CVXPY gives it.
        """
        self.layout.write([values[variable.id] for variable in self.layout.variables])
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

    def lower_F(self, lowering: Lowering) -> Value:
        """F as a value of another lowering's graph."""
        return self._stack_F(lowering.graph, lowering.each(self._F_entries))

    def _stack_F(self, graph: Graph, values: list[Value]) -> Value:
        """F as one vector. Entries that are one unknown, as in a symmetric matrix, are added."""
        parts = []
        for subvector, value in zip(self.layout.subvectors, values, strict=True):
            if subvector.basis is None:
                parts.append(value.spread(subvector.size))
            else:
                parts.append(value.spread(subvector.variable.size).transform(mx.sparse(subvector.basis.T)))
        return parts[0] if len(parts) == 1 else graph.stack(parts)

    def _read_parameters(self) -> None:
        """Check and copy the value of each Parameter that has changed."""
        for parameter in self.declaration.parameters:
            value = leaf_value(parameter)
            if value is None:
                raise ModelError(f"The Parameter {parameter.name()} has no value.")
            old = self._values.get(id(parameter))
            if old is not None and mx.equal(old, value):
                continue
            if fault := bad_number(value, id(parameter) in self._must_be_finite):
                raise ModelError(f"The Parameter {parameter.name()} holds {fault}.")
            self._values[id(parameter)] = copy_of(value)
            self._changed.add(id(parameter))

    def _assemble(self, rows: RowData, phi: Phi) -> Instance:
        last = self._instance
        if last is not None and phi.conic is last.phi.conic and not self._changed & self._in_cones:
            cone = last.cone
        elif phi.conic or self._conic:
            cone = ConeForm(self.layout, phi.conic, self._conic)
        else:
            cone = None
        instance = Instance(self.layout, self._F.tape(self._changed), self._rows, rows, phi, cone, last)
        instance.players = self._players
        instance.has_constraints = bool(self.declaration.constraints)
        instance.is_rewritten = len(self.declaration.visible) < len(self.declaration.variables)
        return instance

    def _with_finite_gradient(self, instance: Instance) -> Instance:
        """The instance, changed if need be so that phi's smooth terms have a gradient inside the bounds.

        Entries that C fixes on the boundary of phi's domain become constants. If the gradient is still not
        finite, then either C misses the domain, or the terms with a domain go to the cone form.
        """
        n = self.layout.n
        interior = instance.system.default_point()[:n]
        values = presolve.fixed_entries(
            instance.phi, instance.rows, instance.F.lower, instance.F.upper, interior
        )
        if values is not None:
            instance = self._assemble(instance.rows, instance.phi.with_fixed_entries(values))
            interior = instance.system.default_point()[:n]
        gradient = instance.phi.gradient
        if instance.conflict or gradient is None or np.isfinite(gradient(interior)).all():
            return instance
        instance.conflict = instance.conflict_with_open_domain()
        if instance.conflict:
            return instance
        self._phi = Phi(self.declaration.phi, self.layout, self._kinds, allows_poles=False)
        return self._assemble(instance.rows, self._phi)

    def _indices(self, pieces: Sequence[Piece]) -> Array:
        return np.concatenate([self.layout[variable].indices(entries) for variable, entries in pieces])


def _parameter_ids(roots: Iterable[tree.Node]) -> set[int]:
    return {id(parameter) for parameter in tree.parameters(roots)}
