"""The formulas that the records in `atom_table` refer to: each atom's value, as operations of a graph.

A graph `Value` is a flat vector, with the entries of a matrix in column-major order.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxvi.adapter import tree
from cvxvi.adapter.dependence import broadcast_entries
from cvxvi.adapter.entries import labels
from cvxvi.adapter.kinds import AFFINE
from cvxvi.adapter.text import show
from cvxvi.adapter.values import as_array, foreign_value, numeric
from cvxvi.atoms.function import Function
from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff import reverse
from cvxvi.autodiff.graph import TooDense, Value
from cvxvi.autodiff.matrices import Array
from cvxvi.memory import fits_in_memory, require_memory

if TYPE_CHECKING:
    from cvxvi.model.gradient import Gradient, PseudoGradient, Slope
    from cvxvi.model.lowering import Lowering

# A rule takes the graph under construction and an atom, and returns the atom's value in that graph.
Rule = Callable[["Lowering", Any], Value]

_MAX_CUMSUM_COEFFICIENTS = 3e7  # With their indices and temporaries, so many take over a gigabyte.
_BYTES_PER_ENTRY = 40  # The least that one number of a graph takes, with its indices and their temporaries.


def require_entries(atom: cp.Expression, count: float) -> None:
    """Refuse an atom whose formula has more numbers than fit in memory."""
    if not fits_in_memory(_BYTES_PER_ENTRY * count):
        require_memory(
            _BYTES_PER_ENTRY * count,
            f"Compiling {show(atom)}, which has {count:.2g} terms,",
            "Make it smaller, or compute it in a cvxvi.function.",
        )


# Three ways to make a rule.


def elementwise(formula: Callable[..., Value]) -> Rule:
    """The rule that applies `formula` to the atom's arguments, each broadcast to the atom's shape."""

    def rule(lowering: Lowering, atom: tree.Atom) -> Value:
        children = tree.children(atom)
        return formula(*(broadcast(lowering.operand(child), child.shape, atom.shape) for child in children))

    return rule


def primitive(name: str) -> Rule:
    """The rule for an atom that is one of the primitives in `autodiff/primitives.py`."""
    return elementwise(lambda *args: args[0].graph.apply(name, *args))


def whole(formula: Callable[..., Value]) -> Rule:
    """The rule that applies `formula` to the atom itself and to its whole arguments."""
    return lambda lowering, atom: formula(atom, *map(lowering.operand, tree.children(atom)))


def broadcast(value: Value, shape: tuple[int, ...], target: tuple[int, ...]) -> Value:
    if len(value) == math.prod(target):  # The shapes differ at most in axes of length one.
        return value
    return value.take(broadcast_entries(shape, target))


# Rules that need more of the lowering than the values of their arguments.


def variable(lowering: Lowering, leaf: cp.Variable) -> Value:
    """Each entry is an unknown, or zero where the variable's structure leaves it out."""
    subvector = lowering.layout[leaf]
    unknowns = lowering.graph.sources(subvector.start, subvector.size)
    if subvector.basis is None:
        return unknowns
    indices, shares = subvector.indices_and_shares()
    return unknowns.take(indices - subvector.start).scale(np.sign(shares))


def addition(lowering: Lowering, atom: tree.Atom) -> Value:
    terms = [broadcast(lowering.operand(arg, added=True), arg.shape, atom.shape) for arg in atom.args]
    return lowering.graph.sum(terms)


