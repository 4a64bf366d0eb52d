"""Risk measures and other kinks around smooth expressions, and signs that come from bounds."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from speed.risk import hydro_market

import cvxvi
from cvxvi import given


def solve(problem):
    result = problem.solve()
    assert result.status == "optimal", result.message
    return result


@pytest.mark.parametrize(("scenarios", "price"), [(3, 0.839737), (10, 0.815684), (200, 0.809207)])
def test_a_risk_averse_hydro_market(scenarios, price):
    game, first_price = hydro_market(scenarios)
    assert solve(game).newton_steps < 100
    assert first_price.value == pytest.approx(price, abs=1e-6)


def test_price_times_quantity_inside_a_risk_measure():
    q, top = cp.Variable(2, nonneg=True), cp.Parameter(10, value=np.linspace(80, 120, 10))
    game = cvxvi.nash({q[i]: cp.cvar(-(top - cp.sum(q) - 10) * q[i], 0.8) for i in range(2)})
    solve(game)
    assert_allclose(q.value, (top.value[:2].mean() - 10) / 3)
    assert_allclose(game.jacobian(q[0], top), [1 / 6] * 2 + [0] * 8, atol=1e-8)
    assert game.variables() == [q] and not any(game.deviation_gains().values())
    assert "weights" not in str(game)
    q.value = np.array([10.0, 20.0])
    assert game.deviation_gains()[q[0]] == pytest.approx(((top.value[:2].mean() - 30) / 2 - 10) ** 2)


MEASURES = {
    "cvar with a fractional count": lambda loss: cp.cvar(loss, 0.63),
    "cvar of all": lambda loss: cp.cvar(loss, 0),
    "max": cp.max,
    "min of the profit": lambda loss: -cp.min(-loss),
    "sum_largest": lambda loss: cp.sum_largest(loss, 3),
    "sum_smallest of the profit": lambda loss: -cp.sum_smallest(-loss, 2),
    "max along an axis": lambda loss: cp.sum(cp.max(cp.reshape(loss, (2, 3), order="C"), axis=1)),
    "shortfall": lambda loss: cp.mean(loss) + cp.mean(cp.pos(loss + 500)),
    "maximum of three": lambda loss: cp.sum(cp.maximum(loss[:3], loss[3:], -600)),
    "minimum of the profit": lambda loss: -cp.sum(cp.minimum(-loss, 550)),
    "absolute deviation": lambda loss: cp.mean(loss) + 0.3 * cp.mean(cp.abs(loss - cp.mean(loss))),
    "1-norm": lambda loss: cp.mean(loss) + 0.05 * cp.norm1(loss - cp.mean(loss)),
    "largest deviation": lambda loss: cp.mean(loss) + 0.2 * cp.norm_inf(loss - cp.mean(loss)),
    "standard deviation": lambda loss: cp.mean(loss) + 0.3 * cp.std(loss),
    "spectral": lambda loss: cp.dotsort(loss, [0.1, 0.3, 0.6]),
    "nested": lambda loss: cp.cvar(loss + 2 * cp.pos(loss + 400), 0.5),
    "under a utility": lambda loss: -cp.log(cp.min(2000 - loss)),
}


@pytest.mark.parametrize("name", MEASURES)
def test_no_firm_gains_by_a_search_along_its_output(name):
    """Demand is high where it is also steep, so the worst scenario changes with the output."""
    top, slope = np.array([60, 70, 80, 95, 110, 130]), np.array([0.5, 0.8, 1.1, 1.5, 1.9, 2.4])

    def cost(own, rival, unit_cost):
        return MEASURES[name](-(top - slope * (own + rival) - unit_cost) * own)

    q = cp.Variable(2, nonneg=True)
    solve(cvxvi.nash({q[i]: cost(q[i], q[1 - i], 5 * i) for i in range(2)}))
    for i in range(2):
        own = cp.Variable(value=q.value[i])
        objective = cost(own, q.value[1 - i], 5 * i)
        present = objective.value

        def value(output, own=own, objective=objective):
            own.value = output
            return objective.value

        best = minimize_scalar(value, bounds=(0, 30), options={"xatol": 1e-7})
        assert present <= best.fun + 1e-8 * abs(best.fun)


def test_a_loss_inside_a_risk_measure_brings_its_domain():
    x, y = cp.Variable(), cp.Variable()
    loss = y * x - np.array([1, 2]) * cp.log(x - 5)
    solve(cvxvi.nash({x: cp.max(loss), y: (y - 4) ** 2}))
    assert_allclose(x.value, 5.5)


@pytest.mark.parametrize("cost", [lambda loss: -cp.max(loss), cp.min, lambda loss: -cp.cvar(loss, 0.5)])
def test_a_concave_kink_is_refused(cost):
    x, y = cp.Variable(), cp.Variable()
    with pytest.raises(cvxvi.ModelError, match="not convex in the player's own"):
        cvxvi.nash({x: cost(np.array([1, 2]) * x * y), y: y**2})


FACTORS = {
    "a lower bound": lambda: (p := cp.Variable(bounds=[0, None]), p),
    "a positive interval": lambda: (p := cp.Variable(bounds=[1, 5]), p),
    "a Parameter": lambda: (p := cp.Variable(bounds=[cp.Parameter(nonneg=True, value=1), None]), p),
    "one entry": lambda: (p := cp.Variable(2, bounds=[np.array([0, -5]), None]), p[0]),
    "a listed entry": lambda: (p := cp.Variable(2, bounds=[np.array([0, -5]), None]), cp.sum(p[[0]])),
    "a difference": lambda: (p := cp.Variable(bounds=[None, 4]), 4 - p),
    "an upper bound": lambda: (p := cp.Variable(bounds=[None, 2]), -(p - 4)),
}


@pytest.mark.parametrize("name", FACTORS)
@pytest.mark.parametrize("as_game", [True, False])
def test_bounds_give_a_sign(name, as_game):
    x, (p, factor) = cp.Variable(), FACTORS[name]()
    if as_game:
        solve(cvxvi.nash({x: (x - 3) ** 2 + factor * cp.abs(x), p: cp.sum_squares(p - 2)}))
    else:
        solve(cvxvi.Problem({x: 2 * (x - 3), p: p - 2}, given(factor) * cp.abs(x)))
    assert x.value == pytest.approx(2)


def test_bounds_that_allow_both_signs_give_none():
    x, p = cp.Variable(), cp.Variable(bounds=[-1, 1])
    with pytest.raises(cvxvi.ModelError, match="of known sign"):
        cvxvi.nash({x: p * cp.abs(x), p: p**2})


def test_the_bounds_of_a_state_or_of_an_own_variable_give_a_sign():
    x, y, p = cp.Variable(2, bounds=[0, None]), cp.Variable(), cp.Variable(bounds=[0, None])
    cost = cp.sum_squares(x - np.array([3, 0])) + p * cp.square(cp.max(x))
    solve(cvxvi.nash({x: cost, y: (y - 1) ** 2}, [p == 2 * y]))
    assert_allclose(x.value, [1, 0], atol=1e-6)


def test_the_example_of_a_risk_averse_market():
    """The risk-weighted scarcity rent equals the cost of capacity. The aversion's bounds give it a sign."""
    found = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "risk_averse_market.py"))
    assert_allclose(found["capacities"], [100 / 3, 200 / 7, 300 / 13])
