"""Constraints that one player owns, quasi-variational inequalities and markets."""

import pickle
import re
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import given


def close(values, expected):
    assert_allclose(np.hstack(values), expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    ("weight", "faced", "expected"),
    [(1, cp.sum, [3 / 4, 1 / 4, 1 / 2]), (3, cp.sum, [5 / 8, 3 / 8, 3 / 4]), (1, given, [1 / 2, 1 / 2, 1])],
)
def test_a_limit_that_is_shared_weighted_or_owned(weight, faced, expected):
    x, y = cp.Variable(), cp.Variable()
    limit = x + faced(y) <= 1
    result = cvxvi.nash({x: (x - 1) ** 2, y: weight * (y - 0.5) ** 2}, [limit]).solve()
    close([x.value, y.value, limit.dual_value], expected)
    assert result[limit] == limit.dual_value


def test_harkers_game():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    costs = {x: x**2 + 8 / 3 * x * y - 34 * x, y: y**2 + 5 / 4 * x * y - 97 / 4 * y}
    shared = cvxvi.nash(costs, [limit := x + y <= 15])
    shared.solve()
    close([x.value, y.value, limit.dual_value], [5, 9, 0])
    for game in (shared, cvxvi.nash(costs, [x + given(y) <= 15, given(x) + y <= 15])):
        for x.value, gain in [(9, 0), (9.5, 0), (10, 0), (8.5, 1 / 36)]:
            y.value = 15 - x.value
            close(list(game.deviation_gains().values()), [gain, 0])


@pytest.mark.parametrize(("length", "dual"), [(cp.sum_squares, 1.5), (cp.norm, 3)])
def test_a_disc_that_follows_the_solution(length, dual):
    x = cp.Variable(2)
    disc = length(x - cp.hstack([given(x[0]) / 2, 0])) <= 1
    cvxvi.Problem(x - np.array([3, 3.2]), constraints=[disc]).solve()
    close([x.value, disc.dual_value], [1.2, 0.8, dual])


def test_an_exchange_economy():
    x, y, p = (cp.Variable(2, nonneg=True) for _ in range(3))
    wx, wy = np.array([3, 0]), np.array([0, 2])
    consumers = {x: cp.Maximize([1 / 3, 2 / 3] @ cp.log(x)), y: cp.Maximize(cp.sum(cp.log(y)) / 2)}
    budgets = [given(p) @ (x - wx) <= 0, given(p) @ (y - wy) <= 0]
    cvxvi.nash(consumers | {p: p @ (wx + wy - x - y)}, [*budgets, p[0] == 1]).solve()
    close([p.value, x.value, y.value, *(c.dual_value for c in budgets)], [1, 2, 1, 1, 2, 1, 1 / 3, 1 / 4])


def test_mathiesens_economy():
    x, p, level = cp.Variable(3, nonneg=True), cp.Variable(3, nonneg=True), cp.Variable(nonneg=True)
    owned, made = np.array([0, 5, 3]), level * np.array([1, -1, -1])
    utility, budget = 0.9 * cp.log(x[0]) + 0.1 * cp.log(x[1]), given(p) @ (x - owned) <= 0
    players = {x: cp.Maximize(utility), level: cp.Maximize(p @ made), p: p @ (owned + made - x)}
    cvxvi.nash(players, [budget, p[1] == 1]).solve()
    close([p.value, level.value, x.value, budget.dual_value], [6, 1, 5, 3, 3, 2, 0, 1 / 20])


CONSTRAINTS = {
    "vector": lambda X, Y: X[0] <= Y[1] / 2,
    "matrix": lambda X, Y: X + Y.T / 4 <= np.array([[1, 2], [3, 9]]),
    "equality": lambda X, Y: X[:, 0] == Y[:, 1] / 3,
    "nonneg": lambda X, Y: cp.NonNeg(1 - X - Y / 5),
    "bilinear": lambda X, Y: cp.sum(cp.multiply(Y, X), axis=0) <= 4,
    "kinked": lambda X, Y: cp.norm1(X - Y / 3) <= 2,
    "weighted": lambda X, Y: cp.abs(Y[0, 0]) * cp.norm(X[1]) <= 2,
    "logarithm": lambda X, Y: cp.log(4 - X[0] - Y[1] / 4) >= 0.5,
    "second order": lambda X, Y: cp.SOC(1 + Y[0] / 4, X),
    "semidefinite": lambda X, Y: X + X.T << np.eye(2) + (Y + Y.T) / 4,
    "exponential": lambda X, Y: cp.ExpCone(X[0, 0], X[0, 1], Y[1, 1]),
    "power": lambda X, Y: cp.PowCone3D(X[0, 0], Y[0, 1] / 4, X[1, 1], 0.3),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_answer_and_its_dual_are_those_of_the_set_that_the_answer_fixes(name):
    X, target = cp.Variable((2, 2)), np.array([[2.0, 3], [1, 4]])
    moving = CONSTRAINTS[name](X, given(X))
    assert cvxvi.Problem(X - target, constraints=[moving]).solve().status == "optimal"
    answer, fixed = X.value, CONSTRAINTS[name](X, cp.Constant(X.value))
    cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2), [fixed]).solve(cp.SCS, eps=1e-10)
    assert abs(answer - target).max() > 0.1
    assert_allclose(answer, X.value, atol=1e-6)
    for ours, theirs in zip(moving.dual_variables, fixed.dual_variables, strict=True):
        assert_allclose(np.ravel(ours.value), np.ravel(theirs.value), atol=1e-5)


