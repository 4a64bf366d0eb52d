"""Solutions with entries such as exp(-50) in exponential and power cones, against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax

import cvxvi
from cvxvi.check import optimality

GAPS = pytest.mark.parametrize("gap", [25, 50, 2000])


def solve(F, phi=0, constraints=()):
    result = cvxvi.Problem(F, phi, constraints).solve(max_iters=1)
    assert result.status == "optimal", result.message


@GAPS
@pytest.mark.parametrize("n", [2, 40])
def test_a_logit_choice_through_the_hypograph_of_entropy(n, gap):
    costs = np.linspace(0, gap, n)
    x = cp.Variable(n)
    u = cp.Variable(n)
    solve({x: costs}, -cp.sum(u), [cp.entr(x) >= u, cp.sum(x) == 1])
    assert_allclose(x.value, softmax(-costs), rtol=1e-7, atol=1e-11)
    assert x.value.min() >= 0


@GAPS
def test_a_nested_logit_with_one_poor_alternative(gap):
    costs = np.array([[10, 10.5], [11, 11 + 0.3 * gap]])
    flows = cp.Variable((2, 2), nonneg=True)
    nests = cp.sum(flows, axis=1, keepdims=True)
    phi = 0.3 * cp.sum(cp.rel_entr(flows, cp.hstack([nests, nests]))) - 2 * cp.sum(cp.entr(nests))
    solve({flows: costs}, phi, [cp.sum(flows) == 100])
    nest_shares = softmax(0.3 * logsumexp(-costs / 0.3, axis=1) / 2)
    assert_allclose(flows.value, 100 * nest_shares[:, None] * softmax(-costs / 0.3, axis=1), atol=1e-8)


@pytest.mark.parametrize("gap", [50, 100, 300])
def test_a_chemical_equilibrium_with_trace_species(gap):
    """The amounts are made from chosen potentials of the elements, so the answer is known."""
    rng = np.random.default_rng(gap)
    atoms = np.hstack([np.eye(3), rng.integers(1, 3, (3, 27))])
    log_fractions = np.r_[np.zeros(3), -gap * rng.random(27)]
    log_fractions -= logsumexp(log_fractions)
    energies = rng.normal(size=3) @ atoms - log_fractions
    expected = 3 * np.exp(log_fractions)
    x = cp.Variable(30)
    solve({x: energies}, cp.sum(cp.rel_entr(x, cp.sum(x))), [atoms @ x == atoms @ expected])
    assert_allclose(x.value, expected, rtol=1e-6, atol=1e-10)


@GAPS
@pytest.mark.parametrize("bounds", [lambda x, t: cp.exp(x) <= t, lambda x, t: x <= cp.log(t)])
def test_an_epigraph_variable_that_nearly_vanishes(bounds, gap):
    x = cp.Variable()
    t = cp.Variable()
    solve({x: x + gap, t: 1}, constraints=[bounds(x, t)])
    assert x.value == pytest.approx(-gap) and 0 <= t.value < np.exp(-gap) + 1e-9


@pytest.mark.parametrize("excess", [1e-4, 1e-8, 1e-12])
@pytest.mark.parametrize("p", [1.2, 1.5])
def test_a_trade_just_past_the_no_trade_band(p, excess):
    z = cp.Variable(2)
    solve({z: np.array([2, 1 + excess])}, cp.sum(cp.abs(z - 1) ** p) + cp.norm1(z - 1))
    assert_allclose(z.value, 1 - (np.array([1, excess]) / p) ** (1 / (p - 1)), atol=1e-7)


def test_many_trades_of_which_some_are_exactly_zero():
    """Each zero trade lacks strict complementarity, so semismooth steps alone do not finish."""
    gains = 2 * np.random.default_rng(3).normal(size=50)
    z = cp.Variable(50)
    solve({z: -gains}, cp.sum(cp.power(cp.abs(z - 1), 1.7, approx=False)) + cp.norm1(z - 1))
    expected = 1 + np.sign(gains) * (np.maximum(abs(gains) - 1, 0) / 1.7) ** (1 / 0.7)
    assert_allclose(z.value, expected, atol=1e-7)


@pytest.mark.parametrize("price", [100, 1e4])
def test_an_expensive_input_that_is_nearly_a_perfect_substitute(price):
    prices = np.array([1, 1.2, price])
    x = cp.Variable(3, nonneg=True)
    solve({x: prices}, constraints=[cp.sum(cp.power(x, 0.9, approx=False)) >= 1])
    mix = prices**-10.0
    assert_allclose(x.value, mix / np.sum(mix**0.9) ** (1 / 0.9), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("as_bound", [False, True])
def test_a_tiny_limit_in_the_model_is_not_taken_for_a_trace(as_bound):
    """F alone would put x at -40, where exp(x) is 4e-18. The limit moves it to -46."""
    x = cp.Variable()
    t = cp.Variable(bounds=[-np.inf, 1e-20 if as_bound else np.inf])
    constraints = [cp.exp(x) <= t] if as_bound else [cp.exp(x) <= 1e-20, t == 0]
    problem = cvxvi.Problem({x: x + 40, t: 1}, constraints=constraints)
    system = problem._model.instance().system
    unconstrained = np.zeros(system.size)
    unconstrained[0] = -40
    with np.errstate(all="ignore"):
        errors = optimality.errors(system, system.at(unconstrained)).relative
    assert errors[system.in_cones].max() > 1e-3


def test_a_tiny_square_in_a_constraint():
    """x₁² is 2.5e-11 beside terms of size 1, and the multiplier is 5e-6."""
    x = cp.Variable(2)
    solve({x: x - np.array([1 + 5e-6, 5e-6])}, constraints=[cp.exp(x[0] - 1) + cp.square(x[1]) <= 1])
    assert_allclose(x.value, [1 - 2.5e-11, 5e-6 / (1 + 1e-5)], atol=1e-11)


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x, y: cp.inv_pos(y) <= x,
        lambda x, y: cp.inv_pos(y) <= x - 1,
        lambda x, y: cp.exp(-y) <= x,
        lambda x, y: cp.log(x) + y >= 0,
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_an_infimum_that_is_not_attained_is_not_taken_for_a_tiny_entry(constraint):
    """x falls toward its infimum only as y grows without limit."""
    x, y = cp.Variable(), cp.Variable()
    try:
        status = cvxvi.Problem({x: 1, y: 0}, 0, [constraint(x, y)]).solve(max_iters=1).status
    except cvxvi.SolverError:
        status = "solver_error"
    assert status != "optimal"
