"""CVXPY's cone form of the terms and constraints that are not affine, piecewise linear or smooth."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import ConeData, inner_problem, rebuild, with_attributes_of
from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.kinds import AFFINE, CONSTANT, Kinds
from cvxvi.adapter.rewriting import Rewriter, copy_node
from cvxvi.adapter.text import TEXT, show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix, Sparse
from cvxvi.errors import ModelError
from cvxvi.kkt import cones
from cvxvi.linalg.graphs import components
from cvxvi.model.layout import Layout, Subvector
from cvxvi.model.lowering import value_of

Weighted = tuple[Array, cp.Expression]  # An atom, and a weight for each of its entries.


class Cloner:
    """Rewrites expressions over one flat vector, with the Parameters' current values in their place.

    Attributes:
        links: The constraints that the rewritten expressions bring with them.
    """

    def __init__(self, layout: Layout, flat: cp.Expression) -> None:
        self.layout = layout
        self.flat = flat
        self.links: list[cp.Constraint] = []
        self._kinds = Kinds()
        self._rewriter = Rewriter(self._clone, below=self._below)

    def __call__(self, root: tree.Node) -> Any:
        return self._rewriter(root)

    def total(self, terms: Sequence[Weighted]) -> cp.Expression:
        """The weighted sum of the rewritten terms."""
        parts = [weights @ cp.vec(self(atom), order="F") for weights, atom in terms]
        return cp.sum(cp.hstack(parts)) if parts else cp.Constant(0.0)

    def _is_fixed(self, node: tree.Node) -> bool:
        return isinstance(node, cp.Expression) and self._kinds(node) < AFFINE

    def _below(self, node: tree.Node) -> list[Any]:
        return [] if self._is_fixed(node) else tree.children(node)

    def _clone(self, node: Any, parts: list[Any]) -> Any:
        if self._is_fixed(node):
            return node if self._kinds(node) == CONSTANT else _current_value(node)
        if isinstance(node, cp.Variable):
            return self._variable(self.layout[node])
        if tree.is_foreign(node):
            return self._sub_model(node)
        clone, domain = rebuild(node, parts)
        self.links += domain
        return clone

    def _sub_model(self, node: Any) -> cp.Expression:
        inner = inner_problem(node)
        if inner is not None:  # Its own variables are auxiliary ones of the layout.
            objective, constraints = inner
            clones = [self(constraint) for constraint in constraints]
            self.links += clones
            return self(objective)
        if tree.atom_name(node) == "SuppFuncAtom":
            return copy_node(node, [self(node.args[0])])
        if isinstance(node, cp.perspective) and self._kinds(node.f) <= AFFINE:
            # For an affine f, the perspective s f(x / s) is f(x) + (s - 1) f(0).
            origin = {id(variable): np.zeros(variable.shape) for variable in tree.variables([node.f])}
            return self(node.f) + value_of(node.f, origin) * (self(node.args[0]) - 1)
        # The sub-model keeps its own variables, and equalities tie them to the flat vector.
        self.links += [variable == self(variable) for variable in node.variables()]
        return node

    def _variable(self, subvector: Subvector) -> cp.Expression:
        unknowns = self.flat[subvector.span]
        entries = unknowns if subvector.basis is None else subvector.basis @ unknowns
        variable = subvector.variable
        return with_attributes_of(variable, cp.reshape(entries, variable.shape, order="F"))


def _current_value(node: cp.Expression) -> cp.Constant:
    constant = cp.Constant(leaf_value(node) if isinstance(node, cp.Parameter) else node.value)
    if constant.shape == node.shape:
        return constant
    return cp.Constant(np.reshape(as_array(constant.value), node.shape, order="F"))


class ConeForm:
    """Some terms of phi and some constraints, as a cone program over u = (x, auxiliaries).

    The terms are the cost `p·u`. The slack `h - Gu` is zero in its first `zeros` rows, nonnegative in the
    next `nonnegatives`, and lies in `cones` after that.
    """

    def __init__(
        self, layout: Layout, terms: Sequence[Weighted], constraints: Sequence[cp.Constraint]
    ) -> None:
        self.constraints = list(constraints)
        self._n = layout.n
        roots: list[tree.Node] = [*(atom for _, atom in terms), *constraints]
        flat = cp.Variable(layout.n)
        cloner = Cloner(layout, flat)
        try:
            with deep_recursion(roots), quietly():
                self._clones = [cloner(constraint) for constraint in constraints]
                cost = cloner.total(terms)
                self._data = data = ConeData(cost, [*self._clones, *cloner.links], flat)
        except (cp.DCPError, cp.SolverError, ValueError, NotImplementedError) as error:
            named = ", ".join(show(root, TEXT.short_width) for root in roots[: TEXT.max_named])
            raise ModelError(f"CVXPY cannot put {named} in cone form: {error}") from error

        # An inequality 0 <= h that holds for every u is dropped.
        data.A.eliminate_zeros()
        is_inequality = np.zeros(len(data.b), dtype=bool)
        is_inequality[data.dims.zero : data.dims.zero + data.dims.nonneg] = True
        is_kept = ~(is_inequality & (np.diff(data.A.indptr) == 0) & (data.b >= 0))
        G = data.A[is_kept]
        h = data.b[is_kept]
        self.p = data.c
        self.zeros: int = data.dims.zero
        self.nonnegatives = int((is_inequality & is_kept).sum())
        rows = mx.sparse(sp.hstack([G, sp.csr_array(h[:, None])], format="csr"))
        self.cones = _cone_groups(data.dims, self.zeros + self.nonnegatives, rows)

        # The sums are formed before they are scaled, so that equal entries cancel exactly.
        sums, factors = _rotation(self.cones, len(h))
        self.G = mx.scaled(mx.sparse(sums @ G), factors)
        self.G.eliminate_zeros()
        self.h = factors * (sums @ h)
        self._to_cvxpy_rows = (
            sp.eye_array(len(is_kept), format="csr")[:, is_kept] @ mx.scaled(sums, factors).T
        )

    def duals(self, z: Array) -> list[tuple[cp.Constraint, Any]]:
        """Each constraint with its dual, from a multiplier for each row."""
        found = self._data.duals(self._to_cvxpy_rows @ z)
        pairs = zip(self.constraints, self._clones, strict=True)
        return [(constraint, found[clone.id]) for constraint, clone in pairs if clone.id in found]

    def owner_of_row(self, row: int) -> cp.Constraint | None:
        """The user's constraint that the row helps to state, or None if it serves phi."""
        labels, owners = self._groups
        return owners.get(int(labels[row]))

    def owner_of_column(self, column: int) -> cp.Constraint | None:
        """The user's constraint that the auxiliary at this index of u helps to state, if any."""
        labels, owners = self._groups
        return owners.get(int(labels[len(self.h) + column - self._n]))

    @cached_property
    def _groups(self) -> tuple[Array, dict[int, cp.Constraint]]:
        """A label for each row and then each auxiliary, and the constraint behind a label.

        The rows of a cone share a label, and so do those that an auxiliary joins. CVXPY does not tell which
        rows a constraint became, but its dual is a linear map of their multipliers. So if the multipliers of
        group k are multiplied by k + 1, the factor by which a dual changes names its group.
        """
        labels = linked(self.G[:, self._n :], self.cones)
        groups, group_of_row = np.unique(labels[: len(self.h)], return_inverse=True)
        multipliers = np.random.default_rng(0).uniform(1, 2, len(self.h))
        before = self.duals(multipliers)
        after = self.duals(multipliers * (1 + group_of_row))
        owners: dict[int, cp.Constraint] = {}
        for (constraint, old_dual), (_, new_dual) in zip(before, after, strict=True):
            old = _flat(old_dual)
            factors = _flat(new_dual)[old != 0] / old[old != 0]
            owners.update(dict.fromkeys(groups[np.rint(factors).astype(int) - 1].tolist(), constraint))
        return labels, owners


