"""Games as economists write them, each with its players' own problems written apart, for the DCP rules.

A model returns its game and a generator, to be run once the game is solved. For each player it yields the
present choice, a fresh variable for it, an objective and constraints. Rivals stand in these as numbers.
"""

import cvxpy as cp
import numpy as np

import cvxvi
from cvxvi import given

MODELS = []


def model(function):
    MODELS.append(function)
    return function


def others(table, i):
    return np.delete(table, i, axis=0).sum(axis=0)


@model
def firms_as_rows_in_several_markets(rng):
    Q, tax = cp.Variable((3, 4), nonneg=True), cp.Parameter(nonneg=True, value=0.5)
    choke, cost, size = rng.uniform(20, 30, 4), rng.uniform(1, 8, (3, 4)), rng.uniform(8, 25, 3)
    price = choke - cp.sum(Q, axis=0)
    profits = {Q[i]: cp.Maximize((price - cost[i] - tax) @ Q[i]) for i in range(3)}

    def replies():
        for i in range(3):
            q, margin = cp.Variable(4), choke - others(Q.value, i) - cost[i] - tax.value
            yield Q[i], q, cp.Maximize(margin @ q - cp.sum_squares(q)), [q >= 0, cp.sum(q) <= size[i]]

    return cvxvi.nash(profits, [cp.sum(Q, axis=1) <= size]), replies


@model
def dominant_firm_and_fringe(rng):
    q, price, cost = cp.Variable(4, nonneg=True), cp.Variable(nonneg=True), rng.uniform(1, 5, 4)
    faced = [price, *[given(price)] * 3]
    profits = {q[i]: cp.Maximize((faced[i] - cost[i]) * q[i] - q[i] ** 2) for i in range(4)}

    def replies():
        x = cp.Variable(nonneg=True)
        yield q[0], x, cp.Maximize((50 - others(q.value, 0) - cost[0]) * x - 2 * x**2), []
        for i in range(1, 4):
            yield q[i], x, cp.Maximize((50 - q.value.sum() - cost[i]) * x - x**2), []

    return cvxvi.nash(profits, [price + cp.sum(q) == 50]), replies


@model
def public_good(rng):
    income, taste = rng.uniform(5, 20, 4), rng.uniform(0.5, 2, 4)
    spent, gift, good = cp.Variable(4), cp.Variable(4, nonneg=True), cp.Variable()
    utilities = {
        (spent[i], gift[i]): cp.Maximize(cp.log(spent[i]) + taste[i] * cp.log(good)) for i in range(4)
    }

    def replies():
        for i in range(4):
            g = cp.Variable(nonneg=True)
            yield (
                gift[i],
                g,
                cp.Maximize(cp.log(income[i] - g) + taste[i] * cp.log(g + others(gift.value, i))),
                [],
            )

    return cvxvi.nash(utilities, [good == cp.sum(gift), spent + gift <= income]), replies


@model
def contest(rng):
    effort, prize = cp.Variable(4, nonneg=True), rng.uniform(5, 10, 4)
    gains = {effort[i]: cp.Maximize(prize[i] * effort[i] / cp.sum(effort) - effort[i]) for i in range(4)}

    def replies():
        for i in range(4):
            e, rest = cp.Variable(nonneg=True), others(effort.value, i)
            yield effort[i], e, cp.Maximize(prize[i] * (1 - rest * cp.inv_pos(e + rest)) - e), []

    return cvxvi.nash(gains), replies


@model
def fishery_with_a_floor_on_the_stock(rng):
    T, worth, growth = 12, rng.uniform(1, 2, 3), cp.Parameter(value=1.1)
    catch, stock = cp.Variable((3, T), nonneg=True), cp.Variable(T + 1)
    dynamics = [stock[0] == 10, stock[1:] == growth * stock[:-1] - cp.sum(catch, axis=0)]
    floor, discount = stock[T] >= 8, 0.95 ** np.arange(T)

    def welfare(i, catch, stock):
        return discount @ (worth[i] * cp.sqrt(catch) + 0.1 * cp.log(stock[1:]))

    def replies():
        for i in range(3):
            h, s = cp.Variable(T), [10]
            for t in range(T):
                s.append(growth.value * s[-1] - h[t] - others(catch.value, i)[t])
            yield catch[i], h, cp.Maximize(welfare(i, h, cp.hstack(s))), [s[T] >= 8]

    players = {catch[i]: cp.Maximize(welfare(i, catch[i], stock)) for i in range(3)}
    return cvxvi.nash(players, [*dynamics, floor]), replies


