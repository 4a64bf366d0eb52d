"""Rewrites piecewise-linear atoms as complementarity conditions, so that the leader's problem sees each kink.

y = max(e, 0) is the one solution of 0 <= y ⟂ y - e >= 0. That gives abs, maximum, minimum and the 1-norm.
Any other piecewise-linear atom is the least bound on its epigraph, or the greatest on its hypograph. Both are
exact whatever the sign with which the atom enters, so the leader's expressions need not be convex.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import cvxpy as cp

from cvxvi.adapter import tree
from cvxvi.adapter.rewriting import Rewriter, copy_node, replaceable_children, with_children
from cvxvi.model.hidden import Extension, HiddenVariable, epigraph
from cvxvi.model.smoothness import is_nonsmooth, smooths_its_argument


def without_kinks(expressions: Sequence[cp.Expression], extension: Extension) -> list[cp.Expression]:
    """The expressions in terms of new variables, whose conditions are added to the extension."""

    def rewrite(node: cp.Expression, parts: list[cp.Expression]) -> cp.Expression:
        if smooths_its_argument(node):
            return with_children(
                node, [with_children(tree.arguments(node)[0], parts), *tree.children(node)[1:]]
            )
        node = with_children(node, parts)
        return _replacement(node, extension) if parts and is_nonsmooth(node) else node

    return Rewriter(rewrite, skip=_is_constant, below=_operands).each(expressions)


def _is_constant(node: cp.Expression) -> bool:
    return tree.is_a(node, cp.Constant)


def _operands(node: cp.Expression) -> list[cp.Expression]:
    """A cost whose gradient is taken stays as it is. So does the inner atom of a smooth |e|²."""
    if tree.is_a(node, tree.Derivative):
        return []
    return replaceable_children(tree.arguments(node)[0] if smooths_its_argument(node) else node)


def _replacement(atom: cp.Expression, extension: Extension) -> cp.Expression:
    def positive_part(argument: cp.Expression) -> cp.Expression:
        variable = HiddenVariable(argument.shape, "the positive part of ", argument, nonneg=True)
        extension.F[variable] = variable - argument
        return variable

    def absolute_value(argument: cp.Expression) -> cp.Expression:
        return 2 * positive_part(argument) - argument

    if not (tree.variables([atom]) or tree.parameters([atom])):
        return atom
    if isinstance(atom, cp.abs):
        return absolute_value(atom.args[0])
    if isinstance(atom, cp.norm1):
        return cp.sum(absolute_value(atom.args[0]), axis=atom.axis, keepdims=atom.keepdims)
    if isinstance(atom, cp.maximum):
        return reduce(lambda a, b: a + positive_part(b - a), atom.args)
    if isinstance(atom, cp.minimum):
        return reduce(lambda a, b: a - positive_part(a - b), atom.args)
    return _least_bound(atom, extension) if _is_piecewise_linear(atom) else atom


def _is_piecewise_linear(atom: cp.Expression) -> bool:
    """Whether the atom is so in its first argument, and has no other that varies."""
    first, *others = tree.children(atom)
    if tree.is_foreign(atom) or tree.variables(others) or tree.parameters(others):
        return False
    return copy_node(atom, [cp.Variable(first.shape), *others]).is_pwl()


def _least_bound(atom: cp.Expression, extension: Extension) -> cp.Expression:
    """The Lagrangian term of the argument is dropped, so the bound has no effect on the argument."""
    first, *others = tree.children(atom)
    of_variable = copy_node(atom, [extension.add_argument_variable(first, lagrangian=[]), *others])
    bound = HiddenVariable(atom.shape, "", atom)
    extension.F[bound] = cp.Constant(1.0 if of_variable.is_convex() else -1.0)
    extension.constraints.append(epigraph(of_variable, bound))
    return bound
