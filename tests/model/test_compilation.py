"""The compiled model is the user's, and an answer to any other is an error."""

import dataclasses

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from numpy.testing import assert_allclose

import cvxvi
from cvxvi.adapter.rewriting import copy_node
from cvxvi.model import cone_form
from cvxvi.model.atom_table import ATOMS
from cvxvi.model.cone_form import Cloner


def solve(problem, **options):
    return problem.solve(max_iters=20, **options).status


@pytest.mark.parametrize("p", [1, "inf"])
def test_row_norms_with_keepdims(p):
    A, X = np.array([[0.5, 0.5], [3.0, 1.0]]), cp.Variable((2, 2))
    C = cp.norm(X, p, axis=1, keepdims=True) <= np.array([[1.0], [5.0]])
    assert solve(cvxvi.Problem({X: X - A}, constraints=C)) == "optimal"
    assert_allclose(X.value, A, atol=1e-6)


def test_an_exponent_near_one():
    x = cp.Variable(nonneg=True)
    assert solve(cvxvi.Problem({x: x - 300}, constraints=[x**1.0004 <= 5])) == "optimal"
    assert_allclose(x.value, 5, rtol=1e-2)


def test_a_sixth_power_keeps_its_domain():
    x = cp.Variable()
    assert solve(cvxvi.Problem({x: x + 2}, constraints=[x**6 <= 1])) == "optimal"
    assert_allclose(x.value, 0, atol=1e-6)


@pytest.mark.parametrize("axis", [1, 2])
def test_norms_along_an_axis_of_three(axis):
    A, X = np.arange(8.0).reshape(2, 2, 2), cp.Variable((2, 2, 2))
    solve(cvxvi.Problem({X: X - A}, constraints=cp.norm(X, 2, axis=axis) <= 1))
    assert_allclose(X.value, A / np.maximum(np.linalg.norm(A, axis=axis, keepdims=True), 1), atol=1e-6)


def test_a_parameter_as_a_cones_exponent():
    x, alpha = cp.Variable(3), cp.Parameter(value=0.3)
    problem = cvxvi.Problem(
        {x: x - np.array([1, 4, 9.0])}, constraints=[cp.PowCone3D(x[0], x[1], x[2], alpha)]
    )
    solve(problem)
    alpha.value = 0.8
    assert solve(problem) == "optimal"
    assert_allclose(x.value, [4.554672, 4.836828, 4.609754], atol=1e-4)


def test_a_scalar_over_an_array_of_one():
    x = cp.Variable()
    solve(cvxvi.Problem({x: x / np.array([2.0]) - 1}))
    assert_allclose(x.value, 2)


def test_the_perspective_of_an_affine_function():
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    solve(cvxvi.Problem({x: 0, s: 0}, cp.perspective(x - 1, s), [x >= 3, s <= 1]))
    assert_allclose([x.value, s.value], [3, 1], atol=1e-6)


def test_partial_optimize_with_a_parameter():
    x, y, level = cp.Variable(), cp.Variable(), cp.Parameter(value=3.0)
    inner = partial_optimize(cp.Problem(cp.Minimize(y), [x + y >= level, y >= 4]), [y], [x])
    solve(cvxvi.Problem({x: 0}, x + inner, [x >= 5]))
    assert_allclose(x.value, 5, atol=1e-6)


def test_parameters_in_other_hidden_places():
    x, y, shift = cp.Variable(3), cp.Variable(3), cp.Parameter(3, value=np.zeros(3))
    problem = cvxvi.Problem({x: x}, 9 * cp.suppfunc(y, [cp.norm(y) <= 1])(x - shift))
    solve(problem)
    shift.value = np.ones(3)
    solve(problem)
    assert_allclose(x.value, 1, atol=1e-6)
    alpha = cp.Parameter(2, value=[0.3, 0.7])
    problem = cvxvi.Problem({x: x - np.array([1, 4, 9.0])}, constraints=[cp.PowConeND(x[:2], x[2], alpha)])
    solve(problem)
    alpha.value = np.array([0.8, 0.2])
    solve(problem)
    assert_allclose(x.value, [4.554672, 4.836828, 4.609754], atol=1e-4)


def test_a_copy_of_another_shape_is_refused(monkeypatch):
    x = cp.Variable(3)
    monkeypatch.setattr(cp.exp, "copy", lambda self, args: cp.exp(args[0][0]))
    with pytest.raises(cvxvi.ModelError, match=r"exp.*shape \(\) and not \(3,\)"):
        copy_node(cp.exp(x), [x])


CURVED = {
    "norm": lambda x: cp.norm(x) <= 1,
    "log": lambda x: cp.log(2 - x) >= 0,
    "SOC": lambda x: cp.SOC(1, x),
    "ExpCone": lambda x: cp.ExpCone(x[0], 1, 5 - x[1]),
    "PowCone3D": lambda x: cp.PowCone3D(5 - x[0], 1, x[1], 0.3),
    "PowConeND": lambda x: cp.PowConeND(cp.hstack([5 - x[0], 1]), x[1], np.array([0.3, 0.7])),
    "PSD": lambda x: cp.bmat([[1, x[0]], [x[0], 4 - x[1]]]) >> 0,
}


