"""Projections onto cones, by their defining properties."""

import numpy as np
import pytest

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


@pytest.mark.parametrize(
    "cone",
    [
        cones.SecondOrder(np.arange(4)[None]),
        cones.SecondOrder(np.arange(80)[None], True),
        cones.Semidefinite(np.arange(10)[None]),
    ],
    ids=["second order", "large rotated", "semidefinite"],
)
def test_exact_slopes_match_differences(cone):
    for point in RNG.normal(size=(5, 1, cone.index.size)):
        steps = 1e-6 * np.eye(point.size)
        expected = (
            np.vstack([cone.project(point + step) - cone.project(point - step) for step in steps]) / 2e-6
        )
        np.testing.assert_allclose(cone.slope(point).dense(), expected, atol=1e-7)
