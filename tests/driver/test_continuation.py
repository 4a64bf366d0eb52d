"""A re-solve continues from the last solution by pivoting, and gives the answer of a new solve."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.check import optimality
from cvxvi.driver import continuation
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.newton import pivoting


def monotone(rng, n):
    B, S = rng.normal(size=(2, n, n))
    return B @ B.T / n + 0.1 * np.eye(n) + (S - S.T) / np.sqrt(n)


def lcp(seed=0, n=8):
    rng = np.random.default_rng(seed)
    M = monotone(rng, n)
    x = cp.Variable(n, nonneg=True)
    q = cp.Parameter(n, value=rng.normal(size=n))
    problem = cvxvi.Problem({x: M @ x + q})
    problem.solve()
    return problem, x, M, q


def used_only_pivoting(result):
    return result.status == "optimal" and [record.kind for record in result.history] == ["newton"]


@pytest.mark.parametrize("seed", range(3))
def test_an_lcp_takes_one_step_after_any_shift(seed):
    problem, x, M, q = lcp(seed)
    for q.value in np.random.default_rng(seed).normal(size=(15, 8)):
        result = problem.solve()
        assert used_only_pivoting(result) and result.newton_steps <= 1
        assert abs(np.minimum(x.value, M @ x.value + q.value)).max() < 1e-12


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("seed", range(2))
def test_parameters_in_every_part_of_a_model(seed, unit):
    """Each answer y is the proximal point of y - F(y), as CVXPY computes it."""
    rng = np.random.default_rng(seed)
    M = monotone(rng, 6)
    A = rng.normal(size=(8, 6))
    q, b, cap, slope, weight = parameters = [cp.Parameter(n, nonneg=n != 6) for n in (6, 8, (), (), ())]

    def model(y):
        constraints = [A @ y <= b, y <= cap, y >= -1, cp.sum(y) == cap / 100, y[0] == cap / 100]
        return M @ y + slope * y + y**3 / 4 + q, weight * cp.norm1(y - 0.1) + cp.sum(cp.huber(y)), constraints

    x = cp.Variable(6)
    F, phi, constraints = model(x / unit)
    problem = cvxvi.Problem({x: F / unit}, phi, constraints)
    y = cp.Variable(6)
    _, own_phi, own_constraints = model(y)
    centre = cp.Parameter(6)
    proximal = cp.Problem(cp.Minimize(own_phi + cp.sum_squares(y - centre) / 2), own_constraints)
    results = []
    for _ in range(8):
        q.value = 3 * rng.normal(size=6)
        for parameter in parameters[1:]:
            parameter.value = rng.uniform(0.2, 1, parameter.shape)
        results.append(problem.solve())
        centre.value = x.value / unit - F.value
        proximal.solve(cp.CLARABEL)
        assert_allclose(x.value / unit, y.value, atol=2e-4)
        assert_allclose(constraints[0].dual_value, own_constraints[0].dual_value, atol=2e-3)
    assert all(map(used_only_pivoting, results[1:]))


def test_the_factors_are_kept_while_the_matrix_is(monkeypatch):
    problem, _, _, q = lcp()
    factorisations = []
    lu = pivoting.lu
    monkeypatch.setattr(
        pivoting, "lu", lambda *args, **options: factorisations.append(1) or lu(*args, **options)
    )
    for q.value in np.random.default_rng(1).normal(size=(10, 8)):
        problem.solve()
    assert len(factorisations) == 1


def test_nothing_changed_takes_no_step():
    problem, x, _, _ = lcp()
    before = x.value
    assert problem.solve().newton_steps == 0
    assert np.array_equal(x.value, before)


def test_a_point_that_fails_the_status_check_is_not_the_answer(monkeypatch):
    """Here pivoting ends at a wrong point, and takes it for final."""
    problem, x, M, q = lcp()
    monkeypatch.setattr(continuation, "SETTINGS", continuation.ContinuationSettings(final_violation=np.inf))
    monkeypatch.setattr(pivoting.Basis, "follow_path", lambda self, w, *rest: 1.001 * w)
    q.value = q.value - 1
    result = problem.solve()
    assert result.status == "optimal" and not used_only_pivoting(result)
    assert abs(np.minimum(x.value, M @ x.value + q.value)).max() < 1e-9


def test_the_reported_residual_is_that_of_the_status_check(monkeypatch):
    problem, _, _, q = lcp()
    found = []
    errors = optimality.errors
    monkeypatch.setattr(optimality, "errors", lambda *args: found.append(errors(*args)) or found[-1])
    q.value = -q.value
    assert problem.solve().residual == found[-1].residual


def test_dependent_active_rows_are_released():
    """A new solve shares the multiplier between the two copies of a row, which gives a singular basis."""
    x = cp.Variable(2)
    target = cp.Parameter(2, value=[2.0, 1.0])
    problem = cvxvi.Problem({x: x - target}, constraints=[cp.sum(x) <= 1, 2 * cp.sum(x) <= 2])
    problem.solve()
    target.value = [1.0, 3.0]
    assert used_only_pivoting(problem.solve())
    assert_allclose(x.value, [-0.5, 1.5])


@pytest.mark.parametrize(("least", "cost", "status"), [(3.0, 1.0, "infeasible"), (1.0, -1.0, "unbounded")])
def test_a_change_that_leaves_no_solution(least, cost, status):
    x = cp.Variable(3, nonneg=True)
    floor = cp.Parameter(value=1.0)
    c = cp.Parameter(3, value=[1.0, 2.0, 1.0])
    problem = cvxvi.Problem({x: c}, constraints=[x[0] + x[1] >= floor, x[0] + x[1] <= 2])
    problem.solve()
    floor.value = least
    c.value = [1.0, 2.0, cost]
    assert problem.solve().status == status
    floor.value = 1.5
    c.value = [3.0, 2.0, 1.0]
    assert problem.solve().status == "optimal"
    assert_allclose(x.value, [0, 1.5, 0], atol=1e-9)


def test_a_bound_that_becomes_infinite():
    """F raises if it is evaluated on that bound."""
    cap = cp.Parameter(2, value=[1.0, 1.0])
    x = cp.Variable(2)
    problem = cvxvi.Problem({x: lambda v: np.asarray_chkfinite(v) - 5}, constraints=[x <= cap])
    for cap.value, expected in [([1.0, 1], [1, 1]), ([np.inf, 2], [5, 2]), ([3.0, np.inf], [3, 5])]:
        assert problem.solve().status == "optimal"
        assert_allclose(x.value, expected)


def test_verbose_does_not_change_the_steps(capsys):
    results = []
    for verbose in (False, True):
        problem, x, _, q = lcp()
        q.value = -q.value
        result = problem.solve(verbose=verbose)
        assert used_only_pivoting(result)
        results.append(x.value)
    assert np.array_equal(*results)
    assert capsys.readouterr().out.split()[0] == "iter"


def test_a_callback_still_sees_the_start():
    problem, x, _, q = lcp()
    start = x.value
    q.value = -q.value
    seen = []
    assert problem.solve(callback=seen.append).newton_steps == 1
    assert_allclose([iterate.x for iterate in seen], [start, x.value])


@pytest.mark.parametrize("start", [-1.0, 1.0])
def test_each_branch_of_solutions_is_followed(start):
    x = cp.Variable()
    shift = cp.Parameter(value=0.0)
    problem = cvxvi.Problem({x: x**3 - x - shift})
    problem.solve(x0=start)
    for shift.value in np.linspace(0, -0.35 * start, 8)[1:]:
        assert used_only_pivoting(problem.solve())
        assert x.value * start > 1 / np.sqrt(3) and abs(x.value**3 - x.value - shift.value) < 1e-10


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_a_large_model_keeps_its_factors_while_the_active_set_holds(is_symmetric, monkeypatch):
    line = sp.diags_array([-1, 2.5, -1 if is_symmetric else -0.5], offsets=[-1, 0, 1], shape=(30, 30))
    M = sp.csr_array(sp.kronsum(line, line))
    x = cp.Variable(900, nonneg=True)
    q = cp.Parameter(900, value=np.random.default_rng(0).normal(size=900))
    problem = cvxvi.Problem({x: M @ x + q})
    problem.solve()
    calls = []
    factor = LinearSolver._factor_anew
    monkeypatch.setattr(LinearSolver, "_factor_anew", lambda *args: calls.append(1) or factor(*args))
    counts = []
    for multiple in (1.0001, 1.0001, 1.0001, -1.0, 1.0001):
        q.value = multiple * q.value
        calls.clear()
        assert problem.solve().status == "optimal"
        assert abs(np.minimum(x.value, M @ x.value + q.value)).max() < 1e-10
        counts.append(len(calls))
    assert counts[:3] == [1, 0, 0] and counts[3] > 0
