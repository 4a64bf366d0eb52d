"""Where differences, a multiple root or a pole limit the accuracy, a derivative is right or is refused."""

import math

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit, ndtr, ndtri, softmax

import cvxvi
from cvxvi import ModelError

pytestmark = pytest.mark.filterwarnings("ignore::cvxvi.NonMonotoneWarning")


def solved(F, phi=0, constraints=(), **options):
    problem = cvxvi.Problem(F, phi, constraints)
    assert problem.solve(**options).status == "optimal"
    return problem


@pytest.mark.parametrize(
    "f, level, root, slope",
    [
        (
            lambda v: ndtr((v - 1e6) / 10),
            0.7,
            1e6 + 10 * ndtri(0.7),
            np.exp(-(ndtri(0.7) ** 2) / 2) / np.sqrt(200 * np.pi),
        ),
        (lambda v: np.exp(v - 1e6), 2.0, 1e6, 2),
        (lambda v: np.exp(1e9 * v), 1.0, 0, 1e9),
        (lambda v: np.exp(1e-9 * v), 1.0, 0, 1e-9),
        (lambda v: np.tanh(1e6 * v), 0.0, 0, 1e6),
        (lambda v: np.exp(v) - 1, 0.0, 0, 1),
        (lambda v: v + 1e-6 * np.tanh(1e6 * v), 0.0, 0, 2),
        (lambda v: v + np.maximum(v - 1e-4, 0), 0.0, 0, 1),
        (lambda v: expit(v + 1e4) - 1e-3, 0.499, -1e4, 0.25),
        (math.log, math.log(1e-9), 1e-9, 1e9),
    ],
)
def test_differences_find_the_scale_of_the_function(f, level, root, slope):
    x, p = cp.Variable(), cp.Parameter(value=level)
    problem = solved({x: cvxvi.function(f, x) - p}, x0=root)
    assert problem.jacobian(x, p) == pytest.approx(1 / slope, rel=1e-7, abs=0)
    assert problem.jacobian(cvxvi.function(f, x), p) == pytest.approx(1, rel=1e-7)


def test_differences_stay_within_the_bounds_and_ignore_a_held_entry():
    def roots(v):
        assert (v >= [0, 1, -5]).all()
        return np.array([np.sqrt(v[0]), np.exp(v[1]), v[2] + np.maximum(v[1] - 2, 0)])

    x, p = cp.Variable(3, bounds=[np.array([0, 1, -5]), 9]), cp.Parameter(3, value=[-1, np.exp(1 + 1e-6), 2])
    problem = solved(cvxvi.function(roots, x) - p)
    np.testing.assert_allclose(problem.jacobian(x, p), np.diag([0, 1 / p.value[1], 1]), atol=1e-9)


def test_a_noisy_function_is_named():
    def simulated(v):
        return np.tanh(v) + 1e-5 * np.sin(1e18 * (v - 0.5))

    x, p = cp.Variable(), cp.Parameter(value=np.tanh(0.5))
    with pytest.raises(ModelError, match="slope of simulated"):
        solved({x: cvxvi.function(simulated, x) - p}, x0=0.5).jacobian(x, p)
    with pytest.raises(ModelError, match="slope of simulated"):
        solved({x: x - p}).jacobian(cvxvi.function(simulated, x), p)


MULTIPLE_ROOTS = {
    "cube": lambda x, p: [(x[0] - 1) ** 3 - p, x[1] - 2],
    "far": lambda x, p: [1e6 * (x[0] - 1e3) ** 5 - p, x[1] - 2],
    "expanded": lambda x, p: [x[0] ** 3 - 3 * x[0] ** 2 + 3 * x[0] - 1 - p, x[1] - 2],
    "cancelling": lambda x, p: [x[0] - 1 - cvxvi.arctan(x[0] - 1) - p, x[1] - 2],
    "aslant": lambda x, p: cp.sum(x) - 4 + np.array([1, -1]) * ((x[0] - x[1] - 1) ** 3 - p),
    "outside": lambda x, p: [cvxvi.function(lambda v: (v - 1) ** 3, x[0]) - p, x[1] - 2],
}


