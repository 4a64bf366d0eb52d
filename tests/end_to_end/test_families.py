"""The planted families are what they claim to be. NumPy and CVXPY say so, with no solve by cvxvi."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import planted
import pytest
from families import unsolvable
from families.case import Bystander, pose


def value(function, x):
    return cp.Expression.cast_to_const(function(cp.Constant(x))).value


def region(case, y):
    return case.constraints(y) + ([y >= 0] if case.nonneg else [])


@pytest.mark.parametrize("family", ["fading", "graded", "nonmonotone"])
@pytest.mark.parametrize("seed", range(25))
def test_the_planted_point_solves_it_and_no_neighbour_passes(family, seed):
    case = planted.case(family, seed)
    x = case.solution
    assert all(np.max(c.violation()) < 1e-12 for c in region(case, cp.Constant(x)))
    F = value(case.F, x)
    terms = sum(abs(value(case.F, x * (1 + 0.01 * axis)) - F) for axis in np.eye(case.n))
    if case.kind.startswith("shares"):
        F = F - F.mean()  # the multiplier of their sum
    on_bound = (abs(x) == 1) if case.kind == "indefinite" else (x == 0)
    assert np.all(np.where(on_bound, F * np.where(x == 1, -1, 1) > 0, abs(F) <= 1e-10 * terms))
    assert case.error(x) < 1e-12
    for axis in np.eye(case.n):
        assert case.error(x * (1 + 1e-3 * axis) + 1e6 * axis * (x == 0)) > planted.ACCURACY


@pytest.mark.parametrize("family", ["affine-ray", "nonlinear-ray"])
@pytest.mark.parametrize("seed", range(25))
def test_a_step_along_the_ray_gains_from_any_point(family, seed):
    case, rng = planted.case(family, seed), np.random.default_rng(seed)
    y, points = cp.Variable(case.n), []
    for reach in (1, 10):
        target = reach * rng.normal(size=case.n)
        cp.Problem(cp.Minimize(cp.sum_squares(y - target)), region(case, y)).solve(cp.CLARABEL)
        points.append(x := y.value)
        assert all(np.max(c.violation()) < 1e-5 for c in region(case, cp.Constant(x + 100 * case.ray)))
        assert value(case.F, x) @ case.ray + value(case.phi, x + case.ray) - value(case.phi, x) < 0
    assert (value(case.F, points[0]) - value(case.F, points[1])) @ (points[0] - points[1]) > -1e-8


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize(("gap", "status"), [(0.1, "infeasible"), (-0.1, "optimal")])
def test_the_gap_alone_empties_the_set(seed, gap, status):
    case = unsolvable.separated(np.random.default_rng(seed), 1 + seed % 5, gap)
    problem = cp.Problem(cp.Minimize(0), case.constraints(cp.Variable(case.n)))
    problem.solve(cp.CLARABEL)
    assert problem.status == status


def test_posing_keeps_the_solution_and_checks_the_bystander():
    case = planted.case("fading", 0)
    posed = pose(case, 1e3, 1e-4, [Bystander(1e-12, 1e5)])
    x, z = posed.problem.F
    x.value, z.value = case.solution / 1e3, [1e-12]
    assert posed.error() < 1e-12
    z.value = [0.0]
    assert posed.error() == 1


@pytest.mark.parametrize(
    ("right", "status", "error", "grade"),
    [
        ("optimal", "optimal", 1e-9, "right"),
        ("optimal", "optimal", 1e-3, "false"),
        ("optimal", "optimal", np.nan, "false"),
        ("optimal", "unbounded", 0, "false"),
        ("optimal", "optimal_inaccurate", 0, "lesser"),
        ("unbounded", "optimal", 0, "false"),
        ("infeasible", "unbounded", 0, "false"),
        ("infeasible", "infeasible", np.inf, "right"),
        ("infeasible", "user_limit", 0, "lesser"),
    ],
)
def test_grades(right, status, error, grade):
    problem = SimpleNamespace(solve=lambda: SimpleNamespace(status=status))
    assert planted.grade(planted.Trial(problem, (right,), lambda: error, ""))[0] == grade