def rearrangement(lowering: Lowering, atom: tree.Atom) -> Value:
    """Applying the atom to the indices of its arguments shows where each entry goes."""
    graph = lowering.graph
    args = [lowering.operand(arg) for arg in atom.args]
    name = tree.atom_name(atom)
    if name == "Hstack" and atom.ndim <= 2:
        return graph.stack(args)
    if len(args) == 1 and name != "diag_vec":
        sources = numeric(atom, [labels(atom.args[0].shape)])
        return args[0].take(np.ravel(sources, order="F").astype(int))
    # Indices count from 1 here, since 0 marks an entry that the atom fills with zero.
    starts = np.cumsum([1] + [len(arg) for arg in args[:-1]])
    sources = numeric(atom, [labels(arg.shape) + start for arg, start in zip(atom.args, starts, strict=True)])
    sources = np.ravel(sources, order="F").astype(int)
    result = graph.stack(args).take(np.maximum(sources - 1, 0))
    return result if sources.all() else result.scale((sources > 0).astype(float))


def matmul(lowering: Lowering, atom: tree.Atom) -> Value:
    """Calls a method of the lowering, so that a subclass can keep a sparse Parameter sparse."""
    return lowering.matmul(atom)


def quad_form(lowering: Lowering, atom: tree.Atom) -> Value:
    """x' P x, where P may vary too."""
    vector, matrix = atom.args
    x = lowering.operand(vector)
    if lowering.kinds(matrix) < AFFINE:
        image = x.transform(lowering.coefficients(matrix))
    else:
        columns, rows = np.divmod(np.arange(len(x) ** 2), len(x))
        image = (lowering.operand(matrix) * x.take(columns)).sum_into(rows, len(x))
    return (x * image).sum_into(np.zeros(len(x), int), 1)


def power(lowering: Lowering, atom: tree.Power) -> Value:
    """x^p. The p-th power of a p-norm is written as a sum, whose derivative exists at zero too."""
    base, exponent = tree.children(atom)
    if isinstance(base, tree.Pnorm) and float(base.p) == tree.exponent(atom):
        return _sum_of_powers(base, lowering.operand(base.args[0]))
    return lowering.operand(base) ** broadcast(lowering.operand(exponent), exponent.shape, atom.shape)


def given(lowering: Lowering, atom: tree.Atom) -> Value:
    return lowering.graph.add("identity", atom.size, [lowering.operand(atom.args[0])], is_given=True)


def evaluated_at_slack(lowering: Lowering, atom: tree.Atom) -> Value:
    """s + (g - given(g)). Each part is a node of its own, so the difference is exactly zero."""
    graph = lowering.graph
    g = graph.add("identity", atom.size, [lowering.operand(atom.args[0])])
    given_g = graph.add("identity", atom.size, [g], is_given=True)
    return lowering.operand(atom.args[1]) + graph.add("identity", atom.size, [g - given_g])


def gradient(lowering: Lowering, atom: Gradient) -> Value:
    """Entries that are one unknown, as in a symmetric matrix, share its derivative equally."""
    subvector = lowering.layout[atom.targets[0]]
    result = reverse.gradient(lowering.operand(atom.costs[0]), subvector.start, subvector.size)
    if subvector.basis is None:
        return result
    return result.transform(mx.scaled(subvector.basis, cols=1 / subvector.basis.sum(axis=0)))


def pseudogradient(lowering: Lowering, atom: PseudoGradient) -> Value:
    """An unknown's derivative is shared as in `gradient`."""
    maps = [lowering.layout[variable].indices_and_shares() for variable in atom.targets]
    unknowns = np.concatenate([unknowns for unknowns, _ in maps])
    shares = np.concatenate([shares for _, shares in maps])
    costs = lowering.graph.stack([lowering.operand(cost) for cost in atom.costs])
    result = reverse.partial_derivatives(costs, atom.players, unknowns[atom.entries])
    return result if np.all(shares == 1) else result.scale(shares[atom.entries])


def pseudogradient_slice(lowering: Lowering, atom: Slope) -> Value:
    return lowering.operand(atom.args[0]).take(np.arange(atom.start, atom.start + atom.size))


