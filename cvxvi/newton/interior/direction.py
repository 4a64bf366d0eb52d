"""The direction of one interior-point step. All its linear solves use one factorisation.

Given a target for g ∘ d and a centring parameter σ, Newton's equations are

    (K + E) Δw - Aᵀ Δd = -(1 - σ) infeasibility,
    Δg = A Δw,
    g ∘ d + (the linear terms in Δg and Δd) = target.

E is a diagonal that is zero unless a nonlinear F has a negative diagonal entry in its Jacobian. The last
equation gives d + Δd = duals_for(target) - H Δg, where H = d / g for bounds. That leaves

    (K + E + AᵀHA) Δw = Aᵀ duals_for(target) - r(w) + σ infeasibility.

So the infeasibility falls no faster than μ. Otherwise the multipliers would grow without bound where the
feasible set has no interior (Haeser, Hinder and Ye, 2021).
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.linalg.iterative import LinearMap
from cvxvi.newton.interior.cones import Pair, PairStep
from cvxvi.newton.interior.iterate import Iterate
from cvxvi.newton.interior.settings import SETTINGS


class Direction(NamedTuple):
    """A solution of Newton's equations.

    Attributes:
        w: Δw.
        steps: Δg and Δd, for each pair.
        max_length: The step length at which a gap or a dual would leave its cone.
        targets: The target for g ∘ d, for each pair.
        sigma: σ, for each coordinate.
    """

    w: Array
    steps: list[PairStep]
    max_length: float
    targets: list[Array]
    sigma: Array | float


def predictor_corrector(solve: LinearMap, iterate: Iterate) -> tuple[Direction, float]:
    """Mehrotra's direction (Nocedal and Wright, section 14.2), improved by Gondzio's correctors.

    Returns:
        The direction, and the step length that the predictor would have allowed.
    """
    pairs = iterate.pairs
    # The predictor aims at g ∘ d = 0, or as near to that as rounding allows.
    predictor = _newton(solve, iterate, [pair.cone.algebra.times_identity(pair.floor) for pair in pairs], 0.0)
    if not pairs:
        return predictor, 1.0

    # The less the predictor would lower μ, the more the step is centred.
    length = min(predictor.max_length, 1.0)
    predicted_mu = iterate.mean(
        pair.cone.algebra.dot(*_after(pair, step, length))
        for pair, step in zip(pairs, predictor.steps, strict=True)
    )
    ratio = np.where(iterate.mu > 0, predicted_mu / iterate.mu, 0.0)
    sigma = np.clip(ratio, 0.0, 1.0) ** SETTINGS.for_system(iterate.system).centring_exponent
    centres = [np.maximum((sigma * iterate.mu)[pair.cone.coordinates], pair.floor) for pair in pairs]

    # The corrector aims at σμe, less the second-order term Δg ∘ Δd that the predictor left out.
    weight = length if length < SETTINGS.short_predictor else 1.0
    targets = [
        pair.cone.algebra.times_identity(centre) - weight * pair.cone.algebra.times(step.g, step.d)
        for pair, step, centre in zip(pairs, predictor.steps, centres, strict=True)
    ]
    direction = _newton(solve, iterate, targets, sigma)
    if sum(len(pair.g) for pair in pairs) > SETTINGS.min_gaps_for_correctors:
        direction = _correct_centrality(solve, iterate, direction, centres)
    return direction, length


def _correct_centrality(
    solve: LinearMap, iterate: Iterate, direction: Direction, centres: list[Array]
) -> Direction:
    """Lengthen the step by moving the products that would block a longer one back towards σμ."""
    for _ in range(SETTINGS.for_system(iterate.system).max_correctors):
        if direction.max_length > SETTINGS.long_step:
            break
        length = min(direction.max_length + SETTINGS.aim_increment, 1.0)
        targets = []
        parts = zip(iterate.pairs, direction.steps, direction.targets, centres, strict=True)
        for pair, step, target, centre in parts:
            algebra = pair.cone.algebra
            products = algebra.times(*_after(pair, step, length))
            targets.append(target + algebra.map_eigenvalues(products, partial(_correction, centre)))
        corrected = _newton(solve, iterate, targets, direction.sigma)
        if not corrected.max_length > direction.max_length:
            break
        direction = corrected
    return direction


def _correction(centre: Array, products: Array) -> Array:
    """The change that brings the products within a factor β of σμ. None falls by more than βσμ."""
    largest = SETTINGS.beta * centre
    wanted = np.minimum(np.maximum(products, centre / SETTINGS.beta), largest)
    return np.maximum(wanted - products, -largest)


def _newton(solve: LinearMap, iterate: Iterate, targets: list[Array], sigma: Array | float) -> Direction:
    aims = list(zip(iterate.pairs, targets, strict=True))
    adjoint_duals = iterate.adjoint(pair.duals_for(target) for pair, target in aims)
    w_step = solve(adjoint_duals + sigma * iterate.infeasibility - iterate.point.kkt_residual)
    steps = [pair.step(w_step, target) for pair, target in aims]
    max_length = min((step.max_length for step in steps), default=np.inf)
    return Direction(w_step, steps, max_length, targets, sigma)


def _after(pair: Pair, step: PairStep, length: float) -> tuple[Array, Array]:
    return pair.g + length * step.g, pair.d + length * step.d
