"""Leaders' problems with known optima. Each function returns a problem, an expression and its value."""

import cvxpy as cp
import numpy as np

import cvxvi


def stackelberg(followers=2):
    lead, q = cp.Parameter(), cp.Variable(followers, nonneg=True)
    margin = 12 - lead - cp.sum(q)
    market = cvxvi.nash({q[i]: cp.Maximize(margin * q[i]) for i in range(followers)})
    policy = cvxvi.bilevel(cp.Maximize(margin * lead), [lead], market, [lead >= 0, lead <= 20])
    return policy, cp.hstack([lead, q]), [6, *[6 / (followers + 1)] * followers]


def toll_at_a_kink():
    flow, toll = cp.Variable(3, nonneg=True), cp.Parameter(bounds=[0, 30])
    times = np.array([[11, 0, 10], [0, 11, 10], [10, 10, 21]]) @ flow + np.array([50, 50, 10])
    roads = cvxvi.Problem({flow: times + toll * np.array([0, 0, 1])}, constraints=[cp.sum(flow) == 6])
    return (
        cvxvi.bilevel(cp.Minimize(flow @ times + toll), [toll], roads),
        cp.hstack([toll, flow]),
        [13, 3, 3, 0],
    )


def duopoly(costs):
    q = cp.Variable(2, nonneg=True)
    return q, {q[i]: cp.Maximize((12 - cp.sum(q) - costs[i]) * q[i]) for i in range(2)}


def permits(start=None):
    q, profits = duopoly([3, 0])
    cap = cp.Parameter(value=start)
    limit = cp.sum(q) <= cap
    price = limit.dual_variables[0]
    policy = cvxvi.bilevel(
        cp.Maximize(cap * price), [cap], cvxvi.nash(profits, [limit]), [cap >= 0.1, cap <= 10]
    )
    return policy, cp.hstack([cap, price, q]), [3.5, 5.25, 0.25, 3.25]


def calibration(start=None, distance=cp.sum_squares):
    costs = cp.Parameter(2, value=start)
    q, profits = duopoly(costs)
    miss = distance(q - np.array([2, 4]))
    return (
        cvxvi.bilevel(cp.Minimize(miss), [costs], cvxvi.nash(profits), [costs >= 0, costs <= 12]),
        costs,
        [4, 2],
    )


def infeasible_followers(start=None):
    """Bard (1988). The follower has no feasible point for x < 1, and x = 5 is a local minimum."""
    x, y = cp.Parameter(nonneg=True, value=start), cp.Variable(nonneg=True)
    follower = cvxvi.nash({y: (y - 1) ** 2 - 1.5 * x * y}, [3 * x - y >= 3, x - y / 2 <= 4, x + y <= 7])
    return (
        cvxvi.bilevel(cp.Minimize((x - 5) ** 2 + (2 * y + 1) ** 2), [x], follower),
        cp.hstack([x, y]),
        [1, 0],
    )


def local_minimum_at_zero():
    """Bard (1998)."""
    x, y = cp.Parameter(nonneg=True), cp.Variable(2, nonneg=True)
    rows = np.array([[4, 5, 4], [-4, -5, 4], [4, -4, 5], [-4, 4, 5]]) @ cp.hstack([x, y])
    cost = (2 * y[0] - 4) ** 2 + (2 * y[1] - 1) ** 2 + x * y[0]
    follower = cvxvi.nash({y: cost}, [rows <= np.array([12, -4, 4, 4])])
    policy = cvxvi.bilevel(cp.Minimize((x - 1) ** 2 + 2 * y[0] ** 2 - 2 * x), [x], follower)
    return policy, cp.hstack([x, y]), [17 / 9, 8 / 9, 0]


def several_replies():
    """Floudas and others (1999). The follower is indifferent to y[1]."""
    x, y = cp.Parameter(nonneg=True), cp.Variable(2)
    rows = np.array([[-2, 1, 4], [8, 3, -2], [-2, 1, -3]]) @ cp.hstack([x, y])
    follower = cvxvi.nash({y: cp.Maximize(y[0])}, [y[0] >= 0, y[0] <= 4, rows <= np.array([16, 48, -12])])
    return cvxvi.bilevel(cp.Minimize(-x - 3 * y[0] + 2 * y[1]), [x], follower), cp.hstack([x, y]), [5, 4, 2]
