"""Models with small whole numbers are full of ties. One-sided differences tell where those matter."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxvi

STEP, ERROR = 1e-5, 1e-3


def degenerate(seed):
    """A problem, and an expression that is unique in it."""
    rng = np.random.default_rng(seed)

    def whole(*shape, low=-1, high=2):
        return rng.integers(low, high, shape).astype(float)

    n, m, kind = int(rng.integers(2, 6)), int(rng.integers(1, 5)), seed % 5
    x, w = cp.Variable(n, nonneg=seed % 2 == 0), cp.Parameter(nonneg=True, value=1.0)
    q, A = cp.Parameter(n, value=whole(n, low=-2, high=3)), cp.Parameter((m, n), value=whole(m, n))
    rows, skew, R = (
        [A @ x <= cp.Parameter(m, value=whole(m, low=1, high=3))],
        whole(n, n),
        whole(max(1, n - 2), n),
    )
    F = (np.eye(n) + (skew - skew.T) * (seed % 3 == 0)) @ x - q
    if kind == 2:
        return cvxvi.Problem({x: R.T @ (R @ x - q[: len(R)])}, 0, [*rows, cp.abs(x) <= 2]), R @ x, rng
    if kind == 3:
        return cvxvi.Problem(F, w * cp.norm(x[:2]), [*rows, cp.norm_inf(x) <= w]), x, rng
    if kind == 4:
        return cvxvi.Problem(F, cp.max(x), [whole(m, n) @ x <= 1, cp.norm(x) <= w]), x, rng
    return cvxvi.Problem(F, w * cp.norm1(x) if kind else 0, rows), x, rng


# After the first thirty: five with rounding noise in place of zeros, and one whose dual jumps.
@pytest.mark.parametrize("seed", [*range(30, 60), 11, 14, 66, 254, 302, 744])
def test_a_warning_comes_just_where_the_sides_differ(seed):
    problem, of, rng = degenerate(seed)
    assert problem.solve().status == cp.OPTIMAL
    parameter = problem.parameters()[seed // 5 % len(problem.parameters())]
    centre, delta, here = np.array(parameter.value), rng.normal(size=parameter.shape), of.value.copy()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        slope = np.tensordot(problem.jacobian(of, parameter), delta, parameter.ndim)
    if isinstance(of, cp.Variable):
        parameter.delta = delta
        problem.derivative()

    sides = []
    for t in (STEP, -STEP):
        parameter.value = centre + t * delta
        with warnings.catch_warnings(action="ignore"):  # beside a tie, the last digits may be out of reach
            problem.solve(tol=1e-11, max_iters=3)
        sides.append((of.value - here) / t)
    assert bool(caught) == (abs(sides[0] - sides[1]).max() > ERROR)
    assert caught or slope == pytest.approx(sides[0], abs=ERROR)
    assert not isinstance(of, cp.Variable) or of.delta == pytest.approx(sides[0], abs=ERROR)
