"""Splits phi into the parts that the optimality conditions treat differently."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.rewriting import substitute_each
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


class _Kinks(NamedTuple):
    """The sum, over the entries t of `argument`, of the maximum over low <= z <= high of z t - κ z² / 2."""

    argument: Value
    low: Array
    high: Array
    kappa: Array


class Phi:
    """phi at the Parameters' current values, up to a constant, as the sum of four parts.

    - `linear · x`.
    - Kinks: for each row of G, the maximum over `low <= z <= high` of `z (Gx - h) - kappa z² / 2`. Absolute
      values, hinges and Huber terms of affine arguments have this form.
    - `smooth` terms, whose `gradient` joins F and whose `domain` is a box.
    - `conic` terms: the rest.

    Args:
        allows_poles: Whether a term with a domain, where its gradient may be infinite, can count as smooth.

    Attributes:
        fixed_values: The values of the entries that `gradient` takes as constants, and NaN for the others.
    """

    def __init__(self, phi: cp.Expression, layout: Layout, kinds: Kinds, allows_poles: bool = True) -> None:
        self._phi = phi
        self._layout = layout
        self._kinds = kinds
        self._allows_poles = allows_poles
        self._lowering = Lowering(layout, kinds, factored=False, inputs=False)
        self.linear = np.zeros(layout.n)
        self.smooth: list[Weighted] = []
        self.conic: list[Weighted] = []
        self._kinks: list[_Kinks] = []
        self._domain: list[cp.Constraint] = []
        self._split()

        arguments = self._lowering.graph.stack([kinks.argument for kinks in self._kinks])
        self.G = self._coefficients(arguments)
        self.h = -arguments.offset
        self.low = _joined([kinks.low for kinks in self._kinks])
        self.high = _joined([kinks.high for kinks in self._kinks])
        self.kappa = _joined([kinks.kappa for kinks in self._kinks])
        self.domain: RowData | None = Rows(self._domain, layout, kinds).data(set()) if self._domain else None
        self.gradient = self._gradient([atom for _, atom in self.smooth]) if self.smooth else None
        self.fixed_values: Array | None = None

    def __call__(self, x: Array) -> float:
        return float(self._tape(x)[0])

    def subgradient(self, x: Array) -> Array | None:
        """By the chain rule, which holds at a DCP expression's kinks too. None if an atom has no formula."""
        if len(self._tape.external_columns()):
            return None
        return self._tape.jacobian(x).dense()[0]

    @cached_property
    def is_separable(self) -> bool:
        """Whether phi is a sum of functions of one coordinate each."""
        if self.conic or mx.row_counts(self.G).max(initial=0) > 1:
            return False
        return all(self._is_separable_term(atom) for _, atom in self.smooth)

    def with_fixed_entries(self, values: Array) -> Phi:
        """The same phi, with a gradient that takes these entries as constants. NaN leaves an entry free."""
        assert self.domain is not None
        is_free = np.isnan(values)
        domain_lower, _ = self.domain.bounds(len(values))
        inward = np.where(values == domain_lower, 1.0, -1.0)
        constants = np.where(is_free, 0.0, just_inside(values, inward))
        replacements = {}
        for subvector in self._layout.subvectors:
            if not is_free[subvector.span].all():
                free_part = cp.multiply(subvector.unpack(is_free.astype(float)), subvector.variable)
                replacements[id(subvector.variable)] = free_part + subvector.unpack(constants)
        other = copy.copy(self)
        other.fixed_values = values
        other.gradient = self._gradient(substitute_each([atom for _, atom in self.smooth], replacements))
        return other

    @cached_property
    def _tape(self) -> Tape:
        return Tape(Lowering(self._layout, self._kinds, inputs=False)(self._phi))

    def _gradient(self, atoms: list[cp.Expression]) -> Tape:
        """The gradient of the smooth terms, with `atoms` in place of theirs."""
        lowering = Lowering(self._layout, self._kinds, inputs=False)
        values = lowering.graph.stack(lowering.each(atoms))
        cost = values.transform(np.concatenate([weights for weights, _ in self.smooth])[None])
        return Tape(gradient(cost, 0, self._layout.n))

    def _split(self) -> None:
        """Write phi as linear · x plus a weighted sum of its outermost nonlinear atoms, and sort those."""
        outline = Lowering(self._layout, self._kinds, factored=False, inputs=False, shallow=True)
        coefficients = _scalar_coefficients(outline(self._phi))
        self.linear += coefficients[: self._layout.n]
        for start, atom in outline.atoms.items():
            self._add_term(coefficients[start : start + atom.size], atom)

    def _add_term(self, weights: Array, atom: Any) -> None:
        if weights.any() and self._is_simple_kink(atom):
            self._add_kinks(weights, atom)
            return
        box = self._box_domain(atom)
        if box is not None:
            self._domain += box
            if weights.any():
                self.smooth.append((weights, atom))
        elif weights.any() or any(map(dcp_domain, self._kinds.nonlinear_nodes(atom))):
            # A term of weight zero still brings its domain.
            self.conic.append((weights, atom))

    def _is_simple_kink(self, atom: tree.Atom) -> bool:
        """Whether the atom is an absolute value, a hinge or a Huber term of affine arguments."""
        name = tree.atom_name(atom)
        is_hinge = name in ("maximum", "minimum") and len(atom.args) == 2
        if not (is_hinge or name in ("abs", "norm1", "huber")):
            return False
        if any(self._kinds(arg) > AFFINE for arg in atom.args):
            return False
        return name == "huber" or not self._kinds.has_long_cumsum(atom)

    def _add_kinks(self, weights: Array, atom: tree.Atom) -> None:
        name = tree.atom_name(atom)
        if name in ("maximum", "minimum"):
            # w max(a, b) = w b + w max(a - b, 0), and a minimum has w <= 0.
            a, b = (rules.broadcast(self._lowering(arg), arg.shape, atom.shape) for arg in atom.args)
            self.linear += _scalar_coefficients(b.transform(weights[None]))[: self._layout.n]
            kinks = _Kinks(a - b, np.minimum(weights, 0), np.maximum(weights, 0), np.zeros(len(weights)))
        elif name == "huber":
            # w huber(t, M) is the maximum over |z| <= 2Mw of z t - z² / 4w.
            argument, threshold = tree.children(atom)
            largest = 2 * float(self._lowering.number(threshold)) * weights
            kinks = _Kinks(self._lowering(argument), -largest, largest, 1 / (2 * weights))
        else:
            if name == "norm1":
                weights = weights[rules.reduction_targets(atom)]
            kinks = _Kinks(self._lowering(atom.args[0]), -weights, weights, np.zeros(len(weights)))
        kept = np.flatnonzero(kinks.low < kinks.high)
        if len(kept) == len(kinks.low):
            self._kinks.append(kinks)
        elif len(kept):
            self._kinks.append(
                _Kinks(kinks.argument.take(kept), kinks.low[kept], kinks.high[kept], kinks.kappa[kept])
            )

    def _box_domain(self, atom: cp.Expression) -> list[cp.Constraint] | None:
        """The domain of a term that is smooth inside a box. None for any other term."""
        if first_nonsmooth(atom, tree.variables([atom])) is not None:
            return None
        nodes = self._kinds.nonlinear_nodes(atom)
        if any(has_kink_at_origin(node, self._kinds) for node in nodes):
            return None
        domain = [part for node in nodes for part in dcp_domain(node) if self._kinds(part) >= AFFINE]
        if domain and not self._allows_poles:
            return None
        is_box = all(
            is_affine(part, self._kinds) and self._reads_one_coordinate(part.expr) for part in domain
        )
        return domain if is_box else None

    def _is_separable_term(self, atom: cp.Expression) -> bool:
        varying = [arg for arg in tree.arguments(atom) if self._kinds(arg) >= AFFINE]
        is_sum_over_entries = isinstance(atom, tree.Elementwise) or tree.atom_name(atom) == "quad_over_lin"
        return is_sum_over_entries and len(varying) == 1 and self._reads_one_coordinate(varying[0])

    def _reads_one_coordinate(self, expression: cp.Expression) -> bool:
        """Whether each entry is affine in one coordinate at most."""
        if self._kinds(expression) > AFFINE:
            return False
        return bool(mx.row_counts(self._coefficients(self._lowering(expression))).max(initial=0) <= 1)

    def _coefficients(self, value: Value) -> Matrix:
        """The matrix of a value that is affine in x."""
        n = self._layout.n
        parts = [mx.product(term.matrix, mx.Gather.selection(term.cols, n)) for term in value.terms]
        matrices = [mx.sparse(part) if isinstance(part, mx.Gather) else part for part in parts]
        return mx.best_format(mx.total(matrices, (len(value), n)))


def _scalar_coefficients(scalar: Value) -> Array:
    """A scalar's coefficient on each source of its graph."""
    result = np.zeros(scalar.graph.size)
    for term in scalar.terms:
        np.add.at(result, term.cols, mx.dense(term.matrix)[0])
    return result


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts) if parts else np.zeros(0)
