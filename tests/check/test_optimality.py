"""The status check alone: each rule, at a point or a certificate that only that rule tells from the truth."""

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi import Problem
from cvxvi.autodiff.intervals import enclose
from cvxvi.check import optimality, rays, term_sizes
from cvxvi.check.certificates import Relaxation, is_certificate

TOL = 1e-8


@pytest.fixture(autouse=True)
def quiet_overflow():
    with np.errstate(all="ignore"):
        yield


def system_of(problem):
    return problem._model.instance().system


def residual(problem, *w):
    """At x, followed by the multipliers."""
    system = system_of(problem)
    return optimality.errors(system, system.at(np.array(w, dtype=float))).residual


def is_ray(problem, *weights):
    return is_certificate(Relaxation.of_conditions(system_of(problem)), np.array(weights, dtype=float))


@pytest.mark.parametrize("seed", range(5))
def test_the_residual_is_the_one_that_the_manual_states(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(4)
    M = rng.normal(size=(4, 4))
    solution = rng.uniform(1, 2, 4)
    q = -M @ solution
    at = solution + 1e-5 * rng.normal(size=4)
    by_hand = np.max(abs(M @ at + q) / (abs(M) @ abs(at) + abs(q)))
    assert residual(Problem(M @ x + q), *at) == pytest.approx(by_hand, rel=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_an_error_is_not_hidden_by_a_neighbour(size):
    x = cp.Variable()
    z = cp.Variable()
    assert residual(Problem({x: x - 1, z: z - size}), 1.001, size) == pytest.approx(1e-3 / 2.001)


def test_a_bound_is_active_only_when_it_is_met_exactly():
    x = cp.Variable(nonneg=True)
    assert residual(Problem(x + 1), 0) == 0
    assert residual(Problem(x + 1), 1e-30) > 0.5


@pytest.mark.parametrize("unit", [1, 1e-20])
@pytest.mark.parametrize("far", [1e9, 1e12, 1e17])
def test_a_huge_point_does_not_hide_a_constant(far, unit):
    x = cp.Variable(2)
    assert residual(Problem(unit * (x - x[::-1] + 1)), far, far) > TOL


def test_a_huge_point_that_a_bound_explains_has_not_diverged():
    x = cp.Variable(2, bounds=[np.array([1e15, 0]), np.inf])
    assert residual(Problem([1, x[1] - x[0] - 1]), 1e15, 1e15 + 1) <= TOL


def test_noise_as_the_only_primal_datum_is_no_sign_of_divergence():
    x = cp.Variable(2)
    assert residual(Problem({x: [1, -1]}, constraints=[x[0] - x[1] == 1e-17]), 1, 1, -1) <= TOL


def test_a_remote_centre_does_not_hide_a_radius():
    x = cp.Variable(2)
    problem = Problem({x: [-1, 0]}, constraints=[cp.norm(x - 1e6) <= 1])
    problem.solve()
    np.testing.assert_allclose(x.value - 1e6, [1, 0], atol=1e-3)
    outside = problem._last.copy()
    outside[0] += 5e-3
    assert residual(problem, *outside) > TOL


def test_a_huge_point_does_not_hide_a_small_conflict_between_rows():
    x = cp.Variable(2)
    problem = Problem({x: 0}, constraints=[x[0] - x[1] == 100, x[0] - x[1] == 100.002])
    assert residual(problem, 1e6 + 100.001, 1e6, 0, 0) > TOL


def test_dual_data_do_not_explain_a_huge_primal_point():
    x = cp.Variable(2)
    z = cp.Variable(2, nonneg=True)
    problem = Problem({x: z - 1, z: x[::-1] + 1 - x})
    assert residual(problem, 1e14, 1e14, 1, 1) == 1


def test_a_diverging_coordinate_turns_no_datum_into_noise():
    x = cp.Variable(2, nonneg=True)
    assert residual(Problem([x[0] - 1, -x[0]]), 0, 1e89) > 0.5
    x = cp.Variable(3, bounds=[0, np.array([1, 1, np.inf])])
    assert residual(Problem([1 - x[2], 1, x[0] + x[1] - 1.5]), 1, 0.5, 1e20) > 0.5


@pytest.mark.parametrize("coupling", [1e6, 1e9, 1e11, 1e12])
def test_an_ill_conditioned_system_passes_when_it_is_right_to_rounding(coupling):
    x = cp.Variable(2)
    problem = Problem([coupling * (x[0] - x[1]) + 0.7 * x[0], coupling * (x[1] - x[0]) - 1.1])
    assert residual(problem, 1.1 / 0.7, 1.1 / 0.7 + 1.1 / coupling) <= TOL
    assert residual(problem, 1.01 * 1.1 / 0.7, 1.01 * 1.1 / 0.7 + 1.1 / coupling) > TOL


def test_huge_duals_do_not_hide_a_gap():
    x = cp.Variable(2)
    tilt = 1e-8
    rows = [x[0] + x[1] <= 2, (tilt - 1) * x[1] - x[0] <= tilt - 2]  # together, x[1] <= 1
    problem = Problem({x: [0, -1]}, constraints=rows)
    assert residual(problem, 1, 1, 1 / tilt, 1 / tilt) <= TOL
    assert residual(problem, 0.5, 1.5, 1 / tilt, 1 / tilt) > TOL


@pytest.mark.parametrize("root", [3e-16, 1e-15, 1e-14, 1e-13])
def test_a_root_that_is_nearly_zero(root):
    x = cp.Variable(nonneg=True)
    assert Problem((x + 0.7) ** 4 - (0.7**4 + root)).solve().status == "optimal"
    assert x.value == pytest.approx(root / (4 * 0.7**3), abs=5e-16)


def test_the_derivative_beside_a_pole_does_not_count_as_terms():
    x = cp.Variable(nonneg=True)
    assert residual(Problem(1 / (x - 1) ** 2), 1 + 1e-12) > TOL


@pytest.mark.parametrize(
    ("F", "far"),
    [
        (lambda x: 1 / (1 + cp.exp(-x)) - 1, 50),
        (lambda x: cp.exp(x) / (1 + cp.exp(x)) - 1, 50),
        (lambda x: x / (1 + x) - 1, 1e17),
        (lambda x: -cp.exp(-x), 800),
    ],
)
def test_a_value_that_has_rounded_or_underflowed_to_zero_is_no_root(F, far):
    x = cp.Variable(nonneg=True)
    problem = Problem(F(x))
    assert system_of(problem).at(np.array([far * 1.0])).kkt_residual[0] == 0
    assert residual(problem, far) == 1


@pytest.mark.parametrize(
    "F", [lambda x: x**2 - 4 * x + 4, lambda x: cp.pos(1 - x) ** 2, lambda x: (x - 2) ** 3]
)
def test_a_multiple_root_or_a_flat_stretch_is_a_root(F):
    assert residual(Problem(F(cp.Variable(nonneg=True))), 2) == 0


@pytest.mark.parametrize("function", [lambda v: np.sign(v - 1) + 0.5, lambda v: 1 + 1 / (v - 1) ** 2])
def test_an_external_function_has_no_root_at_a_jump_or_a_pole(function):
    for x in 1 + np.array([-1e-9, -1e-12, 1e-12, 1e-9]):
        assert residual(Problem({cp.Variable(1): function}), x) > TOL


def test_noise_in_a_row_whose_terms_all_vanish():
    x = cp.Variable(3, nonneg=True)
    F = [x[0] - 1, x[1] + x[0], x[2] + x[0]]
    for noise, passes in ((3e-17, True), (1e-6, False)):
        problem = Problem(F, constraints=[x[1] + x[2] == -noise])
        assert (residual(problem, 1, 0, 0, 0) <= TOL) == passes


def test_a_ray_needs_a_slope_that_stays_negative():
    x = cp.Variable(2, nonneg=True)
    assert is_ray(Problem([-1 + 0 * x[0], x[1]]), 1, 0)
    assert not is_ray(Problem([-1 + 1e-30 * x[0], x[1]]), 1, 0)
    assert not is_ray(Problem([1 + 0 * x[0], x[1]]), -1, 0)  # it leaves the bounds
    assert not is_ray(Problem([0 * x[0], x[1]]), 1, 0)


@pytest.mark.parametrize(
    ("F", "has_ray"),
    [
        (lambda x: cvxvi.arctan(x) - 1.58, True),
        (lambda x: cvxvi.arctan(x) - 1.57, False),
        (lambda x: -cp.exp(-x), True),
        (lambda x: 1e-200 - cp.exp(-x), False),
        (lambda x: 1.01 * cp.exp(-((x - 1e7) ** 2)) - 1, False),
        (lambda x: 0.99 * cp.exp(-((x - 1e7) ** 2)) - 1, True),
    ],
)
def test_a_nonlinear_ray_holds_for_every_value_of_its_terms(F, has_ray):
    assert is_ray(Problem(F(cp.Variable(nonneg=True))), 1) == has_ray


@pytest.mark.parametrize("seed", range(20))
def test_intervals_enclose_the_map(seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(3)
    unary = [cp.exp, cp.square, cvxvi.arctan, cp.logistic, lambda e: e**3, lambda e: 1 / (1 + cp.exp(e))]
    f, g, h = (unary[i] for i in rng.integers(len(unary), size=3))
    A, B = rng.normal(size=(2, 3, 3))
    tape = term_sizes.tapes(system_of(Problem(A @ f(x) + cp.multiply(g(B @ x), h(x)) + B @ x - 1)))[0]
    lower = rng.normal(size=3)
    upper = lower + rng.uniform(0, 2, 3)
    part = enclose(tape, lower, upper)
    middle = (part.ranges.high + part.ranges.low) / 2
    radius = (part.ranges.high - part.ranges.low) / 2
    assert np.isfinite(radius).all()
    for at in rng.uniform(lower, upper, (50, 3)):
        rest = tape(at) - part.linear @ at - part.constant - part.weights @ middle
        assert np.all(abs(rest) <= abs(part.weights) @ radius + 1e-12)


@pytest.mark.parametrize(
    ("function", "is_supported"),
    [
        (lambda v: np.tanh(v) - 2, True),
        (lambda v: np.log1p(v) / 100 - 1, False),  # still rising at the last sample
        (lambda v: np.sin(v) - 2, False),  # not monotone, so samples bound nothing
    ],
)
def test_an_external_function_must_rise_to_a_limit(function, is_supported):
    x = cp.Variable(1, nonneg=True)
    assert (
        rays.is_certificate_by_samples(system_of(Problem({x: function})), np.ones(1), np.ones(1))
        == is_supported
    )


def test_an_external_function_must_be_monotone_off_the_ray_too():
    x = cp.Variable(2, nonneg=True)
    ray = np.array([1.0, 0])
    for slope in (1, -1):
        system = system_of(Problem({x: lambda v, slope=slope: np.array([np.tanh(v[0]) - 2, slope * v[1]])}))
        assert rays.is_certificate_by_samples(system, np.ones(2), ray) == (slope > 0)


def test_a_coefficient_that_is_noise_does_not_spoil_a_certificate():
    x = cp.Variable(3)
    rows = [x[0] + x[1] <= 0, x[0] + x[1] + 1e-17 * x[2] >= 1, x[2] - x[0] >= 1]
    relaxation = Relaxation.of_constraints(system_of(Problem(x, constraints=rows)))
    assert is_certificate(relaxation, np.array([0, 0, 0, 1.0, 1, 0]))


def test_a_certificate_of_emptiness_must_cancel():
    x = cp.Variable(2)
    for tilt, is_empty in ((0, True), (1e-9, False)):
        rows = [x[0] + x[1] <= 0, x[0] + (1 + tilt) * x[1] >= 1]
        relaxation = Relaxation.of_constraints(system_of(Problem(x, constraints=rows)))
        assert is_certificate(relaxation, np.array([0, 0, 1.0, 1.0])) == is_empty
