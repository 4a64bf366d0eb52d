"""A tape's Jacobian at one point, left as the chain of its factors. A product costs about one evaluation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix


def matvec(entries: Array, vector: Array) -> Array:
    """The product of a matrix, given by columns, and a vector."""
    return vector @ entries.reshape(len(vector), -1)


def matvec_slopes(entries: Array, vector: Array) -> list[Factor]:
    """Its Jacobian in each argument."""
    height = len(entries) // len(vector)
    by_entry = mx.Gather(np.tile(np.arange(height), len(vector)), np.repeat(vector, height), height)
    return [Factor(by_entry, is_transposed=True), Factor(entries.reshape(len(vector), -1).T)]


class Factor:
    """A matrix that keeps its transpose and its absolute value, once they are asked for."""

    def __init__(self, matrix: Matrix, is_transposed: bool = False) -> None:
        self._source, self._is_transposed = matrix, is_transposed
        self.shape = matrix.shape[::-1] if is_transposed else matrix.shape

    @cached_property
    def matrix(self) -> Matrix:
        matrix = mx.sparse(self._source) if isinstance(self._source, mx.Gather) else self._source
        return matrix.T if self._is_transposed else matrix

    def __matmul__(self, columns: Array) -> Array:
        """A Gather meets a single column as it is, since making it sparse costs more than the product."""
        source, shape = self._source, (-1, *columns.shape[1:])
        if not isinstance(source, mx.Gather) or columns.size != len(columns):
            return self.matrix @ columns
        if self._is_transposed:
            return np.bincount(source.cols, source.coef * columns.ravel(), source.width).reshape(shape)
        return (source @ columns.ravel()).reshape(shape)

    @cached_property
    def T(self) -> Factor:
        return Factor(self._source, not self._is_transposed)

    @cached_property
    def absolute(self) -> Factor:
        return Factor(abs(self.matrix))


@dataclass
class Link:
    """Stage `target` receives `slopes * (factor @ stage source)`."""

    source: int
    target: int
    factor: Factor
    slopes: Array = field(default_factory=lambda: np.ones(1))


@dataclass
class Chain:
    """Stage `first` is the input, and the last link's target the output. Links come in order of use.

    `is_smooth` says that every operation is differentiable at the point. The absolute value of a chain is
    that of each link, so it bounds the terms of a product before they cancel.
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
        before = -2 - len(self.links)  # a stage that is not in use
        links = [Link(before, self.first, factor), *self.links] if self.links else []
        shape = self.shape[0], factor.shape[1]
        return replace(self, links=links, shape=shape, first=before)

    def __matmul__(self, other: Array) -> Array:
        shape = self.shape[0], *other.shape[1:]
        if not self.links:
            return np.zeros(shape)
        last = self.links[-1].target
        first, last = (last, self.first) if self.is_transposed else (self.first, last)
        stages = {first: other.reshape(len(other), -1)}
        for link in reversed(self.links) if self.is_transposed else self.links:
            source, target = (link.target, link.source) if self.is_transposed else (link.source, link.target)
            if source not in stages:
                continue
            factor, slopes = link.factor, link.slopes[:, None]
            if self.is_absolute:
                factor, slopes = factor.absolute, abs(slopes)
            if self.is_transposed:
                part = factor.T @ (slopes * stages[source])
            else:
                part = slopes * (factor @ stages[source])
            stages[target] = stages[target] + part if target in stages else part
        return stages[last].reshape(shape) if last in stages else np.zeros(shape)
