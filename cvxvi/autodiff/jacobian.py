"""A Jacobian in the form that keeps its memory linear in the data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix

_HEAVY = mx.FILL / 2  # below FILL, so that a product which fills in has columns to keep in factors


@dataclass
class Jacobian:
    """`matrix` plus the sum of `U @ V` over `factors`, which would fill in if multiplied out.

    When `product` is set, only it is exact, and the matrices are a stand-in of about the right size.
    """

    matrix: Matrix
    factors: list[tuple[Matrix, Matrix]] = field(default_factory=list)
    product: Callable[[Array], Array] | None = None

    def __matmul__(self, vector: Array) -> Array:
        if self.product is not None:
            return self.product(vector)
        result = mx.matvec(self.matrix, vector)
        for left, right in self.factors:
            result += left @ (right @ vector)
        return result

    def premultiplied(self, left: Matrix) -> Jacobian:
        right = self.matrix
        factors = [(mx.product(left, mx.sparse(u)), v) for u, v in self.factors]
        area = left.shape[0] * right.shape[1]
        if area > mx.SMALL and not isinstance(right, mx.Gather):
            down, across = mx.column_counts(left), mx.row_counts(right)
            if min(area, down @ across) > max(mx.SMALL, mx.FILL * (down.sum() + across.sum())):
                heavy = down * across > _HEAVY * (down + across)
                left, right = mx.sparse(left), mx.sparse(right)
                factors.append((left[:, heavy], right[heavy]))
                left, right = left[:, ~heavy], right[~heavy]
        return Jacobian(mx.product(left, right), factors)

    def with_rows_scaled(self, rows: Array) -> Jacobian:
        return Jacobian(mx.scaled(self.matrix, rows), [(mx.scaled(u, rows), v) for u, v in self.factors])

    @staticmethod
    def total(parts: list[Jacobian], shape: tuple[int, int]) -> Jacobian:
        factors = [pair for part in parts for pair in part.factors]
        return Jacobian(mx.total([part.matrix for part in parts], shape), factors)

    def dense(self) -> Array:
        result = mx.dense(self.matrix)
        for left, right in self.factors:
            result = result + mx.dense(left @ right)
        return result

    def diagonal(self) -> Array:
        result = np.array(self.matrix.diagonal())
        for left, right in self.factors:
            result += left.multiply(right.T).sum(axis=1)
        return result
