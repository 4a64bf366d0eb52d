"""Every problem with a known answer, crossed with the ways to solve it."""

import numpy as np
import problems
import pytest

ALL = problems.LITERATURE + problems.SMALL


def check_duals(case, units=1.0):
    for position, dual in case.duals.items():
        np.testing.assert_allclose(case.constraints[position].dual_value / units, dual, atol=1e-5)


@pytest.mark.parametrize("units", [1.0, 1e-9, 1e9])
@pytest.mark.parametrize("build", ALL)
def test_default_solve_is_exact_in_any_units(build, units):
    case = build()
    result = case.problem(units).solve()
    assert result.status == "optimal"
    assert case.error() < 1e-8
    assert result.iterations == 0 and result.newton_steps <= 40
    check_duals(case, units)


@pytest.mark.parametrize(
    "options",
    [{"solver": "CLARABEL"}, {"method": "linesearch"}, {"method": "linesearch", "solver": "SCS"}],
    ids=str,
)
@pytest.mark.parametrize("build", ALL)
def test_accelerated_routes(build, options):
    case = build()
    result = case.problem().solve(**options)
    assert result.status == "optimal"
    assert case.error() < 1e-7
    assert result.subproblems >= ("solver" in options)


@pytest.mark.parametrize(("method", "units"), [("extragradient", 1e-6), ("linesearch", 1e6)])
@pytest.mark.parametrize("build", ALL)
def test_the_methods_alone(build, method, units):
    case = build()
    result = case.problem(units).solve(method, accelerate=False)
    assert result.status == "optimal"
    assert case.error() < 1e-6
    assert result.newton_steps == 0 and result.iterations <= 600
    check_duals(case, units)


@pytest.mark.parametrize(
    ("method", "solver"),
    [("extragradient", "CLARABEL"), ("extragradient", "SCS"), ("linesearch", "CLARABEL")],
)
@pytest.mark.parametrize("build", problems.LITERATURE)
def test_the_methods_alone_through_a_backend(build, method, solver):
    case = build()
    problem = case.problem()
    result = problem.solve(method, accelerate=False, solver=solver)
    assert result.status == "optimal"
    assert case.error() < 1e-6
    assert problem.subproblem.solver_stats.solver_name == solver


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("method", ["extragradient", "linesearch"])
def test_a_start_on_the_wrong_face_leaves_it(method, accelerate):
    case = problems.no_interior()
    case.constraints, case.answer = case.constraints[:1], [1, 2]
    assert case.problem().solve(method, accelerate=accelerate, x0=[0, 0]).status == "optimal"
    assert case.error() < 1e-7


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("x0", [0, 1e-12, 1e9, -5])
def test_a_start_on_a_pole_or_far_away(x0, accelerate):
    case = problems.cournot()
    assert case.problem().solve(x0=np.full(5, x0), accelerate=accelerate).status == "optimal"
    assert case.error() < 1e-6


@pytest.mark.parametrize("x0", [None, [0, 0, 0, 0], [1, 1, 1, 1], [5, 5, 5, 5], [1, 0, 0, 10]])
def test_kojima_shindo_solves_and_says_that_it_is_not_monotone(x0):
    case = problems.kojima_shindo()
    result = case.problem().solve(x0=x0)
    assert result.status == "optimal" and "not monotone" in result.message
    assert abs(next(iter(case.F)).value - np.array(case.answer)).max(axis=1).min() < 1e-7
