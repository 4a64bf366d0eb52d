"""Starts for a model that comes with none, or whose own start has failed.

The corner is the point within the bounds that is nearest to zero. The searches here move away from it, and
read only the signs of the KKT residual, so they do not depend on the model's units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.kkt.system import Point, System
from cvxvi.tolerances import UNDERFLOW


@dataclass(frozen=True)
class StartSettings:
    """The searches for a start.

    Attributes:
        decades: Distances from the corner range from 10 to the minus this to 10 to this, as usual units do.
        margin_factors: Two restarts lie at these multiples of the default start's distance from the corner.
        random_restarts: The number of random ones. The logarithms of their distances have unit variance.
        sign_steps: Rprop's steps: enough to grow from the least distance to the greatest, and then to settle.
        first_growth: The factor of a step's growth until the sign first changes.
        growth: The factor after that, and
        shrinkage: the factor at each change of sign. Both are Riedmiller and Braun's values.
    """

    decades: int = 15
    margin_factors: tuple[float, ...] = (0.1, 10.0)
    random_restarts: int = 4
    sign_steps: int = 250
    first_growth: float = 2.0
    growth: float = 1.2
    shrinkage: float = 0.5


SETTINGS = StartSettings()


def default(system: System) -> Point:
    """One unit inside the bounds, except for bounded entries whose F has underflowed there or is decreasing.

    A demand such as exp(-p) does both if prices are far below 1, and Newton steps would only follow its
    tail. Such an entry starts just before the first change of sign instead.
    """
    point = system.at(system.default_point())
    if system.is_affine or not point.is_finite:
        return point
    n = system.n
    K = system.linearize(point.w)
    has_underflowed = K.absolute @ abs(point.x) + abs(point.F) < UNDERFLOW
    is_bounded = np.isfinite(system.lower[:n]) | np.isfinite(system.upper[:n])
    is_misleading = is_bounded & (has_underflowed | (K.J.diagonal() < 0))
    if not is_misleading.any():
        return point
    found = _before_first_sign_change(system)
    x = np.where(is_misleading & np.isfinite(found), found, point.x)
    moved = system.at(np.concatenate([x, point.w[n:]]))
    return moved if moved.is_finite else point


def restarts(system: System, seed: int) -> Iterator[Point]:
    """Points within the bounds at which F is finite. The same seed gives the same ones."""
    n = system.n
    default_w = system.default_point()
    corner = _corner(system)
    found = _before_first_sign_change(system)
    near_root = np.where(np.isfinite(found), found, default_w[:n])
    candidates = [_follow_signs(system), near_root]

    margins = np.where(default_w[:n] == corner, 1.0, default_w[:n] - corner)
    candidates.extend(corner + factor * margins for factor in SETTINGS.margin_factors)

    rng = np.random.default_rng(seed)
    distances = np.where(near_root == corner, 1.0, near_root - corner)
    is_two_sided = (system.lower[:n] < corner) & (corner < system.upper[:n])
    for _ in range(SETTINGS.random_restarts):
        signs = np.where(is_two_sided, rng.choice([-1, 1], n), 1)
        candidates.append(corner + signs * distances * np.exp(rng.normal(size=n)))

    for x in candidates:
        point = system.at(np.clip(np.concatenate([x, default_w[n:]]), system.lower, system.upper))
        if point.is_finite:
            yield point


def _corner(system: System) -> Array:
    return np.clip(0.0, system.lower[: system.n], system.upper[: system.n])


def _before_first_sign_change(system: System) -> Array:
    """Move all of x away from the corner together, by half a decade at a time.

    Returns:
        For each entry, the last value at which its KKT residual still asks it to move on. NaN if the residual
        never asks that, or never stops.
    """
    n = system.n
    lower = system.lower[:n]
    upper = system.upper[:n]
    rest = system.default_point()[n:]
    corner = _corner(system)
    directions = np.where(corner == upper, -1.0, 1.0)
    last_short = np.full(n, np.nan)  # the last value that was short of a root
    found = np.full(n, np.nan)
    for distance in 10.0 ** np.arange(-SETTINGS.decades, SETTINGS.decades + 0.5, 0.5):
        x = np.clip(corner + directions * distance, lower, upper)
        slopes = directions * system.at(np.concatenate([x, rest])).kkt_residual[:n]
        found = np.where(np.isnan(found) & (slopes >= 0), last_short, found)
        last_short = np.where(slopes < 0, x, last_short)
    return found


def _follow_signs(system: System) -> Array:
    """Move each entry against the sign of its KKT residual, with a step of its own (Rprop).

    Where F tends to zero at infinity, Newton steps follow its tail, but its sign still points to the root.
    """
    n = system.n
    lower = system.lower[:n]
    upper = system.upper[:n]
    rest = system.default_point()[n:]
    x = _corner(system)
    directions = np.where(x == upper, -1.0, 1.0)
    steps = np.full(n, 10.0**-SETTINGS.decades)
    growth = np.full(n, SETTINGS.first_growth)
    for _ in range(SETTINGS.sign_steps):
        previous = x
        x = np.clip(x + directions * steps, lower, upper)
        slopes = directions * system.at(np.concatenate([x, rest])).kkt_residual[:n]
        reverses = ~(slopes < 0)  # also where F has underflowed or has no value
        is_blocked = (x == previous) & (x == np.where(directions > 0, upper, lower))
        growth[reverses] = SETTINGS.growth
        factors = np.where(is_blocked, 1.0, growth)
        factors[reverses] = SETTINGS.shrinkage
        steps = steps * factors
        directions = np.where(reverses, -directions, directions)
    return x
