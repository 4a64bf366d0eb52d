"""Run by test_frameworks.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from layer_models import SLOPES, M, Q, ball, market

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
    monkeypatch.setattr(cvxvi.jax, "_MOST_KEPT", kept)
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
