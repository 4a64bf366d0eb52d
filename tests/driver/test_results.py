"""`result[e]`, `result.report()` and the tables."""

import pickle
import re
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import Problem

INF, NAN = np.inf, np.nan


def budgeted():
    """At cap = 1, x = (0, 1) and the budget's dual is 3."""
    x, cap = cp.Variable(2, name="x", nonneg=True), cp.Parameter(name="cap", value=1.0)
    budget = cp.sum(x) <= cap
    return Problem(x - np.array([1, 4]), constraints=[budget]), x, cap, budget


def numbers(report):
    return [[row.lower, row.value, row.upper, row.marginal] for row in report]


def test_an_expression_has_the_values_of_its_own_solve():
    problem, x, cap, budget = budgeted()
    first = problem.solve()
    cap.value = 2.0
    problem.solve()
    rent = budget.dual_variables[0] * cap + cp.prod(x + 1) + cp.huber(x[1] + 2, 1) + cvxvi.given(x[1])
    for result in first, pickle.loads(pickle.dumps(first)):
        assert result[rent] == pytest.approx(3 + 2 + 5 + 1) and result[cap] == 1
        assert_allclose(result[cvxvi.grad(cap * cp.sum_squares(x), x)], [0, 2], atol=1e-12)
        assert_allclose(result[problem.F[x]], [-1, -3])
    first[x][:] = first[x[:]][:] = first[budget][...] = 7
    assert_allclose([*first[x], first[budget]], [0, 1, 3], atol=1e-12)
    assert_allclose([*x.value, cap.value], [0, 2, 2], atol=1e-12)


def test_a_parameter_that_is_an_exponent_or_in_a_sub_model_has_the_value_of_the_solve():
    x, y, p = cp.Variable(), cp.Variable(), cp.Parameter(nonneg=True, value=2.0)
    result = Problem(x - 1.5 * p).solve()
    p.value, x.value = 1.0, 0.0
    inner = partial_optimize(cp.Problem(cp.Minimize(y), [y >= x + p]), [y])
    assert_allclose([result[cp.power(x, p)], result[cp.huber(x, p)], result[inner]], [9, 8, 5], rtol=1e-6)
    assert (p.value, x.value) == (1, 0)


def test_a_key_from_elsewhere_is_named():
    problem, x, _, _ = budgeted()
    result = problem.solve()
    for key, name in [
        (x + cp.Variable(name="y"), "y"),
        (cp.Parameter(name="q", value=1), "q"),
        (x >= 0, "x"),
    ]:
        with pytest.raises(KeyError, match=f"{name} is not a"):
            result[key]
    with pytest.raises(KeyError, match="CVXPY expression"):
        result["x"]


def test_a_solve_with_no_point_has_only_its_parameters():
    problem, x, cap, budget = budgeted()
    cap.value = -1.0
    result = problem.solve()
    assert result[2 * x] is None and result[budget.dual_variables[0]] is None and result[2 * cap] == -2
    assert_allclose(numbers(result.report()), [[NAN] * 4, [NAN] * 4, [-INF, NAN, -1, NAN]])


def test_the_report_has_a_row_for_each_entry():
    X, y = cp.Variable((2, 2), name="X", bounds=[0, 3]), cp.Variable(name="y")
    constraints = [y >= 1, X[0, 0] + y == 3, X[1] <= y + 5, cp.NonNeg(9 - y)]
    result = Problem({X: X - np.array([[1, -1], [5, 2]]), y: y + 3}, constraints=constraints).solve()
    report = result.report()
    assert [row.index for row in report] == [(0, 0), (1, 0), (0, 1), (1, 1), (), (), (), (0,), (1,), ()]
    assert (
        report[4].name == "y" and report[-1] == report[8:][1] and report[5].name == "constraints[0]: 1 <= y"
    )
    expected = [[0, 2, 3, 0], [0, 3, 3, -2], [0, 0, 3, 1], [0, 2, 3, 0], [1, 1, 9, 3]]
    expected += [[1, 1, INF, 3], [3, 3, 3, -1], [-INF, 3, 6, 0], [-INF, 2, 6, 0], [0, 8, INF, 0]]
    assert_allclose(numbers(report), expected, atol=1e-9)
    frame = report.to_pandas()
    assert list(frame.columns) == ["name", "index", "lower", "value", "upper", "marginal", "error"]
    assert_allclose(frame[["lower", "value", "upper", "marginal"]], expected, atol=1e-9)
    assert frame["error"].max() == result.residual
    assert len({len(line) for line in str(report).splitlines()}) == 1


def test_the_errors_point_to_the_condition_that_fails():
    x = cp.Variable(3, name="x")
    with pytest.warns(UserWarning, match="user_limit"):
        result = Problem(x - np.array([1, 2, 3])).solve(x0=[1, 6, 3], max_iters=0)
    assert_allclose([[row.marginal, row.error] for row in result.report()], [[0, 0], [4, 0.5], [0, 0]])


