import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi


def jacobian(F, at):
    return cvxvi.Problem(F)._model.instance().tape.jacobian(np.array(at, dtype=float)).dense()


@pytest.mark.parametrize("exponent", [np.array([2.0, 3]), [2, 3], 1 - cp.Parameter(2, value=[-1, -2])])
def test_an_exponent_for_each_entry(exponent):
    p = cp.Variable(2, nonneg=True)
    assert cvxvi.Problem({p: cvxvi.power(p, exponent) - np.array([4, 27])}).solve().status == "optimal"
    assert_allclose(p.value, [2, 3])


def test_a_variable_exponent_over_a_parameter_base():
    x, base = cp.Variable((2, 2)), cp.Parameter((2, 1))
    problem = cvxvi.Problem(cvxvi.power(base, x) - 16)
    for value, expected in (([[2], [4]], [[4, 4], [2, 2]]), ([[16], [2]], [[1, 1], [4, 4]])):
        base.value = np.array(value)
        problem.solve()
        assert_allclose(x.value, expected)


@pytest.mark.parametrize("a, b", [(2.0, 3.0), (0.5, -1.5), (3.0, 0.0), (3.0, 1.0)])
def test_exact_first_and_second_derivatives(a, b):
    x = cp.Variable(2, value=[a, b])
    gradient, log = cvxvi.grad(cvxvi.power(x[0], x[1]), x), np.log(a)
    assert_allclose(gradient.value, [b * a ** (b - 1), a**b * log])
    mixed = a ** (b - 1) * (1 + b * log)
    assert_allclose(jacobian(gradient, [a, b]), [[b * (b - 1) * a ** (b - 2), mixed], [mixed, a**b * log**2]])


def test_a_base_of_zero():
    x = cp.Variable(3, value=np.zeros(3))
    assert_allclose(cvxvi.grad(cp.sum(cvxvi.power(x, [0, 1, 2])), x).value, [0, 1, 0])
    assert_allclose(cvxvi.grad(cvxvi.power(x[0], x[1] + 2), x).value, 0)


def test_in_costs():
    x, y, share = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=0.5)
    costs = {x: cp.sum(x - cvxvi.power(x, [0.5, 0.25])), y: y - 4 * cvxvi.power(y, share)}
    game = cvxvi.nash(costs)
    game.solve()
    assert_allclose([*x.value, y.value], [0.25, 0.25 ** (4 / 3), 4], rtol=1e-6)
    assert len(game.constraints) == 1 and max(game.deviation_gains().values()) < 1e-9


def test_one_exponent_is_known_to_the_dcp_rules():
    x = cp.Variable()
    cvxvi.Problem(x - 4, cvxvi.power(x, 3)).solve()
    assert_allclose(x.value, 1)


def test_shapes_that_do_not_broadcast():
    with pytest.raises(cvxvi.ModelError, match="broadcast"):
        cvxvi.power(cp.Variable(2), [1, 2, 3])
