"""Farkas certificates: weights on the optimality conditions whose sum is negative at every point.

With weights on the constraints alone, C is empty. Otherwise the weights on x are a ray of C along which F and
phi push without end, and there is no solution.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.intervals import enclose
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.check.cones import cone_errors
from cvxvi.check.term_sizes import ROUNDING, tapes
from cvxvi.kkt.cones import ConeGroup
from cvxvi.kkt.system import System

# Weights that have to cancel may miss by this share of their terms. It leaves a digit for the sum's rounding.
_CANCELS = 10 * ROUNDING
_NOISE = ROUNDING / 10  # a coefficient below this share of its row and column is a zero that was computed
_EQUILIBRATION_SWEEPS = 12  # each halves the logarithm of an imbalance


@dataclass
class Relaxation:
    """Each force that a point of W can have is `matrix @ v + offset` for some v in the box and the cones.

    v is w, and then a coordinate for each nonlinear term, bounded by the term's range. `nonzero` marks the
    terms that never vanish. The weight on condition i must lie between `least[i]` and `most[i]`.
    """

    matrix: Matrix
    offset: Array
    lower: Array
    upper: Array
    nonzero: Array
    least: Array
    most: Array
    cones: Sequence[ConeGroup]  # of the weights
    own_cones: Sequence[ConeGroup]  # of v

    @staticmethod
    def of_constraints(system: System) -> Relaxation:
        """The conditions that say that u lies in C and in phi's domain."""
        N, (least, most) = system.N, _recession(system)
        least[:N] = most[:N] = 0.0
        matrix = mx.sparse(sp.vstack([sp.csr_array((N, N)), -mx.sparse(system.G.matrix)]))
        offset, lower, upper = np.pad(system.h, (N, 0)), system.lower[:N], system.upper[:N]
        matrix = _without_noise(matrix, offset)
        return Relaxation(
            matrix, offset, lower, upper, np.zeros(N, dtype=bool), least, most, system.cones, ()
        )

    @staticmethod
    def of_conditions(system: System) -> Relaxation:
        """All the conditions. Raises `TooDense` if F's affine part cannot be written out."""
        n, size, G = system.n, system.size, mx.sparse(system.G.matrix)
        parts = [enclose(tape, system.lower[:n], system.upper[:n]) for tape in tapes(system)]
        J = mx.padded(sum((part.linear for part in parts), sp.csr_array((n, n))), system.N, system.N)
        K = sp.block_array(
            [[J, G.T], [-G, mx.sparse(mx.Gather(np.arange(len(system.h)), system.kappa, len(system.h)))]]
        )
        offset = np.concatenate([system.p, system.h])
        offset[:n] += sum(part.constant for part in parts)
        weights = [mx.padded(part.weights, size, part.weights.shape[1]) for part in parts]
        matrix = mx.sparse(sp.hstack([_without_noise(mx.sparse(K), offset), *weights]))
        lower, upper, nonzero = (
            np.concatenate([own, *(part.ranges[end] for part in parts)])
            for end, own in enumerate([system.lower, system.upper, np.zeros(size, dtype=bool)])
        )
        return Relaxation(
            matrix, offset, lower, upper, nonzero, *_recession(system), system.cones, system.cones
        )


def is_certificate(relaxation: Relaxation, weights: Array) -> bool:
    """Whether the weighted sum of the forces is negative everywhere, which at a solution it cannot be."""
    r = relaxation
    if not (np.isfinite(weights).all() and np.all((r.least <= weights) & (weights <= r.most))):
        return False
    for cones in r.cones:
        own = weights[cones.index]
        if cone_errors(cones, own, 0 * own, cones.admissible_bound(np.ones(own.shape))).max() > _CANCELS:
            return False
    slopes, terms = r.matrix.T @ weights, abs(r.matrix).T @ abs(weights)
    for cones in r.own_cones:
        at = cones.index
        if (
            cone_errors(cones, 0 * slopes[at], -slopes[at], cones.admissible_bound(terms[at])).max()
            > _CANCELS
        ):
            return False
        slopes[at] = 0.0
    ends = np.where(slopes > 0, r.upper, r.lower)
    counts = (slopes != 0) & (np.isfinite(ends) | (abs(slopes) > _CANCELS * terms))
    used = weights != 0
    highest = r.offset[used] @ weights[used] + slopes[counts] @ ends[counts]
    size = abs(r.offset[used]) @ abs(weights[used]) + terms[counts] @ abs(ends[counts])
    if size == 0:  # then a term that only tends to zero, such as exp(-x), may keep the sum below it
        return bool(np.any(counts & r.nonzero & (abs(slopes) > _CANCELS * terms)))
    return bool(highest < -_CANCELS * size)


def _recession(system: System) -> tuple[Array, Array]:
    """The bounds of the directions in which W is unbounded."""
    return np.where(np.isinf(system.lower), -np.inf, 0.0), np.where(np.isinf(system.upper), np.inf, 0.0)


def _without_noise(matrix: Matrix, offset: Array) -> Matrix:
    """Drop the coefficients that are rounding noise in any units, at any size that the constants suggest."""
    rows, cols, values = mx.triplets(matrix)
    (height, width), balanced, constants = matrix.shape, abs(values), abs(offset)

    def largest(at: Array, numbers: Array, count: int) -> Array:
        result = np.zeros(count)
        np.maximum.at(result, at, numbers)
        return result

    if not len(values) or not balanced.min() < _NOISE * balanced.max():
        return matrix
    for _ in range(_EQUILIBRATION_SWEEPS):
        down, across = (
            np.sqrt(largest(at, balanced, count)) for at, count in ((rows, height), (cols, width))
        )
        balanced = np.where(balanced > 0, balanced / (down[rows] * across[cols]), 0.0)
        constants = constants / np.where(down > 0, down, 1.0)
    sizes = largest(cols, balanced * constants[rows], width)  # of each variable
    gauges = np.maximum(constants, largest(rows, balanced * sizes[cols], height))  # of each row
    keep = (balanced > _NOISE) | (balanced * sizes[cols] > _NOISE * gauges[rows])
    return sp.csr_array((values[keep], (rows[keep], cols[keep])), shape=matrix.shape)
