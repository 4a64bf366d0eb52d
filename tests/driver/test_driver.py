"""Limits, callbacks, starts, results, and faults in mid-run."""

import pickle
import sys
import time

import cvxpy as cp
import numpy as np
import problems
import pytest
import scs

import cvxvi
from cvxvi import Problem
from cvxvi.clock import Clock
from cvxvi.driver.feasible_set import FeasibleSet


def test_callback_history_and_table(capsys):
    seen, problem = [], problems.river().problem()
    result = problem.solve(accelerate=False, callback=seen.append, verbose=True)
    assert (
        [iterate.k for iterate in seen]
        == [entry.k for entry in result.history]
        == list(range(result.iterations + 1))
    )
    assert seen[-1].residual == result.residual <= 1e-8 < seen[-2].residual
    np.testing.assert_array_equal(seen[-1].x, problem.variables()[0].value)
    assert result.subproblems >= 2 * result.iterations and result.f_evals >= 2 * result.iterations
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[:3] == ["iter", "residual", "step"] and lines[-1].startswith("optimal")
    assert lines[-2].split()[0] == str(result.iterations)
    assert "optimal" in str(result) and "optimal" in repr(result)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_iters": 3, "accelerate": False}, "3 iterations"),
        ({"max_iters": 0}, "0 iterations"),
        ({"time_limit": 0}, "time limit"),
        ({"callback": lambda iterate: True}, "callback"),
        ({"callback": lambda iterate: np.float64(iterate.k) == 2, "accelerate": False}, "callback"),
    ],
)
def test_a_limit_returns_the_best_point_of_C(options, reason):
    case = problems.asymmetric_arctan()
    with pytest.warns(UserWarning, match=reason):
        result = case.problem().solve(**options)
    assert result.status == "user_limit" and result.residual > 1e-8
    assert max(np.max(constraint.violation()) for constraint in case.constraints) < 1e-8


def test_the_time_limit_interrupts_a_slow_F(monkeypatch):
    clock, x = [0.0], cp.Variable(40)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(v):
        clock[0] += 1
        return v**3 - 100

    for accelerate in (True, False):
        clock[0] = 0.0
        with pytest.warns(UserWarning, match="time limit"):
            Problem({x: slow}).solve(time_limit=10, accelerate=accelerate, warm_start=False)
        assert clock[0] <= 13


def test_a_tolerance_below_rounding_is_labelled_inaccurate():
    case = problems.section4()
    with pytest.warns(UserWarning, match="optimal_inaccurate"):
        result = case.problem().solve(tol=1e-30)
    assert result.status == "optimal_inaccurate" and case.error() < 1e-12


def test_starts():
    x, y = cp.Variable(2), cp.Variable()
    problem = Problem({x: x - 2, y: y - 5}, constraints=[x >= 0, cp.sum(x) <= 2])

    def start(**options):
        seen = []
        problem.solve(callback=seen.append, **options)
        return seen[0].x

    centre = start()
    assert np.all(centre[:2] > 0.2) and centre[:2].sum() < 1.8
    np.testing.assert_allclose(start(), [1, 1, 5])
    np.testing.assert_allclose(start(warm_start=False), centre)
    np.testing.assert_allclose(start(x0={x: [5, -1]}), [2, 0, 5], atol=1e-9)
    y.value = -3
    np.testing.assert_allclose(start(), [1, 1, -3])


def test_a_small_change_is_solved_in_few_steps_and_results_keep_their_values():
    M, d, q = problems.section4_data(60)
    x, shift = cp.Variable(60), cp.Parameter(60, value=q)
    problem = Problem(M @ x + shift + cp.multiply(d, cvxvi.arctan(x)), constraints=[x >= 0, cp.sum(x) <= 20])
    first = problem.solve()
    kept, shift.value = x.value.copy(), 1.01 * q
    second = problem.solve()
    assert second.newton_steps <= 3 < first.newton_steps
    np.testing.assert_array_equal(first[x], kept)
    assert abs(second[x] - kept).max() > 1e-4
    with pytest.raises(KeyError):
        first[cp.Variable()]


def test_variables_are_written_once_at_the_end():
    x, seen = cp.Variable(2), []
    Problem(x - 1, cp.norm(x), [x >= 0]).solve(
        solver="CLARABEL", callback=lambda iterate: seen.append(x.value)
    )
    assert len(seen) > 1 and all(value is None for value in seen)


