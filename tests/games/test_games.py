import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi.adapter import tree
from cvxvi.autodiff import matrices as mx

P = np.random.default_rng(0).normal(size=(6, 4))


def simplices():
    u, v = cp.Variable(6, nonneg=True), cp.Variable(4, nonneg=True)
    return u, v, [cp.sum(u) == 1, cp.sum(v) == 1]


def test_saddle_on_a_matrix_game():
    u, v, constraints = simplices()
    value = cp.Problem(cp.Minimize(cp.max(P.T @ u)), constraints[:1]).solve(cp.CLARABEL)
    strategy = u.value
    game = cvxvi.saddle(u @ P @ v, minimize=[u], maximize=[v], constraints=constraints)
    assert isinstance(game, cvxvi.Problem) and game.solve(warm_start=False).status == "optimal"
    np.testing.assert_allclose(u.value, strategy, atol=1e-6)
    assert (P @ v.value).min() == pytest.approx(value, abs=1e-7)
    assert max(game.deviation_gains().values()) < 1e-9


def test_saddle_with_nonsmooth_terms_on_both_sides():
    x, y, b = cp.Variable(4), cp.Variable(6), np.arange(6.0)
    # The maximum over y of y·r - |y|²/2 - |y|₁ is the sum of pos(|r| - 1)²/2.
    direct = cp.sum_squares(cp.pos(cp.abs(P @ x - b) - 1)) / 2 + 2 * cp.norm1(x) + cp.sum_squares(x)
    cp.Problem(cp.Minimize(direct)).solve(cp.CLARABEL)
    expected = x.value
    f = y @ (P @ x - b) - (cp.sum_squares(y) / 2 + cp.norm1(y)) + 2 * (cp.norm1(x) + cp.sum_squares(x) / 2)
    assert cvxvi.saddle(f, minimize=x, maximize=y).solve(warm_start=False).status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-6)


def test_deviation_gains_away_from_equilibrium():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    game = cvxvi.nash({x: x * (x + y - 12), y: y * (x + y - 12) + cp.abs(y)}, [x + y <= 7])
    x.value, y.value = 1.0, 2.0
    gains = game.deviation_gains()
    assert gains[x] == pytest.approx(-9 + 25) and gains[y] == pytest.approx(-16 + 25)
    assert (x.value, y.value) == (1, 2)
    x.value = 6.0
    with pytest.raises(cvxvi.ModelError, match="break the constraint"):
        game.deviation_gains()


def test_a_shared_equality_leaves_no_room_to_deviate_and_its_dual_is_the_price():
    x, y = cp.Variable(), cp.Variable()
    shared = 0.1 * x + 0.1 * y == 0.3
    game = cvxvi.nash({x: (x - 4) ** 2, y: (y - 1) ** 2}, shared)
    game.solve()
    assert (x.value, y.value, shared.dual_value) == pytest.approx((3, 0, 20))
    assert max(game.deviation_gains().values()) < 1e-9


def test_a_player_with_several_variables_a_parameter_and_a_logarithm():
    X, t, y, tax = cp.Variable((2, 2)), cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    cost = cp.sum(cp.square(X - y) / 2 + tax * cp.abs(X)) + t * y - cp.log(t)
    game = cvxvi.nash({(X, t): cost, y: (y - 4) ** 2 + cp.abs(t)})
    for tax.value in (1.0, 3.0):
        assert game.solve(x0={t: -1}).status == "optimal"
        np.testing.assert_allclose([*X.value.ravel(), t.value], [4 - tax.value] * 4 + [0.25])


def test_an_unbounded_gain():
    x, y = cp.Variable(value=0.0), cp.Variable(value=1.0)
    assert cvxvi.saddle(x * y, [x], [y]).deviation_gains()[x] == np.inf


