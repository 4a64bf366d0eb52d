"""A diagonal scaling of the KKT system, so that no search depends on the user's units.

A change of units multiplies a coordinate by some factor, and divides its KKT residual by the same factor. A
change in the units of F and phi multiplies every product of the two. So a scaling has a column scale for each
coordinate and, for each block of the model, one objective scale: the common value of column scale times row
scale. The column scales equilibrate |K|, as in Sinkhorn and Knopp's method. Each row's target sum is in
proportion to its number of entries, so that an equilibration always exists.

The status check does not use these scales.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.blocks import Blocks
from cvxvi.kkt.system import Linearization, Point, System


@dataclass(frozen=True)
class ScalingSettings:
    """A sweep updates every column scale once."""

    # The range of a column or row scale, whose square must not overflow or underflow.
    min_scale: float = 1e-140
    max_scale: float = 1e140
    # The sweeps from the data. Long chains of rows converge slowly, and a coarse scaling is enough.
    max_data_sweeps: int = 60
    # They end when no logarithm of a scale changes by more than this.
    data_tolerance: float = 0.15
    # The first few also balance the variables against the multipliers, which ordinary sweeps do slowly.
    opening_sweeps: int = 3
    # The later ones have momentum, which carries a correction along a chain of rows about twice as fast.
    momentum: float = 0.5
    # A constant with a smaller share of its row may be rounding error, and is ignored.
    negligible_constant: float = 1e-10
    # The sweeps at a point start from a nearby scaling. They end when no scale changes by `point_tolerance`.
    max_point_sweeps: int = 12
    point_tolerance: float = 2.0
    # For a nonlinear F, a scaled move of `probe_length` may change the scaled residual by `max_probe_change`.
    probe_length: float = 1e-3
    max_probe_change: float = 0.3
    # Until it does, the scales are multiplied by `shrink_factor`. The limit covers any usual units.
    shrink_factor: float = 0.01
    max_shrinks: int = 40


SETTINGS = ScalingSettings()


@dataclass
class Scale:
    """The scaled variables are w / columns, and the scaled KKT residual is r / rows.

    Attributes:
        columns: The typical size of each coordinate.
        objective: For each coordinate, columns times rows. It is constant on a block, except in `local`.
    """

    columns: Array
    objective: Array
    blocks: Blocks

    @cached_property
    def rows(self) -> Array:
        """The typical size of each entry of the KKT residual."""
        return self.objective / self.columns

    @cached_property
    def metric(self) -> Array:
        """The diagonal matrix M = rows / columns. It is the identity in scaled variables."""
        return self.rows / self.columns

    def admissible(self, system: System) -> Scale:
        """The nearest scaling that maps each cone onto itself."""
        if not system.cones:
            return self
        columns = self.columns.copy()
        for cones in system.cones:
            columns[cones.index] = np.exp(cones.admissible_logs(np.log(columns[cones.index])))
        return replace(self, columns=columns)

    def with_objective(self, objective: Array) -> Scale:
        """The same metric with another objective scale."""
        return Scale(self.columns * np.sqrt(objective / self.objective), objective, self.blocks)

    def uniform(self) -> Scale:
        """The same metric with one objective scale for all blocks, as a convex program needs."""
        return self.with_objective(np.median(self.objective))


def from_data(system: System, point: Point) -> Scale:
    """The scaling that the data suggest, given any point at all."""
    K = system.linearize(point.w)
    scale = _equilibrate_data(system, K, point)
    # Inactive rows may suggest scales far beyond those that any violated condition calls for.
    extent = np.maximum(abs(point.w / scale.columns), _violation(system, point, scale) / scale.rows)
    scale = _equilibrate_at(K, point, scale, scale.objective * scale.blocks.max(extent) ** 2)
    return scale if system.is_affine else _shrink_to_secants(system, point, scale)


def from_constraints(system: System) -> Scale:
    """The scaling that the constraints alone suggest, for use before F can be evaluated."""
    bare = system.constraints_only()
    return from_data(bare, bare.at(np.clip(0.0, system.lower, system.upper))).admissible(system)


def from_point(
    system: System, point: Point, guess: Scale, K: Linearization | None = None, least: Array | float = 0.0
) -> Scale:
    """The scaling of the point itself, enlarged to hold the move that its violated conditions call for.

    Its objective scale is no less than `least`.
    """
    K = K or system.linearize(point.w)
    magnitudes = abs(point.w)
    products = magnitudes * (K.symmetric_abs_matvec(magnitudes) / K.counts + abs(point.kkt_residual))
    violation = np.minimum(_violation(system, point, guess) / guess.rows, 1.0)
    objective = np.maximum(np.maximum(products, least), guess.objective * violation**2)
    return _equilibrate_at(K, point, guess, guess.blocks.max(objective))


def local(system: System, point: Point, fallback: Scale) -> Scale:
    """Scale each condition by its own terms, and each coordinate by the conditions that read it.

    No objective scale is shared. So this resolves prices that span many orders of magnitude, and does not
    depend on which equation is paired with which variable. Cones, and whatever has no terms, keep `fallback`.
    """
    K = system.linearize(point.w)
    magnitudes = abs(point.w)
    terms = K.abs_matvec(magnitudes) + abs(point.kkt_residual)
    # This move in one coordinate changes the conditions, in all, by the size of their terms.
    moves = 1 / K.abs_rmatvec(np.where(terms > 0, 1 / terms, 0.0))
    columns = _in_range(np.maximum(magnitudes, np.where(moves < np.inf, moves, fallback.columns)))
    rows = np.where(terms > 0, terms, K.abs_matvec(columns))
    rows = _in_range(np.where(rows > 0, rows, fallback.rows))
    return Scale(
        np.where(system.in_cones, fallback.columns, columns),
        np.where(system.in_cones, fallback.objective, columns * rows),
        fallback.blocks,
    )


def natural_residual(system: System, point: Point, scale: Scale) -> Array:
    """The natural map w - Π(w - M⁻¹r), in scaled variables. The scaling must be admissible."""
    move = point.kkt_residual / scale.metric
    residual = np.clip(move, point.w - system.upper, point.w - system.lower)  # exact however large w is
    if system.cones:
        on_cones = point.w - system.project(point.w - move, scale.columns)
        residual = np.where(system.in_cones, on_cones, residual)
    return residual / scale.columns


def residual_norm(system: System, point: Point, scale: Scale) -> float:
    """The largest entry of the natural residual."""
    return float(abs(natural_residual(system, point, scale)).max())


def _equilibrate_data(system: System, K: Linearization, point: Point) -> Scale:
    """Equilibrate |K|, bordered by one more column that stands for the constants of the conditions.

    With c the column scales, the aim is cᵢ (|K| c + constants)ᵢ = objective × (the entries in row i). A
    constant counts as many entries as the rest of its row.
    """
    counts = K.counts
    blocks = K.blocks
    total_counts = blocks.sum(counts)
    constants = counts * abs(point.kkt_residual) + K.symmetric_abs_matvec(abs(point.w))
    constant_counts = np.where(constants > 0, counts, 0.0)
    columns = np.ones(system.size)
    log_step = np.zeros(system.size)
    for sweep in range(SETTINGS.max_data_sweeps):
        if sweep < SETTINGS.opening_sweeps and system.size > system.N:
            columns = columns / _means_by_side(system, blocks, columns * constants, constant_counts)

        # Multiply each block's columns by the factor that makes its mean entry equal its mean constant.
        row_sums = K.symmetric_abs_matvec(columns)
        mean_entry = blocks.sum(columns * row_sums) / total_counts
        mean_constant = np.nan_to_num(blocks.sum(columns * constants) / blocks.sum(constant_counts))
        factor = np.where((mean_entry > 0) & (mean_constant > 0), mean_constant / mean_entry, 1.0)
        columns = columns * factor
        objective = factor * np.where(mean_constant > 0, mean_constant, mean_entry)
        objective[objective == 0] = 1.0

        # Move each column scale half-way, in logarithms, to the value that would meet its row's target.
        totals = columns * (factor * row_sums + constants)
        if sweep >= SETTINGS.opening_sweeps - 1:
            constant_counts = np.where(columns * constants > SETTINGS.negligible_constant * totals, counts, 0)
        targets = objective * (np.where(row_sums > 0, counts, 0.0) + constant_counts)
        momentum = SETTINGS.momentum * log_step if sweep > SETTINGS.opening_sweeps else 0.0
        log_step = np.nan_to_num(np.where(totals > 0, np.log(targets / totals), 0.0) / 2) + momentum
        columns = _in_range(columns * np.exp(log_step))
        if sweep > 0 and abs(log_step).max() < SETTINGS.data_tolerance:
            break
    is_usable = _is_usable(objective)
    return Scale(np.where(is_usable, columns, 1.0), np.where(is_usable, objective, 1.0), blocks)


def _means_by_side(system: System, blocks: Blocks, values: Array, counts: Array) -> Array:
    """For a variable, the mean over its block's variables, and likewise for a multiplier.

    It is 1 in a block where either mean is zero.
    """
    is_primal = np.arange(system.size) < system.N
    primal = blocks.sum(values * is_primal) / blocks.sum(counts * is_primal)
    dual = blocks.sum(values * ~is_primal) / blocks.sum(counts * ~is_primal)
    return np.where((primal > 0) & (dual > 0), np.where(is_primal, primal, dual), 1.0)


def _equilibrate_at(K: Linearization, point: Point, guess: Scale, objective: Array) -> Scale:
    """Column scales, no smaller than |w|, for this objective scale. A block with none keeps the guess's."""
    objective = np.where(_is_usable(objective), objective, guess.objective)
    least = np.maximum(abs(point.w), SETTINGS.min_scale)
    residual = abs(point.kkt_residual)
    columns = np.maximum(guess.with_objective(objective).columns, least)
    for _ in range(SETTINGS.max_point_sweeps):
        # Solve c (a c + |r|) = objective for c, where a c is the mean entry of the row of |K| diag(columns).
        # That supposes that the row's other columns change by the same factor.
        a = K.symmetric_abs_matvec(columns) / K.counts / columns
        root = 2 * objective / (residual + np.hypot(residual, 2 * np.sqrt(objective * a)))
        updated = np.clip(np.where(np.isfinite(root), root, columns), least, SETTINGS.max_scale)
        ratios = updated / columns
        columns = updated
        if max(ratios.max(), 1 / ratios.min()) < SETTINGS.point_tolerance:
            break
    return Scale(columns, objective, guess.blocks)


