"""Rewrites a model as `count` independent copies of itself, which differ in the values of some Parameters.

The copies are called members. An expression of size s becomes a vector of size s * count, in which the
members' column-major entries follow one another. The stacked model has about as many atoms as the original,
so the cost of each Python call is shared by all members. It is compiled, solved and checked like any other.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.entries import flat, shaped
from cvxvi.adapter.rewriting import Rewriter, copy_in_any_shape, copy_node
from cvxvi.adapter.values import as_array
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model.atom_table import dcp_domain
from cvxvi.model.declaration import Declaration
from cvxvi.model.gradient import Gradient, PseudoGradient, Slope, gradients
from cvxvi.model.hidden import ENTRYWISE_CONSTRAINTS
from cvxvi.model.layout import Layout
from cvxvi.model.smoothness import first_nonsmooth
from cvxvi.model.splitting import split
from cvxvi.sensitivity.parameter_tape import ParameterTape

# The atoms that CVXPY can apply to each column of a matrix.
_REDUCTIONS: dict[str, Callable[..., cp.Expression]] = {
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "max": cp.max,
    "min": cp.min,
    "log_sum_exp": cp.log_sum_exp,
    "Prod": cp.prod,
}


class NotStackable(Exception):
    """The model has a part for which there is no stacked form, so its members are solved one at a time."""


class Stacking:
    """The stacked form of a plain model.

    Args:
        plain: The model.
        varying: The Parameters in which the members differ. The others are shared.
        count: The number of members.

    Attributes:
        declaration: The stacked model.
        variables, parameters: By the id of each variable and varying Parameter, its stacked form.
        constraints: The stacked form of each of the plain model's constraints, in order.

    Raises:
        NotStackable: If the model calls a function of the user's, or has matrix cones, a variable with a
            structure, or an atom that CVXPY cannot apply to many members at once.
    """

    def __init__(self, plain: Declaration, varying: Sequence[cp.Parameter], count: int) -> None:
        if any(part.basis is not None for part in Layout(plain.variables).subvectors):
            raise NotStackable("a variable is symmetric, diagonal or sparse")
        if any(isinstance(parameter, cp.CallbackParam) for parameter in plain.parameters):
            raise NotStackable("a CallbackParam may read a Parameter that varies")
        self.count = count
        self.variables = {id(x): cp.Variable(x.size * count, x.name(), **_sign(x)) for x in plain.variables}
        self.parameters = {id(p): cp.Parameter(p.size * count, p.name(), **_sign(p)) for p in varying}
        self._leaves: dict[int, cp.Expression] = {**self.variables, **self.parameters}
        self._varies: dict[int, tuple[tree.Node, bool]] = {}  # Holding a node keeps its id from being reused.
        self._rewriter = Rewriter(self._stack_node, skip=self._is_shared, below=tree.children)

        self.constraints = [self._stack_constraint(constraint) for constraint in plain.constraints]
        for constraint, stacked in zip(plain.constraints, self.constraints, strict=True):
            self._leaves[id(constraint.dual_variables[0])] = stacked.dual_variables[0]
        F, phi = _with_quadratic_forms_in_F(plain)
        stacked_F = {self.variables[id(x)]: self._broadcast(F[x], x.shape) for x in plain.variables}
        stacked_phi = cp.sum(self.stack(phi))
        costs = [cp.sum(self.stack(cost)) for cost in plain.costs]
        try:
            self.declaration = Declaration(
                stacked_F, stacked_phi, self.constraints, is_derived=True, costs=costs
            )
        except ModelError as error:  # The DCP rules do not always see that the stacked form is convex.
            raise NotStackable(str(error)) from error
        self.declaration.attributes = [self._stack_constraint(constraint) for constraint in plain.attributes]
        in_attributes = tree.parameters(self.declaration.attributes)
        self.declaration.parameters = tree.parameters([*self.declaration.parameters, *in_attributes])

    def stack(self, expression: cp.Expression) -> cp.Expression:
        """The stacked form of an expression of the plain model's variables, duals and Parameters."""
        return self._take(expression, np.arange(expression.size))

    def _is_shared(self, root: tree.Node) -> bool:
        """Whether the node has the same value in all members."""
        for node in tree.walk([root], lambda node: id(node) in self._varies):
            varies = id(node) in self._leaves or any(self._varies[id(c)][1] for c in tree.children(node))
            self._varies[id(node)] = node, varies
        return not self._varies[id(root)][1]

    def _stack_constraint(self, constraint: cp.Constraint) -> cp.Constraint:
        if not isinstance(constraint, ENTRYWISE_CONSTRAINTS):
            raise NotStackable(f"{type(constraint).__name__} is a cone")
        sides = [self._broadcast(side, constraint.shape) for side in constraint.args]
        return copy_in_any_shape(constraint, sides)

    def _stack_node(self, node: tree.Atom, parts: list[cp.Expression]) -> cp.Expression:
        """The rewriter's rule. The rules below fetch the stacked `parts` again, through `_take`."""
        name = tree.atom_name(node)
        if id(node) in self._leaves:
            return self._leaves[id(node)]
        if isinstance(node, Gradient):
            return Gradient([cp.sum(self.stack(node.costs[0]))], [self.variables[id(node.targets[0])]])
        if isinstance(node, PseudoGradient):
            return self._pseudogradient(node)
        if tree.is_elementwise(node):
            return self._elementwise(node)
        if name == "MulExpression":
            return self._matrix_product(*node.args)
        if isinstance(node, Slope) or (tree.is_affine_atom(node) and not tree.is_product(node)):
            return self._linear(node)
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](self._reduction_columns(node), axis=0)
        if isinstance(node, tree.Pnorm) and node.p == 2:
            return cp.pnorm(self._reduction_columns(node), 2, axis=0)
        if name == "quad_over_lin" and self._is_shared(node.args[1]) and node.args[1].is_nonneg():
            return cp.sum(cp.square(self._reduction_columns(node)), axis=0) / node.args[1]
        if name == "QuadForm":
            x = flat(node.args[0])
            return self.stack(cp.sum(cp.multiply(x, node.args[1] @ x)))
        raise NotStackable(f"{name} has no stacked form")

    def _elementwise(self, atom: tree.Atom) -> cp.Expression:
        constants = tree.children(atom)[len(atom.args) :]  # such as an exponent
        if not all(map(self._is_shared, constants)):
            raise NotStackable(f"a constant of {tree.atom_name(atom)} varies")
        arguments = [self._broadcast(argument, atom.shape) for argument in atom.args]
        return copy_in_any_shape(atom, [*arguments, *constants])

    def _matrix_product(self, left: cp.Expression, right: cp.Expression) -> cp.Expression:
        if not (left.ndim in (1, 2) and right.ndim in (1, 2)):
            raise NotStackable("a product has a factor that is neither a vector nor a matrix")
        inner = right.shape[0]
        height = left.size // inner
        width = right.size // inner
        if self._is_shared(left):  # One product serves the columns of all members.
            return flat(
                shaped(left, (height, inner)) @ shaped(self.stack(right), (inner, width * self.count))
            )
        if self._is_shared(right) and left.ndim == 1:
            return self._matrix_product(right.T, left)
        j, i, k = np.indices((width, height, inner)).reshape(3, -1)
        terms = cp.multiply(self._take(left, i + height * k), self._take(right, k + inner * j))
        return cp.sum(shaped(terms, (inner, height * width * self.count)), axis=0)

    def _linear(self, atom: tree.Atom) -> cp.Expression:
        """A block-diagonal matrix times the arguments, for an atom such as an index, a sum or a stack."""
        inputs = [cp.Variable(argument.shape) for argument in atom.args]
        function = ParameterTape(inputs, [copy_node(atom, inputs)])
        rows, columns, values = mx.triplets(function.tape.jacobian(np.zeros(function.layout.n)).lifted())
        if function.tape.has_external_function or rows.max(initial=0) >= atom.size:
            raise NotStackable(f"{tree.atom_name(atom)} has no sparse matrix")
        positions = self._positions(rows, [atom]), self._positions(columns, atom.args)
        shape = atom.size * self.count, function.layout.n * self.count
        matrix = sp.csr_array((np.tile(values, self.count), positions), shape=shape)
        arguments = [self.stack(argument) for argument in atom.args]
        return cp.Constant(matrix) @ (arguments[0] if len(arguments) == 1 else cp.hstack(arguments))

    def _pseudogradient(self, atom: PseudoGradient) -> cp.Expression:
        costs = [self.stack(cost) for cost in atom.costs]
        targets = [self.variables[id(target)] for target in atom.targets]
        players = self._positions(atom.players, atom.costs)
        return PseudoGradient(costs, targets, players, self._positions(atom.entries, atom.targets))

    def _reduction_columns(self, reduction: tree.Atom) -> cp.Expression:
        """The argument, with a column for each entry of the reduction's result in each member."""
        groups = tree.reduction_groups(reduction)
        entries = self._take(reduction.args[0], groups.ravel(order="F"))
        return shaped(entries, (len(groups), reduction.size * self.count))

    def _broadcast(self, expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
        if expression.size == np.prod(shape, dtype=int):
            return self.stack(expression)
        entries = np.arange(expression.size).reshape(expression.shape, order="F")
        return self._take(expression, np.broadcast_to(entries, shape).ravel(order="F"))

    def _take(self, expression: cp.Expression, entries: Array) -> cp.Expression:
        """The stacked form of the vector of these column-major entries."""
        if not self._is_shared(expression):
            stacked = self._rewriter(expression)
            is_whole = np.array_equal(entries, np.arange(expression.size))
            return stacked if is_whole else stacked[self._positions(entries, [expression])]
        repeated = np.tile(entries, self.count)
        if tree.parameters([expression]):
            return flat(expression)[repeated]
        return cp.Constant(as_array(expression.value).ravel(order="F")[repeated])

    def _positions(self, entries: Array, expressions: Sequence[cp.Expression]) -> Array:
        """From positions in the expressions laid end to end, those in their stacked forms laid end to end."""
        sizes = np.array([expression.size for expression in expressions])
        starts = np.cumsum(sizes) - sizes
        owners = np.searchsorted(starts, entries, side="right") - 1
        in_first_member = starts[owners] * self.count + entries - starts[owners]
        return (in_first_member + sizes[owners] * np.arange(self.count)[:, None]).ravel()


def _sign(leaf: cp.Variable | cp.Parameter) -> dict[str, Any]:
    """A stacked leaf keeps only its sign, on which the DCP rules may rely. Bounds become constraints."""
    return {"nonneg": True} if leaf.is_nonneg() else {"nonpos": leaf.is_nonpos()}


def _with_quadratic_forms_in_F(plain: Declaration) -> tuple[dict[cp.Variable, cp.Expression], cp.Expression]:
    """F and phi, with each term of phi that holds a `quad_form` moved into F as its gradient.

    The stacked form of xᵀPx is a sum of products, which the DCP rules do not accept in phi.
    """
    F = {x: plain.F.get(x, cp.Constant(0.0)) for x in plain.variables}
    quadratic = tree.above([plain.phi], lambda node: tree.atom_name(node) == "QuadForm")
    phi, moved = split(plain.phi, lambda node: id(node) in quadratic, lambda node: node.is_constant())
    if moved is None:
        return F, plain.phi
    variables = tree.variables([moved])
    if first_nonsmooth(moved, variables) is not None or any(map(dcp_domain, tree.walk([moved]))):
        raise NotStackable("a quad_form stands in a term of phi that is not smooth everywhere")
    for x, gradient in gradients(cp.sum(moved), variables).items():
        F[x] = gradient + (shaped(F[x], x.shape) if F[x].size == x.size else F[x])
    return F, cp.Constant(0.0) if phi is None else phi
