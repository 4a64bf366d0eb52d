"""Two changes to the arrays without which some solvable problems would have no KKT point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.programs import Program
from cvxvi.model.phi import Phi
from cvxvi.model.rows import RowData
from cvxvi.tolerances import COMPUTED_ZERO

# This is the tolerance for a linear program whose optimal value is 0 or 1.
_TOLERANCE = 1e-6
# A forcing row holds only with all its variables at bounds. Fixing them can make another row forcing, up to
# this many times.
_MAX_PASSES = 20


def without_rounding_conflicts(rows: RowData) -> RowData:
    """The rows, with constants such as 0.3 - 0.1 - 0.2 set to zero where they would leave C empty.

    The variables are scaled by the constants. If rounding errors are the only constants of a block of rows,
    a conflict of 1e-17 between them would count as much as any other.
    """
    count, n = rows.G.shape
    if not count:
        return rows
    constants = np.concatenate([rows.h, rows.rhs])
    norms = np.concatenate([mx.absolute(rows.G) @ np.ones(n), abs(rows.coef)])
    offsets = constants / norms
    is_through_origin = abs(offsets) <= COMPUTED_ZERO
    if not is_through_origin[:count].any():
        return rows
    is_equality = np.concatenate([np.arange(count) < rows.equalities, rows.fixes])
    excludes_origin = np.where(is_equality, offsets != 0, offsets < 0)
    if not (is_through_origin & excludes_origin).any():
        return rows
    near = np.flatnonzero(is_through_origin)
    normals = mx.sparse(mx.vstack([rows.G, mx.Gather(rows.cols, rows.coef, n)], n))[near]
    is_in_conflict = _is_in_conflict(mx.scaled(normals, 1 / norms[near]), offsets[near], is_equality[near])
    constants[near[is_in_conflict]] = 0.0
    return replace(rows, h=constants[:count], rhs=constants[count:])


def _is_in_conflict(normals: Sparse, offsets: Array, is_equality: Array) -> Array:
    """For each row of `normals @ x <= offsets`, whether no x meets all the rows of its block.

    A linear program maximises, for each block, the t <= 1 for which some x has normals @ x <= t offsets.
    If some t > 0 is feasible, then x / t meets the rows in full. So the maximum is 0 or 1.
    """
    count, n = normals.shape
    column_norms = abs(normals).T @ np.ones(count)  # Scaling by them removes the units of the variables.
    normals = mx.scaled(normals, cols=1 / np.where(column_norms > 0, column_norms, 1.0))
    blocks = Blocks.of(Jacobian(sp.csr_array((n, n))), normals, [])
    _, labels = np.unique(blocks.labels[n:], return_inverse=True)
    block_count = int(labels.max()) + 1
    largest = blocks.max(abs(offsets), slice(n, None))[n:]
    scaled_offsets = sp.csr_array((offsets / np.where(largest > 0, largest, 1.0), (np.arange(count), labels)))
    slacks = mx.sparse(sp.hstack([-normals, scaled_offsets]))

    program = Program(n + block_count)
    program.zero(slacks[is_equality], np.zeros(is_equality.sum()))
    program.nonneg(slacks[~is_equality], np.zeros((~is_equality).sum()))
    minus_t = mx.Gather(n + np.arange(block_count), -np.ones(block_count), n + block_count)
    program.nonneg(mx.sparse(minus_t), np.ones(block_count))
    answer = program.solve(q=np.concatenate([np.zeros(n), -np.ones(block_count)]), tolerance=_TOLERANCE)
    return answer.solved & (answer.x[n + labels] < 0.5)


def fixed_entries(phi: Phi, rows: RowData, lower: Array, upper: Array, interior: Array) -> Array | None:
    """The entries that C fixes where phi is finite but its gradient is not, as `x == 0` does under entropy.

    No multiplier balances an infinite gradient, so phi must take those entries as constants. Returns their
    values and NaN for the others, or None if there is none. The others are tested at `interior`.
    """
    if phi.domain is None or phi.gradient is None:
        return None
    lower, upper = _tighten_by_forcing_rows(rows, lower, upper)
    domain_lower, domain_upper = phi.domain.bounds(len(lower))
    is_on_boundary = (lower == upper) & ((lower == domain_lower) | (upper == domain_upper))
    if not is_on_boundary.any():
        return None
    x = np.where(is_on_boundary, lower, interior)
    is_fixed = is_on_boundary & ~np.isfinite(phi.gradient(x))
    if not is_fixed.any() or not np.isfinite(phi(x)):
        return None
    return np.where(is_fixed, x, np.nan)


def _tighten_by_forcing_rows(rows: RowData, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds, with the variables of each forcing row fixed.

    As in the presolve of linear programs, a·x <= b is forcing if the least a·x within the bounds equals b.
    """
    # An equality is two inequalities.
    G = mx.vstack([rows.G, -rows.G[: rows.equalities]], len(lower))
    h = np.concatenate([rows.h, -rows.h[: rows.equalities]])
    row_of, col_of, values = mx.triplets(G)
    row_of, col_of, values = (part[values != 0] for part in (row_of, col_of, values))
    lower = lower.copy()
    upper = upper.copy()
    for _ in range(_MAX_PASSES):
        minimiser = np.where(values > 0, lower[col_of], upper[col_of])
        is_forcing = np.bincount(row_of, values * minimiser, len(h)) == h
        is_forced = is_forcing[row_of] & (lower < upper)[col_of]
        if not is_forced.any():
            break
        lower[col_of[is_forced]] = minimiser[is_forced]
        upper[col_of[is_forced]] = minimiser[is_forced]
    return lower, upper