def external_call(lowering: Lowering, atom: cp.Expression) -> Value:
    """A call of the atom's own `numeric`, for an atom that has no formula."""
    children = tree.children(atom)

    def evaluate(*values: Array) -> Array:
        # Some of CVXPY's atoms raise on NaN. What a user's function does with it is the user's choice.
        if not isinstance(atom, Function) and not all(np.isfinite(value).all() for value in values):
            return np.full(atom.size, np.nan)
        args = [value.reshape(child.shape, order="F") for value, child in zip(values, children, strict=True)]
        value = foreign_value(atom, args) if tree.is_foreign(atom) else numeric(atom, args)
        return as_array(value).ravel(order="F")

    jacobian = atom.jacobian if isinstance(atom, Function) and atom.jac is not None else None
    operands = [lowering.operand(child) for child in children]
    return lowering.graph.add("call", atom.size, operands, function=evaluate, jacobian=jacobian)


# Formulas for `elementwise`.


def absolute(x: Value) -> Value:
    return x.graph.apply("abs", x)


def maximum(*args: Value) -> Value:
    return functools.reduce(lambda a, b: a.graph.apply("maximum", a, b), args)


def minimum(*args: Value) -> Value:
    return -maximum(*(-arg for arg in args))


def huber(x: Value, threshold: Value) -> Value:
    """c (2x - c), where c is x clipped to [-threshold, threshold]."""
    clipped = minimum(maximum(x, -threshold), threshold)
    return clipped * (2 * x - clipped)


def xexp(x: Value) -> Value:
    return x * x.graph.apply("exp", x)


def kl_div(a: Value, b: Value) -> Value:
    return a.graph.apply("rel_entr", a, b) - a + b


def imaginary_part(x: Value) -> Value:
    return x.graph.constant(np.zeros(len(x)))


# Formulas for `whole`.


def reduction_targets(atom: tree.Atom) -> Array:
    """For each entry of a reduction's argument, the entry of the result that it goes into."""
    groups = tree.reduction_groups(atom)
    targets = np.empty(groups.size, dtype=int)
    targets[groups] = np.arange(atom.size)
    return targets


def total(atom: tree.Atom, x: Value) -> Value:
    """The sum of x along the atom's axes."""
    if atom.size > 1:
        return x.sum_into(reduction_targets(atom), atom.size)
    return x if len(x) == 1 else x.transform(np.ones((1, len(x))))


def _reduce(atom: tree.Atom, x: Value, combine: Callable[[Value, Value], Value]) -> Value:
    """Reduce x along the atom's axes with a binary operation, in a balanced tree."""
    groups = tree.reduction_groups(atom)
    x = x.take(groups.ravel())
    rows = len(groups)
    while rows > 1:
        half = rows // 2 * atom.size
        combined = combine(x.take(np.arange(half)), x.take(np.arange(half, 2 * half)))
        x = x.graph.stack([combined, x.take(np.arange(2 * half, len(x)))]) if rows % 2 else combined
        rows = (rows + 1) // 2
    return x


def product(atom: tree.Atom, x: Value) -> Value:
    return _reduce(atom, x, Value.__mul__)


def largest(atom: tree.Atom, x: Value) -> Value:
    return _reduce(atom, x, maximum)


def smallest(atom: tree.Atom, x: Value) -> Value:
    return -largest(atom, -x)


def norm1(atom: tree.Atom, x: Value) -> Value:
    return total(atom, absolute(x))


def norm_inf(atom: tree.Atom, x: Value) -> Value:
    return largest(atom, absolute(x))


def pnorm(atom: tree.Pnorm, x: Value) -> Value:
    return _sum_of_powers(atom, x) ** (1 / float(atom.p))


def _sum_of_powers(atom: tree.Pnorm, x: Value) -> Value:
    """Σ |x|^p. An even p needs no absolute value, and for p < 1 the domain is x >= 0."""
    p = float(atom.p)
    needs_absolute_value = p >= 1 and p % 2 != 0
    return total(atom, (absolute(x) if needs_absolute_value else x) ** p)


def quad_over_lin(atom: tree.Atom, x: Value, y: Value) -> Value:
    return total(atom, x**2) / y


