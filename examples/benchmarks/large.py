"""Seeded large models, each with an independent check and a twin that CVXPY can solve.

Every generator returns a Model:
    problem() builds a cvxvi.Problem
    check()   a relative error of the variables' values, computed without cvxvi (0 at a solution)
    twin()    builds a cvxpy.Problem of the same size and pattern, for timing.
              It has the same solution for the market and the games. Elsewhere it drops the skew part.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxvi


class Model(NamedTuple):
    problem: Callable[[], cvxvi.Problem]
    check: Callable[[], float]
    twin: Callable[[], cp.Problem]


def quadratic_form(x: cp.Expression, M: sp.sparray, q: np.ndarray) -> cp.Expression:
    """The function whose gradient is Mx + q without the skew part of M."""
    return cp.quad_form(x, sp.csc_array((M + M.T) / 2), assume_PSD=True) / 2 + q @ x


def _along(axis: int, matrix: sp.sparray, m: int, dim: int) -> sp.sparray:
    return sp.kron(sp.kron(sp.eye_array(m**axis), matrix), sp.eye_array(m ** (dim - 1 - axis)), format="csr")


def obstacle_data(m: int, dim: int = 2, seed: int = 0) -> tuple[sp.sparray, np.ndarray, np.ndarray]:
    """The matrix of upwinded convection and diffusion on an m^dim grid, the load, and the obstacle."""
    rng = np.random.default_rng(seed)
    h = 1 / (m + 1)
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(m, m)) / h**2
    first = sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(m, m)) / h
    A = sum(_along(k, second + (20, 10, 5)[k] * first, m, dim) for k in range(dim))
    grid = np.stack(np.meshgrid(*[h * np.arange(1, m + 1)] * dim, indexing="ij"), -1).reshape(-1, dim)
    floor = -0.2 + np.max(
        [0.5 * np.exp(-25 * ((grid - c) ** 2).sum(1)) for c in rng.uniform(0.3, 0.7, (4, dim))], 0
    )
    return A, np.full(m**dim, 10.0), floor


def obstacle(m: int, dim: int = 2, seed: int = 0) -> Model:
    """A membrane on an m^dim grid, pressed on to bumps, in a flow."""
    A, load, floor = obstacle_data(m, dim, seed)
    h = 1 / (m + 1)
    u = cp.Variable(m**dim)

    def check() -> float:
        return abs(np.minimum(u.value - floor, (A @ u.value + load) / A.diagonal())).max() / abs(floor).max()

    return Model(
        lambda: cvxvi.Problem({u: A @ u + load}, constraints=[u >= floor]),
        check,
        lambda: cp.Problem(cp.Minimize(h**2 * quadratic_form(u, A, load)), [u >= floor]),
    )


def obstacle3(m: int, seed: int = 0) -> Model:
    return obstacle(m, 3, seed)


def market(hours: int, nodes: int = 10, firms: int = 3, seed: int = 0) -> Model:
    """Cournot firms sell at every node, with ramping plants, price-taking storage and a limited DC grid."""
    rng, T, plants, stores = np.random.default_rng(seed), hours, 4 * firms, 3
    ends = np.array(
        [(i, (i + 1) % nodes) for i in range(nodes)]
        + [(i, (i + nodes // 2) % nodes) for i in range(0, nodes // 2, 2)]
    )
    lines = len(ends)
    incidence = sp.csr_array(
        (np.tile([1.0, -1.0], lines), (np.repeat(np.arange(lines), 2), ends.ravel())), (lines, nodes)
    )
    flow = sp.diags_array(rng.uniform(50, 150, lines)) @ incidence
    limit, t = rng.uniform(60, 200, (lines, 1)), np.arange(T)
    level = 80 + 25 * np.sin(2 * np.pi * t / 24) + 10 * np.cos(2 * np.pi * t / 8760)
    choke, slope = (
        level * rng.uniform(0.8, 1.2, (nodes, 1)) + rng.normal(0, 3, (nodes, T)),
        rng.uniform(0.1, 0.3, (nodes, 1)),
    )
    cost, size = rng.uniform(10, 60, (plants, 1)), rng.uniform(100, 350, (plants, 1))
    site = sp.csr_array(
        (np.ones(plants), (rng.integers(nodes, size=plants), np.arange(plants))), (nodes, plants)
    )
    depot = sp.csr_array(
        (np.ones(stores), (rng.choice(nodes, stores, False), np.arange(stores))), (nodes, stores)
    )
    sales = [cp.Variable((nodes, T), nonneg=True) for _ in range(firms)]
    output, angle = cp.Variable((plants, T), nonneg=True), cp.Variable((nodes, T))
    fill, drain, stock = (cp.Variable((stores, T), nonneg=True) for _ in range(3))
    total, ramp = sum(sales), cp.diff(output, axis=1)
    constraints = [
        output <= size,
        ramp <= 0.2 * size,
        ramp >= -0.2 * size,
        fill <= 50,
        drain <= 50,
        stock <= 200,
    ]
    constraints += [stock == stock[:, np.roll(t, 1)] + 0.9 * fill - drain, angle[0] == 0]
    constraints += [flow @ angle <= limit, flow @ angle >= -limit]
    constraints += [site @ output + depot @ (drain - fill) - total == incidence.T @ flow @ angle]
    constraints += [  # each firm owns four plants and one store
        cp.sum(s, axis=0)
        == cp.sum(output[4 * f : 4 * f + 4], axis=0) + (drain - fill)[f % stores] * (f < stores)
        for f, s in enumerate(sales[:-1])  # the last firm's balance follows from the others
    ]
    F = {s: cp.multiply(slope, total + s) - choke for s in sales}
    F[output] = cost + 0.02 * output
    F.update({v: np.full(v.shape, c) for v, c in ((fill, 0.5), (drain, 0.5), (stock, 0.0), (angle, 0.0))})

    def check() -> float:
        """The largest broken constraint or optimality condition, from the reported duals."""
        broken = max(np.max(c.violation()) for c in constraints) / size.max()
        worst = 0.0
        ineq = [c for c in constraints if isinstance(c, cp.constraints.Inequality)]
        slack = max(
            abs(np.minimum(c.dual_value / choke.max(), -c.expr.value / size.max())).max() for c in ineq
        )
        weighted_constraints = sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in constraints)
        probe = cp.Problem(cp.Minimize(weighted_constraints))
        data = probe.get_problem_data(cp.CLARABEL)[0]
        at = 0
        for v in probe.variables():  # CVXPY keeps the variables in this order
            marginal = cp.Expression.cast_to_const(F[v]).value + data["c"][at : at + v.size].reshape(
                v.shape, order="F"
            )
            miss = (
                marginal / choke.max()
                if v is angle
                else np.minimum(marginal / choke.max(), v.value / size.max())
            )
            worst, at = max(worst, abs(miss).max() / (150 if v is angle else 1)), at + v.size
        return max(broken, slack, worst)

    def twin() -> cp.Problem:
        root = np.sqrt(slope / 2)
        welfare = sum(cp.sum_squares(cp.multiply(root, s)) for s in [total, *sales]) - cp.sum(
            cp.multiply(choke, total)
        )
        running = (
            cp.sum(cp.multiply(cost, output)) + 0.01 * cp.sum_squares(output) + 0.5 * cp.sum(fill + drain)
        )
        return cp.Problem(cp.Minimize(welfare + running), constraints)

    return Model(lambda: cvxvi.Problem(F, constraints=constraints), check, twin)


def _charging_data(players: int, seed: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    return (
        3 + 2 * np.sin(np.arange(24) * np.pi / 12),
        rng.uniform(10, 40, players),
        rng.uniform(2.5, 7, players),
        rng.uniform(0, 0.2, (players, 24)),
    )


def _charging_check(
    X: np.ndarray, base: np.ndarray, need: np.ndarray, rate: np.ndarray, taste: np.ndarray
) -> float:
    """Distance from the projection of a gradient step, by bisection on each car's multiplier."""
    step = X - (base + (X.sum(0) + X) / len(X) + taste + 0.1 * X)
    low, high = step.min(1) - rate, step.max(1)
    for _ in range(70):
        mid = (low + high) / 2
        over = np.clip(step - mid[:, None], 0, rate[:, None]).sum(1) > need
        low, high = np.where(over, mid, low), np.where(over, high, mid)
    return abs(X - np.clip(step - low[:, None], 0, rate[:, None])).max() / rate.max()