@pytest.mark.parametrize("unit", [1e-3, 1e3])
@pytest.mark.parametrize("name", CURVED)
def test_a_fault_in_a_cone_is_an_error(name, unit, monkeypatch):
    x = cp.Variable(2, name="x")
    model = {x: x / unit - 4}, 0, [CURVED[name](x / unit)]
    assert solve(cvxvi.Problem(*model), warm_start=False) == "optimal"
    before, right = x.value.copy(), Cloner._variable
    monkeypatch.setattr(Cloner, "_variable", lambda self, block: 0.99 * right(self, block))
    problem = cvxvi.Problem(*model)
    with pytest.raises(cvxvi.SolverError, match="constraint .* is broken") as caught:
        solve(problem, warm_start=False)
    assert np.array_equal(x.value, before) and problem.status == caught.value.result.status == "solver_error"


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("relation", [lambda e: e <= 0, lambda e: e == 0, lambda e: cp.NonNeg(-e), cp.Zero])
def test_a_fault_in_a_row_is_an_error(relation, unit, monkeypatch):
    x, bystander, right = cp.Variable(2), cp.Variable(), ATOMS["Sum"]
    wrong = dataclasses.replace(right, value=lambda lowering, atom: 0.999 * right.value(lowering, atom))
    monkeypatch.setitem(ATOMS, "Sum", wrong)
    with pytest.raises(cvxvi.SolverError, match="is broken"):
        solve(
            cvxvi.Problem(
                {x: x / unit - 4, bystander: bystander - 1e9 * unit}, constraints=[relation(cp.sum(x) - unit)]
            )
        )


def test_a_lost_domain_is_an_error(monkeypatch):
    x, right = cp.Variable(2), cone_form.rebuild
    monkeypatch.setattr(cone_form, "rebuild", lambda node, parts: (right(node, parts)[0], []))
    with pytest.raises(cvxvi.SolverError, match="is broken"):
        solve(cvxvi.Problem(x + 2, constraints=[x**6 <= 1]))
    variable = Cloner._variable
    monkeypatch.setattr(Cloner, "_variable", lambda self, block: -variable(self, block))
    with pytest.raises(cvxvi.SolverError, match="phi .* not finite"):
        solve(cvxvi.Problem(x, -cp.geo_mean(x)))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x[0] + x[1] == 0.1 + 0.2 - 0.3, x[0] - 3 * x[1] == 0],
        lambda x: [cp.norm(x) <= 0.5 * x[0] + 1e-30],
        lambda x: [cp.quad_over_lin(x[0], x[1]) <= -x[1] + x[0] / 2],
        lambda x: [cp.sqrt(x[0]) >= x[1], cp.geo_mean(x) >= 0],
        lambda x: [cp.bmat([[x[0], x[1]], [x[1], x[0]]]) >> 0, 0 * x[0] <= -1e-17],
    ],
)
def test_a_right_answer_whose_terms_all_vanish_passes(constraints):
    x = cp.Variable(2)
    assert solve(cvxvi.Problem(x + np.array([3, 1]), constraints=constraints(x))) == "optimal"
    assert_allclose(x.value, 0, atol=1e-6)


def test_every_condition_has_a_name():
    x = cp.Variable(3, name="x")
    C = [x[:2] + x[1:] <= 1, cp.norm(x) <= 2, cp.ExpCone(*x)]
    instance = cvxvi.Problem(x, cp.abs(x[0] - x[1]) + cp.max(x), C)._model.instance()
    names = [instance.condition_name(index) for index in range(len(instance.system.lower))]
    assert names[:3] == ["x[0]", "x[1]", "x[2]"] and instance.players is None
    assert set(names[3:]) == {f"{C[0]} (at [0])", f"{C[0]} (at [1])", str(C[1]), str(C[2]), "phi"}
    assert names.count(str(C[2])) == 3 and names.count(str(C[1])) == 6


def test_a_game_knows_its_players():
    x, y, z = cp.Variable(2), cp.Variable(), cp.Variable()
    game = cvxvi.nash({(x, z): cp.sum_squares(x) + z**2, y: y**2})
    assert [list(own) for own in game._model.instance().players] == [[0, 1, 2], [3]]


def test_a_comparison_as_an_entry_of_F():
    p = cp.Variable(2)
    for F in ({p: 2 * p >= 6 - p}, {p: [p[0], p[1] == 1]}, 2 * p >= 6):
        with pytest.raises(cvxvi.ModelError, match="subtract"):
            cvxvi.Problem(F)


@pytest.mark.filterwarnings("ignore")
def test_pandas_on_the_left():
    x, data = cp.Variable(2), pd.Series([1.0, 2.0])
    for entry in (data * x - 3, data - x, data / x, data * x[0]):
        with pytest.raises(cvxvi.ModelError, match="pandas"):
            cvxvi.Problem({x: entry})
    total = data.to_numpy() @ x
    solve(cvxvi.Problem({x: pd.Series([total + x[0] - 4, total + x[1] - 4])}))
    assert_allclose(x.value, 1)


def test_a_slack_bound_has_no_dual_from_the_residual():
    x = cp.Variable()
    bound = x <= 5
    assert cvxvi.Problem(x - 1, constraints=[bound]).solve(x0=0, accelerate=False).status == "optimal"
    assert x.value < 1 and bound.dual_value == 0
