"""Data as people have it, and models that must be refused."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import cvxvi
from cvxvi import ModelError, Problem


def solved(problem, **options):
    assert problem.solve(**options).status == "optimal"
    return problem.variables()[0].value


@pytest.mark.parametrize(
    "form",
    [
        lambda x: {x: x - [1, 2]},
        lambda x: x - np.array([1, 2]),
        lambda x: [x[0] - 1, x[1] - 2],
        lambda x: {x: (x[i] - i - 1 for i in range(2))},
        lambda x: {x: np.array([x[0] - 1, x[1] - 2], dtype=object)},
        lambda x: {x: sp.eye_array(2, dtype=int) @ x - pd.Series([1, 2]).to_numpy()},
        lambda x: {x: sp.csr_matrix(np.eye(2)) @ x - pd.Series([1, 2])},
        lambda x: {x: lambda v: v - [1, 2]},
        lambda x: lambda v: [v[0] - 1, v[1] - 2],
        lambda x: cvxvi.function(lambda v: v**3, x, lambda v: sp.diags_array(3 * v**2)) - [1, 8],
        lambda x: cvxvi.function(np.sum, x, shape=()) + x - [4, 5],
        lambda x: x + cp.sum_largest(x, 1) * np.array([0, 1]) - [1, 4],
    ],
)
def test_ways_to_write_F(form):
    x = cp.Variable(2)
    np.testing.assert_allclose(solved(Problem(form(x), constraints=x >= 0)), [1, 2], atol=1e-8)


@pytest.mark.parametrize("cost", [[1, -1], np.array([1, -1]), pd.Series([1.0, -1.0]), (1, cp.Constant(-1))])
def test_a_constant_F(cost):
    x = cp.Variable(2, bounds=[0, 1])
    np.testing.assert_allclose(solved(Problem({x: cost})), [0, 1], atol=1e-12)


@pytest.mark.parametrize("form", [np.array, list, pd.DataFrame, sp.csr_array])
def test_a_matrix_is_read_by_rows(form):
    X = cp.Variable((2, 3), bounds=[0, 1])
    np.testing.assert_allclose(
        solved(Problem({X: form([[1, -1, -1], [1, 1, -1]])})), [[0, 1, 1], [0, 0, 1]], atol=1e-12
    )


def test_a_function_of_a_matrix_keeps_its_shape_and_column_order():
    X, B, W = cp.Variable((2, 3)), np.arange(6.0).reshape(2, 3), np.arange(1.0, 7).reshape(2, 3)
    F = cvxvi.function(lambda V: W * (V - B), X, jac=lambda V: np.diag(W.ravel(order="F")))
    seen = []
    result = Problem(F).solve(callback=seen.append)
    np.testing.assert_allclose(X.value, B, atol=1e-12)
    np.testing.assert_allclose(seen[-1].x, B.ravel(order="F"), atol=1e-12)
    assert result.newton_steps <= 2


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x <= 1,
        lambda x: (x[i] <= 1 for i in range(2)),
        lambda x: [[x[0] <= 1], (x[1] <= 1, True)],
        lambda x: {"capacity": x <= 1},
        lambda x: [x <= np.array([1, np.inf]), x[1] <= 1, x >= -np.inf, cp.sum(x) <= 1e20, x >= -1e30],
    ],
)
@pytest.mark.parametrize("options", [{}, {"accelerate": False, "solver": "CLARABEL"}], ids=str)
def test_ways_to_write_constraints(form, options):
    x = cp.Variable(2)
    np.testing.assert_allclose(solved(Problem(x - 2, constraints=form(x)), **options), [1, 1], atol=1e-7)


def test_variables_with_one_name_and_scalar_shapes():
    a, b, c = cp.Variable(name="x"), cp.Variable(1, name="x"), cp.Variable((1, 1), name="x")
    result = Problem({a: a - 1, b: b - 2, c: c - 3}).solve()
    assert [np.shape(result[v]) for v in (a, b, c)] == [(), (1,), (1, 1)]
    assert [result[v].item() for v in (a, b, c)] == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("options", [{}, {"accelerate": False}, {"solver": "SCS"}], ids=str)
@pytest.mark.parametrize(
    ("build", "answers"),
    [
        (lambda x, p: Problem(p * x - 1), (1, 0.1)),
        (lambda x, p: Problem(x - p**2), (1, 100)),
        (lambda x, p: Problem(cvxvi.arctan(x - p)), (1, 10)),
        (lambda x, p: Problem(x - 20, p * cp.abs(x)), (19, 10)),
        (lambda x, p: Problem(x - 20, 50 * cp.abs(x - p)), (1, 10)),
        (lambda x, p: Problem(x - 21, p * cp.square(x)), (7, 1)),
        (lambda x, p: Problem(x - 30, cp.huber(x, p)), (28, 10)),
        (lambda x, p: Problem(x - 20, p * cp.norm(cp.hstack([x, 0]))), (19, 10)),
        (lambda x, p: Problem(x - 20, constraints=[x <= p]), (1, 10)),
        (lambda x, p: Problem(x - 20, constraints=[p * x <= 1]), (1, 0.1)),
        (lambda x, p: Problem(x - 20, constraints=[(p - 1) * x <= 9]), (20, 1)),
        (lambda x, p: Problem(x - 20, constraints=[x == p]), (1, 10)),
        (lambda x, p: Problem(x - 20, constraints=[cp.square(x) <= p * p]), (1, 10)),
        (lambda x, p: Problem(cp.Variable(bounds=[0, p]) - 20), (1, 10)),
    ],
)
def test_no_parameter_goes_stale(build, answers, options):
    p = cp.Parameter(nonneg=True)
    problem = build(cp.Variable(), p)
    for value, answer in zip((1, 10, 1), (*answers, answers[0]), strict=True):
        p.value = value
        assert solved(problem, **options) == pytest.approx(answer, rel=1e-6)


def test_a_parameter_changed_in_place_and_a_function_that_changed():
    x, p, outside = cp.Variable(2), cp.Parameter(2, value=np.ones(2)), [0.0]
    problem = Problem(cvxvi.function(lambda v: v - outside[0], x) - p)
    solved(problem)
    p.value[0] = 5
    np.testing.assert_allclose(solved(problem), [5, 1])
    outside[0] = 1.0
    np.testing.assert_allclose(solved(problem), [6, 2])


x, y = cp.Variable(2, name="x"), cp.Variable(2, name="y")


@pytest.mark.parametrize(
    ("build", "culprit"),
    [
        (lambda: Problem(cp.Variable(name="k", integer=True) + 1), "k is integer"),
        (lambda: Problem(cp.Variable(2, name="k", integer=[(0,)]) + 1), "k is integer"),
        (lambda: Problem(x, constraints=[x <= cp.Variable(name="b", boolean=True)]), "b is boolean"),
        (lambda: Problem(cp.Variable(name="c", complex=True) + 1), "c is complex"),
        (lambda: Problem(x + 1j), "complex"),
        (lambda: Problem(x, -cp.norm1(x)), r"norm1\(x\).*not convex"),
        (lambda: Problem(x, cp.sum(cvxvi.arctan(x))), "arctan.*not convex"),
        (lambda: Problem(x, cp.abs(x)), r"scalar.*abs\(x\)"),
        (lambda: Problem(x, [x >= 0]), "phi"),
        (lambda: Problem(x, cp.Minimize(cp.sum(x))), "phi"),
        (lambda: Problem(x, constraints=[cp.norm1(x) >= 1]), r"norm1\(x\).*not convex"),
        (lambda: Problem(x, constraints=[cp.square(x) == 1]), "not convex"),
        (lambda: Problem(x, constraints=[cp.FiniteSet(x, [0, 1])]), "not convex"),
        (lambda: Problem(x, constraints=[x + 1]), "not a CVXPY constraint"),
        (lambda: Problem({x: cp.hstack([x, x])}), r"shape \(4,\)"),
        (lambda: Problem({x: cp.sum(x)}), r"shape \(\)"),
        (lambda: Problem({x: x + y}), "reads the variable y"),
        (lambda: Problem(x + y), "exactly one variable"),
        (lambda: Problem({x[0]: 1}), "keys of F"),
        (lambda: Problem({}), "empty"),
        (lambda: Problem({x: "x"}), r"F\[x\]"),
        (lambda: Problem(x + np.array([1, np.nan])), "NaN"),
        (lambda: Problem(x + np.array([1, np.inf])), "infinity"),
        (lambda: Problem(x, constraints=[x <= (c := cp.Constant([np.inf, 1])), x**2 <= c]), "infinity"),
        (lambda: Problem(sp.csr_array([[np.nan, 0], [0, 1]]) @ x), "NaN"),
        (lambda: Problem(x, cp.norm1(x - np.nan)), "NaN"),
        (lambda: Problem(x, constraints=[x <= np.nan]), "NaN"),
        (lambda: Problem(x, constraints=[np.array([np.inf, 1]) @ x <= 1]).solve(), "not finite"),
        (lambda: Problem(x / cp.Parameter(name="p", value=0.0)).solve(), "not finite"),
        (lambda: Problem(x + cp.Parameter(name="tax")).solve(), "tax has no value"),
        (lambda: Problem(x, constraints=[x <= cp.Parameter(name="cap")]).solve(), "cap has no value"),
        (lambda: Problem(cvxvi.function(np.sum, x)).solve(), "returned shape"),
        (lambda: Problem(cvxvi.function(np.exp, x, np.exp)).solve(), "jac of exp"),
        (lambda: Problem(cvxvi.function(lambda v: None, x)).solve(), "real numbers"),
        (lambda: Problem(x).solve(x0=[1, 2, 3]), "x0 for x has shape"),
        (lambda: Problem(x).solve(x0=[1, np.nan]), "x0 for x must be finite"),
        (lambda: Problem(x).solve(x0={y: [1, 2]}), "x0 names y"),
        (lambda: Problem({x: x, y: y}).solve(x0=[1, 2]), "several keys"),
    ],
)
def test_a_bad_model_is_named_and_the_variables_are_left_alone(build, culprit):
    x.value = np.array([7.0, 8.0])
    with pytest.raises(ModelError, match=culprit):
        build()
    np.testing.assert_array_equal(x.value, [7, 8])


@pytest.mark.parametrize(
    ("build", "culprit"),
    [
        (lambda: cvxvi.Extragradient(step=0), "step must be a positive number"),
        (lambda: cvxvi.Extragradient(mu=0.3), r"mu must be a number in \(0, 0.2\)"),
        (lambda: cvxvi.Extragradient(step=1, lipschitz=1), "not both"),
        (lambda: cvxvi.Extragradient(lipschitz=np.nan), "lipschitz"),
        (lambda: cvxvi.LineSearch(beta=1), "beta"),
        (lambda: cvxvi.LineSearch(gamma=2), "gamma"),
        (lambda: cvxvi.LineSearch(projection="other"), "projection"),
        (lambda: Problem(x - 1).solve(cvxvi.Extragradient(lambda k: -1), accelerate=False), r"step\(0\)"),
        (lambda: Problem(x).solve("newton"), "method"),
        (lambda: Problem(x).solve(tol=0), "tol"),
        (lambda: Problem(x).solve(max_iters=-1), "max_iters"),
        (lambda: Problem(x).solve(time_limit=-1), "time_limit"),
        (lambda: Problem(x).solve(callback=3), "callback"),
    ],
)
def test_a_bad_setting_is_named(build, culprit):
    with pytest.raises(ValueError, match=culprit):
        build()


@pytest.mark.parametrize(("solver", "reason"), [("OSQP", "no exponential cone"), ("NOSUCH", "not installed")])
def test_an_unsuitable_backend_lists_the_suitable_ones(solver, reason):
    with pytest.raises(cvxvi.SolverError, match=f"{reason}.*CLARABEL.*SCS"):
        Problem(x).solve(solver=solver)