def charging(players: int, seed: int = 0) -> Model:
    """Each car picks 24 hourly rates, and the price rises with their mean. Built in a loop, as users do."""
    data = base, need, rate, taste = _charging_data(players, seed)
    cars = [cp.Variable(24, nonneg=True) for _ in range(players)]
    constraints = [c for i, x in enumerate(cars) for c in (x <= rate[i], cp.sum(x) == need[i])]

    def twin() -> cp.Problem:
        own = sum(
            (base + taste[i]) @ x + (0.05 + 0.5 / players) * cp.sum_squares(x) for i, x in enumerate(cars)
        )
        return cp.Problem(cp.Minimize(own + cp.sum_squares(sum(cars)) / (2 * players)), constraints)

    def problem() -> cvxvi.Problem:
        price = base + sum(cars) / players
        costs = {x: price @ x + taste[i] @ x + 0.05 * cp.sum_squares(x) for i, x in enumerate(cars)}
        return cvxvi.nash(costs, constraints)

    return Model(problem, lambda: _charging_check(np.array([x.value for x in cars]), *data), twin)


def cournot(players: int, seed: int = 0) -> Model:
    """One scalar for each firm, built in a loop."""
    rng = np.random.default_rng(seed)
    cost, size = rng.uniform(10, 60, players), rng.uniform(5, 30, players)
    q = [cp.Variable(nonneg=True) for _ in range(players)]
    constraints = [x <= size[i] for i, x in enumerate(q)]

    def check() -> float:
        x = np.array([v.value for v in q])
        return (
            abs(x - np.clip(x - (cost + x - 100 + 5 / players * (x.sum() + x)), 0, size)).max() / size.max()
        )

    def twin() -> cp.Problem:
        own = sum((cost[i] - 100) * x + (0.5 + 2.5 / players) * x**2 for i, x in enumerate(q))
        return cp.Problem(cp.Minimize(own + 2.5 / players * sum(q) ** 2), constraints)

    def problem() -> cvxvi.Problem:
        price = 100 - 5 / players * sum(q)
        return cvxvi.nash({x: cost[i] * x + 0.5 * x**2 - price * x for i, x in enumerate(q)}, constraints)

    return Model(problem, check, twin)


