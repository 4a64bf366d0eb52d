"""Values against CVXPY's, and Jacobians and gradients against finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxvi
from cvxvi.adapter import tree
from cvxvi.adapter.kinds import Kinds
from cvxvi.adapter.values import as_array
from cvxvi.autodiff.tape import Tape
from cvxvi.model import rules
from cvxvi.model.atom_table import ATOMS
from cvxvi.model.layout import Layout
from cvxvi.model.lowering import Lowering

RNG = np.random.default_rng(0)
A, B, S = RNG.normal(size=(4, 3)), RNG.normal(size=(3, 2)), RNG.normal(size=(3, 3))
x, X, t = cp.Variable(3), cp.Variable((2, 3)), cp.Variable()
T, p = cp.Variable((2, 3, 2)), cp.Parameter(3, value=[1.0, 2, 3])
NLP = [
    getattr(cp.nlp, name)
    for name in ("sin", "cos", "tan", "sinh", "tanh", "asinh", "atanh", "normcdf")
    if hasattr(cp.nlp, name)
]

SMOOTH = [
    cvxvi.power(cp.exp(x), x), cvxvi.power(cp.exp(x[0]), np.array([0, 1, -1.5])),
    *(atom(X) for atom in (cp.exp, cp.log, cp.log1p, cp.entr, cp.logistic, cp.xexp, cp.sqrt, cp.inv_pos)),
    *(atom(X) for atom in NLP), cvxvi.arctan(X), X**3, (-X) ** 3, X**-1.5, X**0, X**1, 2**x,
    cp.power(x, cp.Parameter(value=2.5)), cp.huber(X - 0.5, 0.1), cp.rel_entr(x, t), cp.kl_div(X, t),
    cp.square(cp.pos(x - 0.5)), cp.abs(x - 0.5) ** 3, A @ x, x @ B, X @ B, B @ X, sp.csr_array(A) @ x,
    X @ sp.csc_array(B), X @ x, x @ x, X.T @ X, p @ x, t * X, cp.multiply(x, x[::-1]),
    cp.multiply(X, x[None, :]), cp.multiply(p, x) + p, x / t, X / (1 + X), 1 / x, x / p, -X + t, X[1],
    X[:, ::-1], X[[1, 0], [2, 0]], x[np.array([True, False, True])], X.T, X[None, :, 1],
    cp.reshape(X, (3, 2), order="C"), cp.vec(X, order="F"), cp.hstack([x, t, 1]), cp.hstack([X, X**2]),
    cp.vstack([X, x]), cp.concatenate([X, X], axis=1), cp.bmat([[X], [X**2]]), cp.diag(x), cp.diag(x, 1),
    cp.diag(X.T @ X), cp.upper_tri(X.T @ X), cp.broadcast_to(x, (2, 3)), cp.outer(x, x), cp.diff(x),
    cp.trace(X.T @ X), cp.sum(X), cp.sum(X, axis=0), cp.sum(X**2, axis=1, keepdims=True), cp.mean(X, axis=1),
    cp.cumsum(x), cp.cumsum(X, axis=1), cp.cumprod(x), cp.cumprod(X, axis=1), cp.prod(x + t),
    cp.prod(X, axis=0), cp.kron(B, X), cp.kron(X, B), cp.convolve(np.array([1.0, 2]), x),
    cp.quad_form(x, S @ S.T), cp.quad_form(x, S + S.T), cp.quad_form(x, sp.eye_array(3, format="csc")),
    cp.sum_squares(X), cp.quad_over_lin(x, t), cp.log_sum_exp(X), cp.log_sum_exp(X, axis=1), cp.geo_mean(x),
    cp.geo_mean(x, [1, 2, 3]), cp.harmonic_mean(x), cp.norm(x) ** 2, cp.var(x), cp.sum(T, axis=(0, 2)),
    cp.transpose(T, (1, 2, 0)), T[1, :, ::-1], T @ X,
]  # fmt: skip
KINKED = [
    cp.abs(X - 0.5), cp.pos(x - 0.5), cp.neg(x - 0.5), cp.maximum(X, t, 0.4), cp.minimum(x, t),
    cp.norm1(X - 0.5), cp.norm(x), cp.norm(X, 2, axis=0), cp.norm(X, "fro"), cp.pnorm(x - 0.5, 3),
    cp.norm_inf(x - 0.5), cp.max(X, axis=1), cp.min(X), cp.tv(x), cp.tv(X),
]  # fmt: skip


def differences(function, at):
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))]).T


def setting(expression):
    """A layout, a point, and CVXPY's value as a function of the point."""
    layout = Layout(tree.variables([expression]))

    def value(flat):
        layout.write([part.unpack(flat) for part in layout.subvectors])
        return np.ravel(as_array(expression.value), order="F")

    return layout, np.random.default_rng(1).uniform(0.2, 0.9, layout.n), value


