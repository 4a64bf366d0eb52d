import numpy as np
import scipy.sparse as sp

from cvxvi.autodiff.jacobian import Jacobian
from cvxvi.linalg.block_diagonal import BlockLU
from cvxvi.linalg.sparse import SparseSolver


def test_scattered_blocks_are_factored_on_their_free_coordinates():
    rng = np.random.default_rng(0)
    blocks = sp.block_diag([rng.normal(size=(size, size)) for size in (60, 1, 50, 45)]).toarray()
    np.fill_diagonal(blocks, 0.0)  # So rows must be exchanged.
    order = rng.permutation(len(blocks))
    matrix = blocks[order][:, order]
    diagonal = np.where(order == 60, 2.0, 0.0)
    rhs, solver, jacobian = rng.normal(size=len(order)), SparseSolver(), Jacobian(sp.csr_array(matrix))
    masks = [np.ones(len(order), dtype=bool), (order < 30) | (order > 110)]
    solves = [solver.factor(jacobian, len(order), mask * 1.0, diagonal) for mask in masks]
    assert isinstance(solver._special, BlockLU)
    for mask, solve in zip(masks, solves, strict=True):
        expected = np.zeros(len(order))
        expected[mask] = np.linalg.solve((matrix + np.diag(diagonal))[mask][:, mask], rhs[mask])
        np.testing.assert_allclose(solve(rhs), expected, atol=1e-9)