@model
def pollution_stock_built_in_a_loop(rng):
    T, harm = 8, rng.uniform(0.05, 0.2, 2)
    emitted, stock = cp.Variable((T, 2), bounds=[0, 4]), [cp.Variable() for _ in range(T)]
    dynamics = [stock[t] == 0.8 * (stock[t - 1] if t else 1) + cp.sum(emitted[t]) for t in range(T)]

    def cost(i, e, stock):
        return sum((e[t] - 5) ** 2 + harm[i] * stock[t] ** 2 + cp.pos(stock[t] - 12) for t in range(T))

    def replies():
        decay = np.tril(0.8 ** np.subtract.outer(np.arange(T), np.arange(T)))
        for i in range(2):
            e = cp.Variable(T, bounds=[0, 4])
            path = 0.8 * decay[:, 0] + decay @ (e + emitted.value[:, 1 - i])
            yield emitted[:, i], e, cp.Minimize(cost(i, e, path)), []

    return cvxvi.nash({emitted[:, i]: cost(i, emitted[:, i], stock) for i in range(2)}, dynamics), replies


@model
def exchange_with_ces_and_leontief_tastes(rng):
    owned, shares = rng.uniform(0.5, 2, (3, 3)), rng.uniform(0.5, 1.5, (3, 3))
    x, p = cp.Variable((3, 3), nonneg=True), cp.Variable(3, nonneg=True)
    utility = [
        lambda x: shares[0] @ cp.sqrt(x),
        lambda x: cp.min(x / shares[1]),
        lambda x: cp.geo_mean(x, [1, 2, 1]),
    ]
    players = {x[i]: cp.Maximize(utility[i](x[i])) for i in range(3)} | {p: p @ cp.sum(owned - x, axis=0)}

    def replies():
        np.testing.assert_allclose(x.value.sum(axis=0), owned.sum(axis=0))
        for i in range(3):
            y = cp.Variable(3, nonneg=True)
            yield x[i], y, cp.Maximize(utility[i](y)), [p.value @ (y - owned[i]) <= 0]

    return cvxvi.nash(players, [(x - owned) @ given(p) <= 0, cp.sum(p) == 1]), replies


@model
def worker_who_owns_the_firm(rng):
    eaten, worked, hired, wage = (cp.Variable(nonneg=True) for _ in range(4))
    skill = cp.Parameter(pos=True, value=rng.uniform(1, 3))
    profit = skill * hired**0.6 - wage * hired
    players = {
        (eaten, worked): cp.Maximize(cp.log(eaten) + cp.log(1 - worked)),
        hired: cp.Maximize(profit),
        wage: wage * (worked - hired),
    }

    def replies():
        assert abs(worked.value - hired.value) < 1e-8
        hours, w = cp.Variable(nonneg=True), wage.value
        yield worked, hours, cp.Maximize(cp.log(w * hours + profit.value) + cp.log(1 - hours)), []
        yield hired, hours, cp.Maximize(skill.value * hours**0.6 - w * hours), []

    return cvxvi.nash(players, [eaten <= given(wage) * worked + given(profit)]), replies


@model
def price_matching_with_menu_costs(rng):
    p, old, cost = cp.Variable(3, nonneg=True), rng.uniform(5, 9, 3), rng.uniform(1, 3, 3)
    weight = cp.Parameter(nonneg=True, value=1.5)
    profits = {}
    for i in range(3):
        rivals = p[[j for j in range(3) if j != i]]
        sales = 12 - 2 * p[i] + 0.5 * cp.sum(rivals)
        penalties = weight * cp.pos(p[i] - cp.min(rivals)) + 0.5 * cp.abs(p[i] - old[i])
        profits[p[i]] = cp.Maximize((p[i] - cost[i]) * sales - penalties)

    def replies():
        for i in range(3):
            x, rivals = cp.Variable(nonneg=True), np.delete(p.value, i)
            profit = (12 + 0.5 * rivals.sum() + 2 * cost[i]) * x - 2 * x**2
            yield (
                p[i],
                x,
                cp.Maximize(profit - weight.value * cp.pos(x - rivals.min()) - 0.5 * cp.abs(x - old[i])),
                [],
            )

    return cvxvi.nash(profits), replies


