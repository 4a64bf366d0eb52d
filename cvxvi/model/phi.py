"""Splits phi into the parts that the optimality conditions treat differently."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.copying import substitute_each
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.reverse import gradient
from cvxvi.autodiff.tape import Tape
from cvxvi.kkt.system import just_inside
from cvxvi.model import rules
from cvxvi.model.atom_table import dcp_domain
from cvxvi.model.cone_form import Weighted
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering
from cvxvi.model.rows import RowData, Rows, is_affine
from cvxvi.model.smoothness import first_nonsmooth, has_kink_at_origin


class Phi:
    """phi at today's Parameter values, up to a constant, as the sum of four parts.

    - `linear · x`.
    - Kinks: for each row, the maximum over `low <= z <= high` of `z (Gx - h) - kappa z² / 2`.
    - `smooth` terms, whose `gradient` joins F and whose `domain` is a box.
    - `conic` terms: the rest.

    With `poles=False`, a smooth term that has a domain is treated as conic.
    """

    def __init__(self, phi: cp.Expression, layout: Layout, kinds: Kinds, poles: bool = True) -> None:
        self._phi, self._layout, self._kinds, self._poles = phi, layout, kinds, poles
        self._flat = Lowering(layout, kinds, factored=False, inputs=False)
        self.smooth: list[Weighted] = []
        self.conic: list[Weighted] = []
        self._kinks: list[tuple[Value, Array, Array, Array]] = []
        self._domain: list[cp.Constraint] = []
        self._split()
        self.G, offset = self._affine(self._flat.graph.stack([kink[0] for kink in self._kinks]))
        self.h = -offset
        self.low, self.high, self.kappa = (
            np.concatenate([np.zeros(0), *(k[i] for k in self._kinks)]) for i in (1, 2, 3)
        )
        self.domain_rows = Rows(self._domain, layout, kinds)
        self.domain: RowData | None = self.domain_rows.data(()) if self._domain else None
        self.gradient = self._gradient([atom for _, atom in self.smooth]) if self.smooth else None
        self.pins: Array | None = None

    def pinned(self, pins: Array) -> Phi:
        """The same, with a gradient that takes these entries as constants. NaN leaves an entry free."""
        assert self.domain is not None
        is_free, inward = np.isnan(pins), np.where(pins == self.domain.bounds(len(pins))[0], 1.0, -1.0)
        inside = np.where(is_free, 0.0, just_inside(pins, inward))
        swaps = {
            id(block.variable): cp.multiply(block.unpack(is_free * 1.0), block.variable)
            + block.unpack(inside)
            for block in self._layout.blocks
            if not is_free[block.span].all()
        }
        other = copy.copy(self)
        other.pins, other.gradient = pins, self._gradient(substitute_each([a for _, a in self.smooth], swaps))
        return other

    def _gradient(self, atoms: list[Any]) -> Tape:
        lowering = Lowering(self._layout, self._kinds, inputs=False)
        values = lowering.graph.stack(lowering.each(atoms))
        cost = values.transform(np.concatenate([weights for weights, _ in self.smooth])[None])
        return Tape(gradient(cost, 0, self._layout.n))

    def _split(self) -> None:
        outline = Lowering(self._layout, self._kinds, factored=False, inputs=False, shallow=True)
        slopes = _slopes(outline(self._phi))
        self.linear = slopes[: self._layout.n]
        for start, atom in outline.atoms.items():
            weights = slopes[start : start + atom.size]
            if not weights.any():  # only its domain is left
                if not self._admit_smooth(atom) and any(
                    dcp_domain(node) for node in self._kinds.nonlinear_nodes(atom)
                ):
                    self.conic.append((weights, atom))
            elif not self._add_kinks(weights, atom):
                (self.smooth if self._admit_smooth(atom) else self.conic).append((weights, atom))

    def _add_kinks(self, weights: Array, atom: Any) -> bool:
        name = tree.atom_name(atom)
        simple = name in ("abs", "norm1", "huber") or (name in ("maximum", "minimum") and len(atom.args) == 2)
        if not simple or any(self._kinds(arg) > AFFINE for arg in atom.args):
            return False
        if name != "huber" and self._kinds.has_long_cumsum(atom):
            return False
        value, kappa = self._flat(atom.args[0]), np.zeros(atom.size)
        if name == "norm1":
            weights = weights[rules.reduction_targets(atom)]
            kappa = np.zeros(len(weights))
        low, high = -weights, weights
        if name == "huber":
            high = 2 * float(self._flat.number(atom.M)) * weights
            low, kappa = -high, 1 / (2 * weights)
        elif name in ("maximum", "minimum"):  # w max(a, b) = w b + w max(a - b, 0)
            a, b = (rules.broadcast(self._flat(arg), arg.shape, atom.shape) for arg in atom.args)
            self.linear = self.linear + _slopes(b.transform(weights[None]))[: self._layout.n]
            value, low, high = a - b, np.minimum(weights, 0), np.maximum(weights, 0)
        at = np.flatnonzero(low < high)
        if len(at):
            self._kinks.append(
                (value if len(at) == len(low) else value.take(at), low[at], high[at], kappa[at])
            )
        return True

    def _admit_smooth(self, atom: Any) -> bool:
        if first_nonsmooth(atom, tree.variables([atom])) is not None:
            return False
        domain = []
        for node in self._kinds.nonlinear_nodes(atom):
            if has_kink_at_origin(node, self._kinds):
                return False
            domain += [part for part in dcp_domain(node) if self._kinds(part) >= AFFINE]
        if not all(
            self._poles and is_affine(part, self._kinds) and self._is_separate(part.expr) for part in domain
        ):
            return False
        self._domain += domain
        return True

    def _is_separate(self, expression: cp.Expression) -> bool:
        """Whether each entry is affine in one coordinate at most."""
        if self._kinds(expression) > AFFINE:
            return False
        return mx.row_counts(self._affine(self._flat(expression))[0]).max(initial=0) <= 1

    def _affine(self, value: Value) -> tuple[Matrix, Array]:
        shape = len(value), self._layout.n
        parts = [
            mx.product(term.matrix, mx.Gather(term.cols, np.ones(len(term.cols)), shape[1]))
            for term in value.terms
        ]
        return mx.best_format(
            mx.total([mx.sparse(p) if isinstance(p, mx.Gather) else p for p in parts], shape)
        ), value.offset

    @cached_property
    def is_separable(self) -> bool:
        """Whether phi is a sum of functions of one coordinate each."""
        for _, atom in self.smooth:
            varying = [arg for arg in atom.args if self._kinds(arg) >= AFFINE]
            by_entry = isinstance(atom, tree.Elementwise) or tree.atom_name(atom) == "quad_over_lin"
            if not by_entry or len(varying) > 1 or not self._is_separate(varying[0]):
                return False
        return not self.conic and mx.row_counts(self.G).max(initial=0) <= 1

    @cached_property
    def _tape(self) -> Tape:
        return Tape(Lowering(self._layout, self._kinds, inputs=False)(self._phi))

    def __call__(self, x: Array) -> float:
        return float(self._tape(x)[0])

    def subgradient(self, x: Array) -> Array | None:
        """By the chain rule, which holds at a DCP expression's kinks too. None if an atom has no rule."""
        if len(self._tape.external_columns()):
            return None
        return self._tape.jacobian(x).dense()[0]


def _slopes(scalar: Value) -> Array:
    """A scalar's coefficient on each source."""
    result = np.zeros(scalar.graph.size)
    for term in scalar.terms:
        np.add.at(result, term.cols, mx.dense(term.matrix)[0])
    return result
