"""States that nonlinear equalities define. Each player sees its own effect on them."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import cvxvi


def solve(game):
    result = game.solve()
    assert result.status == "optimal", result.message


DEMANDS = {
    "formula": lambda price, total: [price == 5000 ** (1 / 1.1) * total ** (-1 / 1.1)],
    "reversed": lambda price, total: [5000 ** (1 / 1.1) * total ** (-1 / 1.1) == price],
    "implicit": lambda price, total: [total == 5000 * price**-1.1],
    "product": lambda price, total: [total * price**1.1 == 5000],
    "logarithms": lambda price, total: [cp.log(total) + 1.1 * cp.log(price) == np.log(5000)],
    "chain": lambda price, total: [price == (5000 / (sold := cp.Variable())) ** (1 / 1.1), sold == total],
}


@pytest.mark.parametrize("name", DEMANDS)
def test_five_firms_with_a_nonlinear_demand(name):
    c, b = np.array([10, 8, 6, 4, 2]), np.array([1.2, 1.1, 1, 0.9, 0.8])
    q, price = cp.Variable(5, nonneg=True), cp.Variable()
    spending = [b[i] / (b[i] + 1) * 5 ** (-1 / b[i]) * q[i] ** (1 + 1 / b[i]) for i in range(5)]
    costs = {q[i]: (c[i] - price) * q[i] + spending[i] for i in range(5)}
    solve(cvxvi.nash(costs, DEMANDS[name](price, cp.sum(q))))
    assert_allclose(q.value, [36.932511, 41.818142, 43.706579, 42.659240, 39.178953], atol=1e-5)


def cubic_demand(top):
    q, p = cp.Variable(2, nonneg=True), cp.Variable()
    return (
        cvxvi.nash({q[i]: cp.Maximize((p - 1) * q[i]) for i in range(2)}, [cp.sum(q) == top - p**3 - p]),
        q,
        p,
    )


def test_an_implicit_state_its_derivative_and_its_pickle():
    """Each firm's condition is q = (p - 1)(3p² + 1), so top = 7p³ - 6p² + 3p - 2."""
    top = cp.Parameter(value=36.0)
    game, q, p = cubic_demand(top)
    solve(game)
    assert_allclose([*q.value, p.value], [13, 13, 2])
    assert_allclose(game.jacobian(p, top), 1 / 63)
    copy = pickle.loads(pickle.dumps(game))
    assert copy.solve(warm_start=False)[copy.variables()[1]] == pytest.approx(2)


def test_in_a_best_reply_the_state_follows_the_move():
    game, q, p = cubic_demand(36)
    solve(game)
    assert not any(game.deviation_gains().values())
    q.value, p.value = np.array([3.0, 3.0]), 3.0
    prices = np.linspace(1, 3, 100001)
    best = ((prices - 1) * (33 - prices**3 - prices)).max()
    assert game.deviation_gains()[q[0]] == pytest.approx(best - 6)
    p.value = 2.0
    with pytest.raises(cvxvi.ModelError, match="break the constraint"):
        game.deviation_gains()


def test_a_fishery_with_logistic_growth():
    T, worth = 6, [1.0, 1.5]

    def grown(stock):
        return 1.6 * stock - 0.06 * stock**2

    catch, stock = cp.Variable((2, T), nonneg=True), cp.Variable(T + 1)
    dynamics = [stock[0] == 5, stock[1:] == grown(stock[:-1]) - cp.sum(catch, axis=0)]
    players = {
        catch[i]: cp.Maximize(worth[i] * cp.sum(cp.log(catch[i])) + 3 * cp.log(stock[T])) for i in range(2)
    }
    solve(cvxvi.nash(players, dynamics))
    for i in range(2):

        def cost(own, i=i):
            level = 5
            for total in own + catch.value[1 - i]:
                level = grown(level) - total
            return -worth[i] * np.log(own).sum() - 3 * np.log(max(level, 1e-9))

        reply = minimize(cost, 0.9 * catch.value[i], method="SLSQP", bounds=[(0.1, 5)] * T, tol=1e-12)
        assert_allclose(reply.x, catch.value[i], atol=1e-4)


def test_each_player_steers_its_own_entry_of_a_state():
    k, y = cp.Variable(2), cp.Variable(2)
    game = cvxvi.nash({k[i]: k[i] - (i + 1) * y[i] for i in range(2)}, [y**2 == k, y >= 0])
    solve(game)
    assert_allclose(y.value, [0.5, 1])
    assert not any(game.deviation_gains().values())


@pytest.mark.parametrize("definition", [lambda e, total: e == total**2, lambda e, total: cp.sqrt(e) == total])
def test_a_limit_on_a_state_that_no_cost_reads_is_shared(definition):
    x, y, emitted = cp.Variable(), cp.Variable(), cp.Variable()
    limit = emitted <= 4
    solve(cvxvi.nash({x: (x - 3) ** 2, y: (y - 2) ** 2}, [definition(emitted, x + y), limit]))
    assert_allclose([x.value, y.value, limit.dual_value], [1.5, 0.5, 0.75])


def test_a_formula_with_a_kink():
    x, y, shortfall = cp.Variable(), cp.Variable(), cp.Variable(nonneg=True)
    game = cvxvi.nash({x: x**2 + 2 * shortfall, y: y**2 + 4 * shortfall}, [shortfall == cp.pos(5 - x - y)])
    solve(game)
    assert_allclose([x.value, y.value, shortfall.value], [1, 2, 2])
    x.value, shortfall.value = 0.0, 3.0
    assert_allclose(list(game.deviation_gains().values()), [1, 0], atol=1e-8)


x, y, s = (cp.Variable(name=name) for name in "xys")


@pytest.mark.parametrize(
    ("constraints", "reason"),
    [
        ([s == x, x**2 + y**2 >= 1], "Non-convex inequalities are not supported"),
        ([s == x, x**2 + y**2 == 1], "only where it defines a state"),
        ([s >= cp.sqrt(x)], "Non-convex inequalities are not supported|do not determine"),
        ([s == cp.exp(x), s**3 == y], "would be a non-convex constraint"),
        ([s == cp.abs(x), s <= 1], "is not differentiable"),
        ([cp.abs(s) == x], "is not differentiable"),
    ],
)
def test_what_is_not_a_definition_is_refused(constraints, reason):
    with pytest.raises(cvxvi.ModelError, match=reason):
        cvxvi.nash({x: x**2 + s, y: y**2}, constraints)