@pytest.mark.parametrize(
    "options", [{}, {"accelerate": False}, {"method": "linesearch", "solver": "SCS"}], ids=str
)
def test_F_is_never_evaluated_outside_its_bounds(options):
    x, seen = cp.Variable(3, bounds=[0, 2]), []

    def F(v):
        seen.append(v)
        return np.sqrt(v) + np.array([1, -1, -5])

    Problem({x: F}, constraints=[cp.sum(x) <= 4]).solve(x0=[-1, 0, 9], **options)
    np.testing.assert_allclose(x.value, [0, 1, 2], atol=1e-7)
    assert np.min(seen) >= 0 and np.max(seen) <= 2


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"method": cvxvi.LineSearch(50.0), "accelerate": False}],
    ids=["default", "adaptive", "fixed"],
)
def test_a_region_where_F_is_not_finite_is_avoided(bad, options):
    x = cp.Variable(1)
    result = Problem({x: lambda v: np.where(v < 2.1, v**3 - 8, bad)}).solve(x0=[0.1], **options)
    assert result.status == "optimal" and x.value == pytest.approx(2)


def test_an_F_that_is_nowhere_finite_is_an_error_that_names_the_entry():
    x = cp.Variable(2, name="x")
    with pytest.raises(cvxvi.SolverError, match=r"F for x\[1\] is NaN"):
        Problem({x: lambda v: v * [1, np.nan]}).solve()


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    ("fault", "raised"), [(ZeroDivisionError, cvxvi.SolverError), (KeyboardInterrupt,) * 2]
)
def test_an_exception_keeps_the_best_point_and_the_problem(fault, raised, accelerate):
    x, calls = cp.Variable(2, value=[5, 5]), []

    def F(v):
        calls.append(v)
        if len(calls) == 12:
            raise fault("on purpose")
        return v**3 - 1

    problem = Problem({x: F}, constraints=[x >= 0])
    with pytest.raises(raised, match="on purpose") as caught:
        problem.solve(accelerate=accelerate)
    assert isinstance(caught.value.__cause__ or caught.value, fault)
    assert np.all(caught.value.result[x] >= 0) and np.isfinite(caught.value.result.residual)
    np.testing.assert_array_equal(x.value, [5, 5])
    assert problem.solve(accelerate=accelerate).status == "optimal"
    np.testing.assert_allclose(x.value, 1, rtol=1e-7)


def test_a_callback_exception_comes_through_unchanged():
    with pytest.raises(ZeroDivisionError):
        problems.budget().problem().solve(callback=lambda iterate: 1 / 0)


def spy_on_backend(monkeypatch, fails):
    solve, solvers = cp.Problem.solve, []

    def spy(self, **options):
        solvers.append(options["solver"])
        if fails(len(solvers)):
            raise cp.SolverError("on purpose")
        return solve(self, **options)

    monkeypatch.setattr(cp.Problem, "solve", spy)
    return solvers


def test_a_named_backend_solves_every_subproblem_and_may_fail_now_and_then(monkeypatch):
    solvers, case = spy_on_backend(monkeypatch, lambda count: count % 20 in (3, 4, 5)), problems.section4()
    result = case.problem().solve(solver="scs", accelerate=False)
    assert result.status == "optimal" and case.error() < 1e-6
    assert set(solvers) == {"SCS"} and len(solvers) >= result.subproblems


def test_a_named_backend_that_always_fails_is_not_swapped(monkeypatch):
    solvers = spy_on_backend(monkeypatch, lambda count: True)
    with pytest.raises(cvxvi.SolverError, match="SCS failed.*on purpose") as caught:
        problems.budget().problem().solve(solver="SCS")
    assert set(solvers) == {"SCS"} and isinstance(caught.value.__cause__, cp.SolverError)


def test_ctrl_c_that_scs_catches_still_ends_the_run(monkeypatch):
    solve = scs.SCS.solve

    def interrupted(self, **options):
        answer = solve(self, **options)
        return {**answer, "info": {**answer["info"], "status_val": scs.SIGINT}}

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        problems.budget().problem().solve(solver="SCS")


def test_an_inaccurate_backend_gives_no_wrong_answer():
    case = problems.river()
    result = case.problem().solve(solver="SCS", solver_opts={"eps": 0.1}, accelerate=False)
    assert result.status == "optimal" and case.error() < 1e-6


def test_a_wrong_jacobian_only_slows_the_run():
    x = cp.Variable(2)
    F = cvxvi.function(
        lambda v: np.array([[1, 2], [-2, 1]]) @ v - [5, 0], x, jac=lambda v: np.diag([-3.0, 0.5])
    )
    result = Problem(F, constraints=[x >= 0]).solve()
    assert result.status == "optimal" and result.iterations > 0
    np.testing.assert_allclose(x.value, [1, 2], rtol=1e-6)


