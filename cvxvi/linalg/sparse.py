"""Factors a sequence of sparse matrices of much the same pattern, by the method that suits their structure.

A matrix whose symmetric part is positive definite can be factored in any symmetric order without pivoting, so
the order is chosen for fill alone, once for each pattern. SuperLU's default, a column order with partial
pivoting, fills in far more.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array
from cvxvi.errors import TooLarge
from cvxvi.linalg.block_diagonal import BlockLU
from cvxvi.linalg.factorisations import LDL, BandLU, OrderedLU, Pattern
from cvxvi.linalg.iterative import LinearMap
from cvxvi.linalg.lu import lu
from cvxvi.linalg.ordering import fill_reducing_order


@dataclass(frozen=True)
class SparseSettings:
    """The choice of factorisation.

    Attributes:
        max_ldl_column: On longer columns, SuperLU's supernodes outweigh its double work.
        max_pattern_growth: An order is kept until the matrix has this many times the entries.
    """

    max_ldl_column: int = 200
    max_pattern_growth: float = 1.2


SETTINGS = SparseSettings()


class SparseSolver:
    """Dense blocks and narrow bands go to LAPACK, a symmetric matrix to QDLDL, and any other to SuperLU."""

    def __init__(self) -> None:
        self._matrix: Jacobian | None = None
        self._pattern: Pattern | None = None
        self._values = np.zeros(0)
        self._special: BlockLU | BandLU | LDL | None = None
        self._general: OrderedLU | None = None
        # The number of entries in the pattern for which the order was chosen.
        self._ordered_entries = 0
        # The number of entries in SuperLU's last factors.
        self.entries = 0

    def factor(self, matrix: Jacobian, primal_count: int, scaling: Array, diagonal: Array) -> LinearMap:
        """Factor S @ matrix @ S + diag(diagonal), where S = diag(scaling), on the coordinates where S > 0.

        The multipliers follow the first `primal_count` coordinates. Unless `uses_lapack`, rows are not
        exchanged, so the caller must check that the factors are stable.
        """
        if not scaling.any():
            return np.zeros_like
        pattern = self._load(matrix, primal_count)
        size = len(scaling)
        scaling = _extended(scaling, pattern.size, 1.0)
        is_kept = scaling > 0
        values = scaling[pattern.rows]
        values *= self._values
        values *= scaling[pattern.cols]
        values[pattern.diagonal] += np.where(is_kept, _extended(diagonal, pattern.size, 0.0), 1.0)
        try:
            solve = self._factor_special(values, is_kept) or self._factor_general(pattern, values, is_kept)
        except MemoryError as error:  # the libraries do not tell the size of the factors beforehand
            raise TooLarge(
                f"The sparse factors of a Newton system of order {size} do not fit in memory. "
                "Make the model smaller, or pass accelerate=False to solve it without Newton steps."
            ) from error
        return lambda rhs: solve(_extended(rhs, pattern.size, 0.0) * is_kept)[:size]

    @property
    def uses_lapack(self) -> bool:
        """Whether the last factors were those of a band or of blocks, which exchange rows and are stable."""
        return isinstance(self._special, BandLU | BlockLU)

    def _factor_special(self, values: Array, is_kept: Array) -> LinearMap | None:
        special = self._special
        if special is None:
            return None
        if isinstance(special, BlockLU):
            return special.factor(values, is_kept)
        solve = special.factor(values)
        if solve is None or (isinstance(special, LDL) and special.column_length > SETTINGS.max_ldl_column):
            self._special = None
        return solve

    def _factor_general(self, pattern: Pattern, values: Array, is_kept: Array) -> LinearMap:
        values[pattern.diagonal[~is_kept]] = 0.0
        if self._general is None:
            self._general = OrderedLU(pattern, fill_reducing_order(pattern.graph()))
            self._ordered_entries = len(pattern)
        elif self._general.pattern is not pattern:
            self._general = OrderedLU(pattern, self._general.order)
        solve, self.entries = self._general.factor(values, is_kept)
        return solve

    def _has_order_for(self, pattern: Pattern) -> bool:
        if self._general is None or self._general.pattern.size != pattern.size:
            return False
        return len(pattern) <= SETTINGS.max_pattern_growth * self._ordered_entries

    def _load(self, matrix: Jacobian, primal_count: int) -> Pattern:
        """Store the values of the lifted matrix, and choose the factorisation again if its pattern is new."""
        if matrix is self._matrix and self._pattern is not None:
            return self._pattern
        self._matrix = matrix
        lifted = matrix.lifted()
        if self._pattern is None or not self._pattern.matches(lifted):
            self._pattern = Pattern(lifted)
            if not self._has_order_for(self._pattern):
                self._general = None
                self.entries = 0
                last_band = self._special if isinstance(self._special, BandLU) else None
                self._special = BlockLU.if_dense(self._pattern) or BandLU.if_narrow(self._pattern, last_band)
                if self._special is None and not matrix.factors:
                    self._special = LDL(self._pattern, primal_count)
        self._values = _extended(lifted.data, len(self._pattern), 0.0)
        if isinstance(self._special, LDL) and not self._special.is_symmetric(self._values):
            self._special = None
        return self._pattern


def factor_with_pivoting(matrix: Jacobian, scaling: Array, diagonal: Array) -> LinearMap:
    """Factor the same matrix as `SparseSolver.factor` with row exchanges, which is stable for any entries."""
    lifted = matrix.lifted()
    free = np.flatnonzero(scaling > 0)
    scaling = _extended(scaling, lifted.shape[0], 1.0)
    diagonal = _extended(diagonal, lifted.shape[0], 0.0)
    kept = np.flatnonzero(scaling > 0)
    shifted = mx.sparse(mx.scaled(lifted, scaling, scaling) + sp.diags_array(diagonal))
    factors = lu(shifted[kept][:, kept])

    def solve(rhs: Array) -> Array:
        solution = np.zeros(len(rhs))
        solution[free] = factors.solve(rhs[free])
        return solution

    return solve


def _extended(vector: Array, size: int, value: float) -> Array:
    """The vector, followed by copies of the value up to this size."""
    return vector if len(vector) == size else np.concatenate([vector, np.full(size - len(vector), value)])
