"""The algorithms against the paper's own formulas, and each place where the paper needs correcting."""

import itertools

import cvxpy as cp
import numpy as np
import problems
import pytest
import workloads
from scipy.optimize import brentq

import cvxvi

pytestmark = pytest.mark.filterwarnings("ignore:user_limit")
MU = 0.01
M, D, Q = problems.section4_data(7)


def F(x):
    return M @ x + Q + D * np.arctan(x)


def prox(x, g, c):
    """Section 4: minimise t²/2 + ηt + ξ t log t, here by root-finding in log t."""

    def one(x, g):
        if x < 1e-200:
            return max(-c * g, 0.0)
        slope = lambda s: np.exp(s) - x + c * g + MU * x * (s - np.log(x))  # noqa: E731
        return 0.0 if slope(-700) > 0 else np.exp(brentq(slope, -700, 10, xtol=1e-14))

    return np.array([one(*pair) for pair in zip(x, g, strict=True)])


def iterates(problem, method, x0, count, **options):
    seen = []
    problem.solve(method, accelerate=False, x0=x0, max_iters=count, callback=seen.append, **options)
    return seen


def kinked():
    """F = x - 10, phi = 8|x|, x >= 0, whose solution is 2."""
    x = cp.Variable(1)
    return cvxvi.Problem(x - 10, 8 * cp.norm1(x), [x >= 0])


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
def test_first_eleven_iterates(solver):
    method = cvxvi.Extragradient(step=0.01, mu=MU)
    seen, x = iterates(problems.section4().problem(), method, np.ones(7), 11, solver=solver), np.ones(7)
    assert [iterate.k for iterate in seen] == list(range(12))
    for iterate in seen:
        np.testing.assert_allclose(iterate.x, x, atol=1e-8)
        x = prox(x, F(prox(x, F(x), 0.01)), 0.01)


@pytest.mark.parametrize("solver", [None, "SCS"])
def test_iterates_use_the_rows_as_written(solver):
    A, b, c = np.array([[2.0, 1], [-3, 0], [0, -1], [1, -4]]), np.array([6.0, 0, 1, 5]), 0.4
    K, q = np.array([[1.0, 2], [-2, 1]]), np.array([-4.0, -1])

    def reference(x, g):
        y, old = x.copy(), b - A @ x
        for _ in range(50):
            new = b - A @ y
            gradient = c * g - A.T @ (new - old + MU * old * np.log(new / old))
            y -= np.linalg.solve(A.T @ (A * (1 + MU * old / new)[:, None]), gradient)
        return y

    x = cp.Variable(2)
    problem = cvxvi.Problem(K @ x + q, constraints=[A @ x <= b])
    seen = iterates(problem, cvxvi.Extragradient(c), [1, 1], 4, solver=solver)
    for old, new in itertools.pairwise(seen):
        expected = reference(old.x, K @ reference(old.x, K @ old.x + q) + q)
        np.testing.assert_allclose(new.x, expected, atol=1e-8)


def test_lemma_2_6_along_a_run_with_the_step_of_theorem_2_7():
    case, L = problems.section4(), 1 + np.linalg.norm(M, 2)
    seen = iterates(case.problem(), cvxvi.Extragradient(lipschitz=L), np.ones(7), 200)
    c = seen[1].step
    assert 0 < MU < min((1 - c) / 3, (1 - c * L**2) / 5)
    for old, new in itertools.pairwise(seen):
        y = prox(old.x, F(old.x), c)
        drop = (1 - 3 * MU - c) * np.sum((new.x - y) ** 2) + (1 - 5 * MU - c * L**2) * np.sum(
            (old.x - y) ** 2
        )
        assert np.sum((new.x - case.answer) ** 2) <= np.sum((old.x - case.answer) ** 2) - drop / (1 + MU)


def search(x, c, F, phi, y):
    entropy = sum(
        a * (b * np.log(b / a) - b + a) if b else a * a for a, b in zip(x, y, strict=True) if a > 1e-200
    )
    margin = (np.sum((y - x) ** 2) / 2 + MU * entropy) / (2 * c)
    for lam in 0.5 ** np.arange(1, 40):
        z = x + lam * (y - x)
        if F(z) @ (y - z) + phi(y) - phi(z) + margin <= 0:
            return lam, z, margin


@pytest.mark.parametrize("solver", [None, "CLARABEL"])
@pytest.mark.parametrize("gamma", [1.0, 1.6])
def test_step_3_as_printed_and_lemma_3_4(gamma, solver):
    case, c = problems.section4(), 0.05
    method = cvxvi.LineSearch(step=c, gamma=lambda k: gamma, projection="paper")
    for old, new in itertools.pairwise(iterates(case.problem(), method, np.ones(7), 40, solver=solver)):
        y = prox(old.x, F(old.x), c)
        lam, z, _ = search(old.x, c, F, lambda x: 0, y)
        g = F(z)
        delta = gamma * lam * g @ (z - y) / ((1 - lam) * g @ g)
        np.testing.assert_allclose(new.x, np.maximum(old.x - delta * g, 0), atol=1e-8)
        drop = (2 - gamma) / gamma * delta**2 * g @ g
        assert np.sum((new.x - case.answer) ** 2) <= np.sum((old.x - case.answer) ** 2) - drop + 1e-12


