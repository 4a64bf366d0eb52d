"""`bilevel` reaches optima that are known in closed form, or by enumeration."""

import os
from functools import partial
from pathlib import Path

import cvxpy as cp
import leader_models as models
import leaders as seeded
import numpy as np
import pytest
import tntp
import traffic
from pytest import approx

import cvxvi

CASES = {
    "two followers": models.stackelberg,
    "one follower": partial(models.stackelberg, 1),
    "kink": models.toll_at_a_kink,
    "dual": models.permits,
    "dual, from a flat stretch": partial(models.permits, 9.0),
    "calibration": models.calibration,
    "calibration, from a shut firm": partial(models.calibration, [10, 1]),
    "1-norm": partial(models.calibration, [10, 1], cp.norm1),
    "2-norm": partial(models.calibration, [10, 1], cp.norm),
    "infinity norm": partial(models.calibration, [10, 1], cp.norm_inf),
    "infeasible followers": models.infeasible_followers,
    "from a local minimum": partial(models.infeasible_followers, 5.0),
    "local minimum at zero": models.local_minimum_at_zero,
    "several replies": models.several_replies,
}


def solve(objective, parameters, followers, constraints=(), **options):
    """Three starts are enough for most of these, and quicker than the default."""
    policy = cvxvi.bilevel(objective, parameters, followers, constraints)
    result = policy.solve(**({"starts": 3} | options))
    assert result.status == policy.status == "optimal"
    return policy.value


@pytest.mark.parametrize("name", CASES)
def test_textbook_problems_by_default_options(name):
    policy, read, answer = CASES[name]()
    result = policy.solve()
    assert result.status == "optimal" and "local" in result.message
    assert read.value == approx(answer, abs=1e-6)
    assert result[read] == approx(answer, abs=1e-6)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_seeded_problems_reach_the_enumerated_optimum(seed):
    assert seeded.grade(seed)[0] == "global"


@pytest.mark.parametrize("seed", [50, 56])
def test_a_better_piece_is_found_where_the_multipliers_must_jump(seed):
    assert seeded.grade(seed)[0] == "global"


@pytest.mark.parametrize("unit, money", [(1e6, 1.0), (1e-5, 1e4), (1.0, 1e-7)])
def test_units_do_not_matter(unit, money):
    tax, q = cp.Parameter(nonneg=True), cp.Variable(2, nonneg=True)
    price = money * (12 - cp.sum(q) / unit)
    market = cvxvi.nash({q[i]: cp.Maximize((price - tax) * q[i]) for i in range(2)})
    assert solve(cp.Maximize(tax * cp.sum(q)), [tax], market) == approx(24 * unit * money)
    assert tax.value == approx(6 * money)


def test_loose_bounds_do_not_blur_the_optimum():
    x, y = cp.Parameter(bounds=[-1e8, 1e8]), cp.Variable(nonneg=True)
    solve(cp.exp(y) - 3 * y + cp.exp(-x), [x], cvxvi.Problem({y: y - x}))
    assert np.exp(x.value) - np.exp(-x.value) == approx(3, abs=1e-5)


def test_a_stationary_maximum_is_left():
    x, y = cp.Parameter(value=0.0), cp.Variable()
    assert solve((y**2 - 1) ** 2 - 5, [x], cvxvi.Problem({y: y - x}), starts=1) == approx(-5)


def test_an_odd_power_is_not_taken_for_nonnegative():
    x, y = cp.Parameter(bounds=[-2, 2], value=-1.0), cp.Variable(200)
    assert solve(y[0] ** 3, [x], cvxvi.Problem({y: y - x}), starts=1) == approx(-8)


def test_an_infinite_slope_is_not_taken_for_none():
    x, y = cp.Parameter(nonneg=True, value=0.0), cp.Variable()
    assert solve(cp.Maximize(cp.sqrt(x) - y), [x], cvxvi.Problem({y: y - x}), starts=1) == approx(0.25)