def linked(G: Matrix, groups: list[cones.ConeGroup]) -> Array:
    """A label for each row of G and then each column, the same for those that entries or cones connect."""
    rows, cols, _ = mx.triplets(G)
    edges = [(rows, cols + G.shape[0])]
    edges += [(group.index[:, :-1].ravel(), group.index[:, 1:].ravel()) for group in groups]
    return components(sum(G.shape), edges)


def _flat(dual: Array | list[Array]) -> Array:
    return np.concatenate([np.ravel(part) for part in dual]) if isinstance(dual, list) else np.ravel(dual)


def _cone_groups(dims: Any, start: int, rows: Sparse) -> list[cones.ConeGroup]:
    """Group the cones of one kind and size. They begin at row `start` of `rows`, in SCS's order."""
    groups: list[cones.ConeGroup] = []
    if dims.soc:
        sizes = np.array(dims.soc)
        heads = start + np.cumsum(sizes) - sizes
        by_shape = defaultdict(list)
        is_rotated = _is_rotated(heads, sizes, rows)
        for head, size, rotated in zip(heads.tolist(), sizes.tolist(), is_rotated.tolist(), strict=True):
            by_shape[size, rotated].append(head)
        for (size, rotated), own_heads in by_shape.items():
            groups.append(cones.SecondOrder(np.add.outer(own_heads, np.arange(size)), rotated))
        start += int(sizes.sum())
    by_size = defaultdict(list)
    for order in dims.psd:
        size = order * (order + 1) // 2
        by_size[size].append(start)
        start += size
    groups += [cones.Semidefinite(np.add.outer(starts, np.arange(size))) for size, starts in by_size.items()]
    if dims.exp:
        groups.append(cones.Exponential(start + np.arange(3 * dims.exp).reshape(-1, 3)))
        start += 3 * dims.exp
    if len(dims.p3d):
        index = start + np.arange(3 * len(dims.p3d)).reshape(-1, 3)
        groups.append(cones.Power(index, np.array(dims.p3d, dtype=float)))
    return groups


def _is_rotated(heads: Array, sizes: Array, rows: Sparse) -> Array:
    """Which second-order cones stand for 4ab >= |x|², which CVXPY writes as the cone (a + b, a - b, x).

    The sum and the difference of their first two rows then have fewer entries than those rows have.
    """
    first = rows[heads]
    second = rows[np.where(sizes > 1, heads + 1, heads)]

    def count(matrix: Sparse) -> Array:
        return (abs(matrix).sign() @ np.ones(matrix.shape[1])).astype(int)

    return (sizes > 2) & (count(first + second) + count(first - second) < count(first) + count(second))


def _rotation(groups: list[cones.ConeGroup], size: int) -> tuple[Sparse, Array]:
    """The sums and differences of rows that give a and b of each rotated cone, and their 1 / norms."""
    heads = np.concatenate([np.zeros(0, int), *(group.rotated_heads() for group in groups)])
    diagonal = np.ones(size)
    diagonal[heads + 1] = -1.0
    factors = np.ones(size)
    factors[np.concatenate([heads, heads + 1])] = np.sqrt(0.5)
    off_diagonal = sp.csr_array((np.ones(len(heads)), (heads, heads + 1)), shape=(size, size))
    return mx.sparse(sp.diags_array(diagonal) + off_diagonal + off_diagonal.T), factors
