"""Users' methods: what `vi` gives them, how the driver serves them, and the errors for faulty ones."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import kl_div

import cvxvi

M, Q = np.array([[2, 1, 0], [-1, 2, 1], [0, -1, 2]]), np.array([-6, -4, -1])
SOLUTION = [1.25, 1.5, 0.25]


def budget(phi=cp.norm1):
    x = cp.Variable(3, name="x")
    return x, cvxvi.Problem(M @ x + Q, phi(x), [x >= 0, cp.sum(x) <= 3])


def reflected(vi, x):
    old = now = vi.F(x)
    while True:
        x = vi.euclidean_prox(x, 2 * now - old, 0.15)
        old, now = now, vi.F(x)
        yield x


def tseng(vi, x):
    while True:
        y = vi.euclidean_prox(x, vi.F(x), 0.25)
        x = y + 0.25 * (vi.F(x) - vi.F(y))
        yield x


def projected(vi, x):
    while True:
        x = vi.project(x - 0.25 * vi.F(x))
        yield x


def with_a_scaled_F(vi, x):
    while True:
        x[:] = vi.prox(x, 0.25 * vi.F(x), 1.0)
        yield x


def first_vi(problem):
    seen = []

    def method(vi, x):
        seen.append(vi)
        yield x

    with pytest.warns(UserWarning, match="user_limit: The method method ended after 1 iterations"):
        problem.solve(method, accelerate=False)
    return seen[0]


@pytest.mark.parametrize("solver", [None, "SCS", "OSQP"])
def test_a_method_is_served_as_the_built_in_ones_are(solver):
    (x, problem), seen = budget(), []
    result = problem.solve(reflected, solver=solver, accelerate=False, callback=seen.append)
    assert result.status == "optimal" and result.subproblems == result.iterations == len(seen) - 1
    assert_allclose([*x.value, problem.constraints[1].dual_value], [*SOLUTION, 1], atol=1e-6)
    assert {(record.kind, record.step) for record in result.history[1:]} == {("reflected", 0.15)}
    assert solver is None or (result.backend.name, result.backend.calls) == (solver, result.subproblems)


def test_newton_steps_finish_a_method():
    x, problem = budget()
    result = problem.solve(reflected, solver="CLARABEL")
    assert result.status == "optimal" and result.iterations == 1 and result.newton_steps > 0
    assert_allclose(x.value, SOLUTION, atol=1e-9)


@pytest.mark.parametrize("method", [tseng, projected, with_a_scaled_F])
def test_multipliers_are_found_whatever_subproblems_the_method_solves(method):
    x, problem = budget(lambda x: 0)
    assert problem.solve(method, accelerate=False).status == "optimal"
    assert_allclose([*x.value, problem.constraints[1].dual_value], [*SOLUTION, 2], atol=1e-6)


@pytest.mark.filterwarnings("ignore:user_limit")
def test_the_callback_sees_iterates_outside_C_and_a_limit_returns_a_point_of_C():
    (x, problem), seen = budget(), []
    problem.solve(lambda vi, x: iter([[-1, 2, 4]] * 5), accelerate=False, max_iters=2, callback=seen.append)
    assert_allclose(seen[1].x, [-1, 2, 4])
    assert x.value.min() >= 0 and x.value.sum() <= 3 + 1e-9


def test_algorithm_2_4_written_by_a_user_has_the_same_iterates():
    def own(vi, x):
        while True:
            x = vi.prox(x, vi.F(vi.prox(x, vi.F(x), 0.2)), 0.2)
            yield x

    runs = []
    for method in (own, cvxvi.Extragradient(0.2)):
        runs.append([])
        budget()[1].solve(
            method, accelerate=False, tol=1e-4, callback=lambda iterate: runs[-1].append(iterate.x)
        )
    assert_allclose(*runs, atol=1e-9)


@np.errstate(all="ignore")  # as it is during a solve
def test_what_vi_gives_is_in_the_users_units():
    X, t = cp.Variable((2, 2)), cp.Variable()
    rows = [X >= 0, 1e3 * cp.sum(X) + t <= 5e3, t >= -1]
    vi = first_vi(
        cvxvi.Problem({X: 1e4 * (X - np.array([[1, 2], [3, 4]])), t: t}, 2 * cp.norm2(X[0]) + 1, rows)
    )
    x, y, g = np.array([1.0, 0.5, 2, 1, 3]), np.array([0.2, 1, 1, 0.1, 7]), np.array([1.0, -2, 3, -4, 5])
    assert_allclose(vi.F(x), [0, -2.5e4, 0, -3e4, 3])
    assert vi.phi(x) == pytest.approx(2 * np.sqrt(5) + 1)
    old, new = vi.b - vi.A @ x, vi.b - vi.A @ y
    assert_allclose(sorted(old), [0.5, 1, 1, 2, 4, 497])
    assert vi.distance(y, x, mu=0.3) == pytest.approx(
        np.sum((new - old) ** 2) / 2 + 0.3 * old @ kl_div(new, old)
    )

    u = cp.Variable(5)
    in_C, linearised = [vi.A @ u <= vi.b], g @ u + 2 * cp.norm2(u[[0, 2]])
    outside = x - 3
    for found, objective in [
        (vi.project(outside), cp.sum_squares(u - outside)),
        (vi.euclidean_prox(outside, g, 0.7), linearised + cp.sum_squares(u - outside) / 1.4),
        (vi.prox(outside, g, 0.7, mu=0), linearised + cp.sum_squares(vi.A @ (u - outside)) / 1.4),
    ]:
        cp.Problem(cp.Minimize(objective), in_C).solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        assert_allclose(found, u.value, atol=1e-4)


def yielding(value):
    def faulty(vi, x):
        yield value(vi, x)

    return faulty


@pytest.mark.parametrize(
    "method, error, message",
    [
        (lambda vi: None, ValueError, r"must take two arguments, \(vi, x\)"),
        (cvxvi.Extragradient, ValueError, "method must be"),
        (lambda vi, x: x, cvxvi.ModelError, "must yield its iterates, but it returned"),
        (lambda vi, x: None, cvxvi.ModelError, "must yield its iterates, but it returned None"),
        (lambda vi, x: iter([]), cvxvi.ModelError, "ended before it yielded"),
        (yielding(lambda vi, x: None), cvxvi.ModelError, "faulty yielded must be a vector of 3 .* None"),
        (yielding(lambda vi, x: (x, 0.1)), cvxvi.ModelError, "must be a vector of 3 real numbers"),
        (yielding(lambda vi, x: x[:, None]), cvxvi.ModelError, r"faulty yielded .* has shape \(3, 1\)"),
        (
            yielding(lambda vi, x: x / [1, 0, 1]),
            cvxvi.SolverError,
            r"faulty yielded is NaN or infinite at x\[1\]",
        ),
        (yielding(lambda vi, x: vi.prox(x, x[:2], 1)), cvxvi.ModelError, "The g of vi.prox"),
        (yielding(lambda vi, x: vi.prox(x, x, -1)), cvxvi.ModelError, "step c of vi.prox must be a positive"),
        (yielding(lambda vi, x: vi.prox(x, x, 1, mu=2)), cvxvi.ModelError, "mu must be"),
        (yielding(lambda vi, x: 1 / 0), cvxvi.SolverError, "ZeroDivisionError"),
    ],
)
def test_a_faulty_method_is_told_what_it_did(method, error, message):
    x, problem = budget()
    with pytest.raises(error, match=message):
        problem.solve(method, accelerate=False)
    assert x.value is None


def test_the_entropy_term_needs_its_cone_in_a_users_method_too():
    with pytest.raises(cvxvi.SolverError, match="OSQP has no exponential cone.*mu=0"):
        budget()[1].solve(with_a_scaled_F, solver="OSQP", accelerate=False)


def test_anderson_is_refused_for_a_method_with_its_own_state():
    with pytest.raises(ValueError, match="reflected keeps its own state"):
        budget()[1].solve(reflected, accelerate="anderson")
