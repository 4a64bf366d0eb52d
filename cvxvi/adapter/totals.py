"""Finds the totals that many sums share.

CVXPY flattens `total + x` into one sum of all the total's terms and x. So n players who each write that hold
n² terms between them, and nothing shows that they share a total. This module restores the total as one node.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.wraps import Wrap

from cvxvi.adapter.rewriting import Rewriter, replaceable_children, with_children
from cvxvi.adapter.tree import Node


@dataclass(frozen=True)
class TotalSettings:
    """Which sums are regrouped.

    Attributes:
        short_sum: A sum of at most so many terms is cheap to repeat, and is left as it was written.
        max_other_terms: A sum that has more terms than this beside the total is taken as built apart.
    """

    short_sum: int = 32
    max_other_terms: int = 8


SETTINGS = TotalSettings()


class Total(Wrap):
    """A sum that stays one term of the sums that hold it."""

    def name(self) -> str:
        return f"({self.args[0].name()})"


def with_shared_totals(roots: list[cp.Expression]) -> list[cp.Expression]:
    """The same expressions, with one node for each long run of terms that their sums have in common."""
    finder = _TotalFinder()

    def below(node: Node) -> list[Any]:
        if type(node) is Total:
            return []
        if type(node) is AddExpression and len(node.args) > SETTINGS.short_sum:
            return finder.regroup(node.args)
        return replaceable_children(node)

    return Rewriter(with_children, below=below).each(roots)


class _TotalFinder:
    """Compares each sum with the last one that held its middle term and was not regrouped."""

    def __init__(self) -> None:
        self._sum_holding: dict[int, np.ndarray] = {}  # From a term's id to the ids of all terms of its sum.
        self._totals: dict[bytes, Total] = {}

    def regroup(self, terms: list[cp.Expression]) -> list[cp.Expression]:
        """The terms, with a `Total` in place of the run that they share with an earlier sum."""
        ids = np.fromiter(map(id, terms), np.uint64, len(terms))
        middle = len(terms) // 2
        earlier = self._sum_holding.get(id(terms[middle]))
        if earlier is not None:
            position = int(np.argmax(earlier == ids[middle]))
            start = middle - _common_prefix_length(ids[:middle][::-1], earlier[:position][::-1])
            stop = middle + _common_prefix_length(ids[middle:], earlier[position:])
            if len(terms) - (stop - start) <= SETTINGS.max_other_terms:
                key = ids[start:stop].tobytes()
                if key not in self._totals:
                    self._totals[key] = Total(AddExpression(terms[start:stop]))
                return [*terms[:start], self._totals[key], *terms[stop:]]
        self._sum_holding.update(dict.fromkeys(map(id, terms), ids))
        return terms


def _common_prefix_length(first: np.ndarray, second: np.ndarray) -> int:
    length = min(len(first), len(second))
    return int(np.argmin(np.append(first[:length] == second[:length], False)))
