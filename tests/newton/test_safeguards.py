"""Safeguards of the search.

A test that bounds the steps also runs without its safeguard. So a failure tells whether the safeguard has
stopped acting, the problem no longer needs it, or the steps have grown for some other reason.
"""

import dataclasses
import warnings

import cvxpy as cp
import numpy as np
import planted
import pytest
import scipy.sparse as sp

from cvxvi import NonMonotoneWarning, Problem
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.newton import starts
from cvxvi.newton.interior import finish, loop, start
from cvxvi.newton.interior.settings import SETTINGS


def steps(result):
    return result.newton_steps + result.iterations


def planted_trial(seed):
    return planted.trial(planted.FAMILIES[seed % len(planted.FAMILIES)], seed)


def steps_on_planted(seed):
    trial = planted_trial(seed)
    result = trial.problem.solve()
    assert result.status in trial.right
    assert result.status != "optimal" or trial.error() < planted.ACCURACY
    return steps(result)


def unchecked_steps_on_planted(seed):
    with warnings.catch_warnings(action="ignore"):
        return steps(planted_trial(seed).problem.solve(max_iters=3))


def assert_saves_steps(guarded, unguarded, limit):
    counts = f"{guarded} steps with the safeguard and {unguarded} without, against a limit of {limit}"
    if guarded > limit:
        cause = "The safeguard no longer helps" if guarded >= unguarded else "Something else has added steps"
        pytest.fail(f"{cause}: {counts}")
    assert guarded < unguarded, f"This problem no longer needs the safeguard: {counts}"


def change_interior_settings(monkeypatch, **changes):
    for module in (loop, finish):
        monkeypatch.setattr(module, "SETTINGS", dataclasses.replace(SETTINGS, **changes))


@pytest.mark.parametrize("seed", [28, 100, 420, 623])
def test_the_default_start_moves_to_where_F_is_increasing_and_has_not_underflowed(seed, monkeypatch):
    guarded = steps_on_planted(seed)
    monkeypatch.setattr(starts, "default", lambda system: system.at(system.default_point()))
    assert_saves_steps(guarded, unchecked_steps_on_planted(seed), limit=20)


@pytest.mark.parametrize("seed", [300, 1172])
def test_interior_steps_cancel_negative_diagonal_entries(seed, monkeypatch):
    guarded = steps_on_planted(seed)
    monkeypatch.setattr(loop, "_convexifying_diagonal", lambda system, K: np.zeros(system.size))
    assert_saves_steps(guarded, unchecked_steps_on_planted(seed), limit=40)


@pytest.mark.parametrize(
    ("seed", "setting", "limit"),
    [
        (519, "max_move", 12),
        (35, "max_restarts", 60),
        (3, "max_short_steps", 60),
        (27, "max_growth", 40),
        (121, "max_futile_tries", 60),
    ],
)
def test_the_central_path_of_a_problem_with_no_solution_ends_early(seed, setting, limit, monkeypatch):
    guarded = steps_on_planted(seed)
    change_interior_settings(monkeypatch, **{setting: np.inf})
    assert_saves_steps(guarded, unchecked_steps_on_planted(seed), limit)


def test_an_interior_start_that_is_outgrown_is_made_again(monkeypatch):
    sizes = []
    find_start = loop.find_start

    def record(search, cones, point, scale):
        sizes.append(scale.objective.max())
        return find_start(search, cones, point, scale)

    monkeypatch.setattr(loop, "find_start", record)
    stock = cp.Variable(25, nonneg=True)
    rows = [stock[0] <= 1, stock[1:] <= 2 * stock[:-1]]
    assert Problem({stock: -np.ones(25)}, constraints=rows).solve().status == "optimal"
    np.testing.assert_allclose(stock.value, 2.0 ** np.arange(25))
    assert len(sizes) > 1, "The path was never started again"
    assert sizes[1] > SETTINGS.restart_growth * sizes[0]


def test_a_nearly_feasible_path_that_stops_gaining_is_left_to_semismooth_steps(monkeypatch):
    """Every step is cut to a length that is not called short, but takes over 30 steps to halve the error."""
    damped_step = loop.damped_step

    def cut_step(system, K, point, step, length, *rest):
        return damped_step(system, K, point, step, min(length, 1.05 * SETTINGS.short_step), *rest)

    def steps_with(**changes):
        change_interior_settings(monkeypatch, nearly_feasible=np.inf, **changes)
        x = cp.Variable(2, nonneg=True)
        result = Problem({x: np.array([1.0, 2.0])}, constraints=[cp.sum(x) == 1]).solve()
        np.testing.assert_allclose(x.value, [1, 0], atol=1e-8)
        return steps(result)

    monkeypatch.setattr(loop, "damped_step", cut_step)
    assert_saves_steps(steps_with(), steps_with(max_idle_steps=np.inf), limit=40)


