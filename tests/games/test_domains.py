"""Each cost brings its domain, and no answer lies where a cost is undefined."""

import pickle

import cvxpy as cp
import domains
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import given


def nonneg(*shape):
    return cp.Variable(shape, nonneg=True)


def solve(problem, **options):
    result = problem.solve(**options)
    assert result.status == "optimal", result.message
    return result


@pytest.mark.parametrize("seed", range(20))
def test_a_generated_model_passes_best_replies_in_cvxpy(seed):
    outcome, description = domains.run(seed)
    assert outcome == "right", description


def test_the_generators_judge_rejects_a_gain_and_a_point_outside_the_domain():
    x = cp.Variable()
    faults = []
    for x.value in (1.0, 2.0, -1.0):
        faults.append(domains.fault(domains.Reply(x, x + cp.inv_pos(x), [])))
    assert faults == ["", "a best reply gains 5.0e-01", "outside a domain or a constraint"]


def test_a_subsistence_level():
    c = nonneg(2)
    solve(cvxvi.nash({c: cp.Maximize(cp.sum(cp.log(c - np.array([2, 1]))))}, [np.array([1, 2]) @ c <= 5]))
    assert_allclose(c.value, [2.5, 1.25])


@pytest.mark.parametrize("surplus", [lambda x: x - 2, lambda x: cp.sum(x) - 4])
def test_a_subsistence_level_that_cannot_be_afforded(surplus):
    x = nonneg(2)
    game = cvxvi.nash({x: cp.Maximize(cp.sum(cp.log(surplus(x))))}, [cp.sum(x) <= 3])
    assert game.solve().status == "infeasible"


@pytest.mark.parametrize("cost", [lambda x, y: (x + y - 3) ** 1.5, lambda x, y: -cp.log(1 - (x + 2) ** 2)])
def test_a_domain_that_one_player_owns_and_cannot_reach(cost):
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    assert cvxvi.nash({x: cost(x, y), y: y**2}).solve().status == "infeasible"


def test_an_odd_power_in_a_domain_does_not_make_an_unbounded_game_infeasible():
    x, y = cp.Variable(), cp.Variable()
    assert cvxvi.nash({x: (x + 2) ** 2 - cp.log(1 - x**3), y: y}, [x <= -1]).solve().status == "unbounded"


def test_the_gap_needs_no_solve_for_a_shared_domain():
    x, y = cp.Variable(value=0.2), cp.Variable(value=0.2)
    assert cvxvi.nash({v: v**2 - cp.log(1 - x - y) for v in (x, y)}).gap() < -0.1


@pytest.mark.parametrize("start", [None, 0.1, 4.49])
@pytest.mark.parametrize("is_one_node", [True, False])
def test_a_queue_of_capacity_one(start, is_one_node):
    """The marginal costs also vanish at x = y = 4.49, beyond the pole."""
    x, y = nonneg(), nonneg()
    delay = cp.inv_pos(1 - x - y)
    game = cvxvi.nash(
        {x: delay - 9 * x + x**2, y: (delay if is_one_node else cp.inv_pos(1 - x - y)) - 9 * y + y**2}
    )
    solve(game, x0=start and {x: start, y: start})
    assert x.value + y.value < 1
    assert_allclose(1 / (1 - 2 * x.value) ** 2 + 2 * x.value, 9)
    assert game.variables() == [x, y] and game.constraints == []
    assert max(game.deviation_gains().values()) < 1e-9


def test_the_algorithm_alone_keeps_to_a_domain():
    x, y = nonneg(), nonneg()
    game = cvxvi.nash({v: -cp.log(3 - x - y) + (v - 2) ** 2 for v in (x, y)})
    solve(game, accelerate=False, tol=1e-5, x0={x: 5, y: 5})
    assert_allclose([x.value, y.value], (7 - np.sqrt(5)) / 4, atol=1e-3)


def test_one_vector_of_costs_sliced_among_the_players():
    x = cp.Variable(2)
    cost = cp.power(x, 1.5)
    solve(cvxvi.nash({x[i]: cost[i] - x[i] * (a - cp.sum(x)) for i, a in enumerate([10, 1])}))
    assert_allclose(x.value, [((-1.5 + np.sqrt(2.25 + 80)) / 4) ** 2, 0], atol=1e-8)


def test_an_entry_that_no_cost_reads_has_no_domain():
    x = cp.Variable(2)
    solve(cvxvi.nash({x[0]: x[0] - cp.log(x)[0], x[1]: (x[1] + 3) ** 2}))
    assert_allclose(x.value, [1, -3])


@pytest.mark.parametrize("as_game", [True, False])
def test_a_domain_that_reads_a_rival_binds_only_the_player_who_bears_the_cost(as_game):
    """x would like to be at 0. If y shared its domain, y would give way from 2."""
    x, y = cp.Variable(), cp.Variable()
    costs = {x: (0.7 * x - 0.7 * y + 0.1) ** 1.5 + x**2, y: (y - 2) ** 2}
    solve(cvxvi.nash(costs) if as_game else cvxvi.Problem({v: cvxvi.grad(costs[v], v) for v in costs}))
    assert_allclose([x.value, y.value], [2 - 1 / 7, 2])
    assert np.isfinite(costs[x].value)


