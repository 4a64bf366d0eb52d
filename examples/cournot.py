"""Five firms choose outputs (Murphy, Sherali and Soyster, 1982), and then again when change is costly."""

import cvxpy as cp

import cvxvi


def market(unit_costs: list[float], gamma: float, change: dict[int, tuple[float, float]]) -> list[float]:
    """`change` maps a firm to its cost per unit of change and its old output."""
    q = [cp.Variable(nonneg=True, name=f"q{i + 1}") for i in range(5)]
    price, costs = (5000 / sum(q)) ** (1 / gamma), {}
    for i, beta in enumerate([1.2, 1.1, 1.0, 0.9, 0.8]):
        production = unit_costs[i] * q[i] + beta / (1 + beta) * 5 ** (-1 / beta) * q[i] ** (1 + 1 / beta)
        rate, old = change.get(i, (0, 0))
        costs[q[i]] = production + rate * cp.abs(q[i] - old) - price * q[i]
    game = cvxvi.nash(costs)
    status, outputs = game.solve().status, [float(firm.value) for firm in q]
    print(
        status,
        *(f"{output:.6f}" for output in outputs),
        f"largest gain {max(game.deviation_gains().values()):.0e}",
    )
    return outputs


free = market([10, 8, 6, 4, 2], 1.1, {})
# The second firm's gain from moving is less than its cost of change, so it stays exactly where it was.
sticky = market([9, 7, 3, 4, 2], 1.0, {0: (0.5, 47.81), 1: (1.0, 51.14), 2: (2.0, 51.32)})
