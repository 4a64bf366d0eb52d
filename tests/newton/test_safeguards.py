"""Safeguards of the search. Without the one that it is named for, each test fails or takes far more steps."""

import warnings

import cvxpy as cp
import numpy as np
import planted
import pytest
import scipy.sparse as sp

from cvxvi import NonMonotoneWarning, Problem


def steps(result):
    return result.newton_steps + result.iterations


def steps_on_planted(seed):
    trial = planted.trial(planted.FAMILIES[seed % len(planted.FAMILIES)], seed)
    result = trial.problem.solve()
    assert result.status in trial.right
    assert result.status != "optimal" or trial.error() < planted.ACCURACY
    return steps(result)


@pytest.mark.parametrize("seed", [28, 100, 420, 623])
def test_the_default_start_moves_to_where_F_is_alive_and_rises(seed):
    assert steps_on_planted(seed) <= 20


@pytest.mark.parametrize("seed", [300, 1172])
def test_interior_steps_cancel_a_downward_slope(seed):
    assert steps_on_planted(seed) <= 40


def test_an_interior_start_that_is_outgrown_is_made_again():
    assert steps_on_planted(519) <= 12


@pytest.mark.parametrize("exponent", [2, 4])
def test_link_flows_start_where_their_equations_put_them(exponent):
    paths, links = cp.Variable(6, nonneg=True), cp.Variable(4)
    uses = np.random.default_rng(0).integers(0, 2, (4, 6)) + np.eye(4, 6)
    rows = [links == uses @ paths, cp.sum(paths) == 3]
    result = Problem({links: np.arange(1, 5) + cp.power(links, exponent)}, constraints=rows).solve()
    times = uses.T @ (np.arange(1, 5) + (uses @ paths.value) ** exponent)
    assert result.status == "optimal" and times @ paths.value == pytest.approx(3 * times.min())
    assert steps(result) <= 18


@pytest.mark.parametrize("seed", [14, 21, 31, 40])
def test_a_solution_far_nearer_the_corner_than_the_default_start(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([2, 3, 5, 8]))
    unit = 10.0 ** -int(rng.integers(10, 20))
    B, S = rng.integers(-2, 3, (max(1, n // 2), n)), rng.integers(-2, 3, (n, n)) * (seed % 2)
    M, solution = B.T @ B + S - S.T, rng.random(n) * (rng.random(n) < 0.6)
    q, x = -M @ solution + (solution == 0) * rng.integers(0, 2, n), cp.Variable(n, nonneg=True)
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
    M, solution = rng.integers(-4, 5, (n, n)), rng.integers(1, 4, n) * (rng.random(n) < 0.5)
    q, x = -M @ solution + (solution == 0) * rng.integers(1, 4, n), cp.Variable(n, nonneg=True)
    with warnings.catch_warnings(action="ignore", category=NonMonotoneWarning):
        result = Problem(M @ x + q).solve(x0=solution + 2 * rng.random(n), max_iters=20)
    assert result.status == "optimal" and abs(np.minimum(x.value, M @ x.value + q)).max() < 1e-7
    assert steps(result) <= 300


@pytest.mark.parametrize("seed", [55, 73, 81])
def test_rows_are_exchanged_once_the_shift_holds_a_badly_scaled_program_back(seed):
    rng, n = np.random.default_rng(seed), 300
    solution = 10 ** rng.uniform(-2, 3, n) * (rng.random(n) < 0.5)
    E = sp.random_array((n // 2, n), density=4 / n, rng=rng, format="csr")
    E.data = rng.choice([-1, 1], E.nnz) * 10 ** rng.uniform(-3, 3, E.nnz)
    prices = rng.normal(size=n // 2) * 10 ** rng.uniform(-2, 2, n // 2)
    cost, x = E.T @ prices + (solution == 0) * 10 ** rng.uniform(-3, 2, n), cp.Variable(n, nonneg=True)
    result = Problem({x: cost}, constraints=[E @ x == E @ solution]).solve(max_iters=3)
    assert result.status == "optimal" and cost @ x.value == pytest.approx(cost @ solution, rel=1e-8)
    np.testing.assert_allclose(E @ x.value, E @ solution, rtol=1e-7, atol=1e-7)
