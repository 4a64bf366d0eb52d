"""What is neither affine, piecewise linear nor smooth, put in cone form by CVXPY."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxvi.adapter import tree
from cvxvi.adapter.cone_data import ConeData, inner_problem, rebuild, with_attributes_of
from cvxvi.adapter.copying import copy_node
from cvxvi.adapter.guards import deep_recursion, quietly
from cvxvi.adapter.kinds import AFFINE, PARAMETRIC, Kinds
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, leaf_value
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.kkt import cones
from cvxvi.model.layout import Block, Layout
from cvxvi.model.lowering import value_of

Weighted = tuple[Array, cp.Expression]

_MOST_CULPRITS, _CULPRIT_WIDTH = 4, 80  # to keep an error message to a few lines


class Cloner:
    """Rewrites expressions over one flat vector, with today's numbers in place of Parameters."""

    def __init__(self, layout: Layout, flat: cp.Expression) -> None:
        self.layout, self.flat = layout, flat
        self.links: list[cp.Constraint] = []  # constraints that the rewritten expressions bring with them
        self._kinds = Kinds()
        self._done: dict[int, Any] = {}

    def __call__(self, root: Any) -> Any:
        for node in tree.walk([root], self._needs_no_visit):
            self._done[id(node)] = self._clone(node)
        return self._done[id(root)]

    def total(self, terms: Sequence[Weighted]) -> cp.Expression:
        parts = [weights @ cp.vec(self(atom), order="F") for weights, atom in terms]
        return cp.sum(cp.hstack(parts)) if parts else cp.Constant(0.0)

    def _needs_no_visit(self, node: Any) -> bool:
        if id(node) not in self._done and isinstance(node, cp.Expression) and self._kinds(node) < AFFINE:
            fixed = node
            if self._kinds(node) == PARAMETRIC:
                fixed = cp.Constant(leaf_value(node) if isinstance(node, cp.Parameter) else node.value)
                if fixed.shape != node.shape:
                    fixed = cp.Constant(np.reshape(as_array(fixed.value), node.shape, order="F"))
            self._done[id(node)] = fixed
        return id(node) in self._done

    def _clone(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return self._variable(self.layout[node])
        if tree.is_foreign(node):
            return self._sub_model(node)
        clone, domain = rebuild(node, [self._done[id(child)] for child in tree.children(node)])
        self.links += domain
        return clone

    def _sub_model(self, node: Any) -> cp.Expression:
        if (inner := inner_problem(node)) is not None:  # its own variables are auxiliary ones of the layout
            objective, constraints = inner
            clones = [self(constraint) for constraint in constraints]
            self.links += clones
            return self(objective)
        if tree.atom_name(node) == "SuppFuncAtom":
            return copy_node(node, [self(node.args[0])])
        if isinstance(node, cp.perspective) and self._kinds(node.f) <= AFFINE:
            origin = {id(variable): np.zeros(variable.shape) for variable in tree.variables([node.f])}
            return self(node.f) + value_of(node.f, origin) * (self(node.args[0]) - 1)
        self.links += [variable == self._done[id(variable)] for variable in node.variables()]
        return node

    def _variable(self, block: Block) -> cp.Expression:
        variable, entries = block.variable, self.flat[block.span]
        result = cp.reshape(
            entries if block.basis is None else block.basis @ entries, variable.shape, order="F"
        )
        return with_attributes_of(variable, result)


class ConeForm:
    """Over u = (x, auxiliaries): the cost `p·u`, and `h - Gu` in zeros, then nonnegatives, then `cones`."""

    def __init__(
        self, layout: Layout, terms: Sequence[Weighted], constraints: Sequence[cp.Constraint]
    ) -> None:
        self.constraints, self._n = list(constraints), layout.n
        roots = [*(atom for _, atom in terms), *constraints]
        flat = cp.Variable(layout.n)
        cloner = Cloner(layout, flat)
        try:
            with deep_recursion(roots), quietly():
                self._clones = [cloner(constraint) for constraint in constraints]
                cost = cloner.total(terms)
                self._data = data = ConeData(cost, [*self._clones, *cloner.links], flat)
        except (cp.DCPError, cp.SolverError, ValueError, NotImplementedError) as error:
            culprits = ", ".join(show(root, _CULPRIT_WIDTH) for root in roots[:_MOST_CULPRITS])
            raise ModelError(f"CVXPY cannot put {culprits} in cone form: {error}") from error
        dims, G, h = data.dims, data.A, data.b
        G.eliminate_zeros()
        index = np.arange(len(h))
        idle = (index >= dims.zero) & (index < dims.zero + dims.nonneg) & (np.diff(G.indptr) == 0) & (h >= 0)
        self.zeros, self.nonnegatives = dims.zero, dims.nonneg - int(idle.sum())
        G, h = G[~idle], h[~idle]
        self.cones = _cones(dims, self.zeros + self.nonnegatives, sp.hstack([G, h[:, None]], format="csr"))
        turn, shrink = _rotation(self.cones, len(h))
        self.G, self.h, self.p = mx.scaled(mx.sparse(turn @ G), shrink), shrink * (turn @ h), data.c
        self.G.eliminate_zeros()
        self._restore = sp.eye_array(len(idle), format="csr")[:, ~idle] @ mx.scaled(turn, shrink).T

    @cached_property
    def _groups(self) -> tuple[Array, dict[int, cp.Constraint]]:
        """A label for each row and then each column, and the constraint behind a label.

        The rows of a cone share a label, and so do those that an auxiliary joins.
        """
        labels = linked(self.G[:, self._n :], self.cones)
        rows = len(self.h)
        owners: dict[int, cp.Constraint] = {}
        groups, members = np.unique(labels[:rows], return_inverse=True)
        # A dual is a linear map of its own rows' multipliers, so two probes give a ratio that names a group.
        weights = np.random.default_rng(0).uniform(1, 2, rows)
        for (constraint, plain), (_, marked) in zip(
            self.duals(weights), self.duals(weights * (1 + members)), strict=True
        ):
            plain, marked = _flat(plain), _flat(marked)
            named = np.rint(marked[plain != 0] / plain[plain != 0]).astype(int) - 1
            owners.update(dict.fromkeys(groups[named].tolist(), constraint))
        return labels, owners

    def owner_of_row(self, row: int) -> cp.Constraint | None:
        """The user's constraint that the row helps to state, or None if it serves phi."""
        labels, owners = self._groups
        return owners.get(int(labels[row]))

    def owner_of_column(self, column: int) -> cp.Constraint | None:
        """Likewise for an auxiliary, by its index in u."""
        labels, owners = self._groups
        return owners.get(int(labels[len(self.h) + column - self._n]))

    def duals(self, z: Array) -> list[tuple[cp.Constraint, Any]]:
        found = self._data.duals(self._restore @ z)
        return [
            (c, found[clone.id])
            for c, clone in zip(self.constraints, self._clones, strict=True)
            if clone.id in found
        ]


def linked(G: mx.Matrix, groups: list[cones.ConeGroup]) -> Array:
    """A label for each row of G and then each column, the same for those that entries or cones connect."""
    rows, cols, _ = mx.triplets(G)
    ends = [(rows, cols + G.shape[0])]
    ends += [(group.index[:, :-1].ravel(), group.index[:, 1:].ravel()) for group in groups]
    first, second = map(np.concatenate, zip(*ends, strict=True))
    size = sum(G.shape)
    edges = sp.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(edges, directed=False)[1]


def _flat(dual: Any) -> Array:
    return np.concatenate([np.ravel(part) for part in dual]) if isinstance(dual, list) else np.ravel(dual)


def _cones(dims: Any, start: int, rows: mx.Matrix) -> list[cones.ConeGroup]:
    """Group the cones, in SCS's order of rows."""
    found: list[cones.ConeGroup] = []
    if dims.soc:
        sizes = np.array(dims.soc)
        heads = start + np.cumsum(sizes) - sizes
        first, second = rows[heads], rows[heads + (sizes > 1)]
        # CVXPY writes 4ab >= |x|² as the cone (a + b, a - b, x), and then a and b have the fewer entries.
        entries = [mx.row_counts(part != 0) for part in (first + second, first - second, first, second)]
        rotated = (sizes > 2) & (entries[0] + entries[1] < entries[2] + entries[3])
        groups = defaultdict(list)
        for head, size, flag in zip(heads.tolist(), sizes.tolist(), rotated.tolist(), strict=True):
            groups[size, flag].append(head)
        found += [
            cones.SecondOrder(np.add.outer(at, np.arange(size)), flag) for (size, flag), at in groups.items()
        ]
        start += int(sizes.sum())
    for order in dims.psd:
        found.append(cones.Semidefinite(start + np.arange(order * (order + 1) // 2)[None]))
        start += found[-1].index.size
    if dims.exp:
        found.append(cones.Exponential(start + np.arange(3 * dims.exp).reshape(-1, 3)))
        start += 3 * dims.exp
    if len(dims.p3d):
        found.append(
            cones.Power(start + np.arange(3 * len(dims.p3d)).reshape(-1, 3), np.array(dims.p3d, dtype=float))
        )
    return found


def _rotation(groups: list[cones.ConeGroup], size: int) -> tuple[mx.Matrix, Array]:
    """Sums and differences that undo the rotation, and the factors that make them orthonormal."""
    turned = [group.index[:, 0] for group in groups if isinstance(group, cones.SecondOrder) and group.rotated]
    heads, diagonal, shrink = np.concatenate([np.zeros(0, int), *turned]), np.ones(size), np.ones(size)
    diagonal[heads + 1] = -1.0
    shrink[heads] = shrink[heads + 1] = np.sqrt(0.5)
    across = sp.csr_array((np.ones(len(heads)), (heads, heads + 1)), shape=(size, size))
    return mx.sparse(sp.diags_array(diagonal) + across + across.T), shrink
