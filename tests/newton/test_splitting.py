"""Douglas-Rachford splitting, on models whose cones are too large for a gap program."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import workloads

import cvxvi
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.programs import Program
from cvxvi.newton import splitting


@pytest.fixture(autouse=True)
def without_clarabel(monkeypatch):
    monkeypatch.setattr(Program, "solve", lambda *args, **options: pytest.fail("Clarabel was called"))


@pytest.fixture
def row_lengths(monkeypatch):
    """For each factorisation, the most entries in a row of the Jacobian that it holds."""
    lengths = []
    factor = LinearSolver.factor

    def recording(self, K, *args, **options):
        lengths.append(K.J.row_counts.max())
        return factor(self, K, *args, **options)

    monkeypatch.setattr(LinearSolver, "factor", recording)
    return lengths


def solve(problem):
    result = problem.solve()
    assert (result.status, result.iterations) == ("optimal", 0)
    return result


def symmetric(order, seed=0):
    matrix = np.random.default_rng(seed).uniform(-1, 1, (order, order))
    return (matrix + matrix.T) / 2


def distance_from_solution(X, F):
    """The natural residual on the semidefinite cone."""
    values, vectors = np.linalg.eigh(X - F)
    return abs(X - vectors * np.maximum(values, 0) @ vectors.T).max()


@pytest.mark.parametrize(
    ("name", "size"),
    [("graphical_lasso", 16), ("correlation", 20), ("entropy_floors", 600)],
)
def test_a_workload_passes_its_own_check(name, size):
    model = getattr(workloads, name)(size)
    assert solve(model.problem).newton_steps < 20
    assert model.error() < 1e-8


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_units_do_not_matter(unit):
    G = symmetric(20)
    X = cp.Variable(G.shape, PSD=True)
    solve(cvxvi.Problem({X: (X - unit * G) / unit**2}))
    assert distance_from_solution(X.value / unit, X.value / unit - G) < 1e-9


@pytest.mark.parametrize("as_function", [False, True])
def test_a_nonlinear_map(as_function):
    G = 3 * symmetric(20)
    X = cp.Variable(G.shape, PSD=True)

    def F(V):
        return V + V**3 - G

    solve(cvxvi.Problem({X: F if as_function else F(X)}))
    assert distance_from_solution(X.value, F(X.value)) < 1e-8


def test_a_dense_skew_jacobian_is_factored_when_products_fail(row_lengths, monkeypatch):
    monkeypatch.setattr(splitting, "SETTINGS", replace(splitting.SETTINGS, many_entries=0, min_rounds=2))
    G = symmetric(20)
    W = np.triu(20 * symmetric(20, seed=1))
    W = W - W.T
    X = cp.Variable(G.shape, PSD=True)

    def F(V):
        return V + W @ V - V @ W - G

    solve(cvxvi.Problem({X: F(X)}))
    assert distance_from_solution(X.value, F(X.value)) < 1e-8
    assert row_lengths[0] == 1 < row_lengths[-1]


def test_a_well_conditioned_dense_jacobian_is_never_factored(row_lengths):
    model = workloads.correlation(40)
    solve(model.problem)
    assert model.error() < 1e-8 and max(row_lengths) == 1


def test_solving_again_starts_from_the_last_answer():
    G = cp.Parameter((30, 30), value=symmetric(30))
    X = cp.Variable(G.shape, symmetric=True)
    problem = cvxvi.Problem({X: X - G}, constraints=[X >> 0, cp.diag(X) == 1])
    first = solve(problem)
    assert solve(problem).newton_steps == 0
    G.value = 1.0001 * G.value
    assert solve(problem).newton_steps <= first.newton_steps


def test_an_empty_set_of_large_matrices_is_certified():
    X = cp.Variable((25, 25), symmetric=True)
    problem = cvxvi.Problem({X: X}, constraints=[X >> 0, cp.diag(X) == 1, X[0, 1] == 2])
    assert problem.solve().status == "infeasible"
