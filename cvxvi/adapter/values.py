"""Reading, storing and computing the values of CVXPY objects."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.tree import Leaf, atom_name, children, is_a, is_foreign

# The atoms whose `numeric` accepts sparse arguments.
_ACCEPT_SPARSE = {"MulExpression", "multiply", "NegExpression", "psd_wrap", "nsd_wrap", "QuadForm"}


def is_sparse(value: object) -> bool:
    """`scipy.sparse.issparse`, but quick for an array."""
    return not isinstance(value, (np.ndarray, float)) and sp.issparse(value)


def as_array(value: Any) -> np.ndarray:
    """A number, an array or a sparse matrix as a dense array of floats."""
    return np.asarray(value.toarray() if is_sparse(value) else value, dtype=float)


def copy_of(value: Any) -> Any:
    """A copy of an array or a sparse matrix. A number or None needs none."""
    return value.copy() if hasattr(value, "copy") else value


def leaf_value(leaf: Leaf) -> Any:
    """The value of a variable or a Parameter; sparse if it has a sparsity pattern."""
    return leaf.value_sparse if leaf.sparse_idx is not None else leaf.value


def set_parameter(parameter: cp.Parameter, value: Any) -> None:
    """Set a value with CVXPY's checks, whether or not the Parameter has a sparsity pattern."""
    if parameter.sparse_idx is not None and is_sparse(value):
        parameter.value_sparse = sp.coo_array(value)
    elif value is None or is_sparse(value):
        parameter.value = value
    else:
        parameter.value = np.asarray(value, dtype=float)


def overwrite(parameter: cp.Parameter, value: Any) -> None:
    """Set a value without the setter's checks, so that a finite difference may cross a declared sign."""
    if value is not None and parameter.sparse_idx is not None and is_sparse(value):
        entries = np.ravel(sp.csr_array(value)[sparsity(parameter)])
        parameter.save_value(sp.coo_array((entries, parameter.sparse_idx), shape=parameter.shape), True)
    else:
        parameter.save_value(value)


def sparsity(leaf: Leaf) -> Any:
    """The indices of the entries that may be nonzero, or None if all may."""
    return leaf.sparse_idx


def store(variable: cp.Variable | cp.Parameter, value: Any) -> None:
    """Set a value without the setter's checks, which are slow and refuse a rounding error past a bound."""
    if value is not None and variable.attributes["diag"] and not is_sparse(value):
        value = sp.diags_array(np.diagonal(value), format="csc")
    variable.save_value(value)


def store_cone_dual(constraint: cp.Constraint, dual: Any) -> None:
    """Set the dual from the flat form in which a solver gives it."""
    constraint.save_dual_value(dual)


def node_value(node: Any, known: dict[int, Any]) -> Any:
    """The node's value as CVXPY computes it, from those of its arguments, which are `known` by id.

    A Parameter's value is copied, since the user may write to the array while results made from it are kept.
    """
    if is_a(node, Leaf):
        return node.value if is_a(node, cp.Constant) else copy_of(leaf_value(node))
    if 0 in node.shape:
        return np.zeros(node.shape)
    if is_foreign(node):
        return node.value
    return apply_atom(node, [known[id(arg)] for arg in node.args])


def apply_atom(atom: Any, args: list[Any]) -> Any:
    """The atom's own `numeric`, in the atom's shape. Sparse arguments stay sparse where it allows."""
    if any(map(is_sparse, args)):
        if atom_name(atom) == "transpose":
            return args[0].T
        is_sparse_sum = atom_name(atom) == "AddExpression" and all(map(is_sparse, args))
        stays_sparse = is_sparse_sum or atom_name(atom) in _ACCEPT_SPARSE
        args = [arg if stays_sparse and is_sparse(arg) else as_array(arg) for arg in args]
    else:
        args = [np.asarray(arg, dtype=float) for arg in args]
    value = atom.numeric(args)
    return value if is_sparse(value) else np.asarray(value).reshape(atom.shape, order="F")


def numeric(atom: Any, args: list[np.ndarray]) -> Any:
    """The atom's own `numeric`, which CVXPY's annotations of `Atom` leave out."""
    return atom.numeric(args)


def foreign_value(node: cp.Expression, values: list[np.ndarray]) -> Any:
    """The value of a sub-model when its children take `values`.

    CVXPY reads them from the variables themselves, so they are written there and then taken back.
    """
    pairs = zip(children(node), values, strict=True)
    new = {child: value for child, value in pairs if isinstance(child, cp.Variable)}
    old = {variable: variable.value for variable in new}
    try:
        for variable, value in new.items():
            variable.save_value(value)
        return node.value
    finally:
        for variable, old_value in old.items():
            variable.save_value(old_value)
