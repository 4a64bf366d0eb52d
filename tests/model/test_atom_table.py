"""Each atom's record is complete, and agrees with the atom's own values."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxvi
from cvxvi import memory
from cvxvi.adapter import tree
from cvxvi.adapter.text import formula
from cvxvi.atoms.base import ElementwiseAtom
from cvxvi.batches.stacking import Stacking
from cvxvi.model import atom_table, domains, rules
from cvxvi.model.atom_table import ATOMS, AtomRecord, cost_domain, dcp_domain, record_of
from cvxvi.model.smoothness import first_nonsmooth, is_nonsmooth

x = cp.Variable(2)


class SoftThreshold(ElementwiseAtom):
    def numeric(self, values):
        return np.sign(values[0]) * np.maximum(abs(values[0]) - 1, 0)


def test_the_recipe_in_the_map_adds_a_kinked_atom(monkeypatch):
    def soft_threshold(x):
        return rules.maximum(x - 1, 0 * x) + rules.minimum(x + 1, 0 * x)

    record = atom_table._formula(rules.elementwise(soft_threshold), atom_table.KINKED, domains.everywhere)
    monkeypatch.setitem(ATOMS, "SoftThreshold", record)
    y = cp.Variable(3)
    q = cp.Parameter(3, value=[5.0, 0.5, -3.0])
    problem = cvxvi.Problem({y: y + SoftThreshold(y) - q})
    assert problem.solve().status == "optimal"
    assert_allclose(y.value, [3, 0.5, -2])
    assert_allclose(problem.jacobian(y, q), np.diag([0.5, 1, 0.5]), atol=1e-12)
    assert formula(SoftThreshold(q)) == f"soft_threshold({q.name()})"
    assert Stacking(problem._declaration, [q], 2).stack(SoftThreshold(y)).shape == (6,)
    with pytest.raises(cvxvi.ModelError, match="SoftThreshold"):
        cvxvi.grad(cp.sum(SoftThreshold(y)), y)


def test_an_own_atom_without_a_record_is_an_error():
    with pytest.raises(TypeError, match="SoftThreshold has no record"):
        cvxvi.Problem({x: SoftThreshold(x)}).solve()


@pytest.mark.parametrize("field", [field.name for field in dataclasses.fields(AtomRecord)])
def test_a_record_with_a_missing_field_is_an_error(field):
    fields = dict(vars(ATOMS["exp"]))
    with pytest.raises(TypeError, match=field):
        AtomRecord(**fields | {field: None})
    del fields[field]
    with pytest.raises(TypeError, match=field):
        AtomRecord(**fields)


def test_an_atom_of_cvxpy_without_a_record_is_not_smooth():
    assert tree.atom_name(cp.cummax(x)) not in ATOMS and is_nonsmooth(cp.cummax(x))


@pytest.mark.parametrize(
    ("expression", "is_smooth"),
    [
        (cp.abs(x) ** 1.5, True), (cp.pos(x) ** 2, True), (cp.norm(x) ** 3, True), (cp.huber(x), True),
        (cp.maximum(x, 1) ** 2, False), (cp.norm1(x) ** 2, False), (cp.abs(cp.abs(x) - 1) ** 2, False),
        (cp.pnorm(x, 1.0001) ** 2, False), (cp.abs(x) ** 0.5, False),
    ],
    ids=str,
)  # fmt: skip
def test_a_power_smooths_only_a_kink_at_the_value_zero(expression, is_smooth):
    assert (first_nonsmooth(expression, [x]) is None) == is_smooth


@pytest.mark.parametrize(
    ("atom", "edge"),
    [
        (cp.log(x), 0), (cp.log1p(x), -1), (cp.entr(x), 0), (cp.sqrt(x), 0), (cp.inv_pos(x), 0), (x**-2, 0),
        (x**1.5, 0), (x**-0.5, 0), (cp.rel_entr(x, 2), 0), (cp.rel_entr(2, x), 0), (cp.kl_div(2, x), 0),
        (cp.quad_over_lin(1, x[0]), 0), (cp.geo_mean(x), 0), (cp.pnorm(x, 0.5), 0), (cp.nlp.atanh(x), -1),
        (cvxvi.power(x, np.array([0.5, 2.5])), 0), (cvxvi.power(x, np.array([-1, -0.5])), 0),
    ],
    ids=str,
)  # fmt: skip
def test_a_bound_is_strict_just_where_the_atom_is_not_finite_on_it(atom, edge):
    x.value = np.full(2, edge - 0.5)
    violated = [condition for condition in cost_domain(atom) if not condition.constraint.value()]
    assert len(violated) == 1
    x.value = np.full(2, float(edge))
    assert all(condition.constraint.value() for condition in cost_domain(atom))
    with np.errstate(all="ignore"):
        assert np.isfinite(atom.value).all() != violated[0].is_strict


def test_whole_powers_keep_the_whole_line_in_a_cost_but_not_in_phi():
    assert not cost_domain(x**3) and not cost_domain(cvxvi.power(x, np.array([0, 3])))
    assert len(dcp_domain(x**3)) == 1 and not dcp_domain(x**2)


def test_each_entry_of_a_power_has_its_own_domain():
    y = cp.Variable(3, value=[-1.0, 0.0, 1.0])
    strict, closed = cost_domain(cvxvi.power(y, np.array([2, 0.5, -1])))
    assert strict.is_strict and not closed.is_strict
    assert_allclose([strict.constraint.expr.value, closed.constraint.expr.value], [[-1], [0]])


def test_a_function_has_a_derivative_only_with_a_jac():
    kinds = [record_of(cvxvi.function(np.sinh, x, jac)).derivative.name for jac in (None, np.diag)]
    assert kinds == ["DIFFERENCES", "SUPPLIED"]


@pytest.mark.parametrize(
    "build",
    [
        lambda y: cp.sum(cp.exp(y[:, None] - y[None, :]), axis=1),
        lambda y: cp.convolve(np.ones(y.size), y)[: y.size],
        cp.cumprod,
    ],
    ids=["differences of all pairs", "convolve", "cumprod"],
)
def test_a_formula_that_cannot_fit_in_memory_is_refused(build, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    y = cp.Variable(4000)
    with pytest.raises(cvxvi.ModelError, match="terms, needs about .* MB.*cvxvi.function"):
        cvxvi.Problem({y: y + build(y)}).solve()
