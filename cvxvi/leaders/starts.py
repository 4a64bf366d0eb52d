"""The starts of the leader's search. A start is a vector v = (w, p), with NaN where nothing is guessed."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from cvxvi.adapter.text import show
from cvxvi.adapter.values import leaf_value
from cvxvi.autodiff.matrices import Array
from cvxvi.driver.guess import read_guess
from cvxvi.errors import ModelError
from cvxvi.leaders.mpec import Mpec
from cvxvi.leaders.point import LeaderPoint
from cvxvi.leaders.settings import SETTINGS
from cvxvi.model.layout import checked


def read_starts(mpec: Mpec, starts: object) -> tuple[list[Array], int]:
    """The starts that the user gave, the Parameters' own values first, and how many more to make."""
    layout = mpec.compiled.layout
    own = {variable: leaf_value(variable) for variable in layout.variables}
    own = {parameter: value for parameter, value in own.items() if value is not None}
    if starts is None:
        starts = SETTINGS.small_starts if mpec.size <= SETTINGS.small_size else SETTINGS.large_starts
    if isinstance(starts, numbers.Integral) and not isinstance(starts, bool) and int(starts) >= 1:
        return [_start_at(mpec, own)], int(starts) - 1
    listed = [starts] if isinstance(starts, Mapping) else starts
    if isinstance(listed, Iterable) and not isinstance(listed, str):
        given = [_start_at(mpec, own | _as_mapping(mpec, values)) for values in listed]
        if given:
            return ([_start_at(mpec, own), *given] if own else given), 0
    raise ValueError(
        f"starts must be a whole number, 1 or more, or a list of {{parameter: value}}, but is {starts!r}."
    )


def _as_mapping(mpec: Mpec, values: object) -> dict:
    if isinstance(values, Mapping):
        return dict(values)
    subvectors = mpec.compiled.layout.subvectors
    if len(subvectors) > 1:
        raise ModelError("Each start must be {parameter: value}, since the leader has several Parameters.")
    return {subvectors[0].variable: values}


def _start_at(mpec: Mpec, values: dict) -> Array:
    """These values of the Parameters, moved into their bounds, and the variables' present values."""
    layout = mpec.compiled.layout
    p = mpec.origin[mpec.pairs :].copy()
    for parameter, value in values.items():
        if parameter not in layout:
            raise ModelError(f"A start names {show(parameter)}, which is not one of the leader's Parameters.")
        p[layout[parameter].span] = layout[parameter].pack(checked(parameter, value, "The start"))
    x = read_guess(mpec.compiled.model.layout, [], None, warm_start=True, last=None).x
    v = np.concatenate([x, np.full(mpec.pairs - len(x), np.nan), p])
    return np.clip(v, mpec.lower, mpec.upper)


def random_starts(centre: LeaderPoint, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """A Latin hypercube sample. Starts fill the bounds and a box around the centre by turns.

    The box serves where the bounds are absent, or far wider than the region that matters.
    """
    mpec = centre.mpec
    strata = rng.permuted(np.tile(np.arange(count), (mpec.size, 1)), axis=1).T
    for number, stratum in enumerate(strata):
        half_width = SETTINGS.start_spread * centre.columns
        lower = np.maximum(mpec.lower, centre.v - half_width)
        upper = np.minimum(mpec.upper, centre.v + half_width)
        if number % 2 == 0:
            is_bounded = np.isfinite(mpec.upper - mpec.lower)
            lower = np.where(is_bounded, mpec.lower, lower)
            upper = np.where(is_bounded, mpec.upper, upper)
        yield lower + (upper - lower) * (stratum + rng.random(mpec.size)) / count
