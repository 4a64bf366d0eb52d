"""A run that gets nowhere ends by itself and says why. A slow run that still gains goes on."""

import cvxpy as cp
import no_solution
import numpy as np
import pytest
import workloads

import cvxvi
from cvxvi import Extragradient, Problem
from cvxvi.driver import certification

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("name", "accelerate", "reason"),
    [
        ("arbitrage_with_log_utility", True, "diverged along"),  # the merit tends to zero
        ("demand_above_supply", True, "diverged"),
        ("pole", False, "stalled"),
    ],
)
def test_a_run_that_gets_nowhere_ends_by_itself(name, accelerate, reason):
    result, _ = no_solution.run(name, accelerate=accelerate, max_iters=300 if accelerate else 1100)
    assert result.status == "solver_error" and reason in result.message


def test_a_cycle_ends_by_itself():
    x = cp.Variable(2)
    spiral_to_circle = np.array([[0, 1], [-1, 0]]) @ x + (cp.sum_squares(x) - 1) * x
    with pytest.raises(cvxvi.SolverError, match="stalled"):
        Problem(spiral_to_circle).solve(Extragradient(step=0.1), accelerate=False, x0=[2, 0], max_iters=1100)


@pytest.mark.parametrize(
    ("F", "start", "step"),
    [
        (lambda x: x - 1, [-5, -5], 1e-6),  # the residual stays at 1
        (lambda x: np.array([[0, 1], [-4, 0]]) @ (x - 1), [1, 2], 2e-4),  # the merit rises at first
        (lambda x: cvxvi.function(lambda v: np.clip(v - 30, -1, 1), x), [0, 0], 1e-2),  # F is constant so far
    ],
)
def test_a_slow_run_goes_on(F, start, step):
    problem = Problem(F(cp.Variable(2)))
    result = problem.solve(Extragradient(step=step), accelerate=False, x0=start, max_iters=520)
    assert result.status == "user_limit" and result.iterations == 520


def test_a_plateau_of_an_adaptive_method_on_a_monotone_problem_is_no_stall():
    game = workloads.matrix_game(30, seed=3)
    result = game.problem.solve("linesearch", accelerate="anderson", x0=game.start, max_iters=520)
    assert result.status in ("user_limit", "optimal")


def test_a_run_that_converges_seeks_no_certificate(monkeypatch):
    monkeypatch.setattr(certification.farkas, "find_certificate", lambda *_: pytest.fail("it was sought"))
    x = cp.Variable(3, nonneg=True)
    M = np.array([[0.2, 1, 0], [-1, 0.2, 1], [0, -1, 0.2]])
    result = Problem(M @ (x - np.array([30, 20, 10]))).solve(accelerate=False)
    assert result.status == "optimal" and result.iterations > 30
