"""Wherever a Parameter stands, derivatives agree with differences of solves, and forward with reverse."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxvi
from cvxvi import given

N, NOISE = 4, 1e-13


class Maker:
    """Random data, and a strongly monotone F that is not a gradient."""

    def __init__(self, seed, size=1.0, objective=1.0):
        self.rng, self.size, self.objective = np.random.default_rng(seed), size, objective
        self.x = self.variable(N)

    def variable(self, shape, **attributes):
        self.unscaled = cp.Variable(shape, **attributes)
        return self.unscaled if self.size == 1 else self.unscaled / self.size

    def any(self, *shape, **attributes):
        return cp.Parameter(shape, value=self.rng.normal(size=shape), **attributes)

    def positive(self, *shape, low=0.5, high=1.5):
        return cp.Parameter(shape, nonneg=True, value=self.rng.uniform(low, high, shape))

    def definite(self, n=N):
        root = self.rng.normal(size=(n, n))
        return cp.Parameter((n, n), PSD=True, value=root @ root.T / n + np.eye(n))

    def problem(self, phi=0, constraints=(), x=None, more=0, shift=3):
        x = self.x if x is None else x
        skew = self.rng.normal(size=(x.size, x.size)) / 2
        turned = cp.reshape((skew - skew.T) @ cp.vec(x, order="F"), x.shape, order="F")
        F = 2 * x + turned + cvxvi.arctan(x) + more - shift * self.any(*x.shape)
        return cvxvi.Problem(
            {self.unscaled: self.objective / self.size * F}, self.objective * phi, constraints
        )


def sparse_matrix(m):
    pattern = np.nonzero(np.eye(N) + np.eye(N, k=1))
    A = cp.Parameter((N, N), sparsity=pattern)
    A.value_sparse = sp.coo_array((m.rng.uniform(0.2, 0.6, 2 * N - 1), pattern), shape=(N, N))
    pair = cp.vstack([m.x, m.x[::-1]])
    more = m.x @ A + (A.T @ pair.T)[:, 1] / 3 + (pair @ A)[0] + cp.sum(A, axis=0)
    return m.problem(more=more, constraints=[A @ m.x <= 0.1])


def bounds(m):
    x = m.variable(N, bounds=[-m.size * m.positive(N, low=0.1), m.size * m.positive(low=0.1)])
    return m.problem(x=x)


def semidefinite(m):
    X = m.variable((3, 3), symmetric=True)
    return m.problem(x=X, constraints=[X >> m.definite(3) - 2 * np.eye(3), cp.trace(X) <= m.positive() + 2])


def game(m, kind):
    q, a, s, c = cp.Variable(3, nonneg=True), 10 * m.positive(), m.positive(), m.positive(3)
    total, state = cp.sum(q), cp.Variable()
    price, constraints, extra = a - s * total, [total <= 3 * m.positive()], [0] * 3
    if kind == "state":
        price, constraints = state, [state == price, *constraints]
    if kind == "given":
        price, constraints = given(price), [q[0] + m.positive() * given(q[1]) / 3 <= m.positive() + 3]
    if kind == "kinks":
        extra = [m.positive() * cp.abs(q[i] - m.positive() * q[i - 1]) for i in range(3)]
    costs = {q[i]: cp.Maximize(price * q[i] - c[i] * q[i] ** 2 - extra[i]) for i in range(3)}
    return cvxvi.nash(costs, constraints)


def dynamic_game(m):
    u, v, state, decay = cp.Variable(N), cp.Variable(N), cp.Variable(N + 1), m.positive(high=0.9)
    law = [state[0] == m.any(), state[1:] == decay * state[:-1] + u + m.positive() * v]
    costs = {own: cp.sum_squares(state - m.any()) + m.positive() * cp.sum_squares(own) for own in (u, v)}
    return cvxvi.nash(costs, [*law, u <= m.positive(low=0.05, high=0.3)])


def exchange(m):
    x, y, p = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    own, other = m.positive(2), m.positive(2)
    utilities = {v: cp.Maximize(m.positive(2) @ cp.log(v)) for v in (x, y)}
    budgets = [given(p) @ (x - own) <= 0, given(p) @ (y - other) <= 0]
    return cvxvi.nash({**utilities, p: p @ (own + other - x - y)}, [*budgets, p[0] == 1])


def wide_power_cone(m):
    X, shares = m.variable((3, 2)), m.positive(2, low=0.2, high=0.8)
    return m.problem(0, [cp.PowConeND(X[:2] + 2, X[2] + 9, cp.vstack([shares, 1 - shares]))], X)


def shared_total(m):
    q = cp.Variable(300, nonneg=True)
    return cvxvi.Problem(q + m.positive() * cp.sum(q) / 300 - m.any(300))


def positive_x(m, more):
    x = m.variable(N, nonneg=True)
    return m.problem(x=x, more=more(x) - 6, shift=1)


PLACEMENTS = {
    "matrix in F": lambda m: m.problem(more=m.any(N, N) @ m.x / 5, constraints=[m.x >= 0]),
    "products of Parameters": lambda m: m.problem(
        more=(m.any(N, 2) @ m.any(2, N)) @ m.x / 9 + cp.exp(m.any()) / m.positive() * m.x
    ),
    "a product in F and in a cost": lambda m: m.problem(cp.sum_squares(y := m.any(N, N) @ m.x), more=y / 9),
    "symmetric matrix": lambda m: m.problem(more=m.definite() @ m.x),
    "diagonal matrix": lambda m: m.problem(more=cp.Parameter((N, N), diag=True, value=np.eye(N)) @ m.x),
    "sparse matrix": sparse_matrix,
    "cp.power's exponent": lambda m: positive_x(m, lambda x: cp.power(x, m.positive())),
    "cvxvi.power's exponent": lambda m: positive_x(m, lambda x: cvxvi.power(x, m.positive(N))),
    "gradient": lambda m: m.problem(more=cvxvi.grad(cp.log_sum_exp(m.any(2, N) @ m.x), m.unscaled) * m.size),
    "function with a jac": lambda m: m.problem(
        more=cvxvi.function(np.tanh, m.positive() * m.x, lambda v: np.diag(np.cosh(v) ** -2))
    ),
    "function without": lambda m: m.problem(more=m.positive() * cvxvi.function(np.tanh, m.x)),
    "rows": lambda m: m.problem(constraints=[m.any(3, N) @ m.x <= m.positive(3), m.any(N) @ m.x == 0.1]),
    "other kinds of row": lambda m: m.problem(
        constraints=[cp.NonNeg(m.x[:2] - m.any(2)), cp.Zero(m.x[2] - m.any()), -3 * m.x[3] >= 0.1]
    ),
    "bounds": bounds,
    "linear phi": lambda m: m.problem(m.any(N) @ m.x + cp.norm1(m.x)),
    "weighted kinks": lambda m: m.problem(m.positive(N) @ cp.abs(m.x) + m.positive() * cp.tv(m.x)),
    "moved kinks": lambda m: m.problem(m.positive() * cp.norm1(m.any(3, N) @ m.x - m.any(3))),
    "maximum": lambda m: m.problem(cp.sum(cp.maximum(m.x, m.any(N))) + cp.max(m.any(3, N) @ m.x)),
    "huber": lambda m: m.problem(m.positive() * cp.sum(cp.huber(m.x - m.any(N), m.positive(high=0.7)))),
    "quadratic form": lambda m: m.problem(
        cp.quad_form(m.x, m.definite()), [cp.quad_form(m.x, m.definite()) <= m.positive() / 9]
    ),
    "entropy": lambda m: m.problem(cp.sum(cp.rel_entr(m.x, m.positive(N))), [cp.sum(m.x) == 1]),
    "logarithms": lambda m: m.problem(-m.positive(3) @ cp.log(m.any(3, N) @ m.x + m.positive(3))),
    "a domain that binds": lambda m: m.problem(cp.sum(cp.power(m.x - m.any(N), 3))),
    "nested atoms": lambda m: m.problem(
        cp.square(cp.pos(m.positive() * cp.norm(m.x - m.any(N)) - 0.5))
        + cp.maximum(cp.exp(m.any(N) @ m.x / 3), m.positive() * cp.norm_inf(m.x))
    ),
    "group norms": lambda m: m.problem(5 * m.positive() * cp.norm(m.x[:2]) + m.positive() * cp.norm(m.x[2:])),
    "sum of the largest": lambda m: m.problem(m.positive() * cp.sum_largest(m.x + m.any(N), 2)),
    "support function": lambda m: m.problem(
        cp.suppfunc(y := cp.Variable(N), [cp.norm(y) <= 1])(m.x - m.any(N))
    ),
    "a norm's bound": lambda m: m.problem(constraints=[cp.norm(m.any(3, N) @ m.x) <= m.positive() / 2]),
    "slack cones": lambda m: m.problem(constraints=[cp.norm(m.x) <= 99 * m.positive(), cp.norm1(m.x) <= 99]),
    "fixed cones": lambda m: m.problem(
        cp.norm(m.x, 3),
        [cp.sum_squares(m.x) <= 0.3, cp.log_sum_exp(m.x) <= 1.3, cp.SOC(m.x[0] + 0.3, m.x[1:])]
    ),
    "second-order cone": lambda m: m.problem(
        constraints=[cp.SOC(m.any(N) @ m.x + m.positive(), m.any(2, N) @ m.x + m.any(2) / 5)]
    ),
    "exponential cone": lambda m: m.problem(
        constraints=[cp.ExpCone(m.x[0] + m.any(), m.positive() + m.x[1], m.positive() * m.x[2])]
    ),
    "power cone": lambda m: m.problem(
        constraints=[cp.PowCone3D(m.x[0] + 2 * m.positive(), m.x[1] + 2, m.positive() * m.x[2] + 5, 0.3)]
    ),
    "a power cone's exponent": lambda m: m.problem(
        constraints=[cp.PowCone3D(m.x[0] + 2, m.x[1] + 1, m.x[2] + 5, m.positive(low=0.2, high=0.8))]
    ),
    "an edge of power cones": lambda m: m.problem(
        0, [cp.PowCone3D((X := m.variable((3, 3)))[0] + 9, X[1] - 9, X[2] / 9, [0.3, 0.5, 0.7])], X
    ),
    "the exponents of a wider one": wide_power_cone,
    "a long norm": lambda m: m.problem(0, [cp.norm(x := m.variable(70)) <= m.positive()], x),
    "a shared total": shared_total,
    "geometric mean": lambda m: m.problem(constraints=[cp.geo_mean(m.x[:3] + m.positive(3)) >= 2]),
    "semidefinite cone": semidefinite,
    "eigenvalues": lambda m: m.problem(
        m.positive() * cp.lambda_max(cp.diag(m.x) + m.definite()) - cp.log_det(cp.diag(m.x) + m.definite())
    ),
    "nuclear norm": lambda m: m.problem(3 * m.positive() * cp.normNuc(X := m.variable((3, 2))), x=X),
    "diagonal variable": lambda m: m.problem(0, [(X := m.variable((3, 3), diag=True)) <= m.positive()], X),
    "moving set": lambda m: m.problem(0, [cp.norm(m.x - m.positive(high=0.6) * given(m.x) / 2) <= 0.3]),
    "shared cap": lambda m: game(m, "plain"),
    "state": lambda m: game(m, "state"),
    "given": lambda m: game(m, "given"),
    "kinks that read rivals": lambda m: game(m, "kinks"),
    "dynamic game": dynamic_game,
    "exchange": exchange,
}  # fmt: skip


def dense(value):
    return np.array(value.toarray() if sp.issparse(value) else value, dtype=float)


def direction(parameter, rng):
    delta = rng.normal(size=parameter.shape)
    if parameter.attributes["sparsity"] or parameter.attributes["diag"]:
        return delta * (dense(value_of(parameter)) != 0)
    return delta + delta.T if parameter.attributes["PSD"] else delta


def value_of(parameter):
    return parameter.value_sparse if parameter.attributes["sparsity"] else parameter.value


def assign(parameter, value):
    if parameter.attributes["sparsity"]:
        parameter.value_sparse = sp.coo_array(value)
    else:
        parameter.value = value


def check(problem, rng, step=1e-5):
    leaves = [*problem.variables(), *(dual for c in problem.constraints for dual in c.dual_variables)]
    assert problem.solve().status == cp.OPTIMAL
    values = [dense(leaf.value) for leaf in leaves]
    for parameter in problem.parameters():
        parameter.delta = direction(parameter, rng)
    problem.derivative()
    for leaf, value in zip(leaves, values, strict=True):
        leaf.gradient = rng.normal(size=leaf.shape) / (abs(value).max() if abs(value).max() > NOISE else 1)
    problem.backward()
    forward = sum(np.sum(leaf.gradient * leaf.delta) for leaf in leaves)
    assert sum(np.sum(p.gradient * p.delta) for p in problem.parameters()) == pytest.approx(
        forward, 1e-8, 1e-8
    )
    for leaf in leaves:
        total = sum(np.tensordot(problem.jacobian(leaf, p), p.delta, p.ndim) for p in problem.parameters())
        size = abs(leaf.delta).max() + abs(dense(leaf.value)).max()
        assert total == pytest.approx(leaf.delta, abs=1e-8 * size + NOISE)

    centres, ends = [dense(value_of(p)) for p in problem.parameters()], []
    for t in (step, -step):
        for parameter, centre in zip(problem.parameters(), centres, strict=True):
            assign(parameter, centre + t * parameter.delta)
        assert problem.solve().status == cp.OPTIMAL
        ends.append([dense(leaf.value).reshape(leaf.shape) for leaf in leaves])
    for leaf, value, after, before in zip(leaves, values, *ends, strict=True):
        size = abs(leaf.delta).max() + abs(value).max()
        assert leaf.delta == pytest.approx(
            (after - before) / (2 * step), abs=1e-5 * size + NOISE / step * (size < 1e3 * NOISE)
        )


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", PLACEMENTS)
def test_derivatives_agree_with_differences_and_each_other(name, seed):
    maker = Maker(seed)
    check(PLACEMENTS[name](maker), maker.rng)


@pytest.mark.parametrize("size, objective", [(1e6, 1e-4), (1e-6, 1e5)])
@pytest.mark.parametrize("name", ["rows", "bounds", "moved kinks", "a norm's bound", "exponential cone"])
def test_in_any_units(name, size, objective):
    maker = Maker(0, size, objective)
    check(PLACEMENTS[name](maker), maker.rng)
