"""Solutions on, or too near, a bound where F or the slope of phi has no value."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import softmax

import cvxvi
from cvxvi import Problem

SHARES = np.array([0, 0.25, 0.75])  # a good that nobody wants
FAR_APART = np.array([0, 1, 40, 100, 3000.0])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    "build",
    [
        lambda x, wanted: Problem({x: 1 - wanted / x}),
        lambda x, wanted: Problem({x: 1}, -wanted @ cp.log(x)),
        lambda x, wanted: Problem({x: 0}, cp.sum(cp.kl_div(wanted, x))),
        lambda x, wanted: Problem({x: 0}, cp.sum(cp.kl_div(x, wanted))),
        lambda x, wanted: Problem({x: 0}, cp.sum(cp.rel_entr(x, wanted)), [cp.sum(x) == wanted.sum()]),
    ],
)
def test_a_share_of_zero(build, unit):
    x = cp.Variable(3, nonneg=True)
    assert build(x, unit * SHARES).solve().status == "optimal"
    np.testing.assert_allclose(x.value / unit, SHARES, atol=1e-7)


@pytest.mark.parametrize("as_phi", [True, False])
def test_logit_shares_keep_their_digits_until_they_underflow(as_phi):
    x = cp.Variable(5, nonneg=True)
    F, phi = (FAR_APART, -cp.sum(cp.entr(x))) if as_phi else (FAR_APART + cp.log(x), 0)
    assert Problem({x: F}, phi, [cp.sum(x) == 1]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, softmax(-FAR_APART), rtol=1e-6, atol=2e-100)


def test_a_term_that_underflows_beside_one_that_does_not():
    x = cp.Variable(2)
    assert Problem(x - [0, 2000], cp.log_sum_exp(x)).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, 1999], atol=1e-12)


def test_a_constraint_with_terms_that_vanish():
    x = cp.Variable(3)
    assert Problem(x + [0, 100, 2000], constraints=[cp.sum(cp.exp(x)) <= 0.5]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [np.log(0.5), -100, -2000], rtol=1e-7)
    spread = [x[0] == 0, cp.sum(x) == 1, cp.sum(cp.entr(x)) >= -0.8 * np.log(0.8) - 0.2 * np.log(0.2)]
    assert Problem({x: [0, 1, 2]}, constraints=spread).solve(warm_start=False).status == "optimal"
    np.testing.assert_allclose(x.value, [0, 0.8, 0.2], atol=1e-7)


def test_the_F_of_a_fixed_entry_needs_no_value():
    x = cp.Variable(3, nonneg=True)
    assert Problem(1 - np.array([0, 2, 3]) / x + 0 * cp.log(x), 0, [x[0] == 0]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, 2, 3])
    game = cvxvi.nash({x: np.arange(3) @ x - cp.sum(cp.entr(x))}, [x[0] == 0, cp.sum(x) == 1])
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, *softmax([-1, -2])])
