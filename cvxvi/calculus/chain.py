"""A tape's Jacobian at one point, left as the chain of its factors. A product costs about one evaluation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cvxvi.calculus import matrices as mx
from cvxvi.calculus.matrices import Array, Matrix


class Factor:
    """A matrix that keeps its transpose and its absolute value, once they are asked for."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = mx.sparse(matrix) if isinstance(matrix, mx.Gather) else matrix

    @cached_property
    def T(self) -> Factor:
        return Factor(self.matrix.T)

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
    """Stage 0 is the input, and the last link's target the output. A link follows those into its source.

    `is_smooth` says that every operation is differentiable at the point. The absolute value of a chain is
    that of each link, so it bounds the terms of a product before they cancel.
    """

    links: list[Link]
    shape: tuple[int, int]
    is_smooth: bool
    is_transposed: bool = False
    is_absolute: bool = False

    @property
    def T(self) -> Chain:
        return replace(self, shape=self.shape[::-1], is_transposed=not self.is_transposed)

    def __abs__(self) -> Chain:
        return replace(self, is_absolute=True)

    def times(self, factor: Factor) -> Chain:
        links = [replace(link, source=link.source + 1, target=link.target + 1) for link in self.links]
        shape = self.shape[0], factor.matrix.shape[1]
        return replace(self, links=[Link(0, 1, factor), *links] if links else [], shape=shape)

    def __matmul__(self, other: Array) -> Array:
        last = self.links[-1].target if self.links else -1
        first, last = (last, 0) if self.is_transposed else (0, last)
        stages = {first: other.reshape(len(other), -1)}
        for link in reversed(self.links) if self.is_transposed else self.links:
            source, target = (link.target, link.source) if self.is_transposed else (link.source, link.target)
            if source not in stages:
                continue
            factor, slopes = link.factor, link.slopes[:, None]
            if self.is_absolute:
                factor, slopes = factor.absolute, abs(slopes)
            if self.is_transposed:
                part = factor.T.matrix @ (slopes * stages[source])
            else:
                part = slopes * (factor.matrix @ stages[source])
            stages[target] = stages[target] + part if target in stages else part
        shape = self.shape[0], *other.shape[1:]
        return stages[last].reshape(shape) if last in stages else np.zeros(shape)
