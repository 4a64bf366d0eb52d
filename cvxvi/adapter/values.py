"""Reading, storing and computing the values of CVXPY objects."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.tree import Leaf, atom_name, children, is_foreign

_TAKE_SPARSE = {"MulExpression", "multiply", "NegExpression", "transpose", "psd_wrap", "nsd_wrap", "QuadForm"}


def as_array(value: Any) -> np.ndarray:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def leaf_value(leaf: Any) -> Any:
    """The value of a variable or a Parameter; sparse if it has a sparsity pattern."""
    return leaf.value_sparse if leaf.sparse_idx is not None else leaf.value


def set_parameter(parameter: cp.Parameter, value: Any) -> None:
    if parameter.sparse_idx is not None and sp.issparse(value):
        parameter.value_sparse = sp.coo_array(value)
    else:
        parameter.value = value if value is None or sp.issparse(value) else np.asarray(value, dtype=float)


def overwrite(parameter: cp.Parameter, value: Any) -> None:
    """Set a value without the setter's checks, so that a probe may step past a sign."""
    if value is not None and parameter.sparse_idx is not None and sp.issparse(value):
        entries = np.ravel(sp.csr_array(value)[parameter.sparse_idx])
        parameter.save_value(sp.coo_array((entries, parameter.sparse_idx), shape=parameter.shape), True)
    else:
        parameter.save_value(value)


def sparsity(variable: cp.Variable) -> Any:
    """The indices of the entries that may be nonzero, or None if all may."""
    return variable.sparse_idx


def store(variable: cp.Variable, value: Any) -> None:
    """Set a value without the setter's checks, which are slow and refuse a rounding error past a bound."""
    if value is not None and variable.attributes["diag"] and not sp.issparse(value):
        value = sp.diags_array(np.diagonal(value), format="csc")
    variable.save_value(value)


def store_cone_dual(constraint: cp.Constraint, dual: Any) -> None:
    """Set the dual from the flat form in which a solver gives it."""
    constraint.save_dual_value(dual)


def node_value(node: Any, known: dict[int, Any]) -> Any:
    """The node's value as CVXPY computes it, from those of its arguments, which are `known` by id."""
    if isinstance(node, Leaf):
        return node.value if isinstance(node, cp.Constant) else leaf_value(node)
    if node.size == 0 or is_foreign(node):
        return np.zeros(node.shape) if node.size == 0 else node.value
    return apply_atom(node, [known[id(arg)] for arg in node.args])


def apply_atom(atom: Any, args: list[Any]) -> Any:
    """The atom's own `numeric`, in the atom's shape. Sparse arguments stay sparse where it allows."""
    is_sparse = [not isinstance(arg, np.ndarray) and sp.issparse(arg) for arg in args]
    if not any(is_sparse):
        args = [np.asarray(arg, dtype=float) for arg in args]
    elif atom_name(atom) == "transpose":
        return args[0].T
    elif atom_name(atom) in _TAKE_SPARSE or (atom_name(atom) == "AddExpression" and all(is_sparse)):
        args = [arg if sparse else as_array(arg) for arg, sparse in zip(args, is_sparse, strict=True)]
    else:
        args = [as_array(arg) for arg in args]
    value = atom.numeric(args)
    return value if sp.issparse(value) else np.asarray(value).reshape(atom.shape, order="F")


def foreign_value(node: Any, values: list[np.ndarray]) -> Any:
    """A sub-model reads its variables' own values, so lend it these and then put the old ones back."""
    pairs = [pair for pair in zip(children(node), values, strict=True) if isinstance(pair[0], cp.Variable)]
    old = [variable.value for variable, _ in pairs]
    try:
        for variable, value in pairs:
            variable.save_value(value)
        return node.value
    finally:
        for (variable, _), value in zip(pairs, old, strict=True):
            variable.save_value(value)
