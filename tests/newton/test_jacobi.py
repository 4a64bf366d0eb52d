"""Sweeps between active-set steps save factorisations on sparse problems with bounds."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from large import obstacle_data
from scipy.spatial import Delaunay

from cvxvi import Problem
from cvxvi.kkt import scaling
from cvxvi.newton import jacobi


def obstacle():
    A, load, floor = obstacle_data(50)
    return A, load, floor, floor + np.inf


def torsion():
    """The elastic-plastic torsion of a square bar, which has bounds on both sides."""
    m = 50
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)) * (m + 1) ** 2
    to_edge = np.minimum(np.arange(1, m + 1), np.arange(m, 0, -1)) / (m + 1)
    distance = np.minimum.outer(to_edge, to_edge).ravel()
    return sp.csr_array(sp.kronsum(second, second)), np.full(m * m, -5.0), -distance, distance


def irregular_mesh():
    n = 3000
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (n, 2))
    triangles = Delaunay(points).simplices
    edges = sp.csr_array((np.ones(triangles.size), (triangles.ravel(), np.roll(triangles, 1, 1).ravel())))
    weights = edges + edges.T
    on_boundary = np.where(abs(points).max(axis=1) > 0.49, 50.0, 0.0)
    A = n * (sp.diags_array(weights.sum(axis=1) + on_boundary) - weights)
    return sp.csr_array(A), np.full(n, 30.0), 0.3 - 3 * (points**2).sum(axis=1), np.full(n, np.inf)


def natural_residual(A, q, lower, upper, x):
    return abs(np.clip(x - (A @ x + q) / A.diagonal(), lower, upper) - x).max()


@pytest.mark.parametrize("data", [obstacle, torsion, irregular_mesh])
@pytest.mark.parametrize("has_units", [False, True])
def test_few_factorisations_find_the_contact_set(data, has_units):
    A, q, lower, upper = data()
    units = 10 ** np.random.default_rng(0).uniform(-2, 2, len(q)) if has_units else np.ones(len(q))
    x = cp.Variable(len(q), bounds=[lower / units, upper / units])
    result = Problem({x: cp.multiply(units, A @ cp.multiply(units, x) + q)}).solve()
    assert result.status == "optimal" and result.newton_steps <= 5
    assert natural_residual(A, q, lower, upper, units * x.value) < 1e-10


def test_sweeps_that_diverge_are_discarded():
    A, q, lower, upper = torsion()
    A = sp.csr_array(A + 10 * (sp.triu(A) - sp.tril(A)))
    x = cp.Variable(len(q), bounds=[lower, upper])
    problem = Problem({x: A @ x + q})
    assert problem.solve().status == "optimal"
    system = problem._model.instance().system
    point = system.at(x.value + 1e-9)
    scale = scaling.from_data(system, point)
    v = jacobi.sweep(system, system.linearize(point.w), point, point.w, scale)
    np.testing.assert_array_equal(v, point.w)


@pytest.mark.parametrize("cubic", [0.0, 1.0])
def test_a_diagonally_dominant_problem_needs_no_factorisation(cubic):
    n = 3000
    rng = np.random.default_rng(0)
    A = sp.random_array((n, n), density=5 / n, rng=rng, format="csr") + 12 * sp.eye_array(n)
    q = rng.normal(size=n)
    x = cp.Variable(n, nonneg=True)
    result = Problem({x: A @ x + cubic * x**3 + q}).solve()
    assert result.status == "optimal" and result.newton_steps == result.iterations == 0
    assert abs(np.minimum(x.value, A @ x.value + cubic * x.value**3 + q)).max() < 1e-13
