"""Problems with no solution: C is empty, or <F(x), d> < 0 on all of C for a recession direction d.

The polyhedral data are small integers, so the certificates hold exactly and not only up to rounding.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import cvxvi
from families.case import Case, monotone_matrix


def _integers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.integers(-3, 4, shape).astype(float)


def affine_ray(rng: np.random.Generator, decades: tuple[float, float] = (-2, 1)) -> Case:
    """F = Mx + q is monotone, and M'd is a combination of C's normals, so <F(x), d> is bounded above on C.

    That bound is negative. Its size lies between the powers of ten in `decades`, for data of size one.
    """
    n = int(rng.choice([1, 2, 3, 5, 8, 13, 30]))
    region = str(rng.choice(["free", "orthant", "rows", "equalities", "cylinder"]))
    operator = str(rng.choice(["zero", "skew", "singular", "both"]))
    d = _integers(rng, n) * (rng.random(n) < 0.7)
    d[rng.integers(n)] = 1
    d = abs(d) if region == "orthant" else d

    def across(count: int) -> np.ndarray:
        """Rows at right angles to d. Dividing by a power of two is exact."""
        rows = _integers(rng, count, n)
        return (d @ d * rows - np.outer(rows @ d, d)) / 2 ** np.ceil(np.log2(d @ d))

    A, E = np.zeros((0, n)), across(max(1, n // 3) if region == "equalities" else 0)
    if region == "orthant":
        A = -np.eye(n)
    elif region in ("rows", "equalities"):
        behind = _integers(rng, int(rng.integers(1, n + 1)), n)
        A = np.vstack([across(n // 2), behind * np.where(behind @ d > 0, -1, 1)[:, None]])
    inside = _integers(rng, n)
    b = np.zeros(n) if region == "orthant" else A @ inside + rng.integers(0, 3, len(A))
    e, section = E @ inside, across(max(1, n // 2))

    B, G, H = (across(max(1, n // 3)) for _ in range(3))
    skew, symmetric = operator in ("skew", "both"), operator in ("singular", "both")
    on_rows, on_equalities = skew * rng.integers(0, 3, len(A)) * (A @ d == 0), skew * _integers(rng, len(E))
    normal = A.T @ on_rows + E.T @ on_equalities
    M = symmetric * B.T @ B + skew * (G.T @ H - H.T @ G) + np.outer(d, normal) - np.outer(normal, d)
    most = d @ d * (on_rows @ b + on_equalities @ e)  # the supremum of <Mx, d> is no larger

    phis = {"none": lambda x: 0.0, "l1": cp.norm1, "norm": cp.norm2, "hinge": lambda x: cp.sum(cp.pos(x))}
    phi = str(rng.choice(["none", *phis]))
    growth = {"none": 0, "l1": abs(d).sum(), "norm": np.linalg.norm(d), "hinge": d[d > 0].sum()}[phi]
    q, margin = rng.normal(0, 2, n), 10 ** rng.uniform(*decades) * np.linalg.norm(d)
    q -= d * (q @ d + most + growth + margin) / (d @ d)

    def constraints(x: cp.Expression) -> list[cp.Constraint]:
        if region == "cylinder":
            return [cp.norm(section @ (x - inside)) <= 2]
        if region == "orthant":
            return []
        return ([A @ x <= b] if len(A) else []) + ([E @ x == e] if len(E) else [])

    kind = f"{operator}, {region}, phi {phi}"
    return Case(
        kind, n, lambda x: M @ x + q, constraints, phis[phi], region == "orthant", ("unbounded",), ray=d
    )


def nonlinear_ray(rng: np.random.Generator) -> Case:
    """Add monotone terms that do nothing along the ray, or that never oppose it."""
    case = affine_ray(rng)
    affine, d = case.F, case.ray
    rows = _integers(rng, max(1, case.n // 2), case.n)
    B = (d @ d * rows - np.outer(rows @ d, d)) / 2 ** np.ceil(np.log2(d @ d * case.n))
    sideways = {"cubic": lambda y: 0.1 * y**3, "arctan": cvxvi.arctan, "exp": lambda y: cp.exp(y / 4)}
    lengthways = {  # each rises toward zero
        "none": lambda t: 0 * t,
        "arctan": lambda t: cvxvi.arctan(t) - np.pi / 2,
        "exp": lambda t: -cp.exp(-t),
        "logit": lambda t: -1 / (1 + cp.exp(t)),
    }
    side, along, unit = rng.choice(list(sideways)), rng.choice(list(lengthways)), d / np.linalg.norm(d)
    case.F = lambda x: affine(x) + B.T @ sideways[side](B @ x) + unit * lengthways[along](unit @ x)
    case.kind += f", {side} across, {along} along"
    return case


def vanishing_ray(rng: np.random.Generator) -> Case:
    """The first entry of F rises to zero and never gets there.

    No sample of F can tell this from a far solution, so to give up is also right.
    """
    n = int(rng.choice([1, 2, 5]))
    tails = {
        "exp": lambda t: -cp.exp(-t),
        "logit": lambda t: -1 / (1 + cp.exp(t)),
        "reciprocal": lambda t: -1 / (1 + t),
    }
    tail, first, target = str(rng.choice(list(tails))), np.eye(n)[0], rng.normal(size=n)

    def F(x: cp.Expression) -> cp.Expression:
        return first * tails[tail](x[0]) + cp.multiply(1 - first, x - target)

    return Case(f"vanishing {tail}", n, F, nonneg=True, right=("unbounded", "user_limit"), ray=first)


def empty(rng: np.random.Generator) -> Case:
    """Constraints that miss each other by a gap of 0.001 to 10, where the data are of size one."""
    n, gap = int(rng.choice([1, 2, 3, 5, 8, 13, 30])), 10 ** rng.uniform(-3, 1)
    return separated(rng, n, gap)


def separated(rng: np.random.Generator, n: int, gap: float) -> Case:
    """C is empty just when the gap is positive."""
    inside, m = _integers(rng, n), int(rng.integers(1, n + 1))
    A, weights = _integers(rng, m, n), rng.integers(1, 4, m)
    A[:, 0] += A[:, 0] == 0
    loose, sizes = _integers(rng, n, n), rng.uniform(0.5, 2, n)
    direction = rng.normal(size=n)
    direction /= np.linalg.norm(direction)
    row_units = 10 ** (rng.choice([0, 3]) * rng.uniform(-1, 1, m))
    sets = {
        "rows": lambda y: [cp.multiply(row_units, A @ y) <= 0, weights @ A @ y >= gap, loose @ y <= 5],
        "equalities": lambda y: [cp.multiply(row_units, A @ y) == 0, weights @ A @ y == max(gap, 0)],
        "budget": lambda y: [y >= 0, y <= sizes, cp.sum(y) >= sizes.sum() + gap],
        "cycle": lambda y: [cp.hstack([y, 0]) - cp.hstack([0, y]) >= gap / (n + 1)],
        "ball and plane": lambda y: [cp.norm(y) <= 2, direction @ y >= 2 + gap],
        "two balls": lambda y: [cp.norm(y) <= 2, cp.sum_squares(y - (3 + gap) * direction) <= 1],
        "diamond": lambda y: [cp.norm1(y) <= 2, y[0] >= 2 + gap],
        "exponential": lambda y: [cp.sum(cp.exp(y)) <= n, cp.sum(y) >= gap],
    }
    region, operator = str(rng.choice(list(sets))), str(rng.choice(["zero", "constant", "affine", "cubic"]))
    M, q = monotone_matrix(rng, n), rng.normal(size=n)
    F = {
        "zero": lambda x: np.zeros(n),
        "constant": lambda x: q,
        "affine": lambda x: M @ x + q,
        "cubic": lambda x: M @ x + q + 0.1 * x**3,
    }[operator]
    kind = f"{region}, gap {gap:.1e}, F {operator}"
    return Case(kind, n, F, lambda x: sets[region](x - inside), right=("infeasible",))
