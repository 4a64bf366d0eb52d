"""The values of Parameters: as vectors of free entries, and set for the length of a `with` block.

The free entries of a symmetric, diagonal or sparse Parameter are those that determine the others.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias, TypeGuard, cast

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter import tree
from cvxvi.adapter.copying import callback_of
from cvxvi.adapter.values import as_array, leaf_value, overwrite, sparsity
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import ModelError
from cvxvi.model.layout import Layout, Subvector
from cvxvi.sensitivity.inverse import generic_vector

ParameterValue: TypeAlias = Array | sp.coo_array
ParameterValues: TypeAlias = Sequence[tuple[cp.Parameter, ParameterValue]]

_PERTURBATION = 1e-6  # a relative change that is well above rounding, yet keeps a function near its domain


class ParameterLayout(Layout):
    """The free entries of some Parameters, laid end to end as a `Layout` lays those of variables."""

    def __init__(self, parameters: Sequence[cp.Parameter]) -> None:
        super().__init__(cast("Sequence[cp.Variable]", parameters))
        self.parameters = list(parameters)

    def items(self) -> Iterator[tuple[cp.Parameter, Subvector]]:
        return zip(self.parameters, self.subvectors, strict=True)


@contextlib.contextmanager
def parameters_at(values: Iterable[tuple[cp.Parameter, ParameterValue | None]]) -> Iterator[None]:
    """Give the Parameters these values, unchecked, and restore their own afterwards."""
    temporary = [(parameter, value) for parameter, value in values if callback_of(parameter) is None]
    original = [(parameter, leaf_value(parameter)) for parameter, _ in temporary]
    try:
        for parameter, value in temporary:
            overwrite(parameter, value)
        yield
    finally:
        for parameter, value in original:
            overwrite(parameter, value)


def require_unchanged(values: ParameterValues) -> None:
    """Raise a `ModelError` unless the Parameters have these values, at which the problem was solved."""
    for parameter, value in values:
        present = leaf_value(parameter)
        if present is None or not (present is value or mx.equal(value, present)):
            raise ModelError(
                f"The Parameter {parameter.name()} has changed since the last solve. Call solve() again."
            )


def free_entries(subvector: Subvector, value: ParameterValue) -> Array:
    """The free entries of a value of the subvector's Parameter. A sparse value is never made dense."""
    if is_sparse_parameter(subvector.variable):
        return sparse_entries(subvector.variable, value)
    return subvector.pack(value)


def gradient_in_all_entries(subvector: Subvector, gradient: Array) -> Array:
    """From a gradient in the free entries, along the first axis, the gradient in all entries.

    Entries that are equal by symmetry get equal shares, so that inner products with a change are kept.
    """
    if subvector.basis is None:
        return gradient
    return mx.scaled(subvector.basis, cols=1 / subvector.basis.sum(axis=0)) @ gradient


def perturbed(value: ParameterValue, sign: int = 1) -> Array:
    """A Parameter's value, with every entry moved a little in the direction of `sign`."""
    array = as_array(value)
    size = abs(array[np.isfinite(array)]).max(initial=0.0) or 1.0
    return array + sign * _PERTURBATION * size * abs(generic_vector(array.size)).reshape(array.shape)


def is_sparse_parameter(node: object) -> TypeGuard[cp.Parameter]:
    return tree.is_a(node, cp.Parameter) and node.ndim == 2 and sparsity(node) is not None


def sparse_entries(parameter: cp.Parameter, value: ParameterValue) -> Array:
    """The entries of a value on a sparse Parameter's pattern."""
    rows, columns = sparsity_pattern(parameter)
    return as_array(mx.sparse(value)[rows, columns]).ravel()


def sparsity_pattern(parameter: cp.Parameter) -> tuple[Array, Array]:
    """The rows and the columns of a sparse Parameter's free entries, in column-major order."""
    entries = np.unique(np.ravel_multi_index(sparsity(parameter), parameter.shape, order="F"))
    columns, rows = np.divmod(entries, parameter.shape[0])
    return rows, columns
