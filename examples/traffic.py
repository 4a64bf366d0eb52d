"""User equilibrium on a road network: no driver can save time by changing route.

    python examples/traffic.py                                  a small built-in network
    python examples/traffic.py X_net.tntp X_trips.tntp          a network in TNTP files
    python examples/traffic.py --asymmetric [files]             where minor roads give way to major ones

With --asymmetric a link's time depends on another link's flow, but not the reverse. The times are then
the gradient of no function, so there is no objective to hand to an optimisation solver.

Paths are generated as they are needed. Each round adds the shortest ones, and a small cvxvi.Problem
finds the equilibrium among those in hand.
"""

from __future__ import annotations

import argparse
import math
import sys
import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
import tntp
from routes import Detours, Paths, ShortestPaths
from scipy.sparse.csgraph import dijkstra
from tntp import Network

import cvxvi

FIRST_DETOURS = 700  # in one round. Their Jacobian is nearly dense, so early rounds are better off with few
GROWTH = 1.1  # of that number, after a round that fails to halve the gap
DRAG = 0.1  # over a detour's whole range, as a fraction of its time and of the relative gap
OFFSET = 1e-3  # of a detour's range: enough for its term in the times to stand clear of their rounding
TOLERANCES = (1e-6, 1e-10, 1e-14)  # the next is tried if the flows in hand already meet one
QUIET_SECONDS = 2  # a run that ends sooner shows no progress unless it is asked to
LEAST_LOAD = 1e-12  # keeps a fractional power defined when rounding takes a flow below zero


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
    delay = cp.Constant(net.B * (net.power == 0))
    for power in np.unique(net.power[(net.power > 0) & (net.B > 0)]):
        links = np.flatnonzero(net.power == power)
        base = load[links] + LEAST_LOAD if power % 1 else load[links]
        weights = sp.csc_array((net.B[links], links, np.arange(len(links) + 1)), (len(net.B), len(links)))
        delay = delay + weights @ cp.power(base, float(power), approx=False)
    if asymmetric:  # each link also waits for the widest link into its junction
        order = np.lexsort((net.capacity, net.head))
        widest = np.zeros(net.nodes, dtype=int)
        widest[net.head[order]] = order
        delay = delay + 0.1 * load + 0.02 * load[widest[net.head]]
    return cp.multiply(net.free_time, 1 + delay) + net.surcharge


def flow_constraints(net: Network, v: cp.Variable, unit: float = 1.0) -> list[cp.Constraint]:
    """v is a sum of flows, one for each origin, each of which meets its demand.

    This states the whole problem at once, with no paths. It suits small networks, and Beckmann's program.
    """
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


def restricted_equilibrium(
    net: Network, paths: Paths, times: np.ndarray, asymmetric: bool, gap: float, count: int
) -> tuple[Paths, cvxvi.Result]:
    """Shift flow along up to `count` detours, until each saves no time or no more can move."""
    detours, v = Detours(paths), paths.link_flows()
    chosen = detours.most_promising(times, count)
    links, lower, upper = detours.links[chosen], detours.lower[chosen], detours.upper[chosen]

    # A shift of next to nothing is lost in the rounding of its times, where no answer can be checked.
    start, moved = OFFSET * (upper - lower), cp.Variable(len(chosen), name="moved")
    shift = moved - start
    extra_time = links @ link_times(net, v + links.T @ shift, asymmetric)
    # Detours overlap, so many shifts give the same link flows. A slight drag picks the least of them.
    drag = DRAG * gap * (abs(links) @ times) / (upper - lower)
    problem = cvxvi.Problem(
        {moved: extra_time + cp.multiply(drag, shift)}, 0, [moved >= start + lower, moved <= start + upper]
    )
    for tol in TOLERANCES:
        with warnings.catch_warnings():  # a rough answer will do: the relative gap judges the flows
            warnings.filterwarnings("ignore", "user_limit|optimal_inaccurate")
            result = problem.solve(x0=start, tol=tol, max_iters=1)
        if np.any(shift.value):
            break
    return detours.shifted(chosen, shift.value), result


def equilibrium(
    net: Network,
    asymmetric: bool = False,
    *,
    gap: float = 1e-12,
    rounds: int = 200,
    progress: bool | None = None,
) -> tuple[np.ndarray | None, cvxvi.Result]:
    """The link flows, and a Result of the whole run, whose residual is the relative gap.

    It is optimal once that is at most `gap`. If some trips have no path it is infeasible, with no flows.
    Progress goes to stderr after two seconds; `progress` forces it on or off.
    """
    began, solves, detours, left_before = time.perf_counter(), [], FIRST_DETOURS, np.inf
    shortest = ShortestPaths(net, link_times(net, np.zeros(len(net.tail)), asymmetric).value)
    if len(cut_off := np.flatnonzero(np.isinf(shortest.time))):
        start = net.label(shortest.origin[cut_off[0]])
        end = net.label(shortest.destination[cut_off[0]])
        return None, cvxvi.Result(
            "infeasible", f"No path leads from node {start} to node {end}, counting from 1."
        )
    pairs = np.arange(len(shortest.trips))
    paths = Paths(shortest.links(pairs), pairs, shortest.trips)
    while True:
        v = paths.link_flows()
        times = link_times(net, v, asymmetric).value
        shortest = ShortestPaths(net, times)
        left = float(1 - shortest.trips @ shortest.time / (times @ v)) if times @ v else 0.0
        seconds = time.perf_counter() - began
        if progress or (progress is None and seconds > QUIET_SECONDS):
            state = f"{np.count_nonzero(paths.flow):7d} paths, relative gap {left:.1e}, {seconds:.1f} s"
            print(f"round {len(solves):3d}: {state}", file=sys.stderr, flush=True)
        paths = paths.renewed(shortest, times)
        if left <= gap or len(solves) == rounds or len(paths.flow) == len(pairs):
            break
        if left > left_before / 2:
            detours = math.ceil(GROWTH * detours)
        left_before = left
        paths, result = restricted_equilibrium(net, paths, times, asymmetric, left, detours)
        solves.append(result)
    counts = ("iterations", "newton_steps", "subproblems", "f_evals")
    return v, cvxvi.Result(
        "optimal" if left <= gap else "user_limit",
        f"The relative gap is {left:.1e} after {len(solves)} rounds of path generation.",
        residual=abs(left),
        solve_time=seconds,
        **{count: sum(getattr(result, count) for result in solves) for count in counts},
    )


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
    parser.add_argument("--toll-weight", type=float, help="the time that a unit of toll is worth")
    parser.add_argument("--length-weight", type=float, help="the time that a unit of length is worth")
    parser.add_argument("--gap", type=float, default=1e-12, help="the relative gap to reach")
    args = parser.parse_args()
    if len(args.files) not in (0, 2):
        parser.error("give both a network file and a trips file, or neither")
    try:
        weights = {"toll_weight": args.toll_weight, "length_weight": args.length_weight}
        net = tntp.read(*args.files, **weights) if args.files else small_network()
    except (OSError, ValueError) as error:
        parser.error(str(error))
    v, result = equilibrium(net, args.asymmetric, gap=args.gap, progress=True)
    print(result)
    if v is not None:
        print(f"relative gap {relative_gap(net, v, args.asymmetric):.1e}\n\nbusiest links")
        for link in np.argsort(-v)[:8]:
            print(f"  {net.label(net.tail[link]):4d} -> {net.label(net.head[link]):<4d}{v[link]:12.2f}")


if __name__ == "__main__":
    main()
