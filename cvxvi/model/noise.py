"""Constants that are zeros but for rounding, as 0.3 - 0.1 - 0.2 is, where they would leave C empty.

A search takes its units from the constants. Where noise is all that some rows have, a conflict of 1e-17
between them would be as large as any other. A small constant that does no such harm is taken at its word.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.programs import Program
from cvxvi.model.rows import COMPUTED_ZERO, RowData


def reconciled(rows: RowData) -> RowData:
    """The rows, with those constants set to zero in each block of rows through the origin that conflicts."""
    count, n = rows.G.shape
    constants = np.concatenate([rows.h, rows.rhs])
    lengths = np.concatenate([abs(rows.G) @ np.ones(n), abs(rows.coef)])
    is_equality = np.concatenate([np.arange(count) < rows.equalities, rows.fixes])
    offsets = constants / lengths
    is_through_origin = abs(offsets) <= COMPUTED_ZERO
    excludes_origin = np.where(is_equality, offsets != 0, offsets < 0)
    if not (is_through_origin & excludes_origin).any() or not is_through_origin[:count].any():
        return rows
    at = np.flatnonzero(is_through_origin)
    normals = mx.sparse(mx.vstack([rows.G, mx.Gather(rows.cols, rows.coef, n)], n))[at]
    constants[at[_is_in_conflict(mx.scaled(normals, 1 / lengths[at]), offsets[at], is_equality[at])]] = 0.0
    return replace(rows, h=constants[:count], rhs=constants[count:])


def _is_in_conflict(normals: Matrix, offsets: Array, is_equality: Array) -> Array:
    """For each row of `normals @ x <= offsets`, whether no x meets all the rows of its block.

    Each block keeps as large a share of its offsets as it can. If any share but zero can be met, a multiple
    of that x meets them in full, so the largest share is zero or one.
    """
    count, n = normals.shape
    heights = abs(normals).T @ np.ones(count)  # the variables' units must not decide
    normals = mx.scaled(normals, cols=1 / np.where(heights > 0, heights, 1.0))
    blocks = Blocks.of(Jacobian(sp.csr_array((n, n))), normals, [])
    _, labels = np.unique(blocks.labels[n:], return_inverse=True)
    units, shares = blocks.max(abs(offsets), slice(n, None))[n:], labels.max() + 1
    kept = sp.csr_array((offsets / np.where(units > 0, units, 1.0), (np.arange(count), labels)))
    slacks, program = mx.sparse(sp.hstack([-normals, kept])), Program(n + shares)
    program.zero(slacks[is_equality], np.zeros(is_equality.sum()))
    program.nonneg(slacks[~is_equality], np.zeros((~is_equality).sum()))
    program.nonneg(mx.Gather(n + np.arange(shares), -np.ones(shares), n + shares), np.ones(shares))
    answer = program.solve(q=np.concatenate([np.zeros(n), -np.ones(shares)]))
    return answer.solved & (answer.x[n + labels] < 0.5)
