"""Symbolic gradients: reverse-mode differentiation that writes its result into the graph."""

from __future__ import annotations

import bisect
import heapq

import numpy as np

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import Graph, Value
from cvxvi.autodiff.matrices import Array
from cvxvi.autodiff.primitives import PRIMITIVES


def gradient(cost: Value, start: int, size: int) -> Value:
    """The gradient of a scalar in the unknowns `start` to `start + size`.

    Outside functions count as constants; callers make sure that none reads those unknowns.
    """
    graph = cost.graph
    adjoints = _Adjoints(graph, start, size)
    adjoints.pull_back(cost, graph.constant(1.0))
    while adjoints.waiting:
        index = -heapq.heappop(adjoints.waiting)
        node = graph.nodes[index]
        if node.op not in PRIMITIVES or node.is_given:
            continue
        adjoint, output = adjoints.total(index, node.size), graph.sources(node.start, node.size)
        for arg, partial in zip(node.args, PRIMITIVES[node.op].partials, strict=True):
            if partial is not None and arg.terms:
                adjoints.pull_back(arg, adjoint * partial(graph.apply, output, *node.args))
    return adjoints.total(0, size)


class _Adjoints:
    """What each node has received so far, and a heap that visits the latest node first."""

    def __init__(self, graph: Graph, start: int, size: int) -> None:
        self.graph, self.start, self.size = graph, start, size
        self.received: dict[int, list[tuple[Array, Value]]] = {0: []}
        self.waiting: list[int] = []

    def pull_back(self, value: Value, adjoint: Value) -> None:
        for coef, cols in value.terms:
            used = coef != 0 if coef.ndim == 1 else mx.column_counts(coef) > 0
            wanted = (cols >= self.graph.n) | ((cols >= self.start) & (cols < self.start + self.size))
            at = np.flatnonzero(used & wanted)
            if not len(at):
                continue
            at = at[np.argsort(cols[at], kind="stable")]
            if coef.ndim == 1:
                self._deliver(cols[at], adjoint.take(at).scale(coef[at]))
            else:
                self._deliver(cols[at], adjoint.transform(mx.best_format(coef[:, at].T)))

    def _deliver(self, cols: Array, share: Value) -> None:
        first = 0
        while first < len(cols):
            index = bisect.bisect_right(self.graph.nodes, cols[first], key=lambda node: node.start) - 1
            node = self.graph.nodes[index]
            last = int(np.searchsorted(cols, node.start + node.size))
            if index not in self.received:
                self.received[index] = []
                heapq.heappush(self.waiting, -index)
            part = share if last - first == len(cols) else share.take(np.arange(first, last))
            self.received[index].append((cols[first:last] - (node.start if index else self.start), part))
            first = last

    def total(self, index: int, size: int) -> Value:
        whole, pieces = [self.graph.constant(np.zeros(size))], []
        for targets, share in self.received[index]:
            if len(targets) == size and np.array_equal(targets, np.arange(size)):
                whole.append(share)
            else:
                pieces.append((targets, share))
        if pieces:
            stacked = self.graph.stack([share for _, share in pieces])
            whole.append(stacked.sum_into(np.concatenate([targets for targets, _ in pieces]), size))
        return self.graph.sum(whole)