def test_the_leader_gets_the_equilibrium_that_it_likes_best():
    """The battle of the sexes has the equilibria (0, 0), (1, 1) and a mixed one."""
    bonus, p = cp.Parameter(bounds=[0, 0.5]), cp.Variable(2, bounds=[0, 1])
    couple = cvxvi.Problem({p: cp.hstack([1 - 3 * p[1] + bonus, 2 - 3 * p[0]])})
    for target, cost in [([0, 0], 0), ([1, 1], 0), ([2 / 3, 0.4], 0)]:
        assert solve(cp.sum_squares(p - np.array(target)), [bonus], couple, starts=10) == approx(
            cost, abs=1e-9
        )


def test_the_leader_gets_the_dual_that_it_likes_best():
    """A plant that fills demand up to the capacity of cheaper ones can set any price between their costs."""
    offer, output = cp.Parameter(bounds=[0, 1]), cp.Variable(2, nonneg=True)
    balance = cp.sum(output) + offer >= 3
    market = cvxvi.Problem({output: np.array([1.0, 5.0])}, 0, [balance, output[0] <= 2])
    price = balance.dual_variables[0]
    assert solve(cp.Maximize(price * offer), [offer], market) == approx(5)
    assert balance.dual_value == approx(5)


@pytest.mark.parametrize(
    "cost, best",
    [
        (lambda y: cp.max(y), 1),
        (lambda y: -cp.min(y), -1),
        (lambda y: cp.sum_largest(cp.hstack([y, 0.5]), 2), 2),
        (lambda y: -cp.abs(y[0] - 0.5), -1.5),
        (lambda y: cp.maximum(y[0], 3 * y[1], 0), 1.5),
        (lambda y: -cp.minimum(y[0], 3 * y[1]), -1.5),
        (lambda y: cp.pos(y[0] - 0.5) ** 2 + y[1], 0.75 + 0.5),
    ],
)
def test_kinks_in_the_leaders_objective(cost, best):
    x, y = cp.Parameter(bounds=[0, 2]), cp.Variable(2)
    assert solve(cost(y), [x], cvxvi.Problem({y: y - cp.hstack([x, 2 - x])})) == approx(best)


def test_a_kink_in_f():
    x, y = cp.Parameter(), cp.Variable()
    assert solve(y + (x - 1.2) ** 2, [x], cvxvi.Problem({y: y - cp.abs(x - 1)})) == approx(0.04)


def test_the_weight_of_a_nonsmooth_phi():
    """Soft thresholding of (3, 1) by the weight 1.5 gives (1.5, 0)."""
    weight, y = cp.Parameter(nonneg=True), cp.Variable(2)
    lasso = cvxvi.Problem({y: y - np.array([3, 1])}, weight * cp.norm1(y))
    assert solve(cp.sum_squares(y - np.array([1.5, -1])), [weight], lasso) == approx(1)
    assert weight.value == approx(1.5)


@pytest.mark.parametrize("ball", [lambda y: cp.norm(y) <= 1, lambda y: cp.sum_squares(y) <= 1])
def test_followers_in_a_ball(ball):
    x, y = cp.Parameter(), cp.Variable(2)
    follower = cvxvi.Problem({y: y - cp.hstack([x, 2])}, 0, [ball(y)])
    assert solve(cp.Maximize(y[0] + y[1]), [x], follower) == approx(np.sqrt(2))
    assert x.value == approx(2, abs=1e-5)


def test_price_takers_with_budgets():
    """With a transfer t of good 1, good 2 costs 2 - t/6, and the second consumer has the income 4 + 2t/3."""
    transfer, p = cp.Parameter(bounds=[0, 2]), cp.Variable(nonneg=True)
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    prices = cvxvi.given(cp.hstack([1, p]))
    players = {x: cp.Maximize(cp.log(x[0]) / 3 + 2 * cp.log(x[1]) / 3), y: cp.Maximize(cp.sum(cp.log(y)) / 2)}
    players[p] = p * (2 - x[1] - y[1])
    economy = cvxvi.nash(players, [prices @ x <= 3 - transfer, prices @ y <= transfer + 2 * prices[1]])
    solve(transfer, [transfer], economy, [y[0] >= 2.25])
    assert [transfer.value, p.value] == approx([0.75, 1.875])


