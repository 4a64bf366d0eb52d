"""What is neither affine, piecewise linear nor smooth, put in cone form by CVXPY."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine import wraps
from cvxpy.atoms.elementwise.power import Power

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.kkt import cones
from cvxvi.model import tree
from cvxvi.model.layout import Block, Layout

Weighted = tuple[Array, cp.Expression]


class Cloner:
    """Rewrites expressions over one flat vector, with today's numbers in place of Parameters."""

    def __init__(self, layout: Layout, flat: cp.Expression) -> None:
        self.layout, self.flat = layout, flat
        self.links: list[cp.Constraint] = []  # tie the variables that a sub-model keeps to the flat vector
        self._kinds = tree.Kinds()
        self._done: dict[int, Any] = {}

    def __call__(self, root: Any) -> Any:
        for node in tree.walk([root], self._needs_no_visit):
            self._done[id(node)] = self._clone(node)
        return self._done[id(root)]

    def total(self, terms: Sequence[Weighted]) -> cp.Expression:
        parts = [weights @ cp.vec(self(atom), order="F") for weights, atom in terms]
        return cp.sum(cp.hstack(parts)) if parts else cp.Constant(0.0)

    def _needs_no_visit(self, node: Any) -> bool:
        if id(node) not in self._done and isinstance(node, cp.Expression) and self._kinds(node) < tree.AFFINE:
            fixed = node
            if self._kinds(node) == tree.PARAMETRIC:
                fixed = cp.Constant(tree.leaf_value(node) if isinstance(node, cp.Parameter) else node.value)
            self._done[id(node)] = fixed
        return id(node) in self._done

    def _clone(self, node: Any) -> Any:
        if isinstance(node, cp.Variable):
            return self._variable(self.layout[node])
        if tree.is_foreign(node):
            self.links += [variable == self._done[id(variable)] for variable in node.variables()]
            return node
        args = [self._done[id(child)] for child in tree.children(node)]
        if isinstance(node, Power):  # exact, where CVXPY would round the exponent to a fraction
            exponent = float(args[1].value)
            return cp.power(args[0], exponent, approx=exponent in (-1, 0, 0.5, 1, 2, 4, 8))
        if isinstance(node, cp.huber):
            return cp.huber(args[0], float(args[1].value))
        if tree.atom_name(node) == "QuadForm" and self._kinds(node.args[1]) == tree.PARAMETRIC:
            args[1] = (wraps.psd_wrap if node.is_atom_convex() else wraps.nsd_wrap)(args[1])
        return node.copy(args)

    def _variable(self, block: Block) -> cp.Expression:
        variable, entries = block.variable, self.flat[block.span]
        result = cp.reshape(
            entries if block.basis is None else block.basis @ entries, variable.shape, order="F"
        )
        if variable.ndim == 2 and variable.shape[0] > 1 and variable.is_symmetric():
            result = wraps.symmetric_wrap(result)
        if variable.is_nonneg() or variable.is_nonpos():
            result = (wraps.nonneg_wrap if variable.is_nonneg() else wraps.nonpos_wrap)(result)
        return result


class ConeForm:
    """Over u = (x, auxiliaries): the cost `p·u`, and `h - Gu` in zeros, then nonnegatives, then `cones`."""

    def __init__(
        self, layout: Layout, terms: Sequence[Weighted], constraints: Sequence[cp.Constraint]
    ) -> None:
        self.constraints = list(constraints)
        roots = [*(atom for _, atom in terms), *constraints]
        flat = cp.Variable(layout.n)
        cloner = Cloner(layout, flat)
        try:
            with tree.deep_recursion(roots), tree.quietly():
                self._clones = [cloner(constraint) for constraint in constraints]
                objective = cp.Minimize(cloner.total(terms) + 0 * cp.sum(flat))
                data, self._chain, self._inverse = cp.Problem(
                    objective, [*self._clones, *cloner.links, 0 * flat[0] <= 1]
                ).get_problem_data(cp.SCS, ignore_dpp=True, solver_opts={"use_quad_obj": False})
        except (cp.error.DCPError, cp.SolverError, ValueError, NotImplementedError) as error:
            culprits = ", ".join(tree.show(root, 80) for root in roots[:4])
            raise ModelError(f"CVXPY cannot put {culprits} in cone form: {error}") from error
        start, self._width = data["param_prob"].var_id_to_col[flat.id], len(data["c"])
        order = np.r_[start : start + layout.n, :start, start + layout.n : self._width]
        dims, G, h = data["dims"], sp.csr_array(sp.csc_array(data["A"])[:, order]), data["b"]
        G.eliminate_zeros()
        index = np.arange(len(h))
        idle = (index >= dims.zero) & (index < dims.zero + dims.nonneg) & (np.diff(G.indptr) == 0) & (h >= 0)
        self.zeros, self.nonnegatives = dims.zero, dims.nonneg - int(idle.sum())
        G, h = G[~idle], h[~idle]
        self.cones = _cones(dims, self.zeros + self.nonnegatives, sp.hstack([G, h[:, None]], format="csr"))
        turn, shrink = _rotation(self.cones, len(h))
        self.G, self.h, self.p = mx.scaled(mx.sparse(turn @ G), shrink), shrink * (turn @ h), data["c"][order]
        self.G.eliminate_zeros()
        self._restore = sp.eye_array(len(idle), format="csr")[:, ~idle] @ mx.scaled(turn, shrink).T

    def duals(self, z: Array) -> list[tuple[cp.Constraint, Any]]:
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0}
        answer = {"x": np.zeros(self._width), "y": self._restore @ z, "info": info}
        found = self._chain.invert(answer, self._inverse).dual_vars
        return [
            (c, found[clone.id])
            for c, clone in zip(self.constraints, self._clones, strict=True)
            if clone.id in found
        ]


def _cones(dims: Any, start: int, rows: mx.Matrix) -> list[cones.Cones]:
    """Group the cones, in SCS's order of rows."""
    found: list[cones.Cones] = []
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


def _rotation(groups: list[cones.Cones], size: int) -> tuple[mx.Matrix, Array]:
    """Sums and differences that undo the rotation, and the factors that make them orthonormal."""
    turned = [group.index[:, 0] for group in groups if isinstance(group, cones.SecondOrder) and group.rotated]
    heads, diagonal, shrink = np.concatenate([np.zeros(0, int), *turned]), np.ones(size), np.ones(size)
    diagonal[heads + 1] = -1.0
    shrink[heads] = shrink[heads + 1] = np.sqrt(0.5)
    across = sp.csr_array((np.ones(len(heads)), (heads, heads + 1)), shape=(size, size))
    return mx.sparse(sp.diags_array(diagonal) + across + across.T), shrink
