"""Derivatives with known values, at ties, where things are not unique, and where there are none."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import cvxvi
from cvxvi import ModelError, memory


def close(found, expected, atol=1e-8):
    assert np.shape(found) == np.shape(expected)
    assert_allclose(found, expected, rtol=0, atol=atol, equal_nan=False)


def solved(*args, **kwargs):
    problem = cvxvi.Problem(*args, **kwargs)
    assert problem.solve().status == cp.OPTIMAL
    return problem


def asymmetric():
    x = cp.Variable(3, nonneg=True)
    q, w, b = cp.Parameter(3, value=[6, 4, 1]), cp.Parameter(nonneg=True, value=1), cp.Parameter(value=3)
    budget = cp.sum(x) <= b
    M = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]])
    return cvxvi.Problem({x: M @ x - q}, w * cp.norm1(x), [budget]), x, budget, q, w, b


@pytest.mark.parametrize(
    "how",
    [
        {"requires_grad": True},
        {"accelerate": False, "tol": 1e-3},
        {"method": "linesearch", "solver": "SCS", "accelerate": False, "tol": 1e-3},
        {"solver": "CLARABEL"},
    ],
)
def test_an_asymmetric_map_a_weight_and_a_budget_after_any_method(how):
    problem, x, budget, q, w, b = asymmetric()
    problem.solve(**how)
    answer = x.value.copy()
    close(problem.jacobian(x, q), np.array([[1, -1, 0], [0, 1, -1], [-1, 0, 1]]) / 4)
    close(problem.jacobian(budget, q), [0.5, 0.25, 0.25])
    close(problem.jacobian(x, b), [0.25, 0.25, 0.5])
    close(problem.jacobian(budget, b), -0.75)
    close(problem.jacobian(x, w), [0, 0, 0])
    close(problem.jacobian(budget, w), -1)
    assert np.array_equal(x.value, answer)


def test_forward_and_reverse_follow_cvxpy():
    problem, x, budget, q, w, b = asymmetric()
    problem.solve()
    q.delta, b.delta = np.array([1.0, 0, 0]), 2.0
    problem.derivative()
    close(x.delta, [0.75, 0.5, 0.75])
    close(budget.dual_variables[0].delta, -1)
    problem.backward()
    close(q.gradient, [0, 0, 0])
    close(b.gradient, 1)
    x.gradient, budget.dual_variables[0].gradient = np.array([4.0, 0, 0]), 1.0
    problem.backward()
    close(q.gradient, [1.5, -0.75, 0.25])
    close(w.gradient, -1)


def test_one_factorisation_serves_every_call(monkeypatch):
    from cvxvi.sensitivity import inverse

    calls, factor = [], inverse.lu
    monkeypatch.setattr(inverse, "lu", lambda *args: calls.append(args) or factor(*args))
    problem, x, budget, q, w, b = asymmetric()
    b.delta = 1
    problem.solve()
    assert not calls
    problem.jacobian(x, q), problem.jacobian(budget, b), problem.backward(), problem.derivative()
    assert len(calls) == 1


def duopoly(capacity):
    q = cp.Variable(2, nonneg=True, name="q")
    a, s, k = cp.Parameter(value=12), cp.Parameter(value=1), cp.Parameter(value=capacity, name="k")
    price, cap = a - s * cp.sum(q), q[1] <= k
    game = cvxvi.nash({q[0]: cp.Maximize((price - 3) * q[0]), q[1]: cp.Maximize(price * q[1])}, [cap])
    game.solve()
    return game, cp.hstack([q, cap.dual_variables[0]]), price, a, s, k


def test_a_duopoly_with_a_capacity():
    game, answer, price, a, s, k = duopoly(4)
    close(game.jacobian(answer, a), [0.5, 0, 0.5])
    close(game.jacobian(answer, s), [-4.5, 0, -6])
    close(game.jacobian(answer, k), [-0.5, 1, -1.5])
    close(game.jacobian(price, s), -6.5 + 4.5)  # its own effect, and that through q


def test_a_tie_has_two_one_sided_derivatives_and_warns():
    game, answer, _, _, _, k = duopoly(5)
    (q,), (cap,) = game.variables(), game.constraints
    for k.delta, expected in [(-1, [0.5, -1, 1.5]), (1, [0, 0, 0])]:
        game.derivative()
        close(np.r_[q.delta, cap.dual_variables[0].delta], expected)
    with pytest.warns(UserWarning, match=r"tie.*q\[1\] <= k"):
        found = game.jacobian(answer, k)
    assert np.allclose(found, 0) or np.allclose(found, [-0.5, 1, -1.5])
    with pytest.warns(UserWarning, match="tie"):
        game.backward()


def test_a_tie_that_the_answer_does_not_feel_is_silent():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[0, 1])
    close(solved(x - p).jacobian(x[1], p), [0, 1])


def test_a_cone():
    x, r = cp.Variable(2), cp.Parameter(value=1)
    ball = cp.norm(x) <= r
    problem = solved(cp.hstack([x[0] + x[1] - 3, -x[0] + x[1] - 1]), constraints=[ball])
    close(problem.jacobian(x, r), [3 / 5, 13 / 15])
    close(problem.jacobian(ball, r), -4 / 3)


@pytest.mark.parametrize("cone", ["second order", "exponential", "power", "semidefinite"])
def test_a_tie_on_a_cone(cone):
    x, p = cp.Variable(2), cp.Parameter(2, value=[1, 0])
    constraint = {
        "second order": cp.norm(x) <= 1,
        "exponential": cp.exp(x[0] - 1) + cp.square(x[1]) <= 1,
        "power": cp.PowCone3D(1 + x[1], 1 - x[1], x[0], 0.5),
        "semidefinite": cp.bmat([[1 + x[1], x[0]], [x[0], 1 - x[1]]]) >> 0,
    }[cone]
    problem = solved(x - p, constraints=[constraint])
    for p.delta, expected in [([1, 1], [0, 1]), ([-1, 1], [-1, 1])]:
        problem.derivative()
        close(x.delta, expected, 1e-5 if cone == "exponential" else 1e-8)  # its neighbours are farther
    with pytest.warns(UserWarning, match="tie"):
        problem.jacobian(x, p)


def test_a_kink_of_F_or_of_the_expression_is_a_tie():
    x, p = cp.Variable(name="x"), cp.Parameter(value=0)
    problem = solved(x + cp.pos(x) - p)
    for p.delta, expected in [(1, 0.5), (-1, -1)]:
        problem.derivative()
        close(x.delta, expected)
    with pytest.warns(UserWarning, match="kink at the condition of x"):
        problem.jacobian(x, p)
    with pytest.warns(UserWarning, match="kink at the expression"):
        close(abs(solved(x - p).jacobian(cp.abs(x), p)), 1)


def paths(x0=None, second_cost=2, demand=3):
    v, h = cp.Variable(4, name="v"), cp.Variable(4, nonneg=True, name="h")
    toll, D = cp.Parameter(value=0), cp.Parameter(value=demand)
    uses = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]])
    times = [v[0] + toll, second_cost * v[1], v[2] + (second_cost - 1) * v[0] / 2, v[3]]
    problem = cvxvi.Problem({v: times}, constraints=[v == uses @ h, cp.sum(h) == D])
    problem.solve(x0=x0 and {h: x0, v: uses @ x0})
    assert x0 is None or np.allclose(h.value, x0)
    return problem, v, h, toll, D


@pytest.mark.parametrize("start", [None, [1, 1, 0, 1], [0, 2, 1, 0]])
def test_link_flows_are_differentiated_and_path_flows_are_not(start):
    problem, v, h, toll, D = paths(start)
    close(problem.jacobian(v, toll), [-1 / 3, 1 / 3, 1 / 12, -1 / 12])
    close(problem.jacobian(v, D), [2 / 3, 1 / 3, 1 / 3, 2 / 3])
    close(problem.jacobian(cp.sum(h), D), 1)
    with pytest.raises(ModelError, match=r"h\[0\].* not unique"):
        problem.jacobian(h[0], toll)
    toll.delta = 1
    problem.derivative()
    close(v.delta, [-1 / 3, 1 / 3, 1 / 12, -1 / 12])
    assert np.isnan(h.delta).all()
    problem.backward()
    close(D.gradient, 2)
    h.gradient = np.array([1.0, 0, 0, 0])
    with pytest.raises(ModelError, match=r"h\[0\]"):
        problem.backward()


def test_unused_paths_that_other_solutions_use_are_no_ties():
    problem, v, _, toll, _ = paths([1, 0, 0, 1], second_cost=1, demand=2)
    close(problem.jacobian(v, toll), [-0.5, 0.5, 0, 0])


def test_prices_with_no_numeraire_have_derivatives_only_in_their_ratios():
    p, share = cp.Variable(2, nonneg=True, name="p"), cp.Parameter(value=0.25)
    income = p[0] + 2 * p[1]
    problem = cvxvi.Problem({p: [2 - (1 - share) * income / p[1], 1 - share * income / p[0]][::-1]})
    problem.solve(x0=[1, 1])
    close(problem.jacobian(p[0] / p[1], share), 2 / 0.75**2)
    share.delta = 1
    for ask in (lambda: problem.jacobian(p, share), problem.derivative, problem.backward):
        with pytest.raises(ModelError, match=r"p\[0\], p\[1\] is not unique"):
            ask()


def test_a_singular_system_whose_equations_are_paired_in_any_order():
    x, p = cp.Variable(2, name="x"), cp.Parameter(value=1)
    problem = solved({x: [x[1] - p, 0]})
    close(problem.jacobian(x[1], p), 1)
    with pytest.raises(ModelError, match="not unique"):
        problem.jacobian(x[0], p)


def test_a_row_that_compiles_to_a_bound():
    x, e = cp.Variable(2), cp.Parameter(value=0)
    row = x[0] + e * x[1] <= 1
    problem = solved(x - np.array([3, 1]), constraints=[row])
    close(problem.jacobian(x, e), [-1, -2])
    close(problem.jacobian(row, e), 1)


def test_a_kink_whose_weight_is_zero():
    x, w = cp.Variable(), cp.Parameter(nonneg=True, value=0)
    problem, w.delta = solved(x - 2, w * cp.abs(x)), 1
    problem.derivative()
    close(x.delta, -1)
    with pytest.warns(UserWarning, match="tie"):
        close(problem.jacobian(x, w), -1)


def test_a_row_stated_twice():
    x, b = cp.Variable(2), cp.Parameter(2, value=[1, 1])
    rows = [cp.sum(x) <= b[0], cp.sum(x) <= b[1]]
    problem = solved(x - 1, constraints=rows)
    for b.delta, expected in [([1, 1], 0.5), ([1, 0], 0), ([-1, 0], -0.5)]:
        problem.derivative()
        close(x.delta, [expected] * 2)
        assert np.isnan(rows[0].dual_variables[0].delta)
    with pytest.raises(ModelError, match="the dual of .* not unique"):
        problem.jacobian(rows[0], b)
    with pytest.warns(UserWarning, match="tie"):
        close(np.sort(problem.jacobian(x[0], b)), [0, 0.5])


def test_redundant_equalities_follow_only_balanced_changes():
    X, supply, demand = cp.Variable((2, 2)), cp.Parameter(2, "supply"), cp.Parameter(2, "demand")
    supply.value, demand.value = [1, 3], [2, 2]
    problem = solved(X, constraints=[cp.sum(X, axis=1) == supply, cp.sum(X, axis=0) == demand])
    supply.delta, demand.delta = [1, 0], [1, 0]
    problem.derivative()
    close(X.delta, [[0.75, 0.25], [0.25, -0.25]])
    with pytest.raises(ModelError, match="no derivative in the Parameter supply"):
        problem.jacobian(X, supply)


def test_a_weight_on_smooth_terms():
    x, w = cp.Variable(), cp.Parameter(nonneg=True, value=1)
    problem = solved({x: -1}, -w * cp.log(1 + x) - w * cp.log(1 - x))
    close(problem.jacobian(x, w), 1 / np.sqrt(2) - 1)


@pytest.mark.parametrize("value, slope", [(1e-9, 1), (1e-30, 1), (-1e-9, 0)])
def test_a_small_value_is_not_a_tie(value, slope):
    x, p = cp.Variable(nonneg=True), cp.Parameter(value=value)
    close(solved(x - p).jacobian(x, p), slope)


def test_infinite_bounds_have_no_effect():
    x, upper = cp.Variable(3), cp.Parameter(3, value=[np.inf, 1, 5])
    a = cp.Parameter(value=1)
    cap = x <= upper
    problem = solved(x - 2, constraints=[cap, a * x <= np.array([np.inf, np.inf, 1])])
    close(problem.jacobian(x, upper), np.diag([0, 1, 0]))
    close(problem.jacobian(cap, upper), np.diag([0, -1, 0]))
    close(problem.jacobian(x, a), [0, 0, -1])
    assert upper.value[0] == np.inf


def test_a_parameter_may_stand_in_the_expression_alone():
    x, p, c = cp.Variable(2), cp.Parameter(2, value=[1, 2]), cp.Parameter(2, value=[3, 4])
    problem = solved(x - p)
    total = c @ x
    close(problem.jacobian(total, c), [1, 2])
    close(problem.jacobian(total, p), [3, 4])
    c.value = [3, 5]
    close(problem.jacobian(total, p), [3, 5])
    close(problem.jacobian(cp.lambda_max(cp.diag(cp.multiply(c, x))), p), [0, 5])
    with pytest.warns(UserWarning, match="kink"):
        close(abs(problem.jacobian(cp.abs(c[0] - 3 * x[0]), c)), [1, 0])


def opaque_models():
    x, p = cp.Variable(), cp.Parameter(value=2.0, name="culprit")
    yield x, p, x - cvxvi.function(np.sin, p), 0
    yield x, p, cvxvi.function(lambda v: v * p.value, x, lambda v: p.value) - p, 0
    yield x, p, x - p * cp.CallbackParam(lambda: p.value**2), 0
    yield x, p, x - cp.lambda_max(p * np.eye(2)), 0
    yield x, p, x - cp.sqrt(p - 2), 0
    yield x, p, x + 2 - cvxvi.power(cp.Constant(-1.0), p), 0
    yield x, p, x - 9, cp.dotsort(cp.hstack([x, -x]), cp.hstack([p, 1]))
    called = cp.CallbackParam(lambda: np.array(2.0), name="culprit")
    yield x, called, x - called, 0


@pytest.mark.parametrize("x, culprit, F, phi", list(opaque_models()))
def test_what_cannot_be_differentiated_is_named_and_spares_the_rest(x, culprit, F, phi):
    other = cp.Parameter(value=0.0)
    problem = solved({x: F - other}, phi)
    for ask in (lambda: problem.jacobian(x, culprit), problem.backward):
        with pytest.raises(ModelError, match="no derivative in the Parameter.* culprit"):
            ask()
    assert problem.jacobian(x, other) > 0.4


def test_a_stale_or_missing_solution_is_an_error():
    x, p = cp.Variable(nonneg=True), cp.Parameter(value=1.0, name="p")
    problem = cvxvi.Problem(x - 2, constraints=[x <= p])
    asks = lambda: problem.jacobian(x, p), problem.derivative, problem.backward  # noqa: E731

    def refused(reason):
        for ask in asks:
            with pytest.raises(ModelError, match=reason):
                ask()

    refused("has not been solved")
    problem.solve()
    p.value = -1.0
    refused("p has changed")
    problem.solve()
    refused("infeasible")
    p.value = 1.0
    problem.solve()
    close(problem.jacobian(x, p), 1)
    copy = pickle.loads(pickle.dumps(problem))
    close(copy.jacobian(copy.variables()[0], copy.parameters()[0]), 1)


def test_bad_requests_name_the_culprit():
    problem, x, _, q, _, b = asymmetric()
    problem.solve()
    for of, parameter, reason in [
        (x, cp.Parameter(name="stray"), "stray does not stand"),
        (x, q[0], "whole cp.Parameter"),
        (cp.Variable(name="stray"), q, "stray, which is not a variable"),
        (cp.sum(x) <= b, q, "not an object of this problem"),
    ]:
        with pytest.raises(ModelError, match=reason):
            problem.jacobian(of, parameter)
    q.delta, x.gradient = np.ones(2), np.full(3, np.nan)
    with pytest.raises(ModelError, match=r"delta .* shape \(2,\)"):
        problem.derivative()
    with pytest.raises(ModelError, match="gradient .* finite"):
        problem.backward()


def best(problem, objective, parameter, start, bounds):
    def value_and_gradient(value):
        parameter.value = value.reshape(parameter.shape)
        problem.solve()
        return objective.value, problem.jacobian(objective, parameter)

    found = minimize(value_and_gradient, start, jac=True, bounds=bounds, tol=1e-14)
    return np.r_[found.x, found.fun]


def test_a_leader_with_one_follower():
    lead, q = cp.Parameter(), cp.Variable(nonneg=True)
    follower = cvxvi.nash({q: cp.Maximize((12 - lead - q) * q)})
    close(best(follower, -(12 - lead - q) * lead, lead, [1], [(0, 20)]), [6, -18])


def test_the_best_cap_and_the_costs_that_explain_the_quantities():
    q, cap, costs = cp.Variable(2, nonneg=True), cp.Parameter(), cp.Parameter(2, value=[3, 0])
    profits, limit = {q[i]: cp.Maximize((12 - cp.sum(q) - costs[i]) * q[i]) for i in (0, 1)}, cp.sum(q) <= cap
    capped, revenue = cvxvi.nash(profits, [limit]), cap * limit.dual_variables[0]
    close(best(capped, -revenue, cap, [5], [(0.1, 10)]), [3.5, -147 / 8])
    close(
        best(cvxvi.nash(profits), cp.sum_squares(q - np.array([2, 4])), costs, [3, 3], [(0, 12)] * 2),
        [4, 2, 0],
    )


def test_tiny_probabilities_keep_their_digits():
    x, costs = cp.Variable(3), cp.Parameter(3, value=[0, 20, 60])
    problem = solved({x: costs}, -cp.sum(cp.entr(x)), [cp.sum(x) == 1])
    shares = np.exp(-costs.value) / np.exp(-costs.value).sum()
    close(problem.jacobian(cp.log(x), costs), shares - np.eye(3))


def test_an_ill_conditioned_chain_is_not_taken_for_a_singular_one():
    n = 3000
    x, load = cp.Variable(n), cp.Parameter(value=1.0)
    problem = solved(sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) @ x - load)
    assert_allclose(problem.jacobian(x, load), np.arange(1, n + 1) * np.arange(n, 0, -1) / 2, rtol=1e-8)


def test_the_one_sided_derivative_stops_short_of_the_next_kink():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(value=0.0)
    problem, p.delta = solved(x - p - np.array([0, 1]), constraints=[x[1] - x[0] / 1.001 <= 1 + 3e-9]), 1
    problem.derivative()
    close(x.delta, [1, 1])


def test_a_sparse_parameter_is_never_written_out():
    n = 100_000
    A, x, load = cp.Parameter((n, n), sparsity=(np.arange(n),) * 2), cp.Variable(n), cp.Parameter(value=1.0)
    A.value_sparse = 2 * sp.eye_array(n, format="coo")
    close(solved(A.T @ x - load).jacobian(x, load), np.full(n, 0.5))


def test_a_root_at_zero_in_a_slack_constraint():
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[-1, 2])
    problem = solved(x - p, constraints=[cp.sum(cp.sqrt(x)) >= p[1] / 9])
    close(problem.jacobian(x, p), np.diag([0, 1]))


def test_differences_do_not_hide_a_line_of_solutions():
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    weights = np.array([1, 3])
    problem = cvxvi.Problem({x: cvxvi.function(lambda v: np.exp(weights @ v) * weights, x) - p * weights})
    problem.solve(x0=[1, -0.3])
    close(problem.jacobian(x[0] + 3 * x[1], p), 1, 1e-6)
    with pytest.raises(ModelError, match="not unique"):
        problem.jacobian(x[0], p)


def test_a_derivative_that_cannot_fit_in_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 4e9)
    n = 100_000
    x, p = cp.Variable(n), cp.Parameter(n, value=np.ones(n))
    A = cp.Parameter((n, n), sparsity=(np.arange(n), np.arange(n)), name="A")
    A.value_sparse = sp.coo_array(2 * sp.eye_array(n))
    problem = cvxvi.Problem({x: A @ x - p})
    problem.solve()
    with pytest.raises(ModelError, match=r"100000 by 100000 needs about 160 GB.*a slice or a total"):
        problem.jacobian(x, p)
    with pytest.raises(ModelError, match="Parameter A of shape .* GB.*jacobian"):
        problem.backward()
    assert "lineariser" not in vars(problem._sensitivities)
    close(problem.jacobian(cp.sum(x), p), np.full(n, 0.5))
