"""A change of Parameters compiles again only what they touch, and gives the arrays of a new model."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.model.declaration import Declaration
from cvxvi.model.lowering import Lowering
from cvxvi.model.model import Model


def test_only_the_nodes_above_a_changed_coefficient_are_lowered_again(monkeypatch):
    x = cp.Variable(3)
    weight = cp.Parameter(value=1.0)
    shift = cp.Parameter(3, value=np.ones(3))
    untouched = cp.exp(np.ones((3, 3)) @ x)
    model = Model(Declaration({x: untouched + weight * x + shift}, 0, [x <= shift]))
    for weight.value in (1.0, 2.0):
        model.instance()
    lowered = []
    lower = Lowering._lower
    monkeypatch.setattr(Lowering, "_lower", lambda self, node: lowered.append(node) or lower(self, node))
    shift.value = np.zeros(3)
    model.instance()
    assert not lowered
    weight.value = 3.0
    model.instance()
    assert len(lowered) == 2 and all(node.parameters() for node in lowered)


def test_any_sequence_of_changes_gives_the_values_of_cvxpy():
    rng = np.random.default_rng(0)
    x = cp.Variable(3)
    A, a, b, c = parameters = [cp.Parameter(shape) for shape in ((3, 3), (), 3, 3)]
    F = cp.exp(A @ x + b) + a * cp.square(x - c) + cp.multiply(b, x) + cp.sum(c) * cp.sum(x) + A @ c
    row = A[0] @ x + cp.sum(x) - a * c[0]
    model = Model(Declaration({x: F}, 0, [row <= 0]))
    for step in range(25):
        for parameter in parameters:
            if step == 0 or rng.random() < 0.3:
                parameter.value = rng.normal(size=parameter.shape)
        x.value = rng.normal(size=3)
        instance = model.instance()
        assert_allclose(instance.F(x.value), F.value)
        assert_allclose(instance.rows.G @ x.value - instance.rows.h, row.value)


def test_writing_to_an_array_that_a_parameter_no_longer_holds_changes_nothing():
    x = cp.Variable(2)
    old = np.array([1.0, 2.0])
    first = cp.Parameter(2, value=old)
    second = cp.Parameter(2, value=np.zeros(2))
    problem = cvxvi.Problem({x: x - (first + second)})
    problem.solve()
    first.value = old.copy()
    old[:] = 100.0
    second.value = np.ones(2)
    problem.solve()
    assert_allclose(x.value, [2, 3])
