"""At a limit, the residual is that of the returned point, and agrees with the history."""

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi.check import optimality

pytestmark = pytest.mark.filterwarnings("ignore:user_limit")


def matrix_game():
    A = np.random.default_rng(0).uniform(size=(4, 4))
    u, v = cp.Variable(4), cp.Variable(4)
    constraints = [u >= 0, v >= 0, cp.sum(u) == 1, cp.sum(v) == 1]
    return cvxvi.Problem({u: A @ v, v: -A.T @ u}, constraints=constraints)


def orthant():
    x = cp.Variable(3)
    M = np.array([[0.3, 1, 0], [-1, 0.3, 1], [0, -1, 0.3]])
    return cvxvi.Problem(M @ (x - np.array([1, 2, 0])) + np.array([0, 0, 0.01]), constraints=[x >= 0])


def ball():
    x = cp.Variable(3)
    return cvxvi.Problem(x - np.array([3, 1, 0.49]), cp.norm1(x) / 2, [x >= 0, cp.norm(x) <= 1])


@pytest.mark.parametrize("build", [matrix_game, orthant, ball])
@pytest.mark.parametrize("level", [1e-3, 1e-6])
def test_the_residual_at_a_limit_is_that_of_the_point(build, level):
    problem = build()
    result = problem.solve(accelerate=False, callback=lambda iterate: iterate.residual < level)
    assert result.status == "user_limit"
    assert result.residual in [record.residual for record in result.history] and result.residual < 5 * level
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) < 1e-8
    system = problem._instance().system
    with np.errstate(all="ignore"):
        assert optimality.errors(system, system.at(problem._last)).residual == result.residual
