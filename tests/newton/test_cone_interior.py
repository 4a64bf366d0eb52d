"""Interior-point steps on second-order cones, each answer checked without cvxvi."""

import cvxpy as cp
import large
import numpy as np
import pytest
import scipy.sparse as sp

import cvxvi
from cvxvi.kkt.jordan import Algebra, NesterovTodd
from cvxvi.newton import attempt, interior


@pytest.fixture(autouse=True)
def only_interior_steps(monkeypatch):
    monkeypatch.setattr(attempt, "_WITH_CONES", (attempt._Kind(interior.run),))


def solve(problem):
    result = problem.solve()
    assert (result.status, result.iterations) == ("optimal", 0)
    return result


def fives(x):
    return cp.norm(cp.reshape(x, (x.size // 5, 5), order="C"), 2, axis=1)


SHAPES = {
    "one long cone": lambda x: (0, [cp.norm(x) <= 1, x >= 0]),
    "balls and a budget": lambda x: (0, [fives(x) <= 1, cp.sum(x) == 1]),
    "rotated cones": lambda x: (0, [cp.square(x[:-1]) <= x[1:] + 1, cp.sum_squares(x) <= x.size / 4]),
    "cones of two sizes, and kinks": lambda x: (cp.sum(fives(x)) + cp.norm(x[:7]) + cp.norm1(x), [x <= 0.5]),
    "every cone at its apex": lambda x: (100 * cp.sum(fives(x)), []),
}
MAPS = {
    "sparse": lambda x, M: M @ x,
    "dense": lambda x, M: (M.toarray() + 0.01) @ x,
    "nonlinear": lambda x, M: M @ x + cp.exp(x),
    "skew": lambda x, M: (M - M.T) @ x + 0.01 * x,
}


@pytest.mark.parametrize("kind", MAPS)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_answer_is_its_own_proximal_point(shape, kind):
    n = 100
    x = cp.Variable(n)
    q = 3 * np.random.default_rng(0).normal(size=n)
    M = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    F = MAPS[kind](x, M) + q
    phi, constraints = SHAPES[shape](x)
    solve(cvxvi.Problem({x: F}, phi, constraints))
    found = x.value
    forward = x.value - F.value
    prox = cp.Problem(cp.Minimize(cp.sum_squares(x - forward) / 2 + phi), constraints)
    prox.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    assert abs(x.value - found).max() < 3e-4  # the root of Clarabel's gap


def test_group_norms_are_finished_exactly():
    model = large.groups(2000)
    assert solve(model.problem()).newton_steps < 14
    assert model.check() < 1e-12


@pytest.mark.parametrize("seed", range(2))
def test_an_image_whose_jumps_span_many_decades(seed):
    model = large.image(45, seed)
    assert solve(model.problem()).newton_steps < 32
    assert model.check() < 1e-4


def test_the_scaling_meets_its_definition():
    rng = np.random.default_rng(0)
    algebra = Algebra(np.array([4, 1, 2, 7]))
    z, s, step = rng.normal(size=(3, 14))
    z, s = (a + algebra.times_identity(0.1 - algebra.eigenvalues(a)[1]) for a in (z, s))
    W = NesterovTodd.of(algebra, z, s)
    np.testing.assert_allclose(W @ z, W.scaled_point)
    np.testing.assert_allclose(W @ W.scaled_point, s)
    np.testing.assert_allclose(algebra.times(W.scaled_point, W.divide(step)), step)
    np.testing.assert_allclose(algebra.map_eigenvalues(step, np.square), algebra.times(step, step))
    on_boundary = W.scaled_point + W.max_length(step) * step
    assert algebra.eigenvalues(on_boundary)[1].min() == pytest.approx(0, abs=1e-12)
