"""Variables that costs read, that nobody owns, and that affine equalities define."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import given

DEMANDS = {
    "formula": lambda price, total, slope: [price == 100 - slope * total],
    "equation": lambda price, total, slope: [total == (100 - price) / slope],
    "repeated": lambda price, total, slope: [
        price + slope * total == 100,
        2 * price + 2 * slope * total == 200,
    ],
    "chain": lambda price, total, slope: [price == 100 - (sold := cp.Variable()), sold == slope * total],
}


@pytest.mark.parametrize("name", DEMANDS)
def test_each_firm_sees_its_effect_on_the_price(name):
    a, b, price, slope = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(), cp.Parameter()
    game = cvxvi.nash({a: (10 - price) * a, b: (10 - price) * b}, DEMANDS[name](price, a + b, slope))
    for slope.value in (1, 2):
        game.solve()
        assert_allclose([a.value, b.value, price.value], [30 / slope.value, 30 / slope.value, 40])
        assert not any(game.deviation_gains().values())


def test_a_firm_that_is_given_in_the_definition_takes_the_price():
    a, b, price = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable()
    for definition in (price == 12 - a - given(b), price + a + given(b) == 12):
        cvxvi.nash({a: -price * a, b: b**2 - price * b}, [definition]).solve()
        assert_allclose([a.value, b.value, price.value], [4.8, 2.4, 4.8])


def test_an_end_condition_is_shared():
    """Both face one price for the final state, so their efforts differ only by their wishes."""
    u, w, state = cp.Variable(2), cp.Variable(2), cp.Variable(3)
    costs = {u: cp.sum_squares(u - 1) + state[1] ** 2, w: cp.sum_squares(w) + state[1] ** 2}
    cvxvi.nash(costs, [state[2] == 8, state[0] == 0, cp.diff(state) == u + w]).solve()
    assert_allclose([*u.value, *w.value], [1.5, 3.5, 0.5, 2.5])


def test_an_end_condition_listed_before_the_start_does_not_change_the_game():
    u, w, state = cp.Variable(2), cp.Variable(2), cp.Variable(3)
    costs = {u: cp.sum_squares(u) + (state[1] - 1) ** 2, w: cp.sum_squares(w) + (state[1] - 5) ** 2}
    rules = [state[0] == 0, cp.diff(state) == u + w, state[2] == 8]
    answers = [cvxvi.nash(costs, order).solve(warm_start=False)[u] for order in (rules, rules[::-1])]
    assert_allclose(*answers)


@pytest.mark.parametrize(
    "definition",
    [
        lambda s, u: [],
        lambda s, u: [s >= u],
        lambda s, u: [cp.sum(s) == u],
        lambda s, u: [cp.sum(s) == u, 2 * cp.sum(s) == 2 * u],
        lambda s, u: [cp.sum(cp.exp(s)) == u],
    ],
)
def test_a_state_that_is_left_open_is_refused(definition):
    u, s = cp.Variable(), cp.Variable(2, name="s")
    with pytest.raises(cvxvi.ModelError, match=r"s\[\d\], which no player controls"):
        cvxvi.nash({u: cp.sum_squares(s)}, definition(s, u))


def test_a_parameter_that_leaves_a_state_open_is_refused():
    u, s, factor = cp.Variable(), cp.Variable(name="s"), cp.Parameter(value=0.0)
    with pytest.raises(cvxvi.ModelError, match="do not determine s"):
        cvxvi.nash({u: s**2 + u**2}, [factor * s == u]).solve()


def test_a_long_horizon_stays_sparse():
    steps = 2000
    u, w, state = cp.Variable(steps), cp.Variable(steps), cp.Variable(steps + 1)
    costs = {v: cp.sum_squares(state - aim) + cp.sum_squares(v) for v, aim in ((u, 1), (w, -1))}
    game = cvxvi.nash(costs, [state[0] == 3, state[1:] == state[:-1] / 2 + u + w])
    game.solve()
    assert_allclose([u.value[1000], w.value[1000], state.value[1000]], [2, -2, 0], atol=1e-8)
    assert game._instance().tape.jacobian(np.zeros(game._model.layout.n)).matrix.nnz < 20 * steps


@pytest.mark.parametrize("copies", [1, 2])
def test_curvature_is_judged_along_the_dynamics(copies):
    """Revenue is a saddle in price and output, but concave once the price follows the output."""
    q, price = cp.Variable(50, value=np.zeros(50)), cp.Variable(51, value=np.ones(51))
    dynamics = [price[0] == 1, *(2 * price[1:] == price[:-1] + 1 - q for _ in range(copies))]
    assert cvxvi.nash({q: cp.Maximize(price[1:] @ q)}, dynamics).deviation_gains()[q] > 1
    with pytest.warns(cvxvi.NonMonotoneWarning):
        cvxvi.nash({q: price[1:] @ q}, [*dynamics, cp.abs(q) <= 1]).deviation_gains()


def test_a_cost_holds_a_gradient_in_a_state():
    """The price is the marginal utility 8 / (1 + sold)."""
    q, sold = cp.Variable(2, nonneg=True), cp.Variable()
    price = cvxvi.grad(8 * cp.log(1 + sold), sold)
    cvxvi.nash({q[i]: q[i] - price * q[i] for i in range(2)}, [sold == cp.sum(q)]).solve()
    assert_allclose(8 * (1 + q.value), (1 + 2 * q.value) ** 2)
