"""What `bilevel` refuses or cannot solve is named, and leaves the Parameters and variables as they were."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx

import cvxvi
from cvxvi.leaders import search


class Model:
    """The follower copies the leader, y = x, as far as y <= 4 allows."""

    def __init__(self):
        self.x = cp.Parameter(name="x", value=1.0)
        self.y = cp.Variable(name="y", value=-7.0)
        self.cap = self.y <= 4
        self.follower = cvxvi.Problem({self.y: self.y - self.x}, 0, [self.cap])

    def led(self, objective, constraints=()):
        return cvxvi.bilevel(objective, [self.x], self.follower, constraints)

    def is_untouched(self):
        state = self.x.value, self.y.value, self.cap.dual_value, self.follower.status
        return state == (1, -7, None, None)


@pytest.fixture
def m():
    return Model()


def test_contradictory_constraints_are_infeasible(m):
    for constraints in ([m.y >= 5], [m.x >= 2, m.x <= 1]):
        policy = m.led(m.y, constraints)
        result = policy.solve(starts=2)
        assert result.status == "infeasible" and result[m.y] is None
        assert policy.value is None and m.is_untouched()


def test_without_a_proof_there_is_no_infeasible(m):
    policy = m.led(m.y, [m.y >= m.x + 1])
    with pytest.raises(cvxvi.SolverError, match="does not prove"):
        policy.solve(starts=2)
    assert policy.status == "solver_error" and m.is_untouched()


def test_an_objective_without_a_minimum_names_what_to_bound(m):
    with pytest.raises(cvxvi.SolverError, match="constraint that bounds [xy]"):
        m.led(m.y).solve(starts=2)
    assert m.is_untouched()
    policy = m.led(m.y, [m.y >= -3])
    policy.solve(starts=2)
    assert policy.value == approx(-3)


def test_a_point_that_is_not_shown_stationary_is_not_optimal():
    """The optimum is at the apex of a 2-norm, where there is no gradient."""
    x, y = cp.Parameter(2), cp.Variable(2)
    policy = cvxvi.bilevel(cp.norm(y - 1) + y[0] / 2 - 9, [x], cvxvi.Problem({y: y - x}))
    with pytest.warns(UserWarning, match="feasible and the best found"):
        assert policy.solve(starts=1).status == "optimal_inaccurate"
    assert y.value == approx([1, 1], abs=1e-4)


def test_no_time_gives_a_limit(m):
    with pytest.warns(UserWarning, match="time limit"):
        assert m.led(m.y**2).solve(time_limit=0).status == "user_limit"
    assert m.is_untouched()


def test_an_interrupt_restores_everything(m, monkeypatch):
    def interrupt(*arguments):
        m.y.value = 99.0
        raise KeyboardInterrupt

    monkeypatch.setattr(search.lpec, "steepest_descent", interrupt)
    with pytest.raises(KeyboardInterrupt):
        m.led(-m.y).solve()
    assert m.is_untouched()


def test_listed_starts_follow_the_parameters_own_values(m, capsys):
    result = m.led((m.y**2 - 1) ** 2 + m.y / 10).solve(starts=[{m.x: -2}], verbose=True)
    assert result[m.x] < 0
    assert capsys.readouterr().out.count("given start") == 4


def test_the_result_keeps_a_parameter_that_only_the_leader_reads(m):
    own = cp.Parameter()
    result = cvxvi.bilevel((m.y - 2) ** 2 + (own - m.y) ** 2, [m.x, own], m.follower).solve(starts=1)
    own.value = 0.0
    assert result[own] == approx(2, abs=1e-6)


def test_the_model_prints_and_the_report_starts_with_the_leaders_choice(m):
    policy = m.led(cp.Maximize(m.y - m.x / 2), [m.x <= 3])
    assert str(policy).startswith("choose    x\nto maximise y")
    assert "x <= 3" in str(policy) and "y <= 4" in str(policy)
    choice, reply, _ = policy.solve(starts=1).report()
    assert (choice.name, choice.value, choice.upper) == ("x", approx(3), 3)
    assert (reply.name, reply.value) == ("y", approx(3))


def test_a_seed_fixes_the_answer(m):
    answers = []
    for _ in range(2):
        m.x.value = 1.0
        answers.append(m.led(cp.nlp.sin(3 * m.y), [m.x >= -20]).solve(starts=3, seed=5)[m.x])
    assert answers[0] == answers[1]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"starts": 0}, "starts must be"),
        ({"starts": 2.5}, "starts must be"),
        ({"starts": []}, "starts must be"),
        ({"starts": [np.nan]}, "finite"),
        ({"starts": [{cp.Parameter(): 1}]}, "not one of the leader's"),
        ({"tol": 0}, "tol"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_options(m, options, words):
    with pytest.raises(ValueError, match=words):
        m.led(m.y**2).solve(**options)
    assert m.is_untouched()


@pytest.mark.parametrize(
    "declare, words",
    [
        (lambda m: cvxvi.bilevel(m.y, [m.x], cp.Problem(cp.Minimize(m.y))), "cvxvi.nash"),
        (lambda m: cvxvi.bilevel(m.y, [], m.follower), "no Parameter"),
        (lambda m: cvxvi.bilevel(m.y, [m.y], m.follower), "whole cp.Parameter"),
        (lambda m: cvxvi.bilevel(m.y, [m.x, cp.Parameter(name="idle")], m.follower), "idle stands neither"),
        (lambda m: cvxvi.bilevel(m.y, [cp.Parameter(name="n", integer=True)], m.follower), "n is integer"),
        (lambda m: m.led(m.y + cp.Variable(name="stray")), "reads stray"),
        (lambda m: m.led(cp.hstack([m.y, m.y])), "scalar"),
        (lambda m: m.led(m.y, [cp.ExpCone(m.y, m.y, m.y)]), "ExpCone"),
        (lambda m: m.led(m.y * cp.Parameter(name="unset")).solve(), "unset has no value"),
    ],
)
def test_bad_declarations(m, declare, words):
    with pytest.raises(cvxvi.ModelError, match=words):
        declare(m)
    assert m.is_untouched()


def test_a_function_that_reads_the_parameter_itself_is_refused():
    x, y = cp.Parameter(name="x", value=1.0), cp.Variable()
    hidden = cvxvi.Problem({y: cvxvi.function(lambda y: y - x.value, y) + 0 * x})
    with pytest.raises(cvxvi.ModelError, match="choose the Parameter x.*Pass it in that function's argument"):
        cvxvi.bilevel((y - 2) ** 2, [x], hidden).solve()
    passed = cvxvi.Problem({y: cvxvi.function(lambda both: both[0] - both[1], cp.hstack([y, x]), shape=())})
    cvxvi.bilevel((y - 2) ** 2, [x], passed).solve(starts=1)
    assert x.value == approx(2, abs=1e-5)


def test_the_dual_of_a_cone_is_refused_and_that_of_an_inequality_is_not():
    x, y = cp.Parameter(bounds=[0, 5]), cp.Variable(2)
    cone = cp.SOC(cp.Constant(1), y)
    with pytest.raises(cvxvi.ModelError, match="as an inequality"):
        cvxvi.bilevel(cp.sum(cone.dual_variables[0]), [x], cvxvi.Problem({y: y - x}, 0, [cone])).solve()
    ball = cp.norm(y) <= 1
    cvxvi.bilevel((ball.dual_variables[0] - 1) ** 2, [x], cvxvi.Problem({y: y - x}, 0, [ball])).solve(
        starts=3
    )
    assert x.value == approx(np.sqrt(2), abs=1e-5)


def test_the_exponent_of_a_cone_is_refused():
    alpha, y = cp.Parameter(name="alpha", value=0.5), cp.Variable(3)
    follower = cvxvi.Problem({y: y - np.array([1, 2, 5])}, 0, [cp.PowCone3D(y[0], y[1], y[2], alpha)])
    with pytest.raises(cvxvi.ModelError, match="choose the Parameter alpha"):
        cvxvi.bilevel(y[0], [alpha], follower, [alpha >= 0.1, alpha <= 0.9]).solve()
