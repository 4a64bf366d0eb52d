"""What a run says: while it goes, when it fails, and when F is not monotone."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi import NonMonotoneWarning, Problem


def failure(problem, **options):
    """The message of a run that cannot end well."""
    with warnings.catch_warnings(action="ignore"):
        try:
            result = problem.solve(**options)
        except cvxvi.SolverError as error:
            result = error.result
    assert result.status not in ("optimal", "infeasible", "unbounded")
    return result.message


def exchange(sign=1):
    """Two goods, Cobb-Douglas demand, and no numeraire. Prices stand as 1 to 3."""
    p = cp.Variable(2, nonneg=True, name="p")
    return p, sign * (1 - np.array([0.25, 0.75]) * cp.sum(p) / p)


def test_verbose_shows_each_newton_step_and_the_fate_of_the_attempt(capsys):
    x = cp.Variable(3, nonneg=True)
    result = Problem(x**3 - np.array([1, 8, -1]), constraints=[cp.sum(x) <= 2]).solve(verbose=True)
    shown = capsys.readouterr().out
    assert shown.count("Newton step ") == result.newton_steps > 1 and "kept: it solves the problem" in shown
    Problem(x, constraints=[cp.sum(x) <= 2, x[0] + x[1] >= 3]).solve(verbose=True)
    assert "dropped: " in capsys.readouterr().out


def test_verbose_prints_one_header_at_a_time_limit(capsys):
    failure(Problem(cp.Variable(2) - 1), verbose=True, time_limit=0)
    assert capsys.readouterr().out.count("time (s)") == 1


def test_a_profit_passed_as_a_cost_warns():
    a, b = cp.Variable(bounds=[0, 10], name="a"), cp.Variable(bounds=[0, 10], name="b")
    with pytest.warns(NonMonotoneWarning, match="player of [ab] curves down.*not a profit"):
        assert cvxvi.nash({a: (9 - a - b) * a, b: (9 - a - b) * b}).solve().status == "optimal"


def test_excess_demand_passed_as_excess_supply_warns():
    p, F = exchange(sign=-1)
    with pytest.warns(NonMonotoneWarning, match=r"p\[0\] falls as.*supply minus demand"):
        assert Problem({p: F}, constraints=[p[1] == 3]).solve(x0=[1.1, 3]).status == "optimal"


def test_prices_with_no_numeraire_are_not_isolated():
    p, F = exchange()
    assert "not isolated" in Problem({p: F}).solve().message
    assert p.value[1] / p.value[0] == pytest.approx(3)
    assert "not isolated" not in Problem({p: F}, constraints=[p[0] == 1]).solve().message
    np.testing.assert_allclose(p.value, [1, 3])


def test_other_evidence_is_in_the_message_and_warns_only_on_failure():
    x = cp.Variable(2, name="x")
    problem = Problem([x[1] ** 3 + x[1] - 2, x[0] - 1])
    assert "not monotone" in problem.solve().message and "x[0]" in problem.solve(warm_start=False).message
    with pytest.warns() as caught:
        problem.solve(accelerate=False, max_iters=3, x0=[3, -3])
    assert NonMonotoneWarning in [warning.category for warning in caught]


def test_a_failure_names_its_kind_and_its_worst_condition():
    x = cp.Variable(2, name="x")
    diverging = failure(Problem([1 - x[0], x[1] - 1]), accelerate=False, x0=[2, 1])
    assert "diverged" in diverging and "NaN" not in diverging and "x[0] = " in diverging
    jump = cp.Variable(1, name="level")
    assert "level[0] = " in (stalled := failure(Problem({jump: lambda v: np.sign(v - 1) + 0.5})))
    assert "stalled" in stalled or "no step is small enough" in stalled


@pytest.mark.parametrize(
    "options", [{"max_iters": 0}, {"max_iters": 1, "accelerate": False}, {"time_limit": 0}]
)
def test_a_limit_leaves_a_point_of_C_or_says_that_there_is_none(options):
    rng, x = np.random.default_rng(0), cp.Variable(30, nonneg=True)
    A = rng.normal(size=(12, 30))
    message = failure(Problem(x**3 - 5, constraints=[A @ x == A @ np.arange(30)]), **options)
    if x.value is None:
        assert "no point of C was found" in message and "time_limit" in options
    else:
        np.testing.assert_allclose(A @ x.value, A @ np.arange(30), atol=1e-6)


def test_a_long_matrix_constraint_is_named_by_its_shapes():
    X, A = cp.Variable((20, 5), name="X"), np.random.default_rng(0).normal(size=(30, 20))
    message = cvxvi.Problem(X, constraints=[A @ X <= -1, A @ X >= A[:, :5] ** 2]).solve().message
    assert "<30x20 matrix> @ X <= -1 (at" in message and "<30x5 matrix> <= <30x20 matrix> @ X (at" in message
