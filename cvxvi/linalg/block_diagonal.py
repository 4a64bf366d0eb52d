"""LU factorisation of a sparse matrix that consists of independent dense blocks, such as a batch's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.linalg.factorisations import Pattern
from cvxvi.linalg.graphs import components
from cvxvi.linalg.iterative import LinearMap
from cvxvi.linalg.lu import lu


@dataclass(frozen=True)
class BlockSettings:
    # If the mean block is smaller than this, a Python call for each block costs more than it saves.
    min_entries: int = 1500
    # The blocks may hold this many times the matrix's entries.
    max_fill: float = 3.0


SETTINGS = BlockSettings()


class BlockLU:
    """LAPACK's dense LU, with row exchanges, on each connected component of the pattern."""

    def __init__(self, pattern: Pattern, labels: Array) -> None:
        sizes = np.bincount(labels)
        order = np.argsort(labels, kind="stable")
        self._indices = np.split(order, np.cumsum(sizes)[:-1])
        local = np.empty(pattern.size, dtype=np.intp)  # each coordinate's position in its block
        local[order] = np.arange(pattern.size) - (np.cumsum(sizes) - sizes)[labels[order]]
        ends = np.cumsum(sizes**2)
        row_starts = (ends - sizes**2)[labels] + local * sizes[labels]
        self._slots = row_starts[pattern.rows] + local[pattern.cols]
        self._storage = np.zeros(ends[-1])
        parts = np.split(self._storage, ends[:-1])
        self._blocks = [part.reshape(size, size) for part, size in zip(parts, sizes, strict=True)]

    @staticmethod
    def if_dense(pattern: Pattern) -> BlockLU | None:
        """None unless the components are large and nearly full."""
        if pattern.longest_row**2 < SETTINGS.min_entries:
            return None
        labels = components(pattern.size, [(pattern.rows, pattern.cols)])
        count = labels.max() + 1
        is_full = np.sum(np.bincount(labels) ** 2) <= SETTINGS.max_fill * len(pattern)
        return BlockLU(pattern, labels) if is_full and len(pattern) >= SETTINGS.min_entries * count else None

    def factor(self, values: Array, is_kept: Array) -> LinearMap:
        """Factor the rows and columns that are kept. The other entries of a solution are zero."""
        self._storage[self._slots] = values
        factors = []
        for indices, block in zip(self._indices, self._blocks, strict=True):
            kept = np.flatnonzero(is_kept[indices])
            matrix = block.copy() if len(kept) == len(block) else block[kept].take(kept, axis=1)
            factors.append((indices[kept], lu(matrix, overwrite=True)))

        def solve(rhs: Array) -> Array:
            solution = np.zeros(len(rhs))
            for indices, block_factors in factors:
                solution[indices] = block_factors.solve(rhs[indices])
            return solution

        return solve
