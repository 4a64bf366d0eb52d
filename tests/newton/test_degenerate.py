"""Redundant rows, no interior, noise in the data, and sets that are only just empty."""

import cvxpy as cp
import numpy as np
import planted
import pytest
import quadratic
import scipy.sparse as sp

from cvxvi import Problem
from cvxvi.driver import feasible_set

ROUTES = [{}, {"accelerate": False}, {"solver": "CLARABEL"}]


def program_with_no_interior(seed, n):
    """A linear program with doubled rows, and inequalities that can hold only as equalities."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 3, n) * (rng.random(n) < 0.5)
    E = sp.random_array((n // 3, n), density=4 / n, rng=rng, format="csr")
    G = sp.random_array((n // 4, n), density=4 / n, rng=rng, format="csr")
    E = sp.vstack([E, E[:3] + E[1:4]], "csr")
    G = sp.vstack([G, -G[: n // 8], -sp.eye_array(n)], "csr")
    q = -E.T @ rng.normal(size=E.shape[0]) - G.T @ (
        rng.random(G.shape[0]) * np.r_[np.ones(G.shape[0] - n), x == 0]
    )
    return quadratic.Program(
        sp.csr_array((n, n)), q, 0.0, G, np.r_[(G @ x)[:-n], np.zeros(n)], E, E @ x
    ), q @ x


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 896])
@pytest.mark.parametrize("n", [24, 400])
def test_duals_stay_moderate_where_C_has_no_interior(n, seed):
    program, least = program_with_no_interior(seed, n)
    x = cp.Variable(n)
    rows = program.constraints(x)
    result = Problem({x: program.q}, constraints=list(rows.values())).solve()
    duals = rows["G"].dual_value, rows["E"].dual_value
    assert (result.status, result.iterations) == ("optimal", 0)
    assert program.error(x.value, *duals) < 1e-9 and program.q @ x.value == pytest.approx(least)
    assert abs(np.concatenate(duals)).max() < 1e5


@pytest.mark.parametrize("options", ROUTES, ids=str)
@pytest.mark.parametrize("noise", [0.3 - 0.1 - 0.2, 0.1 + 0.2 - 0.3])
def test_a_zero_that_was_computed(noise, options):
    x = cp.Variable(4, nonneg=True)
    rows = [x[0] + x[1] == 2, x[2] - x[0] / 2 - x[1] / 2 == noise, x[3] == noise]
    problem = Problem(x - 3, constraints=rows)
    assert problem.solve(**options).status == "optimal"
    np.testing.assert_allclose(x.value, [1, 1, 1, 0], atol=1e-6)
    assert abs(problem.gap()) < 1e-6


@pytest.mark.parametrize("options", ROUTES, ids=str)
@pytest.mark.parametrize(
    ("rows", "answer"),
    [
        (lambda x, zero: [x >= 0, x[0] + x[1] <= zero], [0, 0, 1]),
        (lambda x, zero: [x[0] + x[1] <= zero, x[0] + x[1] >= 0], [0.5, -0.5, 1]),
        (lambda x, zero: [x[0] - x[1] == zero, x[0] - x[1] == 0], [2.5, 2.5, 1]),
        (lambda x, zero: [x[0] <= x[1] + zero, x[1] <= x[2], x[2] <= x[0]], [2, 2, 2]),
        (lambda x, zero: [x[0] <= zero, x[1] <= 0, x[0] + x[1] >= 0], [0, 0, 1]),
    ],
    ids=["forcing", "opposed", "doubled", "cycle", "bound"],
)
def test_rows_that_conflict_by_a_computed_zero_and_have_no_other_constant(rows, answer, options):
    x = cp.Variable(3)
    problem = Problem(x - np.array([3, 2, 1]), constraints=rows(x, 0.3 - 0.1 - 0.2))
    assert problem.solve(**options).status == "optimal"
    np.testing.assert_allclose(x.value, answer, atol=1e-6)


def test_a_tiny_constant_that_conflicts_with_nothing_is_kept():
    x = cp.Variable(2, nonneg=True)
    unit = 1e-18
    assert (
        Problem(x - unit * np.array([3, 2]), constraints=[cp.sum(x) == 3 * unit]).solve().status == "optimal"
    )
    np.testing.assert_allclose(x.value / unit, [2, 1], rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-16, 1e-18, 1e-30])
def test_a_tiny_constant_is_kept_beside_unrelated_rows_that_conflict_by_noise(unit):
    x = cp.Variable(3, nonneg=True)
    y = cp.Variable(2, nonneg=True)
    F = {x: x - np.array([3, 2, 1]), y: y - unit * np.array([3, 2])}
    rows = [x[0] + x[1] <= 0.3 - 0.1 - 0.2, cp.sum(y) == 3 * unit]
    assert Problem(F, constraints=rows).solve().status == "optimal"
    np.testing.assert_allclose(np.r_[x.value, y.value / unit], [0, 0, 1, 2, 1], atol=1e-7)


def test_a_tiny_constant_that_only_a_tiny_coefficient_can_meet_is_kept():
    x = cp.Variable(2)
    unit = 1e-14
    problem = Problem([x[0] + 1, unit**2 * x[1]], constraints=[x[0] >= 0, x[0] + unit * x[1] == -1e-16])
    assert problem.solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, -1e-2], atol=1e-9)


@pytest.mark.parametrize("size", [1e-12, 1])
def test_bounds_that_cross_by_more_than_noise(size):
    x = cp.Variable(nonneg=True)
    assert Problem(x, constraints=[x <= -size]).solve().status == "infeasible"


@pytest.mark.parametrize("seed", [1027, 1147, 2475, 4659])
def test_a_remote_point_does_not_fill_an_empty_set(seed):
    assert planted.grade(planted.trial("empty", seed)) == ("right", "infeasible")


def test_a_ray_beside_an_empty_set_is_not_unbounded_however_remote_the_centre(monkeypatch):
    monkeypatch.setattr(feasible_set, "SETTINGS", feasible_set.FeasibleSetSettings(largest_centre=np.inf))
    rng = np.random.default_rng(173)
    n = int(rng.choice([3, 8, 13, 20]))
    A = rng.integers(-3, 4, (int(rng.integers(1, n)), n)) * 1.0
    A[:, 0] += A[:, 0] == 0
    weights = rng.integers(1, 4, len(A))
    units = 10 ** rng.uniform(-2, 2, n) * 10.0 ** rng.integers(-5, 6)
    x = cp.Variable(n)
    y = cp.multiply(units, x) - rng.integers(-3, 4, n)
    row_units = 10 ** rng.uniform(-3, 3, len(A))
    rows = [cp.multiply(row_units, A @ y) <= 0, weights @ A @ y >= 10 ** rng.uniform(-3.5, 0)]
    rows.append(rng.integers(-3, 4, (n, n)) @ y <= 5)
    assert Problem({x: units * rng.normal(size=n)}, constraints=rows).solve().status == "infeasible"


@pytest.mark.parametrize("offset", [1e-3, 10, 1e5])
def test_divergence_along_an_equality_is_a_ray(offset):
    x = cp.Variable(2, nonneg=True)
    F = [2 - 3 * x[1], 2 + 3 * x[0]]  # its component along (1, 1) is 4 - 3 (x[1] - x[0])
    assert Problem(F, constraints=[x[1] - x[0] == 2 + offset]).solve().status == "unbounded"


@pytest.mark.parametrize("options", ROUTES, ids=str)
@pytest.mark.parametrize(
    "closed",
    [lambda x, p: x[:2] == p, lambda x, p: x[:2] <= p, lambda x, p: x[0] + 2 * x[1] == p],
    ids=["equal", "bound", "row"],
)
def test_entropy_with_entries_that_C_holds_at_zero(closed, options):
    x = cp.Variable(5)
    room = cp.Parameter(value=0.0)
    cost = np.arange(5.0)
    problem = Problem({x: cost}, -cp.sum(cp.entr(x)), [closed(x, room), cp.sum(x) == 1])
    logit = np.exp(-cost[2:]) / np.exp(-cost[2:]).sum()
    for room.value in (0.0, 0.1, 0.0):
        assert problem.solve(**options).status == "optimal"
        np.testing.assert_allclose(x.value[2:], logit * (1 - x.value[:2].sum()), rtol=1e-6)
        assert x.value[:2].any() == (room.value > 0)


def test_a_gravity_model_with_an_empty_zone_and_no_trips_within_zones():
    trips = cp.Variable((4, 4))
    out = np.array([3.0, 0, 2, 4])
    into = np.array([2.0, 3, 1, 3])
    cost = abs(np.subtract.outer(*[np.arange(4.0)] * 2))
    rows = [cp.sum(trips, axis=1) == out, cp.sum(trips, axis=0) == into, cp.diag(trips) == 0]
    assert Problem({trips: cost}, -cp.sum(cp.entr(trips)), rows).solve().status == "optimal"
    balanced = np.exp(-cost) * (1 - np.eye(4))
    for _ in range(2000):  # Sinkhorn's scaling
        balanced *= (out / np.maximum(balanced.sum(axis=1), 1e-300))[:, None]
        balanced *= into / balanced.sum(axis=0)
    np.testing.assert_allclose(trips.value, balanced, atol=1e-7)