def spatial(m: int, seed: int = 0) -> Model:
    """Shipments from m suppliers to m markets. Prices and freight depend unevenly on their neighbours."""
    rng = np.random.default_rng(seed)

    def cross() -> sp.sparray:
        return sp.diags_array(rng.uniform(3, 6, m)) + sp.csr_array(
            (rng.uniform(0, 0.3, 4 * m), (np.repeat(np.arange(m), 4), rng.integers(m, size=4 * m))), (m, m)
        )

    R, D, supply, demand = cross(), cross(), rng.uniform(10, 25, m), rng.uniform(150, 650, m)
    freight, crowding = rng.uniform(10, 25, (m, m)), rng.uniform(1, 5, (m, m))
    X, after = cp.Variable((m, m), nonneg=True), np.roll(np.arange(m), -1)
    ask, bid = supply + R @ cp.sum(X, axis=1), demand - D @ cp.sum(X, axis=0)
    F = ask[:, None] - bid[None, :] + freight + cp.multiply(crowding, X) + 0.3 * X[:, after]

    def check() -> float:
        x = X.value
        f = (
            (supply + R @ x.sum(1))[:, None]
            - (demand - D @ x.sum(0))
            + freight
            + crowding * x
            + 0.3 * x[:, after]
        )
        return abs(np.minimum(x, f)).max() / demand.max()

    def twin() -> cp.Problem:
        x, shift = cp.vec(X, order="F"), sp.kron(sp.eye_array(m, format="csr")[after], sp.eye_array(m))
        own = quadratic_form(x, sp.diags_array(crowding.ravel("F")) + 0.3 * shift, freight.ravel("F"))
        return cp.Problem(
            cp.Minimize(
                own
                + quadratic_form(cp.sum(X, axis=1), R, supply)
                + quadratic_form(cp.sum(X, axis=0), D, -demand)
            )
        )

    return Model(lambda: cvxvi.Problem({X: F}), check, twin)