def _shrink_to_secants(system: System, point: Point, scale: Scale) -> Scale:
    """Where F is flat at the point, its Jacobian suggests scales that are far too large. Secants do not."""
    blocks = scale.blocks
    probe = -SETTINGS.probe_length * np.sign(point.kkt_residual) * scale.columns
    probe[system.n :] = 0.0
    allowed = SETTINGS.max_probe_change * np.maximum(blocks.max(abs(point.kkt_residual / scale.rows)), 1.0)
    factors = np.ones(system.size)
    for _ in range(SETTINGS.max_shrinks):
        trial = system.at(np.clip(point.w + factors * probe, system.lower, system.upper))
        change = np.nan_to_num(abs(trial.kkt_residual - point.kkt_residual) / scale.rows, nan=np.inf)
        is_too_far = blocks.max(change) >= allowed
        if not is_too_far.any():
            break
        factors[is_too_far] *= SETTINGS.shrink_factor
    columns = np.maximum(factors * scale.columns, np.minimum(abs(point.w), scale.columns))
    columns[system.N :] = scale.columns[system.N :]
    return Scale(columns, factors * scale.objective, blocks)


def _violation(system: System, point: Point, scale: Scale) -> Array:
    """The absolute KKT residual, less the part that an active bound or a cone accounts for."""
    scale = scale.admissible(system)
    violation = np.where(system.active_bounds(point), 0.0, abs(point.kkt_residual))
    for cones in system.cones:
        rows = scale.rows[cones.index]
        projection = cones.scaled(scale.columns).project_dual(-point.kkt_residual[cones.index] / rows)
        violation[cones.index] = abs(projection) * rows
    return violation


def _in_range(scales: Array) -> Array:
    return np.clip(scales, SETTINGS.min_scale, SETTINGS.max_scale)


def _is_usable(objective: Array) -> Array:
    return (objective > SETTINGS.min_scale**2) & (objective < SETTINGS.max_scale**2)
