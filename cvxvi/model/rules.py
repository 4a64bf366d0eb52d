"""How each CVXPY atom is written with graph operations. Values are flat, in column-major order."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxvi.adapter.entries import labels
from cvxvi.adapter.tree import atom_name, geo_mean_weights, lanes
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.graph import TooDense, Value
from cvxvi.autodiff.matrices import Array

Rule = Callable[..., Value]

_MOST_CUMSUM_COEFFICIENTS = 3e7  # with their indices and temporaries, these take over a gigabyte


def broadcast(value: Value, shape: tuple[int, ...], target: tuple[int, ...]) -> Value:
    if len(value) == math.prod(target):  # the shapes differ at most in axes of length one
        return value
    return value.take(np.broadcast_to(labels(shape), target).ravel(order="F"))


def targets(atom: Any) -> Array:
    """For each entry of a reduction's argument, the entry of the result that it goes into."""
    index = lanes(atom)
    result = np.empty(index.size, dtype=int)
    result[index] = np.arange(atom.size)
    return result


def _sum(atom: Any, x: Value) -> Value:
    if atom.size == 1:
        return x if len(x) == 1 else x.transform(np.ones((1, len(x))))
    return x.sum_into(targets(atom), atom.size)


def _fold(atom: Any, x: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce with a binary operation, as a balanced tree."""
    index = lanes(atom)
    x, rows, width = x.take(index.ravel()), len(index), atom.size
    while rows > 1:
        half = rows // 2 * width
        pairs = combine(x.take(np.arange(half)), x.take(np.arange(half, 2 * half)))
        x = x.graph.stack([pairs, x.take(np.arange(2 * half, len(x)))]) if rows % 2 else pairs
        rows = (rows + 1) // 2
    return x


def _maximum(*args: Value) -> Value:
    return functools.reduce(lambda a, b: a.graph.apply("maximum", a, b), args)


def _abs(x: Value) -> Value:
    return x.graph.apply("abs", x)


def _huber(atom: Any, x: Value, threshold: Value) -> Value:
    clipped = -_maximum(-_maximum(x, -threshold), -threshold)
    return clipped * (2 * x - clipped)


def _log_sum_exp(atom: Any, x: Value) -> Value:
    apply = x.graph.apply
    top = _fold(atom, apply("frozen", x), _maximum)
    return top + apply("log", _sum(atom, apply("exp", x - top.take(targets(atom)))))


def norm_power(atom: Any, x: Value) -> Value:
    """A p-norm raised to the power p."""
    p = float(atom.p)
    return _sum(atom, (_abs(x) if p > 1 and p % 2 else x) ** p)


def _geo_mean(atom: Any, x: Value) -> Value:
    weights = geo_mean_weights(atom, len(lanes(atom)))
    exponents = np.empty(len(x))
    exponents[lanes(atom)] = weights[:, None]
    return _fold(atom, x**exponents, Value.__mul__)


def _cumprod(atom: Any, x: Value) -> Value:
    index = labels(atom.args[0].shape)
    index = index.ravel() if atom.axis is None else np.moveaxis(index, atom.axis, 0)
    runs = [x.take(np.ravel(index[0]))]
    for layer in index[1:]:
        runs.append(runs[-1] * x.take(np.ravel(layer)))
    stacked = x.graph.stack(runs)
    return stacked if atom.axis is None else stacked.take(np.argsort(index.ravel()))


def matrix_product(atom: Any, a: Value, b: Value) -> Value:
    """A product of two values that both vary, or a batched one."""
    left, right = (labels(arg.shape) for arg in atom.args)
    left = left[None, :] if left.ndim == 1 else left
    right = right[:, None] if right.ndim == 1 else right
    i, j = np.broadcast_arrays(left[..., :, :, None], right[..., None, :, :])
    into = np.broadcast_to(labels(i.shape[:-2] + i.shape[-1:])[..., None, :], i.shape)
    return (a.take(i.ravel()) * b.take(j.ravel())).sum_into(into.ravel(), atom.size)


def _kron(atom: Any, a: Value, b: Value) -> Value:
    left, right = (labels(arg.shape) for arg in atom.args)
    i, j = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
    return a.take(i.ravel(order="F")) * b.take(j.ravel(order="F"))


def _convolve(atom: Any, a: Value, b: Value) -> Value:
    i, j = (index.ravel() for index in np.indices((len(a), len(b))))
    return (a.take(i) * b.take(j)).sum_into(i + j, atom.size)


def _cumsum(atom: Any, x: Value) -> Value:
    index = labels(atom.args[0].shape)
    whole = atom.axis is None or not index.ndim
    source = (
        index.reshape(-1, 1)
        if whole
        else np.moveaxis(index, atom.axis, 0).reshape(index.shape[atom.axis], -1)
    )
    target = labels(source.shape) if whole else source
    if (count := len(source) * source.size / 2) > _MOST_CUMSUM_COEFFICIENTS:
        raise TooDense(f"{count:.2g} coefficients in a cumsum")
    later, earlier = np.tril_indices(len(source))
    rows, cols = target[later].ravel(), source[earlier].ravel()
    return x.transform(mx.from_triplets(rows, cols, np.ones(len(rows)), (len(x), len(x))))


def _trace(atom: Any, x: Value) -> Value:
    diagonal = np.diagonal(labels(atom.args[0].shape), axis1=-2, axis2=-1)
    into = np.broadcast_to(labels(atom.shape)[..., None], diagonal.shape)
    return x.take(diagonal.ravel()).sum_into(into.ravel(), atom.size)


def _primitive(name: str) -> Rule:
    return lambda atom, *args: args[0].graph.apply(name, *args)


# Atoms that only move entries about. Running them on labels shows where each entry goes.
MOVES = {
    "index", "special_index", "reshape", "transpose", "Promote", "broadcast_to", "Hstack", "Vstack",
    "Concatenate", "diag_vec", "diag_mat", "upper_tri", "real", "conj", "nonneg_wrap", "nonpos_wrap",
    "psd_wrap", "nsd_wrap", "symmetric_wrap", "hermitian_wrap", "skew_symmetric_wrap", "Total",
}  # fmt: skip

_SAME_NAME = "exp log log1p entr logistic rel_entr sin cos tan sinh tanh asinh atanh normcdf".split()

# Arguments are broadcast to the atom's shape before these run.
ELEMENTWISE: dict[str, Rule] = {
    **{name: _primitive(name) for name in [*_SAME_NAME, "abs"]},
    "Arctan": _primitive("arctan"),
    "AddExpression": lambda atom, *args: args[0].graph.sum(args),
    "NegExpression": lambda atom, x: -x,
    "multiply": lambda atom, a, b: a * b,
    "DivExpression": lambda atom, a, b: a / b,
    "Power": lambda atom, x, p: x**p,
    "GeneralPower": lambda atom, x, p: x**p,
    "xexp": lambda atom, x: x * x.graph.apply("exp", x),
    "kl_div": lambda atom, a, b: a.graph.apply("rel_entr", a, b) - a + b,
    "huber": _huber,
    "maximum": lambda atom, *args: _maximum(*args),
    "minimum": lambda atom, *args: -_maximum(*(-arg for arg in args)),
}

WHOLE: dict[str, Rule] = {
    "Sum": _sum,
    "Trace": _trace,
    "cumsum": _cumsum,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "imag": lambda atom, x: x.graph.constant(np.zeros(len(x))),
    "quad_over_lin": lambda atom, x, y: _sum(atom, x**2) / y,
    "log_sum_exp": _log_sum_exp,
    "Prod": lambda atom, x: _fold(atom, x, Value.__mul__),
    "cumprod": _cumprod,
    "GeoMean": _geo_mean,
    "Pnorm": lambda atom, x: norm_power(atom, x) ** (1 / float(atom.p)),
    "norm1": lambda atom, x: _sum(atom, _abs(x)),
    "norm_inf": lambda atom, x: _fold(atom, _abs(x), _maximum),
    "max": lambda atom, x: _fold(atom, x, _maximum),
    "min": lambda atom, x: -_fold(atom, -x, _maximum),
}


def is_known(atom: Any) -> bool:
    name = atom_name(atom)
    return name in MOVES or name in ELEMENTWISE or name in WHOLE or name in ("MulExpression", "QuadForm")
