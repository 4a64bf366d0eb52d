"""Sets of players. A set is an integer, in which bit i says whether player i is a member."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Iterator

import cvxpy as cp
import numpy as np

from cvxvi.autodiff.matrices import Array

# For each entry of each variable, by columns, the set of players who can change it. The arrays hold Python
# integers, since there may be more than 64 players.
Controllers = dict[cp.Variable, Array]


def singletons(players: Array) -> Array:
    """For each player in the array, the set with that one member."""
    return np.left_shift(1, players.astype(object))


def union(sets: Iterable[int]) -> int:
    return functools.reduce(operator.or_, sets, 0)


def members(players: int) -> Iterator[int]:
    """The members of a set, in descending order."""
    while players:
        last = players.bit_length() - 1
        yield last
        players ^= 1 << last
