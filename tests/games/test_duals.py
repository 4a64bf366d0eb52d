"""A constraint's dual inside F, a cost or another constraint, where it is taken as given."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import given


def test_F_reads_a_dual():
    v, w, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable()
    need = cp.sqrt(v + 1) + 2 * w >= 2
    problem = cvxvi.Problem({v: 1, w: 1, y: y - 4 * need.dual_variables[0] + 1}, constraints=[need])
    assert problem.solve().status == "optimal"
    assert_allclose([v.value, w.value, y.value, need.dual_value], [0, 0.5, 1, 0.5], atol=1e-8)
    assert problem.variables() == [v, w, y]


CONSTRAINTS = {
    "rows": lambda X: X[0] + X[1] <= 1,
    "a bound": lambda X: X[0, 0] <= 1,
    "equality": lambda X: X[:, 0] == X[:, 1] / 3,
    "nonneg": lambda X: cp.NonNeg(1 - X),
    "smooth": lambda X: cp.sum_squares(X) <= 2,
    "kinked": lambda X: cp.norm1(X) <= 2,
    "second order": lambda X: cp.SOC(X[0, 0] / 2, X[1]),
    "semidefinite": lambda X: X + X.T << np.eye(2),
    "exponential": lambda X: cp.ExpCone(X[0, 0], X[0, 1], X[1, 1]),
    "power": lambda X: cp.PowCone3D(X[0, 0], X[0, 1] / 4, X[1, 1], 0.3),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_dual_that_F_reads_is_the_one_that_cvxpy_gives(name):
    X, target = cp.Variable((2, 2)), np.array([[2.0, 3], [1, 4]])
    ours, theirs = CONSTRAINTS[name](X), CONSTRAINTS[name](X)
    readers = [cp.Variable(dual.shape) for dual in ours.dual_variables]
    F = {reader: reader - dual for reader, dual in zip(readers, ours.dual_variables, strict=True)}
    assert cvxvi.Problem({X: X - target, **F}, constraints=[ours]).solve().status == "optimal"
    answer = X.value
    cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2), [theirs]).solve(cp.SCS, eps=1e-10)
    assert_allclose(answer, X.value, atol=1e-6)
    for reader, own, expected in zip(readers, ours.dual_variables, theirs.dual_variables, strict=True):
        assert np.abs(expected.value).max() > 0.01
        assert_allclose(np.ravel(reader.value), np.ravel(expected.value), atol=1e-5)
        assert_allclose(np.ravel(own.value), np.ravel(expected.value), atol=1e-5)


def test_a_cost_takes_a_dual_as_given():
    """Half of the permits' price is refunded, so the price doubles and the outputs stay."""
    q, cap = cp.Variable(2, nonneg=True), cp.Parameter(value=4.0)
    limit = cp.sum(q) <= cap
    refund = limit.dual_variables[0] / 2
    game = cvxvi.nash({q[i]: cp.Maximize((12 - cp.sum(q) + refund) * q[i]) for i in range(2)}, [limit])
    result = game.solve()
    assert_allclose([*q.value, limit.dual_value, result[limit]], [2, 2, 12, 12])
    assert_allclose([game.jacobian(limit, cap), game.jacobian(refund, cap)], [-3, -1.5])
    assert not any(game.deviation_gains().values())


def test_an_inequalitys_dual_may_weigh_a_kink():
    x, y = cp.Variable(), cp.Variable()
    limit = y <= 1
    cvxvi.nash({x: (x - 3) ** 2 + limit.dual_variables[0] * cp.abs(x), y: (y - 2) ** 2}, [limit]).solve()
    assert_allclose([x.value, y.value], [2, 1])


def test_a_constraint_reads_a_dual():
    x, y = cp.Variable(), cp.Variable()
    limit = y <= 1
    budget = given(limit.dual_variables[0]) * x <= 3
    cvxvi.nash({x: (x - 3) ** 2, y: (y - 2) ** 2}, [budget, limit]).solve()
    assert_allclose([x.value, budget.dual_value], [1.5, 1.5])


def test_conflicting_constraints_are_infeasible_though_a_dual_is_read():
    x, y = cp.Variable(), cp.Variable()
    limit = x + y <= 1
    problem = cvxvi.Problem({x: x, y: y + limit.dual_variables[0]}, constraints=[limit, x >= 1, y >= 1])
    assert problem.solve().status == "infeasible"


@pytest.mark.parametrize("build", [cvxvi.Problem, cvxvi.nash])
def test_the_dual_of_a_constraint_that_is_not_listed_is_refused(build):
    x = cp.Variable()
    with pytest.raises(cvxvi.ModelError, match="list that constraint"):
        build({x: x**2 + (x <= 1).dual_variables[0] * x})
