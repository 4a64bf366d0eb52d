"""When F is a gradient the problem is a minimisation, and CVXPY gives the answer and the duals."""

import cvxpy as cp
import numpy as np
import pytest

import cvxvi

RNG = np.random.default_rng(3)
A, B, TARGET = RNG.normal(size=(3, 4)), RNG.normal(size=(4, 4)), np.array([2.0, -1.0, 0.5, 3.0])
TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}

PHIS = {
    "l1": lambda x: cp.norm1(A @ x - 1) + cp.norm1(x),
    "weighted": lambda x: np.array([1, 0, 2, 3]) @ cp.abs(x - 1) + cp.abs(x[0]) - 2 * cp.sum(x) + 7,
    "hinge": lambda x: cp.sum(cp.pos(x - 1)) + cp.sum(cp.neg(x)) - cp.sum(cp.minimum(x, 2)),
    "huber": lambda x: cp.sum(cp.huber(x, 0.3)) + cp.norm1(x) / 3,
    "max": lambda x: cp.max(A @ x) + cp.norm_inf(x) + cp.maximum(x[0], x[1], 1),
    "tv": cp.tv,
    "largest": lambda x: cp.sum_largest(x, 2),
    "2-norm": lambda x: 2 * cp.norm(A @ x),
    "3-norm": lambda x: cp.pnorm(x, 3),
    "quadratic": lambda x: cp.quad_form(x, B @ B.T) + cp.sum_squares(A @ x),
    "separable": lambda x: cp.sum(cp.exp(x)) + cp.sum(x**4) + cp.sum(cp.logistic(-x)) + cp.norm1(x),
    "squared hinge": lambda x: cp.sum_squares(cp.pos(A @ x)) + cp.square(cp.norm1(x)) / 10,
    "entropy": lambda x: -cp.sum(cp.entr(x)),
    "barrier": lambda x: -cp.sum(cp.log(x)) - cp.sum(cp.log(2 - x)),
    "coupled barrier": lambda x: -cp.sum(cp.log(1 - A @ x)),
    "root": lambda x: -cp.sum(cp.sqrt(x)),
    "cube": lambda x: cp.sum(x**3),
    "power": lambda x: cp.sum(cp.power(cp.abs(x), 1.5)),
    "reciprocal": lambda x: cp.sum(cp.inv_pos(x)),
    "log_sum_exp": lambda x: 3 * cp.log_sum_exp(A @ x),
    "geo_mean": lambda x: -cp.geo_mean(x),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[:3], x[3]),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x[:2], x[2:])),
    "nuclear": lambda x: cp.normNuc(cp.reshape(x, (2, 2), order="F")),
    "eigenvalue": lambda x: cp.lambda_max(cp.diag(x) + (B + B.T) / 4),
    "log_det": lambda x: -cp.log_det(cp.diag(x) + B @ B.T),
    "indicator": lambda x: cp.transforms.indicator([x <= 1, cp.norm(x) <= 1.5]),
}

CONSTRAINTS = {
    "rows": lambda x: [A @ x <= 0.1, x >= -0.5, x[3] <= 1, cp.sum(x) == 1],
    "reversed": lambda x: [2 >= 3 * x, -1 * x[1] == 0.25, cp.sum(x) >= 1.7],
    "classes": lambda x: [cp.NonNeg(1 - x), cp.Zero(x[0] + x[1] - 0.5)],
    "matrix": lambda x: [cp.reshape(x, (2, 2), order="C") <= np.array([[1, 2], [0.2, 1]])],
    "norm": lambda x: [cp.norm(x) <= 1, x[0] <= 0.2],
    "abs": lambda x: [cp.abs(x) <= 0.75, cp.norm1(x) <= 2],
    "squares": lambda x: [cp.sum_squares(A @ x) <= 0.1, cp.square(x) <= 2],
    "log": lambda x: [cp.log(x + 2) >= 0.5, cp.log_sum_exp(x) <= 2],
    "SOC": lambda x: [cp.SOC(x[0], x[1:])],
    "ExpCone": lambda x: [cp.ExpCone(x[0], x[3], x[2])],
    "PowCone3D": lambda x: [cp.PowCone3D(x[0], x[2], x[3], 0.3)],
    "PSD": lambda x: [cp.bmat([[x[0], x[3], x[1]], [x[3], x[2], 0], [x[1], 0, 1]]) >> 0],
}


def both(variable, target, phi, constraints, **options):
    def flat(value):
        return np.concatenate([np.ravel(part) for part in value]) if isinstance(value, list) else value

    objective = cp.Minimize(cp.sum_squares(variable - target) / 2 + phi)
    cp.Problem(objective, constraints).solve(cp.CLARABEL, **TIGHT)
    expected, duals = variable.value, [np.copy(flat(c.dual_value)) for c in constraints]
    result = cvxvi.Problem({variable: variable - target}, phi, constraints).solve(warm_start=False, **options)
    assert result.status == "optimal"
    np.testing.assert_allclose(
        cp.Constant(variable.value - expected).value @ np.eye(variable.shape[-1]), 0, atol=2e-5
    )
    for constraint, dual in zip(constraints, duals, strict=True):
        assert np.shape(flat(constraint.dual_value)) == dual.shape
        np.testing.assert_allclose(flat(constraint.dual_value), dual, atol=2e-4)
        np.testing.assert_array_equal(flat(result[constraint]), flat(constraint.dual_value))
    return result


pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:.*is being approximated")
ROUTES = pytest.mark.parametrize(
    "options", [{}, {"accelerate": False}, {"solver": "SCS", "method": "linesearch"}], ids=str
)


@ROUTES
@pytest.mark.parametrize("name", PHIS)
def test_phi(name, options):
    x = cp.Variable(4)
    result = both(x, TARGET, PHIS[name](x), [x <= 2.5], **options)
    assert options or result.iterations == 0


@ROUTES
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints(name, options):
    x = cp.Variable(4)
    both(x, TARGET, 0.1 * cp.norm1(x), CONSTRAINTS[name](x), **options)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@ROUTES
@pytest.mark.parametrize(
    "attributes",
    [
        {"nonneg": True}, {"nonpos": True}, {"pos": True}, {"symmetric": True}, {"PSD": True}, {"NSD": True},
        {"diag": True}, {"bounds": [-0.2, 0.5]}, {"bounds": [np.where(B > 0, -np.inf, -0.1), abs(B.T)]},
        {"sparsity": ([0, 1, 3], [2, 1, 0])},
    ],
    ids=lambda attributes: next(iter(attributes)),
)  # fmt: skip
def test_attributes(attributes, options):
    X = cp.Variable((4, 4), **attributes)
    both(X, B, 0.1 * cp.sum(cp.abs(X)), [], **options)


def test_a_sign_that_dcp_needs_comes_from_an_attribute():
    x = cp.Variable(4, nonneg=True)
    both(x, TARGET, cp.square(cp.max(x)), [])


def test_auxiliary_variables():
    x, t = cp.Variable(4), cp.Variable()
    both(x, TARGET, 2 * t, [x <= t])
    assert t.value == pytest.approx(1.5)


def test_sub_models():
    x, s, y = cp.Variable(4), cp.Variable(nonneg=True), cp.Variable(4)
    both(x, TARGET, cp.suppfunc(y, [cp.norm(y) <= 1])(x), [])
    both(x, TARGET, cp.perspective(cp.sum_squares(x), s) + s / 4, [])
