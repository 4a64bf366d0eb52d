"""A tape's Jacobian at one point, left as the chain of its factors. A product costs about one evaluation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix, Operand


def matvec(entries: Array, vector: Array) -> Array:
    """The product of a matrix, whose entries are listed by columns, and a vector."""
    return vector @ entries.reshape(len(vector), -1)


def matvec_jacobians(entries: Array, vector: Array) -> list[Factor]:
    """The Jacobians of `matvec` in the entries and in the vector."""
    height = len(entries) // len(vector)
    by_entry = mx.Gather(np.tile(np.arange(height), len(vector)), np.repeat(vector, height), height)
    return [Factor(by_entry, is_transposed=True), Factor(entries.reshape(len(vector), -1).T)]


class Factor:
    """A matrix or its transpose, which keeps the forms that its products need."""

    def __init__(self, matrix: Operand, is_transposed: bool = False) -> None:
        self._source = matrix
        self._is_transposed = is_transposed
        self.shape = matrix.shape[::-1] if is_transposed else matrix.shape

    @cached_property
    def _stored(self) -> Matrix | sp.csc_array:
        matrix = mx.sparse(self._source) if isinstance(self._source, mx.Gather) else self._source
        return matrix.T if self._is_transposed else matrix

    def __matmul__(self, columns: Array) -> Array:
        source = self._source
        is_one_column = columns.size == len(columns)
        if not (is_one_column and isinstance(source, mx.Gather)):
            return self._stored @ columns
        # For one column, converting a Gather would cost more than the product.
        vector = columns.ravel()
        if self._is_transposed:
            result = np.bincount(source.cols, source.coef * vector, source.width)
            return result.reshape(-1, *columns.shape[1:])
        return (source @ vector).reshape(-1, *columns.shape[1:])

    @cached_property
    def T(self) -> Factor:
        return Factor(self._source, not self._is_transposed)

    @cached_property
    def absolute(self) -> Factor:
        return Factor(mx.absolute(self._source), self._is_transposed)


@dataclass
class Link:
    """Adds `derivative * (factor @ v)` to the stage `target`, where v is the stage `source`."""

    source: int
    target: int
    factor: Factor
    derivative: Array = field(default_factory=lambda: np.ones(1))


@dataclass
class Chain:
    """A linear map that is applied link by link. A *stage* is a numbered intermediate vector.

    A batch of the tape is the stage with its own number, and the other stages have negative numbers.

    Attributes:
        links: In order of use. The last one's target is the output.
        is_smooth: Whether every operation is differentiable at the point.
        first: The stage that holds the input.
        is_absolute: Whether each link counts in absolute value, which bounds the terms before they cancel.
    """

    links: list[Link]
    shape: tuple[int, int]
    is_smooth: bool
    first: int = 0
    is_transposed: bool = False
    is_absolute: bool = False

    @property
    def T(self) -> Chain:
        return replace(self, shape=self.shape[::-1], is_transposed=not self.is_transposed)

    def __abs__(self) -> Chain:
        return replace(self, is_absolute=True)

    def times(self, factor: Factor) -> Chain:
        """chain @ factor."""
        unused_stage = -2 - len(self.links)
        links = [Link(unused_stage, self.first, factor), *self.links] if self.links else []
        return replace(self, links=links, shape=(self.shape[0], factor.shape[1]), first=unused_stage)

    def __matmul__(self, other: Array) -> Array:
        shape = self.shape[0], *other.shape[1:]
        if not self.links:
            return np.zeros(shape)
        columns = other.reshape(len(other), -1)
        result = self._reverse(columns) if self.is_transposed else self._forward(columns)
        return np.zeros(shape) if result is None else result.reshape(shape)

    def _forward(self, columns: Array) -> Array | None:
        stages = {self.first: columns}
        for link in self.links:
            if link.source in stages:
                factor, derivative = self._coefficients(link)
                _add(stages, link.target, derivative * (factor @ stages[link.source]))
        return stages.get(self.links[-1].target)

    def _reverse(self, columns: Array) -> Array | None:
        stages = {self.links[-1].target: columns}
        for link in reversed(self.links):
            if link.target in stages:
                factor, derivative = self._coefficients(link)
                _add(stages, link.source, factor.T @ (derivative * stages[link.target]))
        return stages.get(self.first)

    def _coefficients(self, link: Link) -> tuple[Factor, Array]:
        if self.is_absolute:
            return link.factor.absolute, abs(link.derivative[:, None])
        return link.factor, link.derivative[:, None]


def _add(stages: dict[int, Array], stage: int, part: Array) -> None:
    stages[stage] = stages[stage] + part if stage in stages else part