x, y, z = (cp.Variable(name=name) for name in "xyz")


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: cvxvi.nash({x: -cp.abs(x - y), y: y**2}), "not convex in the player's own"),
        (lambda: cvxvi.nash({x: y * cp.abs(x), y: y**2}), "declare it nonneg"),
        (lambda: cvxvi.nash({x: -cp.abs(x), y: y**2}), "not convex"),
        (lambda: cvxvi.nash({x: x * z, y: y**2}), "z, which no player controls"),
        (lambda: cvxvi.nash({x: cp.hstack([x, y]), y: y**2}), "must be scalar"),
        (lambda: cvxvi.nash({(x, y): x, y: y}), "y belongs to two"),
        (lambda: cvxvi.nash({x + 1: x}), "A player is"),
        (lambda: cvxvi.saddle(x * y, [x], [x, y]), "x is in both"),
        (lambda: cvxvi.saddle(x * y + cp.abs(y), [x], [y]), "not convex"),
    ],
)
def test_a_bad_game_is_refused_with_the_reason(build, reason):
    with pytest.raises(cvxvi.ModelError, match=reason):
        build()


def test_a_profit_passed_as_a_cost_shows_a_gain():
    a = cp.Variable(bounds=[0, 2], value=1.0, name="a")
    with pytest.warns(cvxvi.NonMonotoneWarning, match="player of a is not convex"):
        assert cvxvi.nash({a: (2 - a) * a}).deviation_gains()[a] == pytest.approx(1)


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda x: cvxvi.Problem(x, cp.Maximize(cp.sum(x))), "minus the expression"),
        (lambda x: cvxvi.nash({x[0]: x[0] ** 2}), r"x\[1\] belongs to none"),
        (lambda x: cvxvi.nash({"x": cp.sum(x)}), "the string 'x'"),
        (lambda x: cvxvi.Problem(x, [x >= 0]), "constraints="),
        (lambda x: cvxvi.Problem(x).solve(cp.SCS), "solver="),
        (lambda x: cvxvi.sweep(cvxvi.Problem(x - (p := cp.Parameter())), {p: [1, 2]}), "list of dicts"),
    ],
)
def test_a_habit_from_cvxpy_gets_advice(mistake, advice):
    with pytest.raises(ValueError, match=advice):
        mistake(cp.Variable(2, name="x"))


def test_entries_who_maximise_and_their_gains_by_a_fresh_key():
    q = cp.Variable(4, nonneg=True)
    game = cvxvi.nash({q[i]: cp.Maximize((50 - cp.sum(q)) * q[i]) for i in range(4)})
    np.testing.assert_allclose(game.solve()[q[1:]], 10)
    q.value = np.array([10.0, 10, 10, 4])
    assert game.deviation_gains()[q[3]] == pytest.approx(36)


def test_rows_columns_and_entries_as_keys_of_F():
    X, target = cp.Variable((3, 3)), np.arange(9.0).reshape(3, 3)
    places = [np.s_[0], np.s_[1:, 2], np.s_[2, 0], np.s_[[1, 2, 1], [1, 1, 0]]]
    cvxvi.Problem({X[at]: X[at] - target[at] for at in places}).solve()
    np.testing.assert_allclose(X.value, target, atol=1e-9)


