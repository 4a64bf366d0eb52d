"""A power market with `cvar` in its costs, beside a rewrite in which players choose the weights."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

import cvxvi
from speed.timing import Row, timed

MAX_SECONDS = 5  # A solve is stopped then, since the rewrite may not converge.


def hydro_market(scenarios: int, by_hand: bool = False) -> tuple[cvxvi.Problem, cp.Variable]:
    """A hydro plant, a thermal plant and a consumer trade now, and again once the inflow is known.

    Each takes prices as given. It minimises its first cost, plus 0.8 of the mean of its second cost, plus 0.2
    of the worst one. Returns the game and the first price.
    """
    players: dict[Any, Any] = {}
    constraints = []

    def stages(top: float | None = None) -> list[cp.Variable]:
        attributes = {"nonneg": True} if top is None else {"bounds": [0, top]}
        return [cp.Variable(shape, **attributes) for shape in [(), scenarios]]

    def risk(loss: cp.Expression) -> cp.Expression:
        if not by_hand:
            return 0.8 * cp.mean(loss) + 0.2 * cp.cvar(loss, 1 - 1 / scenarios)
        weights = cp.Variable(scenarios, nonneg=True)
        # Without this factor, which changes no equilibrium, the rewrite fails with 200 scenarios.
        players[weights] = cp.Maximize(0.01 * weights @ loss)
        constraints.append(cp.sum(weights) == 1)
        return 0.8 * cp.mean(loss) + 0.2 * weights @ loss

    def power(water: cp.Expression) -> cp.Expression:
        return 1.5 * water - 0.015 * water**2

    def benefit(demand: cp.Expression) -> cp.Expression:
        return 40 * demand - 2 * demand**2

    used, spilt, stored = stages(10), stages(), stages(50)
    thermal, demand, price = stages(12), stages(), stages()
    water_value = 10 * cp.log((stored[1] + 0.1) / 10)
    hydro_risk = risk(-cp.multiply(price[1], power(used[1])) - water_value)
    players[(*used, *spilt, *stored)] = -price[0] * power(used[0]) + hydro_risk
    thermal_costs = [output**2 - cp.multiply(p, output) for output, p in zip(thermal, price, strict=True)]
    players[tuple(thermal)] = thermal_costs[0] + risk(thermal_costs[1])
    consumer_costs = [
        cp.multiply(p, bought) - benefit(bought) for bought, p in zip(demand, price, strict=True)
    ]
    players[tuple(demand)] = consumer_costs[0] + risk(consumer_costs[1])
    surplus = [power(used[stage]) + thermal[stage] - demand[stage] for stage in range(2)]
    players[tuple(price)] = price[0] * surplus[0] + price[1] @ surplus[1]
    inflows = np.linspace(1, 10, scenarios)
    constraints += [
        stored[0] == 19 - used[0] - spilt[0],
        stored[1] == stored[0] - used[1] - spilt[1] + inflows,
    ]
    return cvxvi.nash(players, constraints), price[0]


def hydro(scenarios: int) -> Row:
    def solve(by_hand: bool) -> tuple[cvxvi.Result, float]:
        game, price = hydro_market(scenarios, by_hand)
        return game.solve(time_limit=MAX_SECONDS), float(price.value)

    ours, (result, price) = timed(lambda: solve(by_hand=False))
    theirs, (other, other_price) = timed(lambda: solve(by_hand=True))
    if result.status != "optimal":
        raise RuntimeError(f"cvxvi ended as {result.status}")
    check = f"{result.newton_steps} Newton steps against {other.newton_steps}; "
    if other.status == "optimal":
        check += f"the first prices differ by {abs(price - other_price):.0e}"
    else:
        check += f"the rewrite ends as {other.status}"
    return Row(f"Risk-averse market, {scenarios} scenarios", "the weights as players", ours, theirs, check)
