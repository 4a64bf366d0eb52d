"""Where each variable lives in the flat vector x."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxvi.adapter.entries import labels
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, sparsity, store
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.errors import ModelError


@dataclass
class Subvector:
    """One variable's part of x.

    Its column-major entries are `basis @ x[span]`, or `x[span]` when there is no basis. A basis is a 0-1
    matrix. It repeats the unknowns of a symmetric matrix, and leaves out the zeros of a sparse one.
    """

    variable: cp.Variable
    start: int
    size: int
    basis: Sparse | None

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def unpack(self, x: Array) -> Array:
        """The variable's value at x."""
        entries = x[self.span].copy() if self.basis is None else self.basis @ x[self.span]
        return entries.reshape(self.variable.shape, order="F")

    def indices_and_shares(self) -> tuple[Array, Array]:
        """For each entry of the variable, its index in x, and its share among the entries with that index."""
        if self.basis is None:
            return np.arange(self.start, self.start + self.size), np.ones(self.size)
        indices = np.rint(self.basis @ np.arange(self.size)).astype(int)
        return self.start + indices, self.basis @ (1 / self.basis.sum(axis=0))

    def indices(self, entries: Array) -> Array:
        """Where some of the variable's entries are in x."""
        if self.basis is None:
            return self.start + entries
        indices, shares = self.indices_and_shares()
        return np.unique(indices[entries][shares[entries] > 0])

    def pack(self, value: Any) -> Array:
        """The unknowns that give this value of the variable. Entries that are one unknown are averaged."""
        entries = as_array(value).ravel(order="F")
        return entries if self.basis is None else (self.basis.T @ entries) / self.basis.sum(axis=0)


class Layout:
    """Variables in order. Symmetric, diagonal and sparse ones keep only their free entries."""

    def __init__(self, variables: Sequence[cp.Variable], structured: bool = True) -> None:
        self.subvectors: list[Subvector] = []
        self.n = 0
        for variable in variables:
            basis = _basis(variable) if structured else None
            size = variable.size if basis is None else basis.shape[1]
            self.subvectors.append(Subvector(variable, self.n, size, basis))
            self.n += size
        self._by_id = {id(part.variable): part for part in self.subvectors}

    def __getitem__(self, variable: cp.Variable) -> Subvector:
        return self._by_id[id(variable)]

    def __contains__(self, variable: object) -> bool:
        return id(variable) in self._by_id

    @property
    def variables(self) -> list[cp.Variable]:
        return [part.variable for part in self.subvectors]

    def unpack(self, x: Array) -> dict[int, Array]:
        """The value of each variable at x, by its `id` attribute."""
        return {part.variable.id: part.unpack(x) for part in self.subvectors}

    def indices(self, variables: Sequence[cp.Variable]) -> Array:
        """Where the variables' entries are in x."""
        return np.concatenate(
            [self[variable].start + np.arange(self[variable].size) for variable in variables]
        )

    def name(self, index: int) -> str:
        """The entry of a variable that x[index] holds, such as `X[0, 1]`."""
        subvector = next(part for part in self.subvectors if index < part.start + part.size)
        entry = index - subvector.start
        if subvector.basis is not None:
            entry = int(subvector.basis[:, [entry]].nonzero()[0][0])
        return subvector.variable.name() + entry_name(entry, subvector.variable.shape)

    def write(self, values: Sequence[Array | None]) -> None:
        """Give each variable a copy of its value."""
        for variable, value in zip(self.variables, values, strict=True):
            store(variable, None if value is None else value.copy())


def checked(key: cp.Expression, value: Any, what: str) -> Array:
    """A user's value for a variable or a slice of one, in its shape."""
    name = key.name()
    shape = key.shape
    try:
        array = as_array(value)
    except (TypeError, ValueError):
        raise ModelError(f"{what} for {name} must be numbers, but is {show(value)}.") from None
    if array.shape != shape and array.size > 1:
        raise ModelError(f"{what} for {name} has shape {array.shape}, but {name} has shape {shape}.")
    if not array.size or not np.isfinite(array).all():
        raise ModelError(f"{what} for {name} must be finite, but is {show(array)}.")
    return array if array.shape == shape else np.full(shape, array.item())


def entry_name(entry: int, shape: tuple[int, ...]) -> str:
    """A column-major index as a subscript, such as `[0, 1]`. A scalar has none."""
    return str([int(i) for i in np.unravel_index(entry, shape, order="F")]) if shape else ""


def _basis(variable: cp.Variable) -> Sparse | None:
    """Each entry that may be nonzero has a representative, and each representative is one unknown."""
    attributes = variable.attributes
    pattern = sparsity(variable)
    if pattern is not None:
        entries = representatives = np.ravel_multi_index(pattern, variable.shape, order="F")
    elif attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        index = labels(variable.shape)
        entries = index.ravel()
        representatives = np.minimum(index, np.swapaxes(index, -1, -2)).ravel()
    elif attributes["diag"]:
        entries = representatives = np.diagonal(labels(variable.shape), axis1=-2, axis2=-1).ravel()
    else:
        return None
    kept, columns = np.unique(representatives, return_inverse=True)
    return sp.csr_array((np.ones(len(entries)), (entries, columns)), shape=(variable.size, len(kept)))
