"""Run by test_frameworks.py."""

import copy
import doctest
import gc
import io
import runpy

import cvxpy as cp
import numpy as np
import pytest
import torch
from layer_models import SLOPES, M, Q, ball, halves, market

import cvxvi

FORWARD_MODE = pytest.mark.filterwarnings("ignore:`torch.jit.script")  # PyTorch's forward mode uses it


def tensors(*values, dtype=torch.float64):
    return [torch.tensor(value, dtype=dtype, requires_grad=True) for value in values]


@FORWARD_MODE
def test_gradcheck_with_batched_and_unbatched_arguments():
    layer = cvxvi.torch.Layer(*market())
    assert torch.autograd.gradcheck(layer, tensors(Q, M, 3.0), check_forward_ad=True)
    x, price = layer(*tensors(Q[0], M, [3.0, 30.0]))
    assert x.shape == (2, 3) and price.tolist() == pytest.approx([1, 0])


def test_gradcheck_on_a_cone():
    assert torch.autograd.gradcheck(cvxvi.torch.Layer(*ball()), tensors(M + 0.3, 0.7))


def test_each_call_keeps_its_own_gradient_and_leaves_the_problem_alone():
    problem, parameters, (x, _) = market()
    layer = cvxvi.torch.Layer(problem, parameters=parameters, variables=[x])
    first, second = tensors(Q[0], Q[0], dtype=torch.float32)
    (bound,), (free,) = layer(first, M, 3), layer(second, 2 * np.eye(3), 30)
    (bound[0] + free[0]).backward()
    assert bound.dtype == first.grad.dtype == torch.float32
    np.testing.assert_allclose([first.grad, second.grad], [SLOPES[0], [0.5, 0, 0]], atol=1e-7)
    assert x.value is None and parameters[0].value is None and problem.status is None


def test_a_singular_square_in_single_precision_is_semidefinite():
    x, P = cp.Variable(3), cp.Parameter((3, 3), PSD=True)
    roots = torch.randn(8, 3, 2, generator=torch.Generator().manual_seed(0))
    layer = cvxvi.torch.Layer(cvxvi.Problem({x: x + P @ x - 1}), [P], [x])
    expected = torch.linalg.inv(torch.eye(3) + roots @ roots.mT).sum(dim=2)
    np.testing.assert_allclose(layer(roots @ roots.mT)[0], expected, atol=1e-5)
    with pytest.raises(cvxvi.ModelError, match="semidefinite"):
        layer(-torch.eye(3))


def test_second_derivatives_are_refused():
    layer = cvxvi.torch.Layer(*market())
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda matrix: layer(Q[0], matrix, 3)[0][0], *tensors(M))


def test_a_used_layer_can_be_copied():
    layer, (q,) = cvxvi.torch.Layer(*market()), tensors(Q[0])
    layer(q, M, 3)[0][0].backward()
    copy.deepcopy(layer)(q, M, 3)[0][0].backward()
    np.testing.assert_allclose(q.grad, 2 * SLOPES[0], atol=1e-12)


def test_only_the_gradients_that_are_needed_must_exist():
    x, opaque, p = cp.Variable(), cp.Parameter(name="opaque"), cp.Parameter()
    layer = cvxvi.torch.Layer(cvxvi.Problem(x - p - cvxvi.function(np.sin, opaque)), [opaque, p], [x])
    values = tensors([1.0, 2.0], 1.0)
    layer(values[0].detach(), values[1])[0].sum().backward()
    assert values[1].grad == pytest.approx(2)
    with pytest.raises(cvxvi.ModelError, match="index 1 .* opaque"):
        layer(*values)[0][1].backward()


def test_failures_name_their_cause():
    layer = cvxvi.torch.Layer(*market())
    with pytest.raises(cvxvi.SolverError, match="index 2 of the batch.*infeasible"):
        layer(*tensors(Q, M, [3.0, 3.0, -1.0]))
    for values, reason in [
        ((Q, M), "takes 3 Parameters"),
        ((Q[:, :2], M, 3), r"q has shape \(3, 2\)"),
        ((Q, M, [1, 2]), "batches differ"),
        ((Q * [[1], [np.nan], [1]], M, 3), "index 1 .* q"),
    ]:
        with pytest.raises(cvxvi.ModelError, match=reason):
            layer(*values)


def test_the_example_learns_the_costs():
    found = runpy.run_path("examples/learn_costs.py")
    np.testing.assert_allclose(found["learnt"].detach(), [4, 2], atol=1e-6)


