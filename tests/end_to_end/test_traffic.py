"""Path generation, against the relative gap, the problem stated without paths, and best-known flows."""

import os
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import tntp
import traffic

import cvxvi

ROOT = Path(__file__).parents[2]
# The networks are not ours to distribute. Point TNTP_DIR at a folder that has them.
FOLDERS = [Path(os.environ["TNTP_DIR"])] if "TNTP_DIR" in os.environ else sorted(ROOT.parent.glob("*/tntp"))


@pytest.mark.parametrize("asymmetric", [False, True])
def test_traffic(asymmetric):
    net = traffic.small_network()
    v, result = traffic.equilibrium(net, asymmetric)
    assert result.status == "optimal" and abs(traffic.relative_gap(net, v, asymmetric)) < 1e-10
    assert traffic.relative_gap(net, v, not asymmetric) > 1e-4


@pytest.mark.parametrize("name", ["SiouxFalls", "Anaheim", "Barcelona"])
def test_best_known_flows(name):
    if not FOLDERS or not (FOLDERS[0] / f"{name}_net.tntp").exists():
        pytest.skip(f"the {name} files are absent")
    net = tntp.read(FOLDERS[0] / f"{name}_net.tntp", FOLDERS[0] / f"{name}_trips.tntp")
    v, result = traffic.equilibrium(net, rounds=15)
    assert result.status == "optimal" and abs(traffic.relative_gap(net, v)) < 1e-11
    best = tntp.read_flows(FOLDERS[0] / f"{name}_flow.tntp")
    np.testing.assert_allclose(*(traffic.link_times(net, flows).value for flows in (v, best)), rtol=1e-7)
    if name == "SiouxFalls":  # elsewhere some links' times hardly depend on their flows
        np.testing.assert_allclose(v, best, atol=1e-4)


def grid(seed, side=4):
    """Two-way streets, some doubled, with several powers, and zones that carry no through traffic."""
    rng, zones = np.random.default_rng(seed), 5
    node = zones + np.arange(side * side).reshape(side, side)
    streets = np.r_[
        np.c_[node[:-1].ravel(), node[1:].ravel()], np.c_[node[:, :-1].ravel(), node[:, 1:].ravel()]
    ]
    connectors = np.c_[np.repeat(np.arange(zones), 2), rng.choice(node.ravel(), 2 * zones)]
    ends = np.r_[streets, streets[:3], connectors]
    tail, head = np.r_[ends, ends[:, ::-1]].T
    capacity, free_time = rng.uniform(20, 60, len(tail)), rng.uniform(1, 3, len(tail))
    demand = rng.uniform(0, 40, (zones, zones)) * (1 - np.eye(zones))
    power = rng.choice([1, 2.5, 4], len(tail))
    return tntp.Network(tail, head, capacity, free_time, np.full(len(tail), 0.5), power, demand, zones)


@pytest.mark.parametrize("asymmetric", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_flows_meet_the_demand_on_shortest_paths(seed, asymmetric):
    v, result = traffic.equilibrium(net := grid(seed), asymmetric, rounds=20)
    assert result.status == "optimal" and abs(traffic.relative_gap(net, v, asymmetric)) < 1e-11
    w = cp.Variable(len(v))
    assert (
        cp.Problem(cp.Minimize(cp.norm1(w - v)), traffic.flow_constraints(net, w)).solve(cp.CLARABEL) < 1e-5
    )


def test_the_problem_without_paths_has_the_same_flows():
    net = traffic.small_network()
    v = cp.Variable(len(net.tail))
    cvxvi.Problem({v: traffic.link_times(net, v)}, constraints=traffic.flow_constraints(net, v)).solve()
    np.testing.assert_allclose(traffic.equilibrium(net)[0], v.value, atol=1e-4)


def test_too_few_detours_in_a_round_become_enough(monkeypatch):
    monkeypatch.setattr(traffic, "FIRST_DETOURS", 1)
    v, _ = traffic.equilibrium(net := grid(0), rounds=40)
    assert abs(traffic.relative_gap(net, v)) < 1e-11


def test_a_run_that_is_cut_short_says_so_and_shows_progress(capsys):
    v, result = traffic.equilibrium(net := grid(0), rounds=1, progress=True)
    assert result.status == "user_limit" and result.residual == pytest.approx(traffic.relative_gap(net, v))
    assert capsys.readouterr().err.count("relative gap") == 2


def test_trips_with_no_path():
    v, result = traffic.equilibrium(replace(traffic.small_network(), first_through=6))
    assert v is None and result.status == "infeasible" and "from node 1 to node 6" in result.message
