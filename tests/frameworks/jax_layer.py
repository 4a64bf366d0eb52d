"""Run by test_frameworks.py."""

import doctest
import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from layer_models import SLOPES, M, Q, ball, halves, market

import cvxvi

jax.config.update("jax_enable_x64", True)


def test_check_grads_with_batched_and_unbatched_arguments():
    layer = cvxvi.jax.Layer(*market())
    check_grads(layer, (Q, M, 3.0), order=1)
    check_grads(jax.jit(jax.vmap(layer, (0, None, None))), (Q, M, 3.0), order=1)


def test_check_grads_on_a_cone():
    check_grads(cvxvi.jax.Layer(*ball()), (M + 0.3, 0.7), order=1)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.float64])
def test_jacobians_under_jit_and_vmap(jacobian, dtype):
    layer = cvxvi.jax.Layer(*market())
    slopes = jax.jit(jax.vmap(jacobian(lambda q: layer(q, M.astype(dtype), 3)[0])))(Q.astype(dtype))
    assert slopes.dtype == dtype
    np.testing.assert_allclose(slopes[0], SLOPES, atol=1e-7)


@pytest.mark.parametrize("kept", [1, 256])
def test_each_call_keeps_its_own_gradient(kept, monkeypatch):
    monkeypatch.setattr(cvxvi.jax, "_MAX_KEPT_MEMBERS", kept)
    layer = cvxvi.jax.Layer(*market())
    gradients = jax.grad(lambda a, b: layer(a, M, 3)[0][0] + layer(b, 2 * np.eye(3), 30)[0][0], (0, 1))
    np.testing.assert_allclose(gradients(Q[0], Q[0] + 1), [SLOPES[0], [0.5, 0, 0]], atol=1e-12)


def test_second_derivatives_are_refused():
    layer = cvxvi.jax.Layer(*market())
    with pytest.raises(ValueError, match="JVP"):
        jax.hessian(lambda matrix: layer(Q[0], matrix, 3)[0][0])(M)


def test_a_failure_names_its_index():
    layer, budgets = cvxvi.jax.Layer(*market()), jnp.array([3.0, 3.0, -1.0])
    with pytest.raises(cvxvi.SolverError, match="index 2 of the batch.*infeasible"):
        layer(Q, M, budgets)
    with pytest.raises(Exception, match="index 2 of the batch.*infeasible"):
        jax.block_until_ready(jax.jit(jax.vmap(lambda q, b: layer(q, M, b)))(Q, budgets))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit, jax.vmap])
@pytest.mark.parametrize("is_evicted", [False, True])
def test_a_gradient_belongs_to_the_model_that_was_solved(transform, is_evicted):
    arguments, k = halves()
    layer, values = cvxvi.jax.Layer(*arguments), np.arange(1.0, 301)
    _, back = jax.block_until_ready(jax.vjp(transform(lambda v: layer(v)[0]), values))
    k.value = 4.0
    if is_evicted:
        np.testing.assert_allclose(layer(values)[0], values / 4)
    np.testing.assert_allclose(back(np.ones(300))[0], 0.5)


def test_an_eager_gradient_compiles_once():
    layer, events = cvxvi.jax.Layer(*halves()[0]), []
    slope = jax.grad(lambda v: layer(v)[0])
    slope(0.0), slope(1.0)
    jax.monitoring.register_event_duration_secs_listener(lambda event, *args, **kwargs: events.append(event))
    assert [float(slope(float(value))) for value in range(2, 7)] == [0.5] * 5
    assert not any("backend_compile" in event for event in events)


def test_a_used_layer_pickles():
    layer = cvxvi.jax.Layer(*halves()[0])
    jax.grad(lambda v: layer(v)[0])(1.0)
    assert jax.value_and_grad(lambda v: pickle.loads(pickle.dumps(layer))(v)[0])(1.0) == (0.5, 0.5)


def test_control_flow_and_checkpoints(monkeypatch):
    monkeypatch.setattr(cvxvi.jax, "_MAX_KEPT_MEMBERS", 1)
    layer = cvxvi.jax.Layer(*halves()[0])

    def halve_three_times(v):
        return jax.lax.scan(lambda carry, _: (jax.checkpoint(layer)(carry)[0], None), v, length=3)[0]

    def halve_if_positive(v):
        return jax.lax.cond(v > 0, lambda v: layer(v)[0], lambda v: v, v)

    values = jnp.array([-1.0, 2.0])
    np.testing.assert_allclose(jax.vmap(jax.grad(halve_three_times))(values), 1 / 8)
    np.testing.assert_allclose(jax.vmap(jax.grad(halve_if_positive))(values), [1, 0.5])
    np.testing.assert_allclose(jax.grad(lambda v: jax.vmap(halve_if_positive)(v).sum())(values), [1, 0.5])


def test_the_docstrings_example():
    results = doctest.testmod(cvxvi.jax, extraglobs={"cp": cp, "np": np, "cvxvi": cvxvi})
    assert results.attempted and not results.failed
