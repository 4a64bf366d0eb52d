"""`compare`: equal starts, an untouched problem, failures, the table and the plot."""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi


def market():
    x, cost = cp.Variable(2, nonneg=True), cp.Parameter(value=3.0)
    return x, cost, cvxvi.Problem([x[0] + x[1] - cost, x[1] - x[0] - 1], constraints=[cp.sum(x) <= 4])


def test_runs_share_a_cold_start_and_leave_the_problem_as_it_was():
    x, cost, problem = market()
    cold = problem.solve(accelerate="anderson", solver="SCS")
    value, dual, subproblem = x.value.copy(), problem.constraints[0].dual_value, problem.subproblem
    runs = cvxvi.compare(
        problem, {"a": {}, "b": {}, "newton": {"accelerate": True}}, accelerate="anderson", solver="SCS"
    )
    assert list(runs) == ["a", "b", "newton"] and runs["newton"].iterations == 1
    for result in (runs["a"], runs["b"]):
        assert (result.iterations, result.backend.iterations) == (cold.iterations, cold.backend.iterations)
        assert_allclose(result[2 * x], [2, 4], atol=1e-6)
    assert np.array_equal(x.value, value) and problem.constraints[0].dual_value == dual
    assert problem.status == "optimal" and problem.subproblem is subproblem
    assert_allclose(problem.jacobian(x, cost), [0.5, 0.5])


def test_a_warm_start_is_the_same_for_every_run():
    x, _, problem = market()
    x.value, starts = np.array([0.5, 3.0]), []
    options = {"callback": lambda iterate: starts.append(iterate.x) if iterate.k == 0 else None}
    cvxvi.compare(problem, {1: options, 2: options}, warm_start=True)
    assert_allclose(starts, [[0.5, 3]] * 2)


def test_a_game_is_compared_too():
    a, b = cp.Variable(), cp.Variable()
    game = cvxvi.nash({a: cp.square(a - b / 2 - 1), b: cp.square(b - a / 2 - 1)})
    runs = cvxvi.compare(game, {"newton": {}, "anderson": {"accelerate": "anderson"}})
    assert_allclose([result[a] for result in runs.values()], 2, atol=1e-6)
    assert a.value is None and game.status is None


def test_failed_runs_in_the_table_and_the_plot():
    x, _, problem = market()
    broken = {"solver": "CLARABEL", "solver_opts": {"max_iter": 0}, "refine": False}
    runs = {"<b>$a_$": {"solver": "SCS"}, "broken": broken, "absent": {"solver": "NOSUCH"}}
    runs = cvxvi.compare(problem, runs, accelerate=False, tol=1e-3)
    assert [result.status for result in runs.values()] == ["optimal", "solver_error", "solver_error"]
    assert isinstance(runs["broken"].error, cvxvi.SolverError) and runs["absent"][x] is None
    good, lines = runs["<b>$a_$"], str(runs).splitlines()
    cells = dict(zip(lines[0].split()[:5], lines[1].split(), strict=False))
    assert (
        cells["subproblems"] == str(good.subproblems) and "SCS" in lines[1] and "not installed" in lines[-1]
    )
    assert "&lt;b&gt;" in runs._repr_html_() and "<b>" not in runs._repr_html_()
    figure = runs.plot()
    figure.canvas.draw()
    by_subproblems, by_time = (axes.lines[0].get_xydata()[-1] for axes in figure.axes)
    plt.close(figure)
    assert_allclose(
        [by_subproblems, by_time], [[good.subproblems, good.residual], [good.history[-1].time, good.residual]]
    )


@pytest.mark.parametrize(
    "runs, error, message",
    [
        (["SCS"], cvxvi.ModelError, "runs must map labels"),
        ({}, cvxvi.ModelError, "runs must map labels"),
        ({"a": "SCS"}, cvxvi.ModelError, "The run 'a' must be a dict"),
        ({"a": {}, "b": {"tol": -1}}, ValueError, "In the run 'b': tol must be"),
        ({"a": {"slover": "SCS"}}, TypeError, "In the run 'a'.*slover"),
    ],
)
def test_malformed_runs_are_refused(runs, error, message):
    with pytest.raises(error, match=message):
        cvxvi.compare(market()[2], runs)
