"""Each test makes a mistake, follows the message's advice, and checks the answer."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import ModelError, given


def nonneg(names, shape=()):
    return [cp.Variable(shape, nonneg=True, name=name) for name in names]


@pytest.mark.parametrize("has_constraint", [False, True])
def test_the_advice_for_a_market_clears_it_with_a_demand_curve(has_constraint):
    a, price = nonneg("ap")
    firm = {a: cp.Maximize(price * a - a**2)}
    names = {"price": price, "supply": a, "demand": 9 - price, "cvxvi": cvxvi}
    with pytest.raises(ModelError) as caught:
        if has_constraint:
            cvxvi.nash(firm | {price: price}, [given(a) >= given(9 - price)])
        else:
            cvxvi.nash(firm)
    message = str(caught.value)
    market = eval(message[message.index("{") : message.index("}") + 1], names)
    game = cvxvi.nash(firm | market)
    assert game.solve().status == "optimal"
    assert_allclose([price.value, a.value], [6, 3])
    assert not any(game.deviation_gains().values())


def test_the_advice_for_a_budget_clears_the_markets():
    x, y, p = nonneg("xyp", 2)
    wx = np.array([3, 0])
    wy = np.array([0, 2])

    def economy(budget):
        consumers = {x: cp.Maximize([1, 2] @ cp.log(x)), y: cp.Maximize(cp.sum(cp.log(y)))}
        market = {p: p @ given(wx + wy - x - y)}
        return cvxvi.nash(consumers | market, [budget(x, p @ wx), budget(y, p @ wy), p[0] == 1])

    with pytest.raises(ModelError, match=r"given\(p\) @ x <= given\(income\)"):
        economy(lambda basket, income: p @ basket <= income)
    with pytest.warns(UserWarning, match="reads p both inside and outside given.*wrap the income") as caught:
        economy(lambda basket, income: given(p) @ basket <= income)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        result = economy(lambda basket, income: given(p) @ basket <= given(income)).solve()
    assert_allclose(result[p], [1, 2])
    assert_allclose(result[x + y], wx + wy)


def test_other_uses_of_given_do_not_warn_of_a_budget():
    (q,) = nonneg("q", 3)
    constraints = [
        q[0] + given(q[1]) <= 1,
        cp.norm(q - given(q) / 2) <= 1,
        given(q[1]) * q[0] + q[2] <= 1,
        given(q[1]) * q[0] + given(q[0]) * q[1] <= 1,
    ]
    with warnings.catch_warnings(record=True, action="always") as caught:
        cvxvi.nash({q[i]: (q[i] - 1) ** 2 for i in range(3)}, constraints)
    assert not caught


def test_a_factor_that_the_player_changes_moves_inside_the_kink():
    a, b = nonneg("ab")
    price = 10 - a - b

    def game(profit):
        return cvxvi.nash({a: cp.Maximize(profit), b: cp.Maximize(price * b)})

    for factor in (price, cp.pos(price)):
        with pytest.raises(ModelError, match="can change both factors.*move it inside"):
            game(factor * cp.minimum(a, 2))
    game(cp.minimum(price * a, price * 2)).solve()
    assert_allclose([a.value, b.value], [2, 4])


def test_a_hidden_threshold_that_is_not_unique_goes_unmentioned():
    (q,) = nonneg("q", 2)
    price = np.linspace(75, 129, 10) - cp.sum(q)
    message = cvxvi.nash({q[i]: cp.cvar(-price * q[i], 0.8) for i in range(2)}).solve().message
    assert "isolated" not in message and "monotone" not in message


def test_an_entry_of_zero_that_determines_nothing_is_reported():
    a, p = nonneg("ap")
    with pytest.raises(ModelError, match="the condition that determines it"):
        cvxvi.Problem({p: a - 10 + p})
    assert "not isolated" in cvxvi.Problem({p: a - 10 + p, a: 0}).solve().message
    assert "not isolated" not in cvxvi.Problem({p: a - 10 + p, a: 2 * a - p - 2}).solve().message
    assert_allclose([a.value, p.value], [4, 6])


def test_a_dual_value_in_F_is_replaced_by_the_dual_variable():
    (a,) = nonneg("a")
    limit = a <= 1
    with pytest.raises(ModelError, match=r"constraint.dual_variables\[0\]"):
        cvxvi.Problem({a: a - 3 + limit.dual_value}, constraints=[limit])
    problem = cvxvi.Problem({a: a - 3 + limit.dual_variables[0]}, constraints=[limit])
    assert "F[a] = a - 3 + dual(a <= 1)" in str(problem)
    problem.solve()
    assert_allclose([a.value, limit.dual_value], [1, 1])


def test_a_weight_on_a_cost_divides_its_players_shadow_price():
    a, b = nonneg("ab")
    limit = a + b <= 3
    cvxvi.nash({a: (a - 3) ** 2, b: 2 * (b - 3) ** 2}, [limit]).solve()
    assert_allclose([2 * (3 - a.value), 2 * (3 - b.value)], limit.dual_value / np.array([1, 2]))


def test_the_report_tells_a_domain_from_a_written_constraint():
    (a,) = nonneg("a")
    report = cvxvi.nash({a: cp.Maximize(cp.log(4 - a) + a)}, [a <= 10]).solve().report()
    assert [row.name for row in report] == ["a", "constraints[0]: a <= 10", "domain of a cost: 0 <= 4 - a"]


def test_printed_gains_name_the_players():
    (q,) = nonneg("q", 3)
    game = cvxvi.nash({q[0]: (q[0] - 1) ** 2, (q[1], q[2]): cp.sum_squares(q[1:] - 1)})
    game.solve()
    assert repr(game.deviation_gains()) == "{q[0]: 0.0, (q[1], q[2]): 0.0}"


def test_an_own_method_that_newton_steps_precede_runs_without_them():
    (a,) = nonneg("a")

    def method(vi, x):
        while True:
            x = vi.prox(x, vi.F(x), 0.5)
            yield x

    problem = cvxvi.Problem({a: a - 3})
    assert "Pass accelerate=False" in problem.solve(method).message
    result = problem.solve(method, accelerate=False, x0=1.0)
    assert result.iterations > 0 and "did not run" not in result.message
    assert a.value == pytest.approx(3)
