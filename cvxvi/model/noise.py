"""Constants that are zeros but for rounding, as 0.3 - 0.1 - 0.2 is, where they would leave C empty.

A search takes its units from the constants. Where noise is all that some rows have, a conflict of 1e-17
between them would be as large as any other. A small constant that does no such harm is taken at its word.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxvi.calculus import matrices as mx
from cvxvi.kkt.programs import Program
from cvxvi.model.rows import COMPUTED_ZERO, RowData


def reconciled(rows: RowData) -> RowData:
    """The rows, with those constants set to zero if the rows through the origin conflict with them."""
    count, n = rows.G.shape
    constants = np.concatenate([rows.h, rows.rhs])
    lengths = np.concatenate([abs(rows.G) @ np.ones(n), abs(rows.coef)])
    is_equality = np.concatenate([np.arange(count) < rows.equalities, rows.fixes])
    offsets = constants / lengths
    is_through_origin = abs(offsets) <= COMPUTED_ZERO
    excludes_origin = np.where(is_equality, offsets != 0, offsets < 0)
    if not (is_through_origin & excludes_origin).any() or not is_through_origin[:count].any():
        return rows
    normals = mx.sparse(mx.pile([rows.G, mx.Gather(rows.cols, rows.coef, n)], n))
    normals, unit = mx.scaled(normals, 1 / lengths), abs(offsets[is_through_origin & excludes_origin]).max()
    program = Program(n)
    for add, is_kind in (program.zero, is_equality), (program.nonneg, ~is_equality):
        add(-normals[is_through_origin & is_kind], offsets[is_through_origin & is_kind] / unit)
    if not program.solve().infeasible:
        return rows
    constants[is_through_origin] = 0.0
    return replace(rows, h=constants[:count], rhs=constants[count:])
