"""LU, refinement, Ruiz's scaling, components and negative curvature, each against NumPy or a known answer."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.linalg.curvature import negative_curvature_direction
from cvxvi.linalg.equilibration import largest_entries, ruiz
from cvxvi.linalg.graphs import components
from cvxvi.linalg.iterative import refine
from cvxvi.linalg.lu import lu


def tridiagonal(n):
    return sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def with_low_rank(n):
    U, V = np.random.default_rng(0).uniform(size=(2, n, 2))
    return Jacobian(tridiagonal(n), [(sp.csr_array(U), sp.csr_array(V.T))])


@pytest.mark.parametrize("form", [lambda J: J, Jacobian.dense, lambda J: sp.csr_array(J.dense())])
@pytest.mark.parametrize("pivoting", ["stable", "light"])
@pytest.mark.parametrize("n", [5, 150])  # at 150 the factors are dense rows, which are weighted
def test_lu_solves_with_the_matrix_and_its_transpose(form, pivoting, n):
    J = with_low_rank(n)
    factors = lu(form(J), pivoting)
    for rhs in (np.cos(np.arange(n)), np.cos(np.arange(3 * n)).reshape(n, 3)):
        np.testing.assert_allclose(J.dense() @ factors.solve(rhs), rhs, atol=1e-9)
        np.testing.assert_allclose(J.dense().T @ factors.solve(rhs, transposed=True), rhs, atol=1e-9)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("pivoting", ["stable", "light"])
def test_lu_of_a_singular_matrix_has_a_zero_pivot_and_no_finite_solve(form, pivoting):
    factors = lu(form(np.ones((2, 2))), pivoting)
    assert not factors.pivots().all() and not np.isfinite(factors.solve(np.array([1.0, 2.0]))).any()


def test_a_jacobians_operations_agree_with_its_dense_form():
    J = with_low_rank(6)
    rows, cols = np.random.default_rng(1).uniform(1, 2, (2, 6))
    dense = tridiagonal(6).toarray() + (J.factors[0][0] @ J.factors[0][1]).toarray()
    np.testing.assert_allclose(J.T @ np.eye(6), dense.T)
    np.testing.assert_allclose((J + J).scaled(rows, cols).dense(), 2 * rows[:, None] * dense * cols)
    np.testing.assert_allclose(J.diagonal(), dense.diagonal())
    np.testing.assert_allclose(abs(J).dense(), dense - 2 * np.minimum(tridiagonal(6).toarray(), 0))


def test_refinement_judges_each_column_by_itself():
    """The second column is outside the range of A, so a correction would only make its solution larger."""
    A = np.diag([1.0, 0.0])
    inverse = np.linalg.inv(A + 1e-3 * np.eye(2))
    solution, residual = refine(A.__matmul__, inverse.__matmul__, np.diag([1e-20, 1.0]))
    np.testing.assert_allclose(solution, np.diag([1e-20, 1e3]), rtol=1e-11)
    assert residual == pytest.approx(1.0)


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_ruiz_balances_every_row_and_column_that_is_not_empty(form):
    rng = np.random.default_rng(0)
    matrix = 10 ** rng.uniform(-8, 8, (4, 1)) * rng.normal(size=(4, 6)) * 10 ** rng.uniform(-8, 8, 6)
    matrix[0] = 0.0
    rows, cols = ruiz(form(matrix))
    row_maxima, column_maxima = largest_entries(rows[:, None] * matrix * cols)
    assert rows[0] == 1 and np.all(abs(np.log2([*row_maxima[1:], *column_maxima])) <= 1)


@pytest.mark.parametrize("size", [3, 48, 300])
def test_components_are_numbered_in_order_of_appearance(size):
    tails = np.arange(size - 3)
    labels = components(size, [(tails[::2] + 3, tails[::2]), (tails[1::2], tails[1::2] + 3)])
    np.testing.assert_array_equal(labels, np.arange(size) % 3)


@pytest.mark.parametrize("n", [10, 300])
@pytest.mark.parametrize("units", [1e-12, 1.0])
def test_negative_curvature_is_found_unless_an_equality_excludes_it(n, units):
    diagonal = np.linspace(1, 2, n)
    diagonal[3] = -1.0
    skew = sp.diags_array([-5.0, 5.0], offsets=[-1, 1], shape=(n, n))
    J = Jacobian(sp.csr_array(units * (sp.diags_array(diagonal) + skew)))
    total = np.ones((2, n))  # the same equality twice
    direction = negative_curvature_direction(J, np.ones(n), total, 50)
    assert direction @ (J @ direction) < 0 and abs(direction.sum()) < 1e-9
    assert negative_curvature_direction(J, np.ones(n), np.eye(n)[[3]], 50) is None