@pytest.mark.parametrize("index", range(len(SMOOTH + KINKED)))
def test_value_and_jacobian(index):
    expression = (SMOOTH + KINKED)[index]
    layout, at, value = setting(expression)
    tape = Tape(Lowering(layout, Kinds(), inputs=False)(expression))
    assert not tape.has_external_function
    np.testing.assert_allclose(tape(at), value(at), rtol=1e-12, atol=1e-14)
    np.testing.assert_allclose(tape.jacobian(at).dense(), differences(value, at), rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("index", range(len(SMOOTH)))
def test_gradient_and_its_jacobian(index):
    cost = cp.sum(cp.multiply(np.cos(np.arange(SMOOTH[index].size)), cp.vec(SMOOTH[index], order="F")))
    layout, at, value = setting(cost)
    gradient = cp.hstack([cp.vec(cvxvi.grad(cost, part.variable), order="F") for part in layout.subvectors])
    expected = differences(value, at)[0]
    value(at)
    np.testing.assert_allclose(gradient.value, expected, rtol=1e-6, atol=1e-7)
    tape = Tape(Lowering(layout, Kinds(), inputs=False)(gradient))
    np.testing.assert_allclose(tape.jacobian(at).dense(), differences(tape, at), rtol=1e-5, atol=1e-6)


def test_every_nonlinear_rule_is_tried_above():
    tried = {tree.atom_name(node) for node in tree.walk(SMOOTH + KINKED)}
    absent = {name for name in ("normcdf",) if not hasattr(cp.nlp, name)}
    without_formula = (rules.rearrangement, rules.external_call)
    formulas = {name for name, entry in ATOMS.items() if getattr(entry, "value", None) not in without_formula}
    tried_elsewhere = {
        "Function",
        "Given",
        "Frozen",
        "Gradient",
        "PseudoGradient",
        "Slope",
        "EvaluatedAtSlack",
    }
    assert formulas - tried - absent - tried_elsewhere <= {"conv", "imag", "Trace"}


@pytest.mark.parametrize(
    ("cost", "name"),
    [
        (cp.norm1(x), "norm1"),
        (cp.sum(cp.abs(x)), "abs"),
        (cp.exp(cp.max(x)), "max"),
        (cp.sum_largest(x, 2), "sum_largest"),
    ],
    ids=["norm1", "abs", "max", "sum_largest"],
)
def test_grad_names_an_atom_that_it_cannot_differentiate(cost, name):
    with pytest.raises(cvxvi.ModelError, match=f"atom {name}"):
        cvxvi.grad(cost, x)


def test_grad_follows_parameters_and_ignores_kinks_in_other_variables():
    y, z, weight = cp.Variable(value=2.0), cp.Variable(value=-3.0), cp.Parameter(value=1.0)
    gradient = cvxvi.grad(weight * y**2 * cp.abs(z), y)
    assert gradient.value == 12
    weight.value = 2.0
    assert gradient.value == 24


@pytest.mark.parametrize("build", [lambda y: cp.exp(cp.sum(y) / 2000) * y, lambda y: (y - cp.mean(y)) ** 2])
def test_a_dense_jacobian_of_sparse_data_stays_in_factors(build):
    y = cp.Variable(2000)
    tape = Tape(Lowering(Layout([y]), Kinds())(build(y)))
    at, direction = np.linspace(0, 1, 2000), np.cos(np.arange(2000))
    jacobian = tape.jacobian(at)
    assert jacobian.matrix.size + sum(left.size + right.size for left, right in jacobian.factors) < 1e6
    expected = (tape(at + 1e-4 * direction) - tape(at - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(jacobian @ direction, expected, atol=1e-7)
