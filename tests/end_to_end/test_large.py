"""Models that are large, or long to write down."""

import tracemalloc

import cvxpy as cp
import numpy as np
import problems
import pytest
import scipy.sparse as sp

import cvxvi
from cvxvi import Problem

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def tridiagonal(n):
    M = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return M, 3 * np.random.default_rng(0).normal(size=n)


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("accelerate", [True, False])
def test_sparse_data_stays_sparse(accelerate):
    (M, q), x = tridiagonal(6000), cp.Variable(6000)
    problem = Problem(M @ x + q, cp.norm1(x), [x >= -1, x <= 1])
    assert peak_megabytes(lambda: problem.solve(accelerate=accelerate)) < 60  # one dense matrix is 288
    step = x.value - (M @ x.value + q)
    np.testing.assert_allclose(
        x.value, np.clip(np.sign(step) * np.maximum(abs(step) - 1, 0), -1, 1), atol=1e-6
    )


def test_the_backend_route_stays_sparse():
    (M, q), x = tridiagonal(4000), cp.Variable(4000)
    problem = Problem(M @ x + q, cp.norm1(x), [x >= -1, x <= 1])
    with pytest.warns(UserWarning, match="user_limit"):
        assert peak_megabytes(lambda: problem.solve(solver="CLARABEL", accelerate=False, max_iters=1)) < 100
    through_backend = x.value
    with pytest.warns(UserWarning, match="user_limit"):
        problem.solve(accelerate=False, max_iters=1, warm_start=False)
    np.testing.assert_allclose(through_backend, x.value, atol=1e-7)


def test_a_shared_total_does_not_make_the_model_dense():
    n, x = 20_000, cp.Variable(20_000, nonneg=True)
    costs = np.linspace(1, 3, n)
    problem = Problem(costs + x + cp.sum(x) / n - 2.5, constraints=[cp.sum(x) <= 0.2 * n])
    assert peak_megabytes(problem.solve) < 200
    kkt_residual = costs + x.value + x.value.mean() - 2.5 + problem.constraints[0].dual_value
    assert abs(np.minimum(x.value, kkt_residual)).max() < 1e-8 and x.value.mean() == pytest.approx(0.2)


def test_a_large_cone():
    x, target = cp.Variable(3000), np.cos(np.arange(3000))
    assert Problem(x - target, cp.norm(x)).solve().iterations == 0
    np.testing.assert_allclose(x.value, target * (1 - 1 / np.linalg.norm(target)), atol=1e-10)


def test_a_large_function_with_no_jacobian():
    (M, q), x = tridiagonal(5000), cp.Variable(5000, nonneg=True)

    def F(v):
        assert v.min() >= 0
        return M @ v + q + np.arctan(v)

    result = Problem({x: F}).solve()
    assert abs(np.minimum(x.value, F(x.value))).max() < 1e-6
    assert result.status == "optimal" and result.f_evals < 2000


def test_section_4_at_n_300():
    M, d, q = problems.section4_data(300)
    problem = problems.section4(300).problem()
    result, x = problem.solve(), problem.variables()[0].value
    assert abs(np.minimum(x, M @ x + q + d * np.arctan(x))).max() < 1e-8 and result.newton_steps <= 15


def test_thousands_of_scalar_constraints_and_terms():
    n, x = 1500, cp.Variable(1500)
    F = [x[i] - 2 + 0.1 * cvxvi.arctan(x[i] - 1) for i in range(n)]
    phi = sum(cp.abs(x[i]) / 2 for i in range(n))
    assert Problem({x: F}, phi, (x[i] + x[(i + 1) % n] <= 2 for i in range(n))).solve().status == "optimal"
    np.testing.assert_allclose(x.value, 1, atol=1e-8)


def test_many_scalar_variables_that_share_a_total():
    n, firms = 1000, [cp.Variable(nonneg=True) for _ in range(1000)]
    total = cp.sum(cp.hstack(firms))
    problem = Problem({firm: firm + total / n - 2 for firm in firms})
    assert peak_megabytes(problem.solve) < 20  # a dense Jacobian is 8, and its factorisation copies it
    np.testing.assert_allclose([firm.value for firm in firms], 1)


def test_deep_nesting():
    F = x = cp.Variable()
    for _ in range(1200):
        F = 1.0 * (F + 0.001)
    assert Problem(F).solve().status == "optimal"
    assert x.value == pytest.approx(-1.2)


def test_a_model_too_dense_to_store_is_refused_with_the_reason():
    x = cp.Variable(100_000)
    for F, constraints in [(x, [x <= cp.sum(x)]), (cp.cumsum(x), [])]:
        with pytest.raises(cvxvi.ModelError, match="too many to store"):
            Problem(F, constraints=constraints).solve()


@pytest.mark.parametrize(("hours", "accelerate"), [(9000, True), (120, False)])
def test_a_long_cumsum_in_a_constraint_stays_sparse(hours, accelerate):
    # The store fills to its cap in the first half, at an even rate, and empties in the second.
    x, wish = cp.Variable(hours), np.repeat([1.0, -1.0], hours // 2)
    cap = cp.cumsum(x) <= hours / 8
    problem = Problem(x - wish, constraints=[cap, cp.sum(x) >= 0])
    assert peak_megabytes(lambda: problem.solve(accelerate=accelerate)) < 100
    assert problem.status == "optimal"
    rate = np.repeat([0.25, -0.25], hours // 2)
    np.testing.assert_allclose(x.value, rate, atol=1e-6)
    np.testing.assert_allclose(cap.dual_value, 1.5 * (np.arange(hours) == hours // 2 - 1), atol=1e-5)


def test_a_long_cumsum_in_phi():
    x = cp.Variable(9000)
    wish = np.r_[3.0, np.zeros(8998), -3.0][::-1]
    assert Problem(x - wish, 10 * cp.norm1(cp.cumsum(x))).solve().status == "optimal"
    np.testing.assert_allclose(x.value, 0, atol=1e-7)
