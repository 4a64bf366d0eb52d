"""Anderson acceleration: its gain, and the safeguard that keeps the algorithms convergent."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import workloads
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.driver.options import Options
from cvxvi.proximal import extrapolation
from cvxvi.proximal.vi import VI

METHODS = ["extragradient", "linesearch"]


@pytest.mark.parametrize("method", METHODS)
def test_an_ill_conditioned_problem_takes_a_fifth_of_the_subproblems(method):
    case = workloads.conditioned(300, n=8)
    fast = case.problem.solve(method, accelerate="anderson", x0=case.start)
    assert fast.status == "optimal" and fast.newton_steps == 0 and case.error() < 1e-7
    with pytest.warns(UserWarning, match="user_limit"):
        plain = case.problem.solve(method, accelerate=False, x0=case.start, max_iters=6 * fast.iterations)
    assert plain.subproblems > 5 * fast.subproblems


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("limit", [lambda x: cp.sum(x) <= 2, lambda x: cp.norm2(x) <= np.sqrt(2)])
def test_every_iteration_starts_in_C(method, limit, monkeypatch):
    """The solution is on the boundary, so some suggestions lie beyond it."""
    x, prox, starts = cp.Variable(2, nonneg=True), VI.prox, []
    monkeypatch.setattr(VI, "prox", lambda vi, x, *rest: starts.append(x) or prox(vi, x, *rest))
    F = np.array([[0.1, 1], [-1, 0.1]]) @ (x - 1) - 0.01
    result = cvxvi.Problem(F, constraints=[limit(x)]).solve(method, accelerate="anderson", x0=[0.1, 0.1])
    assert result.status == "optimal"
    assert max(limit(cp.Constant(start)).violation() for start in starts) < 1e-8


@pytest.mark.parametrize("method", [cvxvi.Extragradient(0.5), cvxvi.LineSearch(0.5)])
def test_the_bound_on_the_lengths_gives_convergence_whatever_is_suggested(method, monkeypatch):
    """Each suggestion lies at distance 1 from the solution, where the residual is always the same."""
    monkeypatch.setattr(extrapolation.Anderson, "extrapolate", lambda *arguments: np.array([1.0]))
    monkeypatch.setattr(
        extrapolation, "SETTINGS", replace(extrapolation.SETTINGS, length_bound=1, max_growth=1e99)
    )
    x = cp.Variable(1)
    assert cvxvi.Problem(x - 2).solve(method, accelerate="anderson", x0=[1], tol=1e-4).status == "optimal"
    assert_allclose(x.value, 2, atol=1e-3)


def test_a_start_that_is_worse_is_given_up(monkeypatch):
    monkeypatch.setattr(extrapolation.Anderson, "extrapolate", lambda *arguments: np.array([-50.0]))
    x = cp.Variable(1)
    result = cvxvi.Problem(x - 2).solve(
        cvxvi.Extragradient(0.5), accelerate="anderson", x0=[1], max_iters=200
    )
    assert result.status == "optimal"


@pytest.mark.parametrize("method", METHODS)
def test_a_suggestion_on_a_pole_is_not_taken(method, monkeypatch):
    monkeypatch.setattr(extrapolation.Anderson, "extrapolate", lambda *arguments: np.array([-1.0]))
    x = cp.Variable(1, nonneg=True)
    assert cvxvi.Problem(x - 4 / x).solve(method, accelerate="anderson", x0=[1]).status == "optimal"
    assert_allclose(x.value, 2, atol=1e-6)


def test_the_default_solve_extrapolates_when_it_falls_back_on_the_method(monkeypatch):
    monkeypatch.setattr(Options, "uses_newton", False)
    case = workloads.conditioned(300, n=8)
    assert case.problem.solve(x0=case.start, max_iters=100).status == "optimal" and case.error() < 1e-7