@model
def followers_within_a_distance(rng):
    X, goals = cp.Variable((3, 2)), 3 * rng.normal(size=(3, 2))
    costs = {X[i]: cp.sum_squares(X[i] - goals[i]) + 0.5 * cp.norm(X[i] - X[i - 2]) for i in range(3)}
    distances = [cp.norm(X[i] - given(X[i - 1])) <= 1 for i in (1, 2)]

    def replies():
        for i in range(3):
            x, at = cp.Variable(2), X.value
            cost = cp.sum_squares(x - goals[i]) + 0.5 * cp.norm(x - at[i - 2])
            yield X[i], x, cp.Minimize(cost), [cp.norm(x - at[i - 1]) <= 1] * (i > 0)

    return cvxvi.nash(costs, distances), replies


@model
def investors_with_a_relative_risk_limit(rng):
    W, returns, loads = (
        cp.Variable((2, 4), nonneg=True),
        rng.uniform(0.02, 0.2, (2, 4)),
        rng.normal(size=(4, 4)),
    )
    risk = loads @ loads.T / 4 + 0.1 * np.eye(4)
    crowding = 0.05 * cp.sum(W, axis=0)
    gains = {W[i]: cp.Maximize((returns[i] - crowding) @ W[i]) for i in range(2)}
    limits = [cp.quad_form(W[i] - given(W[1 - i]) / 2, risk) <= 0.02 for i in range(2)]

    def replies():
        for i in range(2):
            w, rival = cp.Variable(4, nonneg=True), W.value[1 - i]
            gain = (returns[i] - 0.05 * rival) @ w - 0.05 * cp.sum_squares(w)
            yield W[i], w, cp.Maximize(gain), [cp.quad_form(w - rival / 2, risk) <= 0.02, cp.sum(w) <= 1]

    return cvxvi.nash(gains, [*limits, cp.sum(W, axis=1) <= 1]), replies


@model
def transmitters_with_an_owned_matrix_limit(rng):
    A, B = cp.Variable((2, 2), PSD=True), cp.Variable((2, 2), PSD=True)
    wish_a, wish_b = (root @ root.T for root in rng.normal(size=(2, 2, 2)))
    costs = {
        A: cp.sum_squares(A - wish_a) + 0.3 * cp.trace(A @ B),
        B: cp.sum_squares(B - wish_b) - 0.2 * cp.trace(A @ B),
    }

    def replies():
        X = cp.Variable((2, 2), PSD=True)
        yield (
            A,
            X,
            cp.Minimize(cp.sum_squares(X - wish_a) + 0.3 * cp.trace(X @ B.value)),
            [X + B.value << np.eye(2)],
        )
        yield (
            B,
            X,
            cp.Minimize(cp.sum_squares(X - wish_b) - 0.2 * cp.trace(A.value @ X)),
            [cp.trace(X) <= 0.8],
        )

    return cvxvi.nash(costs, [A + given(B) << np.eye(2), cp.trace(B) <= 0.8]), replies


@model
def capacity_then_sales_with_permits(rng):
    size, sold, permit = (
        cp.Variable(2, nonneg=True),
        cp.Variable((2, 3), nonneg=True),
        cp.Variable(nonneg=True),
    )
    choke, dirt, cap = rng.uniform(20, 60, 3), np.array([1.0, 0.4]), cp.Parameter(value=20.0)
    price, emitted = choke - cp.sum(sold, axis=0), cp.multiply(dirt, cp.sum(sold, axis=1))
    players = {
        (size[i], sold[i]): cp.Maximize(price @ sold[i] - 8 * size[i] - permit * emitted[i]) for i in range(2)
    }
    players[permit] = permit * (cap - cp.sum(emitted))

    def replies():
        assert abs(min(permit.value, cap.value - emitted.value.sum())) < 1e-7
        for i in range(2):
            q, margin = cp.Variable(3, nonneg=True), choke - sold.value[1 - i] - permit.value * dirt[i]
            yield sold[i], q, cp.Maximize(margin @ q - cp.sum_squares(q) - 8 * cp.max(q)), []

    return cvxvi.nash(players, [sold <= size[:, None]]), replies


