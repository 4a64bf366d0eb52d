"""The interior-quadratic distance D.

With slacks l(x) = b - Ax, row weights w and coordinate weights e,

    D(y, x) = Σ w (½(l(y) - l(x))² + μ l(x) (rel_entr(l(y), l(x)) - l(y) + l(x))) + ½ Σ e (y - x)².

The paper has w = 1 and e = 0. At l(x) = 0 the entropy term takes its limit, which is zero.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy import special
from scipy.sparse.linalg import eigsh, splu

from cvxvi.autodiff import matrices as mx
from cvxvi.autodiff.matrices import Array, Matrix
from cvxvi.kkt.scaling import Scale
from cvxvi.model.instance import Instance

_MOST_DENSE = 4e6  # entries of a matrix whose rank or least singular value is found densely
_NO_SLACK = 1e-150  # a slack whose square would underflow
# Below this relative move, three terms of the entropy's series are exact and its formula is not.
_SERIES = 1e-4
_SMALL_PUSH = 1e-3  # below this share of the slack, two Newton steps give the change to rounding
_SHIFT, _LEAST_PIVOT = 1e-15, 1e-10  # of the Gram matrix of unit columns, in the sparse test of rank


class Polyhedron:
    """The user's Ax <= b: first the rows with several entries, then `coef * x[cols] <= b`, the bounds."""

    def __init__(self, instance: Instance) -> None:
        rows, self.n = instance.rows, instance.layout.n
        self.cols, self.coef = rows.cols[~rows.fixes], rows.coef[~rows.fixes]
        self.general = rows.G[instance.inequalities]
        self.m = self.general.shape[0]
        self.b = np.concatenate([rows.h[instance.inequalities], rows.rhs[~rows.fixes]])
        self.bounds_on = np.bincount(self.cols, minlength=self.n)

    def __matmul__(self, x: Array) -> Array:
        return np.concatenate([self.general @ x, self.coef * x[self.cols]])

    def slacks(self, x: Array) -> Array:
        return np.maximum(self.b - self @ x, 0.0)

    @cached_property
    def matrix(self) -> Matrix:
        return mx.vstack([self.general, mx.Gather(self.cols, self.coef, self.n)], self.n)

    @cached_property
    def squares(self) -> Matrix:
        return self.matrix**2


@dataclass
class Distance:
    polyhedron: Polyhedron
    mu: float
    w: Array
    e: Array

    @staticmethod
    def as_written(polyhedron: Polyhedron, mu: float) -> Distance:
        """The paper's D. If A lacks full rank, each coordinate with no bound gets a plain square."""
        unbounded = polyhedron.bounds_on == 0
        full_rank = not unbounded.any() or _has_full_rank(polyhedron.general[:, np.flatnonzero(unbounded)])
        return Distance(polyhedron, mu, np.ones(len(polyhedron.b)), unbounded * float(not full_rank))

    @staticmethod
    def balanced(polyhedron: Polyhedron, mu: float, scale: Scale) -> Distance:
        """D for rows and coordinates in natural units, so that a step of about one suits any model."""
        p, stiffness = polyhedron, scale.metric[: polyhedron.n]
        general = 1 / (p.general**2 @ (1 / stiffness)) / max(1.0, p.m / p.n)
        bounds = (stiffness / np.maximum(p.bounds_on, 1))[p.cols] / p.coef**2
        return Distance(p, mu, np.concatenate([general, bounds]), stiffness * (p.bounds_on == 0))

    @staticmethod
    def euclidean(polyhedron: Polyhedron, metric: Array) -> Distance:
        """½ Σ metric (y - x)² alone, whose prox is a projection."""
        return Distance(polyhedron, 0.0, np.zeros(len(polyhedron.b)), metric)

    def __call__(self, y: Array, x: Array) -> float:
        old, move = self.polyhedron.slacks(x), -(self.polyhedron @ (y - x))
        ratio = np.maximum(move / np.where(old > _NO_SLACK, old, np.inf), -1.0)
        series = (old * ratio) ** 2 * (1 / 2 - ratio / 6 + ratio**2 / 12)
        entropy = np.where(abs(ratio) < _SERIES, series, old**2 * (special.xlog1py(1 + ratio, ratio) - ratio))
        return self.norm(y - x) ** 2 / 2 + self.mu * float(self.w @ entropy)

    def norm(self, move: Array) -> float:
        """The norm in D's quadratic part; ‖A move‖ in the paper."""
        return float(np.sqrt(self.w @ (self.polyhedron @ move) ** 2 + self.e @ move**2))

    def least_stretch(self) -> float:
        """The least norm of a unit vector; the smallest singular value of A in the paper."""
        A = mx.scaled(mx.sparse(self.polyhedron.matrix), np.sqrt(self.w))
        gram = A.T @ A + sp.diags_array(self.e)
        if self.polyhedron.m == 0:
            return float(np.sqrt(gram.diagonal().min()))
        if len(self.e) ** 2 <= _MOST_DENSE:
            return float(np.sqrt(max(np.linalg.eigvalsh(gram.toarray())[0], 0.0)))
        return float(np.sqrt(max(eigsh(sp.csc_array(gram), 1, sigma=0, return_eigenvectors=False)[0], 0.0)))


def slack_after(slack: Array, push: Array, mu: float | Array) -> tuple[Array, Array, Array]:
    """Section 4's closed form: the l >= 0 with l - slack + μ slack log(l / slack) = -push.

    Returns l, l - slack and -dl/dpush. Beside a far bound the change is lost in l, so it is found apart.
    """
    knee = mu * slack
    argument = (slack - push) / knee - np.log(mu)
    has_entropy = np.isfinite(argument) & (knee >= _NO_SLACK**2)
    omega = special.wrightomega(np.where(has_entropy, argument, 0.0))
    after = np.where(has_entropy, knee * omega, np.maximum(slack - push, 0.0))
    change = after - slack
    if (is_small := abs(push) < _SMALL_PUSH * slack).any():
        fine = -push / (1 + mu)
        for _ in range(2):  # Newton steps
            fine = fine - (fine + knee * np.log1p(fine / slack) + push) / (1 + knee / (slack + fine))
        change = np.where(is_small, fine, change)
    return after, change, np.where(has_entropy, omega / (1 + omega), push < slack)


def _has_full_rank(matrix: Matrix) -> bool:
    height, width = matrix.shape
    lengths = np.sqrt((matrix**2).sum(axis=0))
    if height < width or not lengths.all():
        return False
    matrix = mx.scaled(matrix, cols=1 / lengths)
    if height * width <= _MOST_DENSE or isinstance(matrix, np.ndarray):
        return bool(np.linalg.matrix_rank(mx.dense(matrix)) == width)
    gram = sp.csc_array(matrix.T @ matrix + _SHIFT * sp.eye_array(width))
    return bool(abs(splu(gram, "MMD_AT_PLUS_A", 0.0).U.diagonal()).min() > _LEAST_PIVOT)
