"""Each sparse factorisation against a dense solve, and each order against the fill that it is to avoid."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxvi import Problem, memory
from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.errors import TooLarge
from cvxvi.kkt import matching
from cvxvi.kkt.linear_solver import LinearSolver
from cvxvi.kkt.scaling import Scale
from cvxvi.kkt.system import ConstraintMatrix, Linearization
from cvxvi.linalg import factorisations, lu, ordering, sparse


def grid(m, dim, drift=0.0):
    line = sp.diags_array([-1 - drift, 2.1, -1 + drift], offsets=[-1, 0, 1], shape=(m, m))
    axes = (sp.kron(sp.kron(sp.eye_array(m**k), line), sp.eye_array(m ** (dim - 1 - k))) for k in range(dim))
    return sp.csr_array(sum(axes))


def saddle(J, rng):
    G = sp.random_array((J.shape[0] // 4, J.shape[0]), density=3 / J.shape[0], rng=rng)
    return sp.block_array([[J, G.T], [-G, None]], format="csr")


def fill(matrix, order):
    return lu.superlu_in_order(sp.csc_array(matrix[order][:, order]), 0.0).nnz


@pytest.mark.parametrize(
    "J, has_rows, kind",
    [
        (grid(300, 1, 0.5), False, factorisations.BandLU),
        (grid(18, 2), True, factorisations.LDL),
        (grid(18, 2, 0.5), True, type(None)),
    ],
    ids=["chain", "symmetric", "general"],
)
def test_each_factorisation_on_changing_free_sets(J, has_rows, kind):
    rng, solver, solved = np.random.default_rng(0), sparse.SparseSolver(), []
    source = Jacobian(saddle(J, rng) if has_rows else J)
    size = source.matrix.shape[0]
    for share in (1.0, 0.7, 0.1):
        unit, diagonal = rng.uniform(0.5, 2, size) * (rng.random(size) < share), rng.uniform(0.1, 1, size)
        solved.append((solver.factor(source, J.shape[0], unit, diagonal), unit, diagonal))
        assert isinstance(solver._special, kind)
    for solve, unit, diagonal in solved:  # a later factorisation leaves the earlier ones valid
        rhs, matrix = rng.normal(size=size), unit[:, None] * source.dense() * unit + np.diag(diagonal)
        np.testing.assert_allclose(solve(rhs), np.linalg.solve(matrix, rhs * (unit > 0)), atol=1e-10)


def test_a_matrix_that_stops_being_symmetric():
    solver, ones = sparse.SparseSolver(), np.ones(400)
    for drift in (0.0, 0.3):
        J = grid(20, 2, drift)
        np.testing.assert_allclose(J @ solver.factor(Jacobian(J), 400, ones, 0 * ones)(ones), ones)


def test_a_zero_pivot_in_a_symmetric_matrix():
    ones, hollow = np.ones(800), sp.csr_array(sp.block_array([[None, grid(20, 2)], [grid(20, 2), None]]))
    K = Linearization(Jacobian(hollow), ConstraintMatrix(sp.csr_array((0, 800))), np.zeros(0))
    solver = LinearSolver()
    for shift in (10.0, 0.0):
        found = solver.factor(K, shift * ones, ones > 0, Scale(ones, ones, K.blocks))(ones)
        np.testing.assert_allclose(hollow @ found + shift * found, ones)
    np.testing.assert_allclose(hollow @ sparse.SparseSolver().factor(K.J, 800, ones, 0 * ones)(ones), ones)


def test_a_solid_mesh_is_dissected_before_its_first_factorisation(monkeypatch):
    mesh, ones, fills = grid(16, 3, 0.5), np.ones(16**3), []
    by_degree = fill(mesh, ordering.minimum_degree(ordering.graph_of(mesh)))
    splu = lu.splu
    monkeypatch.setattr(lu, "splu", lambda *a, **k: fills.append(found := splu(*a, **k)) or found)
    sparse.SparseSolver().factor(Jacobian(mesh), len(ones), ones, 0 * ones)
    assert fills[0].nnz < 0.8 * by_degree


def test_dissection_beats_minimum_degree_on_a_mesh_and_gives_up_elsewhere():
    mesh = grid(16, 3)
    graph = ordering.graph_of(mesh)
    order = ordering.nested_dissection(graph, np.inf)
    assert sorted(order) == list(range(16**3))
    assert fill(mesh, order) < 0.8 * fill(mesh, ordering.minimum_degree(graph))
    parents = np.random.default_rng(0).integers(np.arange(1, 4000)) // 50
    tree = sp.csr_array((np.ones(3999), (np.arange(1, 4000), parents)), shape=(4000, 4000))
    assert ordering.nested_dissection(ordering.graph_of(tree), max_fill=4000) is None


def test_dense_rows_go_last_and_are_no_early_pivots(monkeypatch):
    n, rng, fills = 3000, np.random.default_rng(0), []
    border = sp.csr_array(rng.uniform(50, 100, (2, n)))
    matrix = sp.block_array(
        [[sp.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)), border.T], [-border, None]],
        format="csr",
    )
    assert set(ordering.minimum_degree(ordering.graph_of(matrix))[-2:]) == {n, n + 1}
    splu = lu.splu
    monkeypatch.setattr(lu, "splu", lambda *a, **k: fills.append(found := splu(*a, **k)) or found)
    ones = np.ones(n + 2)
    found = sparse.factor_with_pivoting(Jacobian(matrix), ones, 1e-3 * ones)(ones)
    np.testing.assert_allclose(matrix @ found + 1e-3 * found, ones, atol=1e-6)
    assert fills[0].nnz < 3 * matrix.nnz


def test_factors_that_fill_in_give_way_to_dense_ones(monkeypatch):
    rng, ones, calls = np.random.default_rng(0), np.ones(400), []
    J = sp.csr_array(sp.random_array((400, 400), density=0.03, rng=rng) + 9 * sp.eye_array(400))
    K, solver = (
        Linearization(Jacobian(J), ConstraintMatrix(sp.csr_array((0, 400))), np.zeros(0)),
        LinearSolver(),
    )
    splu = lu.splu
    monkeypatch.setattr(lu, "splu", lambda *a, **k: calls.append(a) or splu(*a, **k))
    for _ in range(3):
        found = solver.factor(K, ones, ones > 0, Scale(ones, ones, K.blocks))(ones)
        np.testing.assert_allclose(J @ found + found, ones)
    assert len(calls) == 1


def test_dense_arrays_that_cannot_fit_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    ones = np.ones(4000)
    total = Jacobian(sp.eye_array(4000, format="csr"), [(sp.csr_array(ones[:, None]), sp.csr_array([ones]))])
    with pytest.raises(TooLarge, match="dense Jacobian of 4000 by 4000 needs about 384 MB"):
        total.dense()
    full = Jacobian(np.broadcast_to(1.0, (4000, 4000)))
    K = Linearization(full, ConstraintMatrix(np.zeros((0, 4000))), np.zeros(0))
    with pytest.raises(TooLarge, match="Newton system of order 4000 .* accelerate=False"):
        LinearSolver().factor(K, ones, ones > 0, Scale(ones, ones, K.blocks))


def test_a_solve_goes_on_when_the_sparse_factors_do_not_fit(monkeypatch):
    def out_of_memory(*args, **kwargs):
        raise MemoryError("std::bad_alloc")

    monkeypatch.setattr(factorisations.qdldl, "Solver", out_of_memory)
    A = grid(18, 2) + 9 * sp.eye_array(18**2)
    x = cp.Variable(18**2, nonneg=True)
    result = Problem({x: A @ x - 1}).solve()
    assert result.status == "optimal" and result.iterations > 0
    np.testing.assert_allclose(A @ x.value, 1, atol=1e-6)


def test_the_rows_of_a_shuffled_mesh_are_matched_to_their_largest_entries():
    mesh = grid(15, 2)
    order = np.random.default_rng(0).permutation(15**2)
    K = Linearization(Jacobian(mesh[order]), ConstraintMatrix(sp.csr_array((0, 15**2))), np.zeros(0))
    assert np.mean(order[matching.row_order(K)] == np.arange(15**2)) > 0.8