def test_an_adversary_weighs_kinks():
    x, weights = cp.Variable(), cp.Variable(3, nonneg=True)
    cvxvi.saddle(weights @ cp.abs(x - np.array([-1.0, 0, 7])), x, weights, [cp.sum(weights) == 1]).solve()
    np.testing.assert_allclose([x.value, *weights.value], [3, 0.5, 0, 0.5], atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_a_market_gains_nothing_from_rounding(seed):
    a, b, c = np.random.default_rng(seed).uniform(1, 2, 3)
    sold, bought, price = (cp.Variable(nonneg=True) for _ in range(3))
    costs = {sold: a * sold**2 - price * sold, bought: b * (bought - 9 * c) ** 2 + price * bought}
    game = cvxvi.nash(costs | {price: price * (sold - bought)})
    game.solve()
    assert not any(game.deviation_gains().values())


@pytest.mark.parametrize(
    "utility, gain",
    [
        (lambda a: cp.log(a[0]) - (a[1] - 3) ** 2, np.inf),
        (lambda a: cp.sum(cp.sqrt(a)), np.inf),
        (lambda a: 3 * cp.geo_mean(a) - cp.sum(a), np.inf),
        (lambda a: a[0] / (a[0] + 1) - (a[1] - 3) ** 2, 4.5),
        (lambda a: -cp.sum(a**-0.1), 2),
        (lambda a: cp.sum(cp.log(a) - 1e-12 * a), 2 * np.log(1e12) - 2),
    ],
)
def test_the_gain_of_a_player_without_a_best_reply(utility, gain):
    a = cp.Variable(2, nonneg=True, value=[1, 1])
    assert cvxvi.nash({a: cp.Maximize(utility(a))}).deviation_gains()[a] == pytest.approx(gain)


@pytest.mark.parametrize("basket", [[0.2, 0.4, 0.4], [0, 0.5, 0.5], [0, 0.25, 0.75]])
def test_the_gain_of_a_consumer_with_a_share_of_zero(basket):
    x, shares = cp.Variable(3, nonneg=True, value=basket), np.array([0, 0.25, 0.75])
    game = cvxvi.nash({x: cp.Maximize(shares @ cp.log(x))}, [cp.sum(x) <= 1])
    assert game.deviation_gains()[x] == pytest.approx(shares[1:] @ np.log(shares[1:] / basket[1:]))
    x.value = np.array([0, 0, 1.0])
    with pytest.raises(cvxvi.ModelError, match="The objective of .* is nan"):
        game.deviation_gains()


def test_a_distant_gain_is_found_from_a_local_minimum():
    """In this contest each pays 0.9 for half of a prize of 1.2, and would rather quit."""
    a, b = cp.Variable(nonneg=True, value=0.9), cp.Variable(nonneg=True, value=0.9)
    game = cvxvi.nash({v: cp.Maximize(1.2 * v**3 / (a**3 + b**3) - v) for v in (a, b)})
    np.testing.assert_allclose(list(game.deviation_gains().values()), 0.3)


def stored_jacobian_entries(problem):
    J = problem._instance().tape.jacobian(np.ones(problem._model.layout.n))
    return sum(mx.entries(part).size for part in [J.matrix, *itertools.chain(*J.factors)])


def firms(n, size, profit):
    q = [cp.Variable(size, nonneg=True) for _ in range(n)]
    total = sum(q)
    return cvxvi.nash({x: cp.Maximize(cp.sum(cp.multiply(profit(total, x) / n - x, x))) for x in q})


def conditions_by_hand(n):
    q = [cp.Variable(nonneg=True) for _ in range(n)]
    total = sum(q)
    return cvxvi.Problem({x: (x + total) / n + 2 * x - 9 for x in q})


def entries_of_one_vector(n):
    q = cp.Variable(n, nonneg=True)
    return cvxvi.nash({q[i]: cp.Maximize((9 - cp.sum(q) / n - q[i]) * q[i]) for i in range(n)})


@pytest.mark.parametrize(
    "build",
    [
        lambda n: firms(n, (), lambda total, x: 9 * n - total),
        lambda n: firms(n, 3, lambda total, x: 9 * n - total),
        lambda n: firms(n, (), lambda total, x: 9 * n - (total - x) - x),
        lambda n: firms(n, 3, lambda total, x: 9 * n + x - (x + total)),
        lambda n: firms(n, (), lambda total, x: 9 * n - cvxvi.given(total) - x),
        conditions_by_hand,
        entries_of_one_vector,
    ],
)
def test_a_shared_total_stays_factored(build):
    n = 120
    problem = build(n)
    assert problem.solve().status == "optimal"
    values = np.hstack([variable.value for variable in problem.variables()])
    np.testing.assert_allclose(values, 9 / (3 + 1 / n) if "given" not in str(problem) else 9 / (3 + 2 / n))
    edges = sum(len(tree.children(node)) for node in tree.walk(problem.F.values()))
    assert edges < 50 * n and stored_jacobian_entries(problem) < 20 * len(values)