def test_the_subproblem_is_one_dpp_problem_with_rel_entr(monkeypatch):
    x, cap, weight = cp.Variable(3), cp.Parameter(value=1.0), cp.Parameter(nonneg=True, value=0.1)
    problem = Problem(x - 2, weight * cp.norm1(x), [x >= 0, cp.sum(x) <= cap])
    subproblem = problem.subproblem
    assert isinstance(subproblem, cp.Problem) and subproblem.is_dpp() and cp.rel_entr in subproblem.atoms()
    assert np.isfinite(subproblem.solve(solver=cp.CLARABEL))
    for cap.value in (1.0, 2.0):
        problem.solve(solver="SCS", accelerate=False)
        assert problem.subproblem is subproblem and subproblem.solver_stats.solver_name == "SCS"
        np.testing.assert_allclose(x.value, cap.value / 3, rtol=1e-6)


def test_problems_and_results_pickle():
    problem = problems.cost_of_change().problem()
    result = pickle.loads(pickle.dumps(problem.solve(solver="CLARABEL")))
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.solve(warm_start=False).status == "optimal"
    np.testing.assert_allclose(copy.variables()[0].value, problems.COST_OF_CHANGE, rtol=1e-9)
    np.testing.assert_allclose(result[problem.variables()[0]], problems.COST_OF_CHANGE, rtol=1e-9)


def test_a_problem_prints_as_mathematics():
    x = cp.Variable(9, name="x", nonneg=True)
    F = np.eye(9) @ x - 2 * (cvxvi.arctan(x) - x[0] ** 2)
    assert str(Problem(F, cp.norm(x), [cp.sum(x) <= 1])).splitlines() == [
        "find      u = (x in R^9) in C",
        "such that <F(u), v - u> + phi(v) - phi(u) >= 0 for all v in C",
        "where",
        "  F[x] = <9x9 matrix> @ x - 2 * (arctan(x) - x[0]^2)",
        "  phi = norm(x, 2)",
        "  C: sum(x) <= 1",
        "     0 <= x",
    ]


def test_plot(monkeypatch):
    import matplotlib.pyplot as plt

    result = problems.section4().problem().solve(accelerate=False)
    residuals, steps = (axes.lines[0].get_ydata() for axes in result.plot().axes)
    assert list(residuals) == [entry.residual for entry in result.history]
    assert list(steps) == [entry.step for entry in result.history[1:]]
    plt.close("all")
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        result.plot()


@pytest.mark.parametrize("inside", [False, True])
def test_a_jacobian_outlives_a_parameter_change_only_if_it_is_still_right(inside):
    x, p, at = cp.Variable(2), cp.Parameter(2, value=np.zeros(2)), np.ones(2)
    model = cvxvi.Problem(cvxvi.arctan(x - p) if inside else cvxvi.arctan(x) - p)._model
    before = model.instance().system.linearize(at)
    p.value = np.ones(2)
    after = model.instance().system.linearize(at)
    np.testing.assert_allclose(after.J.dense(), np.eye(2) * (1.0 if inside else 0.5))
    assert (after is before) == (not inside)


def test_a_root_at_zero_that_rounding_has_moved_is_still_found():
    x = cp.Variable(2)
    F = cp.power(x + np.array([0.7, 1.0]), 4) - np.array([0.7**4 + 1e-16, 2.0])
    result = cvxvi.Problem({x: F}, constraints=[x >= -0.5, x <= 1]).solve(x0=np.zeros(2), max_iters=2)
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, [0, 2**0.25 - 1], atol=1e-12)


@pytest.mark.parametrize(
    "constraints, is_bounded",
    [
        (lambda x: [x >= 0, cp.sum(x) <= 1], True),
        (lambda x: [x <= 0, cp.sum(x) == -1], True),
        (lambda x: [x >= 0, cp.sum(x) >= 1], False),
        (lambda x: [x >= 0, x[0] + x[1] - x[2] <= 1], False),
        (lambda x: [x >= 0, x[0] + x[1] <= 1], False),
        (lambda x: [x[:2] >= 0, cp.sum(x) <= 1], False),
    ],
)
def test_a_budget_spares_the_search_for_a_ray(constraints, is_bounded):
    x = cp.Variable(3)
    instance = cvxvi.Problem({x: x}, cp.norm1(cp.sum(x) - 1), constraints(x))._instance()
    assert FeasibleSet(instance, Clock()).is_plainly_bounded == is_bounded


@pytest.mark.parametrize(("lead", "is_inside"), [(1, True), (2, False)])
def test_a_point_does_not_enter_C_by_being_huge(lead, is_inside):
    x = cp.Variable(2)
    feasible_set = FeasibleSet(cvxvi.Problem({x: x}, constraints=[x[0] - x[1] <= 1])._instance(), Clock())
    with np.errstate(all="ignore"):  # as in a run
        assert feasible_set.contains(np.array([1e9 + lead, 1e9])) == is_inside