@pytest.mark.parametrize("name", MULTIPLE_ROOTS)
def test_a_multiple_root_has_no_finite_slope(name):
    x, p = cp.Variable(2), cp.Parameter(value=0.0)
    problem = solved({x: MULTIPLE_ROOTS[name](x, p)})
    with pytest.raises(ModelError, match="singular|no finite slope|six digits"):
        problem.jacobian(x, p)


def test_a_multiple_root_on_a_bound_has_a_slope_on_one_side_only():
    x, p = cp.Variable(bounds=[1, 5]), cp.Parameter(value=0.0)
    problem = solved((x - 1) ** 3 - p)
    with pytest.warns(UserWarning, match="tie"):
        assert problem.jacobian(x, p) == 0
    p.delta = 1.0
    with pytest.raises(ModelError, match="no finite slope"):
        problem.derivative()


def test_a_multiple_root_spares_the_rest_and_its_neighbours():
    x, p, q = cp.Variable(2), cp.Parameter(value=0.0), cp.Parameter(value=1.0)
    problem = solved([(x[0] - 1) ** 3 - p, 2 * x[1] - q])
    assert problem.jacobian(x[1], q) == pytest.approx(0.5)
    p.value = 1e-12
    problem.solve()
    assert problem.jacobian(x[0], p) == pytest.approx(1e8 / 3)


@pytest.mark.parametrize("form", ["phi", "weighted", "game"])
def test_logit_with_closed_routes(form):
    x, cost = cp.Variable(5, nonneg=True), cp.Parameter(5, value=np.arange(5.0))
    room, demand, spread = (
        cp.Parameter(value=0.0, name="room"),
        cp.Parameter(value=1.0),
        cp.Parameter(pos=True, value=1.0),
    )
    limits, disorder = [x[:2] <= room, cp.sum(x) == demand], cp.sum(cp.entr(x))
    if form == "game":
        problem = cvxvi.nash({x: cost @ x - disorder}, limits)
    else:
        problem = cvxvi.Problem({x: cost}, -(spread if form == "weighted" else 1) * disorder, limits)
    problem.solve()
    shares = np.r_[0, 0, softmax(-cost.value[2:])]
    np.testing.assert_allclose(
        problem.jacobian(x, cost), np.outer(shares, shares) - np.diag(shares), atol=1e-9
    )
    np.testing.assert_allclose(problem.jacobian(x, demand), shares, atol=1e-9)
    with pytest.raises(ModelError, match="room, since it moves the limit"):
        problem.jacobian(x, room)


def test_a_gravity_model_grows_with_its_totals_while_a_zone_stays_empty():
    trips, growth = cp.Variable((4, 4)), cp.Parameter(value=1.0)
    totals = [
        cp.sum(trips, 1) == growth * np.array([3, 0, 2, 4]),
        cp.sum(trips, 0) == growth * np.array([2, 3, 1, 3]),
    ]
    cost = abs(np.subtract.outer(*[np.arange(4.0)] * 2))
    problem = solved({trips: cost}, -cp.sum(cp.entr(trips)), [*totals, cp.diag(trips) == 0])
    np.testing.assert_allclose(problem.jacobian(trips, growth), trips.value, atol=1e-7)


@pytest.mark.parametrize("as_phi", [True, False])
def test_a_share_of_zero(as_phi):
    x, price = cp.Variable(3, nonneg=True), cp.Parameter(3, value=np.ones(3))
    share = cp.Parameter(3, nonneg=True, value=[0, 0.25, 0.75])
    problem = solved({x: price}, -share @ cp.log(x)) if as_phi else solved({x: price - share / x})
    np.testing.assert_allclose(problem.jacobian(x, price), -np.diag(share.value), atol=1e-7)
    share.delta = np.ones(3)
    problem.derivative()
    np.testing.assert_allclose(x.delta, 1, atol=1e-6)
