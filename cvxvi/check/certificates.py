"""Farkas certificates, which decide the statuses `infeasible` and `unbounded`.

At a solution w, the KKT residual has ⟨r(w), d⟩ >= 0 for every direction d in which W is unbounded. So a
direction with ⟨r(w), d⟩ < 0 at every w of W proves that there is no solution. The entries of d are called
weights, since they weigh the conditions. If only constraints have weights, C is empty. Otherwise the weights
on x are a ray of C along which ⟨F, d⟩ plus the slope of phi stays negative.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.intervals import enclose
from cvxvi.autodiff.matrices import Array, Sparse
from cvxvi.check.cones import cone_errors
from cvxvi.check.term_sizes import tapes
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.system import System
from cvxvi.linalg.equilibration import ruiz
from cvxvi.tolerances import COMPUTED_ZERO, ROUNDING

# A sum that has to vanish may miss by this share of its terms, which leaves a digit for its own rounding.
_TOLERANCE = 10 * ROUNDING
_EQUILIBRATION_SWEEPS = 12  # each halves the logarithm of an imbalance


@dataclass
class Relaxation:
    """An affine map whose range contains the KKT residual at every point of W.

    Each r(w) equals `matrix @ v + offset` for some v between `lower` and `upper` and in `variable_cones`.
    v is w, followed by the value of each nonlinear term of F, which interval arithmetic has bounded.
    The weights of a certificate must lie between `weight_lower` and `weight_upper`, and in `weight_cones`.
    """

    matrix: Sparse
    offset: Array
    lower: Array
    upper: Array
    nonzero: Array  # the entries of v that never reach zero, such as exp(x)
    weight_lower: Array
    weight_upper: Array
    weight_cones: Sequence[ConeGroup]
    variable_cones: Sequence[ConeGroup]

    @staticmethod
    def of_constraints(system: System) -> Relaxation:
        """Only the conditions that put u in C and in phi's domain. Here v is u."""
        N = system.N
        weight_lower, weight_upper = _recession_bounds(system)
        weight_lower[:N] = 0.0
        weight_upper[:N] = 0.0
        matrix = mx.sparse(sp.vstack([sp.csr_array((N, N)), -mx.sparse(system.G.matrix)]))
        offset = np.pad(system.h, (N, 0))
        return Relaxation(
            matrix=_without_computed_zeros(matrix, offset),
            offset=offset,
            lower=system.lower[:N],
            upper=system.upper[:N],
            nonzero=np.zeros(N, dtype=bool),
            weight_lower=weight_lower,
            weight_upper=weight_upper,
            weight_cones=system.cones,
            variable_cones=(),
        )

    @staticmethod
    def of_conditions(system: System) -> Relaxation:
        """All the conditions. Raises `TooDense` if F's affine part cannot be written out."""
        n = system.n
        enclosures = [enclose(tape, system.lower[:n], system.upper[:n]) for tape in tapes(system)]
        J = sp.csr_array((system.N, system.N))
        offset = np.concatenate([system.p, system.h])
        for part in enclosures:
            J = J + mx.padded(part.linear, system.N, system.N)
            offset[:n] += part.constant
        G = mx.sparse(system.G.matrix)
        kappa = mx.sparse(mx.Gather.diagonal(system.kappa))
        stacked = sp.vstack([sp.hstack([J, mx.sparse(G.T)]), sp.hstack([-G, kappa])], format="csr")
        K = _without_computed_zeros(mx.sparse(stacked), offset)
        term_columns = [mx.padded(part.weights, system.size, part.weights.shape[1]) for part in enclosures]
        weight_lower, weight_upper = _recession_bounds(system)
        return Relaxation(
            matrix=mx.sparse(sp.hstack([K, *term_columns])),
            offset=offset,
            lower=np.concatenate([system.lower, *(part.ranges.low for part in enclosures)]),
            upper=np.concatenate([system.upper, *(part.ranges.high for part in enclosures)]),
            nonzero=np.concatenate(
                [np.zeros(system.size, bool), *(part.ranges.nonzero for part in enclosures)]
            ),
            weight_lower=weight_lower,
            weight_upper=weight_upper,
            weight_cones=system.cones,
            variable_cones=system.cones,
        )