def test_cones_and_structured_variables_are_listed():
    S, x = cp.Variable((2, 2), symmetric=True, name="S"), cp.Variable(2, name="x")
    constraints = [(S >> 0).set_label("psd"), cp.SOC(cp.Constant(1.0), x).set_label("ball"), cp.exp(x) <= 9]
    result = Problem({S: S - np.diag([1, -2]), x: x - np.array([3, 4])}, constraints=constraints).solve()
    rows = result.report()[6:]
    assert [row.name for row in rows[3:6]] == ["psd", "ball, args[0]", "ball, args[1]"]
    assert_allclose([row.value for row in rows], [1, 0, 0, 0, 1, 0.6, 0.8, *np.exp([0.6, 0.8])], atol=1e-8)
    assert_allclose([row.marginal for row in rows], [0, 0, 0, 2, 4, -2.4, -3.2, 0, 0], atol=1e-7)
    assert max(row.error for row in result.report()) == result.residual
    assert_allclose(result[cp.sum(constraints[1].dual_variables[1])], -5.6)


def test_the_result_of_a_failed_run_has_a_report_too():
    x = cp.Variable(2)
    ball = cp.SOC(cp.Constant(1.0), x)
    with pytest.raises(ZeroDivisionError) as caught:
        Problem(x - 3, constraints=[ball]).solve(accelerate=False, callback=lambda it: 1 / (3 - it.k))
    result = caught.value.result
    assert len(result[ball]) == 2 and x.value is None and ball.dual_variables[0].value is None
    assert max(row.error for row in result.report()) == result.residual < 1


def test_a_game_is_listed_in_its_own_terms():
    a, b = cp.Variable(name="a", nonneg=True), cp.Variable(name="b", nonneg=True)
    fixed_cost = cp.Parameter(value=7.0)
    cost, limit = (a - 3) ** 2 + fixed_cost, a + cvxvi.given(b) <= 2
    result = cvxvi.nash({a: cost, b: (b - 1) ** 2}, [limit]).solve()
    fixed_cost.value = 0.0
    assert result[cost] == pytest.approx(11)
    assert_allclose(numbers(result.report()), [[0, 1, INF, 0], [0, 1, INF, 0], [-INF, 2, 2, 4]])
    assert max(row.error for row in result.report()) <= 1e-8


@pytest.mark.parametrize("count", [3, 40])  # The larger sweep is solved as one stacked problem.
@pytest.mark.parametrize("uses_threads", [False, True])
def test_each_result_of_a_sweep_has_its_own_scenario(count, uses_threads):
    problem, x, cap, budget = budgeted()
    caps = [*np.linspace(0.5, 2, count), NAN]
    with ThreadPoolExecutor(1) as pool:
        *solved, failed = cvxvi.sweep(problem, [{cap: c} for c in caps], pool if uses_threads else None)
    for c, result in zip(caps, pickle.loads(pickle.dumps(solved)), strict=False):
        assert result.status == "optimal", result.message
        assert result[cap * budget.dual_variables[0]] == pytest.approx(c * (4 - c))
        assert_allclose(numbers(result.report()), [[0, 0, INF, 3 - c], [0, c, INF, 0], [-INF, c, c, 4 - c]])
    assert failed.status == "solver_error" and np.isnan(failed[cap]) and len(failed.report()) == 3


def test_a_result_pickles_though_its_problem_does_not():
    x = cp.Variable(name="x", bounds=[0, 1])
    result = pickle.loads(pickle.dumps(Problem({x: lambda v: v - 3}).solve()))
    assert_allclose(numbers(result.report()), [[0, 1, 1, -2]])


def test_labels_lead_back_to_what_has_no_name():
    u, v, p = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    problem = Problem({v: v, u: u}, constraints=[u >= p])
    report = problem.solve().report()
    assert not re.search(r"var\d|param\d", str(report))
    assert [row.name for row in report[:2]] == ["variables()[0]", "variables()[1]"]
    assert problem.variables()[1] is u and report[1].value == 1
    assert report[2].name == "constraints[0]: parameters()[0] <= variables()[1]"


def test_a_long_report_is_shortened_and_still_shows_each_variable():
    x, y = cp.Variable(1000, name="x"), cp.Variable(name="y")
    report = Problem({x: x - 1, y: y - 2}, constraints=[x >= 0]).solve().report()
    lines = str(report).splitlines()
    assert len(report) == len(report.to_pandas()) == 2001 and len(lines) < 20
    assert "y" in [line.split()[0] for line in lines] and "13 of 2001 rows" in lines[-1]
    scalars = [cp.Variable() for _ in range(100)]
    assert len(str(Problem({s: s for s in scalars}).solve().report()).splitlines()) < 50


def test_names_are_escaped_in_a_notebook():
    x = cp.Variable(name="<script>&")
    result = Problem(x, constraints=[(x >= 1).set_label("<b>"), x <= 0]).solve()
    for html in result._repr_html_(), result.report()._repr_html_():
        assert "<table" in html and "&lt;script&gt;&amp;" in html
        assert "<script" not in html and "<b>" not in html


def test_pandas_is_optional(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    report = budgeted()[0].solve().report()
    assert "marginal" in str(report)
    with pytest.raises(ImportError, match="pip install pandas"):
        report.to_pandas()