def test_a_symmetric_matrix_of_parameters():
    M, y = cp.Parameter((2, 2), PSD=True), cp.Variable(2)
    follower = cvxvi.Problem({y: y + M @ np.array([1.0, 0.0]) - np.array([3.0, 1.0])})
    solve(cp.trace(M), [M], follower, [y == np.array([1.0, 0.0])])
    assert M.value == approx(np.array([[2, 1], [1, 0.5]]), abs=1e-5)


def test_infinite_bounds_and_other_parameters():
    x, y = cp.Parameter(2), cp.Variable(2)
    cap, goal = cp.Parameter(2, value=[1, np.inf]), cp.Parameter()
    follower = cvxvi.Problem({y: y - x}, 0, [y <= cap])
    policy = cvxvi.bilevel(cp.sum_squares(y - goal), x, follower, [x <= np.array([np.inf, 4]), y <= 9 * cap])
    for goal.value, answer in [(3.0, [1, 3]), (5.0, [1, 4])]:
        policy.solve(starts=1)
        assert y.value == approx(answer)


def test_followers_who_do_not_read_the_parameter():
    """Gümüş and Floudas (2001). Only the leader's constraints tie x to y."""
    x, y = cp.Parameter(bounds=[0, 8]), cp.Variable()
    rows = [y - 2 * x <= 1, x - 2 * y <= -2, x + 2 * y <= 14]
    assert solve((x - 3) ** 2 + (y - 2) ** 2, [x], cvxvi.nash({y: (y - 5) ** 2}), rows) == approx(9)


def test_an_outside_function_without_a_jacobian():
    x, y = cp.Parameter(), cp.Variable()
    follower = cvxvi.Problem({y: cvxvi.function(np.sinh, y) - x})
    solve((y - 1) ** 2 + 3, [x], follower, starts=1)
    assert x.value == approx(np.sinh(1), abs=1e-5)


def test_the_followers_are_left_solved_at_the_optimum():
    tax, q = cp.Parameter(), cp.Variable(nonneg=True)
    market = cvxvi.nash({q: cp.Maximize((10 - q - tax) * q)})
    solve(cp.Maximize(tax * q), [tax], market)
    assert market.status == "optimal"
    assert market.jacobian(q, tax) == approx(-0.5)


def test_many_followers_with_an_optimum_on_a_kink():
    """yᵢ = max(x₀ + x₁ - i, 0). The cost falls until y₂ enters, and is quadratic along that kink."""
    n = 200
    x, y = cp.Parameter(2), cp.Variable(n, nonneg=True)
    followers = cvxvi.Problem({y: y + np.arange(1, n + 1) - cp.sum(x)})
    cost = 5 * cp.sum(y[1:]) + (x[0] - 3) ** 2 + 2 * x[1] ** 2
    assert solve(cost, [x], followers, starts=1) == approx(2 / 3)
    assert x.value == approx([7 / 3, -1 / 3], abs=1e-6)


def test_taxes_decentralise_the_first_best_of_many_followers():
    """From no subsidy every firm is shut, so only the first best shows a way."""
    n = 100
    subsidy, q = cp.Parameter(n, nonneg=True, value=np.zeros(n)), cp.Variable(n, nonneg=True)
    goal = np.linspace(1, 2, n)
    market = cvxvi.Problem({q: 10 + q + cp.sum(q) / n - subsidy})
    assert solve(cp.sum_squares(q - goal) + 1, [subsidy], market) == approx(1)
    assert subsidy.value == approx(11.5 + goal)


@pytest.mark.skipif("TNTP_DIR" not in os.environ, reason="TNTP_DIR names no folder of road networks")
def test_tolls_bring_sioux_falls_to_its_system_optimum():
    folder = Path(os.environ["TNTP_DIR"])
    network = tntp.read(folder / "SiouxFalls_net.tntp", folder / "SiouxFalls_trips.tntp")
    flow, toll = cp.Variable(76), cp.Parameter(76, nonneg=True, value=np.zeros(76))
    times = traffic.link_times(network, flow)
    roads = cvxvi.Problem({flow: times + toll}, 0, traffic.flow_constraints(network, flow))
    assert solve(flow @ times, [toll], roads) == approx(7_194_256.05, abs=0.01)