def test_given_in_phi():
    x = cp.Variable(2)
    cvxvi.Problem(x - np.array([5, 0]), cp.abs(x[0] - given(x[1])) + given(x[0]) * x[1]).solve()
    close([x.value], [4, -4])


def with_all_that_is_hidden():
    """A multiplier, an argument variable and a costate. With the limit active, x = limit - 1 and y = 1."""
    x, y, s = (cp.Variable(name=name) for name in "xys")
    limit = cp.Parameter(name="limit", value=3.0)
    costs = {x: (s - 9) ** 2 + cp.abs(x - y), y: (y - 1) ** 2 + (s - limit) ** 2}
    return cvxvi.nash(costs, [x + given(y) <= limit, s - x == y]), limit


@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_each_algorithm_alone(method, solver):
    x, y = cp.Variable(), cp.Variable()
    limit = x + given(y) <= 0.8
    game = cvxvi.nash({x: (x - 1) ** 2 + cp.abs(x - y), y: (y - 0.5) ** 2}, [limit])
    result = game.solve(method, accelerate=False, solver=solver, tol=1e-5)
    assert result.status == "optimal" and result.newton_steps == 0
    assert_allclose([x.value, y.value, limit.dual_value], [0.3, 0.5, 2.4], atol=1e-3)


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_sweep(pool):
    game, limit = with_all_that_is_hidden()
    scenarios = [{limit: 3}, {limit: 5}]
    if pool is None:
        results = cvxvi.sweep(game, scenarios)
    else:
        with pool(1) as executor:
            results = cvxvi.sweep(game, scenarios, executor)
    items = [*game.variables(), game.constraints[0]]
    close([result[item] for result in results for item in items], [2, 1, 3, 11, 4, 1, 5, 7])


def test_a_pickled_game():
    copy = pickle.loads(pickle.dumps(with_all_that_is_hidden()[0]))
    copy.solve()
    close([variable.value for variable in copy.variables()], [2, 1, 3])
    assert not any(copy.deviation_gains().values())


def test_hidden_variables_appear_in_no_output(capsys):
    (game, limit), iterates = with_all_that_is_hidden(), []
    with pytest.warns(UserWarning) as caught:
        early = game.solve(accelerate=False, max_iters=1)
    result = game.solve(verbose=True, callback=iterates.append)
    assert [v.name() for v in game.variables()] == [v.name() for v in game.F] == ["x", "y", "s"]
    assert game.parameters() == [limit] and len(game.constraints) == 2
    assert len(result._values) == len(early._values) == 5
    close([iterates[-1].x], [2, 1, 3])
    assert "x + given(y) <= limit" in str(game)
    texts = [game, repr(game), early, result, game.phi, *game.F.values(), *(w.message for w in caught)]
    assert not re.search(r"var\d|param\d|hidden|shadow", " ".join(map(str, texts)) + capsys.readouterr().out)


@pytest.mark.parametrize("length", [cp.sum, cp.abs])
def test_owned_constraints_that_conflict_are_infeasible(length):
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    result = cvxvi.nash({x: x**2, y: y**2}, [length(x + given(y)) <= 1, x >= 2, y >= 0]).solve()
    assert result.status == "infeasible" and "x + y" in result.message


def test_a_player_who_gains_without_end_is_not_infeasible():
    x, y = cp.Variable(), cp.Variable()
    assert cvxvi.nash({x: x, y: y**2}, [x + given(y) <= 1]).solve().status == "unbounded"


def test_a_constant_survives_the_cancellation_of_x_and_its_given():
    x = cp.Variable()
    assert cvxvi.Problem(x + 1 - given(x)).solve().status == "unbounded"


x, y, t = (cp.Variable(name=name) for name in "xyt")


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: cvxvi.nash({x: x**2, y: y**2}, [given(x + y) <= 1]), "binds nobody"),
        (lambda: cvxvi.nash({x: x**2}, [x <= given(y)]), "y stands only inside given"),
        (lambda: cvxvi.nash({x: x**2, y: y**2}, [x * y <= 1]), "wrap it in cvxvi.given"),
        (lambda: cvxvi.nash({x: cvxvi.function(np.cosh, x)}), "a cvxvi.function"),
        (lambda: cvxvi.Problem(cvxvi.nash({x: cp.abs(x - y), y: y**2}).F), "Call nash again"),
    ],
)
def test_a_refusal_gives_its_reason(build, reason):
    with pytest.raises(cvxvi.ModelError, match=reason):
        build()


def test_each_way_out_of_an_unowned_epigraph_gives_the_equilibrium():
    """If the epigraph were shared, y would be 2.5 and not 3."""
    with pytest.raises(cvxvi.ModelError, match="put its formula.*wrap the rivals' variables"):
        cvxvi.nash({x: t + x**2, y: (y - 3) ** 2}, [t >= cp.abs(x - y)])
    for game in (
        cvxvi.nash({x: cp.abs(x - y) + x**2, y: (y - 3) ** 2}),
        cvxvi.nash({(x, t): t + x**2, y: (y - 3) ** 2}, [t >= cp.abs(x - given(y))]),
    ):
        game.solve(warm_start=False)
        close([x.value, y.value], [0.5, 3])