def is_certificate(relaxation: Relaxation, weights: Array) -> bool:
    """Whether the weights are allowed, and ⟨weights, matrix @ v + offset⟩ is negative for every allowed v."""
    if not _is_recession_direction(relaxation, weights):
        return False
    coefficients = relaxation.matrix.T @ weights  # of v in the weighted sum
    terms = abs(relaxation.matrix).T @ abs(weights)

    # Over a cone, a linear function has the supremum 0 if its negative is in the dual cone, and ∞ if not.
    for cones in relaxation.variable_cones:
        if not _is_in_cone(cones, -coefficients[cones.index], terms[cones.index]):
            return False
        coefficients[cones.index] = 0.0

    # Over a box, the supremum is at a corner. Where that is infinite, the coefficient has to vanish.
    corner = np.where(coefficients > 0, relaxation.upper, relaxation.lower)
    is_significant = abs(coefficients) > _TOLERANCE * terms
    counts = (coefficients != 0) & (np.isfinite(corner) | is_significant)
    is_used = weights != 0
    offset = relaxation.offset[is_used]
    supremum = offset @ weights[is_used] + coefficients[counts] @ corner[counts]
    supremum_terms = abs(offset) @ abs(weights[is_used]) + terms[counts] @ abs(corner[counts])
    if supremum_terms == 0:
        # The supremum is exactly zero. It is not attained if it needs a term such as exp(x) to vanish.
        return bool(np.any(is_significant & relaxation.nonzero))
    return bool(supremum < -_TOLERANCE * supremum_terms)


def _is_recession_direction(relaxation: Relaxation, weights: Array) -> bool:
    is_in_box = (
        np.isfinite(weights) & (relaxation.weight_lower <= weights) & (weights <= relaxation.weight_upper)
    )
    return bool(is_in_box.all()) and all(
        _is_in_dual_cone(cones, weights[cones.index]) for cones in relaxation.weight_cones
    )


def _is_in_cone(cones: ConeGroup, points: Array, terms: Array) -> bool:
    errors = cone_errors(cones, np.zeros_like(points), points, cones.admissible_bound(terms))
    return bool(errors.max() <= _TOLERANCE)


def _is_in_dual_cone(cones: ConeGroup, points: Array) -> bool:
    errors = cone_errors(cones, points, np.zeros_like(points), cones.admissible_bound(np.ones(points.shape)))
    return bool(errors.max() <= _TOLERANCE)


def _recession_bounds(system: System) -> tuple[Array, Array]:
    """The lower and upper bounds of the directions in which W's box is unbounded."""
    return np.where(np.isinf(system.lower), -np.inf, 0.0), np.where(np.isinf(system.upper), np.inf, 0.0)


def _without_computed_zeros(matrix: Sparse, offset: Array) -> Sparse:
    """The matrix without the coefficients that are rounding noise, which no weights could cancel.

    After Ruiz's equilibration, such a coefficient is below `COMPUTED_ZERO`. Its term is also below that share
    of its row, when each variable has the size that the constants suggest.
    """
    rows, cols, values = mx.triplets(matrix)
    height, width = matrix.shape
    entries = abs(values)
    if not len(values) or not entries.min() < COMPUTED_ZERO * entries.max():
        return matrix
    row_factors, column_factors = ruiz(matrix, _EQUILIBRATION_SWEEPS)
    entries = entries * row_factors[rows] * column_factors[cols]
    constants = abs(offset) * row_factors
    variable_sizes = _largest_in_groups(entries * constants[rows], cols, width)
    terms = entries * variable_sizes[cols]
    row_sizes = np.maximum(constants, _largest_in_groups(terms, rows, height))
    is_kept = (entries > COMPUTED_ZERO) | (terms > COMPUTED_ZERO * row_sizes[rows])
    return sp.csr_array((values[is_kept], (rows[is_kept], cols[is_kept])), shape=matrix.shape)


def _largest_in_groups(numbers: Array, groups: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, numbers)
    return largest
