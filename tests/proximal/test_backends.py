"""Named backends: their options, cones, time limits and Ctrl-C."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.proximal.backend import Backend

needs_ecos = pytest.mark.skipif(cp.ECOS not in cp.installed_solvers(), reason="ECOS is not installed")
BACKENDS = ["CLARABEL", "SCS", pytest.param("ECOS", marks=needs_ecos)]


def budget():
    x = cp.Variable(3, nonneg=True)
    return x, cvxvi.Problem(x - np.array([1, 3, 4]), cp.norm1(x) / 2, [cp.sum(x) <= 3])


@pytest.mark.parametrize("solver", BACKENDS)
def test_the_method_alone_on_each_backend(solver):
    x, problem = budget()
    assert problem.solve(solver=solver, accelerate=False).status == "optimal"
    assert_allclose(x.value, [0, 1, 2], atol=1e-6)


@pytest.mark.parametrize("solver", [None, *BACKENDS])
def test_a_misspelt_option(solver):
    x, problem = budget()
    with pytest.raises(ValueError, match="nonsense"):
        problem.solve(solver=solver, solver_opts={"warm_start": False, "nonsense": 1})
    assert x.value is None
    limit = "max_iters" if solver in ("SCS", "ECOS") else "max_iter"
    assert problem.solve(solver=solver, solver_opts={limit: 500}).status == "optimal"


@needs_ecos
@pytest.mark.parametrize(
    "cone, phi, constraints",
    [
        ("semidefinite", lambda x: cp.lambda_max(cp.diag(x) + 1), lambda x: []),
    ],
)
def test_a_missing_cone_is_named(cone, phi, constraints):
    x = cp.Variable(2)
    problem = cvxvi.Problem(x - 2, phi(x), constraints(x))
    with pytest.raises(cvxvi.SolverError, match=f"ECOS has no {cone} cone.*CLARABEL"):
        problem.solve(solver="ECOS")
    assert problem.solve(solver="CLARABEL").status == "optimal"


@needs_ecos
def test_ecos_does_not_swallow_ctrl_c(monkeypatch):
    import ecos

    right = ecos.solve

    def interrupted(*args, **options):
        solution = right(*args, **options)
        solution["info"]["exitFlag"] = -4
        return solution

    monkeypatch.setattr(ecos, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        budget()[1].solve(solver="ECOS")


@pytest.mark.parametrize("solver, key", [("CLARABEL", "time_limit"), ("SCS", "time_limit_secs")])
def test_a_time_limit_reaches_the_backend(solver, key):
    backend = Backend.choose(solver, {key: 5.0})
    clock = SimpleNamespace(seconds_left=np.inf)
    for clock.seconds_left, limit in ((2, 2), (9, 5), (np.inf, 5)):
        assert {options[key] for options in backend.attempts(clock)} == {limit}
    attempts = backend.attempts(clock)
    next(attempts)
    clock.seconds_left = 0
    assert 0 < next(attempts)[key] < 0.01
