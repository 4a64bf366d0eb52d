"""User equilibrium on a road network: no driver can save time by changing route.

    python examples/traffic.py                                  a small built-in network
    python examples/traffic.py X_net.tntp X_trips.tntp          a network in TNTP files
    python examples/traffic.py --asymmetric [files]             where minor roads give way to major ones

With --asymmetric a link's time depends on another link's flow, but not the reverse. The times are then
the gradient of no function, so there is no objective to hand to an optimisation solver.
"""

from __future__ import annotations

import argparse
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import tntp
from scipy.sparse.csgraph import dijkstra
from tntp import Network

import cvxvi


def small_network() -> Network:
    """A two-by-three grid of two-way streets, with trips between opposite corners."""
    streets = np.array([(0, 1), (1, 2), (3, 4), (4, 5), (0, 3), (1, 4), (2, 5)])
    tail, head = np.vstack([streets, streets[:, ::-1]]).T
    capacity, free_time = np.tile([[900.0, 900, 600, 600, 500, 400, 500], [4, 4, 5, 5, 3, 2, 3]], 2)
    demand = np.zeros((6, 6))
    demand[0, 5], demand[3, 2], demand[5, 0] = 1200, 800, 700
    return Network(tail, head, capacity, free_time, np.full(14, 0.15), np.full(14, 4.0), demand)


def link_times(net: Network, v: Any, asymmetric: bool = False) -> cp.Expression:
    load = cp.multiply(1 / net.capacity, v)
    delay = sum(cp.multiply(net.B * (net.power == p), load ** float(p)) for p in np.unique(net.power))
    if asymmetric:  # each link also waits for the widest link into its junction
        order = np.lexsort((net.capacity, net.head))
        widest = np.zeros(net.nodes, dtype=int)
        widest[net.head[order]] = order
        delay = delay + 0.1 * load + 0.02 * load[widest[net.head]]
    return cp.multiply(net.free_time, 1 + delay)


def flow_constraints(net: Network, v: cp.Variable, unit: float = 1.0) -> list[cp.Constraint]:
    """v is a sum of flows, one for each origin, each of which meets its demand."""
    origins, links = np.flatnonzero(net.demand.sum(axis=1)), np.arange(len(net.tail))
    ones = np.ones(len(links))
    inflow = sp.csr_array(
        (np.r_[ones, -ones], (np.r_[net.head, net.tail], np.r_[links, links])), (net.nodes, len(links))
    )
    arrivals = np.zeros((net.nodes, len(origins)))
    arrivals[: len(net.demand)] = net.demand[origins].T / unit
    arrivals[origins, np.arange(len(origins))] = -arrivals.sum(axis=0)
    flows = cp.Variable((len(links), len(origins)), nonneg=True, name="flows")
    closed = (net.tail[:, None] < net.first_through) & (net.tail[:, None] != origins)
    constraints = [inflow @ flows == arrivals, v == cp.sum(flows, axis=1)]
    return constraints + ([flows[closed] == 0] if closed.any() else [])


def equilibrium(net: Network, asymmetric: bool = False) -> tuple[np.ndarray, cvxvi.Result]:
    v = cp.Variable(len(net.tail), nonneg=bool(np.any(net.power % 1)), name="v")
    result = cvxvi.Problem({v: link_times(net, v, asymmetric)}, constraints=flow_constraints(net, v)).solve()
    return v.value, result


def relative_gap(net: Network, v: np.ndarray, asymmetric: bool = False) -> float:
    """One minus the time that the trips would take on shortest paths, over the time that they do take."""
    times, shortest = link_times(net, v, asymmetric).value, 0.0
    fastest_first = np.argsort(times)
    links = fastest_first[np.unique((net.tail * net.nodes + net.head)[fastest_first], return_index=True)[1]]
    for origin in np.flatnonzero(net.demand.sum(axis=1)):
        at = links[(net.tail[links] >= net.first_through) | (net.tail[links] == origin)]
        ends = np.array([net.tail[at], net.head[at]], dtype=np.int32)  # SciPy 1.13's paths need 32 bits
        graph = sp.csr_array((times[at], tuple(ends)), (net.nodes, net.nodes))
        wanted = np.flatnonzero(net.demand[origin])
        shortest += net.demand[origin, wanted] @ dijkstra(graph, indices=origin)[wanted]
    return float(1 - shortest / (times @ v))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("files", nargs="*", help="a TNTP network file and its trips file")
    parser.add_argument("--asymmetric", action="store_true")
    args = parser.parse_args()
    if len(args.files) not in (0, 2):
        parser.error("give both a network file and a trips file, or neither")
    try:
        net = tntp.read(*args.files) if args.files else small_network()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    v, result = equilibrium(net, args.asymmetric)
    print(result)
    if v is not None:
        print(f"relative gap {relative_gap(net, v, args.asymmetric):.1e}\n\nbusiest links")
        for link in np.argsort(-v)[:8]:
            print(f"  {net.tail[link] + 1:4d} -> {net.head[link] + 1:<4d}{v[link]:12.2f}")


if __name__ == "__main__":
    main()
