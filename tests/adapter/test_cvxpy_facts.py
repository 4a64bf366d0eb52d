"""What the package assumes about CVXPY, so that an upgrade which changes it fails here first."""

import subprocess
import sys

import cvxpy as cp
import numpy as np

from cvxvi.adapter.rewriting import copy_node


def test_cone_data_is_in_the_order_of_scs():
    x = cp.Variable(3)
    matrix = cp.bmat([[x[0], x[1]], [x[1], x[2]]])
    constraints = [
        cp.PowCone3D(*x, 0.3),
        cp.ExpCone(*x),
        matrix >> 0,
        cp.SOC(x[0], x[1:]),
        x[1] <= 7,
        x[2] == 5,
    ]
    data, _, _ = cp.Problem(cp.Minimize(0), constraints).get_problem_data(cp.SCS)
    assert data["param_prob"].var_id_to_col[x.id] == 0
    slack = data["b"] - data["A"] @ np.array([1.0, 2, 3])
    np.testing.assert_allclose(slack, [2, 5, 1, 2, 3, 1, 2 * np.sqrt(2), 3, 1, 2, 3, 1, 2, 3])


def test_signs_of_duals():
    x = cp.Variable(3)
    constraints = [x[0] >= 1, x[1] == 1, cp.NonNeg(x[2] - 1)]
    cp.Problem(cp.Minimize(cp.sum(x)), constraints).solve(cp.CLARABEL)
    np.testing.assert_allclose([c.dual_value for c in constraints], [1, -1, 1], atol=1e-6)


def test_a_cube_has_a_value_outside_its_domain():
    x = cp.Variable(value=-2.0)
    assert (x**3).value == -8 and not (x**3)._domain()[0].value()


def test_attributes_show_in_the_domain():
    for attributes in ({"nonneg": True}, {"bounds": [0, None]}, {"PSD": True}):
        variable = cp.Variable((2, 2), **attributes)
        variable.save_value(-np.eye(2))
        assert not all(constraint.value() for constraint in variable.domain)


def test_a_copy_keeps_keepdims():
    X = cp.Variable((2, 3))
    for p in (1, "inf"):
        norm = cp.norm(X, p, axis=1, keepdims=True)
        assert copy_node(norm, [2 * X]).shape == (2, 1)


def test_huber_may_be_a_function():
    script = """
import cvxpy as cp
atom = cp.huber
cp.huber = lambda x, M=1: atom(x, M)
import cvxvi
x = cp.Variable()
cvxvi.Problem(x - 5, cp.huber(x, 1), [cp.huber(x, 2) <= 4]).solve()
assert abs(x.value - 2) < 1e-6
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_importing_patches_nothing_and_needs_no_extra():
    script = """
import sys, cvxpy as cp
owners = [cp, cp.Expression, cp.Variable, cp.Problem, cp.Constraint]
before = [dict(vars(owner)) for owner in owners]
import cvxvi
assert all(old.keys() == vars(owner).keys() for old, owner in zip(before, owners))
assert all(vars(owner)[name] is old[name] for old, owner in zip(before, owners) for name in old)
assert not {"matplotlib", "dask", "pandas"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
