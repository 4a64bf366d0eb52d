"""Totals that many sums share.

CVXPY flattens `total + x` into one sum of all the total's terms and x. So n players who each write that hold
n² terms between them, and nothing shows that they share a total. This puts the total back.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.wraps import Wrap

from cvxvi.adapter import tree
from cvxvi.adapter.copying import copied_parts, copy_node

_LONG = 32  # terms. Copies of a shorter sum cost little, and it prints as it was written
_MOST_EXTRA = 8  # terms beside the total. Sums that differ in more were built apart, at the user's own cost


class Total(Wrap):
    """A sum that stays one term of the sums that hold it."""

    def name(self) -> str:
        return f"({self.args[0].name()})"


def with_shared_totals(roots: list[cp.Expression]) -> list[cp.Expression]:
    """The same expressions, with one node for each long run of terms that their sums have in common."""
    runs, regrouped = _Runs(), dict[int, list[Any]]()

    def parts(node: Any) -> list[Any]:
        return regrouped.get(id(node)) or copied_parts(node)

    def below(node: Any) -> list[Any]:
        if type(node) is AddExpression and len(node.args) > _LONG and (terms := runs.regroup(node.args)):
            regrouped[id(node)] = terms
        return [] if type(node) is Total else parts(node)

    nodes, done = tree.walk(roots, below=below), dict[int, Any]()
    for node in nodes if regrouped else ():
        if id(node) in regrouped or any(id(part) in done for part in parts(node)):
            done[id(node)] = copy_node(node, [done.get(id(part), part) for part in parts(node)])
    return [done.get(id(root), root) for root in roots]


class _Runs:
    """Each sum is compared with the last one that held its middle term and was not regrouped."""

    def __init__(self) -> None:
        self._holders: dict[int, np.ndarray] = {}  # for a term's id, the ids of all that sum's terms
        self._totals: dict[bytes, Total] = {}

    def regroup(self, terms: list[Any]) -> list[Any] | None:
        ids, middle = np.fromiter(map(id, terms), np.uint64, len(terms)), len(terms) // 2
        if (earlier := self._holders.get(id(terms[middle]))) is not None:
            place = int(np.argmax(earlier == ids[middle]))
            start = middle - _agreement(ids[:middle][::-1], earlier[:place][::-1])
            stop = middle + _agreement(ids[middle:], earlier[place:])
            if len(terms) - (stop - start) <= _MOST_EXTRA:
                if (key := ids[start:stop].tobytes()) not in self._totals:
                    self._totals[key] = Total(AddExpression(terms[start:stop]))
                return [*terms[:start], self._totals[key], *terms[stop:]]
        self._holders.update(dict.fromkeys(map(id, terms), ids))
        return None


def _agreement(first: np.ndarray, second: np.ndarray) -> int:
    """For how many entries from the start they are equal."""
    length = min(len(first), len(second))
    return int(np.argmin(np.append(first[:length] == second[:length], False)))
