"""`infeasible`, `unbounded` and the warning about monotonicity: when they are due, and only then."""

import re

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi import Problem

ROUTES = pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"method": "linesearch", "accelerate": False}, {"solver": "SCS"}],
    ids=str,
)


@ROUTES
@pytest.mark.parametrize("units", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("build", "named"),
    [
        (lambda x: (0, [x >= 0, x <= -1]), "0.0 <= x.*x <= -1.0"),
        (lambda x: (0, [x >= 0, cp.sum(x) <= -1]), "0.0 <= x.*<= -1.0"),
        (lambda x: (0, [x >= 0, 1e6 * cp.sum(x) <= -1e-3]), "0.0 <= x"),
        (lambda x: (0, [cp.sum(x) == 1, cp.sum(x) == 1.0001]), "== 1.0;.*== 1.0001"),
        (lambda x: (0, [x[0] - x[1] >= 1, x[1] - x[0] >= 1]), "1.0 <="),
        (lambda x: (0, [np.zeros(2) @ x <= -1]), "<= -1.0"),
        (lambda x: (0, [x <= -np.inf]), "inf"),
        (lambda x: (0, [cp.norm(x) <= 1, cp.sum(x) >= 2]), "2.0 <=.*norm"),
        (lambda x: (0, [cp.exp(x) <= 1, x[0] >= 1]), "exp"),
        (lambda x: (-cp.sum(cp.log(x)), [x[0] <= -1]), "domain of phi"),
        (lambda x: (-cp.sum(cp.log(x)), [cp.sum(x) <= -1]), "domain of phi"),
        (lambda x: (-cp.log(cp.sum(x)), [x <= -1]), "domain of phi"),
        (lambda x: (-cp.sum(cp.log(x)), [x[0] <= 0]), r"x\[0\] <= 0.0; the domain of phi"),
        (lambda x: (cp.sum(cp.inv_pos(x)), [x[0] == 0]), r"x\[0\] == 0.0; the domain of phi"),
    ],
)
def test_infeasible(build, named, units, options):
    x = cp.Variable(2, name="x", value=[1, 2])
    phi, constraints = build(x)
    problem = Problem(units * (x - 1), units * phi, [*constraints, x[1] <= 777])
    result = problem.solve(**options)
    assert result.status == problem.status == "infeasible"
    assert x.value is None and result[x] is None and constraints[0].dual_value is None
    assert re.search(named, result.message)
    assert "777" not in result.message


@ROUTES
@pytest.mark.parametrize("units", [1, 1e-9])
@pytest.mark.parametrize(
    ("build", "direction"),
    [
        (lambda x: (cp.hstack([x[1], -x[0] - 1]), 0, [x >= 0]), "(x[1]: +1)"),
        (lambda x: (np.array([-1, 1]), 0, [x >= 0]), "x[0]: +1"),
        (lambda x: (cp.hstack([1, x[1]]), 0, []), "(x[0]: -1)"),
        (lambda x: (np.array([[1, -1], [-1, 1]]) @ x - 1, 0, []), "(x[0]: +1, x[1]: +1)"),
        (lambda x: (np.array([-1, 0]), 0, [x[0] == 2 * x[1]]), "(x[0]: +1, x[1]: +0.5)"),
        (lambda x: (np.array([-2, 0]), cp.norm1(x), []), "x[0]: +1"),
        (lambda x: (np.array([-2, 0]), cp.norm(x), []), "x[0]: +1"),
        (lambda x: (cvxvi.arctan(x) - [2, 0], 0, []), "(x[0]: +1)"),
        (lambda x: (cp.hstack([cp.exp(x[0]) + 1, x[1] ** 3 - 1]), 0, []), "(x[0]: -1)"),
        (lambda x: (cvxvi.function(lambda v: np.tanh(v) - 2, x), 0, [x >= 0, x[1] <= 1]), "(x[0]: +1)"),
        (lambda x: (cvxvi.arctan(x) - 2, 0, [x[0] <= x[1], x[1] <= x[0] + 1]), "(x[0]: +1, x[1]: +1)"),
        (lambda x: (cp.hstack([cp.exp(x[0]), x[1] - 1]), 0, []), "(x[0]: -1)"),
        (lambda x: (cp.hstack([0, x[1] - 1]), cp.inv_pos(x[0]), []), "(x[0]: +1)"),
    ],
)
def test_unbounded(build, direction, units, options):
    x = cp.Variable(2, name="x")
    F, phi, constraints = build(x)
    result = Problem({x: units * F}, units * phi, constraints).solve(**options)
    assert result.status == "unbounded" and x.value is None
    assert direction in result.message
    assert result.iterations < 200


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    ("F", "answer"),
    [
        (lambda x: 1e-12 * x - 1, 1e12),
        (lambda x: x - 1e-15, 1e-15),
        (lambda x: cvxvi.arctan(x - 1e5), 1e5),
        (lambda x: cp.log1p(x) - 30, np.expm1(30)),
        (lambda x: cp.exp(x) - 1e30, np.log(1e30)),
        (lambda x: cp.sqrt(x) - 1e-5, 1e-10),
        (lambda x: cp.log(x) + 30, np.exp(-30)),
        (lambda x: cp.pos(x - 1e6) - 1, 1e6 + 1),
        (lambda x: 1 - 1e8 / x, 1e8),
        (lambda x: x**3, 0),
    ],
)
def test_a_remote_solution_is_found_and_is_no_ray(F, answer, accelerate):
    x = cp.Variable(nonneg=True)
    assert Problem(F(x)).solve(accelerate=accelerate).status == "optimal"
    assert x.value == pytest.approx(answer, rel=1e-6, abs=0)


def test_an_infinite_slope_does_not_pass_for_a_solution():
    x = cp.Variable(2, nonneg=True)
    assert Problem(cp.sqrt(x) - 1).solve(x0=[1e-80, 1]).status == "optimal"
    np.testing.assert_allclose(x.value, 1)


def test_an_ill_conditioned_problem_is_no_ray():
    x = cp.Variable(2)
    assert Problem(np.array([[1, -1], [-1, 1 + 2.0**-26]]) @ x - 1).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [2**27 + 1, 2**27], rtol=1e-6)


@ROUTES
@pytest.mark.parametrize("n", [2, 300])
def test_a_map_that_is_not_monotone_warns_once_with_evidence(n, options):
    x = cp.Variable(n, bounds=[-1, 1])
    slopes = np.r_[np.ones(n - 1), -1]
    with pytest.warns(cvxvi.NonMonotoneWarning, match=r"= -\d.* < 0 at u = ") as caught:
        result = Problem(cp.multiply(slopes, x) - 0.5).solve(**options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.status == "optimal"
    assert min(abs(x.value[-1] - np.array([-1, -0.5, 1]))) < 1e-7


@ROUTES
def test_a_map_that_is_monotone_on_C_alone_does_not_warn(options):
    x = cp.Variable(2)
    for F, constraints, answer in [
        (cp.multiply([2, -1], x) - 1, [x[0] == x[1]], [2, 2]),
        (x**2 - 4, [x[0] + x[1] >= 1, x[0] - x[1] <= 1, x[1] - x[0] <= 1], [2, 2]),
        (1e12 * cp.hstack([x[1] - 0.1, 0.3 - x[0]]), [], [0.3, 0.1]),
    ]:
        assert Problem(F, constraints=constraints).solve(warm_start=False, **options).status == "optimal"
        np.testing.assert_allclose(x.value, answer, rtol=1e-6)
