"""Random DCP phi and constraints, with axes, keepdims and broadcasting, against CVXPY's own solution.

CVXPY's cone form is itself wrong for some axes, so its model is written with one scalar atom for each lane.
RANDOM_DCP=300 runs more seeds.
"""

import os

import cvxpy as cp
import numpy as np
import pytest

import cvxvi

SHAPES = [(4,), (2, 3), (3, 3), (3, 1), (2, 2, 2), (2, 3, 2)]
REDUCTIONS = {
    "norm1": lambda e, **axes: cp.pnorm(e, 1, **axes),
    "norm2": lambda e, **axes: cp.pnorm(e, 2, **axes),
    "norm_inf": lambda e, **axes: cp.pnorm(e, "inf", **axes),
    "max": cp.max,
    "min": lambda e, **axes: -cp.min(e, **axes),
    "log_sum_exp": cp.log_sum_exp,
    "sum_squares": cp.sum_squares,
    "sum_largest": lambda e, **axes: cp.sum_largest(e, 2, **axes),
    "sum of abs": lambda e, **axes: cp.sum(cp.abs(e), **axes),
}
ELEMENTWISE = [
    cp.abs,
    cp.square,
    cp.pos,
    cp.neg,
    cp.exp,
    cp.logistic,
    lambda e: cp.huber(e, 0.4),
    lambda e: e**2.0,
    lambda e: e**4,
    lambda e: (e + 3) ** 3,
    lambda e: (e / 3 + 1) ** 6,
    lambda e: cp.abs(e) ** 1.5,
    lambda e: -cp.sqrt(e + 3),
    lambda e: -cp.log(e + 3),
    lambda e: -cp.entr(e + 3),
    lambda e: cp.inv_pos(e + 3),
    lambda e: cp.square(cp.minimum(e, 0)),
    lambda e: cp.maximum(e, -2 * e, 0.3),
    lambda e: cp.kl_div(e + 3, 2),
]


def pick(rng, items):
    return items[rng.integers(len(items))]


def broadcastable(rng, shape):
    shape = [size if rng.random() < 0.6 else 1 for size in shape][rng.integers(len(shape) + 1) :]
    return rng.uniform(0.3, 1.5, shape)


def affine(rng, X):
    e = X
    for _ in range(rng.integers(3)):
        data = broadcastable(rng, e.shape)
        data = cp.Parameter(data.shape, value=data) if rng.random() < 0.3 else data
        axis = int(rng.integers(e.ndim))
        move = rng.integers(7)
        if move < 3:
            e = [e - data, cp.multiply(data, e), e / data][move]
        elif move == 3:
            e = e - cp.sum(e, axis=axis, keepdims=True) / 5
        elif move == 4:
            e = cp.cumsum(e, axis=axis) / 2
        else:
            e = e.T if move == 5 else e[::-1]
    return e


def convex(rng, X):
    """The expression as a user writes it, and the same by scalar atoms."""
    e = affine(rng, X)
    if rng.random() < 0.3:
        e = pick(rng, ELEMENTWISE)(e)
        return e, e
    reduce = REDUCTIONS[pick(rng, list(REDUCTIONS))]
    axis, keepdims = pick(rng, [None, *range(e.ndim), -1]), bool(rng.integers(2))
    labels = np.arange(e.size).reshape(e.shape)
    lanes = (
        labels.reshape(1, -1) if axis is None else np.moveaxis(labels, axis, -1).reshape(-1, e.shape[axis])
    )
    if lanes.shape[1] == 1 and reduce is REDUCTIONS["sum_largest"]:  # CVXPY cannot evaluate that
        return e, e
    shape = labels.sum(axis=axis, keepdims=keepdims).shape
    plain = cp.reshape(cp.hstack([reduce(cp.vec(e, order="C")[lane]) for lane in lanes]), shape, order="C")
    return reduce(e, axis=axis, keepdims=keepdims), plain


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", range(int(os.environ.get("RANDOM_DCP", 40))))
def test_the_solution_is_that_of_cvxpy(seed):
    rng = np.random.default_rng(seed)
    X = cp.Variable(pick(rng, SHAPES))
    target, X.value = 2 * rng.normal(size=X.shape), np.zeros(X.shape)
    phis, constraints = [0, 0], [[], []]
    for _ in range(rng.integers(1, 4)):
        pair = convex(rng, X)
        weights = broadcastable(rng, pair[0].shape)
        if not np.isfinite(pair[1].value).all() or not all(part.value() for part in pair[1].domain):
            continue
        if rng.random() < 0.5:
            phis = [phi + cp.sum(cp.multiply(weights, e)) for phi, e in zip(phis, pair, strict=True)]
        else:  # the origin is inside
            for found, e in zip(constraints, pair, strict=True):
                found.append(e <= pair[1].value + weights)
    X.value = None  # with a value, CVXPY fails on some sum_largest
    reference = cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2 + phis[1]), constraints[1])
    reference.solve(cp.CLARABEL, ignore_dpp=True, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    expected = X.value
    result = cvxvi.Problem({X: X - target}, phis[0], constraints[0]).solve(warm_start=False, max_iters=50)
    assert result.status == "optimal"
    np.testing.assert_allclose(X.value, expected, atol=2e-4)
