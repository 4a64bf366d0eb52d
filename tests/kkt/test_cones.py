"""Projections onto cones, by their defining properties."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

from cvxvi.kkt import cones

RNG = np.random.default_rng(0)


def excess_exponential(p):
    x, y, z = p.T
    return np.maximum.reduce(
        [-y, -z, np.where(y > 1e-13, np.minimum(y * np.exp(x / y) - z, x - y * np.log(abs(z) / y)), x)]
    )


KINDS = {
    "second order": (lambda i: cones.SecondOrder(i), 4, lambda p: np.linalg.norm(p[:, 1:], axis=1) - p[:, 0]),
    "rotated": (
        lambda i: cones.SecondOrder(i, True),
        4,
        lambda p: (p[:, 2:] ** 2).sum(1) - 2 * p[:, 0] * p[:, 1],
    ),
    "exponential": (cones.Exponential, 3, excess_exponential),
    "power": (
        lambda i: cones.Power(i, np.full(len(i), 0.3)),
        3,
        lambda p: abs(p[:, 2]) - p[:, 0] ** 0.3 * p[:, 1] ** 0.7,
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_projection_is_in_the_cone_and_no_point_of_the_cone_is_nearer(kind):
    build, size, excess = KINDS[kind]
    points = (
        RNG.normal(size=(600, size)) * 10 ** RNG.uniform(-3, 0, (600, size)) * (RNG.random((600, size)) < 0.9)
    )
    with np.errstate(all="ignore"):
        found = build(np.arange(points.size).reshape(points.shape)).project(points)
        assert excess(found).max() < 1e-11
    assert abs(((points - found) * found).sum(axis=1)).max() < 1e-12
    assert ((points - found) @ found.T).max() < 1e-11


def rows(count, dimension):
    return np.arange(count * dimension).reshape(count, dimension)


GROUPS = {
    "second order": cones.SecondOrder(rows(5, 4)),
    "large rotated": cones.SecondOrder(rows(1, 80), True),
    "semidefinite": cones.Semidefinite(rows(1, 10)),
    "several semidefinite": cones.Semidefinite(rows(3, 6)),
    "exponential": cones.Exponential(rows(60, 3)),
    "shifted exponential": cones.Exponential(rows(60, 3), np.linspace(-5, 5, 60)),
    "power": cones.Power(rows(60, 3), np.linspace(0.05, 0.95, 60)),
}


def differences(cone, points):
    """Central differences of the projection onto the dual cone. All cones of the group move at once."""
    steps = 1e-6 * np.eye(cone.dimension)
    columns = [(cone.project_dual(points + step) - cone.project_dual(points - step)) / 2e-6 for step in steps]
    return block_diag(*np.stack(columns, axis=2))


@pytest.mark.parametrize("kind", GROUPS)
@np.errstate(all="ignore")
def test_the_derivative_of_a_projection_matches_differences(kind):
    cone = GROUPS[kind]
    for points in np.random.default_rng(1).normal(size=(5, *cone.index.shape)):
        derivative = cone.dual_projection_derivative(points).dense()
        np.testing.assert_allclose(derivative, differences(cone, points), atol=1e-7)


@np.errstate(all="ignore")
def test_the_derivative_on_an_edge_of_a_power_cone_depends_on_the_exponent():
    cone = cones.Power(rows(3, 3), np.array([0.1, 0.5, 0.9]))
    points = np.tile([1.0, -2.0, 0.0], (3, 1))
    derivative = cone.dual_projection_derivative(points).dense()
    np.testing.assert_allclose(derivative, differences(cone, points), atol=1e-4)


@pytest.mark.parametrize("kind", GROUPS)
@np.errstate(all="ignore")
def test_the_interior_point_is_inside_the_cone_and_its_dual(kind):
    cone = GROUPS[kind]
    nearby = cone.interior_point() + 1e-3 * np.random.default_rng(2).normal(size=cone.index.shape)
    np.testing.assert_allclose(cone.project(nearby), nearby, atol=1e-12)
    np.testing.assert_allclose(cone.project_dual(nearby), nearby, atol=1e-12)


@pytest.mark.parametrize("kind", GROUPS)
def test_a_projection_agrees_with_cvxpy_on_the_standard_cone(kind):
    cone = GROUPS[kind]
    points = np.random.default_rng(3).normal(size=cone.index.shape)
    nearest = cp.Variable(points.size)
    standard = cp.reshape(cone.to_standard(dual=False) @ nearest, points.shape, order="C")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(nearest - points.ravel())), cone.for_cvxpy(standard))
    problem.solve(solver=cp.CLARABEL)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(cone.project(points).ravel(), nearest.value, atol=1e-3)
