"""Symbolic derivatives by the reverse mode. The result is a value of the same graph.

One sweep differentiates many costs, each in a few unknowns, as a game needs. An adjoint belongs to a *pair*
of a cost and a source. A pair is followed only if the source depends on an unknown in which that cost is
differentiated. So a total that n costs share takes n pairs, and not n².

External functions count as constants. Callers make sure that none reads the unknowns in question.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Node, Term, Value
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.autodiff.primitives import PRIMITIVES
from cvxvi.autodiff.schedule import FIRST_STEP_BATCH, batches, sources_of, stacked_arguments

# The *owner* of a source is the one cost that needs the source's adjoint, or one of these.
_NO_COST = -1
_SEVERAL_COSTS = -2

_UNKNOWNS = -1  # the index of the batch that holds x
# With this few costs, slicing a dense matrix once for each is faster than listing its entries.
_MAX_SLICED_COSTS = 4


class _Batch(NamedTuple):
    op: str
    sources: Array
    args: list[Value]


class _Adjoint(NamedTuple):
    """Entry k of `value` is the derivative of cost `costs[k]` in entry `rows[k]` of some vector."""

    costs: Array
    rows: Array
    value: Value


class _Contribution(NamedTuple):
    """Entry k of `matrix @ value` adds to the derivative of cost `costs[k]` in the source `sources[k]`."""

    costs: Array
    sources: Array
    matrix: Matrix
    value: Value


def gradient(cost: Value, start: int, size: int) -> Value:
    """The gradient of a scalar in the unknowns `start` to `start + size`."""
    return partial_derivatives(cost, np.zeros(size, dtype=int), np.arange(start, start + size))


def partial_derivatives(costs: Value, which: Array, unknowns: Array) -> Value:
    """For each k, the derivative of entry `which[k]` of `costs` in the unknown `unknowns[k]`."""
    graph = costs.graph
    count = len(costs)
    steps = [
        _Batch(nodes[0].op, sources_of(nodes), stacked_arguments(nodes))
        for nodes in batches(costs, _is_differentiated)[FIRST_STEP_BATCH:]
    ]
    sweep = _Sweep(steps, count, _owners(unknowns, which, graph.size))
    sweep.propagate(costs, _Adjoint(np.arange(count), np.arange(count), graph.constant(np.ones(count))))
    for index in reversed(range(len(steps))):
        adjoint = sweep.total(index)
        if adjoint is not None:
            _apply_chain_rule(sweep, steps[index], adjoint)
    adjoint = sweep.total(_UNKNOWNS)
    if adjoint is None:
        return graph.constant(np.zeros(len(which)))
    pairs, requests = _matches(adjoint.rows * count + adjoint.costs, unknowns * count + which)
    if len(requests) == len(which):
        return _take(adjoint.value, pairs)
    return adjoint.value.take(pairs).sum_into(requests, len(which))


def _is_differentiated(node: Node) -> bool:
    return node.op in PRIMITIVES and not node.is_given and any(PRIMITIVES[node.op].partials)


def _apply_chain_rule(sweep: _Sweep, step: _Batch, adjoint: _Adjoint) -> None:
    """Pass the adjoint of a batch on to its arguments, in the rows that have one."""
    graph = adjoint.value.graph
    rows, row_of_pair = np.unique(adjoint.rows, return_inverse=True)
    output = graph.at(step.sources[rows])
    args = [_take(arg, rows) for arg in step.args]
    for arg, partial in zip(args, PRIMITIVES[step.op].partials, strict=True):
        if partial is not None and arg.terms:
            derivative = partial.rule(graph.apply, output, *args)
            if isinstance(derivative, Value):
                derivative = _take(derivative, row_of_pair)
            sweep.propagate(arg, _Adjoint(adjoint.costs, row_of_pair, adjoint.value * derivative))


def _take(value: Value, rows: Array) -> Value:
    return value if np.array_equal(rows, np.arange(len(value))) else value.take(rows)


def _owners(indices: Array, costs: Array, size: int) -> Array:
    """For each index below `size`, the one cost that is listed with it, or _NO_COST or _SEVERAL_COSTS."""
    is_listed = costs != _NO_COST
    indices = indices[is_listed]
    costs = costs[is_listed]
    owners = np.full(size, _NO_COST)
    owners[indices] = costs
    owners[indices[owners[indices] != costs]] = _SEVERAL_COSTS
    return owners


def _matches(keys: Array, queries: Array) -> tuple[Array, Array]:
    """The indices of equal keys and queries, in the order of the queries. The keys must be distinct."""
    order = np.argsort(keys, kind="stable")
    nearest = order[np.minimum(np.searchsorted(keys[order], queries), len(keys) - 1)]
    matched = np.flatnonzero(keys[nearest] == queries)
    return nearest[matched], matched


class _Sweep:
    """The adjoints that each batch has received. A pair's key is `row * cost_count + cost`."""

    def __init__(self, steps: list[_Batch], cost_count: int, owners: Array) -> None:
        """`owners` is known for the unknowns, and is filled in here for the other sources."""
        self._cost_count = cost_count
        self._owners = owners
        self._batch_of = np.full(len(owners), _UNKNOWNS)
        self._row_of = np.arange(len(owners))
        self._received: dict[int, list[_Adjoint]] = defaultdict(list)
        for index, step in enumerate(steps):
            self._batch_of[step.sources] = index
            self._row_of[step.sources] = np.arange(len(step.sources))
            listed = [self._owners_by_row(term) for arg in step.args for term in arg.terms]
            if listed:
                rows, costs = map(np.concatenate, zip(*listed, strict=True))
                owners[step.sources] = _owners(rows, costs, len(step.sources))

    def _owners_by_row(self, term: Term) -> tuple[Array, Array]:
        """Rows of the term, each with the owner of a source that it reads."""
        owners = self._owners[term.cols]
        if _is_worth_slicing(term, owners):
            costs = mx.distinct(owners)
            is_nonzero = mx.dense(term.coef) != 0
            parts = [np.flatnonzero(is_nonzero[:, owners == cost].any(axis=1)) for cost in costs]
            return np.concatenate(parts), np.repeat(costs, [len(part) for part in parts])
        rows, cols, values = mx.triplets(term.matrix)
        return rows[values != 0], owners[cols[values != 0]]

    def propagate(self, value: Value, adjoint: _Adjoint) -> None:
        """Pass the adjoint of an affine value on to the batches that it reads."""
        for term in value.terms:
            multiply = self._by_slices if _is_worth_slicing(term, adjoint.costs) else self._by_entries
            for contribution in multiply(term, adjoint):
                self._deliver(contribution)

    def _deliver(self, contribution: _Contribution) -> None:
        costs, sources, matrix, value = contribution
        targets = self._batch_of[sources]
        for index in mx.distinct(targets).tolist():
            at = np.flatnonzero(targets == index)
            part = value.transform(matrix if len(at) == len(targets) else matrix[at])
            self._received[index].append(_Adjoint(costs[at], self._row_of[sources[at]], part))

    def _by_slices(self, term: Term, adjoint: _Adjoint) -> Iterator[_Contribution]:
        """Multiply by the transpose of a dense term, one cost at a time."""
        owners = self._owners[term.cols]
        for cost in mx.distinct(adjoint.costs):
            pairs = np.flatnonzero(adjoint.costs == cost)
            cols = np.flatnonzero((owners == cost) | (owners == _SEVERAL_COSTS))
            block = mx.dense(term.coef)[np.ix_(adjoint.rows[pairs], cols)]
            is_used = block.any(axis=0)
            if is_used.any():
                matrix = mx.best_format((block if is_used.all() else block[:, is_used]).T)
                sources = term.cols[cols[is_used]]
                yield _Contribution(np.full(len(sources), cost), sources, matrix, _take(adjoint.value, pairs))

    def _by_entries(self, term: Term, adjoint: _Adjoint) -> Iterator[_Contribution]:
        """Multiply by the transpose of a term, by matching its entries with the adjoint's pairs."""
        count = self._cost_count
        rows, cols, values = mx.triplets(term.matrix)
        owners = np.where(values != 0, self._owners[term.cols[cols]], _NO_COST)

        # An entry with one owner meets at most one pair. An entry with several meets every pair of its row.
        owned = np.flatnonzero(owners >= 0)
        pairs, matched = _matches(adjoint.rows * count + adjoint.costs, rows[owned] * count + owners[owned])
        entries = owned[matched]
        shared = np.flatnonzero(owners == _SEVERAL_COSTS)
        if len(shared):
            first_pairs = np.searchsorted(adjoint.rows, rows[shared], "left")
            pair_counts = np.searchsorted(adjoint.rows, rows[shared], "right") - first_pairs
            pairs = np.concatenate([pairs, mx.ranges(first_pairs, pair_counts)])
            entries = np.concatenate([entries, np.repeat(shared, pair_counts)])
        if not len(pairs):
            return
        sources = term.cols[cols[entries]]
        keys, targets = np.unique(sources * count + adjoint.costs[pairs], return_inverse=True)
        matrix = mx.from_triplets(targets, pairs, values[entries], (len(keys), len(adjoint.rows)))
        yield _Contribution(keys % count, keys // count, matrix, adjoint.value)

    def total(self, index: int) -> _Adjoint | None:
        """The sum of all that a batch has received, with each pair once and in the order of the rows."""
        parts = self._received.pop(index, [])
        if not parts:
            return None
        part_keys = [part.rows * self._cost_count + part.costs for part in parts]
        keys = mx.distinct(np.concatenate(part_keys))
        summands = []
        for part, own_keys in zip(parts, part_keys, strict=True):
            if np.array_equal(own_keys, keys):
                summands.append(part.value)
            else:
                summands.append(part.value.sum_into(np.searchsorted(keys, own_keys), len(keys)))
        return _Adjoint(keys % self._cost_count, keys // self._cost_count, summands[0].graph.sum(summands))


def _is_worth_slicing(term: Term, costs: Array) -> bool:
    return term.is_large_and_dense and len(mx.distinct(costs)) <= _MAX_SLICED_COSTS
