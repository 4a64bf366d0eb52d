"""How much less capacity is built when the investor fears low demand? It takes prices as given."""

import cvxpy as cp
import numpy as np

import cvxvi

choke_prices = np.array([30, 50, 70, 90])  # Demand vanishes at these prices, in four equally likely years.
aversion = cp.Parameter(bounds=[0, 1], name="aversion")
capacity = cp.Variable(nonneg=True, name="capacity")
output = cp.Variable(4, nonneg=True, name="output")

price = cvxvi.given(choke_prices - output)
loss = -cp.multiply(price - 10, output)  # Each unit costs 10 to make, and a unit of capacity costs 20.
risk = (1 - aversion) * cp.mean(loss) + aversion * cp.cvar(loss, 0.5)  # The CVaR is the worst half's mean.
market = cvxvi.nash({(capacity, output): 20 * capacity + risk}, [output <= capacity])

capacities = []
for aversion.value in (0, 0.2, 0.4):
    market.solve()
    capacities.append(float(capacity.value))
    print(f"aversion {aversion.value:.1f}: capacity {capacity.value:.2f}, prices {price.value.round(2)}")
