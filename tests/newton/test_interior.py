"""One interior-point step, held to the equations that its documentation states."""

import cvxpy as cp
import numpy as np
import pytest

import cvxvi
from cvxvi.newton import attempt
from cvxvi.newton.interior import loop


@pytest.fixture(params=["bounds", "bounds and a ball"])
def steps(request, monkeypatch):
    """For the first steps on an affine problem: the iterate, the direction, and the iterate that follows."""
    directions = []
    predictor_corrector = loop.predictor_corrector

    def record(solve, iterate):
        direction, predictor_length = predictor_corrector(solve, iterate)
        directions.append((iterate, direction))
        return direction, predictor_length

    monkeypatch.setattr(loop, "predictor_corrector", record)
    monkeypatch.setattr(attempt, "_WITH_CONES", (attempt._Kind(loop.run),))
    rng = np.random.default_rng(0)
    B = rng.normal(size=(6, 6))
    x = cp.Variable(6)
    constraints = [x >= -0.5, x <= 2, rng.normal(size=(4, 6)) @ x <= 1, cp.sum(x) == 1]
    if request.param == "bounds and a ball":
        constraints.append(cp.norm(x) <= 1.5)
    assert (
        cvxvi.Problem((B - B.T) @ x + rng.normal(size=6), constraints=constraints).solve().status == "optimal"
    )
    return [(*directions[k], directions[k + 1][0]) for k in range(3)]


def test_the_direction_meets_the_linearised_product(steps):
    for iterate, direction, _ in steps:
        for pair, step, target in zip(iterate.pairs, direction.steps, direction.targets, strict=True):
            times = pair.cone.algebra.times
            linearised = times(pair.g, pair.d) + times(pair.g, step.d) + times(pair.d, step.g)
            np.testing.assert_allclose(linearised, target, atol=1e-10)


def test_a_step_stays_inside_the_cones_and_lowers_the_infeasibility_in_proportion(steps):
    for iterate, direction, following in steps:
        length = min(loop.SETTINGS.for_system(iterate.system).step_fraction * direction.max_length, 1.0)
        expected = (1 - length * (1 - direction.sigma)) * iterate.infeasibility
        np.testing.assert_allclose(following.infeasibility, expected, atol=1e-6)
        for pair in following.pairs:
            np.testing.assert_allclose(pair.values.gaps, pair.cone.gaps(following.point.w), atol=1e-12)
            assert np.all(pair.cone.scaled_eigenvalues(following.point.w, following.scale)[1] > 0)
