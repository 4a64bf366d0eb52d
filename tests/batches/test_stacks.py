"""Scenarios that are solved together get what each would get alone."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi.batches.solved import MemberFailed, SolvedBatch
from cvxvi.batches.stack import Members, Stacks

COUNT = 18  # A sweep stacks all but its first and last scenarios, and a stack needs 16 members.
M = np.array([[2.0, 1, 0], [-1, 2, 1], [0, -1, 2]])
S = M.T @ M


def is_stacked(result):
    return "solved together" in result.message


def one_at_a_time(problem, scenarios, **solve_args):
    return [cvxvi.sweep(problem, [scenario], **solve_args)[0] for scenario in scenarios]


def matrix_variable(x, q, s):
    X, shared = cp.Variable((3, 2), bounds=[-s, 1.0]), cp.Parameter((3, 3), value=M)
    F = shared @ X + X @ S[:2, :2] - cp.vstack([q, 2 * q]).T + cp.sum(X, axis=0, keepdims=True)
    return cvxvi.Problem({X: F}, cp.sum(cp.max(X, axis=1)), [X[0] + X.T[:, 2] <= s, cp.trace(X[:2]) >= -0.3])


def cournot(x, q, s):
    price = 12 - cp.sum(x)
    profits = {x[i]: cp.Maximize((price - q[i]) * x[i] - s * cp.square(x[i])) for i in range(3)}
    return cvxvi.nash(profits, [cp.sum(x) <= 3 + s])


def consumers(x, q, s):
    return cvxvi.nash({x[i]: x[i] * (cp.sum(x) - q[i]) - s * cp.log(x[i]) for i in range(3)})


MODELS = {
    "a shift": lambda x, q, s: cvxvi.Problem({x: M @ x - q}),
    "a factor": lambda x, q, s: cvxvi.Problem({x: (M + cp.diag(s * cp.exp(q))) @ x - q / s}),
    "nonlinear": lambda x, q, s: cvxvi.Problem({x: x @ M.T + cvxvi.power(x, 1 + s) + cp.exp(x) - 3 * q}),
    "kinks": lambda x, q, s: cvxvi.Problem({x: M @ x - 4 * q}, s * cp.norm1(x - 0.3) + cp.sum(cp.huber(x))),
    "quadratic forms": lambda x, q, s: cvxvi.Problem({x: -q}, s * cp.quad_form(x, S) + cp.sum_squares(x - 1)),
    "rows": lambda x, q, s: cvxvi.Problem({x: M @ x - q}, 0, [cp.sum(x) == s, cp.cumsum(x)[1] <= s - 0.3]),
    "a ball": lambda x, q, s: cvxvi.Problem({x: M @ x - 4 * q}, 0, [cp.norm(x - 0.1) <= s]),
    "gradients": lambda x, q, s: cvxvi.Problem({x: cvxvi.grad(cp.log_sum_exp(x) + x @ x, x) - 3 * q}),
    "entropy": lambda x, q, s: cvxvi.Problem({x: M @ x - q}, -cp.sum(cp.entr(x)), [cp.sum(x) == s]),
    "given": lambda x, q, s: cvxvi.Problem({x: 3 * x - 4 * q}, 0, [x <= cvxvi.given(s)]),
    "a matrix variable": matrix_variable,
    "a game": cournot,
    "a game with a domain": consumers,
}


def model(name):
    x, q, s = cp.Variable(3, nonneg=True), cp.Parameter(3), cp.Parameter(nonneg=True, value=1.0)
    problem = MODELS[name](x, q, s)
    rng = np.random.default_rng(0)
    values = {q: rng.normal(size=(COUNT, 3)), s: rng.uniform(0.5, 1.5, COUNT)}
    return problem, {p: values[p] for p in problem.parameters() if p in values}


@pytest.mark.parametrize("name", MODELS)
def test_stacked_scenarios_have_the_values_and_duals_of_their_own_solves(name):
    problem, values = model(name)
    scenarios = [{p: array[k] for p, array in values.items()} for k in range(COUNT)]
    results = cvxvi.sweep(problem, scenarios)
    stacked = [k for k, result in enumerate(results) if is_stacked(result)]
    assert len(stacked) >= COUNT / 2 and all(result.residual <= 1e-8 for result in results)
    for k, alone in zip(
        stacked[:4], one_at_a_time(problem, [scenarios[k] for k in stacked[:4]]), strict=True
    ):
        for item in [*problem.variables(), *problem.constraints]:
            assert np.shape(results[k][item]) == np.shape(alone[item])
            np.testing.assert_allclose(results[k][item], alone[item], atol=1e-7)


@pytest.mark.parametrize("name", ["a factor", "kinks", "rows", "a matrix variable", "a game"])
def test_stacked_members_have_the_outputs_and_derivatives_of_their_own_solves(name):
    problem, values = model(name)
    x = problem.variables()[0]
    outputs = [cp.square(x), *(constraint.dual_variables[0] for constraint in problem.constraints)]
    stacks, wanted = Stacks(problem, list(values), outputs), range(len(values))
    together = SolvedBatch(stacks, list(values.values()), {})
    alone = SolvedBatch(stacks, [array[-2:] for array in values.values()], {})
    for ours, theirs in zip(together.output_values, alone.output_values, strict=True):
        np.testing.assert_allclose(ours[-2:], theirs, atol=1e-8)
    rng = np.random.default_rng(1)
    for is_reverse, sources in [(True, outputs), (False, list(values))]:
        arrays = [rng.normal(size=(COUNT, *source.shape)) for source in sources]
        expected = alone.product([array[-2:] for array in arrays], wanted, is_reverse)
        for ours, theirs in zip(together.product(arrays, wanted, is_reverse), expected, strict=True):
            np.testing.assert_allclose(ours[-2:], theirs, atol=1e-7)
    assert not together._alone and x.value is None


def test_a_member_without_a_derivative_is_named_and_spoils_no_other():
    x, p = cp.Variable(nonneg=True, name="x"), cp.Parameter()
    values, weights = np.arange(20.0) - 5, np.ones(20)
    solved = SolvedBatch(Stacks(cvxvi.Problem(2 * x - p), [p], [x]), [values], {})
    with pytest.warns(UserWarning, match="tie") as caught:
        (gradient,) = solved.product([weights], [0], is_reverse=True)
    assert len(caught) == 1 and list(solved._alone) == [5]
    np.testing.assert_allclose(np.delete(gradient, 5), np.delete(0.5 * (values > 0), 5))


def test_a_batch_names_the_member_that_fails():
    x, cap = cp.Variable(nonneg=True), cp.Parameter()
    stacks = Stacks(cvxvi.Problem(x - 1, 0, [x <= cap]), [cap], [x])
    with pytest.raises(MemberFailed) as caught:
        SolvedBatch(stacks, [np.where(np.arange(40) == 33, -1.0, 2.0)], {})
    assert caught.value.member == 33 and "infeasible" in str(caught.value.error)


def test_each_scenario_keeps_its_own_status_and_error():
    x, q, cap = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True, value=[1, 2]), cp.Parameter()
    problem = cvxvi.Problem(x - q, 0, [cp.sum(x) <= cap])
    scenarios = [{cap: 1.0} for _ in range(80)]
    scenarios[3:9] = [{cap: np.nan}, {cap: [1, 2]}, {cap: 1, q: [-1, 0]}, {}, {cap: "many"}, {cap: np.inf}]
    scenarios[70] = {cap: -1.0}
    results = cvxvi.sweep(problem, scenarios)
    expected = {**dict.fromkeys(range(3, 8), "solver_error"), 70: "infeasible"}
    assert [result.status for result in results] == [expected.get(k, "optimal") for k in range(80)]
    assert [r.message for r in results[3:8]] == [r.message for r in one_at_a_time(problem, scenarios[3:8])]
    np.testing.assert_allclose(results[8][x], [1, 2])
    np.testing.assert_allclose([r[x] for r in results[9:70] + results[71:]], [[0, 1]] * 70, atol=1e-9)
    assert sum(map(is_stacked, results)) >= 50 and cap.value is None


def test_a_tiny_member_is_as_accurate_as_a_huge_one():
    x, q = cp.Variable(3, nonneg=True), cp.Parameter(3)
    sizes = np.geomspace(1e-20, 1e20, 41)
    problem = cvxvi.Problem({x: M @ x - q}, 0, [cp.sum(x) <= q[0] / 2])
    results = cvxvi.sweep(problem, [{q: size * np.array([4.0, 2, -3])} for size in sizes])
    assert all(map(is_stacked, results[1:-1]))
    np.testing.assert_allclose(
        [r[x] / size for r, size in zip(results, sizes, strict=True)], [[1, 1, 0]] * 41
    )


def test_a_cost_that_is_undefined_in_one_member_gives_no_answer_there():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter()
    game = cvxvi.nash({x: cp.square(x - 1) - cp.log(y), y: cp.square(y - p)})
    scenarios = [{p: -1.0 if k == 30 else 1.0} for k in range(40)]
    with warnings.catch_warnings(action="ignore"):
        results = cvxvi.sweep(game, scenarios, max_iters=5)
    assert [k for k, result in enumerate(results) if result.status != "optimal"] == [30]


def test_a_member_whose_state_is_not_determined_is_refused():
    x, state, a = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    game = cvxvi.nash({x: cp.square(x - 1) + cp.square(state)}, [a * state == x])
    results = cvxvi.sweep(game, [{a: value} for value in range(-2, COUNT - 2)])
    assert [k for k, result in enumerate(results) if "do not determine" in result.message] == [2]


def test_a_sweep_follows_its_branch_around_a_loop_of_hysteresis():
    """The entry x - 2 tanh(x) - p has two stable roots for |p| < 0.53, and the path passes there twice."""
    x, p = cp.Variable(value=3.0), cp.Parameter()
    problem = cvxvi.Problem(x - 2 * cp.nlp.tanh(x) - p)
    there = np.linspace(0.4, -0.4, 12)
    results = cvxvi.sweep(problem, [{p: value} for value in [*there, -4, *there[::-1]]])
    assert [np.sign(result[x]) for result in results] == [1] * 12 + [-1] * 13
    assert any(map(is_stacked, results[:12]))


@pytest.mark.parametrize("drift", [0.0, 50.0])
def test_a_solution_on_another_branch_is_not_reached(drift):
    """x³ - x = p has three roots for |p| < 0.3849. A large move of y must not hide a jump of x."""
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter()
    values = np.linspace(-0.38, 0.38, 20)
    lower, middle, upper = np.sort([np.roots([1, 0, -1, -value]) for value in values]).T
    stacks = Stacks(cvxvi.Problem({x: x**3 - x - p, y: y - drift}), [p])
    ((_, solution),) = stacks.solve(Members([values], np.tile([1.2, 0], (20, 1))), {})
    np.testing.assert_allclose(solution.x[:, 0], upper)
    for start, is_reached in [(lower, False), (middle, False), (upper + 0.2, True)]:
        assert list(solution.is_reached_from(np.column_stack([start, np.zeros(20)]))) == [is_reached] * 20


def test_a_sweep_stays_on_an_unstable_branch():
    x, p = cp.Variable(value=0.0), cp.Parameter()
    results = cvxvi.sweep(cvxvi.Problem(x**3 - x - p), [{p: v} for v in np.linspace(-0.05, 0.05, 30)])
    assert all(abs(result[x]) < 0.1 for result in results)


def test_a_sweep_keeps_its_place_in_a_set_of_solutions():
    x, p = cp.Variable(2, nonneg=True, value=[5.0, 1.0]), cp.Parameter()
    problem = cvxvi.Problem({x: cp.hstack([cp.sum(x) - p] * 2)})
    results = cvxvi.sweep(problem, [{p: v} for v in np.linspace(6, 6.1, 30)])
    assert all(result[x][0] > 4 for result in results)


@pytest.mark.parametrize("start", [-1.2, 1.2])
def test_a_batch_keeps_to_the_solution_near_its_start(start):
    x, p = cp.Variable(value=start), cp.Parameter()
    stacks = Stacks(cvxvi.Problem(x**3 - x - p), [p], [x])
    assert np.all(start * SolvedBatch(stacks, [np.linspace(-0.2, 0.2, 20)], {}).x > 0.6)


def test_the_problem_ends_as_its_last_scenario_leaves_it():
    x, p = cp.Variable(), cp.Parameter(value=0.0)
    problem = cvxvi.Problem(2 * x - p)
    cvxvi.sweep(problem, [{p: v} for v in range(41)])
    assert x.value == pytest.approx(20) and problem.status == "optimal" and p.value == 0


def test_what_cannot_be_stacked_is_solved_in_turn():
    x, p, calls = cp.Variable(2), cp.Parameter(), []
    scenarios = [{p: v} for v in range(COUNT)]
    for problem, solve_args in [
        (cvxvi.Problem(x - p - cvxvi.function(lambda v: 0 * v, x)), {}),
        (cvxvi.Problem({x: x - cp.CallbackParam(lambda: p.value) + 0 * p}), {}),
        (cvxvi.Problem(x - p), {"callback": calls.append}),
    ]:
        results = cvxvi.sweep(problem, scenarios, **solve_args)
        np.testing.assert_allclose([result[x][0] for result in results], range(COUNT), atol=1e-7)
        assert not any(map(is_stacked, results))
    assert len(calls) >= COUNT