@FORWARD_MODE
@pytest.mark.parametrize(
    "jacobian",
    [
        lambda f, q: torch.func.jacrev(f)(q),
        lambda f, q: torch.func.jacfwd(f)(q),
        lambda f, q: torch.func.vmap(torch.func.jacrev(f))(q.expand(20, 3))[7],
        lambda f, q: torch.func.vmap(torch.func.jacfwd(f), in_dims=1)(q[:, None].expand(3, 2))[1],
        lambda f, q: torch.stack([torch.func.grad(lambda v, i=i: f(v)[i])(q) for i in range(3)]),
        lambda f, q: torch.autograd.functional.jacobian(f, q, vectorize=True),
        lambda f, q: torch.autograd.functional.jacobian(f, q, vectorize=True, strategy="forward-mode"),
        lambda f, q: torch.stack(
            [torch.autograd.functional.jvp(f, q, e)[1] for e in torch.eye(3).double()], 1
        ),
    ],
)
def test_every_way_to_a_jacobian(jacobian):
    layer = cvxvi.torch.Layer(*market())
    np.testing.assert_allclose(jacobian(lambda q: layer(q, M, 3)[0], torch.tensor(Q[0])), SLOPES, atol=1e-12)


@FORWARD_MODE
@pytest.mark.parametrize("outer", [torch.func.jacfwd, torch.func.jacrev])
@pytest.mark.parametrize("inner", [torch.func.jacfwd, torch.func.jacrev])
def test_second_derivatives_are_refused_in_every_mode(outer, inner):
    layer = cvxvi.torch.Layer(*market())
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        outer(inner(lambda matrix: layer(Q[0], matrix, 3)[0][0]))(torch.tensor(M))


@pytest.mark.parametrize("backend", ["eager", "aot_eager"])
def test_compile_gives_one_graph(backend):
    layer, (q,) = cvxvi.torch.Layer(*market()), tensors(Q[0] / 2)
    matrix = torch.tensor(M)
    torch.compile(lambda v: layer(2 * v, matrix, 3)[0][0], backend=backend, fullgraph=True)(q).backward()
    np.testing.assert_allclose(q.grad, 2 * SLOPES[0], atol=1e-12)


def test_further_arguments_reach_the_solve(capsys):
    layer, (q,) = cvxvi.torch.Layer(*market()), tensors(Q[0])
    layer(q, M, 3, solver_args={"verbose": True})[0][0].backward()
    assert "optimal" in capsys.readouterr().out
    np.testing.assert_allclose(q.grad, SLOPES[0], atol=1e-12)


@pytest.mark.parametrize("count", [3, 40])
@pytest.mark.parametrize("is_record_copied", [False, True])
def test_a_gradient_belongs_to_the_model_that_was_solved(count, is_record_copied):
    arguments, k = halves()
    layer, (p,) = cvxvi.torch.Layer(*arguments), tensors(np.arange(1.0, count))
    pack = torch.clone if is_record_copied else torch.detach
    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        (x,) = layer(p)
    k.value = 4.0
    x.sum().backward()
    np.testing.assert_allclose(p.grad, 0.5)
    assert k.value == 4


def test_backward_frees_the_solutions():
    layer, (q,) = cvxvi.torch.Layer(*market()), tensors(Q)
    loss = layer(q, M, 3)[0].sum()
    gc.collect()
    assert len(layer._call.layer._solved) == 1
    loss.backward()
    assert len(layer._call.layer._solved) == 0


def test_a_used_layer_can_be_saved():
    layer, (q,), file = cvxvi.torch.Layer(*market()), tensors(Q[0]), io.BytesIO()
    layer(q, M, 3)[0][0].backward()
    torch.save(layer, file)
    del layer
    file.seek(0)
    torch.load(file, weights_only=False)(q, M, 3)[0][0].backward()
    np.testing.assert_allclose(q.grad, 2 * SLOPES[0], atol=1e-12)


def test_an_empty_batch():
    (q,) = tensors(Q[:0])
    x, price = cvxvi.torch.Layer(*market())(q, M, 3)
    x.sum().backward()
    assert x.shape == q.grad.shape == (0, 3) and price.shape == (0,)


def test_the_docstrings_example():
    results = doctest.testmod(cvxvi.torch, extraglobs={"cp": cp, "np": np, "cvxvi": cvxvi})
    assert results.attempted and not results.failed
