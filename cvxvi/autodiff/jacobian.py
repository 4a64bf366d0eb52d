"""A sparse matrix plus terms of low rank: the form that keeps a Jacobian's memory linear in the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import STORAGE, Array, Matrix, Operand, Sparse
from cvxvi.memory import require_memory


class Jacobian:
    """The matrix M + Σ UₖVₖ. It is never changed once it is made.

    Attributes:
        factors: The pairs (Uₖ, Vₖ), whose products would fill in. A total that every entry reads gives one.
        product: If it is set, the Jacobian is known only through this product with a vector. M and the
            factors are then an approximation, which serves for scaling and preconditioning.
    """

    def __init__(
        self,
        matrix: Operand,
        factors: Sequence[tuple[Sparse, Sparse]] = (),
        product: Callable[[Array], Array] | None = None,
    ) -> None:
        self._operand = matrix
        self.factors = list(factors)
        self.product = product
        self.shape = matrix.shape[0], matrix.shape[1]

    @cached_property
    def matrix(self) -> Matrix:
        """M."""
        return mx.sparse(self._operand) if isinstance(self._operand, mx.Gather) else self._operand

    def __matmul__(self, other: Array) -> Array:
        """The product with a vector or, unless `product` is set, with a dense matrix."""
        if self.product is not None:
            return self.product(other)
        result = mx.matvec(self.matrix, other)
        for left, right in self.factors:
            result += left @ (right @ other)
        return result

    @cached_property
    def T(self) -> Jacobian:
        """The transpose of M + Σ UₖVₖ."""
        factors = [(mx.sparse(right.T), mx.sparse(left.T)) for left, right in self.factors]
        return Jacobian(mx.transposed(self.matrix), factors)

    def __abs__(self) -> Jacobian:
        """|M| + Σ |Uₖ||Vₖ|, which bounds the terms of a product before they cancel."""
        factors = [(abs(left), abs(right)) for left, right in self.factors]
        return Jacobian(mx.absolute(self.matrix), factors)

    def __add__(self, other: Jacobian) -> Jacobian:
        return Jacobian.total([self, other], self.shape)

    @staticmethod
    def total(parts: Sequence[Jacobian], shape: tuple[int, int]) -> Jacobian:
        """The sum of any number of Jacobians."""
        matrix = mx.total([part._operand for part in parts], shape)
        factors = [pair for part in parts for pair in part.factors]
        if all(part.product is None for part in parts):
            return Jacobian(matrix, factors)
        return Jacobian(matrix, factors, lambda vector: np.sum([part @ vector for part in parts], axis=0))

    def scaled(self, rows: Array | None = None, cols: Array | None = None) -> Jacobian:
        """diag(rows) (M + Σ UₖVₖ) diag(cols)."""
        factors = [(mx.scaled(left, rows), mx.scaled(right, cols=cols)) for left, right in self.factors]
        return Jacobian(mx.scaled(self._operand, rows, cols), factors)

    def premultiplied(self, left: Operand) -> Jacobian:
        """left @ (M + Σ UₖVₖ). The part of left @ M that would fill in becomes a new pair of factors."""
        right = self._operand
        factors = [(mx.sparse(mx.product(left, U)), V) for U, V in self.factors]
        is_dense_term = _dense_terms(left, right)
        if is_dense_term is None:
            return Jacobian(mx.product(left, right), factors)
        left = mx.sparse(left)
        right = mx.sparse(right)
        factors.append((left[:, is_dense_term], right[is_dense_term]))
        return Jacobian(mx.product(left[:, ~is_dense_term], right[~is_dense_term]), factors)

    def in_best_format(self) -> Jacobian:
        """The same Jacobian, with M dense or sparse as suits its density."""
        return Jacobian(mx.best_format(self._operand), self.factors, self.product)

    def dense(self) -> Array:
        """M + Σ UₖVₖ as one array. It may be M itself, so do not write to it."""
        if isinstance(self._operand, np.ndarray) and not self.factors:
            return self._operand
        height, width = self.shape
        copies = 3 if self.factors else 1  # a sum holds both of its terms and its result
        require_memory(
            copies * 8 * height * width,
            f"A dense Jacobian of {height} by {width}",
            "Make the model smaller, or write it so that each entry of F reads few variables or totals.",
        )
        result = mx.dense(self._operand)
        for left, right in self.factors:
            result = result + mx.dense(left @ right)
        return result

    def lifted(self) -> Sparse:
        """The sparse matrix [[M, U], [V, -I]], whose Schur complement is M + UV. No entry is stored twice."""
        matrix = mx.sparse(self.matrix)
        if self.factors:
            U = sp.hstack([left for left, _ in self.factors])
            V = sp.vstack([right for _, right in self.factors])
            matrix = mx.sparse(sp.block_array([[matrix, U], [V, -sp.eye_array(U.shape[1])]], format="csr"))
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    def diagonal(self) -> Array:
        result = np.array(self.matrix.diagonal())
        for left, right in self.factors:
            result += left.multiply(right.T).sum(axis=1)
        return result

    @cached_property
    def row_counts(self) -> Array:
        """The number of entries in each row, counted separately for M and for each term of rank one."""
        counts = mx.row_counts(self.matrix)
        for left, right in self.factors:
            counts += abs(left).sign() @ mx.row_counts(right)
        return counts

    @cached_property
    def column_counts(self) -> Array:
        """The number of entries in each column, counted in the same way."""
        counts = mx.column_counts(self.matrix)
        for left, right in self.factors:
            counts += mx.column_counts(left) @ abs(right).sign()
        return counts


def _dense_terms(left: Operand, right: Operand) -> Array | None:
    """Mark the k whose terms `left[:, k] right[k]` make the product fill in. None if it does not fill in."""
    size = left.shape[0] * right.shape[1]
    if size <= STORAGE.small_size or isinstance(right, mx.Gather):
        return None
    heights = mx.column_counts(left)
    widths = mx.row_counts(right)
    product_entries = min(size, heights @ widths)
    if product_entries <= max(STORAGE.small_size, STORAGE.fill_ratio * (heights.sum() + widths.sum())):
        return None
    # With half the ratio, the terms that are left unmarked are well short of filling in.
    return heights * widths > STORAGE.fill_ratio / 2 * (heights + widths)
