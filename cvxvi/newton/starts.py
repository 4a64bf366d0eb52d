"""Starts for a model that comes with none, or whose own start has failed."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.terms import UNDERFLOW
from cvxvi.kkt.system import Point, System

_DISTANCES = 10.0 ** np.arange(-15, 15.5, 0.5)  # from the corner of the box: every half decade of usual units
_FACTORS = (0.1, 10.0)  # of the default margins, for a plain restart
_SCATTERED, _SCATTER = 4, 1.0  # random restarts, and the spread of the logarithms of their margins
_SIGN_STEPS = 250  # enough to grow from the least distance to the greatest, and then to settle
_FIRST_GROWTH, _GROWTH, _SHRINKAGE = 2.0, 1.2, 0.5  # of a step: before its first turn, after, and at a turn


def default(system: System) -> Point:
    """One unit inside the bounds, but for the coordinates whose F has died away there or slopes down.

    Demand that is steep in the user's unit of money does both, and Newton steps would only follow its tail.
    """
    point = system.at(system.default_point())
    if system.is_affine or not point.is_finite:
        return point
    n, K = system.n, system.linearize(point.w)
    slopes = K.J.diagonal()
    has_died = K.absolute.times(abs(point.x)) + abs(point.F) < UNDERFLOW
    is_bounded = np.isfinite(system.lower[:n]) | np.isfinite(system.upper[:n])
    if not (suspect := is_bounded & (has_died | (slopes < 0))).any():
        return point
    turns = first_turns(system)
    moved = system.at(np.concatenate([np.where(suspect & np.isfinite(turns), turns, point.x), point.w[n:]]))
    return moved if moved.is_finite else point


def first_turns(system: System) -> Array:
    """Move all of x out from the corner together. For each entry, the last place at which F still pushes it
    on.

    NaN where F never pushes, or never stops.
    """
    n, anchor = system.n, system.default_point()
    lower, upper = system.lower[:n], system.upper[:n]
    corner = np.clip(0.0, lower, upper)
    heading = np.where(corner == upper, -1.0, 1.0)
    last, turns, has_turned = np.full(n, np.nan), np.full(n, np.nan), np.zeros(n, dtype=bool)
    for distance in _DISTANCES:
        x = np.clip(corner + heading * distance, lower, upper)
        push = -heading * system.at(np.concatenate([x, anchor[n:]])).kkt_residual[:n]
        turns = np.where(~has_turned & (push <= 0), last, turns)
        has_turned |= np.isfinite(turns)
        last = np.where(push > 0, x, last)
    return turns


def by_signs(system: System) -> Array:
    """Follow the signs of F out from the corner, each entry with a step of its own (Riedmiller's Rprop).

    Where F fades, Newton steps chase its tail, but its sign still points home.
    """
    n, anchor = system.n, system.default_point()
    lower, upper = system.lower[:n], system.upper[:n]
    x, steps = np.clip(0.0, lower, upper), np.full(n, _DISTANCES[0])
    heading, growth = np.where(x == upper, -1.0, 1.0), np.full(n, _FIRST_GROWTH)
    for _ in range(_SIGN_STEPS):
        x, before = np.clip(x + heading * steps, lower, upper), x
        push = -heading * system.at(np.concatenate([x, anchor[n:]])).kkt_residual[:n]
        turns = ~(push > 0)  # also where F has underflowed, or has no value
        growth[turns] = _GROWTH
        is_held = (x == before) & (x == np.where(heading > 0, upper, lower))
        steps = steps * np.where(turns, _SHRINKAGE, np.where(is_held, 1.0, growth))
        heading = np.where(turns, -heading, heading)
    return x


def restarts(system: System, seed: int) -> Iterator[Point]:
    """Points of the box at which F is finite. The same seed gives the same ones."""
    n, anchor, rng = system.n, system.default_point(), np.random.default_rng(seed)
    turns = first_turns(system)
    centre = np.where(np.isfinite(turns), turns, anchor[:n])
    corner = np.clip(0.0, system.lower[:n], system.upper[:n])
    offsets = np.where(centre == corner, 1.0, centre - corner)
    starts = [
        by_signs(system),
        centre,
        *(corner + factor * (anchor[:n] - corner + (anchor[:n] == corner)) for factor in _FACTORS),
    ]
    for _ in range(_SCATTERED):
        signs = np.where((system.lower[:n] < corner) & (corner < system.upper[:n]), rng.choice([-1, 1], n), 1)
        starts.append(corner + signs * offsets * np.exp(_SCATTER * rng.normal(size=n)))
    for x in starts:
        point = system.at(np.clip(np.concatenate([x, anchor[n:]]), system.lower, system.upper))
        if point.is_finite:
            yield point