def test_a_domain_binds_the_player_who_steers_a_state():
    u, w, s = cp.Variable(), cp.Variable(), cp.Variable()
    game = cvxvi.nash({u: s**1.5 + (u + 1) ** 2, w: (w + 2) ** 2}, [s - u - w == 0])
    solve(game)
    assert_allclose([u.value, w.value, s.value], [2, -2, 0], atol=1e-8)
    assert not any(game.deviation_gains().values())


@pytest.mark.parametrize("sign", [1, -1])
def test_the_gradient_of_a_cost_exists_only_where_the_cost_does(sign):
    x = nonneg()
    solve(cvxvi.Problem({x: sign * cvxvi.grad(sign * (x - cp.log(x - 2)), x)}))
    assert_allclose(x.value, 3)


def test_a_saddle_function_brings_both_domains():
    x, y = cp.Variable(), cp.Variable()
    solve(cvxvi.saddle(x - cp.log(x - 2) + cp.log(-y - 1) + y, x, y))
    assert_allclose([x.value, y.value], [3, -2])


def test_whole_powers_and_a_written_F_keep_the_whole_line():
    x = cp.Variable()
    solve(cvxvi.nash({x: x**4 + x**3 + 3 * x**2 + 7 * x}))
    assert_allclose(x.value, -1)
    solve(cvxvi.Problem({x: cp.inv_pos(x) + 2}), x0=-1)
    assert_allclose(x.value, -0.5)


def test_an_odd_power_is_not_taken_as_nonnegative():
    """CVXPY gives x³ + 1 a sign. The marginal cost also vanishes below -1, outside the domain."""
    x = cp.Variable()
    solve(cvxvi.nash({x: (x + 3) ** 2 - cp.log(x**3 + 1)}), x0=-3)
    assert x.value > -1


def test_a_domain_follows_its_parameters():
    x, y, capacity = nonneg(), nonneg(), cp.Parameter(value=3.0)
    game = cvxvi.nash({v: -cp.log(capacity - x - y) - v + v**2 / 2 for v in (x, y)})
    for capacity.value in (3.0, 2.0):
        solve(game)
        slack = capacity.value - 2 * x.value
        assert_allclose(1 / slack, 1 - x.value)
        assert_allclose(game.jacobian(x, capacity), 1 / (2 + slack**2))
    copy = pickle.loads(pickle.dumps(game))
    solve(copy, warm_start=False)
    assert_allclose(copy.variables()[0].value, x.value)


@pytest.mark.parametrize(
    "term",
    [
        cp.log,
        cp.sqrt,
        cp.inv_pos,
        lambda y: given(cp.log(y)),
        lambda y: 1 / (y + 1),
        lambda y: cp.quad_over_lin(1, y),
    ],
)
def test_a_point_where_a_rival_leaves_a_cost_undefined_is_no_answer(term):
    x, y = cp.Variable(), cp.Variable()
    game = cvxvi.nash({x: x**2 + term(y), y: (y + 1) ** 2})
    with pytest.raises(cvxvi.SolverError, match="undefined or infinite"):
        game.solve()
    assert x.value is None
    assert cvxvi.equilibria(game, starts=2) == []


def test_an_open_domain_in_C_does_not_hold_back_a_player_without_it():
    """With a weight of zero, nothing keeps x + y from the edge, and y would be held there."""
    x, y, weight = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True, value=0.0)
    game = cvxvi.nash({x: x**2 - weight * cp.log(x + y - 1), y: y**2})
    with pytest.raises(cvxvi.SolverError, match="undefined or infinite"):
        game.solve()


def test_a_share_of_zero_is_defined_by_its_limit():
    x = nonneg(3)
    solve(cvxvi.nash({x: cp.Maximize(np.array([0, 1, 3]) @ cp.log(x))}, [cp.sum(x) <= 4]))
    assert_allclose(x.value, [0, 1, 3], atol=1e-8)


def test_a_best_reply_does_not_cross_a_pole():
    x, y = nonneg(), nonneg()
    delay = cp.inv_pos(5 - x - y)
    game = cvxvi.nash({v: delay - v + v**2 / 8 + cp.nlp.sin(v) / 100 for v in (x, y)})
    solve(game)
    assert max(game.deviation_gains().values()) < 1e-9
    x.value = y.value = 4.0
    with pytest.raises(cvxvi.ModelError, match="is nan"):
        game.deviation_gains()


def test_equilibria_leaves_out_solutions_beyond_a_pole():
    x, y = nonneg(), nonneg()
    delay = cp.inv_pos(1 - x - y)
    (result,) = cvxvi.equilibria(cvxvi.nash({v: delay - 9 * v + v**2 for v in (x, y)}), starts=5)
    assert result[x] + result[y] < 1


@pytest.mark.parametrize("is_sliced", [False, True])
def test_best_replies_keep_to_the_bounds(is_sliced):
    cap = cp.Parameter(value=5.0)
    x, y = cp.Variable(2, bounds=[0, cap]) if is_sliced else (cp.Variable(bounds=[0, cap]) for _ in range(2))
    game = cvxvi.nash({v: cp.Maximize((9 - x - y) * v) for v in (x, y)})
    solve(game)
    cap.value = 1.0
    with pytest.raises(cvxvi.ModelError, match="break the constraint"):
        game.deviation_gains()
    solve(game)
    assert not any(game.deviation_gains().values())
