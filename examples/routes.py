"""The paths that trips use on a road network: finding shorter ones, and moving flow between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra
from tntp import Network

ROUNDING = 1e-14  # two sums of link times that differ by less than this fraction are equal


class ShortestPaths:
    """For each pair of an origin and a destination that has trips, at the given link times."""

    def __init__(self, net: Network, times: np.ndarray) -> None:
        # Links out of a zone leave from a copy of it, which nothing enters. So no path passes through.
        def departure(node: np.ndarray) -> np.ndarray:
            return np.where(node < net.first_through, node + net.nodes, node)

        self._nodes, self._link_count = net.nodes + max(net.first_through, 0), len(times)
        tail, fastest_first = departure(net.tail), np.argsort(times)
        self._keys, first = np.unique((tail * self._nodes + net.head)[fastest_first], return_index=True)
        self._links = fastest_first[first]  # of parallel links, the fastest
        ends = np.array([tail, net.head], dtype=np.int32)[:, self._links]  # SciPy 1.13's paths need 32 bits
        graph = sp.csr_array((times[self._links], tuple(ends)), (self._nodes, self._nodes))

        self.origin, self.destination = np.nonzero(net.demand - np.diag(net.demand.diagonal()))
        self.trips = net.demand[self.origin, self.destination]
        origins, self._tree = np.unique(self.origin, return_inverse=True)
        distances, self._before = dijkstra(graph, indices=departure(origins), return_predecessors=True)
        self.time = distances[self._tree, self.destination]

    def links(self, pairs: np.ndarray) -> sp.csr_array:
        """A row for each of these pairs, with a one for each link on its path. All walk back together."""
        walking, node = np.arange(len(pairs)), self.destination[pairs]
        rows, links = [walking[:0]], [walking[:0]]
        while len(walking):
            before = self._before[self._tree[pairs[walking]], node].astype(np.int64)
            walking, node, before = (array[before >= 0] for array in (walking, node, before))
            rows.append(walking)
            links.append(self._links[np.searchsorted(self._keys, before * self._nodes + node)])
            node = before
        rows, links = np.concatenate(rows), np.concatenate(links)
        return sp.csr_array(
            (np.ones(len(rows), dtype=np.int64), (rows, links)), (len(pairs), self._link_count)
        )


@dataclass
class Paths:
    links: sp.csr_array  # a row for each path
    pair: np.ndarray
    flow: np.ndarray

    def link_flows(self) -> np.ndarray:
        return self.links.T @ self.flow

    def renewed(self, shortest: ShortestPaths, times: np.ndarray) -> Paths:
        """Without the unused paths, and with each pair's shortest if it beats those in use."""
        used, best = np.flatnonzero(self.flow > 0), np.full(len(shortest.time), np.inf)
        np.minimum.at(best, self.pair[used], (self.links @ times)[used])
        beaten = np.flatnonzero(shortest.time < (1 - ROUNDING) * best)
        links = sp.vstack([self.links[used], shortest.links(beaten)], format="csr")
        return Paths(links, np.r_[self.pair[used], beaten], np.r_[self.flow[used], np.zeros(len(beaten))])


class Detours:
    """The ways to move flow between each pair's busiest path and its others.

    Such a move changes only the links where the two paths differ. Many pairs have the same choice
    between two stretches of road, and they make one detour together. Any shift along the detours
    between `lower` and `upper` keeps every path's flow nonnegative.
    """

    def __init__(self, paths: Paths) -> None:
        order = np.lexsort((-paths.flow, paths.pair))
        leads = np.r_[True, np.diff(paths.pair[order]) != 0]
        self._paths, self._other = paths, order[~leads]
        self._busiest = order[leads][paths.pair[self._other]]
        change = paths.links[self._other] - paths.links[self._busiest]

        # Rows that are equal up to sign have equal sums of random labels, and others almost surely do not.
        labels = change @ np.random.default_rng(0).integers(2**54, size=change.shape[1])
        _, first, self._detour = np.unique(abs(labels), return_index=True, return_inverse=True)
        self._sign = np.sign(labels)
        self.links = sp.csr_array(sp.diags_array(1.0 * self._sign[first]) @ change[first])

        can_lose = paths.flow[self._other]
        can_gain = paths.flow[self._busiest] / np.bincount(self._busiest)[self._busiest]
        self._forward, self._backward = np.where(self._sign > 0, [can_gain, can_lose], [can_lose, can_gain])
        self.lower = -np.bincount(self._detour, self._backward)
        self.upper = np.bincount(self._detour, self._forward)

    def most_promising(self, times: np.ndarray, count: int) -> np.ndarray:
        """The detours that would save the most if link times stayed as they are."""
        extra_time = self.links @ times
        saving = np.maximum(-extra_time * self.lower, -extra_time * self.upper)
        return np.sort(np.argsort(-saving)[:count])

    def shifted(self, chosen: np.ndarray, amounts: np.ndarray) -> Paths:
        """The pairs on a detour share its shift in proportion to their room."""
        shift = np.bincount(chosen, amounts, len(self.lower))
        room = np.where(shift > 0, self.upper, self.lower)
        fraction = np.clip(np.divide(shift, room, out=np.zeros(len(shift)), where=room != 0), 0, 1)
        own_room = np.where(shift[self._detour] > 0, self._forward, -self._backward)
        gained, flow = self._sign * fraction[self._detour] * own_room, self._paths.flow.copy()
        flow[self._other] += gained
        np.subtract.at(flow, self._busiest, gained)
        # What rounding leaves on a path that was emptied goes back to the pair's other paths.
        pair, trips = self._paths.pair, np.bincount(self._paths.pair, self._paths.flow)
        flow[flow < ROUNDING * trips[pair]] = 0
        return Paths(self._paths.links, pair, flow * (trips / np.bincount(pair, flow))[pair])
