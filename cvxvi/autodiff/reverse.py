"""The slopes of many costs, each in a few unknowns, by one reverse sweep for all of them.

An adjoint belongs to a *pair* of a cost and a source. A pair is followed only if the source may depend on an
unknown in which that cost's slope is wanted. So a total that n costs share takes n pairs, and not n².
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Node, Term, Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import PRIMITIVES
from cvxvi.autodiff.tape import batches

_NONE, _SEVERAL = -1, -2  # in place of the one cost that cares for a source
_FEW_COSTS = 4  # for so many, slicing a dense matrix for each is faster than listing its entries


class _Adjoint(NamedTuple):
    """Entry k of `value` is the slope of cost `costs[k]` in entry `rows[k]` of some vector."""

    costs: Array
    rows: Array
    value: Value


class _Batch(NamedTuple):
    op: str
    sources: Array
    args: list[Value]


def partial_derivatives(costs: Value, which: Array, unknowns: Array) -> Value:
    """For each k, the derivative of entry `which[k]` of `costs` in the unknown `unknowns[k]`.

    Outside functions count as constants; callers make sure that none reads those unknowns.
    """
    graph, count = costs.graph, len(costs)
    steps = [_stacked(nodes) for nodes in batches(costs, _passes_slopes)[2:]]
    sweep = _Sweep(steps, graph.size, count, _common(unknowns, which, graph.n))
    sweep.pull_back(costs, _Adjoint(np.arange(count), np.arange(count), graph.constant(np.ones(count))))
    for index in reversed(range(len(steps))):
        if (adjoint := sweep.total(index)) is None:
            continue
        step = steps[index]
        rows, copies = np.unique(adjoint.rows, return_inverse=True)
        output, args = graph.at(step.sources[rows]), [_taken(arg, rows) for arg in step.args]
        for arg, partial in zip(args, PRIMITIVES[step.op].partials, strict=True):
            if partial is not None and arg.terms:
                slope = partial(graph.apply, output, *args)
                slope = _taken(slope, copies) if isinstance(slope, Value) else slope
                sweep.pull_back(arg, _Adjoint(adjoint.costs, copies, adjoint.value * slope))
    if (found := sweep.total(-1)) is None:
        return graph.constant(np.zeros(len(which)))
    at, wanted = _matches(found.rows * count + found.costs, unknowns * count + which)
    return (
        _taken(found.value, at)
        if len(at) == len(which)
        else found.value.take(at).sum_into(wanted, len(which))
    )


def _passes_slopes(node: Node) -> bool:
    return node.op in PRIMITIVES and not node.is_given and any(PRIMITIVES[node.op].partials)


def _stacked(nodes: list[Node]) -> _Batch:
    starts, sizes = np.array([(node.start, node.size) for node in nodes]).T
    columns = zip(*(node.args for node in nodes), strict=True)
    args = [parts[0] if len(parts) == 1 else parts[0].graph.stack(parts) for parts in columns]
    return _Batch(nodes[0].op, mx.ranges(starts, sizes), args)


def _taken(value: Value, rows: Array) -> Value:
    return value if np.array_equal(rows, np.arange(len(value))) else value.take(rows)


def _common(places: Array, costs: Array, size: int) -> Array:
    """For each place, the one cost that is listed with it, or _NONE or _SEVERAL."""
    places, costs = places[costs != _NONE], costs[costs != _NONE]
    result = np.full(size, _NONE)
    result[places] = costs
    result[places[result[places] != costs]] = _SEVERAL
    return result


def _matches(keys: Array, queries: Array) -> tuple[Array, Array]:
    """The indices of equal keys and queries, in the order of the queries. The keys are distinct."""
    order = np.argsort(keys, kind="stable")
    at = order[np.minimum(np.searchsorted(keys[order], queries), len(keys) - 1)]
    hits = np.flatnonzero(keys[at] == queries)
    return at[hits], hits


class _Sweep:
    """`cares` names the cost whose wanted unknowns reach each source. The step -1 stands for the unknowns."""

    def __init__(self, steps: list[_Batch], size: int, count: int, cares: Array) -> None:
        self._count, self._cares = count, np.pad(cares, (0, size - len(cares)), constant_values=_NONE)
        self._step, self._row = np.full(size, -1), np.arange(size)
        self._received: dict[int, list[_Adjoint]] = defaultdict(list)
        for index, step in enumerate(steps):
            self._step[step.sources], self._row[step.sources] = index, np.arange(len(step.sources))
            found = [self._carers(term) for arg in step.args for term in arg.terms]
            if found:
                rows, costs = map(np.concatenate, zip(*found, strict=True))
                self._cares[step.sources] = _common(rows, costs, len(step.sources))

    def _carers(self, term: Term) -> tuple[Array, Array]:
        """Rows of the term, each with a cost that cares for it."""
        cares = self._cares[term.cols]
        if _is_dense(term.coef) and len(costs := np.unique(cares)) <= _FEW_COSTS:
            rows = [np.flatnonzero((term.coef != 0)[:, cares == cost].any(axis=1)) for cost in costs]
            return np.concatenate(rows), np.repeat(costs, [len(part) for part in rows])
        i, j, values = mx.triplets(term.matrix)
        return i[values != 0], cares[j[values != 0]]

    def pull_back(self, value: Value, adjoint: _Adjoint) -> None:
        for term in value.terms:
            is_few = _is_dense(term.coef) and len(np.unique(adjoint.costs)) <= _FEW_COSTS
            for costs, sources, matrix, taken in (self._by_slices if is_few else self._by_entries)(
                term, adjoint
            ):
                steps = self._step[sources]
                for index in np.unique(steps).tolist():
                    at = np.flatnonzero(steps == index)
                    share = taken.transform(matrix if len(at) == len(steps) else matrix[at])
                    self._received[index].append(_Adjoint(costs[at], self._row[sources[at]], share))

    def _by_slices(self, term: Term, adjoint: _Adjoint) -> Iterator[tuple[Array, Array, Matrix, Value]]:
        """Pairs, as costs and sources, with a matrix and a value whose product is their adjoints."""
        cares = self._cares[term.cols]
        for cost in np.unique(adjoint.costs):
            own, cols = (
                np.flatnonzero(adjoint.costs == cost),
                np.flatnonzero((cares == cost) | (cares == _SEVERAL)),
            )
            block = term.coef[np.ix_(adjoint.rows[own], cols)]
            if (used := block.any(axis=0)).any():
                matrix = mx.best_format((block if used.all() else block[:, used]).T)
                yield np.full(used.sum(), cost), term.cols[cols[used]], matrix, _taken(adjoint.value, own)

    def _by_entries(self, term: Term, adjoint: _Adjoint) -> Iterator[tuple[Array, Array, Matrix, Value]]:
        i, j, values = mx.triplets(term.matrix)
        i, cares = i.astype(int), np.where(values != 0, self._cares[term.cols[j]], _NONE)
        # An entry that one cost cares for meets at most one pair. Any other meets every pair of its row.
        single, several = np.flatnonzero(cares >= 0), np.flatnonzero(cares == _SEVERAL)
        pairs, hits = _matches(
            adjoint.rows * self._count + adjoint.costs, i[single] * self._count + cares[single]
        )
        first, last = (np.searchsorted(adjoint.rows, i[several], side) for side in ("left", "right"))
        pairs = np.concatenate([pairs, mx.ranges(first, last - first)])
        entries = np.concatenate([single[hits], np.repeat(several, last - first)])
        if len(pairs):
            keys, targets = np.unique(
                term.cols[j[entries]] * self._count + adjoint.costs[pairs], return_inverse=True
            )
            matrix = sp.csr_array((values[entries], (targets, pairs)), shape=(len(keys), len(adjoint.rows)))
            yield keys % self._count, keys // self._count, matrix, adjoint.value

    def total(self, index: int) -> _Adjoint | None:
        """All that a step has received, with each pair once and in the order of the rows."""
        if not (parts := self._received.pop(index, [])):
            return None
        listed = [part.rows * self._count + part.costs for part in parts]
        keys = np.unique(np.concatenate(listed))
        shares = [
            part.value
            if np.array_equal(own, keys)
            else part.value.sum_into(np.searchsorted(keys, own), len(keys))
            for part, own in zip(parts, listed, strict=True)
        ]
        return _Adjoint(keys % self._count, keys // self._count, shares[0].graph.sum(shares))


def _is_dense(coef: Matrix) -> bool:
    return isinstance(coef, np.ndarray) and coef.ndim == 2 and coef.size > mx.STORAGE.small_size


def gradient(cost: Value, start: int, size: int) -> Value:
    """The gradient of a scalar in the unknowns `start` to `start + size`."""
    return partial_derivatives(cost, np.zeros(size, dtype=int), np.arange(start, start + size))