def test_the_search_has_y_minus_z_and_shrinks_toward_x():
    x, c = np.ones(1), 3.0
    y = prox(x, x - 10 + 8, c)
    lam, z, margin = search(x, c, lambda x: x - 10, lambda x: 8 * abs(x[0]), y)
    half = (x + y) / 2
    assert (half - 10) * (y - x) + 8 * (y - half) + margin <= 0  # the printed test accepts a half,
    assert (half - 10) * (half - y) + 8 * (half - y) == pytest.approx(-0.736, abs=0.001)  # and steps away
    assert lam == 1 / 8
    for projection in ("paper", "cut"):  # in one dimension both land on z
        assert iterates(kinked(), cvxvi.LineSearch(c, projection=projection), x, 1)[1].x == pytest.approx(z)


def test_the_cut_is_the_projection_that_it_claims_to_be():
    c = 0.05
    for old, new in itertools.pairwise(
        iterates(problems.section4().problem(), cvxvi.LineSearch(c), np.ones(7), 8)
    ):
        _, z, _ = search(old.x, c, F, lambda x: 0, prox(old.x, F(old.x), c))
        u = cp.Variable(7, nonneg=True)
        cp.Problem(cp.Minimize(cp.sum_squares(u - old.x)), [F(z) @ (u - z) <= 0]).solve(cp.CLARABEL)
        np.testing.assert_allclose(new.x, u.value, atol=1e-5)


def test_the_printed_projection_crawls_where_the_cut_does_not():
    errors = {}
    for projection in ("paper", "cut"):
        case = problems.section4()
        iterates(case.problem(), cvxvi.LineSearch(0.05, projection=projection), np.ones(7), 200)
        errors[projection] = case.error()
    assert errors["cut"] < 1e-6 and errors["paper"] > 1e-3


@pytest.mark.parametrize("phi", [cp.norm1, cp.norm2, cp.max, lambda x: cp.sum_largest(x, 2)])
def test_the_printed_projection_uses_true_subgradients_at_kinks(phi):
    x, target = cp.Variable(3), np.array([3, 0.2, -2])
    cp.Problem(cp.Minimize(cp.sum_squares(x - target) / 2 + phi(x))).solve(cp.CLARABEL)
    answer = x.value
    seen = iterates(
        cvxvi.Problem(x - target, phi(x)), cvxvi.LineSearch(1.0, projection="paper"), np.zeros(3), 25
    )
    distances = [np.linalg.norm(iterate.x - answer) for iterate in seen]
    assert np.all(np.diff(distances) < 1e-5) and distances[-1] < 0.25 * distances[0]


@pytest.mark.parametrize("solver", [None, "CLARABEL", "SCS"])
@pytest.mark.parametrize("slack", [0, 1e-300, 1e-12, 1e-7, 1e-3])
def test_the_subproblem_on_and_near_the_boundary(slack, solver):
    x0 = np.array([slack, 1, slack, slack, 2, slack, slack])
    seen = iterates(problems.section4().problem(), cvxvi.Extragradient(0.01), x0, 1, solver=solver)
    np.testing.assert_allclose(seen[1].x, prox(x0, F(prox(x0, F(x0), 0.01)), 0.01), atol=1e-9)


def test_a_tiny_step_does_not_pass_for_convergence():
    result = problems.section4().problem().solve(cvxvi.Extragradient(1e-14), accelerate=False, max_iters=10)
    assert result.status == "user_limit" and result.residual > 0.1


def test_the_adaptive_step_beats_the_step_of_theorem_2_7():
    theorem, errors = cvxvi.Extragradient(lipschitz=1 + np.linalg.norm(M, 2)), []
    for method in (cvxvi.Extragradient(), theorem):
        case = problems.section4()
        iterates(case.problem(), method, np.ones(7), 150)
        errors.append(case.error())
    assert errors[0] < 1e-7 and errors[1] > 1e-2


def test_the_step_of_section_4_fails_at_n_50():
    result = problems.section4(50).problem().solve(cvxvi.Extragradient(0.01), accelerate=False, max_iters=15)
    assert result.status == "user_limit" and result.residual > 0.1


def test_a_scheduled_step():
    seen = iterates(kinked(), cvxvi.Extragradient(lambda k: 0.5 + 0.1 / (k + 1)), [1], 3)
    assert [iterate.step for iterate in seen[1:]] == pytest.approx([0.6, 0.55, 0.5 + 0.1 / 3])


def test_the_gap_function():
    case = problems.section4()
    problem, x = case.problem(), np.ones(7)
    problem.variables()[0].value = x
    y = prox(x, F(x), 1.0)
    expected = F(x) @ (y - x) + np.sum((y - x) ** 2) / 2 + MU * cp.sum(cp.kl_div(y, x)).value
    assert problem.gap() == pytest.approx(expected, rel=1e-10) and expected < -1
    for build in (problems.river, problems.cost_of_change, problems.fukushima, problems.maxquad):
        problem = build().problem()
        problem.solve()
        assert problem.gap() == pytest.approx(0, abs=1e-9)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate", "ignore:invalid value")  # of CVXPY's check
@pytest.mark.parametrize("phi", [workloads.PHIS["matrix_frac"], lambda x: cp.sum((x[:4] - x[4:8]) ** 1.5)])
def test_algorithm_3_1_hands_over_when_the_solution_is_on_the_boundary_of_the_domain_of_phi(phi):
    case = workloads.under(phi)
    result = case.problem.solve("linesearch", accelerate=False, tol=1e-5, max_iters=60)
    assert result.status == "optimal" and case.error() < 1e-3
    assert result.history[-1].kind == "extragradient"