def log_sum_exp(atom: tree.Atom, x: Value) -> Value:
    """m + log Σ exp(x - m). The shift m = max x prevents overflow, and cancels from the derivative."""
    apply = x.graph.apply
    shift = largest(atom, apply("frozen", x))
    return shift + apply("log", total(atom, apply("exp", x - shift.take(reduction_targets(atom)))))


def geo_mean(atom: tree.Atom, x: Value) -> Value:
    groups = tree.reduction_groups(atom)
    exponents = np.empty(len(x))
    exponents[groups] = tree.geo_mean_weights(atom, len(groups))[:, None]
    return product(atom, x**exponents)


def cumprod(atom: cp.cumprod, x: Value) -> Value:
    """Hillis and Steele's scan: after the pass with distance d, an entry has up to 2d factors."""
    index = labels(atom.args[0].shape)
    index = index.reshape(-1, 1) if atom.axis is None else np.moveaxis(index, atom.axis, 0)
    require_entries(atom, len(x) * len(index) / 2)  # Those of its Jacobian.
    x = x.take(index.ravel())
    distance = index[0].size
    while distance < len(x):
        later = x.take(np.arange(distance, len(x))) * x.take(np.arange(len(x) - distance))
        x = x.graph.stack([x.take(np.arange(distance)), later])
        distance *= 2
    return x if atom.axis is None else x.take(np.argsort(index.ravel()))


def cumsum(atom: cp.cumsum, x: Value) -> Value:
    """A product with a lower triangle of ones. Each column of `source` is one running sum."""
    index = labels(atom.args[0].shape)
    if atom.axis is None or not index.ndim:
        source = index.reshape(-1, 1)
        target = labels(source.shape)
    else:
        index = np.moveaxis(index, atom.axis, 0)
        source = target = index.reshape(len(index), -1)
    count = len(source) * source.size / 2
    if count > _MAX_CUMSUM_COEFFICIENTS:
        raise TooDense(f"{count:.2g} coefficients in a cumsum")
    later, earlier = np.tril_indices(len(source))
    rows = target[later].ravel()
    cols = source[earlier].ravel()
    return x.transform(mx.from_triplets(rows, cols, np.ones(len(rows)), (len(x), len(x))))


def matrix_product(atom: tree.Atom, a: Value, b: Value) -> Value:
    """A product of two matrices that both vary, or a batched one, as a sum of products of entries."""
    require_entries(atom, atom.size * atom.args[0].shape[-1])
    left, right = (labels(arg.shape) for arg in atom.args)
    if left.ndim == 1:
        left = left[None, :]
    if right.ndim == 1:
        right = right[:, None]
    i, j = np.broadcast_arrays(left[..., :, :, None], right[..., None, :, :])
    targets = np.broadcast_to(labels(i.shape[:-2] + i.shape[-1:])[..., None, :], i.shape)
    return (a.take(i.ravel()) * b.take(j.ravel())).sum_into(targets.ravel(), atom.size)


def kron(atom: tree.Atom, a: Value, b: Value) -> Value:
    left, right = (labels(arg.shape) for arg in atom.args)
    i = np.kron(left, np.ones_like(right))
    j = np.kron(np.ones_like(left), right)
    return a.take(i.ravel(order="F")) * b.take(j.ravel(order="F"))


def convolution(atom: tree.Atom, a: Value, b: Value) -> Value:
    require_entries(atom, len(a) * len(b))
    i, j = (index.ravel() for index in np.indices((len(a), len(b))))
    return (a.take(i) * b.take(j)).sum_into(i + j, atom.size)


def trace(atom: tree.Atom, x: Value) -> Value:
    diagonal = np.diagonal(labels(atom.args[0].shape), axis1=-2, axis2=-1)
    targets = np.broadcast_to(labels(atom.shape)[..., None], diagonal.shape)
    return x.take(diagonal.ravel()).sum_into(targets.ravel(), atom.size)
