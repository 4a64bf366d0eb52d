"""A start is respected, and models that are not monotone solve with one or without."""

import cvxpy as cp
import economies
import numpy as np
import planted
import pytest

import cvxvi
from cvxvi import Problem
from cvxvi.kkt import matching

IGNORE_NONMONOTONE = pytest.mark.filterwarnings("ignore::cvxvi.NonMonotoneWarning")
FEW_STEPS = 12
SETS = {
    "free": lambda x, at: [],
    "bounds": lambda x, at: [x >= 0, x <= 9],
    "slack rows": lambda x, at: [x >= 0, cp.sum(x) <= 50],
    "tight row": lambda x, at: [x >= 0, x[0] + x[1] <= at[0] + at[1]],
    "equality": lambda x, at: [cp.sum(x) == at.sum()],
    "ball": lambda x, at: [cp.norm(x) <= 50],
}


def many_roots(feasible_set, seed):
    """Each entry of F has the roots 1, 2 and 3, and any choice of them solves the problem."""
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    at = rng.integers(1, 4, 4).astype(float)
    cubic = cp.multiply(cp.multiply(x - 1, x - 2), x - 3)
    F = (np.eye(4) + 0.1 * rng.normal(size=(4, 4))) @ cubic
    return Problem({x: F}, constraints=SETS[feasible_set](x, at)), x, at, rng


@IGNORE_NONMONOTONE
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("feasible_set", SETS)
def test_a_start_that_solves_the_problem_is_returned(feasible_set, seed):
    problem, x, at, _ = many_roots(feasible_set, seed)
    assert problem.solve(x0=at).status == "optimal"
    np.testing.assert_allclose(x.value, at, rtol=1e-9)


@IGNORE_NONMONOTONE
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "feasible_set", [name for name in SETS if name != "tight row"]
)  # that one is not regular
def test_a_start_near_a_solution_leads_to_it(feasible_set, seed):
    problem, x, at, rng = many_roots(feasible_set, seed)
    result = problem.solve(x0=at + 0.01 * rng.normal(size=4))
    assert result.status == "optimal" and result.newton_steps <= FEW_STEPS
    np.testing.assert_allclose(x.value, at, rtol=1e-8)


@pytest.mark.parametrize("play", np.eye(3).tolist() + [[6 / 11, 3 / 11, 2 / 11]])
def test_each_equilibrium_of_a_coordination_game_is_kept_without_a_warning(play):
    a, b = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True)
    reward = a @ np.diag([1.0, 2, 3]) @ b
    game = cvxvi.nash({a: -reward, b: -reward}, [cp.sum(a) == 1, cp.sum(b) == 1])
    assert game.solve(x0={a: play, b: play}).status == "optimal"
    np.testing.assert_allclose([a.value, b.value], [play, play], atol=1e-9)


@pytest.mark.parametrize("n", [10, 149, 151, 600])
@pytest.mark.parametrize("cubic_weight", [0, 0.1])
def test_equations_pair_with_variables_in_any_order(n, cubic_weight):
    rng, x = np.random.default_rng(n), cp.Variable(n)
    chain = (np.eye(n) + 0.4 * np.eye(n, k=1))[rng.permutation(n)] * rng.choice([-1, 1], (n, 1))
    at = rng.uniform(1, 2, n)
    assert Problem(chain @ (x - at + cubic_weight * (x**3 - at**3))).solve().status == "optimal"
    np.testing.assert_allclose(x.value, at, rtol=1e-8)


def test_economies_solve_from_their_benchmarks_and_most_with_no_start():
    models = [model for seed in range(40) if (model := economies.economy(seed)).unknowns < 400]
    warm, cold = ([economies.attempt(m, is_warm, max_iters=1) for m in models] for is_warm in (True, False))
    assert {(found.grade, found.warned) for found in warm} == {("right", False)}
    assert np.median([found.newton_steps for found in warm]) <= 10
    grades = [found.grade for found in cold]
    assert "false" not in grades and grades.count("right") >= 0.9 * len(models) > 10


@IGNORE_NONMONOTONE
@pytest.mark.parametrize("money", [1e-6, 1e-3, 1, 1e3])
def test_steep_demand_needs_no_start(money):
    price = cp.Variable(nonneg=True)
    assert cvxvi.nash({price: (2 * money - price) * cp.exp(-5 * price / money)}).solve().status == "optimal"
    assert price.value == pytest.approx(2.2 * money, rel=1e-8)


@pytest.mark.parametrize("seed", [2791, 4719, 4727])
def test_signs_find_the_root_where_newton_steps_follow_a_tail(seed):
    assert planted.grade(planted.trial("bystander", seed), max_iters=1) == ("right", "optimal")


@pytest.mark.parametrize("other", [1e-9, 1e9])
def test_prices_that_span_twelve_orders(other):
    eaten, price, z = cp.Variable(25, nonneg=True), cp.Variable(25, nonneg=True), cp.Variable()
    taste, harvest = np.logspace(0, -12, 25), np.linspace(1, 3, 25)
    assert (
        Problem({eaten: price - taste / eaten, price: harvest - eaten, z: z - other}).solve().status
        == "optimal"
    )
    np.testing.assert_allclose(price.value, taste / harvest, rtol=1e-7)


def test_shuffled_equations_go_back_to_the_diagonal_and_a_saddle_stays():
    rng, x = np.random.default_rng(0), cp.Variable(200)
    chain, skew = np.eye(200) + np.eye(200, k=1), np.eye(200, k=1) - np.eye(200, k=-1)

    def row_order(M):
        return matching.row_order(Problem(M @ x - 1)._model.instance().system.linearize(np.zeros(200)))

    shuffled = chain[rng.permutation(200)]
    np.testing.assert_array_equal(shuffled[row_order(shuffled)], chain)
    assert row_order(skew) is None and row_order(chain) is None