def tridiagonal_data(n: int, seed: int) -> tuple[sp.sparray, np.ndarray, cp.Variable]:
    M = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return M, 3 * np.random.default_rng(seed).normal(size=n), cp.Variable(n)


def tridiagonal(n: int, seed: int = 0) -> Model:
    """The l1 norm on a box."""
    M, q, x = tridiagonal_data(n, seed)

    def check() -> float:
        v = x.value - (M @ x.value + q)
        return abs(x.value - np.clip(np.sign(v) * np.maximum(abs(v) - 1, 0), -1, 1)).max()

    box = [x >= -1, x <= 1]
    return Model(
        lambda: cvxvi.Problem({x: M @ x + q}, cp.norm1(x), box),
        check,
        lambda: cp.Problem(cp.Minimize(quadratic_form(x, M, q) + cp.norm1(x)), box),
    )


def groups(n: int, seed: int = 0) -> Model:
    """The sum of the 2-norms of groups of ten."""
    M, q, x = tridiagonal_data(n, seed)
    phi = 9 * cp.sum(cp.norm(cp.reshape(x, (n // 10, 10), order="C"), 2, axis=1))

    def check() -> float:
        v = (x.value - (M @ x.value + q)).reshape(-1, 10)
        return abs(
            x.value - (v * np.maximum(1 - 9 / np.linalg.norm(v, axis=1, keepdims=True), 0)).ravel()
        ).max()

    return Model(
        lambda: cvxvi.Problem({x: M @ x + q}, phi),
        check,
        lambda: cp.Problem(cp.Minimize(quadratic_form(x, M, q) + phi)),
    )


def image(m: int, seed: int = 0) -> Model:
    """Isotropic total variation of an m by m image, with a drift."""
    rng, n = np.random.default_rng(seed), m * m
    picture = np.kron(rng.uniform(size=(5, 5)), np.ones((m // 5 + 1,) * 2))[:m, :m] + 0.2 * rng.normal(
        size=(m, m)
    )
    M = sp.eye_array(n) + _along(0, sp.diags_array([-0.3, 0.3], offsets=[-1, 1], shape=(m, m)), m, 2)
    q, x = -picture.ravel(), cp.Variable(n)
    phi = 0.2 * cp.tv(cp.reshape(x, (m, m), order="C"))

    def check() -> float:
        """The distance to the proximal point, which Clarabel finds to about 1e-5."""
        at = x.value.copy()
        cp.Problem(cp.Minimize(cp.sum_squares(x - (at - M @ at - q)) / 2 + phi)).solve(
            cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11
        )
        miss, x.value = abs(x.value - at).max(), at
        return miss

    return Model(
        lambda: cvxvi.Problem({x: M @ x + q}, phi),
        check,
        lambda: cp.Problem(cp.Minimize(quadratic_form(x, M, q) + phi)),
    )