@pytest.mark.parametrize("exponent", [2, 4])
def test_link_flows_start_where_their_equations_put_them(exponent, monkeypatch):
    paths, links = cp.Variable(6, nonneg=True), cp.Variable(4)
    uses = np.random.default_rng(0).integers(0, 2, (4, 6)) + np.eye(4, 6)
    rows = [links == uses @ paths, cp.sum(paths) == 3]
    problem = Problem({links: np.arange(1, 5) + cp.power(links, exponent)}, constraints=rows)
    result = problem.solve()
    times = uses.T @ (np.arange(1, 5) + (uses @ paths.value) ** exponent)
    assert result.status == "optimal" and times @ paths.value == pytest.approx(3 * times.min())
    monkeypatch.setattr(start, "_equality_projection", lambda *args: lambda w: w)
    assert_saves_steps(steps(result), steps(problem.solve(warm_start=False)), limit=18)


@pytest.mark.parametrize("seed", [14, 21, 31, 40])
def test_a_solution_far_nearer_the_corner_than_the_default_start(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 5, 8]))
    unit = 10.0 ** -int(rng.integers(10, 20))
    B = rng.integers(-2, 3, (max(1, n // 2), n))
    S = rng.integers(-2, 3, (n, n)) * (seed % 2)
    M = B.T @ B + S - S.T
    solution = rng.random(n) * (rng.random(n) < 0.6)
    q = -M @ solution + (solution == 0) * rng.integers(0, 2, n)
    x = cp.Variable(n, nonneg=True)
    assert Problem(M @ x + unit * q).solve().status == "optimal"
    assert abs(np.minimum(x.value / unit, M @ x.value / unit + q)).max() < 1e-7


def test_a_ball_whose_radius_is_a_computed_zero():
    x = cp.Variable(3)
    problem = Problem(x - np.array([3, 2, 1]), constraints=[cp.norm(x[:2]) <= 0.3 - 0.1 - 0.2])
    assert problem.solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("seed", [532, 1118])
def test_a_start_for_an_indefinite_matrix_is_tried_again_with_regularisation(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([4, 6, 8, 12]))
    M = rng.integers(-4, 5, (n, n))
    solution = rng.integers(1, 4, n) * (rng.random(n) < 0.5)
    q = -M @ solution + (solution == 0) * rng.integers(1, 4, n)
    x = cp.Variable(n, nonneg=True)
    with warnings.catch_warnings(action="ignore", category=NonMonotoneWarning):
        result = Problem(M @ x + q).solve(x0=solution + 2 * rng.random(n), max_iters=20)
    assert result.status == "optimal" and abs(np.minimum(x.value, M @ x.value + q)).max() < 1e-7
    assert steps(result) <= 300, "Levenberg-Marquardt steps from the given start should have solved it"


@pytest.mark.parametrize("seed", [55, 73, 81])
def test_rows_are_exchanged_once_regularisation_stalls_a_badly_scaled_program(seed, monkeypatch):
    requests = []
    pivot = LinearSolver.pivot
    monkeypatch.setattr(LinearSolver, "pivot", lambda solver: requests.append(pivot(solver)))
    rng = np.random.default_rng(seed)
    n = 300
    solution = 10 ** rng.uniform(-2, 3, n) * (rng.random(n) < 0.5)
    E = sp.random_array((n // 2, n), density=4 / n, rng=rng, format="csr")
    E.data = rng.choice([-1, 1], E.nnz) * 10 ** rng.uniform(-3, 3, E.nnz)
    prices = rng.normal(size=n // 2) * 10 ** rng.uniform(-2, 2, n // 2)
    cost = E.T @ prices + (solution == 0) * 10 ** rng.uniform(-3, 2, n)
    x = cp.Variable(n, nonneg=True)
    result = Problem({x: cost}, constraints=[E @ x == E @ solution]).solve(max_iters=3)
    assert requests, "No direction was found to be biased, so the solver never exchanged rows"
    assert result.status == "optimal" and cost @ x.value == pytest.approx(cost @ solution, rel=1e-8)
    np.testing.assert_allclose(E @ x.value, E @ solution, rtol=1e-7, atol=1e-7)
