"""The Jacobian of some equalities, for typical values of the variables.

Its rank is the one that the equalities have almost everywhere, so it shows which variables they determine.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.dependence import dependences
from cvxvi.adapter.entries import flat, shaped
from cvxvi.adapter.kinds import AFFINE, Kinds
from cvxvi.adapter.rewriting import Rewriter, with_children
from cvxvi.atoms.given import is_given
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Sparse
from cvxvi.autodiff.tape import Tape
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering


def generic_jacobian(
    expressions: list[cp.Expression], variables: list[cp.Variable], parameter_seed: int | None
) -> Sparse:
    """The Jacobian of the expressions, laid end to end, at a random point.

    A random point may lie outside a domain. So each nonlinear atom but a product is first replaced by a
    random linear map with the same pattern. What is given, and any other variable, is a random constant.

    Args:
        parameter_seed: The seed of random values for the Parameters. With None they have their own values.
    """
    rng = np.random.default_rng(0)
    layout = Layout(variables, structured=False)
    kinds = Kinds()

    def is_constant(node: cp.Expression) -> bool:
        return is_given(node) or (isinstance(node, cp.Variable) and node not in layout)

    def replace(node: cp.Expression, parts: list[Any]) -> cp.Expression:
        if is_constant(node):
            return cp.Constant(rng.uniform(1, 2, node.shape))
        if kinds.is_linear(node) or tree.is_product(node):
            return with_children(node, parts)
        return _random_linear_map(node, parts, kinds, rng)

    def below(node: cp.Expression) -> list[Any]:
        return [] if is_constant(node) else tree.children(node)

    generic = Rewriter(replace, skip=lambda node: kinds(node) < AFFINE, below=below).each(expressions)
    numbers = {}
    if parameter_seed is not None:
        parameter_rng = np.random.default_rng(parameter_seed)
        numbers = {id(p): parameter_rng.uniform(1, 2, p.shape) for p in tree.parameters(generic)}
    lowering = Lowering(layout, Kinds(), factored=False, inputs=False, numbers=numbers)
    with np.errstate(all="ignore"):
        tape = Tape(lowering.graph.stack(lowering.each(generic)))
        jacobian = mx.sparse(tape.jacobian(rng.uniform(1, 2, layout.n)).matrix)
    jacobian.sum_duplicates()
    jacobian.eliminate_zeros()
    return jacobian


def _random_linear_map(
    atom: cp.Expression, parts: list[cp.Expression], kinds: Kinds, rng: np.random.Generator
) -> cp.Expression:
    """A linear function of the atom's children, in which each entry reads what the atom's entry does."""
    result: cp.Expression = cp.Constant(np.zeros(atom.size))
    for part, dependence in zip(parts, dependences(atom), strict=True):
        if kinds(part) < AFFINE:
            continue
        if dependence is None:
            matrix: Any = rng.uniform(1, 2, (atom.size, part.size))
        else:
            coefficients = rng.uniform(1, 2, len(dependence.inputs))
            matrix = sp.csr_array((coefficients, tuple(dependence)), shape=(atom.size, part.size))
        result = result + cp.Constant(matrix) @ flat(part)
    return shaped(result, atom.shape)
