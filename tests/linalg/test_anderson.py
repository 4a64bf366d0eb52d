"""Anderson extrapolation on affine maps, whose fixed points are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cvxvi.linalg.anderson import Anderson


def iterate(anderson, M, q, count):
    x = np.zeros(len(q))
    for _ in range(count):
        image = M @ x + q
        x = anderson.extrapolate(image, image - x)
    return x


def test_full_memory_ends_in_as_many_steps_as_there_are_unknowns():
    rng = np.random.default_rng(0)
    M, q = rng.normal(size=(5, 5)), rng.normal(size=5)
    assert_allclose(iterate(Anderson(5), M, q, 6), np.linalg.solve(np.eye(5) - M, q), atol=1e-8)


def test_a_short_memory_beats_the_plain_iteration():
    rates = np.linspace(0, 0.95, 30)
    x = iterate(Anderson(4), np.diag(rates), np.ones(30), 100)
    assert abs(x - 1 / (1 - rates)).max() < 1e-4 < 20 * 0.95**100


@pytest.mark.parametrize("shift", [0.0, 1.0])
def test_a_residual_that_never_changes_gives_the_plain_iteration(shift):
    assert_allclose(iterate(Anderson(3), np.eye(2), np.full(2, shift), 7), 7 * shift)


def test_a_reset_forgets_the_past():
    anderson = Anderson(3)
    iterate(anderson, np.eye(2) / 2, np.ones(2), 2)
    anderson.reset()
    assert_allclose(iterate(anderson, -np.eye(2) / 3, np.full(2, 4.0), 2), 3)
