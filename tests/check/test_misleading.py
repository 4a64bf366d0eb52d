"""Models in which a point far from any solution looks like one, or a solvable problem looks hopeless."""

import contextlib

import cvxpy as cp
import numpy as np
import planted
import pytest
import scipy.sparse as sp
from families import unsolvable
from families.case import pose

import cvxvi
from cvxvi import Problem
from cvxvi.check import optimality

ALLOW_NONMONOTONE = pytest.mark.filterwarnings("ignore::cvxvi.NonMonotoneWarning")


@ALLOW_NONMONOTONE
@pytest.mark.parametrize("level", [12, 30])
@pytest.mark.parametrize("bounds", [[0, np.inf], [0, 100], [0, 1e4]], ids=str)
def test_a_logit_price_is_not_left_where_demand_underflows(bounds, level):
    p = cp.Variable(bounds=bounds)
    odds = cp.exp(level - p)  # the margin of 2 is 1 / (1 - share) at p = level
    assert cvxvi.nash({p: -(p - level + 2) * odds / (1 + odds)}).solve().status == "optimal"
    assert p.value == pytest.approx(level, rel=1e-8)


def test_a_map_that_tends_to_zero_is_followed_to_its_bound():
    x = cp.Variable(2, bounds=[0, 100])
    assert Problem([-cp.exp(-x[0]), x[1] - 1]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [100, 1], rtol=1e-7)


@pytest.mark.parametrize("F", [lambda t: -cp.exp(-t), lambda t: -((1 + t) ** -2)])
def test_a_map_that_tends_to_zero_beside_an_inactive_row_is_unbounded(F):
    x = cp.Variable(2, nonneg=True)
    assert Problem([F(x[0]), x[1] - 1], constraints=[x[0] >= x[1] - 5]).solve().status == "unbounded"


@pytest.mark.parametrize("seed", [17, 58, 66, 175, 257, 281])
def test_a_point_far_along_a_ray_gives_way_to_the_certificate(seed):
    trial = planted.trial(planted.FAMILIES[seed % len(planted.FAMILIES)], seed)
    assert planted.grade(trial) == ("right", "unbounded")


@pytest.mark.parametrize("seed", range(12))
def test_a_ray_with_a_small_slope_is_hidden_neither_by_a_huge_point_nor_by_huge_duals(seed):
    case = unsolvable.affine_ray(np.random.default_rng([1, seed]), decades=(-4, -4))
    assert pose(case, 1.0, 1.0, []).problem.solve().status == "unbounded"


def test_an_ill_conditioned_system_starts_no_search_for_a_ray(capsys):
    n = 50_000
    x = cp.Variable(n)
    laplacian = n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    assert Problem(laplacian @ x - 1).solve(verbose=True).status == "optimal"
    assert x.value.max() == pytest.approx(1 / 8, rel=1e-4)
    assert "certificate" not in capsys.readouterr().out


def test_a_true_zero_of_a_flat_map_is_a_solution():
    x = cp.Variable(2)
    assert Problem([-(cp.pos(3 - x[0]) ** 2), x[1] - 1]).solve(x0=[9, 0]).status == "optimal"
    assert x.value[0] > 3 - 1e-6 and x.value[1] == pytest.approx(1)


def test_a_sign_change_far_from_the_start_rules_out_a_ray():
    q = cp.Variable(nonneg=True)
    with pytest.warns() as caught:
        result = Problem(3 * cp.exp(-((q - 50) ** 2) / 100) - 1).solve(max_iters=20)
    assert result.status != "unbounded"
    assert cvxvi.NonMonotoneWarning in [warning.category for warning in caught]


@pytest.mark.parametrize("start", [None, 1.0])
def test_a_scale_guessed_far_too_large_hides_no_error(start):
    x = cp.Variable(2)
    z = x / 1e-9
    problem = Problem((z + z**3 - 1) / 1e-9, cp.sum(cp.inv_pos(z)), [cp.sum(cp.sqrt(z)) >= 1])
    result = problem.solve(x0=start and np.full(2, start))
    assert result.status == "optimal" and (start or result.newton_steps < 100)
    np.testing.assert_allclose(z.value, 1, rtol=1e-6)


def test_a_scale_guessed_far_too_small_makes_no_ray():
    x = cp.Variable(2)
    assert Problem(1e18 * x, constraints=[cp.geo_mean(x) >= 1e-9]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, 1e-9, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:user_limit")
def test_a_set_that_only_touches_an_open_domain_has_no_solution():
    x = cp.Variable(2)
    problem = Problem({x: 1}, -cp.sum(cp.log(x)), [cp.sum(x) == 0])
    with contextlib.suppress(cvxvi.SolverError):
        problem.solve(max_iters=5)
    assert problem.status in ("infeasible", "user_limit", "solver_error")


@pytest.mark.parametrize("offset", [1e7, 1e9])
def test_a_large_common_cost_leaves_the_differences_resolved(offset):
    x = cp.Variable(2, nonneg=True)
    assert Problem(x + offset - [0.2, 0.6], constraints=[cp.sum(x) == 1]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0.3, 0.7], atol=1e-15 * offset)


@pytest.mark.parametrize("term", [lambda x: -cp.sum(cp.log(x)), lambda x: -cp.sqrt(cp.sum(x))])
def test_a_term_of_weight_zero_keeps_its_domain(term):
    x = cp.Variable(2)
    weight = cp.Parameter(nonneg=True, value=0.0)
    assert Problem(x + 1, weight * term(x)).solve().status == "optimal"
    np.testing.assert_allclose(x.value, 0, atol=1e-7)


def test_a_multiplier_on_an_inactive_row_fails():
    x = cp.Variable(2)
    system = Problem(x - 1, constraints=[cp.sum(x) <= 5])._model.instance().system
    point = system.at(np.array([0.5, 0.5, 0.5]))  # stationary, but with a multiplier on an inactive row
    with np.errstate(all="ignore"):
        assert optimality.errors(system, point).residual > 0.1