@model
def power_control_with_owned_targets(rng):
    gain, power = np.eye(4) + rng.uniform(0, 0.15, (4, 4)), cp.Variable(4, nonneg=True)
    noise = 0.1 + (gain - np.diag(gain.diagonal())) @ power
    targets = cp.log1p(cp.multiply(gain.diagonal(), power) / given(noise)) >= 0.8

    def replies():
        for i in range(4):
            x = cp.Variable(nonneg=True)
            yield power[i], x, cp.Minimize(x), [cp.log1p(gain[i, i] * x / noise.value[i]) >= 0.8]

    return cvxvi.nash({power[i]: power[i] for i in range(4)}, [targets]), replies


@model
def network_game_whose_states_depend_on_each_other(rng):
    links, cost = rng.uniform(0, 0.2, (4, 4)), rng.uniform(1, 2, 4)
    effort, output = cp.Variable(4, nonneg=True), cp.Variable(4)
    gains = {effort[i]: cp.Maximize(cp.log(1 + output[i]) - cost[i] * effort[i] ** 2) for i in range(4)}

    def replies():
        spill = np.linalg.inv(np.eye(4) - links)
        for i in range(4):
            e, rest = cp.Variable(nonneg=True), others(spill[i] * effort.value, i)
            yield effort[i], e, cp.Maximize(cp.log(1 + rest + spill[i, i] * e) - cost[i] * e**2), []

    return cvxvi.nash(gains, [output == effort + links @ output]), replies


@model
def traders_of_risky_claims(rng):
    wealth, odds, aversion = rng.uniform(1, 4, (3, 4)), rng.dirichlet(np.full(4, 5.0)), rng.uniform(0.5, 2, 3)
    claims, p = cp.Variable((3, 4)), cp.Variable(4, nonneg=True)

    def risk(i, bought):
        return cp.log_sum_exp(np.log(odds) - aversion[i] * (wealth[i] + bought)) / aversion[i]

    def replies():
        np.testing.assert_allclose(claims.value.sum(axis=0), 0, atol=1e-7)
        for i in range(3):
            z = cp.Variable(4)
            yield claims[i], z, cp.Minimize(risk(i, z)), [p.value @ z <= 0]

    players = {claims[i]: risk(i, claims[i]) for i in range(3)} | {p: -p @ cp.sum(claims, axis=0)}
    return cvxvi.nash(players, [claims @ given(p) <= 0, cp.sum(p) == 1]), replies


@model
def savers_over_a_lifetime(rng):
    T, income = 5, rng.uniform(0.5, 2, (2, 5))
    eaten, bonds, price = cp.Variable((2, T), nonneg=True), cp.Variable((2, T - 1)), cp.Variable(T - 1)
    patience = np.array([0.9, 0.97])[:, None] ** np.arange(T)

    def budget(i, eaten, bonds, price):
        return eaten + cp.hstack([cp.multiply(price, bonds), 0]) == income[i] + cp.hstack([0, bonds])

    def replies():
        np.testing.assert_allclose(bonds.value.sum(axis=0), 0, atol=1e-7)
        for i in range(2):
            c, b = cp.Variable(T), cp.Variable(T - 1)
            yield eaten[i], c, cp.Maximize(patience[i] @ cp.log(c)), [budget(i, c, b, price.value), b >= -0.3]

    players = {(eaten[i], bonds[i]): cp.Maximize(patience[i] @ cp.log(eaten[i])) for i in range(2)}
    budgets = [budget(i, eaten[i], bonds[i], given(price)) for i in range(2)]
    return cvxvi.nash(players | {price: -price @ cp.sum(bonds, axis=0)}, [*budgets, bonds >= -0.3]), replies


@model
def bertrand_with_logit_demand(rng):
    p, quality, cost = cp.Variable(3, nonneg=True), rng.uniform(1, 3, 3), rng.uniform(0.5, 1, 3)
    shares = cp.exp(quality - p) / (1 + cp.sum(cp.exp(quality - p)))
    profits = {p[i]: cp.Maximize((p[i] - cost[i]) * shares[i]) for i in range(3)}

    def replies():
        for i in range(3):
            x, rest = cp.Variable(), np.log(1 + others(np.exp(quality - p.value), i))
            yield p[i], x, cp.Maximize(cp.log(x - cost[i]) - cp.logistic(x - quality[i] + rest)), []

    return cvxvi.nash(profits), replies
