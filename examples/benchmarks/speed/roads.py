"""Path generation on road networks."""

from __future__ import annotations

from pathlib import Path

import cvxpy as cp
import numpy as np
import tntp
import traffic

import cvxvi
from speed.timing import Row, timed

GAP = 1e-10


def _equilibrium(name: str, folder: Path | None) -> tuple[tntp.Network, float, str]:
    """The network, cvxvi's time, and the check."""
    if folder is None:
        raise FileNotFoundError("give --tntp FOLDER")
    net = tntp.read(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")
    seconds, (v, result) = timed(lambda: traffic.equilibrium(net, gap=GAP, progress=False))
    if result.status != "optimal":
        raise RuntimeError(result.message)
    best, congested = tntp.read_flows(folder / f"{name}_flow.tntp"), net.B * net.power > 0
    off = abs(v - best)[congested].max()  # flows are not unique on links whose time is constant
    return net, seconds, f"gap {abs(traffic.relative_gap(net, v)):.0e}, off best-known flows by {off:.0e}"


def beside_beckmann(name: str, folder: Path | None) -> Row:
    net, ours, check = _equilibrium(name, folder)

    def beckmann() -> np.ndarray:
        v, capacity = cp.Variable(len(net.tail)), net.capacity / 1000
        congestion = (net.free_time * net.B * capacity / 5) @ cp.power(cp.multiply(1 / capacity, v), 5)
        constraints = traffic.flow_constraints(net, v, 1000)
        cp.Problem(cp.Minimize(net.free_time @ v + congestion), constraints).solve(cp.CLARABEL)
        return 1000 * v.value

    theirs, w = timed(beckmann)
    off = abs(w - tntp.read_flows(folder / f"{name}_flow.tntp")).max()
    return Row(name, "Beckmann's program, Clarabel", ours, theirs, f"{check}; peer by {off:.0e}")


def barcelona(folder: Path | None) -> Row:
    _, ours, check = _equilibrium("Barcelona", folder)
    return Row("Barcelona", "Anaheim", ours, _equilibrium("Anaheim", folder)[1], check)


def best_tolls(folder: Path | None) -> Row:
    """A leader's tolls on every link of Sioux Falls. They can bring about the system optimum."""
    if folder is None:
        raise FileNotFoundError("give --tntp FOLDER")
    net = tntp.read(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_trips.tntp")
    links = len(net.tail)

    def leader() -> float:
        v = cp.Variable(links)
        toll = cp.Parameter(links, nonneg=True, value=np.zeros(links))
        times = traffic.link_times(net, v)
        drivers = cvxvi.Problem({v: times + toll}, 0, traffic.flow_constraints(net, v))
        if (status := cvxvi.bilevel(v @ times, [toll], drivers).solve().status) != "optimal":
            raise RuntimeError(f"cvxvi ended as {status}")
        return v.value @ times.value

    def system_optimum() -> float:
        v = cp.Variable(links)
        capacity = net.capacity / 1000
        congestion = (net.free_time * net.B * capacity) @ cp.power(cp.multiply(1 / capacity, v), 5)
        total = cp.Minimize(net.free_time @ v + congestion)
        return 1000 * cp.Problem(total, traffic.flow_constraints(net, v, 1000)).solve(cp.CLARABEL)

    ours, reached = timed(leader)
    theirs, least = timed(system_optimum)
    check = f"total time {reached:,.0f}; the least possible is {least:,.0f}"
    return Row("The best 76 tolls, Sioux Falls", "the system optimum alone, Clarabel", ours, theirs, check)
